"""The LightningModule that trains any of the learnable estimators."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, distributed, nn

from .._utils.tensors import positive_number
from ..estimators.base.estimator import Estimator
from ..estimators.gcb import GCB
from ..evaluation.datasets import AnyTrials, as_trials
from ..geometry.arrays import frozen_copy
from ..layers.chain import split_chain, through
from ..saving import CHECKPOINT_KEY, check_version, pack
from ..simulation.trials import SimulatedTrials
from .data import SceneDataModule
from .objective import LossWeights, check_objective, hermitian_outputs, loss_terms
from .scores import bound_sums, error_sums, summarize

WARM_UP_SHARE = 0.03
ADAM_BETAS = (0.9, 0.99)
# Off the CPU, checking a network's output waits for the device, so only these steps do it.
CHECK_EVERY = 50
_OPTIMIZER_KEY = "gcb_torch_optimizer"


class EstimatorModule(LightningModule):
    """Trains an estimator with Adam, at a rate that warms up and then falls to 0.

    A batch is `Trials`, or a pair `(data, angles)` from any loader. The data are complex
    `(B, N, L)` snapshots or `(B, N, N)` covariances, with an axis of F bins after B for a wideband
    array. The angles are `(B, K)` or `(B, K, 2)` degrees, with NaN where a trial has fewer sources.

    Validation logs `val/rmse` (per source) and `val/mean_rms` (the mean over trials of the RMS
    error) in degrees, and the share of trials that are `val/misdetected`. They are logged again
    ending in `_plain_gcb`, and the errors also in `_bound` where simulated trials have a meaningful
    one. Testing logs `test/…`.

    Args:
        estimator: one with learnable parts, or an `nn.Sequential` of layers that ends in an
            estimator. It is told each trial's number of sources.
        losses: the weights of the package's losses.
        own_loss: a function `(model, trials)` that returns a scalar, which is added to them. It
            gets the whole model and the whole batch, and runs the model itself if it needs to.
        preprocess: a layer to put before the estimator, which makes the two an `nn.Sequential`.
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
        learning_rate: float = 3e-3,
        period: float = 360.0,
    ) -> None:
        super().__init__()
        self.estimator = estimator if preprocess is None else nn.Sequential(preprocess, estimator)
        if losses is None and own_loss is None:
            raise ValueError("there is nothing to minimise: give losses, or an own_loss")
        check_objective(self.estimator, losses)
        self.losses, self.own_loss = losses, own_loss
        self.learning_rate = positive_number(learning_rate, "learning_rate")
        self.period = positive_number(period, "period")
        last = split_chain(estimator)[1]
        #: The paper's method on the same grid, as a yardstick.
        most = min(last.num_sources, last.array.num_sensors - 1)
        self.plain = GCB(frozen_copy(last.array), most, grid=last.grid)
        self._sums: dict[str, list[Tensor]] = defaultdict(list)
        self._resumed: tuple[str | None, set[str]] | None = None

    def forward(self, covariance: Tensor, num_sources: Tensor | None = None) -> Any:
        layers, last = split_chain(self.estimator)
        return last(through(layers, covariance), num_sources)

    def training_step(self, trials: Any) -> Tensor:
        checked = self.device.type == "cpu" or self.global_step % CHECK_EVERY == 0
        with hermitian_outputs(self.estimator) if checked else nullcontext():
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

    def validation_step(self, trials: Any) -> None:
        self._measure(trials, "val")

    def test_step(self, trials: Any) -> None:
        self._measure(trials, "test")

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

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
        batch = as_trials(batch, plain.array.num_bins)
        if (batch.angles.ndim == 3) != (len(plain.grid.ranges()) == 2):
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
        return batch

    def _loss(self, trials: AnyTrials, split: str, angles: Tensor | None = None) -> Tensor:
        weights = self.losses
        terms = loss_terms(self.estimator, weights, trials, self.period, angles) if weights else {}
        parts = [getattr(weights, name) * term for name, term in terms.items()]
        if self.own_loss is not None:
            terms["own"] = self.own_loss(self.estimator, trials)
            parts.append(terms["own"])
        total = torch.stack(parts).sum()
        logged = {f"{split}/{name}_loss": term for name, term in terms.items() if len(terms) > 1}
        self.log_dict({f"{split}/loss": total, **logged}, batch_size=len(trials.angles))
        return total

    def _measure(self, batch: Any, split: str) -> None:
        trials = self._checked(batch)
        given = trials.covariance, trials.num_sources
        angles = self(*given).angles
        self._loss(trials, split, angles)
        self._sums[""].append(error_sums(angles, trials.angles, self.period))
        # After a layer such as spatial smoothing, the estimator's array is not the data's.
        sensors, array = trials.covariance.shape[-1], self.plain.array
        if trials.angles.shape[1] < sensors == array.num_sensors:
            plain = self.plain(*given).angles
            self._sums["_plain_gcb"].append(error_sums(plain, trials.angles, self.period))
        data = getattr(self.trainer, "datamodule", None)
        array = data.array if isinstance(data, SceneDataModule) else array
        if (
            isinstance(trials, SimulatedTrials)
            and trials.angles.shape[1] < sensors == array.num_sensors
        ):
            self._sums["_bound"].append(bound_sums(array, trials))

    def _log_scores(self, split: str) -> None:
        shares = [dict(self._sums)] * self.trainer.world_size
        if len(shares) > 1:
            distributed.all_gather_object(shares, shares[0])
        for suffix in self._sums:
            sums = torch.stack([each for share in shares for each in share.get(suffix, [])]).sum(0)
            for name, score in summarize(sums).items():
                self.log(f"{split}/{name}{suffix}", score, prog_bar=not suffix)
        self._sums.clear()
