"""What TensorBoard shows beyond the logged numbers."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..evaluation.datasets import AnyTrials, as_trials
from ..layers.chain import split_chain
from ..layers.weighting import DiagonalWeighting
from .module import EstimatorModule
from .plots import errors_figure, spectra_figure, weighting_figure
from .scores import CURVES

NUM_SPECTRA = 3
# The parameters of `UnrolledGCB` that have one value for each stage, and get a curve for each.
_BY_STAGE = ("log_loading", "log_power_scale", "height_weight")


class TensorBoardReport(Callback):
    """After each validation, draws the errors, some spectra and the learned weights."""

    def __init__(self) -> None:
        self._trials: AnyTrials | None = None
        self._history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self._history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._history = list(state_dict["history"])

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == 0:
            assert isinstance(pl_module, EstimatorModule)
            trials = as_trials(batch, pl_module.plain.array.num_bins)
            self._trials = trials.map(lambda part: part[:NUM_SPECTRA])

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if trainer.sanity_checking or not trainer.is_global_zero or not boards:
            return
        assert isinstance(pl_module, EstimatorModule) and self._trials is not None
        writer, step, model = boards[0].experiment, trainer.global_step, pl_module.estimator
        estimator = split_chain(model)[1]
        scores = {
            name.removeprefix("val/"): float(value)
            for name, value in trainer.callback_metrics.items()
            if name.startswith("val/")
        }
        self._history.append({"step": step, **scores})
        charts = {
            f"{name}, degrees": ["Multiline", [f"val/{name}{end}$" for end in CURVES.values()]]
            for name in ("rmse", "mean_rms")
        }
        writer.add_custom_scalars({"The model beside plain GCB and the bound": charts})
        writer.add_figure("report/errors", errors_figure(self._history), step, close=False)
        with torch.no_grad():
            figure = spectra_figure(model, pl_module.plain, self._trials)
            writer.add_figure("report/spectra", figure, step, close=False)
            if isinstance(estimator.weighting, DiagonalWeighting):
                figure = weighting_figure(estimator.weighting, self._trials)
                writer.add_figure("report/weighting", figure, step, close=False)

        stages = {each: name for name, each in estimator.named_parameters() if name in _BY_STAGE}
        for name, parameter in model.named_parameters():
            if (own := stages.get(parameter)) is not None:
                for stage, value in enumerate(parameter.reshape(-1).tolist(), 1):
                    writer.add_scalar(f"stages/{own}_{stage}", value, step)
            elif parameter.numel() and parameter.isfinite().all():
                writer.add_histogram(f"weights/{name}", parameter.float(), step, bins="sqrt")
