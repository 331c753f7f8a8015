"""The highest distinct peaks of one spectrum: `search/peaks.py`, compiled."""

import math

from numpy import ndarray

from . import simd
from .algebra import dot, gather, squared
from .jit import inline, subroutine
from .layout import Layout


@subroutine
def highest_peaks(
    peaks: ndarray, vectors: ndarray, spectrum: ndarray, layout: Layout, scratch: ndarray
) -> int:
    """Fill `peaks` with grid points, highest first, and `vectors` with their steering vectors.

    `scratch` holds as many integers as the spectrum has values. Returns the number found.
    """
    values = spectrum[simd.wide_lanes(spectrum) :]
    candidates, floor = _local_maxima(scratch, spectrum, layout)
    found = 0
    while found < len(peaks):
        best, height = -1, floor
        for candidate in range(candidates):
            value = values[scratch[candidate]]
            best = candidate if value > height else best
            height = max(height, value)
        if best < 0:
            break
        peaks[found] = scratch[best]
        scratch[best] = len(layout.steering)  # The point past the end, which is below the floor.
        gather(vectors[found], layout.steering, peaks[found])
        found += not _is_duplicate(vectors, found, layout.duplicate_distance)
    return found


@subroutine
def highest_point(spectrum: ndarray, size: int) -> tuple[int, float]:
    """The first highest of the grid's points, and its value."""
    lanes = simd.wide_lanes(spectrum)
    simd.store(spectrum, (lanes + size,), simd.wide_zeros(spectrum) - math.inf)
    best, height = 0, spectrum[lanes]
    for at in range(0, size, lanes):
        here = simd.wide_load(spectrum, (lanes + at,))
        if here > height:
            height = simd.highest(simd.maximum(here, height))
            best = at + simd.first_bit(here >= height)
    return best, height


@inline
def _is_duplicate(vectors: ndarray, last: int, distance: float) -> bool:
    limit = (1 - distance) * dot(vectors[last], vectors[last]).real ** 2
    twin = False
    for earlier in range(last):
        twin |= squared(dot(vectors[earlier], vectors[last])) >= limit
    return twin


@subroutine
def _local_maxima(points: ndarray, spectrum: ndarray, layout: Layout) -> tuple[int, float]:
    """List the local maxima. Returns their number, and the height that a peak must exceed."""
    lanes, size = simd.wide_lanes(spectrum), len(layout.steering)
    planes, rows, width = layout.shape
    values = spectrum[lanes:]
    # Repeat the end values in the margins, so that this loop finds no false peak or minimum there.
    # The ends themselves are tested further down.
    spectrum[lanes - 1] = values[0]
    simd.store(values, (size,), simd.wide_zeros(values) + values[size - 1])

    count = rising = 0
    lowest = simd.wide_load(values, (0,))
    for at in range(0, size, lanes):
        here = simd.wide_load(values, (at,))
        lowest = simd.minimum(here, lowest)
        # A peak lies just before each point that does not rise, if the one before it did.
        after_rise = rising >> (lanes - 1)
        rising = here > simd.wide_load(spectrum, (lanes + at - 1,))
        mask = (after_rise | rising << 1) & ~rising & ((1 << lanes) - 1)
        while True:  # The first round is unconditional, as a branch on it cannot be predicted.
            points[count] = at - 1 + simd.first_bit(mask)
            count += mask != 0
            mask &= mask - 1
            if mask == 0:
                break

    if planes * rows == 1:
        count -= count > 0 and points[count - 1] == size - 1
    else:
        count = _keep_inner_maxima(points, count, values, layout)
    before, after = layout.ends
    for start in range(0, size, width):
        last = start + width - 1
        if values[start] >= max(values[start + before], values[min(start + 1, last)]):
            points[count] = start
            count += _beats_other_rows(start, values, layout)
        if width > 1 and values[last] > values[last - 1] and values[last] >= values[start + after]:
            points[count] = last
            count += _beats_other_rows(last, values, layout)
    values[size] = 0
    return count, values.dtype.type(max(simd.lowest(lowest), 0) * layout.flatness)


@subroutine
def _keep_inner_maxima(points: ndarray, count: int, values: ndarray, layout: Layout) -> int:
    """Of the maxima along rows, keep those off the row's ends that also beat the rows around."""
    width = layout.shape[2]
    kept = 0
    for candidate in range(count):
        point = points[candidate]
        points[kept] = point
        kept += 0 < point % width < width - 1 and _beats_other_rows(point, values, layout)
    return kept


@subroutine
def _beats_other_rows(point: int, values: ndarray, layout: Layout) -> bool:
    planes, rows, width = layout.shape
    if planes * rows == 1:
        return True
    plane, row, column = point // (rows * width), point // width % rows, point % width
    left = column - 1 if column > 0 else layout.ends[0]
    right = column + 1 if column < width - 1 else layout.ends[1]
    at_pole = (row == 0 and layout.poles[0]) or (row == rows - 1 and layout.poles[1])
    for other_plane in range(max(plane - 1, 0), min(plane + 2, planes)):
        for other_row in range(max(row - 1, 0), min(row + 2, rows)):
            start = (other_plane * rows + other_row) * width
            if start == point - column:
                continue
            rival = max(values[start + left], values[start + column], values[start + right])
            if rival > values[point] or (rival == values[point] and start < point):
                return False
            for other_column in range(width if at_pole else 0):
                if values[start + other_column] > values[point]:
                    return False
    return True
