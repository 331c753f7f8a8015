"""A recording, its array and the options, checked against each other and joined up."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .._utils.messages import log, option
from ..estimate import Status
from ..geometry.arrays import SensorArray
from ..readers.gains import read_gains
from ..readers.opening import open_recording, open_reference
from ..readers.recording import SPEEDS, Recording
from ..readers.sources import PathName, Source
from .bearings import Bearings
from .blocks import Blocks, Duration, count_snapshots, plan_blocks, summarize_blocks
from .calibration import measure_gains
from .fit import FitMonitor
from .front_ends import Statistics, choose_front_end, covariance_of, map_matrices
from .geometry import ArraySpec, Geometry, open_inputs, own_geometry
from .health import ChannelMonitor
from .methods import check_model, load_model
from .options import Options
from .probe import probe
from .solver import Solver

_OPTIONS = {field.name for field in dataclasses.fields(Options)}
_READING = set(open_recording.__kwdefaults__ or ())
_SHORTCOMINGS = {
    Status.TOO_FEW_PEAKS: "found fewer sources than were asked for",
    Status.NOT_CONVERGED: "the method stopped before it had converged",
}


class Pipeline:
    """Everything between a file and its bearings. Building it reads no samples of the recording.

    `keywords` are the fields of `Options` and those of `open_recording`. Without a `block`,
    the blocks are those that the file itself is cut into, unless it is to be taken `whole`.
    """

    def __init__(
        self,
        source: Source,
        array: ArraySpec | None,
        num_sources: int | None,
        keywords: dict[str, Any],
        *,
        block: Duration | None = None,
        hop: Duration | None = None,
        whole: bool = False,
    ) -> None:
        options = Options(**{key: keywords[key] for key in keywords.keys() & _OPTIONS})
        reading = {key: keywords[key] for key in keywords.keys() - _OPTIONS}
        if unknown := sorted(reading.keys() - _READING):
            known = ", ".join(sorted(_OPTIONS | _READING))
            raise TypeError(f"unknown option {unknown[0]!r}; beside num_sources, there are {known}")
        if hop is not None and block is None:
            raise ValueError(f"{option('hop')} needs the length of a block, as {option('block')}")
        model = load_model(options)
        if array is None and model is not None:
            array = model.array
        recording, geometry = open_inputs(source, array, reading)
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
        geometry = geometry or own_geometry(recording)
        _check_elevation(geometry, options)
        self.in_blocks = block is not None or self.blocks.count > 1
        used = _sensors_in_use(geometry, recording)
        speed = _speed(options, recording) if geometry.in_metres else options.metres_per_second()
        self.front_end = choose_front_end(
            recording,
            band=options.band,
            remove_dc=options.remove_dc,
            crossing=used.crossing_time(speed),
            block_length=self.blocks.length,
        )
        self.array = used.array(self.front_end.frequency, speed)
        _describe_array(self.array, used, options)
        if model is not None:
            check_model(model, self.array)
        self.solver = Solver(
            self.array,
            num_sources,
            count_snapshots(recording, self.front_end, self.blocks),
            options,
            model=model,
            heading=_heading(options, geometry),
            num_blocks=self.blocks.count,
        )
        self._gains = self._calibration(geometry, reading)

    def run(self, *, plot: PathName | None, progress: bool | None) -> Iterator[Bearings]:
        """Each block's answer, and then any plot. `progress=None` shows a bar on a terminal."""
        if plot is None:
            return (bearings for bearings, _ in self._solve(progress))
        from .plots import check_plot_path

        check_plot_path(plot)
        return self._solve_and_plot(plot, progress)

    def _solve_and_plot(self, path: PathName, progress: bool | None) -> Iterator[Bearings]:
        from .plots import TrackPlot, save_figure, spectrum_figure

        track, solver = TrackPlot(), self.solver
        for bearings, batch in self._solve(progress):
            yield bearings
            if self.in_blocks:
                track.add(bearings)
            else:
                spectrum = solver.spectrum(batch, len(bearings.azimuth))
                figure = spectrum_figure(spectrum, solver.grid, bearings, heading=solver.heading)
        save_figure(
            track.figure() if self.in_blocks else figure, path, Path(self.recording.name).name
        )
        log.info("wrote %s", path)

    def _solve(self, progress: bool | None) -> Iterator[tuple[Bearings, Statistics]]:
        """Each block's answer, with the batch that the block was in."""
        blocks, recording = self.blocks, self.recording
        with tqdm(
            total=blocks.span,
            unit=" covariances" if recording.is_covariance else " samples",
            unit_scale=True,
            disable=None if progress is None else not progress,
            leave=bool(progress),
        ) as bar:
            monitor = ChannelMonitor(
                recording,
                refuse_nan=not self.in_blocks,
                on_read=lambda stop: bar.update(stop - blocks.start - bar.n),
            )
            fit = FitMonitor(self.array, monitor)
            independence = probe(
                recording, blocks.start, blocks.stop, remove_dc=self.options.remove_dc
            )
            self.solver.independence = independence
            batches = map(self._calibrate, self._summaries(monitor, blocks))
            answers = ((each, batch) for batch in batches for each in self.solver.solve(batch, fit))
            for index, (bearings, batch) in enumerate(answers):
                yield self._place(bearings, index), batch

    def _place(self, bearings: Bearings, index: int) -> Bearings:
        """Give a block its number and time. A bad block is no reason to stop; a bad file is."""
        if self.in_blocks:
            rate = None if self.recording.is_covariance else self.recording.sample_rate
            time = rate and (self.blocks.start + index * self.blocks.hop) / rate
            return dataclasses.replace(bearings, block=index, time=time)
        if bearings.status in _SHORTCOMINGS:
            warnings.warn(_SHORTCOMINGS[bearings.status], stacklevel=2)
        elif bearings.status:
            raise ValueError(f"{self.recording.name}: {bearings.status.cause}")
        return bearings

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


def _check_elevation(geometry: Geometry, options: Options) -> None:
    if options.elevation and geometry.is_line() and not geometry.is_mast():
        raise ValueError(
            f"sensors on one line cannot tell elevation from azimuth; drop {option('elevation')}"
        )
    if geometry.is_mast() and not options.elevation:
        raise ValueError(
            f"sensors one above another measure elevation alone; add {option('elevation', True)}"
        )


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
    if options.speed is not None and not geometry.in_metres:
        warnings.warn(
            f"{option('speed')} is not used, as the array is in wavelengths; give it a unit, as in "
            "ula:8:62mm",
            stacklevel=2,
        )
    width = float(torch.pdist(array.positions).max() / array.wavelength.min())
    log.info("the array is %.3g wavelengths across%s", width, " at most" * bool(array.num_bins))
    if not options.elevation and not geometry.is_line() and not array.num_bins:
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
    if options.speed is not None or recording.speed is None:
        return options.metres_per_second()
    medium = next(name for name, speed in SPEEDS.items() if speed == recording.speed)
    log.info(f"assuming the speed of %s, %.9g m/s (see {option('speed')})", medium, recording.speed)
    return recording.speed


def _heading(options: Options, geometry: Geometry) -> float | None:
    if options.heading is not None or not options.compass:
        return options.heading
    if geometry.heading is not None:
        return geometry.heading
    facing = "east, and +y north" if geometry.surveyed else "north"
    log.info(f"assuming that the array's +x axis points %s (see {option('heading')})", facing)
    return 90.0 if geometry.surveyed else 0.0
