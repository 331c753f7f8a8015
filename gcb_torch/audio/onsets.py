"""The onsets of sound, which reach the array by the direct path before any echo does."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils.devices import full_precision
from .._utils.tensors import squared_magnitude
from ..search.screening import mean_diagonal

# Chosen on the tuning rooms of benchmarks/rooms.py. Frames are 8 ms apart by default.
PAST_FRAMES, PAST_DECAY = 12, 0.85
ONSET_RISE = 1.2
SMOOTHING_BINS = 5
SEGMENT_FRAMES = 32
KEPT_SEGMENTS = 24
# A large array keeps fewer segments, so that they hold at most this many numbers.
MAX_ONSET_ENTRIES = 2**22
# A bin needs this many times the power that the window may have leaked into it from others.
LEAKAGE_MARGIN, LEAKAGE_BINS = 10.0, 24
# The squared mean amplitude over the mean power: at least this for steady noise, 1 for a tone.
STEADINESS = math.pi / 4
# Steady sound may fall short of that by the larger of `CHANCE_SHORTFALL` / √frames and
# `MIN_SHORTFALL`. Sound that falls short by `BURST_SHORTFALL` more is all bursts.
CHANCE_SHORTFALL, MIN_SHORTFALL, BURST_SHORTFALL = 0.25, 0.03, 0.1


@dataclass(frozen=True)
class SoundSummary:
    """What `AudioGCB` needs of a recording. Its size does not grow beyond a few seconds of sound.

    Attributes:
        covariance: `(..., F, N, N)` each bin's sample covariance.
        onsets: `(..., S, F, N, N)` for each bin, covariances of the S short segments in which its
            sound rose the most. Their traces are weights, with no unit.
        amplitude: `(..., F)` the mean length of the frames' vectors. Beside the covariance's trace,
            their mean square, it tells steady sound from bursts.
        num_frames: how many frames the covariance is the mean of.
    """

    covariance: Tensor
    onsets: Tensor
    amplitude: Tensor
    num_frames: int


def steadiness_of(summary: SoundSummary) -> Tensor:
    """`(..., F)` 1 for a bin whose level varies no more than Gaussian noise's, and 0 for bursts."""
    covariance = summary.covariance
    power = (mean_diagonal(covariance) * covariance.shape[-1]).nan_to_num(0, 0, 0)
    ratio = summary.amplitude.nan_to_num(0, 0, 0).square() / torch.where(power > 0, power, 1)
    allowed = max(CHANCE_SHORTFALL / math.sqrt(summary.num_frames), MIN_SHORTFALL)
    return (1 - (STEADINESS - allowed - ratio) / BURST_SHORTFALL).clamp(0, 1)


def above_leakage(power: Tensor) -> Tensor:
    """Which of the `(..., F, T)` powers are their bins' own.

    What leaks from a loud bin into an empty one has the phases of another frequency, and so points
    the wrong way. At d bins, a Hann window's leakage is at most 1 / (π d (d² − 1))² of the power.
    """
    power = power.detach()
    leaked = (
        power.amax(-2, keepdim=True).expand_as(power) / (math.pi * LEAKAGE_BINS**3) ** 2
    ).contiguous()
    for distance in range(2, min(LEAKAGE_BINS, power.shape[-2])):
        share = 1 / (math.pi * distance * (distance**2 - 1)) ** 2
        leaked[..., distance:, :].add_(power[..., :-distance, :], alpha=share)
        leaked[..., :-distance, :].add_(power[..., distance:, :], alpha=share)
    return power > LEAKAGE_MARGIN * leaked


def summarize_frames(frames: Tensor, history: Tensor | None) -> tuple[SoundSummary, Tensor]:
    """The summary of `(..., F, N, T)` frames, and the levels that the next stretch looks back on.

    Sound that has just risen came by the direct path: its echoes have not yet arrived. Each frame
    counts by how far it stands above the recent past and by how well its neighbouring bins agree
    on a direction, but not by its loudness, so that a quiet talker is heard beside a loud one.
    """
    rounding = torch.finfo(frames.real.dtype)
    floor = rounding.tiny / rounding.eps
    power = squared_magnitude(frames).sum(-2)
    level = _smooth(power, SMOOTHING_BINS)
    if history is None:
        history = level[..., :1].expand(*level.shape[:-1], PAST_FRAMES)
    levels = torch.cat([history, level], dim=-1)
    decay = PAST_DECAY ** torch.arange(PAST_FRAMES, device=level.device).flip(0).to(level.dtype)
    past = (levels[..., :-1].unfold(-1, PAST_FRAMES, 1) * (decay / decay.sum())).sum(-1)
    rise = (level - ONSET_RISE * past).clamp_min(0) / level.clamp_min(floor)

    units = frames * (power.clamp_min(floor).rsqrt() * (power > floor)).unsqueeze(-2)
    # A harmonic stands above the bins beside it, and so further above the noise.
    prominence = SMOOTHING_BINS * power / level.clamp_min(floor)
    weights = rise * prominence * _agreement(units) * above_leakage(power)
    weights, units = _segments(weights.unsqueeze(-2)), _segments(units)
    weights, units = _strongest(weights.sum((-2, -1)), units, weights, units)
    onsets = outer_sum(units * weights, units)
    count = frames.shape[-1]
    summary = SoundSummary(
        outer_sum(frames, frames) / count,
        onsets,
        power.clamp_min(floor).sqrt().mean(-1),
        count,
    )
    return summary, levels[..., -PAST_FRAMES:]


def merge_summaries(first: SoundSummary, second: SoundSummary) -> SoundSummary:
    count = first.num_frames + second.num_frames
    share = second.num_frames / count
    onsets = torch.cat([first.onsets, second.onsets], dim=-4)
    return SoundSummary(
        first.covariance + share * (second.covariance - first.covariance),
        _strongest(mean_diagonal(onsets), onsets, onsets)[0],
        first.amplitude + share * (second.amplitude - first.amplitude),
        count,
    )


def outer_sum(left: Tensor, right: Tensor) -> Tensor:
    with full_precision(left.device):
        return left @ right.mH


def _smooth(values: Tensor, width: int) -> Tensor:
    """The sum of `(..., F, T)` values over `width` neighbouring bins."""
    return nn.functional.pad(values, (0, 0, width // 2, width // 2)).unfold(-2, width, 1).sum(-1)


def _agreement(units: Tensor) -> Tensor:
    """`(..., F, T)` cos² between unit vectors two bins apart, where the window leaks little."""
    if units.shape[-3] < 3:
        return torch.ones_like(units.real[..., 0, :])
    overlap = torch.linalg.vecdot(units[..., 2:, :, :], units[..., :-2, :, :], dim=-2)
    return _smooth(nn.functional.pad(squared_magnitude(overlap), (0, 0, 1, 1)), 3) / 3


def _segments(frames: Tensor) -> Tensor:
    """`(..., S, F, N, SEGMENT_FRAMES)` from `(..., F, N, T)`, with zeros to fill the last."""
    padded = nn.functional.pad(frames, (0, -frames.shape[-1] % SEGMENT_FRAMES))
    return padded.unflatten(-1, (-1, SEGMENT_FRAMES)).movedim(-2, -4)


def _strongest(weights: Tensor, like: Tensor, *segments: Tensor) -> list[Tensor]:
    """Of each bin's `(..., S, F, ·, ·)` segments, those with the largest `(..., S, F)` weights."""
    bins, sensors = like.shape[-3:-1]
    most = min(max(MAX_ONSET_ENTRIES // (bins * sensors**2), 1), KEPT_SEGMENTS)
    if weights.shape[-2] <= most:
        return list(segments)
    kept = weights.topk(most, dim=-2).indices[..., None, None]
    return [each.take_along_dim(kept, dim=-4) for each in segments]
