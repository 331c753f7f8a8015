"""The LightningModule that trains any of the learnable estimators."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from .._utils.tensors import positive_number
from ..estimators.base.estimator import Estimator
from ..estimators.gcb import GCB
from ..estimators.unrolled import UnrolledGCB
from ..evaluation import angle_errors
from ..geometry.arrays import frozen_copy
from ..saving import CHECKPOINT_KEY, check_version, pack
from ..simulation import Trials
from .losses import huber_angle_loss, likelihood_loss, rms_angle_loss, spectrum_loss, subspace_loss
from .scores import bound_errors, summarize

WARM_UP_SHARE = 0.03


@dataclass(frozen=True, kw_only=True)
class LossWeights:
    """How much of each loss is minimised. One of weight 0 is not computed.

    Attributes:
        huber_angle: needs a refinement, since an angle on the grid has no gradient.
        rms_angle: the same.
        spectrum: on the spectrum; for `UnrolledGCB`, on those of all stages.
        subspace: on the covariance that the networks of an `UnrolledGCB` return.
        likelihood: of the data at the true directions, for a weighting or a learnable array.
    """

    huber_angle: float = 0.0
    rms_angle: float = 0.0
    spectrum: float = 0.0
    subspace: float = 0.0
    likelihood: float = 0.0

    def __post_init__(self) -> None:
        weights = asdict(self).values()
        if not any(weights) or not all(0 <= weight < math.inf for weight in weights):
            raise ValueError(f"loss weights must not be negative, nor all 0, got {self}")


class EstimatorModule(LightningModule):
    """Trains an estimator on `Trials`, with Adam and a rate that warms up and then falls to 0.

    Validation logs `val/rmse` (per source) and `val/mean_rms` (the mean over trials of the RMS
    error) in degrees, and both again ending in `_plain_gcb` and `_bound`. Testing logs `test/…`.

    Args:
        estimator: one with learnable parts. It is told each trial's number of sources.
        losses: their weights.
        learning_rate: at its highest.
        period: of the azimuth, in degrees. 180 wraps errors to ±90°.
    """

    def __init__(
        self,
        estimator: Estimator,
        losses: LossWeights,
        *,
        learning_rate: float = 3e-3,
        period: float = 360.0,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in estimator.parameters()):
            raise ValueError(
                f"this {type(estimator).__name__} has nothing to learn: give it a "
                "DiagonalWeighting or a LearnedRefinement, or use UnrolledGCB"
            )
        if (losses.huber_angle or losses.rms_angle) and estimator.refine is None:
            raise ValueError(
                "an angle on the grid has no gradient: give the estimator a refinement, such as "
                "ParabolicRefinement, or use the spectrum loss"
            )
        if losses.subspace and not isinstance(estimator, UnrolledGCB):
            raise ValueError("the subspace loss needs an UnrolledGCB with a network")
        self.estimator, self.losses = estimator, losses
        self.learning_rate = positive_number(learning_rate, "learning_rate")
        self.period = positive_number(period, "period")
        #: The paper's method on the same grid, as a yardstick.
        self.plain = GCB(frozen_copy(estimator.array), estimator.num_sources, grid=estimator.grid)
        self._elevation = len(estimator.grid.ranges()) == 2
        self._errors: dict[str, list[Tensor]] = defaultdict(list)

    def forward(self, covariance: Tensor, num_sources: Tensor | None = None) -> Any:
        return self.estimator(covariance, num_sources)

    def training_step(self, trials: Trials) -> Tensor:
        loss = self._loss(trials, "train")
        if not loss.requires_grad:
            raise ValueError(
                "the losses do not depend on what is learned: a LearnedRefinement needs an angle "
                "loss, and the subspace loss needs a network"
            )
        if self.trainer.world_size > 1:
            # DDP waits for a gradient of every parameter, and a hard choice leaves some without.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    def validation_step(self, trials: Trials) -> None:
        self._measure(trials, "val")

    def test_step(self, trials: Trials) -> None:
        self._measure(trials, "test")

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(
            self.parameters(), self.learning_rate, betas=(0.9, 0.99), foreach=True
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

    def _loss(self, trials: Trials, split: str, angles: Tensor | None = None) -> Tensor:
        self._check(trials)
        estimator, weights, truth = self.estimator, self.losses, trials.angles
        given = trials.covariance, trials.num_sources
        terms = {}
        for name, loss in (("huber_angle", huber_angle_loss), ("rms_angle", rms_angle_loss)):
            if getattr(weights, name):
                angles = self(*given).angles if angles is None else angles
                terms[name] = loss(angles, truth, elevation=self._elevation, period=self.period)
        if weights.spectrum:
            spectra = getattr(estimator, "stage_spectra", estimator.spectrum)(*given)
            terms["spectrum"] = spectrum_loss(spectra, truth, estimator.grid)
        if weights.likelihood:
            steering = self._steering(truth)
            terms["likelihood"] = likelihood_loss(trials.covariance, steering, estimator.weighting)
        if weights.subspace:
            assert isinstance(estimator, UnrolledGCB)
            steering = self._steering(truth).detach()
            if estimator.weighting is not None:
                steering = steering * estimator.weighting(trials.covariance)[1].unsqueeze(-1)
            terms["subspace"] = subspace_loss(estimator.final_covariance(*given), steering)

        total = torch.stack([getattr(weights, name) * term for name, term in terms.items()]).sum()
        logged = {f"{split}/{name}_loss": term for name, term in terms.items() if len(terms) > 1}
        self.log_dict({f"{split}/loss": total, **logged}, batch_size=len(truth))
        return total

    def _steering(self, truth: Tensor) -> Tensor:
        """`(B, N, K)` towards the true directions, and 0 where there is none."""
        directions = torch.atleast_3d(truth)
        steering = self.estimator.array.steering(*directions.nan_to_num().unbind(-1))
        return steering * directions[..., 0].isfinite().unsqueeze(-2)

    def _check(self, trials: Trials) -> None:
        if (trials.angles.ndim == 3) != self._elevation:
            raise ValueError("scenes with an elevation and a SphereGrid go together: give both")
        if trials.angles.shape[1] > self.estimator.num_sources:
            raise ValueError(
                f"the scenes have up to {trials.angles.shape[1]} sources, but the estimator's "
                f"num_sources is {self.estimator.num_sources}: raise it"
            )

    def _measure(self, trials: Trials, split: str) -> None:
        given = trials.covariance, trials.num_sources
        angles = self(*given).angles
        self._loss(trials, split, angles)
        for suffix, estimated in (("", angles), ("_plain_gcb", self.plain(*given).angles)):
            errors = angle_errors(
                estimated, trials.angles, elevation=self._elevation, period=self.period
            )
            self._errors[suffix].append(errors)
        self._errors["_bound"].append(bound_errors(self.plain.array, trials))

    def _log_scores(self, split: str) -> None:
        for suffix, errors in self._errors.items():
            for name, score in summarize(torch.cat(errors)).items():
                self.log(f"{split}/{name}{suffix}", score, prog_bar=not suffix)
        self._errors.clear()
