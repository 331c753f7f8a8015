"""Trials of one scene, in which only the signals and the noise differ."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import whole_number
from ..geometry.arrays import SensorArray
from .faults import ArrayFaults
from .signals import Waveform, correlation_factor, simulate_covariance
from .trials import SimulatedTrials, Trials, with_extra


@dataclass(frozen=True, kw_only=True)
class FixedScene:
    """K sources in given directions, in noise of power 1.

    Attributes:
        angles: K azimuths, or K pairs of azimuth and elevation, in degrees.
        snr_db: of each source at a sensor; in each bin, for a wideband array.
        relative_db: K numbers that are added to `snr_db`, one for each source.
        num_snapshots: L.
        separation: degrees added once to the second azimuth, twice to the third, and so on.
        correlated: the sources, counted from 0, that are correlated with one another.
        correlation: of any two of those. At 1 they are coherent: they share one waveform.
        waveform: "gaussian" or "constant_modulus".
        distances: K distances, for a `NearFieldArray`.
        speeds: K wave speeds, for a `SlownessArray`.
    """

    angles: list[float] | list[tuple[float, float]]
    snr_db: float = 0.0
    relative_db: list[float] | None = None
    num_snapshots: int = 100
    separation: float = 0.0
    correlated: list[int] | None = None
    correlation: float = 1.0
    waveform: Waveform = "gaussian"
    distances: list[float] | None = None
    speeds: list[float] | None = None

    def __post_init__(self) -> None:
        count = self.max_sources
        if count == 0 or not self._directions().isfinite().all():
            raise ValueError(f"angles must be one or more finite directions, got {self.angles}")
        if (self._directions()[:, 1:].abs() > 90).any():
            raise ValueError(f"angles must have elevations within ±90°, got {self.angles}")
        if self.relative_db is not None and len(self.relative_db) != count:
            raise ValueError(
                f"relative_db must have one number for each of the {count} angles, got "
                f"{self.relative_db}"
            )
        if not (self._levels().abs() <= 200).all():
            raise ValueError(f"snr_db must lie within ±200 dB, got {self._levels().tolist()}")
        whole_number(self.num_snapshots, "num_snapshots")
        if not set(self.correlated or ()) <= set(range(count)):
            raise ValueError(
                f"correlated must list sources from 0 to {count - 1}, got {self.correlated}"
            )
        if self.correlation != 1 and not self.correlated:
            raise ValueError("correlation needs its sources, as in correlated: [0, 1]")
        if not math.fabs(self.correlation) <= 1:
            raise ValueError(f"correlation must lie within ±1, got {self.correlation}")
        correlation_factor(self._correlation(), count)

    @property
    def max_sources(self) -> int:
        """K."""
        return len(self.angles)

    def draw(
        self,
        array: SensorArray,
        num_trials: int,
        *,
        faults: ArrayFaults | None = None,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> SimulatedTrials:
        """Simulate `Trials` on the CPU, with the sources in the order of `angles`.

        A wideband array gives `(B, F, N, N)` covariances. They have the precision of `dtype`, and
        the truth is in double precision. Any distances or speeds are in one more field, `extra`.
        """
        trials = whole_number(num_trials, "num_trials")
        extra = self.extra_arguments(array)
        directions, powers = self._directions(), 10 ** (self._levels() / 10)
        faulty = (faults or ArrayFaults()).draw(array, batch_shape=(trials,), generator=generator)
        coupling, noise_power = faulty.coupling, faulty.noise_power
        correlation = self._correlation() if self.correlated else None
        covariance = simulate_covariance(
            faulty.steering(*directions.T, **extra).to(dtype),
            powers,
            self.num_snapshots,
            noise_power=noise_power.unsqueeze(-2) if array.num_bins else noise_power,
            correlation=correlation,
            waveform=self.waveform,
            batch_shape=(trials, *array.wavelength.shape),
            generator=generator,
        )
        drawn = Trials(
            covariance,
            directions.expand(trials, -1, -1).squeeze(-1),
            powers.expand(trials, -1),
            torch.full((trials,), self.max_sources),
            torch.full((trials,), self.num_snapshots),
            None if correlation is None else correlation.expand(trials, -1, -1),
            faulty.gains.expand(trials, -1),
            None if coupling is None else coupling.expand(trials, -1, -1),
            noise_power.expand(trials, -1),
        )
        return with_extra(drawn, extra)

    def extra_arguments(self, array: SensorArray) -> dict[str, Any]:
        """The distances or the speeds, as keywords for the array's `steering` and for its bound."""
        given = {"distance": self.distances, "speed": self.speeds}
        extra = {
            name: torch.tensor(values, dtype=torch.float64)
            for name, values in given.items()
            if values is not None
        }
        if set(extra) != {array.extra_axis} - {None} or any(
            values.shape != (self.max_sources,) or not (values > 0).all()
            for values in extra.values()
        ):
            needed = (
                f"{self.max_sources} positive {array.extra_axis}s"
                if array.extra_axis
                else "no distances or speeds"
            )
            raise ValueError(f"a scene for {type(array).__name__} needs {needed}")
        return extra

    def _directions(self) -> Tensor:
        directions = torch.tensor(self.angles, dtype=torch.float64).reshape(self.max_sources, -1)
        directions[:, 0] += self.separation * torch.arange(self.max_sources, dtype=torch.float64)
        return directions

    def _levels(self) -> Tensor:
        relative = [0.0] * self.max_sources if self.relative_db is None else self.relative_db
        return self.snr_db + torch.as_tensor(relative, dtype=torch.float64)

    def _correlation(self) -> Tensor:
        members = torch.zeros(self.max_sources, dtype=torch.float64)
        members[list(self.correlated or ())] = 1
        return (self.correlation * torch.outer(members, members)).fill_diagonal_(1)
