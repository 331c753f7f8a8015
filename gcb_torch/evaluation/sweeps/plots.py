"""A sweep's plot, one journal column wide."""

from collections.abc import Iterable
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._utils.files import atomic_path
from .config import Report, Sweep
from .methods import BOUND
from .published import Curves, curve_of, published_curves
from .results import Row, as_text

# Colours that colour-blind readers can tell apart, with dashes for grey print.
_COLOURS = ("#0072B2", "#CC79A7", "#009E73", "#E69F00", "#D55E00", "#332288", "#56B4E9", "#777777")
_DASHES = ("-", (0, (5, 1.5)), (0, (5, 1, 1, 1)), (0, (2.5, 1)), (0, (1, 1)), (0, (4, 4)))
_MARKERS = "osD^vPX"
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "grid.color": "0.88",
    "axes.axisbelow": True,
    # Names and titles are the user's text, in which $ starts no formula.
    "text.parse_math": False,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}
_PLAIN = ticker.FuncFormatter(lambda value, _: f"{value:g}")


def save_plot(sweep: Sweep, rows: list[Row], paths: Iterable[Path]) -> None:
    """Draw the report's metric, with any of the paper's points, in each path's format."""
    report = sweep.report
    paper = published_curves(report.paper) if report.paper else {}
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        by_name.setdefault(row["estimator"], []).append(row)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(3.5, 3.3), layout="constrained")
        axes = figure.subplots()
        if report.metric == "time":
            legend = _draw_times(axes, by_name, paper)
        else:
            legend = _draw_curves(axes, sweep, by_name, paper)
        axes.set_title(report.title, wrap=True)
        figure.legend(
            list(legend.values()),
            list(legend),
            loc="outside lower center",
            ncols=3 if max(map(len, legend)) <= 16 else 2 if max(map(len, legend)) <= 26 else 1,
            frameon=False,
            columnspacing=1.0,
        )
        for path in paths:
            with atomic_path(path) as temporary:
                figure.savefig(temporary, dpi=200)


def metric_column(report: Report) -> tuple[str, str]:
    """The column that the report plots, and its label."""
    if report.metric == "misdetection":
        return "misdetection_percent", "Misdetection (%)"
    if report.metric == "mean_rms":
        return "mean_rms_deg", "Mean RMS error (degrees)"
    if report.metric == "source_rmse":
        return f"rmse_source_{report.source}_deg", f"RMSE of source {report.source} (degrees)"
    return "rmse_deg", "RMSE (degrees)"


def _draw_curves(
    axes: Axes, sweep: Sweep, by_name: dict[str, list[Row]], paper: Curves
) -> dict[str, Any]:
    column, label = metric_column(sweep.report)
    numeric = all(type(point.value) in (int, float) for point in sweep.points)
    # Where the values are no numbers, lines between them would mean nothing.
    joined = numeric and len(sweep.points) > 1
    texts = list(
        dict.fromkeys(as_text(point.value if sweep.axis else "") for point in sweep.points)
    )
    legend: dict[str, Any] = {}
    styles = zip(cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS))
    for index, (name, rows) in enumerate(by_name.items()):
        colour, dashes, marker = ("black", "-", "_") if name == BOUND else next(styles)
        places = [row["value"] if numeric else texts.index(as_text(row["value"])) for row in rows]
        order = np.argsort(places)
        across = np.array(places, dtype=float)[order]
        value, low, high = (
            np.array([row[column + end] for row in rows])[order] for end in ("", "_low", "_high")
        )
        value[np.isinf(value)] = np.nan
        if np.isnan(value).all():
            continue
        if joined:
            shape = None if paper or name == BOUND else marker
            (legend[name],) = axes.plot(
                across, value, c=colour, ls=dashes, lw=1, marker=shape, ms=3
            )
            axes.fill_between(across, low, high, color=colour, alpha=0.15, lw=0)
        else:
            across += 0 if numeric else 0.6 * ((index + 0.5) / len(by_name) - 0.5)
            margins = np.abs([value - low, high - value])
            legend[name] = axes.errorbar(across, value, margins, c=colour, fmt=marker, ms=4, lw=1)
        if points := curve_of(paper, name):
            axes.plot(
                list(points), list(points.values()), "o", c=colour, mfc="none", ms=3.5, mew=0.7
            )
    if paper:
        legend["paper's points"] = Line2D([], [], c="0.3", marker="o", ls="", mfc="none", ms=3.5)
    if not numeric:
        axes.set_xticks(range(len(texts)), [text[:24] for text in texts])
        axes.set_xlim(-0.5, len(texts) - 0.5)
    if sweep.report.metric != "misdetection" and axes.dataLim.y1 > 0:
        _logarithmic(axes)
    axes.set(xlabel=sweep.axis and (sweep.axis.label or sweep.axis.key), ylabel=label)
    axes.grid(which="both")
    return legend


def _logarithmic(axes: Axes) -> None:
    """A logarithmic ordinate with plain numbers, of which a narrow range needs more."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.yaxis.set_minor_formatter(_PLAIN if high < 12 * low else ticker.NullFormatter())
    if high < 4 * low:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_minor_locator(ticker.NullLocator())


def _draw_times(axes: Axes, by_name: dict[str, list[Row]], paper: Curves) -> dict[str, Any]:
    places = np.arange(len(by_name))
    legend: dict[str, Any] = {}
    series = (("seconds_alone", "one at a time"), ("seconds_batched", "in batches"))
    for (column, label), colour, marker in zip(series, _COLOURS[::4], "sD", strict=True):
        means = [1e3 * fmean(row[column] for row in rows) for rows in by_name.values()]
        (legend[label],) = axes.plot(means, places, marker, c=colour, ms=4)
    for place, name in enumerate(by_name):
        for seconds in curve_of(paper, name).values():
            (legend["paper's laptop"],) = axes.plot(1e3 * seconds, place, "ko", mfc="none", ms=4)
    axes.set_yticks(places, list(by_name))
    axes.set(xscale="log", xlabel="Milliseconds for an estimate", ylim=(len(places) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.grid()
    return legend
