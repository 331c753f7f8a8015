"""Snapshots, side inputs and trials with no labels, through `EstimatorModule`."""

import math

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader

import gcb_torch as gt
from gcb_torch.simulation import RandomScenes, simulate_snapshots
from gcb_torch.training import EstimatorModule, LossWeights, SceneDataModule, StoredDataModule

ARRAY, GRID = gt.ULA(6), gt.AzimuthGrid(-60, 60, 2)
ANGLES = torch.linspace(-50, 50, 8).unsqueeze(-1)
HUBER = LossWeights(huber_angle=1)


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


def gcb(count=1, **options):
    return gt.GCB(
        ARRAY, count, grid=GRID, refine=gt.ParabolicRefinement(), backend="torch", **options
    )


def snapshots(length=20):
    return simulate_snapshots(ARRAY.steering(ANGLES), 10.0, length)


def fit(module, batch, steps=1):
    run = trainer(max_epochs=steps)
    run.fit(module, DataLoader([batch], batch_size=None))
    return run.callback_metrics


class Unnamed(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains, self.seen = nn.Parameter(torch.ones(6, 1)), []

    def forward(self, x):
        self.seen.append(x)
        return gt.sample_covariance(x * self.gains)


class OnSnapshots(Unnamed):
    def forward(self, snapshots, num_snapshots=None, powers=None):
        self.lengths, self.powers = num_snapshots, powers
        return super().forward(snapshots)


@pytest.mark.parametrize("length", [6, 20])
@pytest.mark.parametrize(("kind", "takes"), [(OnSnapshots, None), (Unnamed, "snapshots")])
def test_a_network_on_snapshots_gets_them(kind, takes, length):
    layer, data = kind(), snapshots(length)
    module = EstimatorModule(gcb(), HUBER, preprocess=nn.Sequential(layer), takes=takes)
    fit(module, (data, ANGLES))
    assert torch.equal(layer.seen[0], data) and layer.gains.grad.any()


def test_no_layer_gets_covariances_in_silence():
    with pytest.warns(UserWarning, match="Unnamed is given covariances"):
        fit(EstimatorModule(gcb(), HUBER, preprocess=Unnamed()), (snapshots(), ANGLES))
    covariance = gt.sample_covariance(snapshots())
    with pytest.raises(ValueError, match=r"OnSnapshots takes snapshots.*snapshots=True"):
        fit(EstimatorModule(gcb(), HUBER, preprocess=OnSnapshots()), (covariance, ANGLES))


def test_the_data_modules_give_snapshots_and_no_truth(tmp_path):
    layer, scenes = OnSnapshots(), RandomScenes(num_sources=1, num_snapshots=11)
    module = EstimatorModule(gcb(), HUBER, preprocess=layer)
    run = {"max_steps": 1, "limit_val_batches": 0}
    trainer(**run).fit(module, SceneDataModule(ARRAY, scenes, snapshots=True, batch_size=3))
    assert layer.seen[0].shape == (3, 6, 11)
    assert layer.lengths.tolist() == [11] * 3 and layer.powers is None

    data, path = snapshots(), tmp_path / "trials.npz"
    np.savez(path, snapshots=data.conj_physical(), angles=ANGLES)
    shares = {"validation_share": 0, "test_share": 0}
    stored = StoredDataModule(ARRAY, path, snapshots=True, conjugate=True, **shares)
    trainer(**run).fit(module, stored)
    assert torch.equal(layer.seen[1], data)


class Turned(nn.Module):
    """Undoes a known phase step along the line, once it has learned its sign and size."""

    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.zeros(()))

    def forward(self, covariance, step):
        ramp = (1j * self.factor * step[:, None] * torch.arange(6)).exp()
        return covariance * ramp[:, :, None] * ramp.conj()[:, None]


@pytest.mark.parametrize("inside", [False, True])
def test_a_side_input_is_learned_from(inside):
    step, network = torch.tensor([0.2, -0.2] * 4), Turned()
    data = snapshots(100) * (1j * step[:, None, None] * torch.arange(6)[:, None]).exp()
    model = nn.Sequential(network, gcb())
    if inside:
        model = gt.UnrolledGCB(ARRAY, 1, grid=GRID, refine=gt.ParabolicRefinement(), front=network)
    module = EstimatorModule(model, HUBER, learning_rate=0.1, clip_items=3)
    fit(module, {"snapshots": data, "angles": ANGLES, "step": step, "name": "a run"}, 24)
    assert network.factor.item() == pytest.approx(-1, abs=0.15)
    assert (module(gt.sample_covariance(data), step=step).angles - ANGLES).abs().max() < 1.5


def test_clip_items_keeps_one_item_from_deciding_the_step():
    def loss(model, trials):
        return (model[0](trials.covariance, torch.ones(8)).imag[:, 1, 0] * trials.inputs["w"]).sum()

    batch = {"covariance": torch.ones(8, 6, 6) + 0j, "w": torch.tensor([1.0] * 7 + [-1000])}
    for limit, gradient in ((None, -993), (2, 5)):
        network = Turned()
        fit(EstimatorModule(gcb(), preprocess=network, own_loss=loss, clip_items=limit), batch)
        assert network.factor.grad.item() == pytest.approx(gradient, rel=1e-4)


@pytest.mark.parametrize("source", ["loader", "file"])
def test_phases_are_learned_with_no_labels(source, tmp_path):
    # These have no part that is linear along the line, which no unlabelled data could show.
    phases = torch.tensor([20.0, -30, 10, 10, -30, 20])
    data = snapshots(200) * (1j * phases.deg2rad()).exp().unsqueeze(-1)
    model = gcb(weighting=gt.DiagonalWeighting(6))
    module = EstimatorModule(model, LossWeights(fit=1), learning_rate=0.1)
    if source == "loader":
        fit(module, data, 30)
    else:
        np.savez(tmp_path / "trials.npz", snapshots=data)
        run = trainer(max_epochs=1)
        run.fit(
            module,
            StoredDataModule(ARRAY, tmp_path / "trials.npz", labelled=False, steps_per_epoch=30),
        )
        assert "val/loss" in run.callback_metrics and "val/rmse" not in run.callback_metrics
    assert (
        (model.weighting.phase_deg - phases).diff(n=2).abs().max()
        < 10
        < phases.diff(n=2).min().abs()
    )
    with pytest.raises(ValueError, match="needs the true directions"):
        fit(EstimatorModule(model, HUBER), {"snapshots": data, "labels": ANGLES})


def test_the_spurious_loss_is_the_share_of_a_source_that_has_no_label():
    steering = ARRAY.steering([-30.0, 20.0])
    covariance = gt.simulation.model_covariance(steering, [6.0, 3.0]).unsqueeze(0)
    module = EstimatorModule(gcb(2, weighting=gt.DiagonalWeighting(6)), LossWeights(spurious=1))
    scores = fit(module, (covariance, torch.tensor([[-30.0, math.nan]])))
    assert scores["train/loss"].item() == pytest.approx(3 / (6 + 3 + 1), abs=0.01)
    assert module.estimator.weighting.log_gain.grad.any()
