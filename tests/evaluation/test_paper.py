import pytest
import torch

from gcb_torch._utils.configs import shipped_configs
from gcb_torch.evaluation.sweeps.plots import metric_column, save_plot
from gcb_torch.evaluation.sweeps.published import curve_of, published_curves
from gcb_torch.evaluation.sweeps.results import accuracy_rows
from gcb_torch.evaluation.sweeps.runner import run_points
from gcb_torch.evaluation.sweeps.store import Store
from gcb_torch.evaluation.sweeps.sweep import load_sweep, run_sweep

CPU = torch.device("cpu")
FIGURES = [name for name in shipped_configs("paper") if name.startswith("figure")]


def rows_of(sweep, folder):
    return accuracy_rows(sweep, run_points(sweep.points, Store(folder), CPU, lambda _: None))


def test_all_ten_panels_are_shipped():
    assert [f"figure{number}{side}" for number in range(1, 6) for side in "ab"] == FIGURES


@pytest.mark.parametrize("name", FIGURES)
def test_the_bound_is_the_papers_at_every_point(name, tmp_path):
    _, sweep = load_sweep(name, trials=1, estimators=["GCB"])
    # Figure 2a plots a rate, which has no bound. Its trials are Figure 1a's, and so is their bound.
    report = load_sweep("figure1a")[1].report if name == "figure2a" else sweep.report
    column, _ = metric_column(report)
    rows = [row for row in rows_of(sweep, tmp_path) if row["estimator"] == "CRB"]
    published = published_curves(report.paper)["crb"]
    assert {row["value"]: row[column] for row in rows} == pytest.approx(published, rel=5e-6)


@pytest.mark.parametrize(("name", "place"), [("figure2a", 0), ("figure4a", -1), ("figure5a", 4)])
def test_every_method_meets_the_papers_point(name, place, tmp_path):
    _, sweep = load_sweep(name, trials=1000)
    sweep.points[:] = [sweep.points[place]]
    rows, curves = rows_of(sweep, tmp_path), published_curves(sweep.report.paper)
    column, _ = metric_column(sweep.report)
    for row in rows[:5]:
        published = curve_of(curves, row["estimator"])[row["value"]]
        # Twice the 95% margins, since the tests make fifteen comparisons.
        assert abs(row[column] - published) <= row[f"{column}_high"] - row[f"{column}_low"]
    save_plot(sweep, rows, [tmp_path / "plot.png"])


@pytest.mark.slow
def test_the_table_times_all_eight_methods(tmp_path):
    name, sweep = load_sweep("table1", trials=1)
    del sweep.points[1:]
    rows = run_sweep(name, sweep, tmp_path, CPU)
    assert len(rows) == 8
    assert all(curve_of(published_curves("table1"), row["estimator"]) for row in rows)
