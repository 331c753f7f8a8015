"""Compare the results of `gcb-torch evaluate --config paper` with the paper's points.

Usage: python benchmarks/paper_agreement.py [RESULTS_FOLDER]
"""

import csv
import math
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from scipy import stats

from gcb_torch.evaluation.sweeps.published import curve_of, published_curves

PANELS = ("1a", "1b", "2a", "2b", "3a", "3b", "4a", "4b", "5a", "5b")
COLUMNS = {"2a": "misdetection_percent", "2b": "rmse_source_0_deg"}
PAPER_TRIALS = 15_000
REFINED = "GCB + likelihood"


@dataclass(frozen=True)
class Point:
    """One of our results, with the paper's value and bound there."""

    panel: str
    estimator: str
    x: float
    value: float
    low: float
    high: float
    detected: float
    misdetections: int
    trials: int
    paper: float
    bound: float

    @property
    def deviation(self) -> float:
        """From the paper, in standard errors of the difference of two runs as noisy as ours."""
        margin = self.high - self.value if self.paper > self.value else self.value - self.low
        return (self.value - self.paper) / (math.sqrt(2) * margin / 1.96)

    def __str__(self) -> str:
        return (
            f"{self.panel} {self.estimator} at {self.x:g}: {self.value:.4g} ({self.low:.4g} to "
            f"{self.high:.4g}; {self.misdetections} misdetections, {self.detected:.4g} without), "
            f"paper {self.paper:.4g}, {self.deviation:+.1f} standard errors"
        )


def read_points(folder: Path) -> list[Point]:
    points = []
    for panel in PANELS:
        curves, column = published_curves(panel), COLUMNS.get(panel, "rmse_deg")
        for row in csv.DictReader((folder / f"figure{panel}.csv").read_text().splitlines()):
            if not row[column]:
                continue
            x, trials = float(row["value"]), int(row["trials"])
            value, low, high = (float(row[column + end]) for end in ("", "_low", "_high"))
            detected = float(row["rmse_detected_deg"] or "nan") if panel != "2b" else value
            missed = round(float(row["misdetection_percent"] or 0) * trials / 100)
            paper, bound = (curve_of(curves, n).get(x, math.nan) for n in (row["estimator"], "CRB"))
            head = panel, row["estimator"], x
            points.append(Point(*head, value, low, high, detected, missed, trials, paper, bound))
    return points


def report(title: str, points: list[Point], errors: list[float], limit: float) -> None:
    misses = [(point, e) for point, e in zip(points, errors, strict=True) if not abs(e) <= limit]
    met, worst = len(points) - len(misses), max(map(abs, errors))
    print(f"\n{title}: {met} of {len(points)} within {limit:g}, worst {worst:.3g}")
    for point, error in misses:
        print(f"  {error:+.3f}  {point}")


def main(folder: Path) -> None:
    points = read_points(folder)
    groups = defaultdict(list)
    for point in points:
        if math.isnan(point.paper):
            continue
        if point.estimator == "CRB":
            groups["bound"].append(point)
        elif point.panel == "2a":
            groups["rate"].append(point)
        elif point.paper < 1.15 * point.bound:
            groups["near"].append(point)
        else:
            groups["far" if point.paper > 5 else "between"].append(point)

    report("bound", groups["bound"], [p.value / p.paper - 1 for p in groups["bound"]], 1e-5)
    chances = []
    for point in groups["rate"]:
        theirs = round(point.paper * PAPER_TRIALS / 100)
        ours = [point.misdetections, point.trials - point.misdetections]
        chances.append(stats.fisher_exact([ours, [theirs, PAPER_TRIALS - theirs]]).pvalue)
    scores = [stats.norm.isf(chance / 2) for chance in chances]
    report("misdetection, Fisher's exact test as a normal score", groups["rate"], scores, 1.96)
    near, far, between = groups["near"], groups["far"], groups["between"]
    report("RMSE near the bound", near, [p.detected / p.paper - 1 for p in near], 0.03)
    report("RMSE over 5°", far, [p.value / p.paper - 1 for p in far], 0.15)
    report("RMSE in between, in standard errors", between, [p.deviation for p in between], 1.96)

    plain = {(p.panel, p.x): p for p in points if p.estimator == "GCB"}
    print("\nRMSE with likelihood refinement over plain GCB's, and over the bound")
    for panel in PANELS:
        refined = [p for p in points if (p.panel, p.estimator) == (panel, REFINED)]
        if refined and panel == "2a":
            counts = (f"{p.misdetections} for {plain[panel, p.x].misdetections}" for p in refined)
            print(panel, "misdetections:", ", ".join(counts))
        elif refined:
            ratios = [(p.value / plain[panel, p.x].value, p) for p in refined]
            print(panel, *(f"{p.x:g}: {ratio:.3f}/{p.value / p.bound:.2f}" for ratio, p in ratios))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
