"""`gcb-torch train`: a LightningCLI that also finds the shipped configs by name."""

import argparse
import itertools
import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden

from .._utils.building import argument_names
from .._utils.configs import (
    CONFIG_VERSION,
    beside,
    find_config,
    importable,
    read_config,
    shipped_configs,
)
from ..evaluation.sweeps import parsing  # noqa: F401 (lets a list in YAML fill a tensor)
from ..geometry.arrays import SensorArray
from ..layers.chain import split_chain
from ..saving import read_archive, save
from ..training import EstimatorModule, SceneDataModule, StoredDataModule, TensorBoardReport
from ..training.callbacks import ForgivingLogger
from ..training.module import ADAM_BETAS
from ..training.scores import CURVES
from .console import say
from .train_help import description
from .train_stops import end_if_stopped, stops_reported

_TRAINER_DEFAULTS = {"max_epochs": 10, "num_sanity_val_steps": 0, "log_every_n_steps": 10}
# Lightning's advice that does not apply here.
_NOISE = (
    ".*does not have many workers",
    ".*it is recommended to use `Trainer\\(devices=1",
    ".*LeafSpec",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*configure_optimizers` will be overridden",
)


def main(argv: list[str]) -> None:
    """Train, test and save as the arguments say, and print the test's figures."""
    # Processes that load data may import the user's modules long after the config was read.
    with _plain_messages(), importable(*_Arguments(argv).folders):
        run = TrainingRun(argv)
        trainer, model, data = run.trainer, run.model, run.datamodule
        resume, output = _checked_paths(run.config["ckpt_path"], run.config["output"])
        with redirect_stdout(sys.stderr), stops_reported(trainer):
            if not _has_loader(data, "val_dataloader"):
                trainer.limit_val_batches = 0
            elif resume is None and trainer.loggers:
                # So that the curves begin at the classical method.
                trainer.validate(model, datamodule=data, verbose=False)
                end_if_stopped(trainer)
            trainer.fit(model, datamodule=data, ckpt_path=resume, weights_only=True)
            end_if_stopped(trainer)
            if not all(weights.isfinite().all() for weights in model.parameters()):
                raise ValueError("training diverged to NaN or Inf: lower --model.learning_rate")
            folder = Path(trainer.log_dir or trainer.default_root_dir)
            output = output or folder / "model.pt"
            if trainer.is_global_zero:
                output.parent.mkdir(parents=True, exist_ok=True)
                save(model.estimator, output)
            tested = _has_loader(data, "test_dataloader")
            results = trainer.test(model, datamodule=data, verbose=False) if tested else []
    if not trainer.is_global_zero:
        return
    if trainer.loggers:
        say(f"note: to see the run: tensorboard --logdir {folder}")
    for scores in results[:1]:
        _print_errors(scores)
    print(f"model file: {output}")


def _print_errors(scores: Mapping[str, float]) -> None:
    if "test/rmse" not in scores:
        return
    start = "test_baselines/"
    errors = {key.removeprefix(start): each for key, each in scores.items() if start in key}
    notes = {"best classical": f"  {min(errors, key=errors.__getitem__, default='')}"}
    print(f"{'test error (deg)':18}{'RMSE':>10}{'mean RMS':>10}")
    for label, end in CURVES.items():
        if f"test/rmse{end}" in scores:
            rmse, mean_rms = scores[f"test/rmse{end}"], scores[f"test/mean_rms{end}"]
            print(f"{label:18}{rmse:10.4f}{mean_rms:10.4f}{notes.get(label, '')}")


def _nominal_array(model: EstimatorModule) -> SensorArray:
    return split_chain(model.estimator)[1].array


class TrainingRun(LightningCLI):
    """Builds the `model`, `datamodule` and `trainer` of a command line, and runs nothing."""

    def __init__(self, argv: list[str]) -> None:
        if not argv:
            names = ", ".join(shipped_configs("train"))
            raise ValueError(f"pass --config with a YAML file, or with one of {names}")
        given = self._given = _Arguments(argv)
        with importable(*given.folders):
            super().__init__(
                EstimatorModule,
                given.data_class,
                args=given.with_configs_read(),
                run=False,
                subclass_mode_data=given.data_class is LightningDataModule,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                save_config_kwargs={"overwrite": True},
                load_from_checkpoint_support=False,
                parser_kwargs={
                    "prog": "gcb-torch train",
                    "description": description(),
                    "exit_on_error": False,
                },
            )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # The base class warns whenever it is given arguments and the process has some too.
        self.config = parser.parse_args(args)
        if self.config.get("lr_scheduler") and not self.config.get("optimizer"):
            # The base class would ignore the scheduler, so the module's own optimizer is named.
            adam = {"lr": self.config["model.learning_rate"], "betas": list(ADAM_BETAS)}
            optimizer = {"class_path": "torch.optim.Adam", "init_args": adam}
            self.config = parser.parse_args([*args, "--optimizer", yaml.safe_dump(optimizer)])

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--output", type=str | None, help="The model file; by default in the run's folder."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        # So that the config that a run saves carries its version.
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="Of the config format."
        )
        if not self._given.names_data_key("array"):
            target = "data.init_args.array" if self.subclass_mode_data else "data.array"
            parser.link_arguments("model", target, _nominal_array, apply_on="instantiate")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init["trainer"]
        if options["logger"] in (None, True):
            place = options["default_root_dir"] or "runs", self._given.name
            # The version is fixed here, or each spawned stage would take a folder of its own.
            version = ForgivingLogger(*place).version
            kwargs["logger"] = ForgivingLogger(*place, version, default_hp_metric=False)
        if options["logger"] is not False:
            given = options["callbacks"] or []
            given = given if isinstance(given, list) else [given]
            kinds = {TensorBoardReport, LearningRateMonitor} - set(map(type, given))
            kwargs["callbacks"] = [*given, *(kind() for kind in sorted(kinds, key=str))]
        trainer = super().instantiate_trainer(**kwargs)
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint):
                callback.save_on_exception = True
        return trainer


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


def _has_loader(data: LightningDataModule, name: str) -> bool:
    return is_overridden(name, data, LightningDataModule)


class _Arguments:
    """A command line with its configs read, which say what kind of data module to parse for."""

    def __init__(self, argv: list[str]) -> None:
        self.items: list[str | dict[str, Any]] = []
        self.folders, self.name, words = [Path.cwd()], "train", iter(argv)
        for word in words:
            flag, joined, value = word.partition("=")
            if flag not in ("--config", "-c"):
                self.items.append(word)
                continue
            path = find_config(value if joined else next(words, ""), "train")
            config, self.name = read_config(path), path.stem
            data = _data_of(config)
            for key in {"path", "test_path"} & set(data):
                data[key] = data[key] and str(beside(path.parent, str(data[key])).resolve())
            self.folders.insert(0, path.parent)
            self.items.append(config)

    @property
    def data_class(self) -> type[LightningDataModule]:
        """The base class stands for one that the user names."""
        if self.names_data_key("class_path"):
            return LightningDataModule
        return StoredDataModule if self.names_data_key("path") else SceneDataModule

    def names_data_key(self, key: str) -> bool:
        """Whether a config or an option sets this key of `data`, or of its `init_args`."""
        options = [
            part for item in self.items if isinstance(item, str) for part in item.split("=", 1)
        ]
        sections = [_data_of(item) for item in self.items if isinstance(item, dict)]
        for flag, value in itertools.pairwise(options):
            if flag == "--data":
                with suppress(yaml.YAMLError):
                    text = Path(value).read_text("utf-8") if value.endswith(".yaml") else value
                    sections.append(_data_of({"data": yaml.safe_load(text)}))
        flags = re.compile(rf"--data\.(init_args\.)?{key}(\..*)?")
        return any(map(flags.fullmatch, options)) or any(
            key in (*data, *(data.get("init_args") or ())) for data in sections
        )

    def with_configs_read(self) -> list[str]:
        """The arguments, with each config's text in place of its name.

        Where other data replace a config's simulated scenes, the keys for those are dropped.
        """
        kind, arguments = self.data_class, []
        kept = argument_names(kind) if kind is not LightningDataModule else []
        for item in self.items:
            if isinstance(item, str):
                arguments.append(item)
                continue
            data = _data_of(item)
            if kind is not SceneDataModule and "scenes" in data:
                dropped = set(argument_names(SceneDataModule)) - set(kept)
                rest = {key: value for key, value in data.items() if key not in dropped}
                item = {key: value for key, value in item.items() if key != "data"}
                item |= {"data": rest} if rest else {}
            arguments += ["--config", yaml.safe_dump(item, sort_keys=False)]
        return arguments


def _data_of(config: dict[str, Any]) -> dict[str, Any]:
    data = config.get("data")
    return {"class_path": data} if isinstance(data, str) else data if isinstance(data, dict) else {}


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Hide Lightning's informational messages, and turn its errors into one-line `ValueError`s."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    # TensorBoard writes in a thread, whose failure would otherwise print a traceback.
    hook, threading.excepthook = (
        threading.excepthook,
        lambda failure: say(f"warning: {failure.exc_value}"),
    )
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
        threading.excepthook = hook
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
