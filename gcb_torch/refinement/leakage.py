"""Searching on an array whose response is known only roughly.

Let each sensor's response be off by the relative error ε. A source then leaks ε² of its power out
of its steering vector, and no number of snapshots averages that away. Beside a strong source, a
plain fit would spend a source on the leak. But the leak is coherent with its source, so both lie in
one eigenvector, and shrinking that eigenvalue shrinks the leak to the level of the noise.
"""

from dataclasses import dataclass, replace
from numbers import Real

import torch
from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array, arithmetic
from .._utils.devices import on_host
from .._utils.tensors import squared_magnitude
from ..kernels import jobs
from ..search.hermitian import loaded
from ..search.likelihood.cost import resolution
from ..search.noise import NoiseFloor, equalize, least_eigenvalue, noise_floor
from ..search.observation import Observation
from ..search.projection import Projection

#: What an ordinary real array is taken to have: about 0.5 dB of gain and 5° of phase, RMS.
ORDINARY_ERROR = 0.1
# Compression limits a source's mean leak into one beam to this many standard deviations of the
# noise there: the first where another source is weak, and the second where none is.
MIN_LEAK, MAX_LEAK = 0.1, 1.0
# Between these limits, the ceiling is this multiple of the weakest source's eigenvalue.
CEILING_OVER_WEAKEST = 2.0


def check_calibration_error(value: float, name: str = "calibration_error") -> float:
    """The relative error as a float, or an error that says what it means."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value <= 1:
        raise ValueError(
            f"{name} must be from 0 to 1, got {value!r}: it is the RMS relative error of a "
            "sensor's response, and 0.1 is about 0.5 dB and 5°"
        )
    return float(value)


@dataclass(frozen=True)
class ImperfectData:
    """An observation on an array with the calibration error ε, ready to be searched.

    Attributes:
        measured: the observation as it came, to which powers are fitted.
        equalized: the same with even noise levels, if ε is above 0.
        floor: the noise floor of `equalized`.
        calibration_error: ε.
        levelled: `(B, F)` mask of the covariances that differ in `equalized`.
        coherence: `(B, F)` the largest eigenvalue of the coherence matrix.
        ceiling: `(B, F)` what the search compresses the eigenvalues towards; None if ε is 0.
        all_points: whether it is already known that no source is spread.
    """

    measured: Observation
    equalized: Observation
    floor: NoiseFloor
    calibration_error: float
    levelled: Tensor
    coherence: Tensor
    ceiling: Tensor | None
    all_points: bool = False

    @classmethod
    def of(
        cls, observation: Observation, calibration_error: float, num_snapshots: float | None = None
    ) -> "ImperfectData":
        """From an observation in the working precision."""
        equalized, floor, levelled, coherence = equalize(
            observation, num_snapshots, jobs.eigenvalues
        )
        if _was_single(observation, floor):
            narrow = replace(observation, unscaled=observation.unscaled.to(torch.complex64))
            return cls.of(narrow, calibration_error, num_snapshots)
        if calibration_error == 0:
            floor = noise_floor(observation, num_snapshots)
            return cls(observation, observation, floor, 0.0, levelled & False, coherence, None)
        with arithmetic(floor.power) as ops:
            xp, (eigenvalues, rank, power, _) = ops.xp, map(ops.array, floor)
            is_weakest = ops.arange(eigenvalues.shape[-1]) == rank[..., None] - 1
            weakest = (eigenvalues * is_weakest).sum(-1) - power
            unit = _unit_ceiling(ops, floor, calibration_error) / calibration_error**2
            ceiling = (CEILING_OVER_WEAKEST * weakest).clip(MIN_LEAK * unit, MAX_LEAK * unit)
            ceiling = xp.where(rank > 0, ceiling, MAX_LEAK * unit)
            # Rounding can leave a negative eigenvalue, which must not reach the pole at −c.
            ceiling = ops.tensor(xp.maximum(ceiling, xp.maximum(power, -2 * eigenvalues[..., -1])))
        return cls(observation, equalized, floor, calibration_error, levelled, coherence, ceiling)

    def for_search(self) -> Observation:
        """The observation with no source so strong that its leak could outweigh another source."""
        return self.equalized if self.ceiling is None else self._compressed(self.ceiling)

    def for_accuracy(self, fit: Projection) -> Observation:
        """The observation, compressed only as far as the leak of a fit to `equalized` requires.

        On an array with no errors that is hardly at all, so the estimate stays on the bound.
        """
        observation = self.equalized
        if self.ceiling is None:
            return observation
        sensors, least = observation.covariance.shape[-1], resolution(observation) ** 2
        signal = loaded(observation.covariance, -self.floor.power)
        energies = squared_magnitude(torch.stack([fit.projector() @ signal, signal]))
        with arithmetic(energies) as ops:
            leaked, total = ops.array(energies).sum((-2, -1))
            squared_error = leaked / total.clip(least, None) * sensors / ops.array(fit.dimension)
            unit = _unit_ceiling(ops, self.floor, self.calibration_error)
            ceiling = MIN_LEAK * unit / squared_error.clip(least, None)
            return self._compressed(ops.tensor(ops.xp.maximum(ceiling, ops.array(self.ceiling))))

    def _compressed(self, ceiling: Tensor) -> Observation:
        """R (I + R / c)⁻¹ in place of R, which takes each eigenvalue λ to λ c / (λ + c).

        Eigenvalues far under the `(B, F)` ceiling c keep their values, so weak sources lose
        nothing.
        """
        covariance = self.equalized.covariance
        with arithmetic(ceiling) as ops:
            result = ops.array(jobs.compress(covariance, ceiling))
            result = result + result.conj().swapaxes(-2, -1)
            result = result / result.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
            return replace(self.equalized, covariance=ops.tensor(result).contiguous())


def _was_single(observation: Observation, floor: NoiseFloor) -> bool:
    """Whether doubles hold singular matrices of single precision, whose rounding is no noise."""
    given = observation.unscaled
    return (
        given.dtype == torch.complex128
        and on_host(given)
        and bool((floor.eigenvalues[..., -1] < -least_eigenvalue(observation)).any())
        and torch.equal(given, given.to(torch.complex64).to(given))
    )


def _unit_ceiling(ops: Arithmetic, floor: NoiseFloor, calibration_error: float) -> Array:
    """The eigenvalue whose mean leak into a beam, for ε = 1, is one deviation of the noise."""
    sensors = floor.eigenvalues.shape[-1]
    # Sensors whose gains differ by ε have noise levels that differ by about as much.
    variance = ops.array(floor.variance) + calibration_error**2 / sensors
    return sensors * ops.array(floor.power) * variance**0.5
