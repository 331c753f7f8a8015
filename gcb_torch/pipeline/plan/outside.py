"""The wider search that finds sources outside the range that the options allow.

A search explains what it hears with what it is offered, so a source outside its range comes back
as false ones inside. Only a search that is offered the true place can tell.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._utils.messages import log
from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...geometry.near_field import NearFieldArray
from ...geometry.slowness import SlownessArray
from ...search.tables import SearchSpace
from ..bearings import Bearings
from ..options import Options
from .method import Estimators, build_grid, plan_method
from .notes import without_notes

#: The option that limits each axis.
LIMITS = {"azimuth": "sector", "elevation": "elevations", "speed": "speeds", "distance": "distance"}
# The search goes on to an infinite speed or distance, and this many times slower, since its cost
# grows with the square of that; or this many times nearer, where it grows in proportion.
_FURTHER, _NEARER = 1.5, 4.0
# The most numbers in its table of steering vectors: 128 MB.
_MOST_ENTRIES = 2**24


def wider_search(narrow: Estimators) -> Estimators | None:
    """The default method on all that the array can tell apart, unless that is searched already."""
    options, grid = narrow.method.options, narrow.space.grid
    if not options.keys() & LIMITS.values():
        return None
    array = _wider_array(narrow.space.array, options)
    kept = options.keys() & {"elevation", "calibration_error", "device"}
    wide: Any = {name: cast(Any, options)[name] for name in kept}
    # A range is often given because the whole field is ambiguous. The error bars then show that.
    with without_notes(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = build_grid(array, wide)
        for name, ours, theirs in zip(LIMITS.values(), grid.ranges(), whole.ranges(), strict=False):
            wide[name] = _covering(ours, theirs, turns=name == "sector")
        whole = build_grid(array, wide)
        if whole.ranges() == grid.ranges() and array is narrow.space.array:
            return None
        if whole.size * array.num_sensors * (array.num_bins or 1) <= _MOST_ENTRIES:
            sizes: Any = {"sensors": array.num_sensors, "wideband": bool(array.num_bins)}
            method = plan_method(wide, None, **sizes, num_snapshots=None, one_problem=False)
            method = replace(
                method, backend=narrow.method.backend, weighting=narrow.method.weighting
            )
            return Estimators(method, SearchSpace(array, whole))
    log.info("the grid is too large to look for sources outside its range, which may give ghosts")
    return None


def outside_by(bearings: Bearings, grid: Grid) -> dict[str, np.ndarray]:
    """For each axis, by how many error bars each source lies outside a grid; 0 if it is inside."""
    found = {}
    for axis in grid.axes:
        values, bars = getattr(bearings, axis.name), getattr(bearings, f"{axis.name}_std")
        middle, reach = (axis.first + axis.last) / 2, (axis.last - axis.first) / 2
        if axis.name in ("speed", "distance"):  # The axis holds their reciprocals.
            values, bars = 1 / values, bars / values**2
        apart = (values - middle + 180) % 360 - 180 if axis.name == "azimuth" else values - middle
        excess = (abs(apart) - reach).clip(0)
        found[axis.name] = excess / np.maximum(bars, axis.step / 4)
    return found


def _covering(
    ours: tuple[float, float], whole: tuple[float, float], *, turns: bool
) -> tuple[float, float]:
    """Our range with the whole one, or for a line its mirror image, if that holds our middle."""
    if whole[1] - whole[0] >= 360:
        return whole
    # Over more than half a turn, a line hears each source twice.
    reach = max(180, whole[1] - whole[0]) if turns else math.inf
    for turn in (0, 180, -180, 360, -360) if turns else (0,):
        first, last = whole[0] + turn, whole[1] + turn
        if first <= sum(ours) / 2 <= last and max(last, ours[1]) - min(first, ours[0]) <= reach:
            return min(first, ours[0]), max(last, ours[1])
    return ours


def _wider_array(array: SensorArray, options: Options) -> SensorArray:
    if isinstance(array, SlownessArray) and "speeds" in options:
        speeds = (array.speeds[0] / _FURTHER, math.inf)
        return SlownessArray(array.positions, array.frequency, speeds=speeds)
    if isinstance(array, NearFieldArray) and "distance" in options:
        # No nearer than the sensors themselves, at which the response is infinite.
        nearest = array.distances[0]
        radius = float((array.positions - array.positions.mean(0)).norm(dim=1).max())
        nearest = max(nearest / _NEARER, min(nearest, _FURTHER * radius))
        return NearFieldArray(array.positions, array.wavelength, distances=(nearest, math.inf))
    return array
