"""From peaks to sources: the records that pass between the steps, and the fit of the powers."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._utils import linalg
from .._utils.tensors import product, real_inner
from ..estimate import Assessment, Estimate, Status
from ..geometry.axes import RECIPROCALS, joined, place_of, split, wrapped
from ..geometry.grids import Grid
from .hermitian import trace
from .observation import Observation, white_level
from .peaks import highest_peaks, patch_indices
from .projection import gram_ridge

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
        directions = torch.where(found.unsqueeze(-1), directions, standby)
        directions = wrapped(observation.grid.axes, directions)
        steering = observation.steering_towards(directions)
        fitted = fit_powers(observation.covariance, steering, found, observation.num_sensors)
        return cls(directions, found, *fitted)


pytree.register_dataclass(Sources)


def fit_powers(
    covariance: Tensor, steering: Tensor, found: Tensor, num_sensors: Tensor | int | None = None
) -> tuple[Tensor, Tensor]:
    """Least-squares powers, which are unbiased at the true directions for any source correlation.

    The noise power is σ² = tr(P⊥ R) / (N − K), and the sources' are diag(A⁺ (R − σ² I) A⁺ᴴ).

    Args:
        covariance: `(B, F, N, N)`.
        steering: `(B, F, K, N)`.
        found: `(B, K)`.
        num_sensors: the observation's, if items may lack some.

    Returns:
        `(B, F, K)` source powers and `(B, F)` noise powers, both clamped at 0.
    """
    sensors = steering.shape[-1]
    steering = steering * found[:, None, :, None]
    gram = product(steering, steering.mH).mT + gram_ridge(steering, found)
    inverse = linalg.inverse(gram)
    beams = product(product(steering, covariance.mT), steering.mH).mT
    captured = product(inverse, beams)
    residual = trace(covariance) - trace(captured)
    live = sensors if num_sensors is None else num_sensors
    noise = residual.clamp_min(0) / (live - found.sum(-1, keepdim=True))
    variances = inverse.diagonal(dim1=-2, dim2=-1).real
    powers = torch.addcmul(real_inner(inverse, captured), noise.unsqueeze(-1), variances, value=-1)
    visible = beams.diagonal(dim1=-2, dim2=-1).real / sensors**2
    powers = torch.where(
        variances > COLLISION_INFLATION / sensors, torch.minimum(powers, visible), powers
    )
    return powers.clamp_min(0), noise  # An absent source has −σ² until here.


def sources_at(observation: Observation, indices: Tensor) -> Sources:
    """Sources at the `(B, K)` grid points, with their powers fitted."""
    found, steering = indices >= 0, observation.steering_at(indices)
    fitted = fit_powers(observation.covariance, steering, found, observation.num_sensors)
    return Sources(observation.directions_at(indices), found, *fitted)


def to_estimate(observation: Observation, sources: Sources, status: Tensor | None) -> Estimate:
    """Sort the sources by azimuth, give them the input's unit, and set each item's status."""
    scale, grid = observation.scale, observation.grid
    directions = sources.directions.to(scale.dtype)
    azimuths = directions[..., place_of(grid.axes, "azimuth") or 0].detach()
    order = azimuths.masked_fill(~sources.found, torch.inf).argsort(stable=True)
    found = sources.found.gather(1, order)
    directions = directions.gather(1, order.unsqueeze(-1).expand_as(directions))
    angles, extra = torch.where(found.unsqueeze(-1), directions, torch.nan), {}
    if (name := grid.extra_axis) in RECIPROCALS:
        angles, value = split(grid.axes, angles)
        value = torch.where(found, value[..., 0], 1).reciprocal()
        extra = {str(name): torch.where(found, value, torch.nan)}
    gains = observation.tables.response.gains(sources.directions, observation.taper)
    powers = (
        sources.powers
        if gains is None
        else sources.powers / torch.where(sources.found.unsqueeze(1), gains, 1)
    )
    powers = _bin_sum(powers.to(scale.dtype) * scale.unsqueeze(-1)).gather(1, order)
    noise = sources.noise_power
    noise = noise if observation.sensors is None else noise / white_level(observation)
    noise_power = _bin_sum(noise.to(scale.dtype) * scale)

    outcome = (found.sum(-1) < observation.counts) * Status.TOO_FEW_PEAKS.value
    for earlier in (status, observation.status):
        if earlier is not None:
            outcome = torch.where(earlier != 0, earlier, outcome)
    return Estimate(angles.squeeze(-1), powers, noise_power, found, outcome, **extra)


def to_assessment(
    estimate: Estimate, grid: Grid, errors: Tensor, gains: Tensor | float, *verdicts: Tensor
) -> Assessment:
    """From `(..., K, D)` errors in the grid's coordinates, and the array's gains at the sources.

    The verdicts are the fields `significant`, `explained` and `fits`.
    """
    extra = {}
    if (name := grid.extra_axis) in RECIPROCALS:
        errors, error = split(grid.axes, errors)
        extra = {f"{name}_errors": error[..., 0] * getattr(estimate, str(name)).square()}
    ratios = estimate.powers / estimate.noise_power.unsqueeze(-1) * gains
    snr_db = torch.where(estimate.found, 10 * ratios.log10(), torch.nan)
    return Assessment(errors.squeeze(-1), snr_db, *verdicts, **extra)


def pair_up(scores: Tensor, rounds: int) -> Tensor:
    """`(B, P, Q)` which of P and of Q sources are the same, from scores that are −∞ where none is.

    In each round, two that are each other's best become a pair, and leave.
    """
    pairs = torch.zeros_like(scores, dtype=torch.bool)
    for _ in range(rounds):
        best = (scores == scores.amax(1, True)) & (scores == scores.amax(2, True))
        pairs = pairs | (best & scores.isfinite())
        scores = scores.masked_fill(pairs.any(1, True) | pairs.any(2, True), -torch.inf)
    return pairs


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


def directions_in(estimate: Estimate, grid: Grid | None = None) -> Tensor:
    """The `(..., K, D)` directions of an estimate in its grid's coordinates, finite everywhere.

    Without the grid, a distance or a speed comes last.
    """
    angles = estimate.angles.nan_to_num()
    angles = angles if angles.ndim > estimate.found.ndim else angles.unsqueeze(-1)
    extra = estimate.speed if estimate.distance is None else estimate.distance
    if extra is None:
        return angles
    extra = extra.nan_to_num(1).reciprocal().unsqueeze(-1)
    if grid is None or grid.extra_axis is None:
        return torch.cat([angles, extra], dim=-1)
    return joined(grid.axes, angles, extra)
