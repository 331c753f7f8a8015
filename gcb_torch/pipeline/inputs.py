"""A recording and its array, checked against each other: the way from a file to covariances."""

import contextlib
import dataclasses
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
from .calibration import measure_gains
from .front_ends import choose_front_end
from .geometry import ArraySpec, Geometry, open_inputs, own_geometry
from .health import ChannelMonitor
from .options import Options
from .statistics import Statistics, covariance_of, map_matrices


class Input:
    """A recording's blocks as calibrated statistics. Building it reads none of their samples.

    `reading` holds the keywords of `open_recording`. Without a `block`, the blocks are those that
    the file itself is cut into, unless it is to be taken `whole`.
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
        self.blocks = plan_blocks(
            recording,
            block=self._own_block() if block is None and not whole else block,
            hop=hop,
            start=options.start,
            duration=options.duration,
        )
        self.recording = recording = recording.during(self.blocks.start, self.blocks.stop)
        _describe(recording)
        self.geometry = geometry = geometry or own_geometry(recording)
        self.in_blocks = block is not None or self.blocks.count > 1
        used = _sensors_in_use(geometry, recording)
        speed = _speed(options, recording) if geometry.in_metres else options.metres_per_second()
        self.front_end = choose_front_end(
            recording,
            band=options.band,
            remove_dc=options.remove_dc,
            crossing=used.crossing_time(speed),
            blocks=(self.blocks.start, self.blocks.stop, self.blocks.length),
        )
        self.array = _searching(used, self.front_end.frequency, speed, options)
        _describe_array(self.array, used, options)
        self._gains = self._calibration(geometry, reading)

    @property
    def num_snapshots(self) -> int | None:
        """How many snapshots each block's covariance is made of, if that is known."""
        return count_snapshots(self.recording, self.front_end, self.blocks)

    @contextlib.contextmanager
    def monitored(self, progress: bool | None) -> Iterator[ChannelMonitor]:
        """What `statistics` reads through. `progress=None` shows a bar on a terminal."""
        blocks, recording = self.blocks, self.recording
        with tqdm(
            total=blocks.span,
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
        return map(self._calibrate, self._summaries(monitor, self.blocks))

    def _calibrate(self, statistics: Statistics) -> Statistics:
        if self._gains is None:
            return statistics
        products = self._gains.unsqueeze(-1) * self._gains.unsqueeze(-2).conj()
        return map_matrices(lambda matrices: matrices / products.to(matrices), statistics)

    def _summaries(self, monitor: ChannelMonitor, blocks: Blocks) -> Iterator[Statistics]:
        for batch in summarize_blocks(monitor, self.front_end, blocks):
            yield map_matrices(torch.conj_physical, batch) if self.options.conjugate else batch

    def _own_block(self) -> int | None:
        """The length of the blocks that the file itself is cut into, if it is."""
        return 1 if self.recording.is_covariance else self.recording.num_snapshots

    def _calibration(self, geometry: Geometry, reading: dict[str, Any]) -> Tensor | None:
        """The gains of the channels, after any conjugation."""
        options, recording = self.options, self.recording
        if options.calibration is None:
            return None
        if options.calibration_azimuth is None:
            gains = read_gains(options.calibration, recording)
            return gains.conj_physical() if options.conjugate else gains
        reference = open_reference(options.calibration, geometry.num_sensors, reading)
        reference = reference.during(0, reference.length)
        if self.front_end.frame > 1 and (
            reference.is_complex or reference.sample_rate != recording.sample_rate
        ):
            raise ValueError(
                f"{reference.name} must have the sample rate and kind of {recording.name}"
            )
        if None not in (reference.frequency, recording.frequency) and (
            reference.frequency != recording.frequency
        ):
            raise ValueError(
                f"{reference.name} was recorded at {reference.frequency:g} Hz, but "
                f"{recording.name} at {recording.frequency:g} Hz; calibrate at the same carrier"
            )
        if reference.length < self.front_end.frame:
            raise ValueError(f"{reference.name} is shorter than a frame of {self.front_end.frame}")
        monitor = ChannelMonitor(reference, refuse_nan=True)
        (covariance,) = covariance_of(next(self._summaries(monitor, plan_blocks(reference))))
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


def _describe(recording: Recording) -> None:
    kind = "complex" if recording.is_complex else "real"
    what = "covariance" if recording.is_covariance else f"{kind} sample"
    extent = f"{recording.length} {what}{'' if recording.length == 1 else 's'}"
    if (rate := recording.sample_rate) is not None and not recording.is_covariance:
        extent += f" at {rate:.10g} Hz ({recording.length / rate:.4g} s)"
    tuning = f", frequency {recording.frequency:.12g} Hz" if recording.frequency else ""
    log.info("%s: %d channels, %s%s", recording.name, recording.num_channels, extent, tuning)


def _describe_array(array: SensorArray, geometry: Geometry, options: Options) -> None:
    """Its size in wavelengths shows up a length in the wrong unit."""
    if not geometry.is_plain:
        return
    if options.speed is not None and not geometry.in_metres:
        warnings.warn(
            f"{option('speed')} is not used, as the array is in wavelengths; give it a unit, as in "
            "ula:8:62mm",
            stacklevel=2,
        )
    width = float(torch.pdist(array.positions).max() / array.wavelength.min())
    log.info("the array is %.3g wavelengths across%s", width, " at most" * bool(array.num_bins))
    if not options.elevation and not (geometry.is_line() or array.num_bins or options.speeds):
        log.info(
            "taking the sources to be at elevation 0; others give ghosts (see "
            f"{option('elevation', True)})"
        )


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
