"""The derivatives of any steering function, in which each column depends on its own arguments."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude

# Autograd has missed a part of the function if it differs from finite differences by this share.
DISAGREEMENT = 0.05


def partial_derivatives(
    steering: Callable[..., Tensor],
    values: Sequence[Tensor],
    steps: Sequence[Tensor | float],
    trusted: bool = False,
) -> Tensor:
    """`(..., N, K, D)` the derivatives by each of the D `(..., K)` values.

    Forward-mode autograd gives them exactly. But a function may leave PyTorch, or detach a part of
    its work, and autograd is then silently wrong. So finite differences, of a step for each
    value, check it and stand in, unless the function is `trusted`.
    """
    count, axes = values[0].shape[-1], len(values)
    # All D directions are taken in one call, side by side along the source axis.
    identity = torch.eye(axes, dtype=values[0].dtype, device=values[0].device)
    masks = identity.repeat_interleave(count, 1)
    points = [torch.cat([value] * axes, dim=-1) for value in values]
    tangents = tuple(
        mask.expand_as(point).clone() for mask, point in zip(masks, points, strict=True)
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            exact = torch.func.jvp(steering, tuple(points), tangents)[1]
    except (RuntimeError, NotImplementedError, TypeError):
        exact = None
    if exact is None:
        exact = _differences(steering, points, masks, steps)
    elif not trusted:
        differences = _differences(steering, points, masks, steps)
        gap, size = (
            squared_magnitude(each.detach()).sum(-2, keepdim=True)
            for each in (exact - differences, differences)
        )
        exact = torch.where(gap <= DISAGREEMENT**2 * size, exact, differences)
    return exact.unflatten(-1, (axes, count)).mT


def _differences(
    steering: Callable[..., Tensor],
    points: Sequence[Tensor],
    masks: Tensor,
    steps: Sequence[Tensor | float],
) -> Tensor:
    """`(..., N, D K)` central differences, where each of the D values moves under its mask."""
    widen = 1 if points[0].dtype == torch.float64 else 30
    shifts = [
        widen * mask * (step.tile(len(points)) if isinstance(step, Tensor) else step)
        for mask, step in zip(masks, steps, strict=True)
    ]
    ahead, behind = steering(
        *(
            torch.cat([point + step, point - step], dim=-1)
            for point, step in zip(points, shifts, strict=True)
        )
    ).chunk(2, dim=-1)
    length = sum(shifts, torch.zeros_like(points[0]))
    length = length.reshape(*length.shape[:-1], *[1] * (ahead.ndim - length.ndim), masks.shape[1])
    return (ahead - behind) / (2 * length.to(ahead.device))
