"""Every kind of file that a release wrote opens whole. Those files are never made again."""

import csv
from pathlib import Path

import pytest
import torch
from released import stored

import gcb_torch as gt
from gcb_torch import io
from gcb_torch.cli import main

HERE = Path(__file__).parent


def each(*patterns):
    paths = sorted(path for pattern in patterns for path in HERE.glob(f"stored_*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def expected(folder):
    return torch.load(folder / "expected.torch", weights_only=True)


def assert_same(new, old, tolerance=0.0):
    """Nested data are the same, except that a dictionary may have gained keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_same(new[key], value, tolerance)
    elif isinstance(old, list | tuple):
        for pair in zip(new, old, strict=True):
            assert_same(*pair, tolerance)
    elif isinstance(old, torch.Tensor):
        torch.testing.assert_close(new, old, rtol=tolerance, atol=tolerance, equal_nan=True)
    else:
        assert new == old


@each("*.pt", "*.ckpt")
def test_a_model_keeps_every_argument_and_weight_and_gives_its_answer(path, tmp_path):
    model, old = gt.load(path), torch.load(path, weights_only=True)
    old = old.get("gcb_torch", old)
    gt.save(model, tmp_path / "again.pt")
    new = torch.load(tmp_path / "again.pt", weights_only=True)
    assert_same(new, {key: old[key] for key in ("model", "weights")})
    data, answer = expected(path.parent)[path.name]
    assert_same(stored.answer(model, data), answer, 1e-4)


@each("estimate.torch")
def test_an_estimate_opens_without_running_code(path):
    estimate = torch.load(path, weights_only=True)
    assert isinstance(estimate, gt.Estimate)
    assert_same(vars(estimate), expected(path.parent)["near_field.pt"][1], 1e-6)


@each("manifold.npz")
def test_a_manifold_table_gives_its_responses(path):
    steering = io.read_manifold(path).steering(stored.ANGLES)
    assert_same(steering, expected(path.parent)[path.name], 1e-6)


@each("training*.yaml")
def test_a_training_config_resumes_its_checkpoint(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    checkpoint = path.with_name("checkpoint.ckpt")
    resume = [f"--ckpt_path={checkpoint}", "--trainer.max_epochs=2", "--trainer.logger=false"]
    assert main(["train", f"--config={path}", *resume, "--output=model.pt"]) == 0
    assert [file.name for file in tmp_path.rglob("*.ckpt")] == ["epoch=1-step=4.ckpt"]
    before, after = (gt.load(file)[-1].weighting.phase for file in (checkpoint, "model.pt"))
    # Two steps of Adam move a weight by about twice the learning rate at most.
    assert 0 < (after - before).abs().max() < 0.03


@each("sweep_*.yaml")
def test_a_sweep_gives_its_table(path, tmp_path):
    assert main(["evaluate", "--config", str(path), "--output", str(tmp_path)]) == 0
    old, new = (
        list(csv.DictReader((folder / f"{path.stem}.csv").read_text("utf-8").splitlines()))
        for folder in (path.parent, tmp_path)
    )
    # Another PyTorch may draw other trials from the same seed.
    tolerance = 1e-2 if "dataset" in path.stem else 0.15
    for then, now in zip(old, new, strict=True):
        assert then.keys() <= now.keys()
        assert_same(now, {key: then[key] for key in ("estimator", "swept", "value", "trials")})
        for key in ("rmse_deg", "mean_rms_deg"):
            assert float(now[key]) == pytest.approx(float(then[key]), rel=tolerance)
