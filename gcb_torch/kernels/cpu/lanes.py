"""Small dense algebra with one item of the batch in each lane of a vector.

A *pack* is `(rows, columns, 2, lanes)`: real and imaginary parts of as many matrices as a vector
has lanes. A *number* is one entry of a pack, a pair of vectors. The code then reads like that for
one matrix, and lanes never mix, so that a NaN stays in its own item.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numpy import ndarray

from . import simd
from .jit import inline, subroutine

Number = tuple[Any, Any]


@simd.intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """The square root of each lane."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return vector(vector), generate


@simd.intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where a comparison held, and `other` in the rest."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.trunc(values[0], ir.IntType(chosen.count))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), chosen.count))
        return builder.select(flags, values[1], values[2])

    return chosen(types.int64, chosen, other), generate


@njit
def new_pack(rows: int, columns: int, like: ndarray) -> ndarray:
    """A pack of zeros in the precision of a real array, with no vector across two cache lines."""
    lanes = simd.lanes(like)
    size = rows * columns * 2 * lanes
    scratch = np.zeros(size + lanes, like.dtype)
    start = -np.int64(scratch.ctypes.data) % simd.BYTES // scratch.itemsize
    return scratch[start : start + size].reshape(rows, columns, 2, lanes)


@inline
def get(pack: ndarray, row: int, column: int) -> Number:
    return simd.load(pack, (row, column, 0, 0)), simd.load(pack, (row, column, 1, 0))


@inline
def put(pack: ndarray, row: int, column: int, number: Number) -> None:
    simd.store(pack, (row, column, 0, 0), number[0])
    simd.store(pack, (row, column, 1, 0), number[1])


@inline
def conjugate(number: Number) -> Number:
    return number[0], 0 - number[1]


@inline
def plus(left: Number, right: Number) -> Number:
    return left[0] + right[0], left[1] + right[1]


@inline
def minus(left: Number, right: Number) -> Number:
    return left[0] - right[0], left[1] - right[1]


@inline
def scaled(number: Number, factor: Any) -> Number:
    return number[0] * factor, number[1] * factor


@inline
def times(left: Number, right: Number) -> Number:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


@inline
def times_conjugate(left: Number, right: Number) -> Number:
    """left · conj(right)."""
    return left[0] * right[0] + left[1] * right[1], left[1] * right[0] - left[0] * right[1]


@inline
def squared(number: Number) -> Any:
    return number[0] * number[0] + number[1] * number[1]


@inline
def dot(left: ndarray, row: int, right: ndarray, other_row: int, start: int, stop: int) -> Number:
    """Σ left[row, k] · conj(right[other_row, k]), for k from `start` to `stop`."""
    # Four sums, so that no multiply-add waits for the one before.
    real_real = imag_imag = real_imag = imag_real = simd.zeros(left)
    for column in range(start, stop):
        first, second = get(left, row, column), get(right, other_row, column)
        real_real += first[0] * second[0]
        imag_imag += first[1] * second[1]
        real_imag += first[0] * second[1]
        imag_real += first[1] * second[0]
    return real_real + imag_imag, imag_real - real_imag


@subroutine
def read(pack: ndarray, matrices: ndarray) -> None:
    """Put `(items, rows, columns)` complex matrices in the first lanes. The last fills the rest."""
    last = len(matrices) - 1
    for row in range(matrices.shape[1]):
        for lane in range(simd.lanes(pack)):
            for column in range(matrices.shape[2]):
                value = matrices[min(lane, last), row, column]
                pack[row, column, 0, lane], pack[row, column, 1, lane] = value.real, value.imag


@subroutine
def write(matrices: ndarray, pack: ndarray) -> None:
    """Take `(items, rows, columns)` complex matrices from the first lanes."""
    for row in range(matrices.shape[1]):
        for lane in range(len(matrices)):
            for column in range(matrices.shape[2]):
                real, imag = pack[row, column, 0, lane], pack[row, column, 1, lane]
                matrices[lane, row, column] = complex(real, imag)


@subroutine
def normalize(pack: ndarray) -> None:
    """Replace a covariance by its Hermitian part, scaled to a mean diagonal of 1."""
    size, mean = len(pack), simd.zeros(pack)
    for row in range(size):
        mean += get(pack, row, row)[0] / size
    factor = 0.5 / mean
    for row in range(size):
        for column in range(row + 1):
            lower, upper = get(pack, row, column), conjugate(get(pack, column, row))
            put_pair(pack, row, column, plus(scaled(lower, factor), scaled(upper, factor)))


@inline
def put_pair(pack: ndarray, row: int, column: int, number: Number) -> None:
    """Set an entry of a Hermitian matrix, and its mirror image."""
    put(pack, column, row, conjugate(number))
    put(pack, row, column, number)
