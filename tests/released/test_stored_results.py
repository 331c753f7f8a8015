"""What format version 1 stored must keep opening. These fixtures are never made again."""

import csv
from pathlib import Path

import pytest

from gcb_torch.cli import main
from gcb_torch.evaluation.sweeps.store import Store

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows(path):
    with path.open(encoding="utf-8") as file:
        return {row["estimator"]: row for row in csv.DictReader(file)}


def test_a_config_still_gives_its_columns_and_its_results(tmp_path):
    assert (
        main(["evaluate", "--config", str(FIXTURES / "sweep_v1.yaml"), "--output", str(tmp_path)])
        == 0
    )
    old, new = rows(FIXTURES / "result_v1.csv"), rows(tmp_path / "sweep_v1.csv")
    assert old["GCB"].keys() <= new["GCB"].keys()
    assert float(new["CRB"]["rmse_deg"]) == pytest.approx(float(old["CRB"]["rmse_deg"]))
    # Another PyTorch may draw other trials from the same seed.
    assert float(new["GCB"]["rmse_deg"]) == pytest.approx(float(old["GCB"]["rmse_deg"]), rel=0.15)


def test_a_finished_block_opens(tmp_path):
    store = Store(tmp_path)
    store._path("key").write_bytes((FIXTURES / "result_block_v1.json").read_bytes())
    expected = float(rows(FIXTURES / "result_v1.csv")["GCB"]["rmse_deg"])
    assert store.read("key").rmse()[0] == pytest.approx(expected)
