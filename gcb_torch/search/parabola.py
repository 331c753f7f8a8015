"""The top of a parabola, or a paraboloid, through the logarithm of a peak and its neighbours."""

from typing import Any

import torch
from torch import Tensor

# The least bend, in rounding errors, so that a level patch divides by no zero.
FLAT_BEND = 16
# The squared correlation of the two axes from which a patch is a ridge.
RIDGE = 0.95


def parabolic_offsets(patches: Tensor) -> Tensor:
    """`(B, K, D)` grid steps to the top, from `(B, K, 3, …)` spectrum values."""
    if patches.ndim > 4:  # With three axes, each is taken alone.
        return parabolic_offsets(axis_lines(patches).flatten(1, 2)).reshape(*patches.shape[:2], -1)
    rounding = torch.finfo(patches.dtype)
    middle = patches[..., 1:2] if patches.ndim == 3 else patches[..., 1:2, 1:2]
    floor = rounding.eps**2
    logs = (patches.clamp_min(floor) / middle.clamp_min(floor)).log().nan_to_num(0, 0, 0)
    if patches.ndim == 3:
        slope, bend = _differences(logs, rounding.eps)
        return (slope / bend).clamp(-0.5, 0.5).unsqueeze(-1)

    slope_x, bend_x = _differences(logs[..., 1, :], rounding.eps)
    slope_y, bend_y = _differences(logs[..., :, 1], rounding.eps)
    twist = (logs[..., 2, 2] + logs[..., 0, 0] - logs[..., 0, 2] - logs[..., 2, 0]) / 4
    # Where the patch is nearly a ridge or a saddle, each axis is taken alone.
    twist = torch.where(twist.square() < RIDGE * bend_x * bend_y, twist, 0)
    steps = torch.stack(
        [bend_y * slope_x + twist * slope_y, bend_x * slope_y + twist * slope_x], dim=-1
    )
    return (steps / (bend_x * bend_y - twist.square()).unsqueeze(-1)).clamp(-1, 1)


def _differences(logs: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The slope and the downward bend through three values, of which the middle one is 0."""
    before, after = logs[..., 0], logs[..., 2]
    return (after - before) / 2, (-after - before).clamp_min(FLAT_BEND * rounding)


def axis_lines(patches: Tensor) -> Tensor:
    """`(B, K, D, W)` the lines through the middle of `(B, K, W, …)` patches, in axis order."""
    axes, middle = patches.ndim - 2, patches.shape[-1] // 2
    through: tuple[Any, ...] = (..., *[middle] * (axes - 1), slice(None))
    lines = [patches.movedim(-1 - axis, -1)[through] for axis in range(axes)]
    return torch.stack(lines, dim=-2)
