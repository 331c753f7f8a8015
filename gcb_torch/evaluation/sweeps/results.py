"""A sweep's results as rows, and as CSV."""

import csv
import json
import math
import warnings
from pathlib import Path
from typing import Any

from ..._utils.files import atomic_path
from .config import Point, Sweep
from .methods import BOUND
from .store import RESULT_VERSION
from .tally import Tally

Row = dict[str, Any]


def accuracy_rows(sweep: Sweep, tallies: list[dict[str, Tally]]) -> list[Row]:
    """One row for each point and method, and for the bound."""
    sources = max(point.scene.max_sources for point in sweep.points)
    rows = []
    for point, by_name in zip(sweep.points, tallies, strict=True):
        for name, tally in by_name.items():
            detection = {
                "rmse_detected_deg": tally.rmse_detected(),
                **_interval("misdetection_percent", tally.misdetection()),
                "sources_not_found": int(tally.counts[2]),
                "bad_statuses": int(tally.counts[3]),
            }
            row = _head(sweep, point, name) | _interval("rmse_deg", tally.rmse())
            row |= dict.fromkeys(detection, math.nan) if name == BOUND else detection
            for source in range(sources):
                exists = source < point.scene.max_sources
                interval = tally.rmse(source) if exists else (math.nan,) * 3
                row |= _interval(f"rmse_source_{source}_deg", interval)
            row |= _interval("mean_rms_deg", tally.mean_rms())
            if name == BOUND and math.isinf(row["rmse_deg"]):
                warnings.warn(
                    "the bound is left out where a trial's exceeds the error of a blind guess, as "
                    "for sources at endfire or very close together",
                    stacklevel=2,
                )
                row = {key: math.nan if cell == math.inf else cell for key, cell in row.items()}
            rows.append(row | {"version": RESULT_VERSION})
    return rows


def timing_rows(sweep: Sweep, times: list[dict[str, tuple[float, float]]]) -> list[Row]:
    """One row for each point and method."""
    return [
        _head(sweep, point, name)
        | {"seconds_alone": alone, "seconds_batched": batched, "version": RESULT_VERSION}
        for point, by_name in zip(sweep.points, times, strict=True)
        for name, (alone, batched) in by_name.items()
    ]


def save_csv(rows: list[Row], path: Path) -> None:
    """Write the rows, with eight digits, and an empty cell for NaN."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([_cell(value) for value in row.values()] for row in rows)


def as_text(value: Any) -> str:
    """A swept value, which may be any YAML, on one line."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _head(sweep: Sweep, point: Point, name: str) -> Row:
    swept = sweep.axis.key if sweep.axis else ""
    value = point.value if sweep.axis else ""
    return {"estimator": name, "swept": swept, "value": value, "trials": point.settings.trials}


def _interval(column: str, values: tuple[float, ...]) -> Row:
    return dict(zip((column, f"{column}_low", f"{column}_high"), values, strict=True))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return as_text(value)
