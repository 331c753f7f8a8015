"""Trials whose sources differ each time: directions, number, powers, coherence and snapshots."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import positive_number, whole_number
from ..geometry.angles import wrap_azimuth
from ..geometry.arrays import SensorArray
from .faults import ArrayFaults
from .signals import Waveform, simulate_covariance
from .trials import SimulatedTrials, Trials, with_extra

# Trials that are simulated in one call, and so share their number of snapshots.
GROUP_SIZE = 32


@dataclass(frozen=True, kw_only=True)
class RandomScenes:
    """A law of scenes. Each pair is a range, drawn uniformly with both ends included.

    Attributes:
        num_sources: K; a trial with 0 holds only noise.
        azimuth: in degrees.
        elevation: in degrees. If given, each source has two angles.
        min_separation: between azimuths, in degrees.
        snr_db: of the trial, against a sound sensor's noise; in each bin, for a wideband array.
        power_spread_db: each source lies up to this far above or below the trial's SNR.
        num_snapshots: L.
        coherence: magnitude of the correlation of any two sources; at 1 they share one waveform.
        in_phase: whether correlated sources are in phase at the origin, or have random phases.
        waveform: "gaussian" or "constant_modulus".
        distance: of each source, for a `NearFieldArray`.
        speed: of each wave, for a `SlownessArray`.
    """

    num_sources: int | tuple[int, int]
    azimuth: tuple[float, float] = (-60.0, 60.0)
    elevation: tuple[float, float] | None = None
    min_separation: float = 0.0
    snr_db: float | tuple[float, float] = 0.0
    power_spread_db: float = 0.0
    num_snapshots: int | tuple[int, int] = 100
    coherence: float | tuple[float, float] = 0.0
    in_phase: bool = False
    waveform: Waveform = "gaussian"
    distance: float | tuple[float, float] | None = None
    speed: float | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, least in (("num_sources", 0), ("num_snapshots", 1)):
            for end in self._range(name):
                whole_number(end, name, least)
        for name in self._extra_axes:
            positive_number(self._range(name)[0], name)
        self._range("snr_db", -200, 200)
        self._range("power_spread_db", 0, 100)
        self._range("min_separation", 0, 360)
        self._range("coherence", 0, 1)
        if self.elevation is not None:
            self._range("elevation", -90, 90)
        first, last = self._range("azimuth")
        if last - first > 360:
            raise ValueError(f"azimuth must span at most 360°, got {self.azimuth}")
        if (self.max_sources - 1 + self._circular) * self.min_separation > last - first:
            raise ValueError(
                f"{self.max_sources} sources {self.min_separation:g}° apart do not fit in "
                f"{first:g}° to {last:g}°: lower min_separation"
            )

    @property
    def max_sources(self) -> int:
        """The largest K, which is the length of the source axis."""
        return int(self._range("num_sources")[1])

    def draw(
        self,
        array: SensorArray,
        num_trials: int,
        *,
        faults: ArrayFaults | None = None,
        generator: torch.Generator | None = None,
    ) -> SimulatedTrials:
        """Simulate `Trials` on the CPU, on an array with any faults.

        The bins of a wideband array are independent, and have the same powers. With a `distance` or
        a `speed`, the result has one more field, `extra`, which holds their `(B, K)` values.
        """
        trials = whole_number(num_trials, "num_trials")
        if self._extra_axes != {array.extra_axis} - {None}:
            needed = (
                f"a range of {array.extra_axis}" if array.extra_axis else "no distance or speed"
            )
            raise ValueError(f"random scenes for {type(array).__name__} need {needed}")
        shape = (trials, self.max_sources)
        counts = self._integers("num_sources", trials, generator)
        present = torch.arange(self.max_sources) < counts.unsqueeze(-1)
        azimuth = self._azimuths(present, generator)
        elevation = None if self.elevation is None else self._uniform("elevation", shape, generator)
        spread = (2 * torch.rand(shape, generator=generator) - 1) * self.power_spread_db
        powers = present * 10 ** ((self._uniform("snr_db", (trials, 1), generator) + spread) / 10)
        correlation = self._correlation(shape, generator)
        extra = {name: self._uniform(name, shape, generator) for name in self._extra_axes}

        faulty = (faults or ArrayFaults()).draw(array, batch_shape=(trials,), generator=generator)
        steering = faulty.steering(azimuth, elevation, **extra).to(torch.complex64)
        noise_power = faulty.noise_power.float().expand(trials, -1)
        fewest, most = self._range("num_snapshots")
        group = trials if fewest == most else GROUP_SIZE
        lengths = self._integers("num_snapshots", math.ceil(trials / group), generator)
        parts = [slice(start, start + group) for start in range(0, trials, group)]
        bins = (None,) if array.num_bins else ()
        covariances = [
            simulate_covariance(
                steering[part],
                powers[part, *bins],
                length,
                noise_power=noise_power[part, *bins],
                correlation=None if correlation is None else correlation[part, *bins],
                waveform=self.waveform,
                generator=generator,
            )
            for part, length in zip(parts, lengths.tolist(), strict=True)
        ]

        angles = azimuth.masked_fill(~present, math.nan)
        if elevation is not None:
            angles = torch.stack([angles, elevation.masked_fill(~present, math.nan)], dim=-1)
        coupling = faulty.coupling
        drawn = Trials(
            torch.cat(covariances),
            angles,
            powers,
            counts,
            lengths.repeat_interleave(group)[:trials],
            correlation,
            faulty.gains.to(torch.complex64).expand(trials, -1),
            None if coupling is None else coupling.to(torch.complex64).expand(trials, -1, -1),
            noise_power,
        )
        return with_extra(drawn, extra)

    @property
    def _extra_axes(self) -> set[str]:
        return {name for name in ("distance", "speed") if getattr(self, name) is not None}

    @property
    def _circular(self) -> bool:
        first, last = self._range("azimuth")
        return last - first == 360

    def _azimuths(self, present: Tensor, generator: torch.Generator | None) -> Tensor:
        """Uniform given the separation, with no rejection: draw in what the gaps leave free."""
        first, last = self._range("azimuth")
        gaps = present.sum(-1, keepdim=True) - 1 + self._circular
        shares = torch.rand(present.shape, generator=generator).masked_fill(~present, 1)
        azimuth = first + shares.sort().values * (last - first - gaps * self.min_separation)
        azimuth = azimuth + torch.arange(present.shape[-1]) * self.min_separation
        if self._circular:
            azimuth = azimuth + 360 * torch.rand((len(present), 1), generator=generator)
        return wrap_azimuth(azimuth).masked_fill(~present, 360).sort().values

    def _correlation(
        self, shape: tuple[int, int], generator: torch.Generator | None
    ) -> Tensor | None:
        if self._range("coherence")[1] == 0:
            return None
        coherence = self._uniform("coherence", (shape[0], 1, 1), generator)
        turns = torch.rand((*shape, 1), generator=generator) * (not self.in_phase)
        phases = (2j * math.pi * turns).exp()
        return coherence * phases * phases.mH + (1 - coherence) * torch.eye(shape[1])

    def _uniform(
        self, name: str, shape: tuple[int, ...], generator: torch.Generator | None
    ) -> Tensor:
        low, high = self._range(name)
        return low + (high - low) * torch.rand(shape, generator=generator)

    def _integers(self, name: str, count: int, generator: torch.Generator | None) -> Tensor:
        low, high = self._range(name)
        return torch.randint(int(low), int(high) + 1, (count,), generator=generator)

    def _range(
        self, name: str, lowest: float = -math.inf, highest: float = math.inf
    ) -> tuple[float, float]:
        value = getattr(self, name)
        ends = tuple(value) if isinstance(value, tuple | list) else (value, value)
        if len(ends) != 2 or not all(map(math.isfinite, ends)) or ends[0] > ends[1]:
            raise ValueError(f"{name} must be a number or a rising pair, got {value}")
        if ends[0] < lowest or ends[1] > highest:
            raise ValueError(f"{name} must lie within {lowest:g} to {highest:g}, got {value}")
        return ends[0], ends[1]
