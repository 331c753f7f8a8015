"""The progress bar and the plot, as stages."""

from pathlib import Path

from tqdm import tqdm

from ..._utils.messages import log
from ...readers.feeds import LiveRecording
from ...readers.sources import PathName
from ..plan.plan import Plan
from ..stage import Answer, Piece, Watcher
from ..stages.estimating import spectrum_of


class Progress(Watcher[Piece]):
    """A bar over the samples. `shown=None` shows it on a terminal."""

    def __init__(self, plan: Plan, shown: bool | None) -> None:
        self._start, recording = plan.parts[0].start, plan.recording
        self._bar = tqdm(
            total=None
            if isinstance(recording, LiveRecording)
            else plan.parts[-1].stop - self._start,
            unit=" covariances" if recording.is_covariance else " samples",
            unit_scale=True,
            disable=None if shown is None else not shown,
            leave=bool(shown),
        )

    def see(self, item: Piece) -> None:
        stop = item.read_from + item.read.shape[0 if item.tuning.recording.is_covariance else 1]
        self._bar.update(max(stop - self._start - self._bar.n, 0))

    def end(self) -> None:
        self._bar.close()

    abort = end


class Plotting(Watcher[Answer]):
    """Draws a whole recording's spectrum, or the directions against time or frequency."""

    def __init__(self, plan: Plan, path: PathName) -> None:
        from . import plots  # Matplotlib is slow to load.

        plots.check_plot_path(path)
        self._plan, self._path, self._plots = plan, path, plots
        self._blocks = plots.Thinned()
        self._last: Answer | None = None

    def see(self, item: Answer) -> None:
        self._blocks.add(item.bearings)
        self._last = item

    def end(self) -> None:
        from .signal_plots import signal_figure

        if (last := self._last) is None:
            return
        plan, plots, tuning = self._plan, self._plots, last.batch.tuning
        if plan.options.get("signals"):
            figure = signal_figure(
                self._blocks.kept, plan.first.recording, plan.options.get("band")
            )
        elif plan.in_blocks:
            figure = plots.track_figure(self._blocks.kept)
        else:
            spectrum, grid = spectrum_of(last), tuning.estimators.space.grid
            figure = plots.spectrum_figure(spectrum, grid, last.bearings, heading=tuning.heading)
        title = " ... ".join(Path(name).name for name in plan.recording.name.split(" ... "))
        self._last = None
        plots.save_figure(figure, self._path, title)
        log.info("wrote %s", self._path)

    def abort(self) -> None:
        if isinstance(self._plan.recording, LiveRecording):  # That is how an endless stream ends.
            self.end()
