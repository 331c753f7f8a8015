"""The weighted losses of a model on a batch, and the pairings of model and loss that fail."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..estimate import Estimate, Status
from ..estimators.base.estimator import Estimator
from ..estimators.base.gridless import GridlessEstimator
from ..estimators.unrolled import UnrolledGCB
from ..evaluation.datasets import AnyTrials
from ..geometry.axes import RECIPROCALS, joined
from ..geometry.taper import tapered
from ..layers.chain import split_chain
from ..search.screening import screen
from ..simulation.trials import extra_arguments
from .feeding import Fed, networks_of
from .losses import (
    huber_angle_loss,
    likelihood_loss,
    rms_angle_loss,
    spectrum_loss,
    spurious_loss,
    subspace_loss,
)
from .picks import pick_loss


@dataclass(frozen=True, kw_only=True)
class LossWeights:
    """How much of each loss is minimised. One of weight 0 is not computed.

    Attributes:
        huber_angle: needs a refinement or a gridless method: a grid point has no gradient.
        rms_angle: the same.
        spectrum: on the spectrum; for `UnrolledGCB`, on those of all stages.
        subspace: on the covariance that the layers, or the networks of an `UnrolledGCB`, return.
        likelihood: of the data at the true directions, for a weighting or a learnable array.
        pick: on one pick of a `CyclicGCB`'s score, beside some of the true sources.
        fit: the likelihood at the model's own directions, so it needs no labels.
        spurious: the share of the power that the model gives to sources that are not there, when
            it is asked for all its `num_sources`. Use it beside an angle loss.
    """

    huber_angle: float = 0.0
    rms_angle: float = 0.0
    spectrum: float = 0.0
    subspace: float = 0.0
    likelihood: float = 0.0
    pick: float = 0.0
    fit: float = 0.0
    spurious: float = 0.0

    def __post_init__(self) -> None:
        weights = asdict(self).values()
        if not any(weights) or not all(0 <= weight < math.inf for weight in weights):
            raise ValueError(f"loss weights must not be negative, nor all 0, got {self}")


def check_objective(model: nn.Module, weights: LossWeights | None) -> None:
    """Refuse losses that cannot train the model, and warn of those that are known to harm it."""
    layers, estimator = split_chain(model)
    if not isinstance(estimator, Estimator):
        raise TypeError(
            "the model must be an Estimator, or an nn.Sequential that ends in one, got "
            f"{type(estimator).__name__}: for a network that returns angles, subclass "
            "GridlessEstimator"
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(
            f"this {type(estimator).__name__} has nothing to learn: give it a weighting, a "
            "LearnedRefinement or a learnable array, put a network before it, or use UnrolledGCB"
        )
    if weights is None:
        return
    on_angles = weights.huber_angle or weights.rms_angle
    if on_angles and estimator.refine is None and not isinstance(estimator, GridlessEstimator):
        raise ValueError(
            "an angle on the grid has no gradient: give the estimator a refinement, such as "
            "ParabolicRefinement, or use the spectrum loss"
        )
    if not isinstance(estimator, UnrolledGCB):
        if weights.subspace and not layers:
            raise ValueError("the subspace loss needs a network before the estimator, or inside it")
        return
    if on_angles and estimator.temperature > 0:
        warnings.warn(
            "an angle loss with a temperature above 0 fits the soft choice, and eval() may then "
            "lose more sources than before training: watch val/misdetected, or set it to 0",
            stacklevel=3,
        )
    if weights.spectrum and estimator.between and list(estimator.between.parameters()):
        warnings.warn(
            "with a network between the stages, the spectrum loss can fall while more sources are "
            "lost: watch val/misdetected, or use the subspace loss",
            stacklevel=3,
        )


def loss_terms(
    fed: Fed,
    weights: LossWeights,
    trials: AnyTrials,
    period: float,
    estimate: Estimate | None = None,
) -> dict[str, Tensor]:
    """Each loss that has a weight, by name. `estimate` is the model's, if it is known already."""
    estimator, covariance, truth, terms = fed.estimator, fed.covariance, trials.angles, {}
    space: dict[str, Any] = {"elevation": truth.ndim == 3, "period": period}
    supervised = [name for name, each in asdict(weights).items() if each and name != "fit"]
    if supervised and not truth.shape[1]:
        raise ValueError(
            f"the {supervised[0]} loss needs the true directions, but the batch has no 'angles': "
            "add them, or use the fit loss"
        )
    if weights.huber_angle or weights.rms_angle or weights.fit:
        estimate = estimate or fed.estimate()
        for name, loss in (("huber_angle", huber_angle_loss), ("rms_angle", rms_angle_loss)):
            if getattr(weights, name):
                terms[name] = loss(estimate.angles, truth, **space)
        if weights.fit:
            terms["fit"] = _fit_loss(estimator, trials.covariance, estimate)
    if weights.spurious:
        every = replace(fed, counts=None).estimate()
        total = (every.powers.sum(-1) + every.noise_power).unsqueeze(-1)
        shares = every.powers / torch.where(total > 0, total, 1)
        terms["spurious"] = spurious_loss(every.angles, shares, truth, **space)
    if weights.spectrum:
        spectra = fed.call(getattr(estimator, "stage_spectra", estimator.spectrum))
        terms["spectrum"] = spectrum_loss(spectra, truth, estimator.grid)
    if weights.pick:
        terms["pick"] = _pick_loss(fed, trials)
    if weights.likelihood:
        # A layer could raise the likelihood without limit, by changing the data.
        steering = _steering(estimator, trials)
        terms["likelihood"] = likelihood_loss(covariance.detach(), steering, estimator.weighting)
    if weights.subspace:
        steering = _steering(estimator, trials).detach()
        if estimator.weighting is not None:
            covariance, taper = estimator.weighting(covariance)
            steering = tapered(steering.mT, taper).mT
        if isinstance(estimator, UnrolledGCB):
            covariance = fed.call(estimator.final_covariance)
        terms["subspace"] = subspace_loss(covariance, steering)
    return terms


def _pick_loss(fed: Fed, trials: AnyTrials) -> Tensor:
    """`pick_loss`, with the truth in the coordinates of the estimator's grid."""
    estimator, truth = fed.estimator, trials.angles
    for name, values in extra_arguments(estimator.array, trials).items():
        extra = 1 / values if name in RECIPROCALS else values
        truth = joined(estimator.grid.axes, torch.atleast_3d(truth), extra.unsqueeze(-1))

    def loss(covariance: Tensor, counts: Tensor, sensors: Tensor | None = None) -> Tensor:
        return pick_loss(estimator, covariance, truth, sensors=sensors)

    return fed.call(loss)


def _fit_loss(estimator: Estimator, measured: Tensor, estimate: Estimate) -> Tensor:
    """The likelihood loss of the covariance before any layer, at the estimated directions."""
    array = estimator.array
    if measured.shape[-1] != array.num_sensors:
        raise ValueError(
            "the fit loss needs an estimator on the data's own array: leave out the layer that "
            "changes the number of sensors"
        )
    extra = {name: getattr(estimate, name) for name in filter(None, [array.extra_axis])}
    directions = torch.atleast_3d(estimate.angles).nan_to_num()
    found = {name: torch.where(estimate.found, each, 1) for name, each in extra.items()}
    steering = _only(array.steering(*directions.unbind(-1), **found), estimate.found)
    return likelihood_loss(measured, steering, estimator.weighting)


@contextmanager
def hermitian_outputs(model: nn.Module) -> Iterator[None]:
    """Raise when a network spoils covariances: the estimator drops them, with their gradients."""

    def check(network: nn.Module, _: Any, output: Any) -> None:
        if not isinstance(output, Tensor) or output.shape[-1:] != output.shape[-2:-1]:
            return  # The estimator refuses a wrong shape itself.
        matrices = output.reshape(-1, 1, *output.shape[-2:])
        status = screen(matrices.to(torch.promote_types(output.dtype, torch.complex64)))[2]
        if (status == Status.NOT_HERMITIAN).any():
            raise ValueError(
                f"{type(network).__name__} returned matrices that are not Hermitian, which give no "
                "gradient: return (X + X.mH) / 2, or X @ X.mH"
            )

    with ExitStack() as stack:
        for network in networks_of(model):
            stack.enter_context(network.register_forward_hook(check))
        yield


def _steering(estimator: Estimator, trials: AnyTrials) -> Tensor:
    """`(B, N, K)` or `(B, F, N, K)` towards the true directions, and 0 where there is none."""
    array, directions = estimator.array, torch.atleast_3d(trials.angles)
    extra = extra_arguments(array, trials)
    steering = array.steering(*directions.nan_to_num().unbind(-1), **extra)
    return _only(steering, directions.isfinite().all(-1))


def _only(steering: Tensor, present: Tensor) -> Tensor:
    """`(B, [F,] N, K)` steering vectors, with 0 where the `(B, K)` mask is false."""
    return steering * present.reshape(len(present), *[1] * (steering.ndim - 2), -1)
