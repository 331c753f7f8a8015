"""Grids of candidate directions."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._utils.tensors import positive_number
from .angles import wrap_azimuth
from .arrays import SensorArray, angular_scale

MAX_POINTS = 2**24
# A step of more angular scales than this can miss a beam.
MAX_STEP_SCALES = 2.5
# At endfire or on the horizon the slope is 0 on both sides, so sources stay this many degrees in.
INSET = 1e-4


class Grid:
    """Directions on a regular lattice, with azimuth along the last axis."""

    step: float

    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The first and the last allowed value of each angle: azimuth, then any elevation."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """`(azimuths,)` or `(elevations, azimuths)`: the trailing shape of a spectrum."""
        counts = (
            math.floor((last - first) / self.step + 1e-6) + 1 for first, last in self.ranges()
        )
        return tuple(counts)[::-1]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def angles(self) -> Tensor:
        """float64 degrees: `shape` azimuths, or `(*shape, 2)` azimuths and elevations."""
        axes = [
            # Rounding makes −90 + 599 × 0.1 the −30.1 that the user had in mind.
            (first + self.step * torch.arange(count, dtype=torch.float64)).round(decimals=10) + 0.0
            for (first, _), count in zip(self.ranges(), self.shape[::-1], strict=True)
        ]
        return torch.stack(torch.meshgrid(axes, indexing="xy"), -1) if len(axes) > 1 else axes[0]

    @property
    def circular(self) -> bool:
        """Whether the azimuths go all the way round."""
        return self.shape[-1] * self.step >= 360 - 1e-6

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

    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((self.start, self.stop),)


@dataclass(frozen=True)
class SphereGrid(Grid):
    """Azimuths and elevations `step` degrees apart: by default, the upper hemisphere."""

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

    def ranges(self) -> tuple[tuple[float, float], ...]:
        return (self.min_azimuth, self.max_azimuth), (self.min_elevation, self.max_elevation)


def default_grid(array: SensorArray, *, elevation: bool = False, step: float | None = None) -> Grid:
    """The directions that the array can tell apart, in steps of 0.1°, or 1° with elevation.

    A very large array gets a finer step, so that no beam falls between two points.
    """
    points = array.phase_positions().detach().cpu().double()
    points = points[array.wavelength.reshape(-1).argmin()] / (2 * math.pi)
    if step is None:
        step = 1.0 if elevation else 0.1
        while step > MAX_STEP_SCALES * angular_scale(array):
            step /= 2
    positive_number(step, "step")

    if not elevation:
        normal = _mirror_normal(points[:, :2])
        if normal is None:
            return AzimuthGrid(-180.0, 180.0, step)
        reach = 90.0
        # Other bins settle a wideband array's grating lobes.
        if array.is_uniform_line() and not array.num_bins:
            spacing = float((points[1] - points[0])[:2].norm())
            if spacing > 0.5 + 1e-6:
                reach = step * math.floor(math.degrees(math.asin(0.5 / spacing)) / step + 1e-6)
        return AzimuthGrid(_facing(normal) - reach, _facing(normal) + reach, step)

    if (points[:, :2] == points[0, :2]).all():  # A mast measures elevation alone.
        return SphereGrid(step, -90.0, min_azimuth=0.0, max_azimuth=0.0)
    normal = _mirror_normal(points)
    if normal is None:
        return SphereGrid(step, -90.0)
    if normal[2].abs() > math.sqrt(0.5):
        return SphereGrid(step)
    front = _facing(normal)
    return SphereGrid(step, -90.0, min_azimuth=front - 90, max_azimuth=front + 90)


def _mirror_normal(points: Tensor) -> Tensor | None:
    """The normal of the line or plane that holds the points (in wavelengths), if one does."""
    centred = points - points.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(points))
    spread = variances.clamp_min(0).sqrt()
    return axes[:, 0] if spread[0] <= min(0.05 * float(spread[-1]), 0.05) else None


def _facing(normal: Tensor) -> float:
    """The azimuth of the normal's side that is nearer +x, or else +y, to a tenth of a degree."""
    azimuth = round(math.degrees(math.atan2(normal[1], normal[0])), 1)
    return round(90 - (90 - azimuth) % 180, 1)


def limits(grid: Grid) -> tuple[float, float, float, float]:
    """The least and the greatest azimuth and elevation that a source may take, in degrees."""
    (first, last), (lowest, highest) = (*grid.ranges(), (0.0, 0.0))[:2]
    inset = min(INSET, (last - first) / 2)
    azimuths = (-math.inf, math.inf) if grid.circular else (first + inset, last - inset)
    inset = min(INSET, (highest - lowest) / 2)
    return (
        *azimuths,
        -math.inf if lowest == -90 else lowest + inset,
        math.inf if highest == 90 else highest - inset,
    )


def confined(directions: Tensor, grid: Grid) -> Tensor:
    """The nearest directions within the grid, with azimuths on the grid's own turn."""
    first, last, lowest, highest = limits(grid)
    middle = sum(grid.ranges()[0]) / 2
    azimuth = (middle + wrap_azimuth(directions[..., :1] - middle)).clamp(first, last)
    return torch.cat([azimuth, directions[..., 1:].clamp(lowest, highest)], dim=-1)
