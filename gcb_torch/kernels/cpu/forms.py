"""Two quadratic forms at the nodes, and their ratio on the grid: `search/forms.py`, compiled.

`forms` is `(2, Q)`, padded: the numerator and the denominator. A `spectrum` has a margin of one
wide vector before the grid's first point and two after its last, which whole vectors may overrun.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from . import simd
from .algebra import apply_taper, copy, dot, multiply, subtract, tile_product
from .jit import inline, subroutine
from .layout import Layout


@subroutine
def norms_at_nodes(norms: ndarray, nodes: ndarray, taper: ndarray) -> None:
    """norms = aᴴ a, for the tapered steering vectors."""
    for tile in range(len(nodes)):
        total = simd.zeros(nodes)
        for row in range(nodes.shape[1]):
            real, imag = simd.load(nodes, (tile, row, 0, 0)), simd.load(nodes, (tile, row, 1, 0))
            total += (real * real + imag * imag) * (taper[row] * taper[row])
        simd.store(norms, (tile * simd.lanes(nodes),), total)


@subroutine
def start_forms(
    forms: ndarray,
    matrix: ndarray,
    norms: ndarray,
    taper: ndarray,
    layout: Layout,
    scratch: ndarray,
) -> None:
    """forms = aᴴ R a and aᴴ a. `scratch` is `(N, 2, 2P)`, or `(1, 2, 2P)` for a uniform line."""
    nodes, lanes = layout.nodes, simd.lanes(matrix)
    size = matrix.shape[1]
    line = len(layout.interpolation) > 0
    # On a line the rows of the upper triangle, shifted to line up its diagonals, add up to the
    # coefficients of a polynomial. Elsewhere each row of the lower triangle is used on its own.
    if line:
        _diagonal_sums(scratch[0], matrix, taper)
    else:
        _lower_triangle(scratch, matrix, taper)
    for tile in range(len(nodes)):
        if line:
            half = tile_product(nodes, tile, scratch[0], size)[0]
        else:
            half = simd.zeros(nodes)
            for row in range(size):
                real, imag, _, _ = tile_product(nodes, tile, scratch[row], row + 1)
                half += real * simd.load(nodes, (tile, row, 0, 0))
                half += imag * simd.load(nodes, (tile, row, 1, 0))
        simd.store(forms, (0, tile * lanes), half + half)
        simd.store(forms, (1, tile * lanes), simd.load(norms, (tile * lanes,)))


@inline
def _diagonal_sums(sums: ndarray, matrix: ndarray, taper: ndarray) -> None:
    size, lanes = matrix.shape[1], simd.lanes(matrix)
    for at in range(0, sums.shape[1], lanes):
        simd.store(sums, (0, at), simd.zeros(sums))
        simd.store(sums, (1, at), simd.zeros(sums))
    for row in range(size):
        for tile in range(row // lanes, len(matrix)):
            weights = simd.load(taper, (tile * lanes,)) * taper[row]
            real, imag = simd.load(matrix, (tile, row, 0, 0)), simd.load(matrix, (tile, row, 1, 0))
            at = size - 1 - row + tile * lanes
            simd.store(sums, (0, at), simd.load(sums, (0, at)) + real * weights)
            simd.store(sums, (1, at), simd.load(sums, (1, at)) - imag * weights)
    for lag in range(size):
        sums[0, lag], sums[1, lag] = sums[0, size - 1 + lag], sums[1, size - 1 + lag]
    sums[0, 0] /= 2


@inline
def _lower_triangle(rows: ndarray, matrix: ndarray, taper: ndarray) -> None:
    lanes = simd.lanes(matrix)
    for row in range(matrix.shape[1]):
        for tile in range(row // lanes + 1):
            weights = simd.load(taper, (tile * lanes,)) * taper[row]
            real, imag = simd.load(matrix, (tile, row, 0, 0)), simd.load(matrix, (tile, row, 1, 0))
            simd.store(rows, (row, 0, tile * lanes), real * weights)
            simd.store(rows, (row, 1, tile * lanes), imag * weights * -1.0)
        rows[row, 0, row] /= 2


@subroutine
def add_source(
    forms: ndarray,
    weights: ndarray,
    steps: ndarray,
    matrix: ndarray,
    steering: ndarray,
    taper: ndarray,
    mixing: ndarray,
    live: int,
    layout: Layout,
    scratch: ndarray,
    null: bool,
) -> None:
    """Add a source to Q: set the last of `weights` and its step, and update the forms.

    With `null` the source is infinitely strong, which makes Q⁻¹ a projector. `scratch` is two
    vectors. The item has `live` sensors, and `taper.py` describes `mixing`.
    """
    stage, sensors = len(weights) - 1, matrix.shape[1]
    latest, product, cross_vector = weights[stage], scratch[0], scratch[1]
    _solve(latest, steering, weights[:stage], steps)
    multiply(product, matrix, latest)
    output = dot(latest, product).real
    gain = max(dot(steering, latest).real, layout.rounding * layout.rounding)
    power = max((output / gain * (live / sensors) - 1) / gain, 0.0)
    power *= live / (live - 1) if stage == 0 else 1
    steps[stage] = 1 / gain if null else power / (1 + power * gain)
    _solve(cross_vector, product, weights[:stage], steps)
    subtract(cross_vector, latest, complex(steps[stage] * output / 2))
    if len(mixing):
        copy(product, cross_vector, 1.0)
        multiply(cross_vector, mixing[1], product)
        multiply(product, mixing[1], latest)
    else:
        apply_taper(product, latest, taper)
        apply_taper(cross_vector, cross_vector, taper)
    _update_forms(forms, layout, product, cross_vector, steps[stage])


@inline
def _solve(target: ndarray, vector: ndarray, weights: ndarray, steps: ndarray) -> None:
    """target = Q⁻¹ vector."""
    copy(target, vector, 1.0)
    for stage in range(len(weights)):
        subtract(target, weights[stage], steps[stage] * dot(weights[stage], vector))


@inline
def _update_forms(
    forms: ndarray, layout: Layout, weights: ndarray, cross_vector: ndarray, step_size: float
) -> None:
    """Take 2 s Re(aᴴ u vᴴ a) from the numerator and s |uᴴ a|² from the denominator."""
    nodes, line = layout.nodes, len(layout.interpolation) > 0
    for tile in range(len(nodes) // 2 if line else len(nodes)):
        at = tile * simd.lanes(nodes)
        own = tile_product(nodes, tile, weights, nodes.shape[1])
        other = tile_product(nodes, tile, cross_vector, nodes.shape[1])
        _lower(forms, at, own[0], own[1], other[0], other[1], step_size)
        if line:
            _lower(forms, at + forms.shape[1] // 2, own[2], own[3], other[2], other[3], step_size)


@inline
def _lower(
    forms: ndarray,
    at: int,
    real: Any,
    imag: Any,
    cross_real: Any,
    cross_imag: Any,
    step_size: float,
) -> None:
    cross, square = real * cross_real + imag * cross_imag, real * real + imag * imag
    simd.store(forms, (0, at), simd.load(forms, (0, at)) - cross * (2 * step_size))
    simd.store(forms, (1, at), simd.load(forms, (1, at)) - square * step_size)


@subroutine
def scan(
    spectra: ndarray, forms: ndarray, layout: Layout, first: bool, floor: float, scratch: ndarray
) -> None:
    """spectra = numerator / denominator², for a group of items that share each tile of the table.

    With a `floor` above 0 it is numerator / max(denominator, floor) instead. `first` says that no
    update has been made yet. `scratch` is `(items, 2, 2, layout.scratch_size)`.
    """
    table, margin = layout.interpolation, simd.wide_lanes(spectra)
    if len(table) == 0:
        for item in range(len(forms)):
            for at in range(0, forms.shape[2], simd.lanes(forms)):
                top, bottom = simd.load(forms, (item, 0, at)), simd.load(forms, (item, 1, at))
                simd.store(spectra, (item, margin + at), _ratio(top, bottom, floor, layout.tiny))
        return

    size, reduction = layout.steering.shape[1], layout.reduction
    for item in range(len(forms)):
        for form in range(2):
            for node in range(size):
                ahead = forms[item, form, node]
                behind = forms[item, form, forms.shape[2] // 2 + node]
                scratch[item, form, 0, node], scratch[item, form, 1, node] = (
                    ahead + behind,
                    ahead - behind,
                )

    for tile in range(len(reduction)):
        for item in range(len(forms)):
            for part in range(2):
                top, bottom = _both_forms(reduction, tile, scratch, item, part, 0)
                simd.store(scratch, (item, 0, part, size + tile * margin), top)
                simd.store(scratch, (item, 1, part, size + tile * margin), bottom)

    for tile in range(len(table)):
        start = size + tile * table.shape[2] if len(reduction) else 0
        for item in range(len(forms)):
            if first:  # The denominator is still the same everywhere.
                top_even, top_odd = _both_parts(table, tile, scratch, item, start)
                bottom_odd = simd.wide_zeros(table)
                bottom_even = bottom_odd + forms[item, 1, 0]
            else:
                top_even, bottom_even = _both_forms(table, tile, scratch, item, 0, start)
                top_odd, bottom_odd = _both_forms(table, tile, scratch, item, 1, start)
            ratio = _ratio(top_even + top_odd, bottom_even + bottom_odd, floor, layout.tiny)
            simd.store(spectra, (item, margin + tile * margin), ratio)
            if layout.mirrored:
                ratio = _ratio(top_even - top_odd, bottom_even - bottom_odd, floor, layout.tiny)
                at = len(layout.steering) - tile * margin
                simd.store(spectra, (item, at), simd.reverse(ratio))


@inline
def _both_forms(
    table: ndarray, tile: int, folded: ndarray, item: int, part: int, start: int
) -> tuple[Any, Any]:
    """The even or the odd part of both forms. This loop is most of the arithmetic on a line."""
    top = bottom = simd.wide_zeros(table)
    for node in range(table.shape[2]):
        at = np.uint64(start + node)
        weights = simd.wide_load(table, (tile, part, node, 0))
        top += weights * folded[item, 0, part, at]
        bottom += weights * folded[item, 1, part, at]
    return top, bottom


@inline
def _both_parts(
    table: ndarray, tile: int, folded: ndarray, item: int, start: int
) -> tuple[Any, Any]:
    """The even and the odd part of the numerator."""
    even = odd = simd.wide_zeros(table)
    for node in range(table.shape[2]):
        at = np.uint64(start + node)
        even += simd.wide_load(table, (tile, 0, node, 0)) * folded[item, 0, 0, at]
        odd += simd.wide_load(table, (tile, 1, node, 0)) * folded[item, 0, 1, at]
    return even, odd


@inline
def _ratio(top: Any, bottom: Any, floor: float, tiny: float) -> Any:
    return top / (simd.maximum(bottom, floor) if floor > 0 else simd.maximum(bottom * bottom, tiny))
