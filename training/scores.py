"""What validation and testing measure, as sums that add up over batches and processes."""

import math

import torch
from torch import Tensor

from ..evaluation.efficiency import efficient_errors
from ..evaluation.metrics import angle_errors, misdetected
from ..geometry.arrays import SensorArray
from ..simulation.trials import SimulatedTrials

#: What is scored, and the end of the names under which its scores are logged.
CURVES = {"model": "", "plain GCB": "_plain_gcb", "bound": "_bound"}


def error_sums(angles: Tensor, truth: Tensor, period: float = 360.0) -> Tensor:
    """The sums for `summarize`, of a batch's estimated and true angles."""
    angles, truth, elevation = angles.cpu(), truth.cpu(), truth.ndim == 3
    errors = angle_errors(angles, truth, elevation=elevation, period=period).double()
    missed = misdetected(angles, truth, elevation=elevation, period=period)
    return _sums(errors, errors.square().nanmean(-1).sqrt(), int(missed.sum()))


def bound_sums(array: SensorArray, trials: SimulatedTrials) -> Tensor:
    """The same for an estimator that reaches the Cramér–Rao bound."""
    return _sums(*efficient_errors(array, trials.map(Tensor.cpu)), math.nan)


def summarize(sums: Tensor) -> dict[str, float]:
    """The RMSE per source, the mean RMS of a trial and the misdetected share, where they exist."""
    squares, sources, rms, trials, missed = sums
    scores = {"rmse": (squares / sources).sqrt(), "mean_rms": rms / trials}
    scores["misdetected"] = missed / trials
    return {name: float(score) for name, score in scores.items() if score.isfinite()}


def _sums(errors: Tensor, rms: Tensor, missed: float) -> Tensor:
    parts = errors.square().nansum(), (~errors.isnan()).sum(), rms.nansum(), (~rms.isnan()).sum()
    return torch.tensor([*map(float, parts), missed], dtype=torch.float64)
