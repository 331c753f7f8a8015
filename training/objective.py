"""The weighted losses of a model on a batch, and the pairings of model and loss that fail."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..estimate import Status
from ..estimators.base.estimator import Estimator
from ..estimators.base.gridless import GridlessEstimator
from ..estimators.unrolled import UnrolledGCB
from ..evaluation.datasets import AnyTrials
from ..geometry.taper import tapered
from ..layers.chain import split_chain, through
from ..search.screening import screen
from ..simulation.trials import extra_arguments
from .losses import huber_angle_loss, likelihood_loss, rms_angle_loss, spectrum_loss, subspace_loss


@dataclass(frozen=True, kw_only=True)
class LossWeights:
    """How much of each loss is minimised. One of weight 0 is not computed.

    Attributes:
        huber_angle: needs a refinement or a gridless method: a grid point has no gradient.
        rms_angle: the same.
        spectrum: on the spectrum; for `UnrolledGCB`, on those of all stages.
        subspace: on the covariance that the layers, or the networks of an `UnrolledGCB`, return.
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
    model: nn.Module,
    weights: LossWeights,
    trials: AnyTrials,
    period: float,
    angles: Tensor | None = None,
) -> dict[str, Tensor]:
    """Each loss that has a weight, by name. `angles` are the model's, if they are known already."""
    layers, estimator = split_chain(model)
    covariance, truth, terms = through(layers, trials.covariance), trials.angles, {}
    given = covariance, trials.num_sources
    for name, loss in (("huber_angle", huber_angle_loss), ("rms_angle", rms_angle_loss)):
        if getattr(weights, name):
            angles = estimator(*given).angles if angles is None else angles
            terms[name] = loss(angles, truth, elevation=truth.ndim == 3, period=period)
    if weights.spectrum:
        spectra = getattr(estimator, "stage_spectra", estimator.spectrum)(*given)
        terms["spectrum"] = spectrum_loss(spectra, truth, estimator.grid)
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
            covariance = estimator.final_covariance(*given)
        terms["subspace"] = subspace_loss(covariance, steering)
    return terms


@contextmanager
def hermitian_outputs(model: nn.Module) -> Iterator[None]:
    """Raise when a network spoils covariances: the estimator drops them, with their gradients."""
    layers, estimator = split_chain(model)
    networks = layers[-1:]
    if isinstance(estimator, UnrolledGCB):
        networks += filter(None, [estimator.front, *(estimator.between or ())])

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
        for network in networks:
            stack.enter_context(network.register_forward_hook(check))
        yield


def _steering(estimator: Estimator, trials: AnyTrials) -> Tensor:
    """`(B, N, K)` or `(B, F, N, K)` towards the true directions, and 0 where there is none."""
    array, directions = estimator.array, torch.atleast_3d(trials.angles)
    extra = extra_arguments(array, trials)
    steering = array.steering(*directions.nan_to_num().unbind(-1), **extra)
    present = directions.isfinite().all(-1).unsqueeze(-2)
    return steering * (present.unsqueeze(1) if array.num_bins else present)
