"""Pictures of a spectrum with its peaks, and of bearings against time."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._utils.files import atomic_path
from ..._utils.messages import option
from ...geometry.grids import Grid
from ..bearings import Bearings
from .paths import check_output

_RANGE_DB = 60.0
_LINE, _PEAK, _TRUTH = "#1f5f9f", "#d1332e", "#2a9d55"
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
_MOST_LABELS = 8
_MOST_BLOCKS = 20_000


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Refuse a picture that cannot be written, before the work is done."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{option('plot', path)}: expected a name that ends in .png, .pdf or .svg")
    check_output(path)


def save_figure(figure: Figure, path: str | os.PathLike[str], title: str) -> None:
    """Give a figure its title, and write it."""
    figure.suptitle(title, parse_math=False, fontsize=11)
    with atomic_path(Path(path).expanduser()) as temporary:
        figure.savefig(temporary, dpi=150)


def spectrum_figure(
    spectrum: np.ndarray,
    grid: Grid,
    bearings: Bearings,
    *,
    heading: float | None = None,
    truth: np.ndarray | None = None,
) -> Figure:
    """A line for a sector, a polar plot for a circle, and a map where there is a second axis.

    With a `heading`, directions are drawn as compass bearings. `truth` marks known azimuths.
    """
    levels = 10 * np.log10(np.maximum(spectrum / (spectrum.max() or 1), 10 ** (-_RANGE_DB / 10)))
    levels = levels.max(1) if levels.ndim == 3 else levels
    rise = _rise(grid, bearings)
    is_sky = rise is not None and not grid.extra_axis
    is_round = grid.circular and not (is_sky and grid.ranges()[1][0] < 0)
    figure = Figure(figsize=(7, 6.2) if is_round else (8, 4.4), layout="constrained")
    axes: Any = figure.add_subplot(projection="polar" if is_round else None)
    azimuths = grid.axes[0].points().numpy()
    # A sector may run past 180°, while the estimates are wrapped.
    start = (azimuths[0] + azimuths[-1]) / 2 - 180
    found = (bearings.azimuth - start) % 360 + start

    def across(azimuth: np.ndarray) -> np.ndarray:
        shown = azimuth if heading is None else heading - azimuth
        return np.deg2rad(shown) if is_round else shown

    if rise is None:
        closed = np.arange(len(azimuths) + is_round) % len(azimuths)
        axes.plot(across(azimuths[closed]), levels[closed], color=_LINE, linewidth=1.3)
        heights = np.interp(found, azimuths, levels)
        depth = max(-levels.min(), 1.0)
        axes.set_ylim(-depth * (1.15 if is_round else 1.04), depth * (0.2 if is_round else 0.14))
    else:
        mesh = axes.pcolormesh(
            across(_edges(azimuths, grid.step)),
            rise.edges,
            levels,
            rasterized=True,
        )
        figure.colorbar(mesh, ax=axes, label="spectrum (dB)", shrink=0.8)
        heights, (lowest, highest) = rise.sources, rise.limits
        axes.set_ylim(((90, lowest) if is_sky else (0, highest)) if is_round else (lowest, highest))
    _mark(axes, across(found), heights, bearings)
    if truth is not None:
        for index, azimuth in enumerate(across(truth)):
            label = None if index else "true direction"
            axes.axvline(
                azimuth, color=_TRUTH, linestyle="--", linewidth=0.9, zorder=1, label=label
            )
        axes.legend(loc="upper right")
    if is_round:
        _label_circle(axes, heading is not None, rise)
    else:
        ends = azimuths[[0, -1]] if len(azimuths) > 1 else _edges(azimuths, grid.step)
        axes.set_xlim(sorted(across(ends)))
        axes.set_xlabel("azimuth (°)" if heading is None else "bearing (°)")
        axes.set_ylabel("spectrum (dB)" if rise is None else f"{rise.name} ({rise.unit.strip()})")
        axes.xaxis.set_major_formatter(lambda angle, _: angle_label(angle, heading is not None))
    axes.grid(alpha=0.3)
    return figure


@dataclass(frozen=True)
class _Rise:
    """The second axis of a map: its cells' edges, its limits, and the sources' places on it."""

    name: str
    unit: str
    edges: np.ndarray
    limits: tuple[float, float]
    sources: np.ndarray


def _rise(grid: Grid, bearings: Bearings) -> _Rise | None:
    axis = grid.axes[-1]
    edges = _edges(axis.points().numpy(), axis.step)
    if bearings.speed is not None:
        limits = (1e3 * axis.first, 1e3 * axis.last)
        return _Rise("slowness", " s/km", 1e3 * edges.clip(0), limits, 1e3 / bearings.speed)
    if bearings.distance is not None:
        # Beyond the last finite cell, all distances look alike.
        least = max(axis.first, axis.step / 2)
        limits = (1 / axis.last, 1 / least)
        places = bearings.distance.clip(*limits)
        return _Rise("distance", " m", 1 / edges.clip(least, axis.last), limits, places)
    if bearings.elevation is not None:
        return _Rise("elevation", "°", edges.clip(-90, 90), grid.ranges()[1], bearings.elevation)
    return None


def _edges(centres: np.ndarray, step: float) -> np.ndarray:
    return np.append(centres, centres[-1] + step) - step / 2


def angle_label(angle: float, compass: bool) -> str:
    """An angle of any turn as a bearing in [0, 360), or as an azimuth in (−180, 180]."""
    return f"{angle % 360 if compass else 180 - (180 - angle) % 360:g}".replace("-", "−")


def _mark(axes: Any, places: np.ndarray, heights: np.ndarray, bearings: Bearings) -> None:
    axes.plot(places, heights, "o", color=_PEAK, fillstyle="none", markersize=9, label="estimate")
    shown = bearings.azimuth if bearings.bearing is None else bearings.bearing
    labelled = np.sort(np.argsort(-bearings.power)[:_MOST_LABELS])
    # Close neighbours on a line lean their labels away from each other.
    room = 0.07 * abs(np.diff(axes.get_xlim())[0]) if axes.name != "polar" else 0.0
    for index in labelled:
        gaps = places[labelled] - places[index]
        lean = int(((gaps < 0) & (gaps > -room)).any()) - int(((gaps > 0) & (gaps < room)).any())
        text = f"{shown[index]:z.1f}°"
        if bearings.elevation is not None:
            text += f" / {bearings.elevation[index]:z.1f}°"
        if bearings.speed is not None:
            text += f", {bearings.speed[index]:.0f} m/s"
        if bearings.distance is not None:
            text += f", {bearings.distance[index]:.3g} m"
        axes.annotate(
            text.replace("-", "−"),
            (places[index], heights[index]),
            xytext=(0, 9),
            textcoords="offset points",
            horizontalalignment=("center", "left", "right")[lean],
            fontsize=9,
            bbox=_LABEL_BOX,
            annotation_clip=False,
        )


def _label_circle(axes: Any, compass: bool, rise: _Rise | None) -> None:
    ticks, inwards = range(0, 360, 45), "inwards" if axes.yaxis_inverted() else "outwards"
    if compass:
        axes.set_theta_zero_location("N")
        axes.set_theta_direction(-1)
        names = ["N", "45°", "E", "135°", "S", "225°", "W", "315°"]
    else:
        names = [f"{angle_label(tick, False)}°" for tick in ticks]
    axes.set_thetagrids(ticks, names)
    axes.tick_params(axis="x", pad=8)
    axes.yaxis.set_major_formatter("{x:g}" + (rise.unit if rise else " dB"))
    axes.set_rticks(
        MaxNLocator(4, steps=[1, 2, 3, 5, 10]).tick_values(*sorted(axes.get_ylim()))[1:-1]
    )
    axes.tick_params(
        axis="y", labelsize=8, labelcolor="white" if rise and rise.name == "elevation" else "0.35"
    )
    axes.set_xlabel(
        ("bearing" if compass else "azimuth")
        + (f", with {rise.name} rising {inwards}" if rise else "")
    )


class Thinned:
    """Collects blocks for a plot, thinning them evenly to keep memory bounded."""

    def __init__(self) -> None:
        self.kept: list[Bearings] = []
        self._seen, self._stride = 0, 1

    def add(self, bearings: Bearings) -> None:
        """Take in the next block."""
        if self._seen % self._stride == 0:
            self.kept.append(bearings)
        if len(self.kept) > _MOST_BLOCKS:
            self.kept, self._stride = self.kept[::2], 2 * self._stride
        self._seen += 1


def track_figure(blocks: list[Bearings]) -> Figure:
    """The directions against time, coloured by power, with any other axes underneath."""
    last = blocks[-1]
    times, azimuths, powers, *others = np.concatenate([*map(_points, blocks)], axis=1)
    levels = 10 * np.log10(np.maximum(powers, np.finfo(float).tiny))
    weak, strong = np.percentile(levels, [2, 98]) if len(levels) else (0.0, 0.0)
    order = np.argsort(levels)  # The strong sources are drawn on top.
    panels = {"azimuth (°)" if last.bearing is None else "bearing (°)": _unbroken(azimuths)}
    panels |= dict(zip(_panels(last), others, strict=True))
    figure = Figure(figsize=(8, 2.2 + 2.2 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, angles) in zip(column, panels.items(), strict=True):
        dots = axes.scatter(
            times[order],
            angles[order],
            c=levels[order],
            s=float(np.clip(3000 / len(blocks), 2, 24)),
            cmap="viridis_r",
            vmin=np.clip(weak, strong - 40, strong - 10),
            vmax=strong,
            linewidths=0,
            rasterized=len(times) > 2000,
        )
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    column[0].yaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 6, 10]))
    column[0].yaxis.set_major_formatter(
        lambda angle, _: angle_label(angle, last.bearing is not None)
    )
    column[-1].set_xlabel("block" if last.time is None else "time (s)")
    figure.colorbar(dots, ax=column, label="power (dB)")
    return figure


def _points(bearings: Bearings) -> np.ndarray:
    when = bearings.block if bearings.time is None else bearings.time
    shown = bearings.azimuth if bearings.bearing is None else bearings.bearing
    return np.stack([np.full_like(shown, when), shown, bearings.power, *_panels(bearings).values()])


def _panels(bearings: Bearings) -> dict[str, np.ndarray]:
    panels = {
        "elevation (°)": bearings.elevation,
        "distance (m)": bearings.distance,
        "speed (m/s)": bearings.speed,
    }
    return {label: values for label, values in panels.items() if values is not None}


def _unbroken(angles: np.ndarray) -> np.ndarray:
    """Cut the circle in its widest gap, so that a source on the seam stays one line."""
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[:1] + 360)
    if not len(gaps) or gaps.max() < 10:
        return angles
    return np.where(angles > ordered[gaps.argmax()], angles - 360, angles)
