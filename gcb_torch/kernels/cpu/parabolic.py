"""The top of a parabola through a peak: `search/parabola.py`, compiled."""

import math

from numpy import ndarray

from ...search.parabola import FLAT_BEND, RIDGE
from .fit import wrapped
from .jit import subroutine
from .layout import Layout


@subroutine
def move_to_top(direction: ndarray, point: int, values: ndarray, layout: Layout) -> None:
    """direction = that of a grid point, moved to the top of the spectrum's `values` round it."""
    _, rows, width = layout.shape
    row, column = point // width, point % width
    left = column - 1 if column > 0 else layout.ends[0]
    right = column + 1 if column < width - 1 else layout.ends[1]
    slope_x, bend_x = _differences(values, row * width + left, point, row * width + right, layout)
    across = min(max(slope_x / bend_x, -0.5), 0.5)
    if len(direction) == 2:
        below = (row - 1 if row > 0 else min(1, rows - 1)) * width
        above = (row + 1 if row < rows - 1 else max(rows - 2, 0)) * width
        slope_y, bend_y = _differences(values, below + column, point, above + column, layout)
        twist = _differences(values, above + left, point, above + right, layout)[0] / 2
        twist -= _differences(values, below + left, point, below + right, layout)[0] / 2
        twist *= twist * twist < RIDGE * bend_x * bend_y
        volume = bend_x * bend_y - twist * twist
        across = min(max((bend_y * slope_x + twist * slope_y) / volume, -1.0), 1.0)
        up = min(max((bend_x * slope_y + twist * slope_x) / volume, -1.0), 1.0)
        direction[1] = min(max(layout.directions[point, 1] + up * layout.step, -90.0), 90.0)
    direction[0] = wrapped(layout.directions[point, 0] + across * layout.step)


@subroutine
def _differences(
    values: ndarray, before: int, middle: int, after: int, layout: Layout
) -> tuple[float, float]:
    floor = layout.rounding * layout.rounding
    first = math.log(max(values[before], floor) / max(values[middle], floor))
    last = math.log(max(values[after], floor) / max(values[middle], floor))
    if not math.isfinite(first + last):  # The spectrum of an indefinite matrix can overflow.
        first = last = 0.0
    return (last - first) / 2, max(-first - last, FLAT_BEND * layout.rounding)
