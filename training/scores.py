"""What validation and testing measure, as sums that add up over batches and processes."""

import math

import torch
from torch import Tensor

from ..evaluation.datasets import AnyTrials
from ..evaluation.efficiency import efficient_errors
from ..evaluation.metrics import angle_errors, misdetected
from ..geometry.angles import unit_vectors
from ..geometry.arrays import SensorArray
from ..simulation.trials import SimulatedTrials

#: What is scored, and the end of the names under which its scores are logged.
CURVES = {"model": "", "best classical": "_classical", "plain GCB": "_plain_gcb", "bound": "_bound"}
#: What the errors are split by, in the order of `traits`, and the labels of those axes.
TRAITS = {"snr": "weakest SNR (dB)", "sources": "sources", "separation": "separation (°)"}
# A trait with more values than the first number is cut into so many groups of equal size.
MAX_VALUES, NUM_GROUPS = 10, 5
# The column of a trial's row that holds its RMS error.
RMS = 2


def error_sums(angles: Tensor, truth: Tensor, period: float = 360.0) -> Tensor:
    """The sums for `summarize`, of a batch's estimated and true angles."""
    return error_rows(angles, truth, period).sum(0)


def error_rows(angles: Tensor, truth: Tensor, period: float) -> Tensor:
    """`(B, 5)` each trial's share of those sums."""
    angles, truth, elevation = angles.cpu(), truth.cpu(), truth.ndim == 3
    errors = angle_errors(angles, truth, elevation=elevation, period=period).double()
    missed = misdetected(angles, truth, elevation=elevation, period=period)
    return _rows(errors, errors.square().nanmean(-1).sqrt(), missed)


def bound_sums(array: SensorArray, trials: SimulatedTrials) -> Tensor:
    """The sums for an estimator that reaches the Cramér–Rao bound."""
    return bound_rows(array, trials).sum(0)


def bound_rows(array: SensorArray, trials: SimulatedTrials) -> Tensor:
    """`(B, 5)` each trial's share of those sums."""
    errors, rms = efficient_errors(array, trials.map(Tensor.cpu))
    return _rows(errors, rms, torch.full_like(rms, math.nan))


def summarize(sums: Tensor) -> dict[str, float]:
    """The RMSE per source, the mean RMS of a trial and the misdetected share, where they exist."""
    squares, sources, rms, trials, missed = sums
    scores = {"rmse": (squares / sources).sqrt(), "mean_rms": rms / trials}
    scores["misdetected"] = missed / trials
    return {name: float(score) for name, score in scores.items() if score.isfinite()}


def traits(trials: AnyTrials) -> Tensor:
    """`(B, 3)` each trial's weakest SNR, count, and closest pair's distance; NaN if it has none."""
    trials = trials.map(Tensor.cpu)
    if isinstance(trials, SimulatedTrials):
        snr = 10 * trials.powers.masked_fill(trials.powers == 0, math.inf).amin(-1).log10()
    else:
        unknown = torch.full((len(trials.angles),), math.nan)
        snr = (trials.inputs or {}).get("snr_db", unknown).reshape(len(unknown), -1).amin(-1)
    points = unit_vectors(torch.atleast_3d(trials.angles).double())
    apart = (points @ points.mT).clamp(-1, 1).acos().rad2deg().nan_to_num(math.inf)
    apart.diagonal(dim1=1, dim2=2).fill_(math.inf)
    columns = [snr.double(), trials.num_sources.double(), apart.amin((1, 2)).round(decimals=3)]
    return torch.stack(columns, -1).nan_to_num(math.nan, math.nan, math.nan)


def by_trait(values: Tensor, rows: Tensor) -> dict[float, float]:
    """The mean RMS of each group of trials, by the group's median of the `(B,)` values."""
    known = values.isfinite()
    values, rows = values[known], rows[known]
    starts = values.unique()
    if len(starts) > MAX_VALUES:
        starts = values.sort().values[torch.arange(NUM_GROUPS) * len(values) // NUM_GROUPS].unique()
    groups = torch.bucketize(values, starts, right=True) - 1
    members = [groups == index for index in range(len(starts))]
    scores = {float(values[each].median()): summarize(rows[each].sum(0)) for each in members}
    return {middle: each["mean_rms"] for middle, each in scores.items() if "mean_rms" in each}


def _rows(errors: Tensor, rms: Tensor, missed: Tensor) -> Tensor:
    known = ~rms.isnan()
    parts = (
        errors.square().nansum(-1),
        (~errors.isnan()).sum(-1),
        rms.where(known, 0),
        known,
        missed,
    )
    return torch.stack([part.detach().double() for part in parts], -1)
