"""How badly K directions explain a covariance, with the first two derivatives of that cost.

The *deterministic* cost is the power left over, r = tr(P⊥ R). The *stochastic* one, of Gaussian
sources with an unknown covariance, is

    log(r + δ (N − K)) + [log det Aᴴ (R + δ I) A − log det Aᴴ A] / (N − K),

where the loading δ keeps it bounded when there are few snapshots. Bins add up as logarithms, since
each has its own noise level.

Each source moves in the plane tangent to its direction, so the zenith is a point like any other.
With d the derivatives of A and e = P⊥ d, both costs fall along 2 Re diag(U Aᴴ R e). Here
U = W − ρ V, with W = (Aᴴ A)⁻¹, V = (Aᴴ (R + δ I) A)⁻¹, and ρ = r / (N − K) + δ, or 0 for the
deterministic cost. `kernels/cpu/likelihood_cost.py` is the same, compiled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils import linalg
from ..bins import signal_share
from ..observation import Observation, steering_derivatives
from ..projection import Projection, project

# The most by which other sources may inflate the variance of one's amplitude. Beyond it two
# sources have collided, and would cancel each other with huge powers.
MAX_INFLATION = 1e5
# The stochastic cost's loading, in noise powers.
LOADING = 0.25


class Derivatives(NamedTuple):
    """The cost and its derivatives by the P = K·D tangent coordinates, in radians.

    Attributes:
        cost: `(B,)`, infinite where sources have collided.
        unit: `(B,)` its change for a unit of residual power.
        slope: `(B, P)` downhill. It alone carries gradients.
        newton: `(B, P, P)` the curvature.
        gauss: `(B, P, P)` Gauss–Newton's stand-in for it, which is never negative.
        significant: `(B, K)` whether the source explains more than rounding.
    """

    cost: Tensor
    unit: Tensor
    slope: Tensor
    newton: Tensor
    gauss: Tensor
    significant: Tensor


def resolution(observation: Observation) -> float:
    """The least power along one steering vector that the input's precision can resolve."""
    return max(8 * torch.finfo(observation.unscaled.dtype).eps, 1e-10)


def deterministic_cost(observation: Observation, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The `(B,)` cost of `(B, F)` residual powers, and its derivative by each of them."""
    if residual.shape[1] == 1:
        return residual[:, 0], torch.ones_like(residual)
    floored, share = residual.clamp_min(0) + resolution(observation), bin_shares(observation)
    return (floored.log() * share).sum(1), share / floored


def cost_of(observation: Observation, fit: Projection) -> Tensor:
    """`(B,)` the deterministic cost, which is infinite where sources have collided."""
    return _unless_collided(fit, deterministic_cost(observation, fit.residual)[0])


def stochastic_loading(observation: Observation, fit: Projection) -> Tensor:
    """`(B, F)` δ of the stochastic cost, from the noise that a fit leaves."""
    return LOADING * fit.noise + resolution(observation)


def differentiate(
    observation: Observation, directions: Tensor, found: Tensor, loading: Tensor | None
) -> Derivatives:
    """The stochastic cost's derivatives for a `(B, F)` loading δ; the deterministic's for None."""
    covariance, response = observation.covariance, observation.tables.response
    fit, axes = project(observation, directions, found), directions.shape[-1]
    steering, inverse, residual = fit.steering, fit.inverse, fit.residual
    applied = steering @ covariance.mT

    if loading is None:
        cost, weights = deterministic_cost(observation, residual)
        cost_matrix = inverse
    else:
        noise = (residual / fit.dimension + loading).clamp_min(resolution(observation) / 4)
        absent = torch.diag_embed(~found).unsqueeze(1)
        loaded = fit.filters @ (applied + loading[..., None, None] * steering).mT + absent
        loaded_inverse = linalg.inverse(loaded)
        log_determinant = linalg.log_determinant((inverse @ loaded).detach())
        cost = ((noise.log() + log_determinant / fit.dimension) * bin_shares(observation)).sum(1)
        weights = bin_shares(observation) / (noise * fit.dimension)
        cost_matrix = inverse - noise[..., None, None] * loaded_inverse

    derivatives = steering_derivatives(observation, directions, steering)
    owner = torch.arange(derivatives.shape[2], device=found.device) // axes
    residual_products = fit.nulled(applied)
    coupling = residual_products.conj() @ derivatives.mT
    weighted_coupling = (cost_matrix @ coupling)[:, :, owner]
    slope = 2 * (weighted_coupling.diagonal(dim1=-2, dim2=-1).real * weights.unsqueeze(-1)).sum(1)

    def by_coordinate(matrix: Tensor) -> Tensor:
        return matrix[:, :, owner][..., owner]

    with torch.no_grad():
        overlaps, sources = fit.beams @ derivatives.mT, fit.sources()
        projected_derivatives = derivatives - overlaps.mT @ steering
        lengths = projected_derivatives @ projected_derivatives.mH
        gauss = (by_coordinate(sources) * lengths).real
        cross = (overlaps[:, :, owner] * weighted_coupling.mT).real
        outputs = projected_derivatives @ covariance.mT @ projected_derivatives.mH
        newton = gauss - (by_coordinate(cost_matrix) * outputs).real + cross + cross.mT
        rows = cost_matrix.mT @ residual_products
        blocks = response.curvature(directions, steering, observation.taper, rows).flatten(2, 3)
        newton -= blocks.repeat(1, 1, 1, found.shape[1]) * (owner == owner.unsqueeze(-1))
        if loading is not None:
            loaded_coupling = loaded_inverse @ coupling
            terms = by_coordinate(loading[..., None, None] * loaded_inverse - inverse) * lengths
            terms -= by_coordinate(loaded_inverse) * (loaded_coupling.mT @ coupling.conj())
            terms -= loaded_coupling[:, :, owner] * loaded_coupling[:, :, owner].mT
            newton += noise[..., None, None] * terms.real
        if loading is not None or covariance.shape[1] > 1:  # The logarithm of r bends too.
            fit_slope = (
                (inverse @ coupling)[:, :, owner].diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
            )
            rate = weights / bin_shares(observation).clamp_min(torch.finfo(weights.dtype).tiny)
            newton -= 2 * rate[..., None, None] * fit_slope * fit_slope.mT
        gauss, newton = (2 * (part * weights[..., None, None]).sum(1) for part in (gauss, newton))

        strengths = (sources.diagonal(dim1=-2, dim2=-1).real / fit.variances()).amax(1)
        cost = _unless_collided(fit, cost)
        unit, significant = weights.sum(1), strengths > resolution(observation)
    return Derivatives(cost, unit, slope, newton, gauss, significant)


def bin_shares(observation: Observation) -> Tensor:
    """`(B, F)` the weight of each bin's logarithm."""
    if observation.scale.shape[1] == 1:
        return torch.ones_like(observation.scale)
    return signal_share(observation)


def _unless_collided(fit: Projection, cost: Tensor) -> Tensor:
    return torch.where(fit.inflation().amax(-1) < MAX_INFLATION, cost, torch.inf)
