"""A recording and its array, checked against each other: the way from a file to covariances."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .._utils.messages import log, option
from ..geometry.arrays import SensorArray
from ..geometry.near_field import NearFieldArray
from ..geometry.slowness import SlownessArray
from ..readers.gains import read_gains
from ..readers.opening import open_reference
from ..readers.recording import SPEEDS, Recording
from ..readers.sources import Source
from .blocks import Blocks, Duration, count_snapshots, plan_blocks, summarize_blocks
from .calibration import check_reference, check_same_kind, measure_gains
from .front_ends import choose_front_end
from .geometry import ArraySpec, Geometry, open_inputs, own_geometry
from .health import ChannelMonitor
from .methods import method_of
from .notes import describe_array, describe_recording
from .options import Options
from .probe import probe
from .radio import offsets_in, signals_front_end
from .retuning import is_retuned, plan_tunings, warn_of_one_wavelength
from .statistics import FrontEnd, Statistics, covariance_of, map_matrices

# The samples of all channels at the start of a pipe by which its front end is chosen.
_HEAD = 2**22


class Input:
    """A recording's blocks as calibrated statistics.

    `reading` holds the keywords of `open_recording`. Without a `block`, the blocks are those that
    the file itself is cut into, unless it is to be taken `whole`.

    A file that is retuned is refused, unless it may be `split`. This is then its first part, and
    `tuned` gives the others, whose blocks are listed in `later`.
    """

    def __init__(
        self,
        source: Source,
        array: ArraySpec | None,
        options: Options,
        reading: dict[str, Any],
        *,
        block: Duration | None = None,
        hop: Duration | None = None,
        whole: bool = False,
        split: bool = False,
    ) -> None:
        if hop is not None and block is None:
            raise ValueError(f"{option('hop')} needs the length of a block, as {option('block')}")
        recording, geometry = open_inputs(source, array, options.manifold, reading)
        if recording.is_covariance:
            count = options.num_snapshots or recording.num_snapshots
            recording = dataclasses.replace(recording, num_snapshots=count)
        elif options.num_snapshots is not None:
            raise ValueError(
                f"{option('num_snapshots')} is for covariances; {recording.name} holds samples"
            )
        self.options, self.recording = options, recording
        self._file, self._given, self._reading = recording, geometry, reading
        length = self._own_block() if block is None and not whole else block
        first, *self.later = plan_tunings(recording, options, length, hop, split=split)
        self.is_retuned = split and is_retuned(recording, options)
        has_parts = self.is_retuned or bool(self.later)
        self.in_blocks = block is not None or first.count > 1 or has_parts
        if self.is_retuned:
            self._file = dataclasses.replace(recording, frequency=None)
        self._tune(first)
        if self.is_retuned and self.geometry.is_plain and not self.geometry.in_metres:
            warn_of_one_wavelength(recording, [first, *self.later])
        if block is None and isinstance(length, int) and first.start % length:
            warnings.warn(
                f"{option('start')} counts snapshots, and {first.start} is no multiple of the "
                f"{length} in each block of {recording.name}, so each answer mixes two blocks",
                stacklevel=2,
            )

    def tuned(self, blocks: Blocks) -> "Input":
        """The same for other blocks of the file, at their own carrier."""
        other = copy.copy(self)
        other._tune(blocks)
        return other

    def _tune(self, blocks: Blocks) -> None:
        options, recording = self.options, self._file
        self.blocks = blocks
        self.recording = recording = recording.during(blocks.start, blocks.stop)
        describe_recording(recording)
        self.geometry = geometry = self._given or own_geometry(recording)
        self._used = used = _sensors_in_use(geometry, recording)
        self._speed = _speed(options, recording) if used.in_metres else options.metres_per_second()
        self._looked_at = head = self._head()
        length = min(blocks.length, head.stop - head.start)
        if options.signals:
            self.front_end = signals_front_end(recording, length)
        else:
            self.front_end = self._choose(recording, options.band, head, length)
        self.array = _searching(used, self.front_end.frequency, self._speed, options)
        describe_array(self.array, used, options)
        self._gains = self._calibration()

    def array_at(self, frequency: float) -> SensorArray:
        """The array at another frequency of the capture. One in wavelengths is so at the centre."""
        used, speed = self._used, self._speed
        if used.is_plain and not used.in_metres:
            used, speed = dataclasses.replace(used, in_metres=True), self.recording.frequency
        return _searching(used, frequency, speed, self.options)

    @property
    def num_snapshots(self) -> int | None:
        """How many independent snapshots each block's covariance is made of, if that is known."""
        blocks, pipe = self.blocks, self.recording._pipe
        if pipe is not None and not self.in_blocks:
            arrived = min(blocks.length, pipe.arrived - blocks.start)
            blocks = dataclasses.replace(blocks, length=arrived)
        return count_snapshots(self.recording, self.front_end, blocks)

    def probe(self) -> float | None:
        """Warn of what is wrong with the first samples, and say what one snapshot is worth."""
        options, recording = self.options, self.recording
        has_band = options.band is not None and recording.is_complex
        low, high = offsets_in(options.band, recording) if has_band else (0, 0)
        return probe(
            recording,
            self._looked_at.start,
            self._looked_at.stop,
            remove_dc=options.remove_dc or options.signals or not low <= 0 <= high,
            whole_band=not (has_band or options.signals or self.array.num_bins),
        )

    def _head(self) -> range:
        """All the blocks of a file, but of a pipe no more than the first, which is waited for."""
        blocks, pipe = self.blocks, self.recording._pipe
        if pipe is None:
            return range(blocks.start, blocks.stop)
        if not self.in_blocks and self.options.duration is None:
            log.info(f"one answer will follow at the end of the stream (see {option('block')})")
        pipe.release(blocks.start)
        wanted = min(blocks.length, math.ceil(_HEAD / self.recording.num_channels))
        head = range(blocks.start, pipe.wait(blocks.start + wanted))
        if not head or (self.in_blocks and len(head) < wanted):
            raise ValueError(
                f"{self.recording.name} ended after {pipe.arrived} samples, which is too soon for "
                f"{option('block' if head else 'start')}"
            )
        return head

    def _choose(
        self, recording: Recording, band: tuple[float, float] | None, head: range, length: int
    ) -> FrontEnd:
        return choose_front_end(
            recording,
            band=band,
            remove_dc=self.options.remove_dc,
            crossing=self._used.crossing_time(self._speed),
            blocks=(head.start, head.stop, length),
            narrowband_because=_narrowband_because(self._used, self.options),
        )

    @contextlib.contextmanager
    def monitored(self, progress: bool | None) -> Iterator[ChannelMonitor]:
        """What `statistics` reads through. `progress=None` shows a bar on a terminal."""
        blocks, recording = self.blocks, self.recording
        with tqdm(
            total=blocks.span if recording._pipe is None else None,
            unit=" covariances" if recording.is_covariance else " samples",
            unit_scale=True,
            disable=None if progress is None else not progress,
            leave=bool(progress),
        ) as bar:
            yield ChannelMonitor(
                recording,
                refuse_nan=not self.in_blocks,
                on_read=lambda stop: bar.update(stop - blocks.start - bar.n),
            )

    def statistics(self, monitor: ChannelMonitor) -> Iterator[Statistics]:
        """Those of each batch of blocks."""
        return map(self._calibrate, self._summaries(monitor, self.front_end, self.blocks))

    def _calibrate(self, statistics: Statistics) -> Statistics:
        if self._gains is None:
            return statistics
        products = self._gains.unsqueeze(-1) * self._gains.unsqueeze(-2).conj()
        return map_matrices(lambda matrices: matrices / products.to(matrices), statistics)

    def _summaries(
        self, monitor: ChannelMonitor, front_end: FrontEnd, blocks: Blocks
    ) -> Iterator[Statistics]:
        conjugate, summarize = self.options.conjugate, front_end.summarize
        if conjugate and monitor.recording.is_complex and front_end.frame > 1:
            # The opposite sign of phase mirrors the spectrum too, so it goes before the transform.
            conjugate = False
            front_end = dataclasses.replace(
                front_end, summarize=lambda pieces: summarize(map(torch.conj_physical, pieces))
            )
        for batch in summarize_blocks(monitor, front_end, blocks, in_blocks=self.in_blocks):
            yield map_matrices(torch.conj_physical, batch) if conjugate else batch

    def _own_block(self) -> int | None:
        """The length of the blocks that the file itself is cut into, if it is."""
        return 1 if self.recording.is_covariance else self.recording.num_snapshots

    def _calibration(self) -> Tensor | None:
        """The gains of the channels, after any conjugation."""
        options, recording = self.options, self.recording
        if options.calibration is None:
            return None
        if options.calibration_azimuth is None:
            gains = read_gains(options.calibration, recording)
            return gains.conj_physical() if options.conjugate else gains
        reference = open_reference(options.calibration, self.geometry.num_sensors, self._reading)
        reference = reference.during(0, reference.length)
        front_end = self.front_end
        if recording.is_complex and reference.is_complex and not self.array.num_bins:
            # One set of gains serves every signal, and the reference's length sets its own frames.
            band = None if options.signals or reference.is_covariance else options.band
            rate = band and (reference.sample_rate or recording.sample_rate)
            carrier = reference.frequency or recording.frequency
            reference = dataclasses.replace(reference, sample_rate=rate, frequency=carrier)
            front_end = self._choose(reference, band, range(reference.length), reference.length)
        else:
            check_same_kind(reference, recording, front_end.frame)
        check_reference(reference, recording, front_end.frame)
        monitor = ChannelMonitor(reference, refuse_nan=True)
        summaries = self._summaries(monitor, front_end, plan_blocks(reference))
        (covariance,) = covariance_of(next(summaries))
        direction = torch.tensor([options.calibration_azimuth], dtype=torch.float64)
        steering = self.array.steering(direction, options.calibration_elevation)
        return measure_gains(covariance, steering[..., 0])


def _searching(
    geometry: Geometry, frequency: float | Tensor | None, speed: float | None, options: Options
) -> SensorArray:
    """The array, with any distances or speeds that are to be searched."""
    if options.distance is None and options.speeds is None:
        return geometry.array(frequency, speed)
    if not (geometry.in_metres and geometry.is_plain):
        raise ValueError(
            f"{option('speeds' if options.distance is None else 'distance')} needs "
            f"{option('array')} as positions in metres, as in ula:8:42mm"
        )
    wavelength = geometry.array(frequency, speed).wavelength
    if options.distance is not None:
        return NearFieldArray(geometry.positions, wavelength, distances=options.distance)
    assert options.speeds is not None
    return SlownessArray(geometry.positions, options.speeds[0] / wavelength, speeds=options.speeds)


def _narrowband_because(geometry: Geometry, options: Options) -> str | None:
    """What keeps wide IQ from being cut into subbands, if anything does."""
    if geometry.given is not None or options.model is not None:
        return "the array's response is for one frequency"
    if geometry.manifold is not None:
        return None if len(geometry.manifold.responses) > 1 else "the manifold has one frequency"
    if not geometry.in_metres:
        return f"{option('array')} is in wavelengths, not metres"
    if options.count not in (None, "greedy"):
        return f"{option('count', options.count)} needs that"
    return None if method_of(options).wideband else f"{option('method', options.method)} needs that"


def _sensors_in_use(geometry: Geometry, recording: Recording) -> Geometry:
    """With fewer channels than sensors, each channel that is left out takes its sensor along."""
    if recording.channels is None or len(recording.channels) == geometry.num_sensors:
        return geometry
    log.info("using %d of the array's %d sensors", len(recording.channels), geometry.num_sensors)
    return geometry.select(recording.channels)


def _speed(options: Options, recording: Recording) -> float | None:
    if (given := options.metres_per_second()) or recording.speed is None:
        return given
    medium = next(name for name, speed in SPEEDS.items() if speed == recording.speed)
    log.info(f"assuming the speed of %s, %.9g m/s (see {option('speed')})", medium, recording.speed)
    return recording.speed
