"""How badly K directions explain a covariance, with the first two derivatives of that cost.

The *deterministic* cost is the power left over, r = tr(P⊥ R). The *stochastic* one, of Gaussian
sources with an unknown covariance, is

    log(r + δ (N − K)) + [log det Aᴴ (R + δ I) A − log det Aᴴ A] / (N − K),

where the loading δ keeps it bounded when there are few snapshots. Bins add up as logarithms, since
each has its own noise level.

Each source moves in the plane tangent to its direction, so the zenith is a point like any other.
With d the derivatives of A and e = P⊥ d, both costs fall along 2 Re diag(U Aᴴ R e). Here
U = W − ρ V, with W = (Aᴴ A)⁻¹, V = (Aᴴ (R + δ I) A)⁻¹, and ρ = r / (N − K) + δ, or 0 for the
deterministic cost. `kernels/likelihood_cost.py` is the same, compiled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..bins import signal_share
from ..hermitian import identity_like
from ..observation import Observation
from ..sources import inverse_gram, variance_inflation

# The most by which other sources may inflate the variance of one's amplitude. Beyond it two
# sources have collided, and would cancel each other with huge powers.
MAX_INFLATION = 1e5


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


def null_projector(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
    """`(B, F, N, N)` P⊥, which nulls the found ones of `(B, K, D)` directions."""
    steering = observation.steering_towards(directions) * found[:, None, :, None]
    pseudoinverse = inverse_gram(steering, found) @ steering.conj()
    return identity_like(observation.covariance) - steering.mT @ pseudoinverse


def residual_power(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
    """`(B, F)` tr(P⊥ R) for the found ones of `(B, K, D)` directions."""
    steering = observation.steering_towards(directions) * found[:, None, :, None]
    captured = steering.conj() @ observation.covariance @ steering.mT
    fit = torch.linalg.vecdot(inverse_gram(steering, found), captured).real.sum(-1)
    return steering.shape[-1] - fit


def deterministic_cost(observation: Observation, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The `(B,)` cost of `(B, F)` residual powers, and its derivative by each of them."""
    if residual.shape[1] == 1:
        return residual[:, 0], torch.ones_like(residual)
    floored, share = residual.clamp_min(0) + resolution(observation), bin_shares(observation)
    return (floored.log() * share).sum(1), share / floored


def differentiate(
    observation: Observation, directions: Tensor, found: Tensor, loading: Tensor | None
) -> Derivatives:
    """The stochastic cost's derivatives for a `(B, F)` loading δ; the deterministic's for None."""
    covariance, response = observation.covariance, observation.tables.response
    sensors, axes = covariance.shape[-1], directions.shape[-1]
    steering = observation.steering_towards(directions) * found[:, None, :, None]
    applied = steering @ covariance.mT
    inverse, captured = inverse_gram(steering, found), steering.conj() @ applied.mT
    residual = sensors - torch.linalg.vecdot(inverse, captured).real.sum(-1)

    if loading is None:
        cost, weights = deterministic_cost(observation, residual)
        cost_matrix = inverse
    else:
        noise_dimension = sensors - found.sum(-1, keepdim=True)
        noise = (residual / noise_dimension + loading).clamp_min(resolution(observation) / 4)
        absent = torch.diag_embed(~found).unsqueeze(1)
        loaded = captured + loading[..., None, None] * (steering.conj() @ steering.mT) + absent
        loaded_inverse = torch.linalg.inv_ex(loaded).inverse
        log_determinant = torch.linalg.slogdet((inverse @ loaded).detach()).logabsdet
        cost = ((noise.log() + log_determinant / noise_dimension) * bin_shares(observation)).sum(1)
        weights = bin_shares(observation) / (noise * noise_dimension)
        cost_matrix = inverse - noise[..., None, None] * loaded_inverse

    derivatives = response.derivatives(directions, steering, observation.taper).flatten(2, 3)
    owner = torch.arange(derivatives.shape[2], device=found.device) // axes
    residual_products = applied - (inverse @ captured).mT @ steering
    coupling = residual_products.conj() @ derivatives.mT
    weighted_coupling = (cost_matrix @ coupling)[:, :, owner]
    slope = 2 * (weighted_coupling.diagonal(dim1=-2, dim2=-1).real * weights.unsqueeze(-1)).sum(1)

    def by_coordinate(matrix: Tensor) -> Tensor:
        return matrix[:, :, owner][..., owner]

    with torch.no_grad():
        overlaps = inverse @ (steering.conj() @ derivatives.mT)
        projected_derivatives = derivatives - overlaps.mT @ steering
        sources = inverse @ captured @ inverse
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

        variances = inverse.diagonal(dim1=-2, dim2=-1).real
        strengths = (sources.diagonal(dim1=-2, dim2=-1).real / variances).amax(1)
        inflation = variance_inflation(inverse, found, sensors).amax(-1)
        cost = torch.where(inflation < MAX_INFLATION, cost, torch.inf)
        unit, significant = weights.sum(1), strengths > resolution(observation)
    return Derivatives(cost, unit, slope, newton, gauss, significant)


def bin_shares(observation: Observation) -> Tensor:
    """`(B, F)` the weight of each bin's logarithm."""
    if observation.scale.shape[1] == 1:
        return torch.ones_like(observation.scale)
    return signal_share(observation)
