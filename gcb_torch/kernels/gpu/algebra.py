"""Complex matrices in registers. Triton has no complex type, so each is a pair of real ones."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..runtime import MAX_GPU_SOURCES

PLACES = tl.constexpr(MAX_GPU_SOURCES)
EPSILON = tl.constexpr(torch.finfo(torch.float32).eps)
TINY = tl.constexpr(torch.finfo(torch.float32).tiny)
INFINITY = tl.constexpr(torch.inf)


class Complex(NamedTuple):
    real: tl.tensor
    imag: tl.tensor


@triton.jit
def product(left: Complex, right: Complex) -> Complex:
    """The matrix product. `tl.dot` would round its factors to TF32 unless told otherwise.

    The four real products come one after another, in a `while` loop that the compiler cannot see
    through. Otherwise each thread would hold whole rows and columns of all their factors, and
    compute those anew from their inputs, for which it has too few registers.
    """
    real = tl.zeros([left.real.shape[0], right.real.shape[1]], tl.float32)
    imag, first, second, part = real, left.real, right.real, 0
    while part < 4:
        # The two sums take turns, and are back in their places after the last.
        real, imag = imag, tl.dot(first, second, real, input_precision="ieee")
        first = tl.where(part == 0, left.real, left.imag)
        second = tl.where(part == 0, right.imag, tl.where(part == 1, -right.imag, right.real))
        part += 1
    return Complex(real, imag)


@triton.jit
def conjugate(values: Complex) -> Complex:
    return Complex(values.real, -values.imag)


@triton.jit
def adjoint(matrix: Complex) -> Complex:
    return Complex(tl.trans(matrix.real), -tl.trans(matrix.imag))


@triton.jit
def plus(first: Complex, factor: tl.tensor, second: Complex) -> Complex:
    """first + factor · second, for a real factor."""
    return Complex(first.real + second.real * factor, first.imag + second.imag * factor)


@triton.jit
def real_products(first: Complex, second: Complex) -> tl.tensor:
    """Re(first* · second), entry by entry."""
    return first.real * second.real + first.imag * second.imag


@triton.jit
def applied(matrix: Complex, vector: Complex) -> Complex:
    """A matrix times a vector."""
    real, imag = vector.real[None, :], vector.imag[None, :]
    return Complex(
        tl.sum(matrix.real * real - matrix.imag * imag, 1),
        tl.sum(matrix.real * imag + matrix.imag * real, 1),
    )


@triton.jit
def overlaps(vector: Complex, columns: Complex) -> Complex:
    """vᴴ A."""
    real, imag = vector.real[:, None], vector.imag[:, None]
    return Complex(
        tl.sum(columns.real * real + columns.imag * imag, 0),
        tl.sum(columns.imag * real - columns.real * imag, 0),
    )


@triton.jit
def outer(column: Complex, row: Complex) -> Complex:
    """The outer product, with no conjugate."""
    real, imag = column.real[:, None], column.imag[:, None]
    return Complex(
        real * row.real[None, :] - imag * row.imag[None, :],
        real * row.imag[None, :] + imag * row.real[None, :],
    )


@triton.jit
def on_diagonal(SIZE: tl.constexpr) -> tl.tensor:
    return tl.arange(0, SIZE)[:, None] == tl.arange(0, SIZE)[None, :]


@triton.jit
def diagonal(matrix: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(on_diagonal(matrix.shape[0]), matrix, 0.0), 1)


@triton.jit
def entry(vector: tl.tensor, place: tl.tensor) -> tl.tensor:
    """`vector[place]`: registers cannot be indexed."""
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == place, vector, 0))


@triton.jit
def clamped(values: tl.tensor, least: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(values, least), most)


@triton.jit
def finite_or_zero(values: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(values) < INFINITY, values, 0.0)


@triton.jit
def inverted(matrix: Complex, count: tl.tensor) -> Complex:
    """A Hermitian matrix with its leading `count` rows and columns inverted, by Gauss–Jordan."""
    places = tl.arange(0, PLACES)
    real, imag = matrix
    for pivot in range(count):
        in_row, in_column = places[:, None] == pivot, places[None, :] == pivot
        row_real = tl.sum(tl.where(in_row, real, 0.0), 0)
        row_imag = tl.sum(tl.where(in_row, imag, 0.0), 0)
        column = Complex(
            tl.sum(tl.where(in_column, real, 0.0), 1), tl.sum(tl.where(in_column, imag, 0.0), 1)
        )
        divisor = entry(row_real, pivot)
        row = Complex(
            tl.where(places == pivot, 1.0, row_real) / divisor,
            tl.where(places == pivot, 0.0, row_imag) / divisor,
        )
        change = outer(column, row)
        real = tl.where(in_row, row.real[None, :], tl.where(in_column, 0.0, real) - change.real)
        imag = tl.where(in_row, row.imag[None, :], tl.where(in_column, 0.0, imag) - change.imag)
    return Complex(real, imag)
