"""A picture of each transmitter's direction against its frequency."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...readers.recording import Recording
from ..bearings import Bearings
from ..front_ends.radio import offsets_in
from ..options import Range
from .plots import angle_label

_UNITS = (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3), ("Hz", 1.0))


def signal_figure(blocks: list[Bearings], recording: Recording, band: Range | None) -> Figure:
    """A bar across each signal's band at its direction, coloured by its SNR."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(bearings, name) for bearings in blocks])

    limits = np.add(offsets_in(band, recording), recording.frequency or 0.0)
    first = blocks[0]
    compass = first.bearing is not None
    names = ["bearing" if compass else "azimuth"] + ["elevation"] * (first.elevation is not None)
    centres, widths, levels = map(joined, ("frequency", "bandwidth", "snr_db"))
    edges = np.concatenate([limits, centres])
    unit, scale = next((each for each in _UNITS if abs(edges).max() >= 2 * each[1]), _UNITS[-1])
    figure = Figure(figsize=(8, 2.2 + 2.2 * len(names)), layout="constrained")
    column = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(column, names, strict=True):
        angles = joined(name)
        ends = (centres - widths / 2) / scale, (centres + widths / 2) / scale
        bars = axes.hlines(angles, *ends, linewidth=3, rasterized=len(angles) > 2000)
        bars.set(array=levels, cmap="viridis_r", clim=(0, max(levels.max(initial=0), 10)))
        size = 24 if len(blocks) == 1 else 6
        axes.scatter(centres / scale, angles, s=size, c=levels, cmap=bars.cmap, norm=bars.norm)
        axes.set_ylabel(f"{name} (°)")
        axes.grid(alpha=0.3)
    column[0].yaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 6, 10]))
    column[0].yaxis.set_major_formatter(lambda angle, _: angle_label(angle, compass))
    column[-1].set_xlim(edges.min() / scale, edges.max() / scale)
    column[-1].ticklabel_format(axis="x", useOffset=False)
    column[-1].set_xlabel(f"{'frequency' if recording.frequency else 'offset'} ({unit})")
    figure.colorbar(bars, ax=column, label="SNR in the signal's band (dB)")
    return figure
