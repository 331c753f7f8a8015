"""A picture of an array's report: its sensors, its beam, and the errors over its field of view."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from .array_report import ArrayReport

_FLOOR_DB = -40.0
_BLUE, _RED = "#1f5f9f", "#d1332e"
_ANGLES = ("azimuth (°)", "elevation (°)")


def array_figure(report: ArrayReport) -> Figure:
    """Curves where one angle is free, and maps where both are."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    (sensors, beam), (errors, gross) = figure.subplots(2, 2)
    _draw_sensors(sensors, report)
    looks = [report.look, *([] if report.worst_pair is None else report.worst_pair[:1])]
    patterns = [report.field.patterns(each[None])[0].numpy() for each in looks]
    levels = 10 * np.log10(np.maximum(patterns, 10 ** (_FLOOR_DB / 10)))
    draw = _draw_curves if len(report.field.free_axes) == 1 else _draw_maps
    draw(report, levels, beam, errors, gross)
    beam.set_title("beam pattern (dB)")
    errors.set_title("RMS error within the right lobe (°)")
    gross.set_title("estimates in a wrong lobe (%)")
    return figure


def _draw_sensors(axes: Any, report: ArrayReport) -> None:
    points = report.field.array.phase_positions()[0].numpy() / (2 * np.pi)
    if not points.any():
        axes.text(0.5, 0.5, "the table gives no positions", ha="center")
        axes.set_axis_off()
        return
    across, up = sorted(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    axes.plot(points[:, across], points[:, up], "o", color=_BLUE, markersize=5)
    axes.set_aspect("equal", "datalim")
    axes.set(title="sensors (wavelengths)", xlabel="xyz"[across], ylabel="xyz"[up])


def _draw_curves(
    report: ArrayReport, levels: np.ndarray, beam: Any, errors: Any, gross: Any
) -> None:
    (axis,) = report.field.free_axes
    fine, angles = (each[..., axis].flatten() for each in (report.field.lattice, report.sources))
    beam.plot(
        fine, levels[0].ravel(), color=_BLUE, label=f"steered at {report.look[axis]:.0f}°", zorder=3
    )
    if report.worst_pair is not None:
        label = f"at {report.worst_pair[0, axis]:.0f}°, of the worst pair"
        beam.plot(fine, levels[1].ravel(), color=_RED, linewidth=0.9, label=label)
    errors.semilogy(angles, report.errors.flatten(), color=_BLUE, label="with calibration errors")
    errors.semilogy(angles, report.noise_errors.flatten(), "--", color=_BLUE, label="noise alone")
    errors.yaxis.set_major_formatter("{x:g}")
    errors.yaxis.set_minor_formatter(_PlainMinor())
    gross.plot(angles, 100 * report.gross_rates.flatten(), color=_RED)
    gross.set_ylim(-1, max(10, 105 * float(report.gross_rates.max())))
    beam.legend(loc="lower right")
    errors.legend()
    for axes in (beam, errors, gross):
        axes.set(xlabel=_ANGLES[axis], xlim=report.field.grid.ranges()[axis])
        axes.grid(alpha=0.3)


def _draw_maps(report: ArrayReport, levels: np.ndarray, beam: Any, errors: Any, gross: Any) -> None:
    rates = 100 * report.gross_rates
    for axes, points, values, norm, colours in (
        (beam, report.field.lattice, levels[0], Normalize(_FLOOR_DB, 0), "viridis"),
        (errors, report.sources, report.errors, LogNorm(), "viridis"),
        (gross, report.sources, rates, Normalize(0, max(10, float(rates.max()))), "Reds"),
    ):
        mesh = axes.pcolormesh(*points.unbind(-1), values, norm=norm, cmap=colours, rasterized=True)
        bar = axes.figure.colorbar(mesh, format="{x:g}")
        if axes is errors:
            bar.ax.yaxis.set_minor_formatter(_PlainMinor())
        azimuths, elevations = report.field.grid.ranges()
        axes.set(xlabel=_ANGLES[0], ylabel=_ANGLES[1], xlim=azimuths, ylim=elevations)
    if report.worst_pair is not None:
        gross.plot(*report.worst_pair.T, "x", color=_BLUE, clip_on=False, label="worst pair")
        gross.legend()


class _PlainMinor(LogFormatter):
    """Labels the minor ticks that Matplotlib would, but as 0.2 and not as a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"
