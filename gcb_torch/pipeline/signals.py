"""Every transmitter in a capture: each occupied channel is solved at its own frequency."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._utils.messages import log, option
from ..estimate import Status
from .bearings import Bearings
from .fit import FitMonitor
from .inputs import Input
from .occupancy import Occupancy, find_occupancy
from .radio import offsets_in
from .solver import Solver

# Over many blocks, frequencies are rounded to this share of themselves, so that a transmitter keeps
# one solver and its blocks are solved together. That moves the sine of an angle by 0.01% at most.
_FREQUENCY_STEP = 2e-4
# The bandwidth holds all of a source's power but this share at each end (ITU-R SM.328).
_TAIL = 0.005
# A signal at the capture's centre that is no wider than this many bins is the DC spike.
_DC_BINS = 6
# Sources in adjoining channels are one if they are within this many degrees, beyond their errors.
# Across a gap, where they might as well be two, they must be much closer.
_SAME_ADJOINING, _SAME_APART, _MOST_ERROR = 3.0, 0.3, 5.0
# A sidelobe has less than this share of its signal's highest density. A signal under this SNR in dB
# may be detected in pieces, up to this many bins apart.
_SIDELOBE, _FAINT_DB, _FAINT_GAP = 0.1, -3.0, 12


@dataclass(frozen=True)
class _Part:
    """Source number `index` of the `answer` for some `bins`, with its power in each of them."""

    answer: Bearings
    index: int
    bins: range
    spectrum: np.ndarray

    @property
    def power(self) -> float:
        return float(self.answer.power[self.index])

    @property
    def snr_db(self) -> float:
        assert self.answer.snr_db is not None
        return float(self.answer.snr_db[self.index])

    @property
    def error(self) -> float:
        assert self.answer.azimuth_std is not None
        return float(np.fmin(self.answer.azimuth_std[self.index], _MOST_ERROR))

    def degrees_from(self, other: "_Part") -> float:
        turn = self.answer.azimuth[self.index] - other.answer.azimuth[other.index]
        turn, rise = (turn + 180) % 360 - 180, 0.0
        if self.answer.elevation is not None and other.answer.elevation is not None:
            rise = self.answer.elevation[self.index] - other.answer.elevation[other.index]
            turn *= math.cos(math.radians(self.answer.elevation[self.index]))
        return math.hypot(turn, rise)


class SignalFinder:
    """From the covariances in all the bins of blocks to their `Bearings`, by rising frequency.

    `solver_at` gives the solver for a frequency in Hz, which is None if the carrier is unknown.
    """

    def __init__(self, data: Input, solver_at: Callable[[float | None], Solver]) -> None:
        recording, self._solver_at = data.recording, solver_at
        self._limits = offsets_in(data.options.band, recording)
        assert recording.sample_rate is not None
        self._carrier, self._bins = recording.frequency, data.front_end.bins
        self._spacing = recording.sample_rate / self._bins
        self._rounds = data.in_blocks
        log.info(
            f"looking for signals in bins of {self._spacing:.4g} Hz; one at the centre that is "
            f"under {_DC_BINS * self._spacing:.4g} Hz wide is left out as the DC spike"
        )
        if self._carrier is None:
            log.info(f"frequencies are offsets from the centre (see {option('frequency')})")

    def solve(self, statistics: Tensor, num_snapshots: int, fit: FitMonitor) -> Iterator[Bearings]:
        """The answer for each block of a `(B, F, N, N)` batch with `num_snapshots` in each bin."""
        blocks = statistics.numpy()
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
                    groups[self._tuning(offset), snapshots].append((number, bins))

        parts: list[list[_Part]] = [[] for _ in blocks]
        for (frequency, snapshots), channels in groups.items():
            solver = self._solver_at(frequency)
            solver.num_snapshots = snapshots
            sums = [found[n].covariance[bins.start : bins.stop].sum(0) for n, bins in channels]
            answers = solver.solve(torch.from_numpy(np.stack(sums)), fit)
            for (number, bins), answer in zip(channels, answers, strict=True):
                parts[number] += _parts(answer, bins, found[number], solver, num_snapshots)
        for number, status in enumerate(statuses):
            noise_power = 0.0 if status else found[number].noise_power
            yield self._bearings(_transmitters(parts[number]), noise_power, status)

    def _offset(self, place: float) -> float:
        return (place - self._bins // 2) * self._spacing

    def _overlaps(self, bins: range) -> bool:
        low, high = self._limits
        return low <= self._offset(bins.stop) and self._offset(bins.start - 1) <= high

    def _tuning(self, offset: float) -> float | None:
        if self._carrier is None or not self._rounds:
            return self._carrier and self._carrier + offset
        steps = round(math.log1p(offset / self._carrier) / _FREQUENCY_STEP)
        return self._carrier * math.exp(steps * _FREQUENCY_STEP)

    def _bearings(self, signals: list[list[_Part]], noise_power: float, status: Status) -> Bearings:
        rows = []
        for parts in signals:
            low, high = _occupied_band(parts)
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
            for name in _direction_fields(self._solver_at(self._carrier))
        }
        gains = [part.power * width / len(part.bins) for _, width, _, part in rows]
        shares = np.array([part.answer.explained for part in bests], float)
        known = np.isfinite(shares)
        return Bearings(
            **columns,  # type: ignore[arg-type]
            frequency=(self._carrier or 0.0) + offsets,
            bandwidth=widths * self._spacing,
            power=powers,
            snr_db=np.array([part.snr_db for part in bests]) + 10 * np.log10(powers / gains),
            significant=np.ones(len(rows), bool),
            noise_power=noise_power,
            explained=np.average(shares[known], weights=powers[known]) if known.any() else math.nan,
            status=status,
        )


def _direction_fields(solver: Solver) -> list[str]:
    axes = ["azimuth", "elevation"][: len(solver.grid.ranges())]
    axes += [solver.grid.extra_axis] if solver.grid.extra_axis else []
    return [*axes, *(f"{axis}_std" for axis in axes), *["bearing"] * (solver.heading is not None)]


def _status(block: np.ndarray) -> Status:
    power = np.einsum("fii->", block).real
    if not np.isfinite(power):
        return Status.NOT_FINITE
    return Status.OK if power > 0 else Status.NO_POWER


def _centroid(spectrum: np.ndarray, bins: range) -> float:
    weights = spectrum[bins.start : bins.stop].astype(float) + np.finfo(float).tiny
    return bins.start + float(weights @ np.arange(len(bins)) / weights.sum())


def _parts(
    answer: Bearings, bins: range, occupancy: Occupancy, solver: Solver, num_snapshots: int
) -> list[_Part]:
    """The significant sources of a channel. Several are told apart by zero-forcing beams."""
    assert answer.significant is not None
    indices = np.flatnonzero(answer.significant & (answer.power > 0))
    spectra = occupancy.signal[None, bins.start : bins.stop].astype(float).repeat(len(indices), 0)
    if len(indices) > 1:
        array = solver.array
        extra = {name: getattr(answer, name)[indices] for name in [array.extra_axis] if name}
        elevation = None if answer.elevation is None else answer.elevation[indices]
        steering = array.steering(answer.azimuth[indices], elevation, **extra)
        beams = np.linalg.pinv(steering.numpy(force=True))
        covariance = occupancy.covariance[bins.start : bins.stop]
        outputs = np.einsum("ki,fij,kj->kf", beams, covariance, beams.conj()).real
        noise = answer.noise_power / len(bins) * np.square(np.abs(beams)).sum(1, keepdims=True)
        clear = outputs > noise * (1 + 4 / math.sqrt(num_snapshots))
        spectra = np.where(clear.any(1, keepdims=True), (outputs - noise) * clear, spectra)
    spectra += np.finfo(float).tiny
    return [
        _Part(answer, index, bins, spectrum / spectrum.sum() * answer.power[index])
        for index, spectrum in zip(indices.tolist(), spectra, strict=True)
    ]


def _transmitters(parts: list[_Part]) -> list[list[_Part]]:
    """Join the parts that are one transmitter, which another's band or a null has cut."""
    signals: list[list[_Part]] = []
    for part in sorted(parts, key=lambda part: -part.power):
        joined = [signal for signal in signals if _belongs(part, signal)]
        # Only a part that adjoins two signals makes them one; a sidelobe goes to the stronger.
        joined = [each for each in joined if _gap(part, each) <= 0] or joined[:1]
        signals = [each for each in signals if not any(each is other for other in joined[1:])]
        if joined:
            joined[0] += [part, *(each for other in joined[1:] for each in other)]
        else:
            signals.append([part])
    return signals


def _gap(part: _Part, signal: list[_Part]) -> int:
    """The bins between a part and the nearest of a signal's; negative if they share a channel."""
    bins = part.bins
    return min(max(bins.start - each.bins.stop, each.bins.start - bins.stop) for each in signal)


def _belongs(part: _Part, signal: list[_Part]) -> bool:
    gap, main = _gap(part, signal), signal[0]
    if gap < 0 or gap > max(len(part.bins), _FAINT_GAP):
        return False
    distance = part.degrees_from(main) - 3 * math.hypot(part.error, main.error)
    if gap == 0:
        # Sources that share a channel disturb each other's directions.
        shared = max(len(part.answer.azimuth), len(main.answer.azimuth)) > 1
        return distance < _SAME_ADJOINING * (1 + shared)
    is_sidelobe = gap <= len(part.bins) and part.spectrum.max() < _SIDELOBE * main.spectrum.max()
    is_piece = gap <= _FAINT_GAP and part.snr_db < _FAINT_DB
    return distance < _SAME_APART and (is_sidelobe or is_piece)


def _occupied_band(parts: list[_Part]) -> tuple[float, float]:
    """The edges, in bins, between which a transmitter has 99% of its power."""
    first = min(part.bins.start for part in parts)
    spectrum = np.zeros(max(part.bins.stop for part in parts) - first + 1)
    for part in parts:
        spectrum[part.bins.start - first + 1 : part.bins.stop - first + 1] += part.spectrum
    shares = spectrum.cumsum() / spectrum.sum()
    low, high = np.interp([_TAIL, 1 - _TAIL], shares, np.arange(len(shares))) + first - 0.5
    return float(low), float(high)
