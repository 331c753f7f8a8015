"""Newton's method on the costs of `cost.py`. `kernels/likelihood_newton.py` mirrors it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._utils.tensors import on_host
from ...geometry.angles import directions_of, unit_vectors
from ...geometry.grids import INSET, Grid, confined, limits
from ..observation import Observation
from .cost import Derivatives, differentiate, tangents

# The longest step in radians, for arrays so small that a beamwidth is no limit.
MAX_STEP = 0.3
# A step this short, relative to the longest, leaves an error of about its square.
CONVERGED = 1e-5
# A change in tr(P⊥ R) under this many rounding errors is no change.
ROUNDINGS = 256


@dataclass(frozen=True)
class Candidate:
    """K sources and how well they fit.

    Attributes:
        directions: `(B, K, D)` degrees.
        found: `(B, K)`.
        cost: `(B,)`, infinite where sources have collided.
    """

    directions: Tensor
    found: Tensor
    cost: Tensor

    def where(self, mask: Tensor, other: "Candidate") -> "Candidate":
        """This candidate for the items in the `(B,)` mask, and the other for the rest."""
        return Candidate(
            torch.where(mask[:, None, None], self.directions, other.directions),
            torch.where(mask[:, None], self.found, other.found),
            torch.where(mask, self.cost, other.cost),
        )


def descend(
    observation: Observation,
    directions: Tensor,
    found: Tensor,
    steps: int,
    loading: Tensor | None = None,
) -> Candidate:
    """Take up to `steps` Newton steps, none of which raises the cost that `loading` selects."""
    grid = observation.grid
    spread = observation.tables.phase_positions.square().sum(-1).mean(-1).max().sqrt()
    longest = (1 / spread).clamp_max(MAX_STEP)
    slack = ROUNDINGS * torch.finfo(directions.dtype).eps

    directions = confined(directions, grid)
    here = differentiate(observation, directions, found, loading)
    cost, step = here.cost, _newton_step(observation, directions, here, here.slope)
    radius = longest.expand_as(cost)
    moving = cost.isfinite()
    for _ in range(steps):
        length = step.flatten(1).abs().amax(1)
        taken = torch.minimum(length, radius)
        shrink = taken / length.clamp_min(torch.finfo(length.dtype).tiny)
        trial = confined(_moved(directions, step * shrink[:, None, None]), grid)
        there = differentiate(observation, trial, found, loading)

        better = moving & (there.cost <= cost + slack * there.unit)
        directions = torch.where(better[:, None, None], trial, directions)
        cost = torch.where(better, there.cost, cost)
        radius = torch.where(better, torch.minimum(2 * radius, longest), taken / 4)
        moving = moving & (taken > CONVERGED * longest)
        if on_host(moving) and not moving.any():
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
    if change.shape[-1] == 2:
        level = (directions[..., 1] * (math.pi / 180)).cos().clamp_min(math.radians(INSET))
        change = torch.stack([change[..., 0] / level, change[..., 1]], dim=-1)
    return directions + change * (180 / math.pi)


def _newton_step(
    observation: Observation, directions: Tensor, here: Derivatives, slope: Tensor
) -> Tensor:
    """`(B, K, D)` radians: the slope over the first curvature that is positive definite."""
    free = here.significant.unsqueeze(-1) & ~_at_limit(directions, here.slope, observation.grid)
    free = free.flatten(1)
    both = free.unsqueeze(-1) & free.unsqueeze(-2)
    extent = observation.tables.phase_positions.detach().square().sum((1, 2)).max()
    ridge = 4 * torch.finfo(extent.dtype).eps * extent * here.unit.unsqueeze(-1)
    choices = torch.stack([here.newton, here.gauss]) * both
    choices = choices + torch.diag_embed(torch.where(free, ridge, 1))
    definite = (torch.linalg.cholesky_ex(choices).info == 0)[..., None, None]
    inverse = torch.linalg.inv_ex(torch.where(definite[0], choices[0], choices[1])).inverse
    inverse = torch.where(both & definite.any(0), inverse, 0)
    return (inverse @ slope.unsqueeze(-1)).reshape(directions.shape)


def _moved(directions: Tensor, step: Tensor) -> Tensor:
    vectors = unit_vectors(directions) + (step.unsqueeze(-1) * tangents(directions)).sum(-2)
    return directions_of(vectors)[..., : directions.shape[-1]]


def _at_limit(directions: Tensor, slope: Tensor, grid: Grid) -> Tensor:
    """`(B, K, D)` mask of the coordinates that the slope presses against the grid's edge."""
    edges, slope = limits(grid), slope.reshape(directions.shape)
    at_limit = [
        torch.where(slope[..., axis] < 0, angle <= edges[2 * axis], angle >= edges[2 * axis + 1])
        for axis, angle in enumerate(directions.unbind(-1))
    ]
    return torch.stack(at_limit, dim=-1)
