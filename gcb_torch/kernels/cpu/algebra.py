"""Complex vectors and matrices in the kernels' layout."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ...estimate import Status
from ...search.screening import HERMITIAN_TOLERANCE
from . import simd
from .jit import inline, subroutine

NOT_FINITE, NO_POWER = Status.NOT_FINITE.value, Status.NO_POWER.value
NOT_HERMITIAN = Status.NOT_HERMITIAN.value


@inline
def squared(value: complex) -> float:
    """|z|²."""
    return value.real * value.real + value.imag * value.imag


@inline
def dot(left: ndarray, right: ndarray) -> complex:
    """leftᴴ right."""
    real = imag = simd.zeros(left)
    for at in range(0, left.shape[1], simd.lanes(left)):
        left_real, left_imag = simd.load(left, (0, at)), simd.load(left, (1, at))
        right_real, right_imag = simd.load(right, (0, at)), simd.load(right, (1, at))
        real = real + left_real * right_real + left_imag * right_imag
        imag = imag + left_real * right_imag - left_imag * right_real
    return complex(simd.total(real), simd.total(imag))


@inline
def copy(target: ndarray, source: ndarray, scale: float) -> None:
    """target = scale · source."""
    for at in range(0, target.shape[1], simd.lanes(target)):
        simd.store(target, (0, at), simd.load(source, (0, at)) * scale)
        simd.store(target, (1, at), simd.load(source, (1, at)) * scale)


@inline
def subtract(target: ndarray, source: ndarray, scale: complex) -> None:
    """target −= scale · source."""
    for at in range(0, target.shape[1], simd.lanes(target)):
        real, imag = simd.load(source, (0, at)), simd.load(source, (1, at))
        old_real, old_imag = simd.load(target, (0, at)), simd.load(target, (1, at))
        simd.store(target, (0, at), old_real - real * scale.real + imag * scale.imag)
        simd.store(target, (1, at), old_imag - imag * scale.real - real * scale.imag)


@inline
def apply_taper(target: ndarray, source: ndarray, taper: ndarray) -> None:
    """target = taper ∘ source, for a real taper padded like them."""
    for at in range(0, target.shape[1], simd.lanes(target)):
        gains = simd.load(taper, (at,))
        simd.store(target, (0, at), simd.load(source, (0, at)) * gains)
        simd.store(target, (1, at), simd.load(source, (1, at)) * gains)


@inline
def gather(target: ndarray, steering: ndarray, point: int) -> None:
    """target = the steering vector of a grid point."""
    for at in range(0, steering.shape[1], simd.lanes(target)):
        real, imag = simd.load_complex(steering, point, at)
        simd.store(target, (0, at), real)
        simd.store(target, (1, at), imag)


@inline
def tile_product(matrix: ndarray, tile: int, vector: ndarray, rows: int) -> tuple[Any, ...]:
    """Over one tile and the first rows: vectorᴴ matrix and vectorᴴ conj(matrix), each in parts."""
    # Four sums, so that no multiply-add waits for the one before.
    real_real = imag_imag = real_imag = imag_real = simd.zeros(matrix)
    for row in range(rows):
        real, imag = simd.load(matrix, (tile, row, 0, 0)), simd.load(matrix, (tile, row, 1, 0))
        real_real += real * vector[0, row]
        real_imag += imag * vector[0, row]
        imag_imag += imag * vector[1, row]
        imag_real += real * vector[1, row]
    return (
        real_real + imag_imag,
        real_imag - imag_real,
        real_real - imag_imag,
        0 - real_imag - imag_real,
    )


@subroutine
def multiply(target: ndarray, matrix: ndarray, vector: ndarray) -> None:
    """target = matrixᴴ · vector."""
    for tile in range(matrix.shape[0]):
        real, imag, _, _ = tile_product(matrix, tile, vector, matrix.shape[1])
        simd.store(target, (0, tile * simd.lanes(matrix)), real)
        simd.store(target, (1, tile * simd.lanes(matrix)), imag * -1.0)


@subroutine
def inspect(covariance: ndarray, tiny: float) -> tuple[int, float]:
    """The status and the mean diagonal of an `(N, N)` complex covariance, as `screen` has them."""
    size = len(covariance)
    scale = 0.0
    for row in range(size):
        scale += covariance[row, row].real
    scale /= size
    # Unsigned indices spare this loop Numba's test for negative ones.
    skew, checksum = covariance[0, 0].imag, covariance[0, 0].imag
    for row in range(np.uint64(size)):
        for column in range(row, np.uint64(size)):
            gap = covariance[row, column] - covariance[column, row].conjugate()
            skew = max(skew, max(abs(gap.real), abs(gap.imag)))
            checksum += gap.real + gap.imag  # `max` would lose a NaN.
    hermitian = skew <= HERMITIAN_TOLERANCE * abs(scale) and math.isfinite(checksum)
    if hermitian:
        return (0 if scale >= tiny else NO_POWER), scale
    for row in range(size):
        for column in range(size):
            if covariance[row, column] - covariance[row, column] != 0:
                return NOT_FINITE, scale
    return NOT_HERMITIAN, scale


@subroutine
def fill(matrix: ndarray, covariance: ndarray, scale: float) -> None:
    """matrix = covariance / scale."""
    for tile in range(len(matrix)):
        for row in range(len(covariance)):
            real, imag = simd.load_complex(covariance, row, tile * simd.lanes(matrix))
            simd.store(matrix, (tile, row, 0, 0), real * (1 / scale))
            simd.store(matrix, (tile, row, 1, 0), imag * (1 / scale))
