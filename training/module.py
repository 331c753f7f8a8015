"""The LightningModule that trains any of the learnable estimators."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._utils.devices import widest_real
from .._utils.tensors import positive_number
from ..estimate import Estimate
from ..estimators.base.estimator import Estimator
from ..estimators.gcb import GCB
from ..evaluation.datasets import AnyTrials, LabelledTrials, as_trials
from ..geometry.arrays import frozen_copy
from ..layers.chain import split_chain
from ..saving import CHECKPOINT_KEY, check_version, load, pack, read_archive
from .baselines import PLAIN, Baselines
from .data import SceneDataModule
from .feeding import Fed, feed, feed_trials, layers_of, named_input, networks_of
from .gradients import clipped_outputs
from .objective import LossWeights, check_objective, hermitian_outputs, loss_terms
from .scores import RMS, error_rows, traits
from .stopping import StopStatus
from .stored_data import StoredDataModule
from .tables import MODEL, TRAITS_KEY, Table, joined_table, logged_scores

WARM_UP_SHARE = 0.03
ADAM_BETAS = (0.9, 0.99)
# Off the CPU, checking a network's output waits for the device, so only these steps do it.
CHECK_EVERY = 50
_OPTIMIZER_KEY, _SETTINGS_KEY = "gcb_torch_optimizer", "gcb_torch_settings"


class EstimatorModule(LightningModule):
    """Trains an estimator with Adam, at a rate that warms up and then falls to 0.

    A batch is `Trials`, or from any loader the data, a pair `(data, angles)`, or a dictionary with
    `snapshots` or `covariance`. The data are complex `(B, N, L)` snapshots or `(B, N, N)`
    covariances, with an axis of F bins after B for a wideband array. The `angles` are `(B, K)` or
    `(B, K, 2)` degrees, with NaN where a trial has fewer sources. A dictionary's other `(B, ...)`
    tensors are side inputs: a layer or a network gets those that its `forward` names.

    Validation logs `val/rmse` (per source) and `val/mean_rms` (the mean over trials of the RMS
    error) in degrees, and the share of trials that are `val/misdetected`. They are logged again
    ending in `_classical` for the best of the baselines, and in `_plain_gcb`; the errors also in
    `_bound` where simulated trials have a meaningful one. A second loader logs `val_outside/…`, and
    testing logs `test/…`.

    Args:
        estimator: one with learnable parts, or an `nn.Sequential` of layers that ends in an
            estimator. It is told each trial's number of sources.
        losses: the weights of the package's losses.
        own_loss: a function `(model, trials)` that returns a scalar, which is added to them. It
            gets the whole model and the whole batch, and runs the model itself if it needs to.
        preprocess: a layer to put before the estimator, which makes the two an `nn.Sequential`.
        takes: what the first layer is given. By default, snapshots if its first argument is named
            `snapshots`, and else covariances, with a warning unless it is named `covariance`.
        clip_items: the `limit` of `clip_item_gradients`, for the output of each network.
        baselines: the untrained methods to compare with, by name; by default, all that suit.
        learning_rate: at its highest.
        period: of the azimuth, in degrees. 180 wraps errors to ±90°.
    """

    def __init__(
        self,
        estimator: Estimator | nn.Sequential,
        losses: LossWeights | None = None,
        *,
        own_loss: Callable[[nn.Module, Any], Tensor] | None = None,
        preprocess: nn.Module | None = None,
        takes: Literal["snapshots", "covariance"] | None = None,
        clip_items: float | None = None,
        baselines: dict[str, nn.Module] | None = None,
        learning_rate: float = 3e-3,
        period: float = 360.0,
    ) -> None:
        super().__init__()
        self.estimator = estimator if preprocess is None else nn.Sequential(preprocess, estimator)
        check_objective(self.estimator, losses)
        self.losses, self.own_loss = losses, own_loss
        if takes not in (None, "covariance", *["snapshots"] * bool(layers_of(self.estimator))):
            raise ValueError(
                f'takes must be "covariance", or "snapshots" with a layer before the estimator, '
                f"got {takes!r}"
            )
        self.takes = takes or named_input(self.estimator)
        self.clip_items = None if clip_items is None else positive_number(clip_items, "clip_items")
        if self.clip_items and not networks_of(self.estimator):
            raise ValueError(
                "clip_items acts on a network's output, and this model has none: use the "
                "trainer's gradient_clip_val"
            )
        self.learning_rate = positive_number(learning_rate, "learning_rate")
        self.period = positive_number(period, "period")
        last = split_chain(estimator)[1]
        most = min(last.num_sources, last.array.num_sensors - 1)
        #: The paper's method on the same grid, as a yardstick.
        self.plain = GCB(frozen_copy(last.array), most, grid=last.grid)
        self._baselines = Baselines(baselines)
        self._batches: dict[str, list[Table]] = defaultdict(list)
        self._tables: dict[str, Table] = {}
        self._resumed: tuple[str | None, set[str]] | None = None

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        *args: Any,
        modules: Mapping[str, nn.Module] | None = None,
        **kwargs: Any,
    ) -> Self:
        """The module of a checkpoint, with its estimator, its losses and its other settings.

        `modules` are those of `gcb_torch.load`. Keywords replace what was saved. A checkpoint holds
        no `own_loss` and no `baselines`, and one of release 1.1 or before holds no settings.
        """
        if isinstance(checkpoint_path, str | os.PathLike) and "://" not in str(checkpoint_path):
            content = read_archive(Path(checkpoint_path).expanduser())
            if not isinstance(content, dict) or CHECKPOINT_KEY not in content:
                raise ValueError(f"{checkpoint_path} is no checkpoint: try gcb_torch.load")
            saved = dict(content.get(_SETTINGS_KEY, {}))
            saved["losses"] = saved.get("losses") and LossWeights(**saved["losses"])
            if "estimator" not in kwargs:
                saved["estimator"] = load(checkpoint_path, modules=modules).train()
            kwargs = saved | kwargs
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def forward(
        self, covariance: Tensor, num_sources: Tensor | None = None, **inputs: Tensor
    ) -> Any:
        """The estimate from covariances, or snapshots if the model takes those, and side inputs."""
        inputs |= {} if num_sources is None else {"num_sources": num_sources}
        return feed(self.estimator, covariance, num_sources, inputs).estimate()

    def setup(self, stage: str) -> None:
        precision = str(self.trainer.precision)
        if precision not in ("32-true", "64-true") and not precision.endswith("-mixed"):
            raise ValueError(
                f"precision {precision} would round the weights, the angles and the array to two "
                "or three digits, which nulling cannot bear: use 32-true or bf16-mixed"
            )
        if stage == "fit" and self.losses is None and self.own_loss is None:
            raise ValueError("there is nothing to minimise: give losses, or an own_loss")

    def configure_callbacks(self) -> list[Callback]:
        known = any(isinstance(each, StopStatus) for each in getattr(self.trainer, "callbacks", ()))
        return [] if known else [StopStatus()]

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if widest_real(self.device) == torch.float64:
            return batch
        # Apple's GPUs have no double precision.
        single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
        return pytree.tree_map_only(Tensor, lambda x: x.to(single.get(x.dtype, x.dtype)), batch)

    def training_step(self, trials: Any) -> Tensor:
        with ExitStack() as hooks:
            if self.device.type == "cpu" or self.global_step % CHECK_EVERY == 0:
                hooks.enter_context(hermitian_outputs(self.estimator))
            if self.clip_items:
                hooks.enter_context(clipped_outputs(networks_of(self.estimator), self.clip_items))
            loss = self._loss(self._checked(trials), "train")
        if not loss.requires_grad:
            raise ValueError(
                "the losses do not depend on what is learned: a LearnedRefinement needs an angle "
                "loss, and the subspace loss needs a network"
            )
        if self.trainer.world_size > 1:
            # DDP waits for a gradient of every parameter, and a hard choice leaves some without.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    def validation_step(
        self, trials: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor | None:
        """Each trial's RMS error, if the batch has labels."""
        return self._measure(trials, "val", batch_idx, dataloader_idx)

    def test_step(self, trials: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor | None:
        return self._measure(trials, "test", batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores()

    def on_test_epoch_end(self) -> None:
        self._log_scores()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(
            self.parameters(), self.learning_rate, betas=ADAM_BETAS, foreach=True
        )
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimizer

        def share(step: int) -> float:
            return max(min((step + 1) / (WARM_UP_SHARE * steps), 1 - step / steps), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = pack(self.estimator)
        checkpoint[_SETTINGS_KEY] = settings_of(self)
        checkpoint[_OPTIMIZER_KEY] = self._optimizer_name()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get(CHECKPOINT_KEY, {}), "the checkpoint")
        saved, wanted = (
            {name: getattr(value, "shape", None) for name, value in state.items()}
            for state in (checkpoint["state_dict"], self.state_dict())
        )
        if differing := sorted(name for name, _ in saved.items() ^ wanted.items()):
            raise ValueError(
                f"the checkpoint is of another model, which differs in {differing[0]}: pass the "
                "config that it was trained with"
            )
        for state in checkpoint.get("optimizer_states", [])[:1]:
            self._resumed = checkpoint.get(_OPTIMIZER_KEY), set(state["param_groups"][0])

    def on_fit_start(self) -> None:
        # Lightning has built the optimizer by now, and is about to give it the checkpoint's state.
        resumed, self._resumed = self._resumed, None
        if resumed is None or self.trainer.ckpt_path is None:
            return
        (saved, options), name = resumed, self._optimizer_name()
        if saved != name if saved else set(self.trainer.optimizers[0].defaults) - options:
            raise ValueError(
                f"the checkpoint was trained with {saved or 'another optimizer'}, so it cannot "
                f"resume with {name}: pass the optimizer and the scheduler that it was trained with"
            )

    def _optimizer_name(self) -> str:
        schedulers = [config.scheduler for config in self.trainer.lr_scheduler_configs]
        return " and ".join(type(part).__name__ for part in (*self.trainer.optimizers, *schedulers))

    def _checked(self, batch: Any) -> AnyTrials:
        plain, most = self.plain, split_chain(self.estimator)[1].num_sources
        batch = as_trials(batch, plain.array.num_bins, most)
        if batch.angles.shape[1] and (batch.angles.ndim == 3) != (len(plain.grid.ranges()) == 2):
            raise ValueError(
                "(B, K, 2) angles with an elevation and a SphereGrid go together: give both"
            )
        if batch.angles.shape[1] > most:
            raise ValueError(
                f"the trials have up to {batch.angles.shape[1]} sources, but the estimator's "
                f"num_sources is {most}: raise it"
            )
        sensors, has_layers = batch.covariance.shape[-1], isinstance(self.estimator, nn.Sequential)
        if sensors != plain.array.num_sensors and not has_layers:
            raise ValueError(
                f"the array has {plain.array.num_sensors} sensors, but the data have {sensors}: "
                "snapshots must be (B, N, L), with the sensors before the time"
            )
        could_be_snapshots = not isinstance(batch, LabelledTrials) or batch.snapshots is not None
        if self.takes is None and could_be_snapshots:
            self.takes = "covariance"
            warnings.warn(
                f"{type(layers_of(self.estimator)[0]).__name__} is given covariances: name its "
                "first argument `snapshots` or `covariance`, or set `takes` to one of these",
                stacklevel=2,
            )
        return batch

    def _loss(
        self, trials: AnyTrials, split: str, fed: Fed | None = None, found: Estimate | None = None
    ) -> Tensor:
        terms, parts = {}, []
        if self.losses is not None:
            fed = fed or feed_trials(self.estimator, trials, self.takes)
            terms = loss_terms(fed, self.losses, trials, self.period, found)
            parts = [getattr(self.losses, name) * term for name, term in terms.items()]
        if self.own_loss is not None:
            own = terms["own"] = self.own_loss(self.estimator, trials)
            if not isinstance(own, Tensor) or own.ndim:
                came = getattr(own, "shape", type(own).__name__)
                raise TypeError(f"own_loss must return a tensor of one number, got {came}")
            parts.append(own)
        total = torch.stack(parts).sum()
        logged = {f"{split}/{name}_loss": term for name, term in terms.items() if len(terms) > 1}
        logged[f"{split}/loss"] = total
        self.log_dict(
            logged,
            batch_size=len(trials.angles),
            add_dataloader_idx=False,
            sync_dist=split != "train",
        )
        return total

    def _measure(self, batch: Any, split: str, index: int, loader: int) -> Tensor | None:
        split += ("", "_outside")[loader] if loader < 2 else f"_outside_{loader}"
        trials = self._checked(batch)
        fed = feed_trials(self.estimator, trials, self.takes)
        estimate = fed.estimate()
        if self.losses is not None or self.own_loss is not None:
            self._loss(trials, split, fed, estimate)
        if not trials.angles.shape[1]:
            return None
        table = {MODEL: error_rows(estimate.angles, trials.angles, self.period)}
        data, nominal = getattr(self.trainer, "datamodule", None), self.plain.array
        true = data.array if isinstance(data, SceneDataModule | StoredDataModule) else nominal
        # After a layer such as spatial smoothing, the estimator's array is not the data's.
        if trials.covariance.shape[-1] != nominal.num_sensors:
            nominal = true
        elif trials.angles.shape[1] <= self.plain.num_sources:
            plain = feed_trials(self.plain, trials, "covariance").estimate()
            table[PLAIN] = error_rows(plain.angles, trials.angles, self.period)
        arrays = nominal, true
        table |= self._baselines.rows((split, index), trials, self.estimator, arrays, self.period)
        self._batches[split].append(table | {TRAITS_KEY: traits(trials)})
        return table[MODEL][:, RMS]

    def _log_scores(self) -> None:
        ranks = self.trainer.world_size
        self._tables = {split: joined_table(each, ranks) for split, each in self._batches.items()}
        self._batches.clear()
        for split, table in self._tables.items():
            for name, score in logged_scores(split, table).items():
                shown = name in (f"{split}/rmse", f"{split}/mean_rms") and "_" not in split
                self.log(name, score, prog_bar=shown, sync_dist=True)


def settings_of(module: EstimatorModule) -> dict[str, Any]:
    """The module's arguments that are plain data."""
    names = ("takes", "clip_items", "learning_rate", "period")
    losses = module.losses and asdict(module.losses)
    return {"losses": losses, **{name: getattr(module, name) for name in names}}


def last_table(module: EstimatorModule, split: str) -> Table:
    """The scores of each trial in the latest validation or test; empty if there are none."""
    return module._tables.get(split, {})
