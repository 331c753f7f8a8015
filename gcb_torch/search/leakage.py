"""Searching on an array whose response is known only roughly.

Let each sensor's response be off by the relative error ε. A source then leaks ε² of its power out
of its steering vector, and no number of snapshots averages that away. Beside a strong source, a
plain fit would spend a source on the leak. But the leak is coherent with its source, so both lie in
one eigenvector, and shrinking that eigenvalue shrinks the leak to the level of the noise.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..covariance import divide, mean_diagonal
from .hermitian import hermitian_part, identity_like, loaded
from .likelihood.cost import resolution
from .observation import Observation
from .sources import inverse_gram

#: What an ordinary real array is taken to have: about 0.5 dB of gain and 5° of phase, RMS.
ORDINARY_ERROR = 0.1
# The natural logarithm of a source's eigenvalue is taken to be uniform over a range this wide.
SOURCE_LOG_RANGE = 12.0
# The least standard deviation of the logarithms of the noise's eigenvalues: 0.6 dB.
MIN_LOG_SPREAD = 0.14
# Unless L is known to be less, it is expected to be at least this. A split that implies fewer
# snapshots loses up to this much log-likelihood.
USUAL_SNAPSHOTS, MAX_SPREAD_PENALTY = 60, 4.0
# Compression limits a source's mean leak into one beam to this many standard deviations of the
# noise there: the first where another source is weak, and the second where none is.
MIN_LEAK, MAX_LEAK = 0.1, 1.0
# Between these limits, the ceiling is this multiple of the weakest source's eigenvalue.
CEILING_OVER_WEAKEST = 2.0


class NoiseFloor(NamedTuple):
    """What the eigenvalues say of the noise, with no knowledge of the array or of L.

    Attributes:
        eigenvalues: `(B, F, N)` falling.
        rank: `(B, F)` how many of them stand clear of the rest. Coherent sources share one.
        power: `(B, F)` σ², the mean of the rest.
        variance: `(B, F)` of the noise power in one beam, over σ⁴. It is 1 / L for L independent
            snapshots of white noise, and more where the sensors' noise levels differ.
    """

    eigenvalues: Tensor
    rank: Tensor
    power: Tensor
    variance: Tensor


def check_calibration_error(value: float, name: str = "calibration_error") -> float:
    """The relative error as a float, or an error that says what it means."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value <= 1:
        raise ValueError(
            f"{name} must be from 0 to 1, got {value!r}: it is the RMS relative error of a "
            "sensor's response, and 0.1 is about 0.5 dB and 5°"
        )
    return float(value)


def noise_floor(observation: Observation, num_snapshots: float | None = None) -> NoiseFloor:
    """Split the eigenvalues into a cluster of noise and the sources above it.

    The split is the likeliest one if the logarithms of the noise's eigenvalues are Gaussian, and
    those of the sources uniform. Zeros come from few snapshots or a dead channel, and take no part.
    No more eigenvalues are taken for sources than the observation's counts.
    """
    values = torch.linalg.eigvalsh(hermitian_part(observation.covariance))
    sensors, least = values.shape[-1], resolution(observation) * values.shape[-1] ** 0.5
    with torch.no_grad():
        nonzero = values > least
        logs = values.clamp_min(least).log() * nonzero
        members = nonzero.cumsum(-1)
        size = members.clamp_min(1)
        variances = logs.square().cumsum(-1) / size - (logs.cumsum(-1) / size).square()
        widths = (2 * math.pi * math.e * (variances + MIN_LOG_SPREAD**2)).log() / 2
        scores = (members - 1) * (math.log(SOURCE_LOG_RANGE) - widths)
        # L snapshots spread m eigenvalues by about √(m / L). A wider cluster is less likely.
        usual = size / min(num_snapshots or math.inf, USUAL_SNAPSHOTS) + MIN_LOG_SPREAD**2
        scores = scores - (members * variances / (2 * usual) - (members - 1) / 2).clamp(
            0, MAX_SPREAD_PENALTY
        )
        sources = torch.arange(sensors - 1, -1, -1, device=values.device)
        allowed = nonzero & (sources <= observation.counts[:, None, None])
        dimension = torch.where(allowed, scores, -torch.inf).argmax(-1) + 1
    is_noise = torch.arange(sensors, device=values.device) < dimension.unsqueeze(-1)
    power = ((values * is_noise).sum(-1) / dimension).clamp_min(least / sensors)
    scatter = ((values / power.unsqueeze(-1) - 1).square() * is_noise).sum(-1)
    variance = scatter / (dimension.square() - 1).clamp_min(1)
    return NoiseFloor(values.flip(-1), sensors - dimension, power, variance)


def compress_for_search(
    observation: Observation, floor: NoiseFloor, calibration_error: float
) -> Observation:
    """The observation with no source so strong that its leak could outweigh another source."""
    return _compress(observation, floor, _search_ceiling(floor, calibration_error))


def compress_for_accuracy(
    observation: Observation,
    floor: NoiseFloor,
    calibration_error: float,
    directions: Tensor,
    found: Tensor,
) -> Observation:
    """The observation compressed as far as the leak that is measured at these directions requires.

    On an array with no errors that is hardly at all, so the estimate stays on the bound.
    """
    sensors = observation.covariance.shape[-1]
    signal = loaded(observation.covariance, -floor.power)
    steering = observation.steering_towards(directions) * found[:, None, :, None]
    outside = signal - steering.mT @ (inverse_gram(steering, found) @ steering.conj() @ signal)
    leaked, total = (squared_magnitude(part).sum((-2, -1)) for part in (outside, signal))
    share = leaked / total.clamp_min(resolution(observation) ** 2)
    squared_error = share * sensors / (sensors - found.sum(-1, keepdim=True))
    squared_error = squared_error.clamp(resolution(observation) ** 2, calibration_error**2)
    ceiling = MIN_LEAK * _unit_ceiling(floor, calibration_error) / squared_error
    return _compress(observation, floor, ceiling.maximum(_search_ceiling(floor, calibration_error)))


def _search_ceiling(floor: NoiseFloor, calibration_error: float) -> Tensor:
    weakest = floor.eigenvalues.gather(-1, (floor.rank - 1).clamp_min(0).unsqueeze(-1))[..., 0]
    unit = _unit_ceiling(floor, calibration_error) / calibration_error**2
    ceiling = CEILING_OVER_WEAKEST * (weakest - floor.power)
    return torch.where(floor.rank > 0, ceiling.clamp(MIN_LEAK * unit, MAX_LEAK * unit), unit)


def _unit_ceiling(floor: NoiseFloor, calibration_error: float) -> Tensor:
    """The eigenvalue whose mean leak into a beam, for ε = 1, is one deviation of the noise."""
    sensors = floor.eigenvalues.shape[-1]
    # Sensors whose gains differ by ε have noise levels that differ by about as much.
    return sensors * floor.power * (floor.variance + calibration_error**2 / sensors).sqrt()


def _compress(observation: Observation, floor: NoiseFloor, ceiling: Tensor) -> Observation:
    """R (I + R / c)⁻¹ in place of R, which takes each eigenvalue λ to λ c / (λ + c).

    Eigenvalues far under the `(B, F)` ceiling c keep their values, so weak sources lose nothing.
    """
    covariance = hermitian_part(observation.covariance)
    ceiling = ceiling.maximum(floor.power).maximum(-2 * floor.eigenvalues[..., -1])
    divisor = identity_like(covariance) + divide(covariance, ceiling)
    compressed = hermitian_part(torch.linalg.solve_ex(divisor, covariance).result)
    return replace(observation, covariance=divide(compressed, mean_diagonal(compressed)))
