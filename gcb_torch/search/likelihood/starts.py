"""Models of 1, 2, … K sources, grown from several starts side by side.

Coherent sources add up their side lobes, so the highest peak may be false. The exhaustive search
restarts until that is settled, and waits at each step. Here such an item gets further rows in the
batch, whose first sources lie at other seeds. That takes more arithmetic, but no more operators.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import may_wait
from ..._utils.tensors import joined
from ..iteration import take
from ..observation import Observation, chunk_size
from ..projection import Projection, project
from .addition import add_source, addition_scan
from .cost import cost_of, resolution
from .fixed_depth import BUILD_STEPS, stepped
from .search import MARGIN, SEEDS, are_coherent


class Model(NamedTuple):
    """k sources and what they leave.

    Attributes:
        directions: `(B, k, D)`.
        found: `(B, k)`.
        left, scatter: `(B, F)` the `Projection.moments`.
        cost: `(B,)`, infinite where sources have collided.
    """

    directions: Tensor
    found: Tensor
    left: Tensor
    scatter: Tensor
    cost: Tensor

    @staticmethod
    def of(observation: Observation, fit: Projection) -> "Model":
        """From a fit."""
        return Model(fit.directions, fit.found, *fit.moments(), cost_of(observation, fit))


def grown_models(
    observation: Observation, steps: int, smallest: int = 1, suspects: Tensor | None = None
) -> list[Model]:
    """The best model of each size from the `smallest` to K, with `steps` after each addition.

    An item gets more starts if its first two sources are coherent, or if it is among the `(B,)`
    `suspects`. Finding those waits once. Where that is not allowed, every item has one start.
    """
    # One source alone converges a step sooner.
    first = stepped(observation, add_source(observation, None), max(steps - 1, 1))[0]
    single = [Model.of(observation, first)] if smallest == 1 else []
    if observation.num_sources == 1:
        return single
    pair = add_source(observation, first)
    # In a wideband covariance, the side lobes of different bins do not line up.
    if may_wait(pair.found) and observation.covariance.shape[1] == 1:
        coherent = are_coherent(pair) if suspects is None else are_coherent(pair) | suspects
        if len(items := coherent.nonzero()[:, 0]):
            return single + _from_seeds(observation, first, items, steps, smallest)
    return single + _grown(observation, pair, steps, smallest)


def rival_fit(observation: Observation, given: Projection) -> Projection:
    """The model of K sources, with more starts also where the `given` ones are coherent."""
    (model,) = grown_models(observation, BUILD_STEPS, observation.num_sources, are_coherent(given))
    return project(observation, model.directions, model.found)


def _grown(observation: Observation, fit: Projection, steps: int, smallest: int) -> list[Model]:
    """The models that follow from a fit of two sources."""
    models = []
    for size in range(2, observation.num_sources + 1):
        fit = stepped(observation, fit if size == 2 else add_source(observation, fit), steps)[0]
        if size >= smallest:
            models.append(Model.of(observation, fit))
    return models


def _from_seeds(
    observation: Observation, first: Projection, items: Tensor, steps: int, smallest: int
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
        parts.append(_grown(some, pair, steps, smallest))
    models = joined(parts, owners.shape)

    # As in the exhaustive search, another start must fit better by more than noise explains.
    cost = torch.stack([model.cost for model in models], dim=-1)
    deviation = torch.cat([model.scatter for model in models], dim=-1).sqrt()
    sizes = torch.arange(max(smallest, 2), observation.num_sources + 1, device=items.device)
    dimension = (first.dimension[owners] + 1 - sizes).clamp_min(1)
    needed = torch.addcdiv(cost, deviation, dimension, value=MARGIN) + resolution(observation)
    least, seed = needed[batch:].nan_to_num(torch.inf).unflatten(0, seeds.shape).min(1)
    rows = seed + torch.arange(batch, len(owners), seeds.shape[1], device=items.device)[:, None]
    rows = torch.where(least < cost[items], rows, items.unsqueeze(-1))
    best = own.unsqueeze(-1).repeat(1, len(models)).index_copy_(0, items, rows)
    return [take(model, rows) for model, rows in zip(models, best.unbind(1), strict=True)]
