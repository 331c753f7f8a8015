"""`gcb-torch train`: a LightningCLI that also finds the shipped configs by name."""

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from .._utils.configs import CONFIG_VERSION, find_config, read_config, shipped_configs
from ..evaluation.sweeps import parsing  # noqa: F401 (lets a list in YAML fill a tensor)
from ..saving import read_archive, save
from ..training import EstimatorModule, SceneDataModule, TensorBoardReport
from .console import say

_DESCRIPTION = (
    "Train an estimator on simulated scenes, test it, and write a model file. --config takes a "
    "YAML file or one of {names}; later options override it. For example: gcb-torch train "
    "--config calibration --data.faults.phase_deg 20 --trainer.max_epochs 5 --output model.pt"
)
_TRAINER_DEFAULTS = {"max_epochs": 10, "num_sanity_val_steps": 0, "log_every_n_steps": 10}
# Lightning's advice that does not apply here.
_NOISE = (
    ".*does not have many workers",
    ".*it is recommended to use `Trainer\\(devices=1",
    ".*sync_dist=True",
    ".*LeafSpec",
)


def main(argv: list[str]) -> None:
    """Train, test and save as the arguments say, and print the test's figures."""
    with _plain_messages():
        run = TrainingRun(argv)
        trainer, model, data = run.trainer, run.model, run.datamodule
        resume, output = _checked_paths(run.config["ckpt_path"], run.config["output"])
        with redirect_stdout(sys.stderr):
            if resume is None and trainer.loggers:
                # So that the curves begin at the classical method.
                trainer.validate(model, datamodule=data, verbose=False)
            trainer.fit(model, datamodule=data, ckpt_path=resume, weights_only=True)
            if not all(weights.isfinite().all() for weights in model.parameters()):
                raise ValueError("training diverged to NaN or Inf: lower --model.learning_rate")
            folder = Path(trainer.log_dir or trainer.default_root_dir)
            output = output or folder / "model.pt"
            if trainer.is_global_zero:
                output.parent.mkdir(parents=True, exist_ok=True)
                save(model.estimator, output)
            results = trainer.test(model, datamodule=data, verbose=False)
    if not trainer.is_global_zero:
        return
    if trainer.loggers:
        say(f"note: to see the run: tensorboard --logdir {folder}")
    for scores in filter(None, results):
        print(f"{'test error (deg)':18}{'RMSE':>10}{'mean RMS':>10}")
        for label, end in (("model", ""), ("plain GCB", "_plain_gcb"), ("bound", "_bound")):
            rmse, mean_rms = scores[f"test/rmse{end}"], scores[f"test/mean_rms{end}"]
            print(f"{label:18}{rmse:10.4f}{mean_rms:10.4f}")
    print(f"model file: {output}")


class TrainingRun(LightningCLI):
    """Builds the `model`, `datamodule` and `trainer` of a command line, and runs nothing."""

    def __init__(self, argv: list[str]) -> None:
        names = ", ".join(shipped_configs("train"))
        if not argv:
            raise ValueError(f"pass --config with a YAML file, or with one of {names}")
        arguments, self._name = _with_configs_read(argv)
        super().__init__(
            EstimatorModule,
            SceneDataModule,
            args=arguments,
            run=False,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            save_config_kwargs={"overwrite": True},
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": "gcb-torch train",
                "description": _DESCRIPTION.format(names=names),
                "exit_on_error": False,
            },
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # The base class warns whenever it is given arguments and the process has some too.
        self.config = parser.parse_args(args)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--output", type=str | None, help="The model file; by default in the run's folder."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        # So that the config that a run saves carries its version.
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="Of the config format."
        )
        parser.link_arguments(
            "model", "data.array", lambda model: model.estimator.array, apply_on="instantiate"
        )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init["trainer"]
        if options["logger"] in (None, True):
            kwargs["logger"] = TensorBoardLogger(options["default_root_dir"] or "runs", self._name)
        if options["logger"] is not False:
            given = options["callbacks"] or []
            given = given if isinstance(given, list) else [given]
            kinds = {TensorBoardReport, LearningRateMonitor} - set(map(type, given))
            kwargs["callbacks"] = [*given, *(kind() for kind in sorted(kinds, key=str))]
        return super().instantiate_trainer(**kwargs)


def _checked_paths(*given: str | None) -> tuple[Path | None, Path | None]:
    """The checkpoint and the model file, checked before any time is spent on training."""
    resume, output = (Path(path).expanduser() if path else None for path in given)
    if output and (output.is_dir() or not output.parent.is_dir()):
        raise FileNotFoundError(f"--output must be a file in a folder that exists: {output}")
    if resume:
        content = read_archive(resume)
        if not isinstance(content, dict) or "optimizer_states" not in content:
            raise ValueError(f"{resume} is no checkpoint: pass a .ckpt from a run's checkpoints/")
    return resume, output


def _with_configs_read(argv: list[str]) -> tuple[list[str], str]:
    """The arguments with each config's text in place of its name, and the name for the run."""
    arguments, names, words = [], [], iter(argv)
    for word in words:
        flag, joined, value = word.partition("=")
        if flag not in ("--config", "-c"):
            arguments.append(word)
            continue
        path = find_config(value if joined else next(words, ""), "train")
        arguments += ["--config", yaml.safe_dump(read_config(path), sort_keys=False)]
        names.append(path.stem)
    return arguments, names[-1] if names else "train"


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Hide Lightning's informational messages, and turn its errors into one-line `ValueError`s."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in _NOISE:
                warnings.filterwarnings("ignore", message)
            yield
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise ValueError(" ".join(str(error).split())) from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
