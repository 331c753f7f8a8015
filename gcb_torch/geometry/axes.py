"""The axes of a search, and all that depends on which coordinate is which.

A *direction* is `(..., D)`, with one coordinate for each axis of its grid. The axes are an azimuth,
an elevation after it, and one *extra* axis of any name in any place; each may be left out, except
that an elevation needs an azimuth. Only the azimuth is periodic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .angles import wrap_azimuth

ANGLES = ("azimuth", "elevation")
# These are searched by their reciprocals, in which phase is linear, and an `Estimate` has a field
# for each.
RECIPROCALS = ("distance", "speed")


@dataclass(frozen=True)
class Axis:
    """One coordinate of a grid.

    Attributes:
        name: "azimuth", "elevation", or the array's `extra_axis`.
        unit: of the coordinate.
        first, last, step: of the points.
        limits: the least and the greatest value that a source may take; infinite where it wraps.
    """

    name: str
    unit: str
    first: float
    last: float
    step: float
    limits: tuple[float, float]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.floor((self.last - self.first) / self.step + 1e-6) + 1

    def points(self) -> Tensor:
        """Their float64 coordinates."""
        points = self.first + self.step * torch.arange(self.size, dtype=torch.float64)
        # Rounding makes −90 + 599 × 0.1 the −30.1 that the user had in mind.
        return points.round(decimals=10) + 0.0 if self.unit == "°" else points


Axes = Sequence[Axis]


def place_of(axes: Axes, name: str) -> int | None:
    """Which of the axes has this name, if any has."""
    names = [axis.name for axis in axes]
    return names.index(name) if name in names else None


def split(axes: Axes, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The `(..., 1 or 2)` angles, with 0 for a missing azimuth, and any extra coordinate."""
    place = _extra_place(axes)
    before, extra, after = directions.tensor_split([place, place + 1], dim=-1)
    if place == len(axes) - 1 == 0:
        return torch.zeros_like(extra), extra
    return torch.cat([before, after], dim=-1) if after.shape[-1] else before, extra


def joined(axes: Axes, angles: Tensor, extra: Tensor) -> Tensor:
    """The directions that `split` into these."""
    place = _extra_place(axes)
    if place == len(axes) - 1 == 0:
        return extra
    return torch.cat([angles[..., :place], extra, angles[..., place:]], dim=-1)


def wrapped(axes: Axes, directions: Tensor, *, to_poles: bool = False) -> Tensor:
    """The same directions, or steps between two, with their azimuths in (−180, 180].

    With `to_poles`, elevations that have passed a pole stop at it.
    """
    parts = list(directions.unbind(-1))
    for place, axis in enumerate(axes):
        if axis.name == "azimuth":
            parts[place] = wrap_azimuth(parts[place])
        elif axis.name == "elevation" and to_poles:
            parts[place] = parts[place].clamp(-90, 90)
    return torch.stack(parts, dim=-1)


def areas(axes: Axes, directions: Tensor) -> Tensor:
    """`(...)` how much of the sphere a grid point stands for, from 1 on the horizon to 0."""
    return split(axes, directions)[0][..., 1:].sum(-1).deg2rad().cos()


def _extra_place(axes: Axes) -> int:
    places = [place for place, axis in enumerate(axes) if axis.name not in ANGLES]
    return places[0] if places else len(axes)
