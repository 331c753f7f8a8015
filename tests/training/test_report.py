"""The baselines, and what TensorBoard shows."""

import math

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors
from gcb_torch.simulation import RandomScenes
from gcb_torch.training import (
    EstimatorModule,
    LossWeights,
    SceneDataModule,
    TensorBoardReport,
    callbacks,
    likelihood_loss,
)
from gcb_torch.training import data as data_modules
from gcb_torch.training.baselines import classical_methods

ARRAY, GRID = gt.ULA(6), gt.AzimuthGrid(-60, 60, 2)
SCENES = RandomScenes(num_sources=(1, 2), min_separation=8, snr_db=(0, 20), num_snapshots=30)


def rms(model, loader):
    """Each trial's RMS error, and the trials' counts and weakest powers."""
    parts = [
        (angle_errors(model(each.covariance, each.num_sources).angles, each.angles), each.powers)
        for each in loader
    ]
    errors, powers = (torch.cat(each).detach() for each in zip(*parts, strict=True))
    weakest = powers.masked_fill(powers == 0, math.inf).amin(-1)
    return errors.square().nanmean(-1).sqrt(), (powers > 0).sum(-1), weakest


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One step and one validation in three batches, with the spectra that were drawn."""
    model, drawn = gt.GCB(ARRAY, 2, grid=GRID, weighting=gt.DiagonalWeighting(6)), []
    sizes = {"batch_size": 4, "steps_per_epoch": 1, "num_validation_trials": 60, "seed": 0}
    data = SceneDataModule(ARRAY, SCENES, outside={"snr_db": [-20, -15]}, **sizes)
    logger = TensorBoardLogger(tmp_path_factory.mktemp("runs"))
    trainer = Trainer(
        accelerator="cpu",
        logger=logger,
        callbacks=[TensorBoardReport()],
        max_epochs=1,
        log_every_n_steps=1,
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    draw = callbacks.spectra_figure
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(data_modules, "HELD_OUT_BATCH", 20)
        patch.setattr(callbacks, "spectra_figure", lambda each: drawn.append(each) or draw(each))
        trainer.fit(EstimatorModule(model, LossWeights(likelihood=1), learning_rate=0.02), data)
        loaders = [list(each) for each in data.val_dataloader()]
    board = EventAccumulator(logger.log_dir).Reload()
    scalars = {tag: board.Scalars(tag)[-1].value for tag in board.Tags()["scalars"]}
    return model, loaders, scalars, drawn, board


def test_the_baseline_is_the_best_classical_method(run):
    _, (usual, _), scalars, *_ = run
    likelihood = gt.GCB(ARRAY, 2, grid=GRID, refine=gt.LikelihoodRefinement())
    wanted = rms(likelihood, usual)[0].mean().item()
    assert scalars["val_baselines/likelihood"] == pytest.approx(wanted, rel=1e-4)
    each = [value for tag, value in scalars.items() if tag.startswith("val_baselines/")]
    assert scalars["val/mean_rms_classical"] == min(each) < scalars["val/mean_rms_plain_gcb"]


def test_the_second_set_lies_outside_the_training_range(run):
    model, (_, outside), scalars, *_ = run
    errors, _, weakest = rms(model, outside)
    assert weakest.max() < 10**-1.5
    assert scalars["val_outside/mean_rms"] == pytest.approx(errors.mean().item(), rel=1e-4)
    assert scalars["val_outside/mean_rms_classical"] > 5 * scalars["val/mean_rms_classical"]
    with pytest.raises(ValueError, match="no key 'snr'"):
        SceneDataModule(ARRAY, SCENES, outside={"snr": 3})


def test_errors_by_count_snr_and_separation(run):
    model, (usual, _), scalars, *_ = run
    errors, counts, weakest = rms(model, usual)

    def groups(trait):
        tags = {float(tag.split("/")[1]): tag for tag in scalars if f"val_by_{trait}/" in tag}
        return [scalars[tags[middle]] for middle in sorted(tags)]

    by_count = [errors[counts == count].mean().item() for count in (1, 2)]
    assert groups("sources") == pytest.approx(by_count, rel=1e-4)
    by_snr = errors[weakest.argsort()].reshape(5, -1).mean(-1).tolist()
    assert groups("snr") == pytest.approx(by_snr, rel=1e-4)
    gaps = torch.cat([each.angles.diff()[:, 0] for each in usual])
    closest = errors[gaps.argsort()[: int((counts == 2).sum()) // 5]].mean().item()
    assert groups("separation")[0] == pytest.approx(closest, rel=1e-4)


def test_the_worst_trials_of_all_batches_are_drawn(run):
    model, (usual, _), _, drawn, _ = run
    errors, items = rms(model, usual)[0].topk(3)
    assert [each.error for each in drawn[-1]] == pytest.approx(errors.tolist(), rel=1e-4)
    truth = torch.cat([each.angles for each in usual])[items]
    torch.testing.assert_close(
        torch.stack([each.truth for each in drawn[-1]]), truth, equal_nan=True
    )


def test_gradient_norms_and_hyperparameters(run):
    _, _, scalars, _, board = run
    batch = next(iter(SceneDataModule(ARRAY, SCENES, batch_size=4, seed=0).train_dataloader()))
    start = gt.DiagonalWeighting(6)
    likelihood_loss(batch.covariance, ARRAY.steering(batch.angles), start).backward()
    norms = {name: each.grad.norm().item() for name, each in start.named_parameters()}
    assert scalars["gradients/weighting.phase"] == pytest.approx(norms["phase"], rel=1e-4)
    assert scalars["gradients/total"] == pytest.approx(math.hypot(*norms.values()), rel=1e-4)
    content = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["model.learning_rate"].number_value == 0.02
    assert settings["model.estimator"].string_value == "GCB"
    assert settings["data.scenes.snr_db"].string_value == "0 to 20"


def test_a_sparse_line_gets_baselines_for_more_sources_than_sensors():
    nested = gt.SensorArray([[0, -0.5 * n] for n in (0, 1, 2, 3, 7, 11)])
    methods = classical_methods(nested, gt.RootMUSIC(gt.Coarray(nested).virtual_array, 7))
    assert "coarray_likelihood" in methods and "music" not in methods
