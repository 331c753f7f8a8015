"""From the optimum of the deterministic cost towards that of the stochastic one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.angles import wrap_azimuth, wrap_directions
from ..observation import Observation
from .cost import deterministic_cost, residual_power, resolution
from .newton import descend
from .search import FINAL_STEPS, Depth, best_fit

# The stochastic cost's loading, in noise powers.
LOADING = 0.25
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


def find_optima(observation: Observation, start: Tensor, present: Tensor, depth: Depth) -> Optima:
    """Both optima, from the `(B, K, D)` directions that are `present`.

    A global search stops short of the stochastic optimum if that fits worse than its start did.
    """

    def cost(directions: Tensor, found: Tensor) -> Tensor:
        return deterministic_cost(observation, residual_power(observation, directions, found))[0]

    best = best_fit(observation, start, present, depth)
    first, found = best.directions, best.found
    loading = stochastic_loading(observation, first, found)
    second = descend(observation, first, found, FINAL_STEPS, loading).directions
    if depth == Depth.LOCAL:
        return Optima(first, second, torch.ones_like(best.cost), found)
    allowed = cost(start, present)
    blend = torch.zeros_like(allowed)
    for part in range(1, BLEND_STEPS + 1):
        trial = torch.full_like(blend, part / BLEND_STEPS)
        blend = torch.where(cost(interpolate(first, second, trial), found) <= allowed, trial, blend)
    return Optima(first, second, blend, found)


def stochastic_loading(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
    noise_dimension = observation.covariance.shape[-1] - found.sum(-1, keepdim=True)
    noise = residual_power(observation, directions, found).clamp_min(0) / noise_dimension
    return LOADING * noise + resolution(observation)


def interpolate(first: Tensor, second: Tensor, blend: Tensor) -> Tensor:
    directions = first + blend[:, None, None] * wrap_azimuth(second - first)
    return wrap_directions(directions)
