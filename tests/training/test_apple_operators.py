"""Lightning picks an Apple GPU by itself, so the shipped configs must run in its operators."""

import os

import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from stand_in import DEVICE, stand_in

from gcb_torch._utils.configs import shipped_configs
from gcb_torch.cli.train import TrainingRun


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*runs on the CPU")
@pytest.mark.parametrize("name", shipped_configs("train"))
def test_each_shipped_config_trains_and_validates(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Lightning leaves its seed in the environment.
    monkeypatch.setattr(os, "environ", os.environ.copy())
    few = ["--data.batch_size=4", "--data.num_validation_trials=4", "--model.baselines={}"]
    few += ["--data.num_train_trials=8"] * name.startswith("score")
    run = TrainingRun(["--config", name, "--trainer.logger=false", *few])
    start = [each.detach().clone() for each in run.model.parameters()]
    with stand_in(apple=True) as device:
        trainer = Trainer(
            accelerator=AnyDevice(),
            strategy=SingleDeviceStrategy(DEVICE),
            fast_dev_run=True,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(run.model, datamodule=run.datamodule)
        pairs = list(zip((each.cpu() for each in run.model.parameters()), start, strict=True))
    assert device.work.calls.total() > 500
    assert all(new.isfinite().all() for new, _ in pairs)
    assert any(not new.equal(old) for new, old in pairs)
