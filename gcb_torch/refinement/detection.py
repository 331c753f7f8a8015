"""Which sources are significant: one model grows source by source, and each addition is tested."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.arithmetic import arithmetic
from .._utils.devices import is_exhaustive, on_host
from ..search.likelihood.fixed_depth import BUILD_STEPS
from ..search.likelihood.newton import with_implicit_gradient
from ..search.likelihood.starts import Model, grown_models
from ..search.observation import Observation, on_coarse_grid
from .evidence import freedom_left
from .leakage import ImperfectData
from .optimum import with_one_more_source
from .significance import Significance, SourceTest

# The bounded search cannot stop early, so each source that it seeks costs its full time.
FIXED_DEPTH = 6
# Its steps after each source on an exact array. Elsewhere strong sources have been compressed, so
# they leave less where they are slightly misplaced, and `BUILD_STEPS` will do.
EXACT_STEPS = 4


def detect(
    data: ImperfectData, test: SourceTest, wanted: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `(B, K, D)` directions of the significant sources, and their `(B, K)` mask.

    Args:
        data: its counts are the most sources to look for.
        test: the test of each source.
        wanted: `(B,)` mask of the items to search; by default, all.
    """
    return detect_within(data, test, data.measured.num_sources, wanted)[:2]


def detect_within(
    data: ImperfectData, test: SourceTest, depth: int, wanted: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The same among models of up to `depth` sources, and the `(B,)` mask of who may have more."""
    searched = data.for_search()
    if wanted is not None:
        searched = replace(searched, counts=searched.counts * wanted)
    directions, found, unfinished = _grow_and_test(data, searched.detach(), test, depth)
    if searched.needs_gradient:
        directions = with_implicit_gradient(searched, directions, found)
    return directions, found, unfinished


@torch.no_grad()
def _grow_and_test(
    data: ImperfectData, searched: Observation, test: SourceTest, depth: int
) -> tuple[Tensor, Tensor, Tensor]:
    most = searched.num_sources
    best = searched.tables.directions[0].expand(len(searched.counts), most, -1)
    directions, models = best[:, :0], []
    if not is_exhaustive(best):
        coarse = replace(on_coarse_grid(searched), num_sources=min(depth, most))
        usual = EXACT_STEPS if data.ceiling is None else BUILD_STEPS
        # One source alone converges sooner, and the last only shows whether to search on.
        sizes = range(1, coarse.num_sources + 1)
        steps = [usual - (size == 1 or size == depth < most) for size in sizes]
        models = grown_models(coarse, steps)
    with arithmetic(searched.covariance) as ops:
        xp, significance = ops.xp, Significance(ops, data, searched, test)
        limits, kept = ops.array(searched.counts), ops.array(best.contiguous())
        going, failures = limits > 0, 0.0
        for count in range(1, min(depth, most) + 1):
            if freedom_left(searched, test.num_snapshots or math.inf, count) < 1:
                going = going & False
                break
            if not ops.may_be_any(going):
                break
            if models:
                directions, *results = _as_grown(models[count - 1], best.dtype)
            else:
                directions, *results = _grow_where(ops.tensor(going), searched, directions)
            grown, left, scatter = map(ops.array, results)
            going = going & grown
            promising, failure = significance.judge(going, directions, left, scatter)
            padded = xp.concatenate([ops.array(directions), kept[:, count:]], 1)
            kept = xp.where((significance.counts == count)[:, None, None], padded, kept)
            failures = (failures + failure) * ~promising
            going = going & (failures < 1) & (count < limits)
        counts = significance.counts
        # Noise often comes near to passing once, but seldom twice running. With few snapshots,
        # many sources hide each other until all are in the model.
        unfinished = going & (((failures == 0) & (counts != depth - 1)) | (counts == 0))
        found = ops.arange(most) < counts[:, None]
        return ops.tensor(kept), ops.tensor(found), ops.tensor(unfinished)


def _as_grown(model: Model, real: torch.dtype) -> list[Tensor]:
    """A model in the form that `with_one_more_source` returns."""
    directions, left, scatter = (
        each.to(real) for each in (model.directions, model.left, model.scatter)
    )
    return [directions, model.found[:, -1], left, scatter]


def _grow_where(going: Tensor, observation: Observation, directions: Tensor) -> list[Tensor]:
    """`with_one_more_source`, which on the host is computed only for the items still `going`."""
    if not on_host(going) or going.all():
        return list(with_one_more_source(observation, directions))
    items = going.nonzero()[:, 0]
    parts = with_one_more_source(observation.select(items), directions[items])
    return [
        part.new_ones(len(going), *part.shape[1:]).index_copy_(0, items, part) for part in parts
    ]
