"""Noise that is not white and Gaussian, and what a coarse converter does to the samples."""

import math
from typing import Any

import torch
from torch import Tensor

from .faults import FaultyArray

# A field is this many degrees between its waves at most, and less on a large array.
MAX_WAVE_STEP = 2.0
# A lobe is followed over this many of its widths, which is three standard deviations to each side.
LOBE_SPAN = 2.5
# By the number of bits, a converter's step in standard deviations of its input. One bit keeps the
# power. For two, this step gives a Gaussian input its least squared error (Max, 1960).
STEPS = {1: 2.0, 2: 0.9957}


def field_covariance(
    faulty: FaultyArray, centres: Tensor, widths: Tensor, *, lobe: bool = False, **extra: Any
) -> Tensor:
    """`(B, [F,] N, N)` of uncorrelated waves from a sector of the horizon, of total power 1.

    The sectors have `(B, 1)` centres and widths in degrees. B is 1 if all trials share one. A
    `lobe` is Gaussian, and has that width at half its height.
    """
    phases = faulty.array.phase_positions().detach()
    radius = float((phases - phases.mean(1, keepdim=True)).norm(dim=-1).max())
    # From one wave to the next, no sensor's phase turns by more than half a radian.
    step = min(MAX_WAVE_STEP, math.degrees(0.5 / max(radius, 1)))
    span = LOBE_SPAN if lobe else 1
    count = max(math.ceil(span * float(widths.max()) / step), 1)
    offsets = ((torch.arange(count, dtype=torch.float64) + 0.5) / count - 0.5) * span
    powers = 0.5 ** (4 * offsets.square() * lobe)
    total = torch.zeros(())
    for some in torch.arange(count).split(faulty.array.num_sensors):
        waves = faulty.steering(centres + offsets[some] * widths, **extra)
        total = total + (waves * powers[some]) @ waves.mH
    return total / powers.sum()


def with_heavy_tails(noise: Tensor, freedom: float, generator: torch.Generator | None) -> Tensor:
    """Gaussian `(..., N, L)` noise as Student's t, with one random level for each snapshot."""
    shapes = noise.real.new_full((*noise.shape[:-2], 1, noise.shape[-1]), freedom / 2)
    # The public Gamma distribution takes no generator.
    return noise * (torch._standard_gamma(shapes, generator=generator) / shapes).rsqrt()


def impulses(
    like: Tensor, share: Tensor | float, generator: torch.Generator | None, *, on_all_sensors: bool
) -> Tensor:
    """`(..., N, L)` white noise of power 1 on a random share of the samples or of the snapshots."""
    shape = (*like.shape[:-2], 1, like.shape[-1]) if on_all_sensors else like.shape
    struck = torch.rand(shape, generator=generator) < share
    return torch.randn(like.shape, dtype=like.dtype, generator=generator) * struck


def quantised(snapshots: Tensor, bits: int) -> Tensor:
    """The samples with so many bits in each of I and Q, at one gain for all `(N, L)` of them."""
    parts, half = torch.view_as_real(snapshots), 2 ** (bits - 1)
    step = STEPS[bits] * parts.square().mean((-3, -2, -1), keepdim=True).sqrt()
    return torch.view_as_complex(((parts / step).floor().clamp(-half, half - 1) + 0.5) * step)
