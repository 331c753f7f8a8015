"""Gauss–Newton steps, with no branch and few operators.

The costs and the symbols are those of `cost.py`. In place of their curvature these steps use
Re(G ∘ Sᵀ) with G = dᴴ P⊥ d and S = U Aᴴ R A U, which for the stochastic cost is Fisher's scoring.
Vectors are projected before they meet R, so single precision serves beside a 40 dB source.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils import linalg
from ..._utils.tensors import product
from ..observation import Observation, steering_derivatives
from ..projection import Projection, project
from .cost import bin_shares, deterministic_cost, resolution
from .newton import pressed_to_limit

# The noise makes the deterministic cost flatter than Gauss–Newton thinks, by σ² W in S. This share
# of that is allowed for; all of it would leave no curvature for a source at the noise's level.
NOISE_ALLOWANCE = 0.7


class Linearised(NamedTuple):
    """How a fit changes with its P = K·D local coordinates, in each bin.

    Attributes:
        across: `(B, F, K, D, N)` e = P⊥ d.
        gram: `(B, F, P, P)` the transpose of G.
    """

    across: Tensor
    gram: Tensor

    @staticmethod
    def of(observation: Observation, fit: Projection) -> "Linearised":
        """At the fit's own directions."""
        derivatives = steering_derivatives(observation, fit.directions, fit.steering)
        across = fit.nulled(derivatives)
        gram = product(across, (across if fit.precision is None else derivatives).mH)
        return Linearised(across.unflatten(2, fit.directions.shape[1:]), gram)

    def slope(self, heard: Tensor) -> Tensor:
        """`(B, F, P)` Re diag(U Aᴴ R e), downhill, from the `(B, F, K, N)` U Aᴴ R."""
        return (self.across * heard.unsqueeze(3)).sum(-1).real.flatten(2)

    def curvature(self, sources: Tensor) -> Tensor:
        """`(B, F, P, P)` Re(G ∘ Sᵀ), from the `(B, F, K, K)` S."""
        if (axes := self.across.shape[3]) > 1:
            sources = sources.repeat_interleave(axes, -1).repeat_interleave(axes, -2)
        return (sources * self.gram).real


class Move(NamedTuple):
    """The fit after a step, and the `(B, K·D)` local step and slope."""

    fit: Projection
    step: Tensor
    slope: Tensor


def shrunk(fit: Projection, level: Tensor, loading: Tensor) -> tuple[Tensor, Tensor]:
    """U Aᴴ R and S of the stochastic cost, for the `(B, F)` level ρ and loading δ.

    U = (I − ρ W (S + δ W)⁻¹) W shrinks each beam by its share of noise.
    """
    loaded = torch.addcmul(fit.sources(), fit.inverse, loading[..., None, None])
    signal = torch.addcmul(loaded, fit.inverse, level[..., None, None], value=-1)
    shrink = product(signal, linalg.inverse(loaded))
    return product(shrink, fit.heard), product(signal, shrink.mH)


def scoring_step(
    observation: Observation,
    fit: Projection,
    loading: Tensor | None = None,
    size: Tensor | None = None,
    damping: Tensor | None = None,
    *,
    holds_edges: bool = False,
) -> Move:
    """One step of all sources together.

    Args:
        observation: what was fitted.
        fit: where the step starts.
        loading: `(B, F)` δ for the stochastic cost, or None for the deterministic one.
        size: a factor on the step.
        damping: Marquardt's λ, by which the curvature's diagonal is raised.
        holds_edges: whether a coordinate that is pressed against the grid's edge is left out of
            the step. Otherwise the others move as if it could follow.
    """
    tables, grid, weights = observation.tables, observation.grid, None
    if loading is None:
        heard, noise = fit.heard, fit.noise[..., None, None]
        sources = torch.addcmul(fit.sources(), fit.inverse, noise, value=-NOISE_ALLOWANCE)
        if fit.noise.shape[1] > 1:
            weights = deterministic_cost(observation, fit.residual)[1]
    else:
        level = fit.noise + loading
        heard, sources = shrunk(fit, level, loading)
        if fit.noise.shape[1] > 1:
            weights = bin_shares(observation) / level

    linearised = Linearised.of(observation, fit)
    slope, curvature = linearised.slope(heard), linearised.curvature(sources)
    if weights is None:
        slope, curvature = slope[:, 0], curvature[:, 0]
    else:
        slope = (slope * weights[..., None]).sum(1)
        curvature = (curvature * weights[..., None, None]).sum(1)

    if holds_edges:
        free = ~pressed_to_limit(fit.directions, slope, grid).flatten(1)
        slope, curvature = slope * free, curvature * (free.unsqueeze(-1) & free.unsqueeze(-2))

    # The floor stands for a source that is absent, or that the data cannot place.
    floor = resolution(observation) * 1e-3 / tables.longest_step**2
    diagonal = curvature.diagonal(dim1=-2, dim2=-1).abs() + floor
    diagonal = diagonal if damping is None else diagonal * (1 + damping)
    curvature = curvature.diagonal_scatter(diagonal, dim1=-2, dim2=-1)
    # PyTorch's `solve` has a wrong second derivative in forward mode.
    step = torch.bmm(linalg.inverse(curvature), slope.unsqueeze(-1))
    step = step[..., 0] if size is None else step[..., 0] * size
    step = step.nan_to_num(0, 0, 0).clamp(-tables.longest_step, tables.longest_step)
    moved = tables.response.moved(fit.directions, step.reshape(fit.directions.shape))
    moved = moved.clamp(*grid.axes[0].limits) if moved.shape[-1] == 1 else grid.confined(moved)
    return Move(project(observation, moved, fit), step, slope)
