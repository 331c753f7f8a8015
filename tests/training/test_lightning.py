"""Checkpoints, precision, processes, and runs that are stopped or cannot write their log."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch.utils.tensorboard import SummaryWriter

import gcb_torch as gt
from gcb_torch.cli import main
from gcb_torch.cli.train import TrainingRun
from gcb_torch.training import EstimatorModule, LossWeights, callbacks

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = ["--config", str(FIXTURES / "training_v1.yaml"), "--model.baselines={}"]
SILENT = [*TINY, "--trainer.logger=false"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())


def test_a_checkpoint_opens_with_its_averaged_weights_and_its_settings():
    run = TrainingRun([*SILENT, "--trainer.max_epochs=1", "--model.period=180"])
    run.trainer.callbacks.insert(0, EMAWeightAveraging(decay=0.5))
    run.trainer.fit(run.model, datamodule=run.datamodule)
    path, averaged = run.trainer.checkpoint_callback.best_model_path, run.model.estimator
    raw = torch.load(path)["current_model_state"]["estimator.weighting.phase"]
    assert not torch.equal(raw, averaged.weighting.phase)
    module = EstimatorModule.load_from_checkpoint(path, learning_rate=0.5)
    for opened in (gt.load(path), module.estimator):
        torch.testing.assert_close(opened.state_dict(), averaged.state_dict())
    assert (module.losses, module.period, module.learning_rate) == (run.model.losses, 180, 0.5)


def test_load_from_checkpoint_opens_version_1_and_refuses_a_model_file():
    path = FIXTURES / "checkpoint_v1.ckpt"
    module = EstimatorModule.load_from_checkpoint(path, losses=LossWeights(spectrum=1))
    torch.testing.assert_close(module.estimator.state_dict(), gt.load(path).state_dict())
    assert EstimatorModule.load_from_checkpoint(path).losses is None
    with pytest.raises(ValueError, match="is no checkpoint"):
        EstimatorModule.load_from_checkpoint(FIXTURES / "model_v1.pt")


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_true_half_precision_is_refused_before_training(precision, capsys):
    assert main(["train", *SILENT, f"--trainer.precision={precision}"]) == 1
    assert f"error: precision {precision}" in capsys.readouterr().err
    assert torch.get_default_dtype() == torch.float32 and not list(Path().rglob("*.ckpt"))


class Stop(Callback):
    """Sends this process SIGTERM, as a scheduler would."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            signal.raise_signal(signal.SIGTERM)


@pytest.mark.skipif(sys.platform == "win32", reason="Lightning handles no signals on Windows")
@pytest.mark.parametrize("step", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_stopped_run_fails_and_resumes_to_the_same_model(step, capsys):
    stop = f"--trainer.callbacks+={{class_path: {__name__}.Stop, init_args: {{step: {step}}}}}"
    with pytest.raises(SystemExit) as stopped:
        main(["train", *SILENT, stop, "--output=model.pt"])
    assert stopped.value.code == 143 and not Path("model.pt").exists()
    path = capsys.readouterr().err.split("--ckpt_path ")[1].strip()
    assert torch.load(path)["global_step"] == step
    assert main(["train", *SILENT, f"--ckpt_path={path}", "--output=model.pt"]) == 0
    assert main(["train", *SILENT, "--output=whole.pt"]) == 0
    torch.testing.assert_close(gt.load("model.pt").state_dict(), gt.load("whole.pt").state_dict())


def test_a_failed_log_does_not_cost_the_model(monkeypatch, capsys):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    for name in ("add_scalar", "add_histogram", "flush"):
        monkeypatch.setattr(SummaryWriter, name, fail)
    for name in ("spectra_figure", "errors_figure", "weighting_figure"):
        monkeypatch.setattr(callbacks, name, fail)
    assert main(["train", *TINY, "--trainer.max_epochs=1", "--output=model.pt"]) == 0
    assert "a log failed: OSError" in capsys.readouterr().err
    assert gt.load("model.pt").weighting.phase.any()


@pytest.mark.slow
def test_spawned_processes_equal_one_that_accumulates_two_batches():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
    loopback |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    spread = ["--trainer.devices=2", "--trainer.strategy=ddp_spawn", "--output=two.pt"]
    command = [sys.executable, "-m", "gcb_torch", "train", *SILENT, *spread]
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    both = ["--data.steps_per_epoch=6", "--trainer.accumulate_grad_batches=2", "--output=one.pt"]
    assert main(["train", *SILENT, *both]) == 0
    one, two = (gt.load(name).state_dict() for name in ("one.pt", "two.pt"))
    torch.testing.assert_close(two, one, atol=1e-3, rtol=0)
