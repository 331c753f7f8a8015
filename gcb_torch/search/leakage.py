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

from .._utils.tensors import squared_magnitude
from .hermitian import identity_like, loaded
from .likelihood.cost import resolution
from .noise import NoiseFloor, equalize, noise_floor
from .observation import Observation
from .projection import project
from .screening import divide, mean_diagonal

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
    """

    measured: Observation
    equalized: Observation
    floor: NoiseFloor
    calibration_error: float

    @classmethod
    def of(
        cls, observation: Observation, calibration_error: float, num_snapshots: float | None = None
    ) -> "ImperfectData":
        """From an observation in the widest precision."""
        equalized = equalize(observation) if calibration_error > 0 else observation
        return cls(observation, equalized, noise_floor(equalized, num_snapshots), calibration_error)

    def for_search(self) -> Observation:
        """The observation with no source so strong that its leak could outweigh another source."""
        if self.calibration_error == 0:
            return self.equalized
        return self._compressed(self._search_ceiling())

    def for_accuracy(self, directions: Tensor, found: Tensor) -> Observation:
        """The observation, compressed only as far as the leak at these directions requires.

        On an array with no errors that is hardly at all, so the estimate stays on the bound.
        """
        observation = self.equalized
        if self.calibration_error == 0:
            return observation
        sensors, least = observation.covariance.shape[-1], resolution(observation) ** 2
        signal = loaded(observation.covariance, -self.floor.power)
        fit = project(observation, directions, found)
        outside = fit.projector() @ signal
        leaked, total = (squared_magnitude(part).sum((-2, -1)) for part in (outside, signal))
        squared_error = leaked / total.clamp_min(least) * sensors / fit.dimension
        ceiling = MIN_LEAK * self._unit_ceiling() / squared_error.clamp_min(least)
        return self._compressed(ceiling.maximum(self._search_ceiling()))

    def _search_ceiling(self) -> Tensor:
        eigenvalues, rank, power, _ = self.floor
        weakest = eigenvalues.gather(-1, (rank - 1).clamp_min(0).unsqueeze(-1))[..., 0]
        unit = self._unit_ceiling() / self.calibration_error**2
        ceiling = (CEILING_OVER_WEAKEST * (weakest - power)).clamp(MIN_LEAK * unit, MAX_LEAK * unit)
        return torch.where(rank > 0, ceiling, MAX_LEAK * unit)

    def _unit_ceiling(self) -> Tensor:
        """The eigenvalue whose mean leak into a beam, for ε = 1, is one deviation of the noise."""
        sensors = self.floor.eigenvalues.shape[-1]
        # Sensors whose gains differ by ε have noise levels that differ by about as much.
        variance = self.floor.variance + self.calibration_error**2 / sensors
        return sensors * self.floor.power * variance.sqrt()

    def _compressed(self, ceiling: Tensor) -> Observation:
        """R (I + R / c)⁻¹ in place of R, which takes each eigenvalue λ to λ c / (λ + c).

        Eigenvalues far under the `(B, F)` ceiling c keep their values, so weak sources lose
        nothing.
        """
        covariance = self.equalized.covariance
        ceiling = ceiling.maximum(self.floor.power).maximum(-2 * self.floor.eigenvalues[..., -1])
        divisor = identity_like(covariance) + divide(covariance, ceiling)
        compressed = torch.linalg.solve_ex(divisor, covariance).result
        compressed = compressed + compressed.mH
        return replace(self.equalized, covariance=divide(compressed, mean_diagonal(compressed)))
