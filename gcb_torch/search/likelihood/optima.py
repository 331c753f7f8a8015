"""From the optimum of the deterministic cost towards that of the stochastic one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.axes import wrapped
from ...geometry.grids import Grid
from ..observation import Observation
from ..projection import project
from .cost import deterministic_cost, stochastic_loading
from .newton import descend

# The way from the deterministic optimum to the stochastic one is cut into this many parts.
BLEND_STEPS = 4


class Optima(NamedTuple):
    """The outcome of the search.

    Attributes:
        deterministic, stochastic: `(B, K, D)` the optimum of each cost, in degrees.
        blend: `(B,)` how far the answer lies from the first towards the second, from 0 to 1.
        found: `(B, K)`.
    """

    deterministic: Tensor
    stochastic: Tensor
    blend: Tensor
    found: Tensor


def converge(
    observation: Observation, best: Tensor, found: Tensor, allowed: Tensor | None, steps: int
) -> Optima:
    """Both optima near the `(B, K, D)` directions, by up to `steps` Newton steps for each.

    The answer stops short of the stochastic optimum if that costs more than the `(B,)` `allowed`.
    """
    first = descend(observation, best, found, steps).directions
    loading = stochastic_loading(observation, project(observation, first, found))
    second = descend(observation, first, found, steps, loading).directions
    blend = first.new_full(first.shape[:1], float(allowed is None))
    for part in range(1, BLEND_STEPS + 1):
        if allowed is not None:
            trial = torch.full_like(blend, part / BLEND_STEPS)
            cost = cost_at(observation, interpolate(observation.grid, first, second, trial), found)
            blend = torch.where(cost <= allowed, trial, blend)
    return Optima(first, second, blend, found)


def cost_at(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
    """`(B,)` the deterministic cost."""
    return deterministic_cost(observation, project(observation, directions, found).residual)[0]


def interpolate(grid: Grid, first: Tensor, second: Tensor, blend: Tensor) -> Tensor:
    """The directions a `(B,)` share of the short way from the first to the second."""
    return wrapped(grid.axes, first + blend[:, None, None] * wrapped(grid.axes, second - first))
