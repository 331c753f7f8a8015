"""Trials whose sources differ each time: directions, number, powers, coherence and snapshots."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.tensors import positive_number, whole_number
from ..covariance import sample_covariance
from ..geometry.angles import wrap_azimuth
from ..geometry.arrays import SensorArray
from .faults import ArrayFaults, FaultyArray
from .noise import STEPS, field_covariance, impulses, quantised, with_heavy_tails
from .signals import Waveform, simulate_covariance, simulate_snapshots
from .trials import NoisyTrials, SimulatedTrials, Trials, with_extra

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
        noise_field_db: the power of noise that arrives from the horizon, against a sensor's own.
            It is correlated between the sensors. By default there is none.
        noise_azimuth: the middle of the sector that this field comes from, in degrees.
        noise_width: of that sector, in degrees: 360 is diffuse, and 0 is one interferer.
        noise_lobe: whether the field is a Gaussian lobe, with that width at half its height.
        tail_freedom: makes the noise Student's t with these degrees of freedom, at least 1: the
            fewer, the heavier its tails. All sensors share each snapshot's level.
        spikes: the share of the samples that an impulse strikes, each on one sensor.
        bursts: the share of the snapshots that an impulse strikes, on all sensors.
        burst_azimuth: if given, a trial's bursts are a wave from one direction of the horizon, in
            degrees. Otherwise they are independent between the sensors.
        impulse_db: the power of spikes and bursts, against a sound sensor's noise.
        bits: 1 or 2, for a converter with so many in each of I and Q.
        dead_sensors: how many sensors, chosen anew in each trial, give only zeros.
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
    noise_field_db: float | tuple[float, float] | None = None
    noise_azimuth: float | tuple[float, float] = 0.0
    noise_width: float | tuple[float, float] = 360.0
    noise_lobe: bool = False
    tail_freedom: float | None = None
    spikes: float | tuple[float, float] = 0.0
    bursts: float | tuple[float, float] = 0.0
    burst_azimuth: float | tuple[float, float] | None = None
    impulse_db: float | tuple[float, float] = 40.0
    bits: int | None = None
    dead_sensors: int | tuple[int, int] = 0

    def __post_init__(self) -> None:
        for name, least in (("num_sources", 0), ("num_snapshots", 1), ("dead_sensors", 0)):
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
        self._check_noise()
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
        snapshots: bool = False,
    ) -> SimulatedTrials:
        """Simulate `Trials` on the CPU, on an array with any faults.

        The bins of a wideband array are independent, and have the same powers. With a `distance` or
        a `speed`, the result has one more field, `extra`, which holds their `(B, K)` values. With
        any noise, converter or dead sensors that the fields describe, it also has the
        `snapshots`, the mask of the living `sensors`, and any field's `noise_covariance`.
        `snapshots=True` gives these in white noise too. The same seed then has the same sources,
        but other noise, since covariances alone are drawn by a shorter way.
        """
        trials = whole_number(num_trials, "num_trials")
        if self._extra_axes != {array.extra_axis} - {None}:
            needed = (
                f"a range of {array.extra_axis}" if array.extra_axis else "no distance or speed"
            )
            raise ValueError(f"random scenes for {type(array).__name__} need {needed}")
        if self._range("dead_sensors")[1] >= array.num_sensors:
            raise ValueError(
                f"dead_sensors must be fewer than the array's {array.num_sensors} sensors, got "
                f"{self.dead_sensors}"
            )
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
        # Any other noise is added to the snapshots of the sources alone.
        white = not (snapshots or needs_snapshots(self))
        simulated = [
            (simulate_covariance if white else simulate_snapshots)(
                steering[part],
                powers[part, *bins],
                length,
                noise_power=noise_power[part, *bins] * white,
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
        truth = (
            angles,
            powers,
            counts,
            lengths.repeat_interleave(group)[:trials],
            correlation,
            faulty.gains.to(torch.complex64).expand(trials, -1),
            None if coupling is None else coupling.to(torch.complex64).expand(trials, -1, -1),
            noise_power,
        )
        if white:
            return with_extra(Trials(torch.cat(simulated), *truth), extra)

        field = self._noise_covariance(faulty, noise_power, generator)
        lottery = torch.rand(noise_power.shape, generator=generator).argsort(-1)
        alive = lottery >= self._integers("dead_sensors", trials, generator).unsqueeze(-1)
        factors = (
            noise_power[:, *bins].sqrt().diag_embed()
            if field is None
            else torch.linalg.cholesky(field)
        )
        waves = None
        if self.burst_azimuth is not None:
            origins = self._uniform("burst_azimuth", (trials, 1), generator)
            waves = faulty.steering(origins, **self._farthest)
        samples = [
            self._received(
                signals, factors[part], waves if waves is None else waves[part], generator
            )
            * alive[part, *bins, :, None]
            for part, signals in zip(parts, simulated, strict=True)
        ]
        padded = [nn.functional.pad(each, (0, int(most) - each.shape[-1])) for each in samples]
        return NoisyTrials(
            torch.cat([sample_covariance(each) for each in samples]),
            *truth,
            next(iter(extra.values()), None),
            field,
            torch.cat(padded),
            alive,
        )

    def _noise_covariance(
        self, faulty: FaultyArray, noise_power: Tensor, generator: torch.Generator | None
    ) -> Tensor | None:
        """`(B, [F,] N, N)` of the field of noise and the `(B, N)` sensors' own, or None."""
        if self.noise_field_db is None:
            return None
        trials, bins = len(noise_power), (None,) if faulty.array.num_bins else ()
        first, last = self._range("noise_azimuth")
        centres = self._uniform("noise_azimuth", (1 if first == last else trials, 1), generator)
        narrowest, widest = self._range("noise_width")
        widths = torch.full((1, 1), widest, dtype=torch.float64)
        if narrowest < widest:
            widths = self._uniform("noise_width", (trials, 1), generator).double()
        field = field_covariance(
            faulty, centres.double(), widths, lobe=self.noise_lobe, **self._farthest
        )
        powers = 10 ** (self._uniform("noise_field_db", (trials, 1, 1), generator) / 10)
        return field * powers[:, *bins] + noise_power[:, *bins].diag_embed()

    def _received(
        self,
        signals: Tensor,
        factor: Tensor,
        wave: Tensor | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        """The `(..., N, L)` signals in noise whose covariance has this factor, as converted.

        `wave` is the bursts' `(..., N, 1)` steering vector, if they have one.
        """
        noise = factor.to(signals) @ torch.randn(
            signals.shape, dtype=signals.dtype, generator=generator
        )
        if self.tail_freedom is not None:
            noise = with_heavy_tails(noise, self.tail_freedom, generator)

        def for_each_trial(name: str) -> Tensor | float:
            low, high = self._range(name)
            shape = (len(noise), *[1] * (noise.ndim - 1))
            return low if low == high else self._uniform(name, shape, generator)

        for name, whole in (("spikes", False), ("bursts", True)):
            if self._range(name)[1]:
                struck = impulses(noise, for_each_trial(name), generator, on_all_sensors=whole)
                struck = wave * struck[..., :1, :] if whole and wave is not None else struck
                noise = noise + 10 ** (for_each_trial("impulse_db") / 20) * struck
        return signals + noise if self.bits is None else quantised(signals + noise, self.bits)

    def _check_noise(self) -> None:
        for name, most in (("spikes", 1), ("bursts", 1), ("impulse_db", 100)):
            self._range(name, 0, most)
        if self.burst_azimuth is not None:
            self._range("burst_azimuth")
            if not self._range("bursts")[1]:
                raise ValueError("burst_azimuth needs a share of bursts, such as 0.1")
        self._range("noise_width", 0, 360)
        if isinstance(self.tail_freedom, tuple | list):
            raise TypeError(f"tail_freedom must be one number, got {self.tail_freedom}")
        if self.tail_freedom is not None:
            self._range("tail_freedom", 1, 1000)
        if self.noise_field_db is not None:
            self._range("noise_field_db", -100, 100)
        elif self._range("noise_azimuth") != (0, 0) or self.noise_width != 360:
            raise ValueError("noise_azimuth and noise_width need a noise_field_db, such as 10")
        if self.noise_lobe and self.noise_width == 360:
            raise ValueError("noise_lobe needs a noise_width, such as 30")
        self._range("noise_azimuth")
        if self.bits not in (None, *STEPS):
            raise ValueError(f"bits must be 1 or 2, or None for exact samples, got {self.bits}")

    @property
    def _extra_axes(self) -> set[str]:
        return {name for name in ("distance", "speed") if getattr(self, name) is not None}

    @property
    def _farthest(self) -> dict[str, Any]:
        """Waves of noise have the sources' greatest distance or speed."""
        return {name: self._range(name)[1] for name in self._extra_axes}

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


def needs_snapshots(scenes: RandomScenes) -> bool:
    """Whether the noise is more than white and Gaussian, so that the samples must be drawn."""
    given = (scenes.noise_field_db, scenes.tail_freedom, scenes.bits)
    shares = (scenes._range(name)[1] for name in ("spikes", "bursts", "dead_sensors"))
    return any(each is not None for each in given) or any(shares)
