"""The onsets of sound, which reach the array by the direct path before any echo does."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils.devices import full_precision
from .._utils.tensors import squared_magnitude
from ..search.screening import mean_diagonal
from .cues import onset_cues, onset_weights

# Frames are 8 ms apart by default, so a segment is shorter than a syllable's start. Ablation:
# with 8, talkers are placed worse.
SEGMENT_FRAMES = 4
# A limit on memory: 6 s by default.
KEPT_SEGMENTS = 192
# A large array keeps fewer segments, so that they hold at most this many numbers.
MAX_ONSET_ENTRIES = 2**22
# A bin needs this many times the power that the window may have leaked into it from others, so that
# under a tenth is not its own. Beyond these many bins, the leakage is 93 dB down.
LEAKAGE_MARGIN, LEAKAGE_BINS = 10.0, 24
# The squared mean amplitude over the mean power: at least this for steady noise, 1 for a tone.
STEADINESS = math.pi / 4
# Steady sound may fall short of that by the larger of `CHANCE_SHORTFALL` / √frames and
# `MIN_SHORTFALL`. Sound that falls short by `BURST_SHORTFALL` more is all bursts. The first is
# about the ratio's standard deviation in noise. The odds are fitted with all three.
CHANCE_SHORTFALL, MIN_SHORTFALL, BURST_SHORTFALL = 0.25, 0.03, 0.1


@dataclass(frozen=True)
class SoundSummary:
    """What `AudioGCB` needs of a recording. Its size does not grow beyond a few seconds of sound.

    Attributes:
        covariance: `(..., F, N, N)` each bin's sample covariance.
        onsets: `(..., S, F, N, N)` for each bin, covariances of the S short segments in which the
            most sound came by the direct path. Their traces are weights, with no unit.
        amplitude: `(..., F)` the mean length of the frames' vectors. Beside the covariance's trace,
            their mean square, it tells steady sound from bursts.
        num_frames: how many frames the covariance is the mean of.
        frames: `(..., F, N, T)` those of the loudest few seconds, in which echoes are told from
            their sources; or None.
    """

    covariance: Tensor
    onsets: Tensor
    amplitude: Tensor
    num_frames: int
    frames: Tensor | None = None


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
    """The summary of `(..., F, N, T)` frames, and the history that the next stretch needs."""
    units, power = unit_frames(frames)
    cues, history = onset_cues(units, power, history)
    count = frames.shape[-1]
    summary = SoundSummary(
        outer_sum(frames, frames) / count,
        segment_covariances(units, onset_weights(cues) * above_leakage(power)),
        power.sqrt().mean(-1),
        count,
        frames,
    )
    return summary, history


def unit_frames(frames: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., F, N, T)` frames scaled to unit length, or 0, and their positive powers."""
    rounding = torch.finfo(frames.real.dtype)
    floor = rounding.tiny / rounding.eps
    power = squared_magnitude(frames).sum(-2).clamp_min(floor)
    return frames * (power.rsqrt() * (power > floor)).unsqueeze(-2), power


def segment_covariances(units: Tensor, weights: Tensor) -> Tensor:
    """`(..., S, F, N, N)` Σ w u uᴴ over each segment's frames, for the weightiest segments."""
    weights, units = _segments(weights.unsqueeze(-2)), _segments(units)
    weights, units = _strongest(weights.sum((-2, -1)), units, weights, units)
    return outer_sum(units * weights, units)


def with_traces_of(changed: Tensor, onsets: Tensor) -> Tensor:
    """Onsets after a change of the sensors' gains, scaled back to the weights that they had."""
    traces, floor = mean_diagonal(changed), torch.finfo(changed.real.dtype).tiny ** 0.5
    return changed * (mean_diagonal(onsets) / traces.clamp_min(floor))[..., None, None]


def merge_summaries(first: SoundSummary, second: SoundSummary) -> SoundSummary:
    count = first.num_frames + second.num_frames
    share = second.num_frames / count
    onsets = torch.cat([first.onsets, second.onsets], dim=-4)
    assert first.frames is not None and second.frames is not None
    # Only the last stretch can be shorter than the first.
    later = nn.functional.pad(second.frames, (0, first.frames.shape[-1] - second.num_frames))
    ours, theirs = (squared_magnitude(x).sum((-3, -2, -1), True) for x in (first.frames, later))
    return SoundSummary(
        first.covariance + share * (second.covariance - first.covariance),
        _strongest(mean_diagonal(onsets), onsets, onsets)[0],
        first.amplitude + share * (second.amplitude - first.amplitude),
        count,
        torch.where(theirs > ours, later, first.frames),
    )


def outer_sum(left: Tensor, right: Tensor) -> Tensor:
    with full_precision(left.device):
        return left @ right.mH


def _segments(frames: Tensor) -> Tensor:
    """`(..., S, F, N, SEGMENT_FRAMES)` from `(..., F, N, T)`, with zeros to fill the last."""
    padded = nn.functional.pad(frames, (0, -frames.shape[-1] % SEGMENT_FRAMES))
    return padded.unflatten(-1, (-1, SEGMENT_FRAMES)).movedim(-2, -4)


def _strongest(weights: Tensor, like: Tensor, *segments: Tensor) -> list[Tensor]:
    """Of `(..., S, F, ·, ·)` segments, those whose `(..., S, F)` weights have the largest sums."""
    bins, sensors = like.shape[-3:-1]
    most = min(max(MAX_ONSET_ENTRIES // (bins * sensors**2), 1), KEPT_SEGMENTS)
    if weights.shape[-2] <= most:
        return list(segments)
    kept = weights.sum(-1).topk(most).indices[..., None, None, None]
    return [each.take_along_dim(kept, dim=-4) for each in segments]
