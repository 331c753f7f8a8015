"""Directions in degrees: their shapes, their unit vectors, and wrapping their azimuths."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._utils.tensors import TensorLike, as_real

Steering = TypeVar("Steering", bound=Callable[..., Tensor])


def allows_padding(steering: Steering) -> Steering:
    """Keep the NaN that pads a trial's sources out of the gradient of a learnable array.

    The padded columns are still NaN. They are computed for a stand-in and then overwritten, since
    even a gradient of 0 turns to NaN on its way back through them.
    """

    @functools.wraps(steering)
    def padded(array: Any, *args: Any, **kwargs: Any) -> Tensor:
        if not (array.learnable and torch.is_grad_enabled()):
            return steering(array, *args, **kwargs)
        gaps = []

        def filled(given: TensorLike | None) -> Tensor | None:
            if given is None:
                return None
            values = as_real(given, "angles")
            gaps.append(torch.atleast_1d(values.isnan()))
            return torch.where(values.isnan(), 1, values)  # Valid as a distance or a speed too.

        columns = steering(array, *map(filled, args), **{k: filled(v) for k, v in kwargs.items()})
        absent = functools.reduce(torch.logical_or, (gap.to(columns.device) for gap in gaps))
        absent = absent[..., None, None, :] if array.num_bins else absent[..., None, :]
        return torch.where(absent, complex(math.nan, math.nan), columns)

    return cast(Steering, padded)


def stack_angles(angles: TensorLike, elevation: TensorLike | None) -> Tensor:
    """`(..., K, D)` directions from azimuths (D = 1), or azimuths and elevations (D = 2)."""
    azimuth = torch.atleast_1d(as_real(angles, "angles"))
    if elevation is None:
        return azimuth.unsqueeze(-1)
    height = as_real(elevation, "elevation").to(azimuth)
    return torch.stack(torch.broadcast_tensors(azimuth, height), dim=-1)


def unit_vectors(directions: Tensor) -> Tensor:
    """`(..., 3)` unit vectors of `(..., D)` directions in degrees."""
    radians = directions * (math.pi / 180)
    azimuth = radians[..., 0]
    if directions.shape[-1] == 1:
        return torch.stack([azimuth.cos(), azimuth.sin(), torch.zeros_like(azimuth)], dim=-1)
    level, height = radians[..., 1].cos(), radians[..., 1].sin()
    return torch.stack([azimuth.cos() * level, azimuth.sin() * level, height], dim=-1)


def directions_of(vectors: Tensor) -> Tensor:
    """`(..., 2)` the azimuths and elevations, in degrees, of `(..., 3)` vectors of any length."""
    east, north, up = vectors.unbind(-1)
    angles = [torch.atan2(north, east), torch.atan2(up, torch.hypot(east, north))]
    return torch.stack(angles, dim=-1) * (180 / math.pi)


def wrap_azimuth(azimuth: Tensor) -> Tensor:
    """The same azimuths in (−180, 180]; those already there keep every digit."""
    return azimuth - 360 * torch.ceil((azimuth.detach() - 180) / 360)


def wrap_directions(directions: Tensor) -> Tensor:
    """The same `(..., D)` directions, with their azimuths in (−180, 180]."""
    return torch.cat([wrap_azimuth(directions[..., :1]), directions[..., 1:]], dim=-1)


def as_directions(angles: TensorLike, name: str, elevation: bool) -> Tensor:
    """`(..., K, D)` directions from angles shaped like `Estimate.angles`."""
    values = torch.atleast_1d(as_real(angles, name))
    if not elevation:
        return values.unsqueeze(-1)
    if values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(f"with elevation, {name} must be (..., K, 2), got {tuple(values.shape)}")
    return values


def tangents(directions: Tensor) -> Tensor:
    """`(..., D, 3)` unit vectors towards rising azimuth, and rising elevation."""
    azimuth = directions[..., :1]
    vectors = [unit_vectors(azimuth + 90)]
    if directions.shape[-1] == 2:
        vectors.append(unit_vectors(torch.cat([azimuth, directions[..., 1:] + 90], dim=-1)))
    return torch.stack(vectors, dim=-2)


def angle_rates(directions: Tensor) -> Tensor:
    """`(..., D)` the radians along the sphere that one degree of each angle covers."""
    level = directions[..., 1:].sum(-1, keepdim=True).deg2rad().cos()
    return torch.cat([level, torch.ones_like(directions[..., 1:])], dim=-1) * (math.pi / 180)


def angle_units(directions: Tensor) -> Tensor:
    """The reciprocal of `angle_rates`, which is kept finite at the poles."""
    return angle_rates(directions).clamp_min(math.radians(1e-6)).reciprocal()
