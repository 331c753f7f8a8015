"""Quadratic forms aᴴ H a over the grid: `search/forms.py`, in Triton.

A program keeps two forms at the nodes, in memory of its own. Its threads share that memory, so a
barrier must part each write from the reads before and after it.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .algebra import Complex, overlaps, product, real_products

# Work with no matrix product takes this many tiles at a time, which is a point for each thread.
RUN = tl.constexpr(8)


class Forms(NamedTuple):
    """The `(2, Q)` memory for a numerator and a denominator, and the tables of `launch.py`."""

    memory: tl.tensor
    nodes: tl.tensor
    num_nodes: tl.tensor
    line: tl.tensor
    interpolation: tl.tensor
    size: tl.tensor


@triton.jit
def write_form(forms: Forms, which: int, matrix: Complex, TILE: tl.constexpr) -> None:
    """Set the numerator (0) or the denominator (1) to the form of a Hermitian matrix."""
    for start in range(0, forms.num_nodes, TILE):
        points = start + tl.arange(0, TILE)
        columns = _columns(forms, points, matrix.real.shape[0])
        form = tl.sum(real_products(columns, product(matrix, columns)), 0)
        tl.store(forms.memory + which * forms.num_nodes + points, form, points < forms.num_nodes)
    tl.debug_barrier()


@triton.jit
def fill_denominator(forms: Forms, value: tl.tensor, TILE: tl.constexpr) -> None:
    for start in range(0, forms.num_nodes, RUN * TILE):
        points = start + tl.arange(0, RUN * TILE)
        tl.store(forms.memory + forms.num_nodes + points, value, points < forms.num_nodes)
    tl.debug_barrier()


@triton.jit
def update_forms(
    forms: Forms, weights: Complex, cross: Complex, step: tl.tensor, TILE: tl.constexpr
) -> None:
    """`NodeForms.after`, for the u, v and s of an `Update`."""
    for start in range(0, forms.num_nodes, 4 * TILE):
        points = start + tl.arange(0, 4 * TILE)
        columns = _columns(forms, points, weights.real.shape[0])
        first, second = overlaps(weights, columns), overlaps(cross, columns)
        outputs, inside = forms.memory + points, points < forms.num_nodes
        gains = outputs + forms.num_nodes
        output = tl.load(outputs, inside) - 2 * step * real_products(first, second)
        gain = tl.load(gains, inside) - step * real_products(first, first)
        tl.debug_barrier()
        tl.store(outputs, output, inside)
        tl.store(gains, gain, inside)
    tl.debug_barrier()


@triton.jit
def on_grid(forms: Forms, points: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The numerator and the denominator at some grid points, and 0 beyond the grid."""
    inside, second = points < forms.size, forms.memory + forms.num_nodes
    if forms.line != 0:
        numerator = tl.zeros(points.shape, tl.float32)
        denominator = tl.zeros(points.shape, tl.float32)
        for node in range(forms.num_nodes):
            weights = tl.load(forms.interpolation + node * forms.size + points, inside, 0.0)
            numerator += weights * tl.load(forms.memory + node)
            denominator += weights * tl.load(second + node)
    else:
        numerator = tl.load(forms.memory + points, inside, 0.0)
        denominator = tl.load(second + points, inside, 0.0)
    return numerator, denominator


@triton.jit
def _columns(forms: Forms, points: tl.tensor, SIDE: tl.constexpr) -> Complex:
    """The steering vectors of some nodes, as columns."""
    entries = tl.arange(0, SIDE)[:, None] * forms.num_nodes + points[None, :]
    inside, imaginary = (points < forms.num_nodes)[None, :], forms.nodes + forms.num_nodes * SIDE
    return Complex(
        tl.load(forms.nodes + entries, inside, 0.0), tl.load(imaginary + entries, inside, 0.0)
    )
