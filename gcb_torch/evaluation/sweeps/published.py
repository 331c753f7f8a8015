"""The points of the paper's figures, and the times of its table."""

import csv
import math

from ..._utils.configs import shipped_folder

Curves = dict[str, dict[float, float]]


def published_curves(panel: str) -> Curves:
    """Each method's values by abscissa in a panel such as "1a"; "table1" has one value each."""
    panels: dict[str, Curves] = {}
    for name in ("figures.csv", "table1.csv"):
        text = (shipped_folder("paper") / name).read_text(encoding="utf-8")
        for row in csv.DictReader(text.splitlines()):
            curve = panels.setdefault(row["figure"], {}).setdefault(row["method"], {})
            curve[float(row["x"] or math.inf)] = float(row["value"])
    if panel not in panels:
        raise ValueError(f"report.paper must be one of {', '.join(panels)}, got {panel!r}")
    return panels[panel]


def curve_of(curves: Curves, name: str) -> dict[float, float]:
    """The curve of the estimator with that name in a config, such as "Root-MUSIC", if any."""
    return curves.get(name.lower().replace("-", "_"), {})
