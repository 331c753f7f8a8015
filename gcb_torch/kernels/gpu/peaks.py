"""The peaks of one spectrum, and their tops: `search/peaks.py` and `parabola.py`, in Triton."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...search import parabola, peaks
from .algebra import (
    EPSILON,
    INFINITY,
    PLACES,
    Complex,
    applied,
    clamped,
    conjugate,
    finite_or_zero,
    real_products,
)
from .forms import RUN

FLATNESS = tl.constexpr(1 + peaks.FLAT_ROUNDINGS * EPSILON.value)
CANDIDATES = tl.constexpr(max(peaks.CANDIDATES))
FLAT_BEND = tl.constexpr(parabola.FLAT_BEND * EPSILON.value)
RIDGE = tl.constexpr(parabola.RIDGE)


class Lattice(NamedTuple):
    """A `Topology` with rows of azimuths. `before` and `after` are its `ends`."""

    size: tl.tensor
    width: tl.tensor
    before: tl.tensor
    after: tl.tensor
    south_pole: tl.tensor
    north_pole: tl.tensor


@triton.jit
def steering_at(steering: tl.tensor, point: tl.tensor, SIDE: tl.constexpr) -> Complex:
    entries = steering + point * SIDE * 2 + tl.arange(0, SIDE)
    return Complex(tl.load(entries), tl.load(entries + SIDE))


@triton.jit
def largest_overlap(
    steering: tl.tensor, point: tl.tensor, others: tl.tensor, SIDE: tl.constexpr
) -> tl.tensor:
    """The largest |aᴴ b| between a grid point and others, of which −1 is none."""
    entries = steering + others[:, None] * SIDE * 2 + tl.arange(0, SIDE)[None, :]
    present = others[:, None] >= 0
    rows = Complex(tl.load(entries, present, 0.0), tl.load(entries + SIDE, present, 0.0))
    overlap = applied(rows, conjugate(steering_at(steering, point, SIDE)))
    return tl.sqrt(tl.max(real_products(overlap, overlap)))


@triton.jit
def highest_peaks(
    spectrum: tl.tensor,
    candidates: tl.tensor,
    lattice: Lattice,
    steering: tl.tensor,
    duplicate_overlap: tl.tensor,
    count: tl.tensor,
    SIDE: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """The grid points of up to `count` distinct peaks, the highest first, and then −1."""
    listed, floor = _list_maxima(spectrum, candidates, lattice, TILE)
    places = tl.arange(0, PLACES)
    result = tl.full([PLACES], -1, tl.int32)
    height, point = tl.full([], INFINITY, tl.float32), tl.full([], -1, tl.int32)
    found, left = 0, tl.minimum(listed, 2 * count + CANDIDATES)
    while (found < count) & (left > 0):
        height, point = next_highest(spectrum, candidates, listed, height, point, TILE)
        left = tl.where(height > floor, left - 1, 0)
        is_new = largest_overlap(steering, point, result, SIDE) < duplicate_overlap
        kept = (height > floor) & is_new
        result = tl.where(places == found, tl.where(kept, point, -1), result)
        found += kept.to(tl.int32)
    return result


@triton.jit
def _list_maxima(
    spectrum: tl.tensor, candidates: tl.tensor, lattice: Lattice, TILE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """List the positive local maxima. Returns their number, and the height a peak must exceed."""
    size, width = lattice.size, lattice.width
    # A pole touches the whole of the next row.
    south = _highest_of(spectrum + width, width * lattice.south_pole, TILE)
    north = _highest_of(spectrum + size - 2 * width, width * lattice.north_pole, TILE)
    listed, lowest = 0, tl.full([RUN * TILE], INFINITY, tl.float32)
    for start in range(0, size, RUN * TILE):
        points = start + tl.arange(0, RUN * TILE)
        inside = points < size
        left, right = _sideways(points, lattice)
        here = tl.load(spectrum + points, inside, INFINITY)
        lowest = tl.minimum(lowest, here)
        # Of equal neighbours, the earlier one wins.
        before, after = tl.load(spectrum + left, inside), tl.load(spectrum + right, inside)
        is_peak = inside & (here > 0) & (here >= after)
        is_peak &= tl.where(points % width == 0, here >= before, here > before)
        if size > width:
            has_below, has_above = inside & (points >= width), points < size - width
            below = _highest_of_three(spectrum - width, left, points, right, has_below)
            above = _highest_of_three(spectrum + width, left, points, right, has_above)
            is_peak &= tl.where(has_below, here > below, here >= south)
            is_peak &= tl.where(has_above, here >= above, here >= north)
        marks = is_peak.to(tl.int32)
        tl.store(candidates + listed + tl.cumsum(marks, 0) - 1, points, is_peak)
        listed += tl.sum(marks)
    tl.debug_barrier()
    return listed, tl.maximum(tl.min(lowest), 0.0) * FLATNESS


@triton.jit
def next_highest(
    spectrum: tl.tensor,
    candidates: tl.tensor,
    listed: tl.tensor,
    last_height: tl.tensor,
    last_point: tl.tensor,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The height and the point of the candidate that ranks next after the last one."""
    height, point = tl.full([], 0, tl.float32), tl.full([], 0, tl.int32)
    for start in range(0, listed, RUN * TILE):
        entries = start + tl.arange(0, RUN * TILE)
        points = tl.load(candidates + entries, entries < listed, 0)
        heights = tl.load(spectrum + points, entries < listed, 0.0)
        later = (heights < last_height) | ((heights == last_height) & (points > last_point))
        top, place = tl.max(tl.where(later, heights, 0.0), 0, return_indices=True)
        point = tl.where(top > height, tl.load(candidates + start + place), point)
        height = tl.maximum(top, height)
    return height, point


@triton.jit
def _highest_of(values: tl.tensor, count: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    highest = tl.full([], 0, tl.float32)
    for start in range(0, count, RUN * TILE):
        entries = start + tl.arange(0, RUN * TILE)
        highest = tl.maximum(highest, tl.max(tl.load(values + entries, entries < count, 0.0)))
    return highest


@triton.jit
def _highest_of_three(
    values: tl.tensor, left: tl.tensor, middle: tl.tensor, right: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    sides = tl.maximum(tl.load(values + left, mask), tl.load(values + right, mask))
    return tl.maximum(sides, tl.load(values + middle, mask))


@triton.jit
def _sideways(points: tl.tensor, lattice: Lattice) -> tuple[tl.tensor, tl.tensor]:
    """The neighbours in the same row."""
    column = points % lattice.width
    left = tl.where(column > 0, points - 1, points + lattice.before)
    right = tl.where(column < lattice.width - 1, points + 1, points - column + lattice.after)
    return left, right


@triton.jit
def parabolic_offsets(
    spectrum: tl.tensor, points: tl.tensor, lattice: Lattice, axes: int
) -> tuple[tl.tensor, tl.tensor]:
    """The grid steps from each point to the top, in azimuth and in elevation."""
    left, right = _sideways(points, lattice)
    # The rows are mirrored at the edges. A single row is its own neighbour, and so is level.
    stride = tl.where(lattice.size > lattice.width, lattice.width, 0)
    below = spectrum + tl.where(points >= lattice.width, -stride, stride)
    above = spectrum + tl.where(points < lattice.size - lattice.width, stride, -stride)
    middle = tl.load(spectrum + points)
    slope_x, bend_x = _differences(spectrum + left, middle, spectrum + right)
    slope_y, bend_y = _differences(below + points, middle, above + points)
    twist = _differences(above + left, middle, above + right)[0] / 2
    twist -= _differences(below + left, middle, below + right)[0] / 2
    twist = tl.where(twist * twist < bend_x * bend_y * RIDGE, twist, 0.0)
    volume, reach = bend_x * bend_y - twist * twist, tl.where(axes == 1, 0.5, 1.0)
    across = clamped((bend_y * slope_x + twist * slope_y) / volume, -reach, reach)
    return across, clamped((bend_x * slope_y + twist * slope_x) / volume, -reach, reach)


@triton.jit
def _differences(
    before: tl.tensor, middle: tl.tensor, after: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The slope and the downward bend of the logarithm, from the addresses of two neighbours."""
    level = tl.maximum(middle, EPSILON * EPSILON)
    first = finite_or_zero(tl.log(tl.maximum(tl.load(before), EPSILON * EPSILON) / level))
    last = finite_or_zero(tl.log(tl.maximum(tl.load(after), EPSILON * EPSILON) / level))
    return (last - first) / 2, tl.maximum(-first - last, FLAT_BEND)
