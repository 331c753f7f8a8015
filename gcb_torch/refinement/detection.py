"""Which sources are significant: one model grows source by source, and each addition is tested."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.arithmetic import arithmetic
from .._utils.devices import on_host
from ..search.leakage import ImperfectData
from ..search.likelihood.newton import with_implicit_gradient
from ..search.observation import Observation
from .evidence import freedom_left
from .optimum import with_one_more_source
from .significance import Significance, SourceTest


def detect(
    data: ImperfectData, test: SourceTest, wanted: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `(B, K, D)` directions of the significant sources, and their `(B, K)` mask.

    Args:
        data: its counts are the most sources to look for.
        test: the test of each source.
        wanted: `(B,)` mask of the items to search; by default, all.
    """
    searched = data.for_search()
    if wanted is not None:
        searched = replace(searched, counts=searched.counts * wanted)
    directions, found = _grow_and_test(data, searched.detach(), test)
    if searched.needs_gradient:
        directions = with_implicit_gradient(searched, directions, found)
    return directions, found


@torch.no_grad()
def _grow_and_test(
    data: ImperfectData, searched: Observation, test: SourceTest
) -> tuple[Tensor, Tensor]:
    most = searched.num_sources
    best = searched.tables.directions[0].expand(len(searched.counts), most, -1)
    directions = best[:, :0]
    with arithmetic(searched.covariance) as ops:
        xp, significance = ops.xp, Significance(ops, data, searched, test)
        limits, kept = ops.array(searched.counts), ops.array(best.contiguous())
        going, failures = limits > 0, 0.0
        for count in range(1, most + 1):
            if freedom_left(searched, test.num_snapshots or math.inf, count) < 1:
                break
            if not ops.may_be_any(going):
                break
            directions, *results = _grow_where(ops.tensor(going), searched, directions)
            grown, left, scatter = map(ops.array, results)
            going = going & grown
            promising, failure = significance.judge(going, directions, left, scatter)
            padded = xp.concatenate([ops.array(directions), kept[:, count:]], 1)
            kept = xp.where((significance.counts == count)[:, None, None], padded, kept)
            failures = (failures + failure) * ~promising
            going = going & (failures < 1) & (count < limits)
        return ops.tensor(kept), ops.tensor(ops.arange(most) < significance.counts[:, None])


def _grow_where(going: Tensor, observation: Observation, directions: Tensor) -> list[Tensor]:
    """`with_one_more_source`, which on the host is computed only for the items still `going`."""
    if not on_host(going) or going.all():
        return list(with_one_more_source(observation, directions))
    items = going.nonzero()[:, 0]
    parts = with_one_more_source(observation.select(items), directions[items])
    return [
        part.new_ones(len(going), *part.shape[1:]).index_copy_(0, items, part) for part in parts
    ]
