"""From a recording's statistics to its bearings, block by block, and to their plot."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._utils.messages import log, option
from ..estimate import Status
from ..geometry.arrays import SensorArray, has_plane_waves
from ..geometry.grids import Grid
from ..readers.recording import Recording
from ..readers.sources import PathName, Source
from .bearings import Bearings
from .blocks import Duration
from .fit import FitMonitor
from .geometry import ArraySpec, Geometry
from .health import ChannelMonitor
from .inputs import Input
from .memory import memory_errors
from .methods import check_model, check_wavelength, load_model
from .notes import without_notes
from .options import Options, split_keywords
from .signals import SignalFinder
from .solver import Solver
from .statistics import Statistics

_SHORTCOMINGS = {
    Status.TOO_FEW_PEAKS: "found fewer sources than were asked for",
    Status.NOT_CONVERGED: "the method stopped before it had converged",
}
# Solvers for other frequencies are kept while their tables have at most this many entries in all.
_KEPT_ENTRIES, _MOST_SOLVERS = 2**22, 128


class Pipeline:
    """Everything between a file and its bearings.

    `keywords` are the fields of `Options` and those of `open_recording`. Without a `block`,
    the blocks are those that the file itself is cut into, unless it is to be taken `whole`.
    """

    @memory_errors()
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
        options, reading = split_keywords(keywords)
        model = load_model(options)
        self._has_array = array is not None
        if array is None and model is not None:
            array = model.array
        self.input = data = Input(
            source, array, options, reading, block=block, hop=hop, whole=whole, split=not whole
        )
        self.options, self.recording, self.in_blocks = options, data.recording, data.in_blocks
        self._model, self._num_sources = model, num_sources
        if data.geometry.is_plain:
            _check_elevation(data.geometry, options)
        self.solver = self._new_solver(data, data.array)
        entries = self.solver.grid.size * data.array.num_sensors * (data.array.num_bins or 1)
        self._kept = min(max(_KEPT_ENTRIES // entries, 2), _MOST_SOLVERS)

    @property
    def most_sources(self) -> int | None:
        """The most sources that a block can have, or None if there is no limit."""
        return None if self.options.signals else self.solver.most_sources

    def run(
        self, *, plot: PathName | None, progress: bool | None
    ) -> Generator[Bearings, None, None]:
        """Each block's answer, and then any plot. `progress=None` shows a bar on a terminal."""
        if plot is not None:
            from .plots import check_plot_path

            check_plot_path(plot)
        return self._run(plot, progress)

    def _run(self, plot: PathName | None, progress: bool | None) -> Generator[Bearings, None, None]:
        try:
            with memory_errors():
                if plot is None:
                    yield from (bearings for bearings, _ in self._solve(progress))
                else:
                    yield from self._solve_and_plot(plot, progress)
        finally:
            if self.recording._pipe is not None:
                self.recording._pipe.close()

    def _new_solver(self, data: Input, array: SensorArray) -> Solver:
        if (model := self._model) is not None:
            check_model(model, array)
            array = array if has_plane_waves(model.array) else model.array
            frequency = data.front_end.frequency
            speed = self.options.metres_per_second() or data.recording.speed
            if not self._has_array and speed and isinstance(frequency, int | float):
                check_wavelength(model, speed / frequency)
        # Each signal is a problem of its own, so even one block of them is worth the kernels.
        problems = data.blocks.count + len(data.later) + self.options.signals
        return Solver(
            array,
            self._num_sources,
            data.num_snapshots,
            self.options,
            model=model,
            heading=_heading(self.options, data.geometry, data.recording),
            num_blocks=problems,
        )

    def _solve_and_plot(self, path: PathName, progress: bool | None) -> Iterator[Bearings]:
        from .plots import TrackPlot, save_figure, spectrum_figure
        from .signal_plots import SignalPlot

        def save() -> None:
            title = " ... ".join(Path(name).name for name in self.recording.name.split(" ... "))
            save_figure(figure or gathered.figure(), path, title)
            log.info("wrote %s", path)

        solver, figure, count = self.solver, None, 0
        gathered = SignalPlot(self.input) if self.options.signals else TrackPlot()
        try:
            for bearings, batch in self._solve(progress):
                if self.in_blocks or self.options.signals:
                    gathered.add(bearings)
                    count += 1
                    yield bearings
                    continue
                yield bearings
                spectrum = solver.spectrum(batch, len(bearings.azimuth))
                figure = spectrum_figure(spectrum, solver.grid, bearings, heading=solver.heading)
        except (KeyboardInterrupt, GeneratorExit):
            if count and self.recording._pipe is not None:  # That is how an endless stream ends.
                save()
            raise
        save()

    def _solve(self, progress: bool | None) -> Iterator[tuple[Bearings, Statistics]]:
        """Each block's answer, with the batch that the block was in."""
        data, solver, number, warned = self.input, self.solver, 0, False
        with data.monitored(progress) as monitor:
            fit = FitMonitor(solver.array, monitor)
            for blocks in [data.blocks, *data.later]:
                if blocks is not data.blocks:
                    with without_notes():
                        data = self.input.tuned(blocks)
                        solver = self._new_solver(data, data.array)
                for index, (bearings, batch) in enumerate(self._part(data, solver, monitor, fit)):
                    warned = warned or _warn_at_limit(bearings, solver.grid)
                    yield self._place(bearings, data, number, index), batch
                    number += 1

    def _part(
        self, data: Input, solver: Solver, monitor: ChannelMonitor, fit: FitMonitor
    ) -> Iterator[tuple[Bearings, Statistics]]:
        """The answers for the blocks at one carrier."""
        options, recording = self.options, data.recording

        @functools.lru_cache(maxsize=self._kept)
        def solver_at(frequency: float | None) -> Solver:
            if frequency is None or frequency == recording.frequency:
                return solver
            with without_notes():
                return self._new_solver(data, data.array_at(frequency))

        with contextlib.nullcontext() if data is self.input else without_notes():
            solver.independence = data.probe()
            finder = SignalFinder(data, solver_at) if options.signals else None
        for batch in data.statistics(monitor):
            solver.num_snapshots = count = data.num_snapshots  # A stream's is known at its end.
            if finder is None:
                yield from ((bearings, batch) for bearings in solver.solve(batch, fit))
            else:
                assert isinstance(batch, Tensor) and count is not None
                yield from ((bearings, batch) for bearings in finder.solve(batch, count, fit))

    def _place(self, bearings: Bearings, data: Input, number: int, index: int) -> Bearings:
        """Give a block its number and time. A bad block is no reason to stop; a bad file is."""
        if data.is_retuned and bearings.frequency is None and data.recording.is_complex:
            used = np.asarray(data.front_end.frequency, float)
            frequency = np.full_like(bearings.azimuth, used.mean())
            bearings = dataclasses.replace(bearings, frequency=frequency)
        if self.in_blocks:
            rate = None if self.recording.is_covariance else self.recording.sample_rate
            time = rate and (data.blocks.start + index * data.blocks.hop) / rate
            return dataclasses.replace(bearings, block=number, time=time)
        if bearings.status in _SHORTCOMINGS:
            warnings.warn(_SHORTCOMINGS[bearings.status], stacklevel=2)
        elif bearings.status:
            raise ValueError(f"{self.recording.name}: {bearings.status.cause}")
        return bearings


def _warn_at_limit(bearings: Bearings, grid: Grid) -> bool:
    """Warn of a source at the slowest or the fastest speed, or at the nearest distance."""
    if grid.extra_axis is None:
        return False
    axis, values = grid.axes[-1], getattr(bearings, grid.extra_axis)
    # Beyond the farthest distance, directions are still right.
    limits = [axis.last] if axis.name == "distance" else [axis.first, axis.last]
    pressed = values[np.isclose(1 / values[:, None], limits, rtol=1e-3, atol=0).any(1)]
    if len(pressed):
        warnings.warn(
            f"a source's {axis.name} of {pressed[0]:.4g} is at the end of the range searched, so "
            "its direction and error bars may be wrong, or it may be a side lobe: widen "
            f"{option('distance' if axis.name == 'distance' else 'speeds')}",
            stacklevel=2,
        )
    return bool(len(pressed))


def _check_elevation(geometry: Geometry, options: Options) -> None:
    if options.elevation and geometry.is_line() and not geometry.is_mast():
        raise ValueError(
            f"sensors on one line cannot tell elevation from azimuth; drop {option('elevation')}"
        )
    if geometry.is_mast() and not options.elevation:
        raise ValueError(
            f"sensors one above another measure elevation alone; add {option('elevation', True)}"
        )


def _heading(options: Options, geometry: Geometry, recording: Recording) -> float | None:
    if options.heading is not None or not options.compass:
        return options.heading
    if geometry.heading is not None:
        return geometry.heading
    # SigMF gives the array's own heading; that of seismic data is only its coordinates'.
    if recording.heading is not None and recording.start_time is None:
        log.info(f"taking the file's heading as that of the +x axis (see {option('heading')})")
        return recording.heading
    facing = "east, and +y north" if geometry.surveyed else "north"
    log.info(f"assuming that the array's +x axis points %s (see {option('heading')})", facing)
    return 90.0 if geometry.surveyed else 0.0
