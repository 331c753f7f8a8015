"""`gcb-torch evaluate`: Monte Carlo sweeps from YAML."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from .._utils.configs import shipped_configs
from .console import Parser

if TYPE_CHECKING:
    import torch

    from ..evaluation.sweeps.config import Sweep
    from ..evaluation.sweeps.results import Row

_EXAMPLES = """\
examples:
  gcb-torch evaluate --config figure1a --estimators GCB
  gcb-torch evaluate --config paper --trials 500
  gcb-torch evaluate --config my_sweep.yaml --device cuda
  torchrun --standalone --nproc-per-node 4 -m gcb_torch evaluate --config paper

Run an interrupted sweep again, and it goes on where it stopped."""


def main(argv: list[str]) -> None:
    """Run the configs, and print each one's metric."""
    options = _parser().parse_args(argv)
    from ..evaluation.sweeps.sweep import load_sweep, run_sweep

    device = _device(options.device)
    names: list[str] = []
    for name in options.config:
        names += shipped_configs("paper") if name == "paper" else [name]
    loaded = [
        load_sweep(name, trials=options.trials, estimators=options.estimators)
        for name in dict.fromkeys(names)
    ]
    sweeps = dict(loaded)
    if len(sweeps) < len(loaded):
        raise ValueError("two configs have the same name, and so would their results: rename one")
    with _process_group():
        for name, sweep in sweeps.items():
            if rows := run_sweep(name, sweep, options.output, device, fresh=options.fresh):
                print(_summary(name, sweep, rows), flush=True)


def _parser() -> Parser:
    parser = Parser(
        prog="gcb-torch evaluate",
        description="Compare estimators on the same trials, and write CSV and plots.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    add(
        "--config",
        required=True,
        nargs="+",
        metavar="NAME_OR_FILE",
        help=f"YAML files, any of {', '.join(shipped_configs('paper'))}, or paper for all of these",
    )
    add("--output", type=Path, default="results", metavar="FOLDER", help="default: results")
    add("--trials", type=int, metavar="COUNT", help="at each point, in place of the config's")
    add("--estimators", nargs="+", metavar="NAME", help="run only these of the config's")
    add("--device", default="cpu", help="where the estimators run, such as cuda; default: cpu")
    add("--fresh", action="store_true", help="compute again what the folder already holds")
    return parser


def _device(name: str) -> torch.device:
    """The device, which under torchrun is each process's own GPU."""
    import torch

    from .._utils.devices import working_device

    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    return working_device(name)


@contextmanager
def _process_group() -> Iterator[None]:
    """Join torchrun's other processes, if there are any. They exchange only sums, on the CPU."""
    from torch import distributed

    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or distributed.is_initialized():
        yield
        return
    # After an interruption, one process may have all its blocks on disk and another none.
    distributed.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield
    finally:
        distributed.destroy_process_group()


def _summary(name: str, sweep: Sweep, rows: list[Row]) -> str:
    """The plotted metric as a table."""
    from ..evaluation.sweeps.plots import metric_column
    from ..evaluation.sweeps.results import as_text

    methods = list(dict.fromkeys(row["estimator"] for row in rows))
    if sweep.report.metric == "time":
        label, table = "milliseconds for an estimate", [["", *methods]]
        for way in ("alone", "batched"):
            means = (
                fmean(row[f"seconds_{way}"] for row in rows if row["estimator"] == method)
                for method in methods
            )
            table.append([way, *(f"{1e3 * mean:.4g}" for mean in means)])
    else:
        column, label = metric_column(sweep.report)
        cells = {
            (as_text(row["value"]), row["estimator"]): f"{row[column]:.4g}".replace("nan", "")
            for row in rows
        }
        table = [[rows[0]["swept"], *methods]]
        for value in dict.fromkeys(value for value, _ in cells):
            table.append([value, *(cells.get((value, method), "") for method in methods)])
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)).rstrip() for cells in table]
    return "\n".join([f"{name}: {label}", *lines, ""])
