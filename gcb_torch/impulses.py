"""A covariance that impulses do not spoil: heavy tails, spikes on single sensors, and bursts.

With the present estimate R, and P = R⁻¹, each round does three things:

- A sample that lies far from what the other sensors predict, xₙ − (P x)ₙ / Pₙₙ, is replaced by that
  prediction. Unlike clipping, this does not distort a strong source.
- A snapshot loses its weight if q = xᴴ P x is far above the median.
- It also does if it is likelier under a second covariance, which the rejected snapshots make. A
  burst from one direction would otherwise creep into R, where it no longer looks unusual.

The constants were chosen on the tuning seed of benchmarks/noise.py.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._utils import linalg
from ._utils.capture import is_compiled
from ._utils.devices import full_precision
from ._utils.tensors import TensorLike, squared_magnitude
from .covariance import as_snapshots, sample_covariance
from .search.hermitian import loaded

ROUNDS = 6
# A sample is half replaced at this multiple of the median squared prediction error. Gaussian noise
# passes that with a probability of 2⁻⁸.
SPIKE_RATIO = 8.0
# A snapshot has half its weight this many standard deviations of q above the median.
TAIL_DEVIATIONS = 4.0
# The first round, which has no R yet, halves the weight at this multiple of the median power.
START_RATIO = 2.0
# R is loaded as if by this many snapshots of white noise for each sensor.
LOADING_SNAPSHOTS = 0.5
# Under this multiple of the median q, the odds of a burst fall with this power of q.
SMALL_RATIO, SMALL_POWER = 1.3, 6
# Beyond so many deviations of its logarithm, Gaussian noise gives q about this mean excess.
CHANCE_DEVIATIONS, CHANCE_EXCESS = 2.5, 1e-3


class Cleaned(NamedTuple):
    """Snapshots without their impulses.

    Attributes:
        samples: `(..., N, L)`, with spikes replaced.
        weights: `(..., 1, L)` from 0 to 1.
        excess: `(..., 1, 1)` the impulses' power over the rest's, both after whitening.
    """

    samples: Tensor
    weights: Tensor
    excess: Tensor


def robust_covariance(snapshots: TensorLike) -> Tensor:
    """The `(..., N, N)` covariance of `(..., N, L)` snapshots, with their impulses left out.

    It withstands heavy-tailed noise, spikes on single sensors and bursts, while most of the samples
    are clean. Snapshots with no impulses give about their `sample_covariance`, so powers keep their
    meaning. A source that is on for less than half of the time is a burst, and is suppressed too.

    It is differentiable, takes any L, and does a fixed amount of work with no wait for the device.

    Examples:
        >>> import torch
        >>> from gcb_torch import robust_covariance
        >>> snapshots = torch.randn(4, 5000, dtype=torch.complex64)
        >>> snapshots[:, :25] += 1000
        >>> robust_covariance(snapshots).diagonal().real.round().tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    samples, weights, _ = clean(as_snapshots(snapshots))
    return sample_covariance(samples, weights)


def clean(samples: Tensor) -> Cleaned:
    """Find the impulses in complex `(..., N, L)` snapshots."""
    if is_compiled():  # Its rounds would take minutes to compile, and gain nothing.
        return torch.compiler.disable(clean)(samples)
    rounding = torch.finfo(samples.real.dtype)
    peak = samples.detach().abs().amax((-2, -1), keepdim=True).clamp_min(rounding.tiny**0.5)
    powers = squared_magnitude(samples / peak)
    # Each channel is brought to a median power of 1, so that its gain does not matter.
    floor = rounding.eps**2 * (powers.mean((-2, -1), keepdim=True) + rounding.eps)
    gains = (_median(powers, -1) + floor).sqrt() * peak
    scaled = samples / gains
    with full_precision(samples.device):
        repaired, weights, distances = _rounds(scaled)

    sensors, length = samples.shape[-2:]
    # The logarithm of q has this deviation, from the noise and from the error of R.
    spread = math.sqrt(1 / sensors + 1 / max(length - sensors, length / sensors))
    excess = (distances - math.exp(CHANCE_DEVIATIONS * spread)).relu().mean(-1, keepdim=True)
    # Nothing is changed for an excess that chance gives, or that R's own scatter would hide.
    kept = _below(excess, 1 / length + 1 / (sensors * math.sqrt(length)) + CHANCE_EXCESS, 8)
    repaired, weights = repaired + kept * (scaled - repaired), weights + kept * (1 - weights)
    return Cleaned(repaired * gains, weights, excess)


def _rounds(samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The repaired samples, their weights, and the q of the given samples over its median."""
    sensors, length = samples.shape[-2:]
    eps, powers = torch.finfo(samples.real.dtype).eps, squared_magnitude(samples)
    repaired = samples * _below(powers / _median(powers, -2).clamp_min(1), SPIKE_RATIO, 4)
    weights = _below(
        _over_median(squared_magnitude(repaired).mean(-2, keepdim=True)), START_RATIO, 2
    )
    bursts, noise = (1 - weights).square(), torch.ones_like(weights[..., 0, 0])
    loading, burst_distances = sensors / (sensors + length / LOADING_SNAPSHOTS), None
    for _ in range(ROUNDS):
        shares = weights / weights.sum(-1, keepdim=True)
        plain = (repaired * shares) @ repaired.mH
        # The noise is the eigenvalues' harmonic mean, which strong sources hardly raise.
        for _ in range(2):
            covariance = loaded(plain, loading * noise + 100 * eps * sensors)
            precision = linalg.inverse(covariance)
            diagonal = precision.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
            noise = 1 / diagonal.mean((-2, -1))
        # Two spikes in a snapshot spoil each other's prediction, until one is repaired.
        for _ in range(2):
            errors = samples - repaired + precision @ repaired / diagonal
            sizes = squared_magnitude(errors) * diagonal
            usual = (own := _median(sizes, -2)).maximum(_median(own, -1)).clamp_min(eps)
            repaired = samples - errors * (1 - _below(sizes / usual, SPIKE_RATIO, 4))

        distances = _left_out(repaired, precision, shares)
        unit = _median(distances, -1).clamp_min(eps) / sensors
        distances = distances / unit
        # Both kinds of snapshot follow Student's law with two degrees of freedom, whose weights
        # keep the loudest from setting the bursts' covariance alone.
        before = distances if burst_distances is None else burst_distances
        count = bursts.sum(-1, keepdim=True)
        added = bursts / (count + 1) * (sensors + 1) / (before.clamp_min(sensors) + 1)
        with_bursts = covariance + (repaired * added) @ repaired.mH
        other = linalg.inverse(with_bursts)
        burst_distances = _left_out(repaired, other, shares + added) / unit
        odds = (sensors + 1) * ((distances + 1) / (burst_distances + 1)).log()
        odds = odds - linalg.log_determinant(precision @ with_bursts)[..., None, None]
        smallness = (distances / (sensors * SMALL_RATIO)).clamp(eps, 1).log()
        bursts = (odds + ((count + 0.1) / length).log() + SMALL_POWER * smallness).sigmoid()
        limit = 1 + TAIL_DEVIATIONS / math.sqrt(sensors)
        weights = _below(distances / sensors, limit, 6) * (1 - bursts) + eps**4
    spikes = (squared_magnitude(samples - repaired) * diagonal).sum(-2, keepdim=True)
    return repaired, weights, (distances + spikes / unit) / sensors


def _left_out(samples: Tensor, precision: Tensor, shares: Tensor) -> Tensor:
    """`(..., 1, L)` each snapshot's q under the covariance without its own share."""
    distances = (samples.conj() * (precision @ samples)).real.sum(-2, keepdim=True).relu()
    return distances / (1 - shares * distances).clamp_min(0.05)


def _below(values: Tensor, limit: float, order: int) -> Tensor:
    """A smooth step from 1 well under the limit to 0 well over it."""
    return 1 / (1 + (values / limit).clamp_max(1e4) ** order)


def _median(values: Tensor, axis: int) -> Tensor:
    """The median of the values that are not 0, as those of a squelch or a gap are."""
    heard = values.masked_fill(values == 0, torch.nan)
    return heard.nanmedian(axis, keepdim=True).values.nan_to_num(0.0)


def _over_median(values: Tensor) -> Tensor:
    return values / _median(values, -1).clamp_min(torch.finfo(values.dtype).eps)
