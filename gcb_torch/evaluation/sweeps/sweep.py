"""From a config to its rows, CSV and plots."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import distributed
from tqdm import tqdm

from ..._utils.configs import find_config, importable, read_config
from .config import Sweep, parse_sweep
from .parsing import naming
from .plots import save_plot
from .results import Row, accuracy_rows, save_csv, timing_rows
from .runner import run_points
from .store import Store
from .timing import time_point

logger = logging.getLogger(__name__)


def load_sweep(
    name_or_file: str, *, trials: int | None = None, estimators: Sequence[str] | None = None
) -> tuple[str, Sweep]:
    """The config's name and its checked sweep, with any other trials or only some estimators."""
    path = find_config(name_or_file, "paper")
    config = read_config(path)
    with naming(path.name), importable(path.parent, Path.cwd()):
        if trials is not None:
            config["trials"] = trials
        if estimators:
            config["estimators"] = _chosen(config.get("estimators"), estimators)
        return path.stem, parse_sweep(config, path.parent)


def run_sweep(
    name: str, sweep: Sweep, output: Path, device: torch.device, *, fresh: bool = False
) -> list[Row]:
    """Run the sweep, and write `name`.csv, .png and .pdf. Of a process group, only rank 0 does."""
    first = not (distributed.is_available() and distributed.is_initialized()) or (
        distributed.get_rank() == 0
    )
    timed = sweep.report.metric == "time"
    if timed and not first:
        return []
    output.mkdir(parents=True, exist_ok=True)
    total = sum(point.settings.trials for point in sweep.points)
    with tqdm(total=total, desc=name, unit="trial", disable=not first, smoothing=0.1) as bar:
        if timed:
            times = [time_point(point, device, bar.update) for point in sweep.points]
            rows = timing_rows(sweep, times)
        else:
            store = Store(output / "blocks", fresh=fresh)
            rows = accuracy_rows(sweep, run_points(sweep.points, store, device, bar.update))
    if not first:
        return []
    save_csv(rows, output / f"{name}.csv")
    save_plot(sweep, rows, [output / f"{name}.png", output / f"{name}.pdf"])
    logger.info("wrote %s, with plots in .png and .pdf", output / f"{name}.csv")
    return rows


def _chosen(entries: Any, names: Sequence[str]) -> Any:
    if not isinstance(entries, dict):
        return entries
    known = {str(key).lower(): key for key in entries}
    for name in names:
        if name.lower() not in known:
            raise ValueError(f"no estimator {name!r}: it has {', '.join(map(repr, entries))}")
    wanted = {known[name.lower()] for name in names}
    return {key: entry for key, entry in entries.items() if key in wanted}
