"""Greedy search in the bins' covariances, which hold all the evidence on steady sound.

Sources are added one at a time, where the likelihood of `field.py` rises most. With the earlier
ones projected out, n dimensions are left, and a direction a holds the share

    x = aᴴ P R P a / (aᴴ P a · tr(P R))

of their power. For x > 1 / n, a source there raises the log-likelihood of a frame by
−ln(n x) − (n − 1) ln((1 − x) n / (n − 1)). After each, Gauss–Newton steps move all together.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..search.bins import forms_at
from ..search.observation import Observation
from ..search.screening import mean_diagonal
from ..search.tables import Tables
from .candidates import Candidates, Resolution
from .field import Field, Fit
from .newton import newton_step, slopes_and_curvatures, standard_errors

# White noise that is added to each bin, as a share of its power, to hide the sensors' errors.
LOADING = 0.01
# More is added for each source: this multiple of the spread of its steering vector within a bin.
SMEAR_MARGIN = 5.0
# A direction keeps at least this share of its length when the sources are projected out.
LEAST_LENGTH = 0.01
# The search starts from points at most this many degrees apart.
COARSEST_STEP = 12.0
# After every other step, each bin chooses its noise model again.
NEWTON_STEPS = 5
# Bins with bursts count this much beside steady ones, as their onsets tell more.
BURST_WEIGHT, BURST_STRENGTH = 0.05, 0.3
# A bin holds a tone if it is this many times as strong as those `TONE_WIDTH` bins to each side.
TONE_PROMINENCE, TONE_WIDTH = 40.0, 3
# A tone's echoes stay coherent with it, so they never average out as a diffuse field does. This
# loading keeps a bin that happens to fit some direction well from outweighing the others.
TONE_LOADING = 0.5
# Hann frames that overlap by half are worth this many independent ones each.
FRAME_WORTH = 0.95
# The mean gain that a field which is not quite diffuse, or sensors that are not quite equal, give.
LEAST_GAIN = 0.012
# Two or three plane waves can mimic a diffuse field, so there the later ones need this much more.
DIFFUSE_GAIN = 0.025
# An echo leaves many others unexplained. A source after the first must explain this share.
LEAST_PURITY = 0.8
# The sources are all there is if the last explains this share, and this much of them is steady.
COMPLETE = 0.9
# In more dimensions than this, what is left may look like noise and still hold a source.
MOST_JUDGED = 16


@dataclass(frozen=True)
class SteadySources:
    """What the covariances of B items show.

    Attributes:
        candidates: in the order in which they were added.
        steady_evidence: `(B, C)` their evidence from the steady bins alone.
        complete: `(B,)` whether the sound is steady, and its sources leave nothing unexplained.
    """

    candidates: Candidates
    steady_evidence: Tensor
    complete: Tensor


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
    shares, weights = power_shares(observation), _bin_weights(observation, steadiness)
    # The bins beside a tone hold its leakage, which has the phases of another frequency.
    tones = nn.functional.pad(_tones(observation) * shares, (TONE_WIDTH, TONE_WIDTH))
    tones = tones.unfold(-1, 2 * TONE_WIDTH + 1, 1).amax(-1)
    loading = LOADING + TONE_LOADING * tones / (shares + 0.01 * tones + 1e-12)
    covariance = plain + loading[..., None, None] * identity
    # The loading must not cost a tone its say in where its own source lies.
    pulls = weights * (1 + TONE_LOADING / LOADING * _tones(observation))
    points = _coarse_points(tables)
    starts, rows = tables.directions[points], observation.steering_at(points[None])[0].detach()
    # Under a Hann window, the variance of a bin's frequencies is a third of its spacing squared.
    spacings = tables.response.phase_positions.detach().diff(dim=0).square().sum((1, 2)).to(shares)
    smear = spacings.min() / 6 if len(spacings) else 0.0

    directions = starts.new_empty(len(plain), 0, starts.shape[-1])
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
            gains = _gains(*_held_shares(Fit.of(loaded, precision, steering), loaded, rows))
            score = (weights.unsqueeze(1) @ gains)[:, 0] + 1
            height, pick = (score * ~resolution.close(directions, starts[None]).any(1)).max(-1)
        directions = torch.cat([directions, starts[pick].unsqueeze(1)], dim=1)
        steering = observation.steering_towards(directions)
        earlier, precision = precision, field.likeliest(covariance, steering)
        for step in range(NEWTON_STEPS + 1):
            fit = Fit.of(covariance, precision, steering)
            slopes, curvatures = slopes_and_curvatures(
                observation, fit, directions, steering, pulls
            )
            if step < NEWTON_STEPS:
                directions = newton_step(tables, directions, slopes, curvatures, resolution)
                steering = observation.steering_towards(directions)
            if step % 2 and step < NEWTON_STEPS:
                precision = field.likeliest(covariance, steering)
        structure = fit.structure(covariance, frames)
        variances = pulls * (1 / frames + structure)
        errors = standard_errors(tables, directions, slopes, curvatures, variances)
        with torch.no_grad():
            snr = fit.snr()
            held = snr / (snr.sum(-1, keepdim=True) + plain.shape[-1])
            strength = ((shares * steadiness.clamp_min(BURST_STRENGTH)).unsqueeze(1) @ held)[:, 0]
            test = _test(observation, loaded, (earlier, precision), steering, steadiness, frames)
            tests.append(test * (seeking & (height > 0)).unsqueeze(-1))
            free = plain.shape[-1] - stage - 1
            if stage + 1 >= counts[0] and free <= MOST_JUDGED:
                # Noise leaves 0.56 / L, and the weakest source that counts adds its gain × 2 / n.
                left = (free - 1) * (weights * structure.square()).sum(-1)
                allowed = (0.56 + 1.5 / free) / frames + 2 * LEAST_GAIN / free
                seeking = seeking & (left > allowed * weights.sum(-1))
            hidden = (loading + SMEAR_MARGIN * smear) * (1 + loading - fit.noise).clamp(0, 1)
            loaded = covariance + hidden[..., None, None] * identity
        stages.append((directions, errors, strength))
    return _conclude(stages, torch.stack(tests, dim=1))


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
    final = tests[items, last][:, 0]
    steady = ((evidence[..., 1] > COMPLETE * evidence[..., 0]) | (places > last)).all(-1)
    return SteadySources(
        Candidates(directions, errors, evidence[..., 0], strength),
        evidence[..., 1],
        (final[:, 0] > 1) & (final[:, 2] > COMPLETE) & steady,
    )


def _test(
    observation: Observation,
    covariance: Tensor,
    precisions: tuple[Tensor, Tensor],
    steering: Tensor,
    steadiness: Tensor,
    frames: float,
) -> Tensor:
    """`(B, 3)` the last source's evidence, that from steady bins alone, and its purity.

    The purity is the share that it explains of all that the others left and that is unlike noise.
    It must pass in the noise that fits best without it, and also in that which fits best with it.
    """
    weights = _bin_weights(observation, torch.ones_like(steadiness))
    # Noise alone gains half of a χ² variable in half of the bins, at the best of many directions.
    beams = math.log(observation.tables.beams * weights.shape[-1])
    chance = weights.sum(-1) / 4 + 3.2 * weights.norm(dim=-1) + beams * weights.amax(-1)
    # Frames of unequal level are worth fewer.
    chance = chance * (2 - steadiness.mean(-1)) / frames
    diffuse = (1 - mean_diagonal(precisions[0]).reciprocal()) * (steering.shape[2] > 1)
    threshold = chance + (weights * (LEAST_GAIN + DIFFUSE_GAIN * diffuse)).sum(-1) + 1e-12
    results = []
    for precision in precisions:
        fit = Fit.of(covariance, precision, steering[:, :, :-1])
        ratios, free = _held_shares(fit, covariance, steering[:, :, -1:])
        gains = weights * _gains(ratios, free)[..., 0] / threshold.unsqueeze(-1)
        explained = (weights * ((ratios[..., 0] - 1) / (free - 1)).square()).sum(-1)
        purity = explained / (
            (weights * fit.structure(covariance, frames).square()).sum(-1) + 1e-12
        )
        results.append(torch.stack([gains.sum(-1), (gains * steadiness).sum(-1), purity], dim=-1))
    test = torch.where(results[0][:, :1] < results[1][:, :1], results[0], results[1])
    if steering.shape[2] > 1:
        limit = (test[:, 2:] / LEAST_PURITY) ** 4
        test[:, :2] *= torch.where(limit < 1, limit / test[:, :1].clamp_min(1), 1)
    return test


def _bin_weights(observation: Observation, steadiness: Tensor) -> Tensor:
    """`(B, F)` an equal share for all steady bins, and more for a tone's, which are few."""
    active = observation.scale > 0
    equal = active / active.sum(-1, keepdim=True).clamp_min(1)
    tones = _tones(observation) * (power_shares(observation) + 1e-12).sqrt()
    return (steadiness + BURST_WEIGHT) * equal + tones / tones.sum(-1, keepdim=True).clamp_min(1)


def _tones(observation: Observation) -> Tensor:
    """`(B, F)` 1 for a bin that holds a tone, and 0 for one of broadband sound."""
    shares = power_shares(observation)
    padded = nn.functional.pad(shares, (TONE_WIDTH, TONE_WIDTH))
    beside = torch.maximum(padded[:, : -2 * TONE_WIDTH], padded[:, 2 * TONE_WIDTH :])
    prominence = shares / (beside + 1e-6)
    return (prominence / TONE_PROMINENCE - 0.5).clamp(0, 1) * (shares.shape[-1] > 2 * TONE_WIDTH)


def power_shares(observation: Observation) -> Tensor:
    """`(B, F)` each bin's share of the power."""
    total = observation.scale.sum(-1, keepdim=True)
    return observation.scale / torch.where(total > 0, total, 1)


def _coarse_points(tables: Tables) -> Tensor:
    """Grid points about a third of the highest bin's beam apart."""
    grid, degrees = tables.grid, min(math.degrees(tables.longest_step), COARSEST_STEP)
    # A flat array's beam is wider in elevation, most of all near the horizon.
    flat = len(grid.ranges()) > 1 and grid.ranges()[1][0] >= 0
    widths = {"azimuth": degrees, "elevation": min(degrees * (1 + flat), COARSEST_STEP)}
    # A default grid has two distances or speeds to a third of a beam.
    strides = [max(round(widths.get(a.name, 2 * a.step) / a.step), 1) for a in grid.axes]
    points = torch.arange(grid.size, device=tables.directions.device).reshape(grid.shape)
    # Endfire and the horizon are stationary points, which Newton's method cannot leave.
    inner = [
        slice(min(step // 2, size - 1), None, step)
        for step, size in zip(strides[::-1], grid.shape, strict=True)
    ]
    points = points[tuple(inner)].flatten()
    return points if tables.topology.visible is None else points[tables.topology.visible[points]]


def _held_shares(fit: Fit, covariance: Tensor, rows: Tensor) -> tuple[Tensor, int]:
    """`(B, F, P)` n x, from 1 to n, for the `([B,] F, P, N)` steering vectors, and n."""
    count, sensors = fit.beamformers.shape[-2:]
    passed = fit.projector @ covariance @ fit.projector / fit.noise[..., None, None]
    held, lengths = forms_at(torch.stack([passed, fit.projector], dim=1), rows).unbind(1)
    free = sensors - count
    return (held / lengths.clamp_min(LEAST_LENGTH * sensors)).clamp_(1, free - 1e-3), free


def _gains(ratios: Tensor, free: int) -> Tensor:
    """The rise of a frame's log-likelihood, from n x and n."""
    return ((free - ratios) / (free - 1)).log_().mul_(1 - free).sub_(ratios.log())
