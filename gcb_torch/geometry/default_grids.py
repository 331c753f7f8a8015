"""The grid that suits an array: what it can tell apart, in steps that miss no beam."""

import math

import torch
from torch import Tensor

from .._utils.tensors import positive_number
from .arrays import SensorArray, extra_range, has_plane_waves
from .axes import ANGLES, RECIPROCALS
from .grids import AzimuthGrid, DistanceGrid, Grid, SpeedGrid, SphereGrid
from .measured import MeasuredArray
from .response import coordinate_scales

# A step of more angular scales than this can miss a beam.
MAX_STEP_SCALES = 2.5
# An extra axis gets this many points for each radian that it turns the steering vector, within
# these limits.
EXTRA_POINTS_PER_RADIAN, EXTRA_POINTS = 2.0, (16, 256)


def default_grid(array: SensorArray, *, elevation: bool = False, step: float | None = None) -> Grid:
    """The directions that the array can tell apart, in steps of 0.1°, or 1° with a second axis.

    A very large array gets a finer step, so that no beam falls between two points.
    """
    return extended(array, angle_grid(array, elevation=elevation, step=step))


def extended(array: SensorArray, angles: Grid) -> Grid:
    """A grid of angles, with the distances or speeds that the array searches, if it does."""
    if array.extra_axis is None:
        return angles
    if array.extra_axis not in RECIPROCALS:
        raise ValueError(f"there is no default grid over {array.extra_axis}: pass a grid")
    kind = DistanceGrid if array.extra_axis == "distance" else SpeedGrid
    least, most = extra_range(array)
    radians = (1 / least - 1 / most) / grid_scales(array, kind(angles, least, most))[-1]
    count = min(max(math.ceil(EXTRA_POINTS_PER_RADIAN * radians), EXTRA_POINTS[0]), EXTRA_POINTS[1])
    return kind(angles, least, most, count)


def grid_scales(array: SensorArray, grid: Grid) -> list[float]:
    """For each axis, the change that turns the steering vector one radian: a third of a beam."""
    if has_plane_waves(array):
        return [angular_scale(array)] * len(grid.axes)
    # Irrational shares of each axis spread the probes, and keep them off the axes of symmetry.
    shares = (
        torch.outer(torch.arange(1, 65), torch.tensor([0.618034, 0.414214, 0.732051])).double() % 1
    )
    probes = [
        axis.first + (axis.last - axis.first) * shares[:, n] for n, axis in enumerate(grid.axes)
    ]
    scales = coordinate_scales(array, torch.stack(probes, dim=-1), grid.axes)
    pairs = [(axis.name in ANGLES, scale) for axis, scale in zip(grid.axes, scales, strict=True)]
    # A mean over directions has half the squared rate of an array's best one.
    angular = min([90.0] + [scale / math.sqrt(2) for is_angle, scale in pairs if is_angle])
    return [angular if is_angle else scale for is_angle, scale in pairs]


def angular_scale(array: SensorArray) -> float:
    """The degrees that turn the sensors' phases by one radian RMS: about a third of a beam."""
    if not has_plane_waves(array):
        return grid_scales(array, extended(array, angle_grid(array, elevation=False, step=1.0)))[0]
    phases = array.phase_positions().detach()
    return math.degrees(1 / float(phases.var(1, correction=0).sum(-1).mean().sqrt()))


def angle_grid(array: SensorArray, *, elevation: bool, step: float | None) -> Grid:
    """`default_grid` without any distances or speeds."""
    points = array.phase_positions().detach().cpu().double()
    points = points[array.wavelength.reshape(-1).argmin()] / (2 * math.pi)
    if step is None:
        step = 1.0 if elevation or array.extra_axis else 0.1
        scale = angular_scale(array)
        while step > MAX_STEP_SCALES * scale:
            step /= 2
    positive_number(step, "step")
    for part in array.modules():
        if isinstance(part, MeasuredArray):
            return part.coverage(step, elevation)
    if not points.diff(dim=0).any():  # Sensors in one place differ by their patterns.
        return SphereGrid(step) if elevation else AzimuthGrid(-180.0, 180.0, step)

    if not elevation:
        normal = mirror_normal(points[:, :2])
        if normal is None:
            return AzimuthGrid(-180.0, 180.0, step)
        reach = 90.0
        # Other bins settle a wideband array's grating lobes.
        if array.is_uniform_line() and not (array.num_bins or array.extra_axis):
            spacing = float((points[1] - points[0])[:2].norm())
            if spacing > 0.5 + 1e-6:
                reach = step * math.floor(math.degrees(math.asin(0.5 / spacing)) / step + 1e-6)
        return AzimuthGrid(_facing(normal) - reach, _facing(normal) + reach, step)

    if (points[:, :2] == points[0, :2]).all():  # A mast measures elevation alone.
        return SphereGrid(step, -90.0, min_azimuth=0.0, max_azimuth=0.0)
    normal = mirror_normal(points)
    if normal is None:
        return SphereGrid(step, -90.0)
    if normal[2].abs() > math.sqrt(0.5):
        return SphereGrid(step)
    front = _facing(normal)
    return SphereGrid(step, -90.0, min_azimuth=front - 90, max_azimuth=front + 90)


def mirror_normal(points: Tensor) -> Tensor | None:
    """The normal of the line or plane that holds the points (in wavelengths), if one does."""
    centred = points - points.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(points))
    spread = variances.clamp_min(0).sqrt()
    return axes[:, 0] if spread[0] <= min(0.05 * float(spread[-1]), 0.05) else None


def _facing(normal: Tensor) -> float:
    """The azimuth of the normal's side that is nearer +x, or else +y, to a tenth of a degree."""
    azimuth = round(math.degrees(math.atan2(normal[1], normal[0])), 1)
    return round(90 - (90 - azimuth) % 180, 1)
