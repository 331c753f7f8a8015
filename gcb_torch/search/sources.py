"""From peaks to sources: the records that pass between the steps, and the fit of the powers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import product, real_inner
from ..estimate import Estimate, Status
from ..geometry.angles import wrap_directions
from .hermitian import trace
from .observation import Observation
from .peaks import highest_peaks, patch_indices

# Added to the Gram matrix's diagonal, in rounding errors, so that sources may collide.
RIDGE_ROUNDINGS = 16
# When a neighbour inflates the variance of a source's amplitude by this factor, least squares can
# give the two huge powers that cancel. Such a power is capped at the conventional beamformer's.
COLLISION_INFLATION = 100


@dataclass(frozen=True)
class Peaks:
    """What a `Refinement` starts from: the highest peaks of an estimator's spectrum.

    Attributes:
        indices: `(B, K)` grid points, the highest peak first; −1, and last, where there is none.
        patches: `(B, K, W)` the spectrum within the refinement's `radius` of each peak, with W = 2
            radius + 1, or `(B, K, W, W)` on a grid of two axes. None for a radius of 0.
        status: `(B,)` the `Status` that the estimator gave, if any.
    """

    indices: Tensor
    patches: Tensor | None = None
    status: Tensor | None = None


@dataclass(frozen=True)
class Sources:
    """What a `Refinement` returns: directions in any order. Make one with `Sources.towards`.

    Attributes:
        directions: `(B, K, D)` degrees, with azimuths in (−180, 180]; finite even where not found.
        found: `(B, K)`.
        powers: `(B, F, K)` in the unit of the scaled covariance.
        noise_power: `(B, F)` in the same unit.
    """

    directions: Tensor
    found: Tensor
    powers: Tensor
    noise_power: Tensor

    @classmethod
    def towards(cls, observation: Observation, directions: Tensor, found: Tensor) -> "Sources":
        """Sources in the `(B, K, D)` directions where `found`, with least-squares powers."""
        # Any direction with a finite steering vector stands in for those that were not found.
        standby = observation.tables.directions[0] if observation.grid.extra_axis else 0
        directions = wrap_directions(torch.where(found.unsqueeze(-1), directions, standby))
        steering = observation.steering_towards(directions)
        return cls(directions, found, *fit_powers(observation.covariance, steering, found))


def inverse_gram(steering: Tensor, found: Tensor) -> Tensor:
    """`(B, F, K, K)` (Aᴴ A)⁻¹ of `(B, F, K, N)` steering vectors that are 0 where not found."""
    return torch.linalg.inv_ex(
        product(steering, steering.mH).mT + gram_ridge(steering, found)
    ).inverse


def variance_inflation(inverse: Tensor, found: Tensor, num_sensors: int) -> Tensor:
    """`(B, K)` the factor by which the other sources inflate the variance of each one's amplitude.

    It is taken from `inverse_gram`, in the bin where it is least, and is 0 where not found.
    """
    variances = inverse.diagonal(dim1=-2, dim2=-1).real.amin(1)
    return variances.abs() * num_sensors * found


def gram_ridge(steering: Tensor, found: Tensor) -> Tensor:
    """`(B, 1, K, K)` what keeps that Gram matrix regular where sources collide or are absent."""
    ridge = RIDGE_ROUNDINGS * torch.finfo(steering.real.dtype).eps * steering.shape[-1]
    ones = torch.ones_like(found, dtype=steering.real.dtype)
    return torch.diag_embed(ones.masked_fill(found, ridge)).unsqueeze(1)


def fit_powers(covariance: Tensor, steering: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """Least-squares powers, which are unbiased at the true directions for any source correlation.

    The noise power is σ² = tr(P⊥ R) / (N − K), and the sources' are diag(A⁺ (R − σ² I) A⁺ᴴ).

    Args:
        covariance: `(B, F, N, N)`.
        steering: `(B, F, K, N)`.
        found: `(B, K)`.

    Returns:
        `(B, F, K)` source powers and `(B, F)` noise powers, both clamped at 0.
    """
    sensors = steering.shape[-1]
    steering = steering * found[:, None, :, None]
    inverse = inverse_gram(steering, found)
    beams = product(product(steering, covariance.mT), steering.mH).mT
    captured = product(inverse, beams)
    residual = trace(covariance) - trace(captured)
    noise = residual.clamp_min(0) / (sensors - found.sum(-1, keepdim=True))
    variances = inverse.diagonal(dim1=-2, dim2=-1).real
    powers = torch.addcmul(real_inner(inverse, captured), noise.unsqueeze(-1), variances, value=-1)
    visible = beams.diagonal(dim1=-2, dim2=-1).real / sensors**2
    powers = torch.where(
        variances > COLLISION_INFLATION / sensors, torch.minimum(powers, visible), powers
    )
    return powers.clamp_min(0) * found.unsqueeze(1), noise


def sources_at(observation: Observation, indices: Tensor) -> Sources:
    """Sources at the `(B, K)` grid points, with their powers fitted."""
    found = indices >= 0
    fitted = fit_powers(observation.covariance, observation.steering_at(indices), found)
    return Sources(observation.directions_at(indices), found, *fitted)


def to_estimate(observation: Observation, sources: Sources, status: Tensor | None) -> Estimate:
    """Sort the sources by azimuth, give them the input's unit, and set each item's status."""
    scale = observation.scale
    directions = sources.directions.to(scale.dtype)
    azimuths = directions[..., 0].detach().masked_fill(~sources.found, torch.inf)
    order = azimuths.argsort(stable=True)
    found = sources.found.gather(1, order)
    directions = directions.gather(1, order.unsqueeze(-1).expand_as(directions))
    angles, extra = torch.where(found.unsqueeze(-1), directions, torch.nan), {}
    if name := observation.grid.extra_axis:
        value = torch.where(found, directions[..., -1], 1).reciprocal()
        angles, extra = angles[..., :-1], {name: torch.where(found, value, torch.nan)}
    gains = observation.tables.response.gains(sources.directions, observation.taper)
    powers = (
        sources.powers
        if gains is None
        else sources.powers / torch.where(sources.found.unsqueeze(1), gains, 1)
    )
    powers = _bin_sum(powers.to(scale.dtype) * scale.unsqueeze(-1)).gather(1, order)
    noise_power = _bin_sum(sources.noise_power.to(scale.dtype) * scale)

    outcome = (found.sum(-1) < observation.counts) * Status.TOO_FEW_PEAKS.value
    for earlier in (status, observation.status):
        if earlier is not None:
            outcome = torch.where(earlier != 0, earlier, outcome)
    return Estimate(angles.squeeze(-1), powers, noise_power, found, outcome, **extra)


def _bin_sum(values: Tensor) -> Tensor:
    return values.sum(1) if values.shape[1] > 1 else values[:, 0]


def peaks_of(spectrum: Tensor, observation: Observation, radius: int) -> Peaks:
    """Each item's highest peaks in a `(B, M)` spectrum, with the values round them."""
    topology = observation.tables.topology
    indices = highest_peaks(spectrum, topology, observation.num_sources)
    indices = indices.masked_fill(~observation.wanted, -1)
    if radius == 0:
        return Peaks(indices)
    points = patch_indices(indices, topology, radius)
    return Peaks(indices, spectrum.gather(1, points.flatten(1)).reshape(points.shape))


def directions_in(estimate: Estimate) -> Tensor:
    """The `(..., K, D)` directions of an estimate in its grid's coordinates, finite everywhere."""
    angles = estimate.angles.nan_to_num()
    angles = angles if angles.ndim > estimate.found.ndim else angles.unsqueeze(-1)
    extra = estimate.speed if estimate.distance is None else estimate.distance
    if extra is None:
        return angles
    return torch.cat([angles, extra.nan_to_num(1).reciprocal().unsqueeze(-1)], dim=-1)
