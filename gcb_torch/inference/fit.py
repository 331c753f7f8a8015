"""Whether a set of sources, or any at all, can explain the signal in a covariance."""

import torch
from torch import Tensor

from .._utils.devices import may_be_any
from ..search.leakage import ImperfectData
from ..search.likelihood.cost import resolution
from ..search.noise import USUAL_SNAPSHOTS
from ..search.projection import Projection

# The array does not fit if this multiple of ε², and at least `MIN_MISFIT`, of the signal is
# unexplained.
MISFIT_ERRORS, MIN_MISFIT = 6.0, 0.03
# Fitting is judged only where the strongest eigenvalue is this many times the noise's.
MIN_CLEAR_RATIO = 2.0
# Echoes make the sensors' amplitudes vary about as much as their phases. Where the phases vary this
# many times more, there is one wavefront that is not the model's.
PHASE_OVER_AMPLITUDE = 10.0


def _captured(data: ImperfectData, fit: Projection) -> Tensor:
    """`(B, F)` the power above the noise that lies in the span of a fit's steering vectors."""
    sensors = fit.steering.shape[-1]
    return sensors - fit.residual - (sensors - fit.dimension) * data.floor.power


def _strongest(data: ImperfectData, count: Tensor) -> Tensor:
    """`(B, F)` the power above the noise in the `(B, F)` `count` strongest eigenvectors."""
    values, _, power, _ = data.floor
    places = torch.arange(values.shape[-1], device=values.device)
    return ((values - power.unsqueeze(-1)) * (places < count.unsqueeze(-1))).sum(-1)


def explained_share(data: ImperfectData, fit: Projection, detected: Tensor) -> Tensor:
    """`(B,)` the share of the power above the noise that a fit explains; NaN if there is none.

    `detected` is the `(B,)` mask of the items that have a significant source.
    """
    observation, sensors, left = data.equalized, fit.steering.shape[-1], fit.residual
    sources = sensors - fit.dimension
    # With one snapshot, the eigenvalues cannot tell signal from noise, but the residual can.
    noise = data.floor.power.minimum(left / (sensors - sources))
    captured, signal = (
        ((total - dimension * noise) * observation.scale).sum(1)
        for total, dimension in ((sensors - left, sources), (sensors, sensors))
    )
    exists = detected | (data.floor.rank > 0).any(-1)
    return torch.where(exists, (captured / signal).clamp(0, 1), torch.nan)


def _misfit(data: ImperfectData, fit: Projection, count: Tensor) -> Tensor:
    """`(B,)` the share of the strongest eigenvectors that the sources miss, beyond chance."""
    values, _, power, variance = data.floor
    signal, sensors = _strongest(data, count), values.shape[-1]
    # Sampling turns each eigenvector a little towards each of the noise's.
    chance = count * (sensors + 4) * 2 * power * variance.clamp_min(1 / USUAL_SNAPSHOTS)
    missed = (signal - _captured(data, fit) - chance).clamp_min(0)
    clear = values[..., 0] > MIN_CLEAR_RATIO * power
    return (missed * clear).sum(1) / signal.sum(1).clamp_min(resolution(data.measured))


def array_fits(data: ImperfectData, answer: Projection, counted: Projection) -> Tensor:
    """`(B,)` whether the signal is made of steering vectors, as many as can be believed.

    The fits are those of the estimate's significant sources, and of all that counting accepts.
    """
    limit = max(MISFIT_ERRORS * data.calibration_error**2, MIN_MISFIT)
    rank, count = data.floor.rank, counted.found.sum(-1)
    copies = count - rank.amax(1)
    poor = _misfit(data, counted, rank) > limit
    # Sources that share an eigenvector are copies of one signal. Enough copies fit anything.
    copied = (rank.amax(1) > 0) & (copies > 0) & (data.floor.variance.amax(1) < 1 / (2 * count + 1))
    if not may_be_any(copied):
        return ~poor
    asked = answer.found.sum(-1, keepdim=True).minimum(rank)
    left_out = _misfit(data, answer, asked) > limit
    return ~(poor | (copied & ((copies > 1) | left_out | _is_one_wavefront(data, counted, limit))))


def _is_one_wavefront(data: ImperfectData, counted: Projection, limit: float) -> Tensor:
    """`(B,)` whether a signal of rank 1 has even amplitudes, but no steering vector's phases."""
    observation, (values, rank, power, _) = data.equalized, data.floor
    signal = (values[..., 0] - power).clamp_min(resolution(observation))
    beam = observation.quadratic_form(observation.covariance).amax(-1) / values.shape[-1] - power
    levels = observation.covariance.diagonal(dim1=-2, dim2=-1).real - power.unsqueeze(-1)
    gains = counted.steering[:, :, 0].abs()
    amplitudes = levels.clamp_min(0).sqrt() / gains.clamp_min(1e-3)
    mean_square = amplitudes.square().mean(-1).clamp_min(resolution(observation))
    ripple = amplitudes.var(-1, correction=0) / mean_square
    misfit = 1 - beam / signal
    # Two echoes can have even amplitudes by chance, but then they explain the signal closely.
    left = 1 - _captured(data, counted) / signal
    uneven_phases = (misfit > limit) & (misfit > PHASE_OVER_AMPLITUDE * ripple)
    return ((rank == 1) & uneven_phases & (left > (2 * ripple).clamp_min(limit / 10))).all(1)
