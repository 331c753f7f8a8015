"""From a recording's statistics to its bearings, block by block, and to their plot."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._utils.messages import log, option
from ..estimate import Status
from ..geometry.arrays import has_plane_waves
from ..readers.sources import PathName, Source
from .bearings import Bearings
from .blocks import Duration
from .fit import FitMonitor
from .geometry import ArraySpec, Geometry
from .inputs import Input
from .methods import check_model, load_model
from .options import Options, split_keywords
from .probe import probe
from .solver import Solver
from .statistics import Statistics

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
        options, reading = split_keywords(keywords)
        model = load_model(options)
        if array is None and model is not None:
            array = model.array
        self.input = Input(source, array, options, reading, block=block, hop=hop, whole=whole)
        self.options, self.recording = options, self.input.recording
        self.blocks, self.in_blocks = self.input.blocks, self.input.in_blocks
        self.array = self.input.array
        if self.input.geometry.is_plain:
            _check_elevation(self.input.geometry, options)
        if model is not None:
            check_model(model, self.array)
            self.array = self.array if has_plane_waves(model.array) else model.array
        self.solver = Solver(
            self.array,
            num_sources,
            self.input.num_snapshots,
            options,
            model=model,
            heading=_heading(options, self.input.geometry),
            num_blocks=self.blocks.count,
        )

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
        with self.input.monitored(progress) as monitor:
            fit = FitMonitor(self.array, monitor)
            independence = probe(
                recording, blocks.start, blocks.stop, remove_dc=self.options.remove_dc
            )
            self.solver.independence = independence
            batches = self.input.statistics(monitor)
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


def _check_elevation(geometry: Geometry, options: Options) -> None:
    if options.elevation and geometry.is_line() and not geometry.is_mast():
        raise ValueError(
            f"sensors on one line cannot tell elevation from azimuth; drop {option('elevation')}"
        )
    if geometry.is_mast() and not options.elevation:
        raise ValueError(
            f"sensors one above another measure elevation alone; add {option('elevation', True)}"
        )


def _heading(options: Options, geometry: Geometry) -> float | None:
    if options.heading is not None or not options.compass:
        return options.heading
    if geometry.heading is not None:
        return geometry.heading
    facing = "east, and +y north" if geometry.surveyed else "north"
    log.info(f"assuming that the array's +x axis points %s (see {option('heading')})", facing)
    return 90.0 if geometry.surveyed else 0.0
