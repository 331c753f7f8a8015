"""Whether a set of sources, or any at all, can explain the signal in a covariance.

What a fit misses is split into the sensors' levels and their phases. Echoes, noise and rough
calibration disturb both alike, and leave the strongest direction where it is. A wrong order, wrong
positions or a wrong clock disturb the phases alone. So the levels give the scale by which the
phases are judged. Both are measured against the response's own, whatever that is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.devices import may_be_any
from .._utils.tensors import real_inner, squared_magnitude
from ..refinement.leakage import ORDINARY_ERROR, ImperfectData
from ..search.hermitian import loaded
from ..search.noise import USUAL_SNAPSHOTS
from ..search.projection import Projection, gram_ridge, project

#: A misfit of up to this share of the signal may come of an ordinary array's errors.
SLIGHT = 2 * ORDINARY_ERROR**2
# Phase errors of this RMS in radians are allowed even if the levels are exact: three times those
# of an ordinary array. Error bars cover them.
ALLOWED_PHASE = math.radians(15)
# Errors of the allowed size pass the limit in 2% of arrays: this many standard deviations.
DEVIATIONS = 2.05
# Further sources are believed if a wrong array would gain as much from them at most this often.
ECHO_CHANCE = 0.02
# Only an eigenvalue of this many times the noise's is judged.
CLEAR_RATIO = 2.0


class Mismatch(NamedTuple):
    """What a fit misses, as two negative logarithms whose sum is that of the share it explains.

    While they are small, they are the mean squares over the sensors of the phase errors in radians
    and of the relative errors in amplitude.
    """

    phase: Tensor
    level: Tensor

    @classmethod
    def of(cls, signal: Tensor, model: Tensor) -> "Mismatch":
        """`(...)` from `(..., F, N, R)` wavefronts and their least-squares fit."""
        tiny = torch.finfo(signal.real.dtype).tiny ** 0.25
        heard, fitted = squared_magnitude(signal).sum(-1), squared_magnitude(model).sum(-1)
        total, explained = (each.sum((-2, -1)).clamp_min(tiny) for each in (heard, fitted))
        # The share that would be explained if each sensor's phase were put right.
        in_phase = (heard * fitted).sqrt().sum((-2, -1)).square() / (total * explained)
        level = -in_phase.clamp(tiny, 1).log()
        return cls(((total / explained).log() - level).clamp_min(0), level)

    @property
    def total(self) -> Tensor:
        """The share of the signal that is missed."""
        return -torch.expm1(-self.phase - self.level)

    def excess(self, sensors: int, spare: Tensor, allowed: float = ALLOWED_PHASE) -> Tensor:
        """The phase errors over the most that chance gives. Above 1, the array does not fit.

        `spare` is how many of the sensors' phases the fit was not free to match.
        """
        spare = spare.clamp_min(1)
        # Wilson and Hilferty's quantile of a chi-squared variable over its mean.
        spread = 2 / (9 * spare)
        quantile = (1 - spread + DEVIATIONS * spread.sqrt()) ** 3
        scale = self.level + allowed**2
        return self.phase * sensors / (spare * quantile * scale)


def log_chance(before: Tensor, after: Tensor, spare: Tensor | float, tries: float) -> Tensor:
    """The log of how often the best of some `tries` shrinks a random misfit so far.

    The misfit that remains has `spare` real degrees of freedom. This is the tail of an F test, so
    it needs no scale.
    """
    return math.log(tries) + spare / 2 * (after.clamp_min(1e-12) / before.clamp_min(1e-12)).log()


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


def array_fits(data: ImperfectData, counted: Projection) -> Tensor:
    """`(B,)` whether the signal is made of steering vectors, as many as can be believed.

    The fit is that of all the sources that counting accepts: to ask for too few is no fault of
    the array.
    """
    values, ranks, power, variance = data.floor
    rank, count = ranks.amax(1), counted.found.sum(-1)
    # Most blocks end here: they have no copies, and their sources leave little but the noise.
    missed = counted.residual - counted.dimension * power
    is_doubtful = (count > rank) | (missed > SLIGHT * (values[..., 0] - power)).any(1)
    if not may_be_any(is_doubtful):
        return ~is_doubtful
    is_clear = (ranks > 0) & (values[..., 0] > CLEAR_RATIO * power)
    signal = loaded(data.equalized.covariance, -power) * is_clear[..., None, None]
    sensors, axes = values.shape[-1], counted.directions.shape[-1]
    if may_be_any(is_clear.any(1) & (count == 0)):
        counted = _with_best_beam(data, counted)
        count = count.clamp_min(1)
    whole = Mismatch.of(signal, counted.steering.mT @ (counted.beams @ signal))
    # Sources that share an eigenvector are copies of one signal, and enough copies fit anything.
    plain, has_echoes = whole, count > rank
    if may_be_any(has_echoes):
        strongest = _strongest(counted, rank)
        plain = Mismatch.of(signal, strongest.steering.mT @ (strongest.beams @ signal))
        spare = (2 * rank * (sensors - count) - axes * count).clamp_min(0)
        tries = (count - rank) * math.log(data.measured.tables.beams)
        chance = tries + log_chance(plain.total, whole.total, spare, 1)
        # Echoes seldom leave the levels much more even than the phases.
        even = log_chance(plain.total, 2 * plain.level, sensors - 1, 1)
        has_echoes = has_echoes & (chance < even.clamp_max(math.log(ECHO_CHANCE)))
    # Sampling turns each eigenvector a little towards each of the noise's.
    sampling = variance.clamp_min(1 / USUAL_SNAPSHOTS) * power * (values[..., 0] + sensors * power)
    energy = real_inner(signal.flatten(1), signal.flatten(1)).clamp_min(1e-12)
    plain = plain._replace(phase=plain.phase - sensors * (sampling * is_clear).sum(1) / energy)
    spare = sensors - count.minimum(rank) - axes
    allowed = max(ALLOWED_PHASE, data.calibration_error)
    is_poor = plain.excess(sensors, spare, allowed) > 1
    return ~(is_doubtful & is_poor & ~has_echoes & is_clear.any(1))


def _strongest(fit: Projection, count: Tensor) -> Projection:
    """The fit of only the `(B,)` `count` sources whose beams hold the most power."""
    powers = real_inner(fit.steering @ fit.covariance.mT, fit.steering).sum(1)
    places = (powers.unsqueeze(-1) < powers.unsqueeze(-2)).sum(-1)
    found = fit.found & (places < count.unsqueeze(-1))
    steering = fit.steering * found[:, None, :, None]
    ridge, dimension = gram_ridge(steering, found), steering.shape[-1] - found.sum(-1, keepdim=True)
    return Projection.of(fit.covariance, fit.directions, found, steering, ridge, dimension)


def _with_best_beam(data: ImperfectData, fit: Projection) -> Projection:
    """The fit, with the grid's strongest direction for each item that has no source."""
    observation, is_empty = data.equalized, ~fit.found.any(-1, keepdim=True)
    peaks = observation.quadratic_form(observation.covariance).sum(1).argmax(-1, keepdim=True)
    directions = torch.where(is_empty[..., None], observation.directions_at(peaks), fit.directions)
    is_first = torch.arange(fit.found.shape[-1], device=peaks.device) == 0
    return project(observation, directions, fit.found | (is_empty & is_first))
