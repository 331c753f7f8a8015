"""Newton's method on the costs of `cost.py`. The kernel `likelihood_newton` mirrors it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import may_be_any
from ..._utils.first_order import first_order_only
from ...geometry.grids import Grid
from ..observation import Observation
from .cost import Derivatives, differentiate

# A step this short, relative to the longest, leaves an error of about its square.
CONVERGED = 1e-5
# A change in tr(P⊥ R) under this many rounding errors is no change.
ROUNDINGS = 256


class Candidate(NamedTuple):
    """K sources and how well they fit.

    Attributes:
        directions: `(B, K, D)` degrees.
        found: `(B, K)`.
        cost: `(B,)`, infinite where sources have collided.
    """

    directions: Tensor
    found: Tensor
    cost: Tensor


def descend(
    observation: Observation,
    directions: Tensor,
    found: Tensor,
    steps: int,
    loading: Tensor | None = None,
) -> Candidate:
    """Take up to `steps` Newton steps, none of which raises the cost that `loading` selects."""
    grid = observation.grid
    response, longest = observation.tables.response, observation.tables.longest_step
    slack = ROUNDINGS * torch.finfo(directions.dtype).eps

    directions = grid.confined(directions)
    here = differentiate(observation, directions, found, loading)
    cost, step = here.cost, _newton_step(observation, directions, here, here.slope)
    radius = torch.full_like(cost, longest)
    moving = cost.isfinite()
    for _ in range(steps):
        length = step.flatten(1).abs().amax(1)
        taken = torch.minimum(length, radius)
        shrink = taken / length.clamp_min(torch.finfo(length.dtype).tiny)
        trial = grid.confined(response.moved(directions, step * shrink[:, None, None]))
        there = differentiate(observation, trial, found, loading)

        better = moving & (there.cost <= cost + slack * there.unit)
        directions = torch.where(better[:, None, None], trial, directions)
        cost = torch.where(better, there.cost, cost)
        radius = torch.where(better, (2 * radius).clamp_max(longest), taken / 4)
        moving = moving & (taken > CONVERGED * longest)
        if not may_be_any(moving):
            break
        onward = _newton_step(observation, trial, there, there.slope)
        step = torch.where(better[:, None, None], onward, step)
    return Candidate(directions, found, cost)


def with_implicit_gradient(
    observation: Observation, directions: Tensor, found: Tensor, loading: Tensor | None = None
) -> Tensor:
    """The same directions, with the gradient of the cost's optimum at which they lie.

    The slope stays 0 there, so by the implicit function theorem they move by the inverse
    curvature times the slope's change.
    """
    here = differentiate(observation, directions, found, loading)
    change = _newton_step(observation, directions, here, here.slope - here.slope.detach())
    change = first_order_only(change, "the likelihood's optimum")
    return directions + change * observation.tables.response.units(directions.detach())


def _newton_step(
    observation: Observation, directions: Tensor, here: Derivatives, slope: Tensor
) -> Tensor:
    """`(B, K, D)` in local coordinates: the slope over the first positive curvature."""
    free = here.significant.unsqueeze(-1) & ~pressed_to_limit(
        directions, here.slope, observation.grid
    )
    free = free.flatten(1)
    both = free.unsqueeze(-1) & free.unsqueeze(-2)
    extent = observation.covariance.shape[-1] / observation.tables.longest_step**2
    ridge = 4 * torch.finfo(slope.dtype).eps * extent * here.unit.unsqueeze(-1)
    choices = torch.stack([here.newton, here.gauss]) * both
    choices = choices + torch.diag_embed(torch.where(free, ridge, 1))
    definite = (torch.linalg.cholesky_ex(choices).info == 0)[..., None, None]
    inverse = torch.linalg.inv_ex(torch.where(definite[0], choices[0], choices[1])).inverse
    inverse = torch.where(both & definite.any(0), inverse, 0)
    return (inverse @ slope.unsqueeze(-1)).reshape(directions.shape)


def pressed_to_limit(directions: Tensor, slope: Tensor, grid: Grid) -> Tensor:
    """`(B, K, D)` mask of the coordinates that the slope presses against the grid's edge."""
    edges, slope = [axis.limits for axis in grid.axes], slope.reshape(directions.shape)
    at_limit = [
        torch.where(slope[..., axis] < 0, angle <= edges[axis][0], angle >= edges[axis][1])
        for axis, angle in enumerate(directions.unbind(-1))
    ]
    return torch.stack(at_limit, dim=-1)
