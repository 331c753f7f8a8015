"""Bearings as lines of a table, of JSON or of CSV, produced as the blocks arrive."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from ..io import Bearings

# All sources' values of these come before any other column, so that each keeps its place in a row.
_FIRST_COLUMNS = (
    "azimuth_deg",
    "azimuth_std_deg",
    "elevation_deg",
    "elevation_std_deg",
    "bearing_deg",
    "power",
)


def json_lines(blocks: Iterable[Bearings], most_sources: int | None) -> Iterator[str]:
    """One JSON object a block."""
    return (json.dumps(bearings.as_dict(), allow_nan=False) for bearings in blocks)


def csv_lines(blocks: Iterable[Bearings], most_sources: int | None) -> Iterator[str]:
    """A header, then one row a block, with room for `most_sources` in each.

    Where there is no such limit, each source has a row, and so has a block with none.
    """
    for index, bearings in enumerate(blocks):
        record, keys = bearings.as_dict(), list(_columns(bearings))
        row = {
            "block": bearings.block or 0,
            "time_s": bearings.time,
            "status": bearings.status.name.lower(),
            "num_sources": len(record["sources"]),
            "noise_power": record["noise_power"],
        }
        if most_sources is None:
            rows = [
                row | {key: each.get(key) for key in keys} for each in record["sources"] or [{}]
            ]
        else:
            sources = (record["sources"] + [{}] * most_sources)[:most_sources]
            first = [key for key in keys if key in _FIRST_COLUMNS]
            for group in (first, [key for key in keys if key not in first]):
                for number, source in enumerate(sources, 1):
                    row |= {f"{key}_{number}": source.get(key) for key in group}
            rows = [row]
        if index == 0:
            yield ",".join([*rows[0], "explained"])
        for row in rows:
            cells = [*row.values(), record.get("explained")]
            yield ",".join("" if cell is None else str(cell).lower() for cell in cells)


def table_lines(blocks: Iterable[Bearings], most_sources: int | None) -> Iterator[str]:
    """A header, then one row a source, for people to read."""
    for index, bearings in enumerate(blocks):
        columns = {
            key.replace("power", "power_db"): [_cell(key, value) for value in values] or ["-"]
            for key, values in _columns(bearings).items()
        }
        count = len(bearings.azimuth)
        first = {"source": [str(number + 1) for number in range(count)] or ["none"]}
        if bearings.block is not None:
            when = str(bearings.block) if bearings.time is None else f"{bearings.time:.4f}"
            first = {"block" if bearings.time is None else "time_s": [when] * max(count, 1)} | first
        columns = first | columns
        widths = [max(len(heading), 8) for heading in columns]
        rows = list(zip(*columns.values(), strict=True))
        for row in [tuple(columns), *rows] if index == 0 else rows:
            yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        if bearings.block is None:
            if bearings.outside is not None:
                places = ", ".join(f"{azimuth:z.1f}" for azimuth in bearings.outside.azimuth)
                yield f"outside the range, at azimuth_deg: {places}"
            yield f"noise power: {_cell('power', bearings.noise_power)} dB"
            if bearings.explained is not None and math.isfinite(bearings.explained):
                yield f"signal power explained: {bearings.explained:.0%}"


def _columns(bearings: Bearings) -> dict[str, np.ndarray]:
    return {key: values for key, values in bearings.columns().items() if values is not None}


def _cell(key: str, value: float) -> str:
    if key == "power":
        return f"{10 * math.log10(value):z.1f}" if value > 0 else "-inf"
    if key == "significant":
        return "yes" if value else "NO"
    if key.endswith("_hz"):
        return f"{value:z.0f}" if abs(value) >= 1e3 else f"{value:z.4g}"
    if key in ("snr_db", "speed_m_s"):
        return f"{value:z.1f}"
    if "_std_" in key:
        return f"{value:.2g}" if value < 10 else f"{value:.0f}"
    return f"{value:z.3f}"
