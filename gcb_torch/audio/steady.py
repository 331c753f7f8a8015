"""Greedy search in the bins' covariances, which hold all the evidence on steady sound.

Sources are added one at a time, where the likelihood of `field.py` rises most. After each,
Gauss–Newton steps move all together, and `evidence.py` judges the newest.
"""

import torch
from torch import Tensor, nn

from ..search.observation import Observation
from ..search.projection import Projection
from .aliases import among_aliases
from .candidates import Candidates, Resolution, within
from .evidence import LEAST_GAIN, discounted, frame_gains, held_shares, last_source_evidence
from .field import DIFFUSE_SHARES, Field, fit_in_noise, output_snr, structure_of, with_loading
from .grids import coarse_points
from .newton import newton_step, slopes_and_curvatures, standard_errors
from .spread import error_bars
from .weights import LEAST_STRENGTH, TONE_WIDTH, Bins

# White noise that is added to each bin, as a share of its power, to hide the sensors' errors: about
# those of 0.5 dB and 5°.
LOADING = 0.01
# After every other step, each bin chooses its noise model again. Ablation: 3 steps do as well.
NEWTON_STEPS = 5
# In choosing a source, a tone's bin counts more by this multiple of its share of power.
# Ablation: at 0, a broadband source is chosen first, and absorbs much of a louder tone.
TONE_PRECEDENCE = 40.0
# A tone's echoes stay coherent with it, so they never average out as a diffuse field does. This
# loading keeps a bin that happens to fit some direction well from outweighing the others. Ablation:
# simulations do as well without it, but a measured tone outdoors is then 25° off and has a ghost.
TONE_LOADING, TONE_DIFFUSE = 0.5, 0.95
# Hann frames that overlap by half are worth 1 / (1 + 2 / 6²) independent ones each.
FRAME_WORTH = 0.95
# Echoes also turn all bins alike, which their scatter cannot show. So the error bars grow by this
# multiple of the share of what is left that is unlike noise. Ablation: at 0, they cover less.
ECHO_ERROR = 1.5
# The sources are all there is if the last explains this share, and steady if this share of the bins
# is. Ablation: if that never holds, the noise between sparse pings is counted.
COMPLETE = 0.9
# A limit on cost. In more dimensions, what is left may look like noise and still hold a source.
MOST_JUDGED = 16


def steady_sources(
    observation: Observation,
    field: Field,
    bins: Bins,
    num_frames: int,
    resolution: Resolution,
    counts: tuple[int, int],
) -> tuple[Candidates, Tensor, Tensor]:
    """The sources in the order of their finding, how steady each is, and whether they are all.

    At least and at most `counts` are sought, fewer than N, until only noise is left.
    """
    tables, plain, frames = observation.tables, observation.covariance, FRAME_WORTH * num_frames
    identity = torch.eye(plain.shape[-1], dtype=plain.dtype, device=plain.device)
    # The bins beside a tone hold its leakage, which has the phases of another frequency.
    tones = nn.functional.pad(bins.is_tone * bins.shares, (TONE_WIDTH, TONE_WIDTH))
    tones = tones.unfold(-1, 2 * TONE_WIDTH + 1, 1).amax(-1)
    echoes = TONE_LOADING * tones / (bins.shares + 0.01 * tones + 1e-12)
    diffuse = echoes[..., None, None] * field.covariances[:, DIFFUSE_SHARES.index(TONE_DIFFUSE)]
    covariance, weights = plain + LOADING * identity + diffuse, bins.steady_weights
    steady_power = bins.shares * bins.steadiness.clamp_min(LEAST_STRENGTH)
    turns = weights * (1 + TONE_PRECEDENCE * bins.is_tone * bins.shares)
    # The loading would lower a tone's weight in placing its own source, so that is made up for.
    pulls = weights * (1 + TONE_LOADING / LOADING * bins.is_tone)
    points = coarse_points(tables)
    starts, rows = tables.directions[points], observation.steering_at(points[None])[0].detach()

    directions = starts.new_empty(len(plain), 0, starts.shape[-1])
    gaps = torch.empty_like(directions)  # From each direction to its farthest alias.
    steering = plain.new_empty(*plain.shape[:2], 0, plain.shape[-1])
    precision = field.likeliest(covariance, steering)
    stages: list[tuple[Tensor, ...]] = []
    tests: list[Tensor] = []
    seeking = torch.ones_like(observation.counts, dtype=torch.bool)
    for stage in range(counts[1]):
        if stage and not seeking.any():
            stages.append(tuple(torch.cat([each, each[:, -1:]], dim=1) for each in stages[-1]))
            tests.append(torch.zeros_like(tests[-1]))
            continue
        with torch.no_grad():
            fit = fit_in_noise(covariance, precision, directions, steering)
            gains = frame_gains(*held_shares(fit, rows))
            score = (turns.unsqueeze(1) @ gains)[:, 0] + 1
            height, pick = (score * ~resolution.close(directions, starts[None]).any(1)).max(-1)
        directions = torch.cat([directions, starts[pick].unsqueeze(1)], dim=1)
        steering = observation.steering_towards(directions)
        gaps = nn.functional.pad(gaps, (0, 0, 0, 1))
        earlier, precision = precision, field.likeliest(covariance, steering)
        for step in range(NEWTON_STEPS + 1):
            unloaded = fit_in_noise(plain, precision, directions, steering)
            fit = with_loading(unloaded, LOADING + echoes)
            slopes, curvatures = slopes_and_curvatures(observation, fit, pulls)
            if step < NEWTON_STEPS:
                directions = newton_step(tables, directions, slopes, curvatures)
                if step == 1 and bins.tones.any():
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
            held = _held(fit)
            strength = (steady_power.unsqueeze(1) @ held)[:, 0]
            bars = error_bars(
                observation, directions, errors, _wavefronts(unloaded), weights[..., None] * held
            )
            test = last_source_evidence(
                observation, covariance, (earlier, precision), unloaded, bins, frames
            )
            # Two bins of one tone seem to come from slightly different directions.
            is_new = (height > 0) & ~resolution.confused(directions, errors)
            tests.append(test * (seeking & is_new).unsqueeze(-1))
            free = plain.shape[-1] - stage - 1
            if stage + 1 >= counts[0] and free <= MOST_JUDGED:
                # Noise leaves 0.56 / L, and the weakest source that counts adds its gain × 2 / n.
                left = (free - 1) * (weights * structure.square()).sum(-1)
                allowed = (0.56 + 1.5 / free) / frames + 2 * LEAST_GAIN / free
                seeking = seeking & (left > allowed * weights.sum(-1))
        stages.append((directions, errors, bars.maximum(gaps / 2), strength))
    return _conclude(stages, torch.stack(tests, dim=1))


def _held(fit: Projection) -> Tensor:
    """`(B, F, K)` each source's share of a bin's power."""
    snr = output_snr(fit)
    return snr / (snr.sum(-1, keepdim=True) + fit.steering.shape[-1])


def _wavefronts(fit: Projection) -> Tensor:
    """`(B, F, K, N)` each source's steering vector, plus what is left that goes with its signal."""
    heard, powers = fit.heard.conj(), fit.sources().diagonal(dim1=-2, dim2=-1).real
    return powers.unsqueeze(-1) * fit.steering + heard - heard @ fit.beams.mT @ fit.steering


def _conclude(stages: list[tuple[Tensor, ...]], tests: Tensor) -> tuple[Candidates, Tensor, Tensor]:
    """Take the sources as they stood when the last that passed its test was added."""
    strengths = torch.stack([s[:, -1] / (s.amax(1) + 1e-12) for *_, s in stages], dim=1)
    # Equal sources hide each other, so one that passes vouches for those before it.
    evidence = discounted(tests, strengths).flip(1).cummax(1).values.flip(1)
    last = ((evidence > 1).sum(-1, keepdim=True) - 1).clamp_min(0)
    places = torch.arange(len(stages), device=tests.device)
    items = torch.arange(len(tests), device=tests.device).unsqueeze(1)

    def chosen(values: tuple[Tensor, ...]) -> Tensor:
        padded = [torch.cat([each, values[-1][:, each.shape[1] :]], dim=1) for each in values]
        return torch.stack(padded, dim=1)[items, torch.maximum(last, places), places]

    directions, errors, bars, strength = map(chosen, zip(*stages, strict=True))
    final = tests[items, last][:, 0]
    is_complete = (final[:, 0] > 1) & (final[:, 1] > COMPLETE)
    return Candidates(directions, errors, bars, evidence, strength), tests[..., 2], is_complete
