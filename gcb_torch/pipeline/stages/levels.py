"""Samples of one or two bits, whose distortion would look like further sources.

For Gaussian signals, the correlation of quantised samples is a known rising function of the true
one, ρ: for one bit, (2 / π) asin ρ (Van Vleck). Inverting it removes the distortion on average.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..stage import Piece, Stage

# So many values are looked at first, and fewer say nothing of the number of levels.
_FEWEST_VALUES = 64
# Two bits have four levels.
_MOST_LEVELS = 4
# The points at which the function of ρ is tabulated, between −1 and 1.
_POINTS = 257


class LevelCheck(Stage[Piece, Piece]):
    """Warns of blocks with few levels, centres them on 0, and gives them their `levels`."""

    _warned = False

    def take(self, item: Piece) -> Iterator[Piece]:
        recording, samples = item.tuning.recording, item.samples.numpy()
        if recording.is_covariance or samples[0].size < _FEWEST_VALUES:
            yield item
            return
        firsts = samples[..., : math.ceil(_FEWEST_VALUES / samples.shape[1])].real
        distinct = (np.diff(np.sort(firsts.reshape(len(samples), -1))) != 0).sum(-1) + 1
        levels, centres = np.full((len(samples), 2), np.nan), np.zeros((len(samples), 1, 1))
        for block in np.flatnonzero((distinct > 1) & (distinct <= _MOST_LEVELS + 1)):
            live = samples[block][samples[block].any(-1)]  # A dead channel's 0 is no level.
            parts = [live.real, live.imag][: 1 + recording.is_complex]
            if len(values := np.unique(parts)) > _MOST_LEVELS:
                continue
            centred = values - (values[0] + values[-1]) / 2
            is_plain = recording.is_complex and item.tuning.front_end.frame == 1
            corrects = is_plain and np.allclose(centred, -centred[::-1], atol=1e-3 * centred[-1])
            if corrects:
                levels[block], centres[block] = centred[[len(values) // 2, -1]], values.mean()
            self._warn(recording.name, len(values), corrects)
        if np.isfinite(levels).any():
            offsets = torch.from_numpy(centres * (1 + 1j)).to(item.samples.dtype)
            offsets = offsets * item.samples.any(-1, keepdim=True)
            item = replace(item, samples=item.samples - offsets, levels=torch.from_numpy(levels))
        yield item

    def _warn(self, name: str, count: int, corrects: bool) -> None:
        if not self._warned:
            self._warned = True
            effect = "is corrected for, but a strong tone" if corrects else "is not corrected, and"
            warnings.warn(
                f"{name}: the samples have only {count} levels. That {effect} can add false "
                "directions; use more bits, or a gain that fills them",
                stacklevel=2,
            )


def unquantised(covariance: Tensor, levels: Tensor) -> Tensor:
    """The `(B, N, N)` covariances before a converter with the `(B, 2)` levels ±inner and ±outer.

    The diagonal is kept. The converter's own noise stays in it, as white noise, since it still
    makes the covariance scatter. An item whose levels are NaN does not change.
    """
    result = covariance.clone()
    for item, (inner, outer) in enumerate(levels.tolist()):
        powers = covariance[item].diagonal().real.double() / 2
        if not (powers.max() > 0 and powers.max() <= 1.001 * outer**2):
            continue
        # The share of outer values gives each channel's threshold, in standard deviations.
        beyond = ((powers - inner**2) / max(outer**2 - inner**2, 1e-12 * outer**2)).clamp(1e-9, 1)
        threshold = -torch.special.ndtri(beyond / 2)
        edges = torch.stack([-threshold, torch.zeros_like(threshold), threshold], -1)
        jumps = torch.tensor([outer - inner, 2 * inner, outer - inner], dtype=torch.float64)
        angles, curves = _curves(edges, jumps)
        measured = torch.view_as_real(covariance[item].to(torch.complex128) / 2).contiguous()
        above = torch.searchsorted(curves, measured).clamp(1, _POINTS - 1)
        low, high = curves.gather(-1, above - 1), curves.gather(-1, above)
        share = ((measured - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
        correlation = torch.view_as_complex(
            torch.lerp(angles[above - 1], angles[above], share).sin()
        )
        # By Bussgang, the converter passes the input with this gain, and the rest is its noise.
        gains = (jumps * (-edges.square() / 2).exp()).sum(-1) / math.sqrt(2 * math.pi)
        gains = gains * (powers > 0)
        linear = 2 * correlation * torch.outer(gains, gains)
        result[item] = linear.diagonal_scatter(2 * powers.to(linear)).to(result)
    return result


def _curves(edges: Tensor, jumps: Tensor) -> tuple[Tensor, Tensor]:
    """Angles θ, and the `(N, N, θ)` mean products of two channels whose inputs have ρ = sin θ.

    By Price's theorem, the slope by ρ is the sum, over each pair of the `(N, 3)` edges between
    levels, of their `(3,)` jumps times the inputs' joint density there.
    """
    angles = torch.linspace(-math.pi / 2, math.pi / 2, _POINTS, dtype=torch.float64)
    middles = (angles[1:] + angles[:-1]) / 2
    first, second = edges[:, None, :, None, None], edges[None, :, None, :, None]
    exponents = (
        first.square() + second.square() - 2 * first * second * middles.sin()
    ) / middles.cos().square()
    slopes = torch.einsum("ijabt,a,b->ijt", (-exponents / 2).exp(), jumps, jumps) / (2 * math.pi)
    curves = torch.nn.functional.pad(slopes.cumsum(-1), (1, 0)) * (math.pi / (_POINTS - 1))
    return angles, curves - curves[..., _POINTS // 2, None]
