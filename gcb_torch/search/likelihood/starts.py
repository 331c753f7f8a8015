"""Models of 1, 2, … K sources, grown from several starts side by side.

Coherent sources add up their side lobes, so the highest peak may be false. The exhaustive search
restarts until that is settled, and waits at each step. Here such an item gets further rows in the
batch, whose first sources lie at other seeds. That takes more arithmetic, but no more operators.
`kernels/gpu/likelihood.py` mirrors `rival_fit`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import may_wait
from ..._utils.tensors import joined
from ..iteration import choose, take
from ..observation import Observation, chunk_size
from ..projection import Projection, project
from .addition import add_source, addition_scan
from .cost import MAX_INFLATION, deterministic_cost, resolution
from .fixed_depth import BUILD_STEPS, stepped
from .search import MARGIN, SEEDS, are_coherent

# A fit is worse than another if it leaves this many resolutions more. Less may be rounding.
LOST_RESOLUTIONS = 4

# Takes the steps that follow the addition of a source.
Improve = Callable[[Observation, Projection], Projection]


class Model(NamedTuple):
    """k sources and what they leave.

    Attributes:
        directions: `(B, k, D)`.
        found: `(B, k)`.
        left, scatter: `(B, F)` the `Projection.moments`.
        collided: `(B,)` whether two of the sources have.
    """

    directions: Tensor
    found: Tensor
    left: Tensor
    scatter: Tensor
    collided: Tensor

    @staticmethod
    def of(fit: Projection) -> "Model":
        """From a fit."""
        collided = fit.inflation().amax(-1) >= MAX_INFLATION
        return Model(fit.directions, fit.found, *fit.moments(), collided)


def grown_models(observation: Observation, steps: Sequence[int]) -> list[Model]:
    """The best model of each size up to K, with so many steps after each source is added."""

    def improved(some: Observation, fit: Projection) -> Projection:
        # A source that fits only noise can push a real one aside. The next would then gain much
        # by mending that, and be counted. So steps that lose are taken back.
        moved = stepped(some, fit, steps[fit.found.shape[1] - 1])[0]
        before, after = (deterministic_cost(some, each.residual)[0] for each in (fit, moved))
        return choose(after > before + LOST_RESOLUTIONS * resolution(some), fit, moved)

    first = stepped(observation, add_source(observation, None), steps[0])[0]
    return [Model.of(first), *_larger(observation, first, improved, smallest=2)]


def rival_fit(observation: Observation, given: Projection) -> Projection:
    """The fit of K sources that `fixed_depth.py` builds, or a better one from another start."""

    def improved(some: Observation, fit: Projection) -> Projection:
        return stepped(some, fit, BUILD_STEPS)[0]

    first = improved(observation, add_source(observation, None))
    best = _larger(observation, first, improved, observation.num_sources, are_coherent(given))
    return project(observation, best[0].directions, best[0].found) if best else first


def _larger(
    observation: Observation,
    first: Projection,
    improved: Improve,
    smallest: int,
    suspects: Tensor | None = None,
) -> list[Model]:
    """The best models of the `smallest` size to K, where the `first` has one source.

    An item gets more starts if its first two sources are coherent, or if it is among the `(B,)`
    `suspects`. Finding those waits once. Where that is not allowed, every item has one start.
    """
    if observation.num_sources == 1:
        return []
    pair = add_source(observation, first)
    # In a wideband covariance, the side lobes of different bins do not line up.
    if may_wait(pair.found) and observation.covariance.shape[1] == 1:
        coherent = are_coherent(pair) if suspects is None else are_coherent(pair) | suspects
        if len(items := coherent.nonzero()[:, 0]):
            return _from_seeds(observation, first, items, improved, smallest)
    return _grown(observation, pair, improved, smallest)


def _grown(
    observation: Observation, fit: Projection, improved: Improve, smallest: int
) -> list[Model]:
    """The models that follow from a fit of two sources."""
    models = []
    for size in range(2, observation.num_sources + 1):
        fit = improved(observation, fit if size == 2 else add_source(observation, fit))
        if size >= smallest:
            models.append(Model.of(fit))
    return models


def _from_seeds(
    observation: Observation, first: Projection, items: Tensor, improved: Improve, smallest: int
) -> list[Model]:
    """The same, where the items with these indices also start from their highest seeds."""
    tables, batch = observation.tables, len(first.found)
    heights = addition_scan(observation, None)[0][items.unsqueeze(-1), tables.seeds]
    seeds = tables.seeds[heights.topk(min(SEEDS, heights.shape[1])).indices]
    own = torch.arange(batch, device=items.device)
    owners = torch.cat([own, items.unsqueeze(-1).expand_as(seeds).flatten()])
    starts = torch.cat([first.directions, observation.directions_at(seeds.reshape(-1, 1))])

    parts, room = [], chunk_size(observation.covariance, tables.grid.size)
    for rows, start in zip(owners.split(room), starts.split(room), strict=True):
        some = observation.select(rows)
        pair = add_source(some, project(some, start, first.found[rows]))
        parts.append(_grown(some, pair, improved, smallest))
    models = joined(parts, owners.shape)

    # Beside a strong source, the fit's own `residual` has too few digits to rank the starts.
    collided = torch.stack([model.collided for model in models], dim=-1)
    cost = torch.cat([model.left for model in models], dim=-1).masked_fill(collided, torch.inf)
    # As in the exhaustive search, another start must fit better by more than noise explains.
    deviation = torch.cat([model.scatter for model in models], dim=-1).sqrt()
    sizes = torch.arange(smallest, observation.num_sources + 1, device=items.device)
    dimension = (first.dimension[owners] + 1 - sizes).clamp_min(1)
    needed = torch.addcdiv(cost, deviation, dimension, value=MARGIN) + resolution(observation)
    least, seed = needed[batch:].nan_to_num(torch.inf).unflatten(0, seeds.shape).min(1)
    rows = seed + torch.arange(batch, len(owners), seeds.shape[1], device=items.device)[:, None]
    rows = torch.where(least < cost[items], rows, items.unsqueeze(-1))
    best = own.unsqueeze(-1).repeat(1, len(models)).index_copy_(0, items, rows)
    return [take(model, rows) for model, rows in zip(models, best.unbind(1), strict=True)]
