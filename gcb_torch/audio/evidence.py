"""The evidence that the bins' covariances hold one more source, and no echo or diffuse field.

With the earlier sources projected out, n dimensions are left, and a direction a holds the share

    x = aᴴ P R P a / (aᴴ P a · tr(P R))

of their power. For x > 1 / n, a source there raises the log-likelihood of a frame by
−ln(n x) − (n − 1) ln((1 − x) n / (n − 1)).
"""

import math

import torch
from torch import Tensor

from .._utils import linalg
from ..search.bins import forms_at
from ..search.observation import Observation
from ..search.projection import Projection, similarities
from ..search.screening import mean_diagonal
from .field import fit_in_noise, structure_of
from .weights import Bins

# A direction keeps at least this share of its length when the sources are projected out, which
# keeps the division by that length sound.
LEAST_LENGTH = 0.01
# Noise's gain is taken to reach this many times the root of the sum of the squared weights: with a
# standard deviation of 0.56 in each bin, about six of those.
CHANCE_SPREADS = 3.2
# The mean gain that a field which is not quite diffuse, or sensors that are not quite equal, give;
# and how much more in a diffuse field, which plane waves can mimic. Ablation: without either, empty
# rooms get sources.
LEAST_GAIN, DIFFUSE_GAIN = 0.012, 0.035
# An echo leaves many others unexplained. A source after the first must explain this share.
# Ablation: without this way in, a weaker source in the open is lost.
LEAST_PURITY = 0.8
# An array that is unlike its model leaves much unexplained too. So a source also passes with this
# share of the first one's evidence, or of `CLEAR` evidence if that is more. Ablation: at 0.25,
# echoes in rooms are counted, and without the second, the side lobes of a reversed station.
EQUAL_EVIDENCE, CLEAR = 0.5, 10.0
# Below this share of the strongest's power, a source needs that much more evidence. Ablation:
# without it, the background behind a tone is counted.
BACKGROUND = 0.1
# In a bin, a source may be an echo if most of it is correlated with the others.
ECHO_SHARE = 0.5
# Then it is one from 3 dB below the strongest, and none within 1 dB. Ablation: without that, two
# loudspeakers that play the same sound are one.
ECHO_LEVELS = (0.5, 0.8)
# Unless the two have steering vectors as alike as this cos²: those are the parts of one source that
# the model misses, such as a ping between the bins.
PARTS_ALIKE = 0.9
# Two coherent waves can mimic many fields, so one of two equal ones counts this much. Ablation: in
# full, a reversed station makes two sources of one.
COHERENT_WORTH = 0.2


def last_source_evidence(
    observation: Observation,
    covariance: Tensor,
    precisions: tuple[Tensor, Tensor],
    sources: Projection,
    bins: Bins,
    frames: float,
) -> Tensor:
    """`(B, 3)` the last source's evidence, its purity, and its evidence's share from steady bins.

    The purity is the share that it explains of all that the others left and that is unlike noise.
    It must pass in the noise that fits best without it, and also in that which fits best with it.
    `sources` is the fit of all of them to the observation's own covariance.
    """
    directions, steering = sources.directions, sources.steering
    weights, steadiness = bins.test_weights, bins.steadiness
    # Noise alone gains half of a χ² variable in half of the bins, at the best of many directions.
    beams = math.log(observation.tables.beams * weights.shape[-1])
    chance = weights.sum(-1) / 4 + CHANCE_SPREADS * weights.norm(dim=-1) + beams * weights.amax(-1)
    # Frames of unequal level are worth fewer.
    chance = chance * (2 - steadiness.mean(-1)) / frames
    diffuse = 1 - mean_diagonal(precisions[0]).reciprocal()
    threshold = chance + (weights * (LEAST_GAIN + DIFFUSE_GAIN * diffuse)).sum(-1) + 1e-12
    results, own, worth = [], weights, weights
    if steering.shape[2] > 1:
        uncorrelated, level = _beside_the_others(sources)
        apart, (low, high) = (uncorrelated / ECHO_SHARE).clamp(0, 1), ECHO_LEVELS
        # Any mix of a tone's echoes is one wavefront, which two waves fit better than one.
        equal = ((level - low) / (high - low)).clamp(0, 1) * (1 - bins.is_tone)
        equal = equal * (
            similarities(steering[:, :, -1:], steering[:, :, :-1]).amax(-1) < PARTS_ALIKE
        )
        leading = equal * (COHERENT_WORTH * level).clamp_max(1)
        own, worth = weights * apart.maximum(equal), weights * apart.maximum(leading)
    for precision in precisions:
        fit = fit_in_noise(covariance, precision, directions[:, :-1], steering[:, :, :-1])
        ratios, free = held_shares(fit, steering[:, :, -1:])
        gains = worth * frame_gains(ratios, free)[..., 0] / threshold.unsqueeze(-1)
        explained = (own * ((ratios[..., 0] - 1) / (free - 1)).square()).sum(-1)
        purity = explained / ((weights * structure_of(fit, frames).square()).sum(-1) + 1e-12)
        steady = (gains * steadiness).sum(-1) / (gains.sum(-1) + 1e-12)
        results.append(torch.stack([gains.sum(-1), purity, steady], dim=-1))
    return torch.where(results[0][:, :1] < results[1][:, :1], results[0], results[1])


def discounted(tests: Tensor, strengths: Tensor) -> Tensor:
    """`(B, K)` the evidence of `(B, K, 3)` tests, less for later sources that may be echoes.

    `strengths` holds each source's power over the strongest's.
    """
    evidence, purity, _ = tests.unbind(-1)
    first = evidence[:, :1].clamp_min(CLEAR)
    limit = torch.maximum(purity / LEAST_PURITY, evidence / (EQUAL_EVIDENCE * first))
    later = evidence * torch.where(limit < 1, limit**4 / evidence.clamp_min(1), 1)
    later = later * (strengths / BACKGROUND).clamp_max(1)
    return torch.cat([evidence[:, :1], later[:, 1:]], dim=1)


def _beside_the_others(fit: Projection) -> tuple[Tensor, Tensor]:
    """`(B, F)` the last source's uncorrelated share, and its power over the others' highest."""
    signals = fit.sources()
    powers = signals.diagonal(dim1=-2, dim2=-1).real.clamp_min(0) + 1e-9
    inverse = linalg.inverse(signals + (1e-3 * powers).diag_embed())
    last, others = powers[..., -1:], powers[..., :-1]
    uncorrelated = 1 / (last[..., 0] * inverse[..., -1, -1].real)
    return uncorrelated, last[..., 0] / others.amax(-1)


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
