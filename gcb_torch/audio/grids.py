"""The grids on which sound is searched."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..geometry.arrays import SensorArray
from ..geometry.axes import wrapped
from ..geometry.default_grids import angular_scale, default_grid
from ..geometry.grids import AzimuthGrid, DistanceGrid, Grid, SphereGrid
from ..geometry.near_field import NearFieldArray
from ..search.tables import SearchSpace, Tables

GRID_STEPS = (5.0, 3.0, 2.0, 1.0, 0.5, 0.25)
STEPS_PER_BEAM = 4
# An elevation that nobody asked for may make the table of steering vectors this large: 128 MB.
MAX_HIDDEN_ENTRIES = 2**24
# A search starts from points at most this many degrees apart.
COARSEST_STEP = 12.0


def audio_grid(array: SensorArray, *, elevation: bool = False) -> Grid:
    """The coarsest grid that resolves the beam of the array's highest bin, for a refinement.

    Steps are 0.25° to 1° in azimuth alone, and 2° to 5° with elevation.
    """
    phases = array.phase_positions().detach()[array.wavelength.argmin()]
    reach = float((phases - phases.mean(0)).norm(dim=1).max())
    beam = math.degrees(math.pi / reach) if reach else angular_scale(array)
    steps = GRID_STEPS[:3] if elevation else GRID_STEPS[3:]
    step = next((step for step in steps if step <= beam / STEPS_PER_BEAM), steps[-1])
    return default_grid(array, elevation=elevation, step=step)


def with_elevation(space: SearchSpace) -> SearchSpace:
    """The same azimuths, with the elevations that the array can tell apart."""
    points = space.array.positions.detach()
    spread = torch.linalg.svdvals(points - points.mean(0))
    # A table over azimuth has no elevations, and a search over speed already allows for them.
    known = space.plane or type(space.array) is NearFieldArray
    level = isinstance(space.grid, AzimuthGrid | DistanceGrid) and len(space.grid.ranges()) == 1
    if not (known and level) or spread[1] <= 0.05 * spread[0]:
        return space
    (azimuths,) = space.grid.ranges()
    sphere = audio_grid(space.array, elevation=True)
    too_coarse = sphere.step > 1.5 * angular_scale(space.array)
    if too_coarse or azimuths[1] - azimuths[0] < 4 * sphere.step:
        return space
    grid = SphereGrid(
        sphere.step,
        *sphere.ranges()[1],
        min_azimuth=azimuths[0],
        max_azimuth=azimuths[0] + 360 if space.grid.circular else azimuths[1],
    )
    full = replace(space.grid, grid=grid) if isinstance(space.grid, DistanceGrid) else grid
    if full.size * space.array.wavelength.numel() * len(points) > MAX_HIDDEN_ENTRIES:
        return space
    return SearchSpace(space.array, full)


def coarse_steps(tables: Tables) -> list[int]:
    """For each axis, the number of grid steps in about a third of the highest bin's beam."""
    grid, degrees = tables.grid, min(math.degrees(tables.longest_step), COARSEST_STEP)
    # A flat array's beam is wider in elevation, most of all near the horizon.
    flat = len(grid.ranges()) > 1 and grid.ranges()[1][0] >= 0
    widths = {"azimuth": degrees, "elevation": min(degrees * (1 + flat), COARSEST_STEP)}
    # A default grid has two distances or speeds to a third of a beam.
    return [max(round(widths.get(a.name, 2 * a.step) / a.step), 1) for a in grid.axes]


def coarse_points(tables: Tables) -> Tensor:
    """The grid points, `coarse_steps` apart, from which a search starts."""
    grid = tables.grid
    points = torch.arange(grid.size, device=tables.directions.device).reshape(grid.shape)
    # Endfire and the horizon are stationary points, which Newton's method cannot leave.
    inner = [
        slice(min(step // 2, size - 1), None, step)
        for step, size in zip(coarse_steps(tables)[::-1], grid.shape, strict=True)
    ]
    points = points[tuple(inner)].flatten()
    return points if tables.topology.visible is None else points[tables.topology.visible[points]]


def nearest_points(grid: Grid, directions: Tensor) -> Tensor:
    """The points of a grid that are nearest to `(..., D)` directions."""
    parts = []
    for axis, values in zip(grid.axes, grid.confined(directions).unbind(-1), strict=True):
        places = ((values - axis.first) / axis.step).round().clamp(0, axis.size - 1)
        parts.append(axis.first + axis.step * places)
    return wrapped(grid.axes, torch.stack(parts, dim=-1))


def resample(values: Tensor, coarse: Grid, fine: Grid) -> Tensor:
    """`(..., azimuths)` values on one grid, interpolated to another that starts where it does."""
    last = values.shape[-1] - 1
    places = torch.arange(fine.shape[-1], dtype=values.dtype, device=values.device)
    places = (places * (fine.step / coarse.step)).clamp_max(last)
    below = places.long()
    return torch.lerp(values[..., below], values[..., (below + 1).clamp_max(last)], places - below)
