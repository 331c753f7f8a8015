"""Every transmitter in a capture: each occupied channel is solved at its own frequency."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...estimate import Status
from ...geometry.arrays import SensorArray
from ...geometry.default_grids import grid_scales
from ..bearings import Bearings, joined
from ..front_ends.radio import offsets_in
from ..plan.method import Estimators
from ..plan.notes import without_notes
from ..plan.plan import Plan
from ..plan.tuning import Tuning
from ..stage import Batch
from .estimating import Estimation
from .occupancy import Occupancy, find_occupancy
from .transmitters import Part, join_parts, occupied_band

# Over many blocks, frequencies are rounded to this share of themselves, so that a transmitter keeps
# one solver and its blocks are solved together. That moves the sine of an angle by 0.01% at most.
_FREQUENCY_STEP = 2e-4
# A signal at the capture's centre that is no wider than this many bins is the DC spike.
_DC_BINS = 6
# Estimators for other frequencies are kept while their tables have at most this many entries.
_KEPT_ENTRIES, _MOST_KEPT = 2**22, 128


class SignalEstimation(Estimation):
    """From the covariances in all the bins of blocks to their `Bearings`, by rising frequency."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._tune(plan.first)
        log.info(
            f"looking for signals in bins of {self._spacing:.4g} Hz; one at the centre that is "
            f"under {_DC_BINS * self._spacing:.4g} Hz wide is left out as the DC spike"
        )
        if self._carrier is None:
            log.info(f"frequencies are offsets from the centre (see {option('frequency')})")

    def _tune(self, tuning: Tuning) -> None:
        recording, own = tuning.recording, tuning.estimators
        assert recording.sample_rate is not None
        self._tuned, self._limits = tuning, offsets_in(tuning.options.get("band"), recording)
        self._carrier, self._bins = recording.frequency, tuning.front_end.bins
        self._spacing = recording.sample_rate / self._bins
        entries = own.space.grid.size * recording.num_channels

        @functools.lru_cache(maxsize=min(max(_KEPT_ENTRIES // entries, 2), _MOST_KEPT))
        def estimators_at(frequency: float | None) -> Estimators:
            if frequency is None or frequency == recording.frequency:
                return own
            with without_notes():
                return tuning.estimators_for(tuning.array_at(frequency))

        self._estimators_at = estimators_at

    def solve(self, batch: Batch) -> Iterator[tuple[Bearings, list[tuple[float, bool]]]]:
        if batch.tuning is not self._tuned:
            self._tune(batch.tuning)
        assert isinstance(batch.statistics, Tensor) and batch.num_snapshots is not None
        blocks, num_snapshots = batch.statistics.numpy(), batch.num_snapshots
        statuses = [_status(block) for block in blocks]
        found = {
            number: find_occupancy(block, num_snapshots)
            for number, block in enumerate(blocks)
            if not statuses[number]
        }
        groups: dict[tuple[float | None, int], list[tuple[int, range]]] = defaultdict(list)
        for number, occupancy in found.items():
            for bins in occupancy.channels:
                offset = self._offset(_centroid(occupancy.signal, bins))
                if (self._carrier or math.inf) + offset > 0 and self._overlaps(bins):
                    # Rounding the snapshots down lets channels of about one width share a batch.
                    snapshots = 2 ** int(math.log2(num_snapshots * (len(bins) + 1) / 2))
                    groups[self._frequency(offset), snapshots].append((number, bins))

        parts: list[list[Part]] = [[] for _ in blocks]
        outside: list[list[Bearings]] = [[] for _ in blocks]
        fits: list[list[tuple[float, bool]]] = [[] for _ in blocks]
        for (frequency, snapshots), channels in groups.items():
            estimators = self._estimators_at(frequency)
            sums = np.stack([found[n].covariance[b.start : b.stop].sum(0) for n, b in channels])
            problems = replace(batch, statistics=torch.from_numpy(sums), num_snapshots=snapshots)
            answers, array = self.solve_with(estimators, problems), estimators.space.array
            scale = grid_scales(array, estimators.space.grid)[0]
            spectra = np.linalg.eigvalsh(sums.astype(complex))
            for (number, bins), (answer, fit), values in zip(
                channels, answers, spectra, strict=True
            ):
                channel = _Channel(found[number], bins, num_snapshots, values)
                parts[number] += channel.parts(answer, array, scale)
                fits[number].append(fit)
                if answer.outside is not None:
                    centre = self._offset(_centroid(channel.occupancy.signal, bins))
                    hertz = np.full_like(answer.outside.azimuth, (self._carrier or 0) + centre)
                    outside[number].append(replace(answer.outside, frequency=hertz))
        for number, status in enumerate(statuses):
            noise_power = 0.0 if status else found[number].noise_power
            bearings = self._bearings(join_parts(parts[number]), noise_power, status)
            beyond = joined(outside[number]) if outside[number] else None
            yield replace(bearings, outside=beyond), fits[number]

    def _offset(self, place: float) -> float:
        return (place - self._bins // 2) * self._spacing

    def _overlaps(self, bins: range) -> bool:
        low, high = self._limits
        return low <= self._offset(bins.stop) and self._offset(bins.start - 1) <= high

    def _frequency(self, offset: float) -> float | None:
        if self._carrier is None or not self._plan.in_blocks:
            return self._carrier and self._carrier + offset
        steps = round(math.log1p(offset / self._carrier) / _FREQUENCY_STEP)
        return self._carrier * math.exp(steps * _FREQUENCY_STEP)

    def _bearings(self, signals: list[list[Part]], noise_power: float, status: Status) -> Bearings:
        rows = []
        for parts in signals:
            low, high = occupied_band(parts)
            offset, width = self._offset((low + high) / 2), high - low
            is_dc = abs(offset) < 1.5 * self._spacing and width <= _DC_BINS
            if not is_dc and self._limits[0] <= offset <= self._limits[1]:
                best = max(parts, key=lambda part: part.power)
                rows.append((offset, width, sum(part.power for part in parts), best))
        rows.sort(key=lambda row: row[0])
        offsets, widths, powers = np.array([row[:3] for row in rows]).reshape(-1, 3).T
        bests = [row[3] for row in rows]
        # A block with no signal has the same columns as any other.
        columns = {
            name: np.array([getattr(part.answer, name)[part.index] for part in bests], float)
            for name in _direction_fields(self._tuned)
        }
        noises = widths * np.array([part.noise for part in bests])
        shares = np.array([part.answer.explained for part in bests], float)
        known = np.isfinite(shares)
        return Bearings(
            **columns,  # type: ignore[arg-type]
            frequency=(self._carrier or 0.0) + offsets,
            bandwidth=widths * self._spacing,
            power=powers,
            snr_db=10 * np.log10(powers / noises),
            significant=np.ones(len(rows), bool),
            noise_power=noise_power,
            explained=np.average(shares[known], weights=powers[known]) if known.any() else math.nan,
            status=status,
        )


def _direction_fields(tuning: Tuning) -> list[str]:
    axes = [axis.name for axis in tuning.estimators.space.grid.axes]
    return [*axes, *(f"{axis}_std" for axis in axes), *["bearing"] * (tuning.heading is not None)]


def _status(block: np.ndarray) -> Status:
    power = np.einsum("fii->", block).real
    if not np.isfinite(power):
        return Status.NOT_FINITE
    return Status.OK if power > 0 else Status.NO_POWER


def _centroid(spectrum: np.ndarray, bins: range) -> float:
    weights = spectrum[bins.start : bins.stop].astype(float) + np.finfo(float).tiny
    return bins.start + float(weights @ np.arange(len(bins)) / weights.sum())


@dataclass(frozen=True)
class _Channel:
    """Some bins of a block, each of `num_snapshots`, and the rising eigenvalues of their sum."""

    occupancy: Occupancy
    bins: range
    num_snapshots: int
    eigenvalues: np.ndarray

    def parts(self, answer: Bearings, array: SensorArray, scale: float) -> list[Part]:
        """The significant sources. `scale` is the degrees that turn the phases by one radian."""
        assert answer.significant is not None
        indices = np.flatnonzero(answer.significant & (answer.power > 0))
        if not len(indices):
            return []
        bins, sensors = self.bins, len(self.eigenvalues)
        # What a fit leaves holds the array's errors too, but the smallest eigenvalues do not.
        noise = max(self.eigenvalues[: -len(indices)].mean(), 1e-9 * self.eigenvalues[-1])
        spectra = self.occupancy.signal[None, bins.start : bins.stop].astype(float)
        if len(indices) > 1:
            separate = self._separate(answer, indices, array, noise / len(bins))
            spectra = np.where(separate.any(1, keepdims=True), separate, spectra)
        spectra += np.finfo(float).tiny
        spectra *= answer.power[indices, None] / spectra.sum(1, keepdims=True)
        # The Cramér–Rao bound for one source.
        gains = sensors * answer.power[indices] / noise
        errors = scale * np.sqrt((1 + 1 / gains) / (gains * self.num_snapshots * (len(bins) + 1)))
        return [
            Part(answer, index, bins, spectrum, noise / len(bins), error)
            for index, spectrum, error in zip(indices.tolist(), spectra, errors, strict=True)
        ]

    def _separate(
        self, answer: Bearings, indices: np.ndarray, array: SensorArray, noise: float
    ) -> np.ndarray:
        """`(K, bins)` each source's power where it clears the noise, from zero-forcing beams."""
        extra = {name: getattr(answer, name)[indices] for name in [array.extra_axis] if name}
        elevation = None if answer.elevation is None else answer.elevation[indices]
        steering = array.steering(answer.azimuth[indices], elevation, **extra)
        beams = np.linalg.pinv(steering.numpy(force=True))
        covariance = self.occupancy.covariance[self.bins.start : self.bins.stop]
        outputs = np.einsum("ki,fij,kj->kf", beams, covariance, beams.conj()).real
        floors = noise * np.square(np.abs(beams)).sum(1, keepdims=True)
        clear = outputs > floors * (1 + 4 / math.sqrt(self.num_snapshots))
        return np.where(clear, outputs - floors, 0.0)
