"""Grids of candidate directions."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import positive_number, whole_number
from .angles import wrap_azimuth
from .axes import ANGLES, Axis, split

MAX_POINTS = 2**24
# At endfire or on the horizon the slope is 0 on both sides, so sources stay this many degrees in.
INSET = 1e-4


class Grid:
    """Points on a regular lattice. A subclass gives its `axes`, and all else follows from them."""

    step: float

    @property
    def axes(self) -> tuple[Axis, ...]:
        """One for each coordinate of a direction."""
        raise NotImplementedError

    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The first and the last allowed value of each angle: azimuth, then any elevation."""
        return tuple([(axis.first, axis.last) for axis in self.axes if axis.name in ANGLES])

    @property
    def extra_axis(self) -> str | None:
        """The name of the axis that is no angle, if there is one."""
        names = [axis.name for axis in self.axes if axis.name not in ANGLES]
        return names[0] if names else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The trailing shape of a spectrum: the axes' sizes in reverse, so usually azimuth last."""
        return tuple(axis.size for axis in self.axes[::-1])

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def angles(self) -> Tensor:
        """float64 degrees: `shape` azimuths, or `(*shape, 2)` azimuths and elevations."""
        return split(self.axes, self.coordinates())[0].squeeze(-1)

    def coarser(self, step: float) -> "Grid":
        """The same range with an angular step of up to `step`, and no finer than it is."""
        if not isinstance(self, AzimuthGrid | SphereGrid):
            return self
        first, last = self.ranges()[0]
        if step < 1.5 * self.step or last - first < 4 * step:
            return self
        return replace(self, step=(last - first) / (2 * math.ceil((last - first) / (2 * step))))

    def coordinates(self) -> Tensor:
        """`(*shape, D)` the points, in float64."""
        lattice = torch.meshgrid([axis.points() for axis in self.axes[::-1]], indexing="ij")
        return torch.stack(lattice[::-1], dim=-1)

    def steps_like(self, directions: Tensor) -> Tensor:
        """`(D,)` each axis's step, on the device and in the precision of a tensor."""
        return torch.stack([directions.new_full((), axis.step) for axis in self.axes])

    def confined(self, directions: Tensor) -> Tensor:
        """The nearest `(..., D)` directions within the limits, and on the grid's own turn."""
        parts = []
        for part, axis in zip(directions.unbind(-1), self.axes, strict=True):
            if axis.name == "azimuth":
                middle = (axis.first + axis.last) / 2
                part = middle + wrap_azimuth(part - middle)
            parts.append(part.clamp(*axis.limits))
        return torch.stack(parts, dim=-1)

    @property
    def circular(self) -> bool:
        """Whether the azimuths go all the way round."""
        return any(axis.name == "azimuth" and axis.limits[0] == -math.inf for axis in self.axes)

    def _check(self) -> None:
        positive_number(self.step, "step")
        first, last = self.ranges()[0]
        if not 0 <= last - first <= 360:
            raise ValueError(
                f"azimuths must rise over at most 360°, got {first} to {last}; "
                "to cross the back, go past 180, as in 150 to 210"
            )
        if self.size > MAX_POINTS:
            raise ValueError(
                f"a grid may have at most {MAX_POINTS:,} points, got {self.size:,}: "
                "use a larger step, and a refinement for precision"
            )


@dataclass(frozen=True)
class AzimuthGrid(Grid):
    """Azimuths from `start` to `stop`, both included, in degrees, at elevation 0."""

    start: float
    stop: float
    step: float

    def __post_init__(self) -> None:
        self._check()

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (_angle_axis("azimuth", self.start, self.stop, self.step),)


@dataclass(frozen=True)
class SphereGrid(Grid):
    """Azimuths and elevations `step` degrees apart: by default, the upper hemisphere.

    That is all that a flat array can tell apart; `min_elevation=-90` gives the whole sphere. On
    this grid, an estimate's angles are `(..., K, 2)` azimuths and elevations.

    Examples:
        >>> from gcb_torch import SphereGrid
        >>> SphereGrid(10, max_elevation=60).shape  # elevations by azimuths
        (7, 37)
    """

    step: float
    min_elevation: float = 0.0
    max_elevation: float = 90.0
    _: KW_ONLY
    min_azimuth: float = -180.0
    max_azimuth: float = 180.0

    def __post_init__(self) -> None:
        if not -90 <= self.min_elevation <= self.max_elevation <= 90:
            raise ValueError(
                "elevations must rise within −90 to 90, "
                f"got {self.min_elevation} to {self.max_elevation}"
            )
        self._check()

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (
            _angle_axis("azimuth", self.min_azimuth, self.max_azimuth, self.step),
            _angle_axis("elevation", self.min_elevation, self.max_elevation, self.step),
        )


class ExtendedGrid(Grid):
    """A grid of angles with one more axis, whose points are evenly spaced in its reciprocal."""

    grid: Grid
    count: int

    @property
    def step(self) -> float:  # type: ignore[override]
        """Of the angles, in degrees."""
        return self.grid.step

    @property
    def values(self) -> Tensor:
        """`(count,)` the distances or speeds along the first axis, falling."""
        return self.axes[-1].points().reciprocal()

    def coarser(self, step: float) -> Grid:
        this: Any = self
        return replace(this, grid=self.grid.coarser(step))

    def _reciprocal_axes(self, name: str, unit: str, least: float, most: float) -> tuple[Axis, ...]:
        # An infinite limit is as good as a very large one, at which derivatives stay finite.
        first, last = max(1 / most, 1e-4 / least), 1 / least
        axis = Axis(name, unit, first, last, (last - first) / (self.count - 1), (first, last))
        return *self.grid.axes, axis

    def _check_extension(self, name: str, least: float, most: float) -> None:
        if not isinstance(self.grid, AzimuthGrid | SphereGrid):
            raise TypeError(f"grid must be an AzimuthGrid or a SphereGrid, got {self.grid!r}")
        check_range((least, most), name)
        whole_number(self.count, "count", 2)
        self._check()


@dataclass(frozen=True)
class DistanceGrid(ExtendedGrid):
    """The angles of `grid` at `count` distances from the array's centre, for a `NearFieldArray`.

    Distances are in the unit of the array's positions, and `farthest` may be infinite.
    """

    grid: Grid
    nearest: float
    farthest: float
    count: int = 32

    def __post_init__(self) -> None:
        self._check_extension("the distances", self.nearest, self.farthest)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._reciprocal_axes("distance", "1/m", self.nearest, self.farthest)


@dataclass(frozen=True)
class SpeedGrid(ExtendedGrid):
    """The angles of `grid` at `count` speeds, even in slowness, for a `SlownessArray`."""

    grid: Grid
    slowest: float
    fastest: float
    count: int = 32

    def __post_init__(self) -> None:
        self._check_extension("the speeds", self.slowest, self.fastest)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._reciprocal_axes("speed", "s/m", self.slowest, self.fastest)


def _angle_axis(name: str, first: float, last: float, step: float) -> Axis:
    """Sources are kept inside the ends, except round a whole circle and at the poles."""
    inset = min(INSET, (last - first) / 2)
    lowest, highest = first + inset, last - inset
    if name == "elevation":
        lowest, highest = -math.inf if first == -90 else lowest, math.inf if last == 90 else highest
    elif ((last - first) / step + 1e-6) // 1 * step + step >= 360 - 1e-6:
        lowest, highest = -math.inf, math.inf
    return Axis(name, "°", first, last, step, (lowest, highest))


def check_range(limits: Any, name: str) -> tuple[float, float]:
    """Two positive numbers that rise, or an error that names the argument."""
    if not (hasattr(limits, "__len__") and len(limits) == 2 and 0 < limits[0] < limits[1]):
        raise ValueError(f"{name} must be two positive numbers that rise, got {limits}")
    return float(limits[0]), float(limits[1])
