"""What TensorBoard shows beyond the logged numbers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import grad_norm
from torch import Tensor
from torch.optim import Optimizer

from ..evaluation.datasets import AnyTrials, as_trials
from ..layers.chain import split_chain
from ..layers.weighting import DiagonalWeighting
from ..saving import pack
from .module import EstimatorModule, last_table, settings_of
from .plots import (
    Spectrum,
    breakdown_figure,
    errors_figure,
    spectra_figure,
    spectra_of,
    weighting_figure,
)
from .scores import CURVES
from .tables import best_method, breakdown

NUM_SPECTRA = 3
# The parameters of `UnrolledGCB` that have one value for each stage, and get a curve for each.
_BY_STAGE = ("log_loading", "log_power_scale", "height_weight")
# What the tab of hyperparameters shows: these settings, and the latest of these scores.
_DATA_SETTINGS = ("scenes", "faults", "batch_size", "steps_per_epoch", "num_train_trials", "seed")
_TRAINER_SETTINGS = ("max_epochs", "precision", "gradient_clip_val", "accumulate_grad_batches")
_HEADLINES = (
    "val/loss",
    "val/rmse",
    "val/mean_rms",
    "val/mean_rms_classical",
    "val_outside/mean_rms",
)


class TensorBoardReport(Callback):
    """Logs the hyperparameters and the gradients' norms, and draws each validation.

    It shows the errors beside the best classical method's, also by SNR, count and separation, the
    spectra of the first and of the worst trials, and the learned weights. If any of this fails,
    there is a warning, and the training goes on.
    """

    def __init__(self) -> None:
        self._history: list[dict[str, float]] = []
        self._worst: list[Spectrum] = []
        self._described = False

    def state_dict(self) -> dict[str, Any]:
        return {"history": self._history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._history = list(state_dict["history"])

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        every = getattr(trainer, "log_every_n_steps", 1)
        if every and (trainer.global_step + 1) % every == 0:
            with _forgiven():
                norms = grad_norm(pl_module.estimator, 2)  # type: ignore[arg-type]
                named = {name.partition("/")[2] or "total": each for name, each in norms.items()}
                pl_module.log_dict({f"gradients/{name}": each for name, each in named.items()})

    # The model is drawn during the batches, since averaged weights are in place only until then.
    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx or dataloader_idx or not (board := _board(trainer)):
            return
        assert isinstance(pl_module, EstimatorModule)
        self._worst = []
        with _forgiven():
            _draw_weights(
                board.experiment, pl_module, _trials(pl_module, batch), trainer.global_step
            )

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx or not (board := _board(trainer)):
            return
        assert isinstance(pl_module, EstimatorModule)
        with _forgiven(), torch.no_grad():
            trials = _trials(pl_module, batch)
            if batch_idx == 0:
                first = spectra_of(pl_module, trials.map(lambda part: part[:NUM_SPECTRA]))
                _show(board.experiment, "spectra", spectra_figure(first), trainer.global_step)
            if isinstance(outputs, Tensor):
                errors, items = outputs.topk(min(NUM_SPECTRA, len(outputs)))
                worst = spectra_of(pl_module, trials.map(lambda part: part[items]), errors)
                self._worst = sorted(self._worst + worst, key=lambda each: -each.error)[
                    :NUM_SPECTRA
                ]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (board := _board(trainer)):
            return
        assert isinstance(pl_module, EstimatorModule)
        scores = {name: float(each) for name, each in trainer.callback_metrics.items()}
        with _forgiven():
            self._describe(trainer, pl_module, {k: scores[k] for k in _HEADLINES if k in scores})
        if not (table := last_table(pl_module, "val")):
            return
        step, best = trainer.global_step, best_method(table)
        scores = {k.removeprefix("val/"): v for k, v in scores.items() if k.startswith("val")}
        self._history.append({"step": step, **scores})
        with _forgiven():
            writer, parts = board.experiment, breakdown(table)
            writer.add_custom_scalars(_charts())
            _show(writer, "errors", errors_figure(self._history, best), step)
            for trait, curves in parts.items():
                for middle, error in curves["model"].items():
                    writer.add_scalar(f"val_by_{trait}/{middle:.3g}", error, step)
            if parts:
                _show(writer, "breakdown", breakdown_figure(parts, best), step)
            if self._worst:
                _show(writer, "worst_spectra", spectra_figure(self._worst), step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # For a run with no validation.
        if _board(trainer) and "train/loss" in trainer.callback_metrics:
            assert isinstance(pl_module, EstimatorModule)
            with _forgiven():
                loss = float(trainer.callback_metrics["train/loss"])
                self._describe(trainer, pl_module, {"train/loss": loss})

    def _describe(
        self, trainer: Trainer, module: EstimatorModule, scores: dict[str, float]
    ) -> None:
        """Log the hyperparameters, once. TensorBoard then follows these scores by their names."""
        if self._described or not (board := _board(trainer)):
            return
        self._described, data = True, getattr(trainer, "datamodule", None)
        model = {"estimator": pack(module.estimator)["model"], **settings_of(module)}
        model["weights"] = sum(each.numel() for each in module.estimator.parameters())
        settings = {
            "model": model,
            "data": {name: getattr(data, name, None) for name in _DATA_SETTINGS},
            "trainer": {name: getattr(trainer, name) for name in _TRAINER_SETTINGS},
        }
        board.log_hyperparams(dict(_flattened(settings)), scores, trainer.global_step)


class ForgivingLogger(TensorBoardLogger):
    """A TensorBoard logger that only warns when it cannot write, as on a full disk."""

    def log_metrics(self, *args: Any, **kwargs: Any) -> None:
        with _forgiven():
            super().log_metrics(*args, **kwargs)

    def save(self) -> None:
        with _forgiven():
            super().save()

    def finalize(self, status: str) -> None:
        with _forgiven():
            super().finalize(status)


@contextmanager
def _forgiven() -> Iterator[None]:
    """No log is worth a trained model, so any failure of one becomes a warning."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error
        message = f"the training goes on, but a log failed: {type(cause).__name__}: {cause}"
        warnings.warn(message, stacklevel=3)


def _board(trainer: Trainer) -> TensorBoardLogger | None:
    """The logger to draw on, if this process and this stage are to draw."""
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0] if boards and trainer.is_global_zero and not trainer.sanity_checking else None


def _trials(module: EstimatorModule, batch: Any) -> AnyTrials:
    estimator = split_chain(module.estimator)[1]
    return as_trials(batch, estimator.array.num_bins, estimator.num_sources)


def _show(writer: Any, name: str, figure: Any, step: int) -> None:
    writer.add_figure(f"report/{name}", figure, step, close=False)


def _charts() -> dict[str, Any]:
    """The layout of the tab of custom scalars."""
    titles = {"val": "The model beside the baselines", "val_outside": "Outside the training range"}
    return {
        title: {
            f"{name}, degrees": ["Multiline", [f"{split}/{name}{end}$" for end in CURVES.values()]]
            for name in ("rmse", "mean_rms")
        }
        for split, title in titles.items()
    }


def _draw_weights(writer: Any, module: EstimatorModule, trials: AnyTrials, step: int) -> None:
    estimator = split_chain(module.estimator)[1]
    if isinstance(estimator.weighting, DiagonalWeighting):
        with torch.no_grad():
            figure = weighting_figure(estimator.weighting, trials.map(Tensor.cpu))
        _show(writer, "weighting", figure, step)
    stages = {each: name for name, each in estimator.named_parameters() if name in _BY_STAGE}
    for name, parameter in module.estimator.named_parameters():
        if (own := stages.get(parameter)) is not None:
            for stage, value in enumerate(parameter.reshape(-1).tolist(), 1):
                writer.add_scalar(f"stages/{own}_{stage}", value, step)
        elif parameter.numel() and parameter.isfinite().all():
            writer.add_histogram(f"weights/{name}", parameter.float(), step, bins="sqrt")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The numbers and words in nested settings, by their dotted names."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        for key, each in value.items():
            # These keys only structure a model file's description.
            is_silent = key in ("arguments", "children", "class", "own")
            yield from _flattened(each, name if is_silent else f"{name}.{key}".lstrip("."))
    elif isinstance(value, bool | int | float | str):
        yield name, value
    elif isinstance(value, tuple) and all(isinstance(each, int | float) for each in value):
        yield name, " to ".join(f"{each:g}" for each in value)
