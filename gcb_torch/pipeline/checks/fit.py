"""The warning that the array does not fit the data, with the cause that the data support."""

import math
import statistics
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import option
from ..._utils.tensors import squared_magnitude
from ...geometry.angles import unit_vectors
from ...geometry.axes import RECIPROCALS, split
from ...geometry.default_grids import default_grid
from ...geometry.taper import is_full
from ...inference.causes import Comparison, cause_of
from ...inference.diagnosis import Diagnosis, Examiner, Fault, incoherent_sensor
from ...inference.wavefronts import Wavefronts
from ..bearings import Bearings
from ..front_ends.base import covariance_of
from ..plan.tuning import Tuning
from ..stage import Answer, Watcher
from .channels import ChannelCheck, Channels, check_positions, leaving_out, numbers_of

# This many blocks with a signal are kept, evenly spaced and at most so many blocks apart. A fault
# of the array is in most of them, which a passing shadow or echo is not.
_KEPT, _WIDEST_STRIDE = 8, 256
# They are judged after this many blocks, after 4, 16 and 64 times as many, and so on at that pace.
_FIRST_CHECK, _LONGEST_WAIT = 16, 1024
# How often chance may support a fault as well, for it to be named: on an array that fits
# otherwise, and on one that does not.
_SURE, _LIKELY = 0.003, 0.05
# Faults that are at most this many times less likely than the best one are its rivals.
_RIVAL_ODDS = 5.0


@dataclass
class _Block:
    """One problem that is kept. It is examined only if that is needed, and only once."""

    tuning: Tuning
    bearings: Bearings
    covariance: Tensor
    num_snapshots: float
    fits: bool
    examiners: dict[object, Examiner] = field(repr=False)

    @cached_property
    def weighted(self) -> tuple[Tensor, Tensor | None, float | None, float]:
        """`(F, N, N)` covariances, a model's taper, and the signal's frequency and snapshots."""
        covariance, frequency = self.covariance.to(torch.complex128).nan_to_num(0, 0, 0), None
        snapshots, recording = self.num_snapshots, self.tuning.recording
        if self.tuning.options.get("signals"):
            bins = _strongest_signal(covariance, self.bearings, self.tuning)
            covariance, snapshots = covariance[bins].sum(0), snapshots * (len(bins) + 1) / 2
            if recording.frequency and recording.sample_rate:
                offset = float(bins.double().mean()) / len(self.covariance) - 0.5
                frequency = recording.frequency + offset * recording.sample_rate
        covariance, taper = covariance.reshape(-1, *covariance.shape[-2:]), None
        estimators = self.tuning.estimators
        judge = estimators.listener if self.tuning.front_end.sound else estimators.counter
        if (weighting := judge.weighting) is not None:
            given = covariance[None].to(estimators.method.device, self.covariance.dtype)
            weighted, taper = (each.cpu() for each in weighting(given))
            covariance = weighted[0]
        return covariance, taper, frequency, snapshots

    @cached_property
    def waves(self) -> Wavefronts | None:
        covariance, taper, _, snapshots = self.weighted
        waves = Wavefronts.of(covariance, snapshots)
        if waves is None or taper is None or not is_full(taper):
            return waves
        # Whitening has mixed the sensors, which must be apart for one to be left out.
        mixing = taper[0].expand_as(covariance)[waves.bins].to(waves.signal)
        return replace(waves, signal=torch.linalg.pinv(mixing) @ waves.signal)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        if (waves := self.waves) is None:
            return Diagnosis(0.0, math.nan)
        _, taper, frequency, snapshots = self.weighted
        if (lost := incoherent_sensor(waves, snapshots)) is not None:
            return Diagnosis(0.0, math.nan, {Fault("incoherent", (lost,)): -math.inf})
        if waves.is_crowded:
            return Diagnosis(0.0 if self.fits else math.inf, self.bearings.explained or 0.0)
        space, options = self.tuning.estimators.space, self.tuning.options
        if (key := (id(space), frequency, *waves.bins.tolist())) not in self.examiners:
            array = space.array if frequency is None else self.tuning.array_at(frequency)
            grid = space.grid
            # A source outside the sector is no fault of the array.
            if options.keys() & {"sector", "elevations"} and grid.extra_axis in (
                None,
                *RECIPROCALS,
            ):
                grid = default_grid(array, elevation=len(grid.ranges()) > 1, step=1.0)
            self.examiners.clear()
            taper = None if taper is None or is_full(taper) else taper.flatten()
            self.examiners[key] = Examiner(array, grid.axes, waves.bins, taper)
        found = self.examiners[key].examine(waves, self.directions)
        # Counting has tried more echoes than that, where it has judged the fit.
        if self.fits and self.tuning.front_end.sound is None:
            found.excess = min(found.excess, 1.0)
        return found

    @property
    def directions(self) -> Tensor:
        """`(K, D)` those of the significant sources, in the grid's coordinates."""
        names = [axis.name for axis in self.tuning.estimators.space.grid.axes]
        if not all(hasattr(self.bearings, name) for name in names):
            return torch.empty(0, len(names), dtype=torch.float64)
        columns = [
            getattr(self.bearings, name) ** (-1 if name in RECIPROCALS else 1) for name in names
        ]
        return torch.from_numpy(np.stack(columns, -1)[self.bearings.significant])

    @property
    def is_suspect(self) -> bool:
        chances = self.diagnosis.chances.values()
        return self.diagnosis.excess > 1 or min(chances, default=0) < math.log(_SURE)

    def compared(self, sensor: int) -> Iterator[Comparison]:
        """The sensor beside what the others predict for it, if they fit better without it."""
        fit = self.diagnosis.fits.get(Fault("channel", (sensor,)))
        if fit is not None and self.waves is not None:
            hertz, axes = self.tuning.front_end.frequency, self.tuning.estimators.space.grid.axes
            strongest = fit.directions[squared_magnitude(fit.amplitudes).sum((0, 2)).argmax()]
            yield Comparison.of(
                self.waves.signal[:, sensor],
                fit.model[:, sensor],
                hertz[self.waves.bins].double() if isinstance(hertz, Tensor) else None,
                unit_vectors(split(axes, strongest[: len(axes)])[0]),
            )


class FitCheck(Watcher[Answer]):
    """Keeps a few of a recording's blocks, and warns once if the array cannot have heard them."""

    def __init__(self, channels: ChannelCheck) -> None:
        self._channels, self._warned = channels, False
        self._tuning: Tuning | None = None
        self._kept: list[_Block] = []
        self._examiners: dict[object, Examiner] = {}
        self._blocks, self._with_signal, self._stride, self._next_check = 0, 0, 1, _FIRST_CHECK

    def see(self, item: Answer) -> None:
        batch = item.batch
        if self._tuning is None:
            check_positions(batch.tuning)
        self._tuning = batch.tuning
        if self._warned:
            return
        self._blocks += 1
        # A wrong array may leave no source to be heard, which the first block then has to show.
        if any(math.isfinite(share) for share, _ in item.fits):
            self._kept = self._kept if self._with_signal else []
            if self._with_signal % self._stride == 0:
                self._keep(item)
            self._with_signal += 1
        elif not self._with_signal and self._blocks.bit_count() == 1:
            self._keep(item)
        if self._blocks == self._next_check:
            self._next_check += min(3 * self._blocks, _LONGEST_WAIT)
            self.end()

    def _keep(self, item: Answer) -> None:
        batch = item.batch
        if len(self._kept) == _KEPT and self._with_signal and self._stride < _WIDEST_STRIDE:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        covariance = covariance_of(batch.statistics)[item.index].to("cpu", copy=True)
        fits, snapshots = all(fit for _, fit in item.fits), batch.independent_snapshots or 1e4
        block = _Block(batch.tuning, item.bearings, covariance, snapshots, fits, self._examiners)
        self._kept = [*self._kept[1 - _KEPT :], block]

    @torch.no_grad()
    def end(self) -> None:
        # A dead channel spoils the fit too, and has had its own warning.
        if self._warned or self._channels.found_dead:
            return
        clear = 0
        for block in self._kept:
            clear += not block.is_suspect and bool(self._with_signal)
            if 2 * clear >= len(self._kept):
                return
        blocks = [block for block in self._kept if block.waves is not None]
        if blocks and (finding := _finding(blocks)):
            self._warned = True
            name = self._channels.recording.name
            warnings.warn(f"{name}: the array does not fit the data: {finding}", stacklevel=2)

    def abort(self) -> None:
        self.end()


def _finding(blocks: list[_Block]) -> str | None:
    """What most of the blocks show to be wrong, and the remedy."""
    reports, tuning = [block.diagnosis for block in blocks], blocks[-1].tuning
    is_poor = statistics.median_low(each.excess for each in reports) > 1
    chances = {
        fault: statistics.median_high(each.chances.get(fault, 0.0) for each in reports)
        for report in reports
        for fault in report.chances
    }
    ranked = sorted(chances, key=chances.__getitem__)
    if ranked and chances[ranked[0]] < math.log(_LIKELY if is_poor else _SURE):
        best = ranked[0]
        rivals = [each for each in ranked if chances[each] <= chances[best] + math.log(_RIVAL_ODDS)]
        if best.kind == "echoes":
            if chances[best] < math.log(_SURE) and (tuning.front_end.sound or len(rivals) == 1):
                return None
        elif best.kind in ("near", "scale"):
            if chances[best] < math.log(_SURE * 3):
                return _wavefront_finding(best, blocks, is_poor)
        elif (
            len(named := list(dict.fromkeys(each.sensors for each in rivals if each.sensors))) == 1
        ):
            return _channel_finding(best, blocks, tuning)
        elif len(named) <= 3:
            numbers = numbers_of(tuning.recording)
            suspects = [
                f"channel {numbers[each[0]]} is bad"
                if len(each) == 1
                else f"channels {numbers[each[0]]} and {numbers[each[1]]} are exchanged"
                for each in named
            ]
            return f"either {', or '.join(suspects)} (from 0); one direction cannot tell which"
    if not is_poor:
        return None
    share = statistics.median(each.explained for each in reports if each.excess > 1)
    return (
        f"no direction matches the phases ({share:.0%} at best), whichever channel is left out; "
        f"check {option('array')}, the order of {option('channels')}, and {option('calibration')}"
    )


def _channel_finding(fault: Fault, blocks: list[_Block], tuning: Tuning) -> str:
    recording, sensor = tuning.recording, fault.sensors[0]
    numbers = numbers_of(recording)
    if fault.kind == "swapped":
        first, second = (numbers[each] for each in fault.sensors)
        order = Channels({first: second, second: first}.get(each, each) for each in numbers)
        # Sensors follow their channels if the file places them, or if some are left out.
        follow = recording.positions is not None or len(numbers) < tuning.all_sensors
        remedy = "exchange their positions" if follow else f"pass {option('channels', order)}"
        return f"it would with channels {first} and {second} (from 0) exchanged; {remedy}"
    if fault.kind == "incoherent":
        cause = "is not coherent with the others: it drifts, is far out of step, or is noisy"
    else:
        comparisons = [each for block in blocks for each in block.compared(sensor)]
        cause = cause_of(comparisons) if comparisons else "is reversed"
    return f"channel {numbers[sensor]} (from 0) {cause}; {leaving_out(tuning, [sensor])}"


def _wavefront_finding(fault: Fault, blocks: list[_Block], is_poor: bool) -> str | None:
    """A wavefront that is curved, or crosses the array at another speed, if that misleads."""
    fitted = [(b, b.diagnosis.fits[fault].directions) for b in blocks if fault in b.diagnosis.fits]
    value = statistics.median(float(directions[0, -1]) for _, directions in fitted)
    errors = [_farthest(block.directions[:, 0], directions[:, 0]) for block, directions in fitted]
    misleads = statistics.median(errors) > 5
    if fault.kind == "near":
        if not (is_poor or misleads):
            return None
        return (
            f"the wavefront is curved, as from a source {0.5 / max(value, 1e-3):.2g} times the "
            f"array's width away; pass {option('distance')}"
        )
    if value < 0.1:
        return (
            "the signal reaches all channels at once, as electrical pickup does; for a source "
            f"overhead, pass {option('elevation', True)}"
        )
    if not misleads and (value < 1 or not is_poor):
        return None
    above = f", or pass {option('elevation', True)} for a source above the array" * (value < 1)
    return (
        f"the delays are {value:.2g} times those expected; check {option('array')}, "
        f"{option('frequency')} and {option('speed')}{above}"
    )


def _farthest(given: Tensor, refitted: Tensor) -> float:
    """The most degrees from one of the given azimuths to the nearest of the others."""
    gaps = ((given.unsqueeze(-1) - refitted + 180) % 360 - 180).abs()
    return float(gaps.amin(-1).max()) if len(given) else math.inf


def _strongest_signal(covariance: Tensor, bearings: Bearings, tuning: Tuning) -> Tensor:
    """The places of its bins among all of a capture's: those around the peak, if none is listed."""
    places, recording = torch.arange(len(covariance)), tuning.recording
    if len(bearings.power) and bearings.frequency is not None and bearings.bandwidth is not None:
        index, spacing = bearings.power.argmax(), (recording.sample_rate or 1) / len(places)
        centre = (bearings.frequency[index] - (recording.frequency or 0)) / spacing
        reach = max(bearings.bandwidth[index] / spacing / 2, 1)
        return places[(places - len(places) // 2 - centre).abs() <= reach]
    powers = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    # The DC spike is no signal.
    peak = (powers * ((places - len(places) // 2).abs() > 3)).argmax()
    return places[(places - peak).abs() <= 1]
