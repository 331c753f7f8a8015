"""How much each frame of each bin counts as sound that came by the direct path.

Sound that has just risen has no echoes yet, and sound that stands above the noise and agrees with
its neighbours is one wavefront. A small network turns such cues into a weight. It knows nothing of
the array, the frequency or the loudness, so a quiet talker is heard beside a loud one.
`benchmarks/fit_onsets.py` fits it on simulated rooms, and writes `onset_network.json`.
"""

import functools
import json
from collections.abc import Sequence
from importlib import resources

import torch
from torch import Tensor, nn

from .._utils.devices import full_precision
from .._utils.tensors import squared_magnitude

# The network is fitted to the cues that these numbers define, so a change needs a new fit.
# The past that a level is compared with: so many frames, each worth this much of the next.
RECENT, PAST, DISTANT = (2, 1.0), (12, 0.85), (40, 0.95)
# A level is a mean over this many bins, and a broadband cue over this many.
LEVEL_BINS, BROAD_BINS = 5, 21
# The noise is the level that 1 in `QUIET_RATIO` spans of `QUIET_FRAMES` frames stays under.
QUIET_FRAMES, QUIET_RATIO = 8, 16
# The range of a weight's logarithm.
LOG_WEIGHTS = (-12.0, 4.0)

# The weights and the biases of each layer.
Layers = Sequence[tuple[Tensor, Tensor]]


def onset_cues(units: Tensor, power: Tensor, history: Tensor | None) -> tuple[Tensor, Tensor]:
    """The `(..., F, T, C)` cues, and the `history` for the frames that follow.

    Args:
        units: `(..., F, N, T)` the frames, each of unit length.
        power: `(..., F, T)` their squared lengths before that, above 0.
        history: the powers of the frames before these, or None at the start of a recording.
    """
    count, longest = power.shape[-1], DISTANT[0]
    if history is None:
        history = power[..., :1].expand(*power.shape[:-1], longest)
    powers = torch.cat([history, power], dim=-1)
    levels = _mean_over_bins(powers, LEVEL_BINS)
    level = levels[..., longest:]
    rise, growth = _contrast(level, _past(levels, *PAST)), _contrast(_ahead(level, 1), level)
    steadiness = _likeness(units[..., 1:], units[..., :-1])
    agreement = torch.zeros_like(power)
    if power.shape[-2] > 2:
        # Bins two apart, between which the window leaks little.
        agreement = _likeness(units[..., 2:, :, :], units[..., :-2, :, :])
        agreement = _mean_over_bins(nn.functional.pad(agreement, (0, 0, 1, 1)), 3)
    cues = [
        rise,
        _contrast(level, _past(levels, *RECENT)),
        _contrast(level, _past(levels, *DISTANT)),
        _contrast(power, _past(powers, *PAST)),
        growth,
        _contrast(_ahead(level, 2), level),
        _contrast(_ahead(power, 1), power),
        _mean_over_bins(rise, BROAD_BINS) * 2,
        _mean_over_bins(growth, BROAD_BINS) * 2,
        # A harmonic stands above the bins beside it.
        _contrast(power, level),
        _contrast(level.sqrt(), _noise(level).sqrt()) * 4 - 1,
        agreement * 2,
        nn.functional.pad(steadiness, (0, 1)) - 0.5,
        nn.functional.pad(steadiness, (1, 0)) - 0.5,
    ]
    return torch.stack(cues, dim=-1), powers[..., count:]


def onset_weights(cues: Tensor, layers: Layers | None = None) -> Tensor:
    """The `(..., F, T)` weights of the cues, by default from the fitted network."""
    values = cues
    with full_precision(cues.device):
        for place, (matrix, bias) in enumerate(layers or _fitted_layers(cues)):
            values = nn.functional.linear(values.relu() if place else values, matrix, bias)
    return values[..., 0].clamp(*LOG_WEIGHTS).exp()


def _fitted_layers(like: Tensor) -> Layers:
    return [(like.new_tensor(matrix), like.new_tensor(bias)) for matrix, bias in _stored_layers()]


@functools.cache
def _stored_layers() -> list[tuple[list[list[float]], list[float]]]:
    stored = json.loads(resources.files(__package__).joinpath("onset_network.json").read_text())
    return [(layer["weight"], layer["bias"]) for layer in stored["layers"]]


def _contrast(first: Tensor, second: Tensor) -> Tensor:
    """From −1 to 1: the tanh of half the logarithm of the ratio."""
    return (first - second) / (first + second)


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """Of `(..., N, T)` unit vectors: 1 where they are parallel, and 0 on average for noise."""
    sensors = first.shape[-2]
    overlap = squared_magnitude(torch.linalg.vecdot(first, second, dim=-2))
    return (sensors * overlap - 1) / max(sensors - 1, 1)


def _mean_over_bins(values: Tensor, width: int) -> Tensor:
    """The mean of `(..., F, T)` values over up to `width` neighbouring bins."""

    def total(each: Tensor) -> Tensor:
        return nn.functional.pad(each, (0, 0, width // 2, width // 2)).unfold(-2, width, 1).sum(-1)

    return total(values) / total(values.new_ones(values.shape[-2], 1))


def _past(values: Tensor, frames: int, decay: float) -> Tensor:
    """For each frame after the history, the weighted mean of the frames before it."""
    weights = decay ** torch.arange(frames - 1, -1, -1, dtype=values.dtype, device=values.device)
    windows = values[..., DISTANT[0] - frames : -1].unfold(-1, frames, 1)
    with full_precision(values.device):
        return windows @ (weights / weights.sum())


def _ahead(values: Tensor, frames: int) -> Tensor:
    """The values so many frames later; at the end, the last."""
    return torch.cat([values, *[values[..., -1:]] * frames], dim=-1)[..., frames:]


def _noise(level: Tensor) -> Tensor:
    """`(..., F, 1)` each bin's level in its quiet moments, other than digital silence."""
    span = min(QUIET_FRAMES, level.shape[-1])
    spans = level.unfold(-1, span, span)
    means = spans.mean(-1)
    loudest = means.amax(-1, keepdim=True)
    means = torch.where(spans.amin(-1) > 1e-12 * loudest, means, loudest)
    return means.kthvalue(1 + means.shape[-1] // QUIET_RATIO, keepdim=True).values
