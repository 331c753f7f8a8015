"""Training on a user's batches, files, data modules, networks and arrays."""

import csv
import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import gcb_torch as gt
from gcb_torch.cli import main
from gcb_torch.cli.train import TrainingRun
from gcb_torch.simulation import ArrayFaults, RandomScenes, simulate_snapshots
from gcb_torch.training import EstimatorModule, LossWeights, SceneDataModule, StoredDataModule

ARRAY = gt.ULA(6)
PHASES = torch.tensor([0.0, 30, -25, 10, -35, 20])
TINY = ["--config", str(Path(__file__).parents[1] / "fixtures" / "training_v1.yaml")]
SILENT = ["--trainer.logger=false", "--trainer.enable_progress_bar=false", "--model.baselines={}"]
OWN = """
import lightning.pytorch, torch

class Shrink(torch.nn.Module):
    def __init__(self, start: float = 0.0):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(start))

    def forward(self, covariance):
        return covariance + self.share * covariance.flip(-1, -2).conj()

class Data(lightning.pytorch.LightningDataModule):
    def __init__(self, size: int = 4):
        super().__init__()
        self.size = size

    def train_dataloader(self):
        pairs = torch.utils.data.TensorDataset(*torch.load("project/trials.pt"))
        return torch.utils.data.DataLoader(pairs, self.size)
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    torch.manual_seed(0)
    yield
    sys.modules.pop("own_parts", None)


def recorded(trials=64, length=40):
    """Snapshots of one source on an array with `PHASES`, and their angles."""
    angles = torch.linspace(-50, 50, trials).unsqueeze(-1)
    steering = (1j * PHASES.deg2rad()).exp().unsqueeze(-1) * ARRAY.steering(angles)
    return simulate_snapshots(steering, 10.0, length), angles


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


@pytest.mark.parametrize("form", ["square snapshots", "covariance"])
def test_plain_batches_calibrate_the_array_and_log_no_bound(form):
    data, angles = recorded(length=6 if form == "square snapshots" else 40)
    data = gt.sample_covariance(data) if form == "covariance" else data
    loader = DataLoader(TensorDataset(data, angles[:, 0]), 64)
    model = gt.GCB(ARRAY, 1, weighting=gt.DiagonalWeighting(6))
    module, run = (
        EstimatorModule(model, LossWeights(likelihood=1), learning_rate=0.1),
        trainer(max_epochs=30),
    )
    run.fit(module, loader)
    assert model.weighting.phase_deg.tolist() == pytest.approx(PHASES.tolist(), abs=3)
    (scores,) = run.test(module, loader, verbose=False)
    assert scores["test/rmse"] < 1 and "test/rmse_plain_gcb" in scores
    assert not any("bound" in name for name in scores)


def test_a_stored_dataset_is_split_and_each_pass_has_every_training_trial():
    snapshots, angles = recorded(20)
    np.savez("trials.npz", snapshots=snapshots, angles=angles)
    data = StoredDataModule(ARRAY, "trials.npz", batch_size=6, steps_per_epoch=6)
    train, validation, test = (
        [angle for batch in loader for angle in batch.angles[:, 0].tolist()]
        for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    )
    assert sorted([*set(train), *validation, *test]) == angles[:, 0].tolist()
    assert (len(train), len(validation), len(test)) == (36, 2, 2)
    assert {train.count(angle) for angle in train} == {2, 3}


def test_a_file_replaces_the_scenes_of_a_config(capsys):
    snapshots, angles = recorded()
    np.savez("trials.npz", snapshots=snapshots, angles=angles)
    options = ["--data.path", "trials.npz", "--trainer.max_epochs=1"]
    assert main(["train", *TINY, *options]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == ["test", "model", "best", "plain", "model"]
    saved = "--config=runs/training_v1/version_0/config.yaml"
    assert main(["train", saved, *SILENT, "--data.validation_share=0", "--data.test_share=0"]) == 0


def test_a_users_data_module_and_network_train_and_the_model_runs_in_a_sweep():
    folder, array = Path("project"), {"class_path": "gcb_torch.ULA", "init_args": {"n": 6}}
    folder.mkdir()
    (folder / "own_parts.py").write_text(OWN)
    snapshots, angles = recorded(16)
    torch.save((snapshots, angles), folder / "trials.pt")
    estimator = {
        "class_path": "gcb_torch.RootMUSIC",
        "init_args": {"array": array, "num_sources": 1},
    }
    config = {
        "model": {
            "preprocess": "own_parts.Shrink",
            "estimator": estimator,
            "losses": {"rms_angle": 1},
        },
        "data": {"class_path": "own_parts.Data", "init_args": {"size": 8}},
    }
    (folder / "train.yaml").write_text(yaml.safe_dump(config))
    options = ["--trainer.max_epochs=1", "--output=project/model.pt", *SILENT]
    assert main(["train", "--config=project/train.yaml", *options]) == 0
    model = gt.load("project/model.pt", modules={"0": sys.modules["own_parts"].Shrink()})
    assert model[0].share != 0

    entry = {"model": "model.pt", "modules": {0: "own_parts.Shrink"}}
    sweep = {"array": array, "dataset": "trials.pt", "estimators": {"mine": entry}}
    (folder / "sweep.yaml").write_text(yaml.safe_dump(sweep | {"report": {"metric": "mean_rms"}}))
    assert main(["evaluate", "--config", "project/sweep.yaml"]) == 0
    (row,) = csv.DictReader(Path("results/sweep.csv").read_text().splitlines())
    errors = model(gt.sample_covariance(snapshots)).angles - angles
    assert float(row["mean_rms_deg"]) == pytest.approx(errors.abs().mean().item(), rel=1e-4)
    assert row["trials"] == "16"


def fitted(model, array, losses, steps=2, **scene):
    scenes = RandomScenes(**{"num_sources": (0, 2), "min_separation": 40, "snr_db": 10} | scene)
    faults = ArrayFaults(gain_db=1, position=0.01, coupling=0.05, noise_db=1, seed=None)
    sizes = {"batch_size": 8, "steps_per_epoch": steps, "num_validation_trials": 8}
    run = trainer(max_epochs=1, num_sanity_val_steps=0)
    data = SceneDataModule(array, scenes, faults, **sizes)
    run.fit(EstimatorModule(model, LossWeights(**losses), baselines={}), datamodule=data)
    return run.callback_metrics


CIRCLE, TURN = gt.UCA(7, 0.5), torch.arange(-180.0, 180, 10)
RESPONSES = {
    "coupled": (lambda: gt.CoupledArray(ARRAY, learnable=True), {}),
    "patterned": (
        lambda: gt.PatternedArray(CIRCLE, [1, 0.3], 360 / 7 * torch.arange(7), learnable=True),
        {},
    ),
    "measured": (
        lambda: gt.MeasuredArray(TURN, CIRCLE.steering(TURN), positions=CIRCLE.positions),
        {},
    ),
    "near": (
        lambda: gt.NearFieldArray(gt.ULA(8).positions, distances=(3, 20)),
        {"distance": (4, 8)},
    ),
    "slowness": (
        lambda: gt.SlownessArray(CIRCLE.positions, 300, speeds=(300, 600)),
        {"speed": (350, 450)},
    ),
    "wideband": (lambda: gt.SensorArray(ARRAY.positions, [1.0, 1.2, 1.5]), {}),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_every_response_trains_with_every_loss(name):
    build, scene = RESPONSES[name]
    array = build()
    size = array.num_sensors
    model = gt.UnrolledGCB(
        array,
        2,
        weighting=gt.DiagonalWeighting(size),
        front=gt.CovarianceNetwork(size, width=2, depth=1),
        refine=gt.ParabolicRefinement(),
    )
    before = {name: value.clone() for name, value in model.named_parameters()}
    losses = dict.fromkeys(("huber_angle", "spectrum", "subspace", "likelihood"), 1)
    scores = fitted(model, array, losses, **scene)
    assert all(value.isfinite().all() for value in model.parameters())
    for name, value in model.named_parameters():
        assert name.split(".")[0] not in ("array", "weighting") or not value.equal(before[name])
    assert 0 < scores["val/rmse_bound"] < scores["val/rmse"] < 20


def test_layers_may_change_the_number_of_sensors():
    network = gt.CovarianceNetwork(6, width=2, depth=1)
    model = nn.Sequential(network, gt.SpatialSmoothing(4), gt.RootMUSIC(gt.ULA(4), 2))
    scores = fitted(model, ARRAY, {"rms_angle": 1, "subspace": 1})
    assert scores["val/rmse_bound"] < scores["val/rmse"] < 5 and "val/rmse_plain_gcb" not in scores


class Lopsided(nn.Module):
    """Starts as the identity, and stops being Hermitian at its first step."""

    def __init__(self):
        super().__init__()
        self.rows = nn.Parameter(torch.zeros(6, 1))

    def forward(self, covariance):
        return covariance * (1 + 100 * self.rows)


@pytest.mark.parametrize("place", ["front", "between", "before"])
def test_a_network_that_is_not_hermitian_stops_the_training(place):
    inside = {"front": {"front": Lopsided()}, "between": {"between": [Lopsided()]}}.get(place, {})
    model = gt.UnrolledGCB(ARRAY, 2, refine=gt.ParabolicRefinement(), **inside)
    model = model if inside else nn.Sequential(Lopsided(), model)
    with pytest.raises(ValueError, match=r"Lopsided returned .* not Hermitian"):
        fitted(model, ARRAY, {"huber_angle": 1}, steps=4)


def test_losses_that_are_known_to_harm_are_named():
    soft = gt.UnrolledGCB(ARRAY, 2, refine=gt.ParabolicRefinement(), temperature=0.3)
    with pytest.warns(UserWarning, match="temperature"):
        EstimatorModule(soft, LossWeights(huber_angle=1))
    with pytest.warns(UserWarning, match="between the stages"):
        EstimatorModule(gt.UnrolledGCB(ARRAY, 2, between=[Lopsided()]), LossWeights(spectrum=1))


def test_a_manifold_file_is_the_array_of_the_data_or_of_the_estimator():
    turned = ARRAY.steering(TURN[9:28] + 4)
    np.savez("manifold.npz", azimuths=TURN[9:28], responses=turned)
    array = {"class_path": "gcb_torch.io.read_manifold", "init_args": {"path": "manifold.npz"}}
    run = TrainingRun([*TINY, *SILENT, f"--data.array={json.dumps(array)}"])
    assert (type(run.model.estimator.array), type(run.datamodule.array)) == (
        gt.ULA,
        gt.MeasuredArray,
    )
    short = [*TINY, *SILENT, "--trainer.max_steps=1", "--output=model.pt"]
    assert main(["train", *short, f"--model.estimator.init_args.array={json.dumps(array)}"]) == 0
    assert type(gt.load("model.pt").array) is gt.MeasuredArray


def test_a_scheduler_alone_sets_the_rate_and_resuming_needs_the_same_optimizer(capsys):
    steps = ["--lr_scheduler=ExponentialLR", "--lr_scheduler.gamma=0.5"]
    assert main(["train", *TINY, *SILENT, *steps]) == 0
    (path,) = Path("checkpoints").iterdir()
    (state,) = torch.load(path)["optimizer_states"]
    assert math.isclose(state["param_groups"][0]["lr"], 0.03 / 4)
    resume = ["train", *TINY, *SILENT, f"--ckpt_path={path}", "--trainer.max_epochs=3"]
    assert main(resume) == 1
    assert "trained with Adam and ExponentialLR" in capsys.readouterr().err
    old = Path(TINY[1]).with_name("checkpoint_v1.ckpt")
    assert main([*resume, f"--ckpt_path={old}", "--optimizer=SGD"]) == 1
    assert "cannot resume with SGD" in capsys.readouterr().err
