"""`gcb-torch train` and the Lightning parts behind it."""

import copy
import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gcb_torch as gt
from gcb_torch._utils.configs import read_config, shipped_configs
from gcb_torch.cli import main
from gcb_torch.cli.train import TrainingRun
from gcb_torch.simulation import ArrayFaults, RandomScenes, simulate_snapshots
from gcb_torch.training import SceneDataModule

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = ["--config", str(FIXTURES / "training_v1.yaml")]
SILENT = ["--trainer.logger=false", "--trainer.enable_progress_bar=false", "--model.baselines={}"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Lightning leaves its seed in the environment.
    monkeypatch.setattr(os, "environ", os.environ.copy())


def trained(*arguments):
    assert main(["train", *arguments, *SILENT, "--output=model.pt"]) == 0
    return gt.load("model.pt")


def test_a_run_leaves_a_model_a_config_and_a_board(capsys):
    assert main(["train", *TINY, "--trainer.max_epochs=1"]) == 0
    folder = Path("runs/training_v1/version_0")
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == [
        "test",
        "model",
        "best",
        "plain",
        "bound",
        "model",
    ]
    assert lines[-1] == f"model file: {folder / 'model.pt'}"

    tags = EventAccumulator(str(folder)).Reload().Tags()
    wanted = {
        "train/loss",
        "train/spectrum_loss",
        "stages/log_loading_1",
        "val/rmse",
        "val/rmse_plain_gcb",
        "val/rmse_bound",
    }
    assert wanted <= set(tags["scalars"])
    figures = ("errors", "breakdown", "spectra", "worst_spectra", "weighting")
    assert set(tags["images"]) == {f"report/{name}" for name in figures}
    assert "weights/weighting.phase" in tags["histograms"]

    assert "version: 1" in (folder / "config.yaml").read_text()
    again = trained("--config", str(folder / "config.yaml"))
    torch.testing.assert_close(again.state_dict(), gt.load(folder / "model.pt").state_dict())


def test_calibration_learns_the_faults_and_estimate_uses_it(capsys):
    short = ["--data.steps_per_epoch=120", "--data.batch_size=32", "--trainer.max_epochs=1"]
    few = ["--data.num_validation_trials=8", "--data.num_test_trials=8"]
    model = trained("--config=calibration", *short, *few, "--model.learning_rate=0.1")
    faults = read_config(shipped_configs("train")["calibration"])["data"]["faults"]
    faulty = ArrayFaults(**faults).draw(model.array)
    known = gt.DiagonalWeighting.known(faulty.gains, faulty.noise_power)
    torch.testing.assert_close(model.weighting.noise_db, known.noise_db, atol=1, rtol=0)
    assert (model.weighting.phase_deg - known.phase_deg).abs().median() < 2

    truth = [-33.3, 4.4, 41.0]
    snapshots = simulate_snapshots(faulty.steering(truth), 1.0, 500, noise_power=faulty.noise_power)
    np.save("snapshots.npy", snapshots)
    capsys.readouterr()
    assert main(["estimate", "snapshots.npy", "--model", "model.pt", "--json"]) == 0
    sources = json.loads(capsys.readouterr().out)["sources"]
    assert [source["azimuth_deg"] for source in sources] == pytest.approx(truth, abs=0.3)


@pytest.mark.parametrize("name", shipped_configs("train"))
def test_each_shipped_config_takes_a_step(name):
    few = ["--data.batch_size=8", "--trainer.max_steps=2", "--trainer.enable_checkpointing=false"]
    if name.startswith("score"):  # These simulate all their trials before the first step.
        few += ["--data.num_train_trials=32", "--data.num_validation_trials=4"]
    run = TrainingRun(["--config", name, *few, *SILENT])
    start = copy.deepcopy(run.model.estimator)
    run.trainer.fit(run.model, datamodule=run.datamodule)
    gt.save(run.model.estimator, "model.pt")
    pairs = list(zip(gt.load("model.pt").parameters(), start.parameters(), strict=True))
    assert all(new.isfinite().all() for new, _ in pairs)
    assert any(not torch.equal(new, old) for new, old in pairs)


def test_a_users_array_two_angles_and_networks_between_stages():
    network = {"class_path": "gcb_torch.CovarianceNetwork", "init_args": {"num_sensors": 6}}
    positions = gt.UCA(6, 0.02).positions.tolist()
    parts = {
        "array": {
            "class_path": "gcb_torch.SensorArray",
            "init_args": {"positions": positions, "wavelength": 0.05},
        },
        "grid": {"class_path": "gcb_torch.SphereGrid", "init_args": {"step": 10}},
        "between": [network],
    }
    options = [
        f"--model.estimator.init_args.{key}={json.dumps(part)}" for key, part in parts.items()
    ]
    options += ["--data.scenes.elevation=[20, 60]", "--trainer.max_steps=1", "--output=model.pt"]
    assert main(["train", *TINY, *options]) == 0
    estimate = gt.load("model.pt")(torch.ones(6, 6))
    assert TrainingRun(["--config=runs/training_v1/version_0/config.yaml"]).model.estimator.between
    assert estimate.angles.shape == (2, 2) and estimate.found.any()


def test_help_names_the_configs(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--help"])
    assert "grid_refinement" in capsys.readouterr().out


@pytest.mark.parametrize("workers", [0, 1])
def test_a_resumed_run_ends_where_a_whole_one_does(workers):
    keep = {"class_path": "ModelCheckpoint", "init_args": {"save_top_k": -1}}
    whole = trained(*TINY, f"--trainer.callbacks+={json.dumps(keep)}")
    resume = ["--ckpt_path=checkpoints/epoch=0-step=3.ckpt", f"--data.num_workers={workers}"]
    resumed = trained(*TINY, *resume, "--seed_everything=5")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_a_checkpoint_of_version_1_resumes():
    checkpoint = FIXTURES / "checkpoint_v1.ckpt"
    model = trained(*TINY, f"--ckpt_path={checkpoint}", "--trainer.max_epochs=3")
    assert not torch.equal(model.weighting.phase, gt.load(checkpoint).weighting.phase)
    assert Path("checkpoints/epoch=2-step=9.ckpt").is_file()


def test_bf16_mixed_loses_no_digits():
    mixed, full = trained(*TINY, "--trainer.precision=bf16-mixed"), trained(*TINY)
    torch.testing.assert_close(mixed.state_dict(), full.state_dict())


@pytest.mark.slow
def test_two_processes_equal_one_that_accumulates_two_batches():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    # With a hard choice, one parameter gets no gradient, which DDP must survive.
    options = [*TINY, "--model.estimator.init_args.temperature=0"]
    script = Path("train.py")
    script.write_text("import sys\nfrom gcb_torch.cli import main\nsys.exit(main())\n")
    spread = ["--trainer.devices=2", "--trainer.strategy=ddp", "--output=two.pt"]
    command = [sys.executable, script, "train", *options, *SILENT, *spread]
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("model file: two.pt") == 1
    one = trained(*options, "--data.steps_per_epoch=6", "--trainer.accumulate_grad_batches=2")
    torch.testing.assert_close(gt.load("two.pt").state_dict(), one.state_dict(), atol=1e-3, rtol=0)


def angles_of(loader):
    return [angle for trials in loader for angle in trials.angles[:, 0].tolist()]


def data(**options):
    sizes = {
        "batch_size": 2,
        "steps_per_epoch": 4,
        "num_validation_trials": 8,
        "num_test_trials": 8,
    }
    return SceneDataModule(gt.ULA(4), RandomScenes(num_sources=1), **sizes | options)


def test_no_two_ranks_workers_epochs_or_splits_share_a_trial():
    module = data(num_workers=2)
    seen = angles_of(module.val_dataloader()) + angles_of(module.test_dataloader())
    for rank in (0, 1):
        for step in (0, 4):
            module.trainer = SimpleNamespace(
                world_size=2, global_rank=rank, global_step=step, accumulate_grad_batches=1
            )
            seen += angles_of(module.train_dataloader())
    assert len(set(seen)) == len(seen) == 48


def test_the_seed_changes_training_alone():
    first, second = data(seed=1), data(seed=2)
    assert angles_of(first.train_dataloader()) != angles_of(second.train_dataloader())
    assert angles_of(first.test_dataloader()) == angles_of(second.test_dataloader())
    assert len(set(angles_of(data(num_train_trials=3, batch_size=20).train_dataloader()))) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "calibration, coherent, "),
        (["--config=calibrate"], "no config 'calibrate'"),
        ([*TINY, "--data.batchsize=3"], "batchsize"),
        ([*TINY, "--data.scenes.num_sources=3"], "up to 3 sources"),
        ([*TINY, "--data.scenes.min_separation=200"], "do not fit"),
        ([*TINY, "--model.estimator.init_args.refine=null"], "no gradient"),
        ([*TINY, *SILENT, "--model.learning_rate=1e30"], "diverged"),
        ([*TINY, "--output=nowhere/model.pt"], "folder that exists"),
        ([*TINY, "--ckpt_path=absent.ckpt"], "absent.ckpt"),
        ([*TINY, f"--ckpt_path={FIXTURES / 'model_v1.pt'}"], "is no checkpoint"),
        (
            ["--config=calibration", f"--ckpt_path={FIXTURES / 'checkpoint_v1.ckpt'}"],
            "another model",
        ),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    assert main(["train", *arguments]) == 1
    errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("error: ")]
    assert len(errors) == 1 and message in errors[0]
