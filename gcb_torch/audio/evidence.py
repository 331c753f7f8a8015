"""The evidence that the bins' covariances hold one more source, and no echo or diffuse field.

With the earlier sources projected out, n dimensions are left, and a direction a holds the share

    x = aᴴ P R P a / (aᴴ P a · tr(P R))

of their power. For x > 1 / n, a source there raises the log-likelihood of a frame by
−ln(n x) − (n − 1) ln((1 − x) n / (n − 1)).
"""

import math

import torch
from torch import Tensor

from ..search.bins import forms_at, relative_frequency
from ..search.observation import Observation
from ..search.projection import Projection
from ..search.screening import mean_diagonal
from .field import fit_in_noise, output_snr, structure_of
from .weights import Bins

# A direction keeps at least this share of its length when the sources are projected out.
LEAST_LENGTH = 0.01
# The mean gain that a field which is not quite diffuse, or sensors that are not quite equal, give.
LEAST_GAIN = 0.012
# Plane waves can mimic a diffuse field, so in one they need this much more.
DIFFUSE_GAIN = 0.035
# An echo leaves many others unexplained. A source after the first must explain this share.
LEAST_PURITY = 0.8
# An array that is unlike its model leaves much unexplained too. So a source also passes with this
# share of the first one's evidence, or of `CLEAR` evidence if that is more.
EQUAL_EVIDENCE, CLEAR = 0.5, 10.0
# In a bin, a source may be an echo if less than this share of it is uncorrelated with the others.
ECHO_SHARE = 0.5
# Then it is one below the first of these shares of the strongest's power, and none above the
# second.
ECHO_LEVELS = (0.5, 0.8)
# Two coherent waves can mimic many fields, so one of two equal ones counts this much.
COHERENT_WORTH = 0.2


def last_source_evidence(
    observation: Observation,
    covariance: Tensor,
    precisions: tuple[Tensor, Tensor],
    sources: Projection,
    bins: Bins,
    frames: float,
) -> Tensor:
    """`(B, 3)` the last source's evidence, that from steady bins alone, and its purity.

    The purity is the share that it explains of all that the others left and that is unlike noise.
    It must pass in the noise that fits best without it, and also in that which fits best with it.
    `sources` is the fit of all of them to the observation's own covariance.
    """
    directions, steering = sources.directions, sources.steering
    weights, steadiness = bins.test_weights, bins.steadiness
    # Noise alone gains half of a χ² variable in half of the bins, at the best of many directions.
    beams = math.log(observation.tables.beams * weights.shape[-1])
    chance = weights.sum(-1) / 4 + 3.2 * weights.norm(dim=-1) + beams * weights.amax(-1)
    # Frames of unequal level are worth fewer.
    chance = chance * (2 - steadiness.mean(-1)) / frames
    diffuse = 1 - mean_diagonal(precisions[0]).reciprocal()
    threshold = chance + (weights * (LEAST_GAIN + DIFFUSE_GAIN * diffuse)).sum(-1) + 1e-12
    results, own, worth = [], weights, weights
    if steering.shape[2] > 1:
        uncorrelated, level = _beside_the_others(observation, sources, weights, frames)
        apart, (low, high) = (uncorrelated / ECHO_SHARE).clamp(0, 1), ECHO_LEVELS
        # Any mix of a tone's echoes is one wavefront, which two waves fit better than one.
        equal = ((level - low) / (high - low)).clamp(0, 1) * (1 - bins.is_tone)
        leading = equal * (COHERENT_WORTH * level).clamp_max(1)
        own, worth = weights * apart.maximum(equal), weights * apart.maximum(leading)
    for precision in precisions:
        fit = fit_in_noise(covariance, precision, directions[:, :-1], steering[:, :, :-1])
        ratios, free = held_shares(fit, steering[:, :, -1:])
        gains = worth * frame_gains(ratios, free)[..., 0] / threshold.unsqueeze(-1)
        explained = (own * ((ratios[..., 0] - 1) / (free - 1)).square()).sum(-1)
        purity = explained / ((weights * structure_of(fit, frames).square()).sum(-1) + 1e-12)
        results.append(torch.stack([gains.sum(-1), (gains * steadiness).sum(-1), purity], dim=-1))
    return torch.where(results[0][:, :1] < results[1][:, :1], results[0], results[1])


def without_echoes(tests: Tensor) -> Tensor:
    """`(B, K, 2)` the evidence of `(B, K, 3)` tests, less for later sources that may be echoes."""
    evidence, purity = tests[..., :2], tests[..., 2:]
    first = evidence[:, :1, :1].clamp_min(CLEAR)
    limit = torch.maximum(purity / LEAST_PURITY, evidence[..., :1] / (EQUAL_EVIDENCE * first)) ** 4
    later = evidence * torch.where(limit < 1, limit / evidence[..., :1].clamp_min(1), 1)
    return torch.cat([evidence[:, :1], later[:, 1:]], dim=1)


def _beside_the_others(
    observation: Observation, fit: Projection, weights: Tensor, frames: float
) -> tuple[Tensor, Tensor]:
    """`(B, F)` the last source's uncorrelated share, and its power over the others' highest."""
    signals = fit.sources()
    powers = signals.diagonal(dim1=-2, dim2=-1).real.clamp_min(0) + 1e-9
    inverse = torch.linalg.inv_ex(signals + (1e-3 * powers).diag_embed()).inverse
    last, others = powers[..., -1:], powers[..., :-1]
    coherence = signals[..., -1, :-1] * (last * others).rsqrt()
    weights = weights * output_snr(fit)[..., -1].clamp_max(1)
    delayed = _delayed_share(relative_frequency(observation), coherence, weights, frames)
    uncorrelated = 1 / (last[..., 0] * inverse[..., -1, -1].real)
    return uncorrelated.minimum(1 - delayed), last[..., 0] / others.amax(-1)


def _delayed_share(
    frequencies: Tensor, coherence: Tensor, weights: Tensor, frames: float
) -> Tensor:
    """`(B, 1)` how much of a signal is a delayed copy of another, from `(B, F, K)` coherences.

    A delay of t frames lowers the coherence in each bin to the window's autocorrelation at t, so
    one bin cannot show a late echo. But the phase then turns by t from each bin to the next, and a
    transform over the bins finds that, up to half a frame.
    """
    if len(frequencies) < 2 or not len(coherence):
        return weights[:, :1] * 0
    places = ((frequencies - frequencies.amin()) / frequencies.diff().abs().amin()).round().long()
    weights, size = weights / (weights.sum(-1, keepdim=True) + 1e-12), 4 * (int(places.max()) + 1)
    lattice = coherence.new_zeros(len(coherence), size, coherence.shape[-1])
    lattice = lattice.index_add(1, places, weights.unsqueeze(-1) * coherence)
    # The highest of `size` values from unrelated signals, where neighbouring bins count as one.
    chance = weights.norm(dim=-1, keepdim=True) * math.sqrt(2 * math.log(size) / frames)
    lags = torch.fft.fftfreq(size, dtype=weights.dtype, device=weights.device).abs()
    turns = 2 * math.pi * lags
    window = (1 - lags) * (2 + turns.cos()) / 3 + turns.sin() / (2 * math.pi)
    peak, lag = torch.fft.fft(lattice, dim=1).abs().amax(-1).max(-1, keepdim=True)
    return (peak / window[lag]).square().clamp_max(1) * (peak > 2 * chance)


def held_shares(fit: Projection, rows: Tensor) -> tuple[Tensor, int]:
    """`(B, F, P)` n x, from 1 to n, for the `([B,] F, P, N)` steering vectors, and n."""
    (count, sensors), projector = fit.steering.shape[-2:], fit.projector()
    passed = projector @ fit.covariance @ projector / fit.noise[..., None, None]
    held, lengths = forms_at(torch.stack([passed, projector], dim=1), rows).unbind(1)
    free = sensors - count
    return (held / lengths.clamp_min(LEAST_LENGTH * sensors)).clamp_(1, free - 1e-3), free


def frame_gains(ratios: Tensor, free: int) -> Tensor:
    """The rise of a frame's log-likelihood, from n x and n."""
    return ((free - ratios) / (free - 1)).log_().mul_(1 - free).sub_(ratios.log())
