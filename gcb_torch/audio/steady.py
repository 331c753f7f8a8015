"""Greedy search in the bins' covariances, which hold all the evidence on steady sound.

Sources are added one at a time, where the likelihood of `field.py` rises most. After each,
Gauss–Newton steps move all together, and `evidence.py` judges the newest.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..search.observation import Observation
from ..search.projection import Projection
from .aliases import among_aliases
from .candidates import Candidates, Resolution, within
from .evidence import LEAST_GAIN, frame_gains, held_shares, last_source_evidence
from .field import DIFFUSE_SHARES, Field, fit_in_noise, output_snr, structure_of, with_loading
from .grids import coarse_points
from .newton import newton_step, slopes_and_curvatures, standard_errors
from .weights import LEAST_STRENGTH, TONE_WIDTH, bin_weights, power_shares, tone_bins

# White noise that is added to each bin, as a share of its power, to hide the sensors' errors.
LOADING = 0.01
# More is added for each source: this multiple of the spread of its steering vector within a bin.
SMEAR_MARGIN = 5.0
# After every other step, each bin chooses its noise model again.
NEWTON_STEPS = 5
# A tone's echoes stay coherent with it, so they never average out as a diffuse field does. This
# loading keeps a bin that happens to fit some direction well from outweighing the others.
TONE_LOADING, TONE_DIFFUSE = 0.5, 0.95
# In the choice of the next source, a tone's bin counts more by this multiple of its share of power.
TONE_PRECEDENCE = 40.0
# Hann frames that overlap by half are worth this many independent ones each.
FRAME_WORTH = 0.95
# Echoes also turn all bins alike, which their scatter cannot show. So the error bars grow by this
# multiple of the share of what is left that is unlike noise.
ECHO_ERROR = 1.5
# The most evidence for a source whose error bars overlap another one's.
CONFUSED = 0.1
# Beside a source with this much evidence, one with less counts as weaker than it seems.
CLEAR = 5.0
# The sources are all there is if the last explains this share, and steady if this much of them is.
COMPLETE = 0.9
# In more dimensions than this, what is left may look like noise and still hold a source.
MOST_JUDGED = 16


@dataclass(frozen=True)
class SteadySources:
    """What the covariances of B items show.

    Attributes:
        candidates: in the order in which they were added.
        steady_evidence: `(B, C)` their evidence from the steady bins alone.
        complete: `(B,)` whether the sources leave nothing unexplained.
        steady: `(B,)` whether their sound is steady.
    """

    candidates: Candidates
    steady_evidence: Tensor
    complete: Tensor
    steady: Tensor


def steady_sources(
    observation: Observation,
    field: Field,
    steadiness: Tensor,
    num_frames: int,
    resolution: Resolution,
    counts: tuple[int, int],
) -> SteadySources:
    """Seek sources: at least and at most `counts`, fewer than N, until only noise is left.

    The `(B, F)` steadiness runs from 0 for bursts to 1.
    """
    tables, plain, frames = observation.tables, observation.covariance, FRAME_WORTH * num_frames
    identity = torch.eye(plain.shape[-1], dtype=plain.dtype, device=plain.device)
    shares, weights = power_shares(observation), bin_weights(observation, steadiness)
    # The bins beside a tone hold its leakage, which has the phases of another frequency.
    tones = nn.functional.pad(tone_bins(observation) * shares, (TONE_WIDTH, TONE_WIDTH))
    tones = tones.unfold(-1, 2 * TONE_WIDTH + 1, 1).amax(-1)
    echoes = TONE_LOADING * tones / (shares + 0.01 * tones + 1e-12)
    loading = LOADING + echoes
    loads = (
        LOADING * identity
        + echoes[..., None, None] * field.covariances[:, DIFFUSE_SHARES.index(TONE_DIFFUSE)]
    )
    covariance = plain + loads
    # The loading must not cost a tone its say in where its own source lies.
    pulls = weights * (1 + TONE_LOADING / LOADING * tone_bins(observation))
    # Nor its turn: a broadband source that is chosen first absorbs much of a louder tone.
    turns = weights * (1 + TONE_PRECEDENCE * tone_bins(observation) * shares)
    points = coarse_points(tables)
    starts, rows = tables.directions[points], observation.steering_at(points[None])[0].detach()
    # Under a Hann window, the variance of a bin's frequencies is a third of its spacing squared.
    spacings = tables.response.phase_positions.detach().diff(dim=0).square().sum((1, 2)).to(shares)
    smear = spacings.min() / 6 if len(spacings) else 0.0

    directions = starts.new_empty(len(plain), 0, starts.shape[-1])
    gaps = torch.empty_like(directions)  # From each direction to its farthest alias.
    steering = plain.new_empty(*plain.shape[:2], 0, plain.shape[-1])
    precision, loaded = field.likeliest(covariance, steering), covariance.detach()
    stages: list[tuple[Tensor, ...]] = []
    tests: list[Tensor] = []
    seeking = torch.ones_like(observation.counts, dtype=torch.bool)
    for stage in range(counts[1]):
        if stage and not seeking.any():
            stages.append(tuple(torch.cat([each, each[:, -1:]], dim=1) for each in stages[-1]))
            tests.append(torch.zeros_like(tests[-1]))
            continue
        with torch.no_grad():
            fit = fit_in_noise(loaded, precision, directions, steering)
            gains = frame_gains(*held_shares(fit, rows))
            score = (turns.unsqueeze(1) @ gains)[:, 0] + 1
            height, pick = (score * ~resolution.close(directions, starts[None]).any(1)).max(-1)
        directions = torch.cat([directions, starts[pick].unsqueeze(1)], dim=1)
        steering = observation.steering_towards(directions)
        gaps = nn.functional.pad(gaps, (0, 0, 0, 1))
        earlier, precision = precision, field.likeliest(covariance, steering)
        for step in range(NEWTON_STEPS + 1):
            unloaded = fit_in_noise(plain, precision, directions, steering)
            fit = with_loading(unloaded, loading)
            slopes, curvatures = slopes_and_curvatures(observation, fit, pulls)
            if step < NEWTON_STEPS:
                directions = newton_step(tables, directions, slopes, curvatures, resolution)
                if step == 1 and tones.any():
                    own = weights * _held(fit)[..., -1]
                    jump, gaps[:, -1:] = among_aliases(
                        observation, directions[:, -1:], own, resolution.azimuth_only
                    )
                    jumps = nn.functional.pad(jump, (0, 0, stage, 0))
                    directions = within(tables.grid, directions + jumps)
                steering = observation.steering_towards(directions)
            if step % 2 and step < NEWTON_STEPS:
                precision = field.likeliest(covariance, steering)
        structure = structure_of(fit_in_noise(covariance, precision, directions, steering), frames)
        variances = pulls * (1 / frames + structure)
        errors = standard_errors(tables, directions, slopes, curvatures, variances)
        echoic = (weights * structure).sum(-1) / (weights.sum(-1) + 1e-12)
        errors = errors * (1 + ECHO_ERROR * echoic)[:, None, None]
        with torch.no_grad():
            held = _held(fit) * (1 + loading[..., None])
            strength = ((shares * steadiness.clamp_min(LEAST_STRENGTH)).unsqueeze(1) @ held)[:, 0]
            test = last_source_evidence(
                observation, loaded, (earlier, precision), unloaded, steadiness, frames
            )
            distinct = ~resolution.confused(directions, errors)
            test[:, :2] *= torch.where(distinct, 1, CONFUSED / test[:, 0].clamp_min(1))[:, None]
            tests.append(test * (seeking & (height > 0)).unsqueeze(-1))
            free = plain.shape[-1] - stage - 1
            if stage + 1 >= counts[0] and free <= MOST_JUDGED:
                # Noise leaves 0.56 / L, and the weakest source that counts adds its gain × 2 / n.
                left = (free - 1) * (weights * structure.square()).sum(-1)
                allowed = (0.56 + 1.5 / free) / frames + 2 * LEAST_GAIN / free
                seeking = seeking & (left > allowed * weights.sum(-1))
            explained = (1 + loading - fit.noise).clamp(0, 1)[..., None, None]
            loaded = covariance + explained * (loads + SMEAR_MARGIN * smear * identity)
        stages.append((directions, errors.maximum(gaps / 2), strength))
    return _conclude(stages, torch.stack(tests, dim=1))


def _held(fit: Projection) -> Tensor:
    """`(B, F, K)` each source's share of a bin's power."""
    snr = output_snr(fit)
    return snr / (snr.sum(-1, keepdim=True) + fit.steering.shape[-1])


def _conclude(stages: list[tuple[Tensor, ...]], tests: Tensor) -> SteadySources:
    """Take the sources as they stood when the last that passed its test was added."""
    # Equal sources hide each other, so one that passes vouches for those before it.
    evidence = tests[..., :2].flip(1).cummax(1).values.flip(1)
    last = ((evidence[..., 0] > 1).sum(-1, keepdim=True) - 1).clamp_min(0)
    places = torch.arange(len(stages), device=tests.device)
    items = torch.arange(len(tests), device=tests.device).unsqueeze(1)

    def chosen(values: tuple[Tensor, ...]) -> Tensor:
        padded = [torch.cat([each, values[-1][:, each.shape[1] :]], dim=1) for each in values]
        return torch.stack(padded, dim=1)[items, torch.maximum(last, places), places]

    directions, errors, strength = map(chosen, zip(*stages, strict=True))
    # One harmonic of a hum may come mostly as an echo, which must not outrank the rest.
    strength = strength * (evidence[..., 0] / evidence[:, :1, 0].clamp(1, CLEAR)).clamp_max(1)
    final = tests[items, last][:, 0]
    steady = ((evidence[..., 1] > COMPLETE * evidence[..., 0]) | (places > last)).all(-1)
    return SteadySources(
        Candidates(directions, errors, evidence[..., 0], strength),
        evidence[..., 1],
        (final[:, 0] > 1) & (final[:, 2] > COMPLETE),
        steady,
    )
