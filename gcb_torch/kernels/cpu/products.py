"""Sample covariances, summed in double precision without a copy of the snapshots."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..runtime import run, to_numpy
from . import simd
from .jit import kernel, subroutine

# So many snapshots are transposed at a time, which stay in the first cache.
PIECE = 64
ROWS = 4


def mean_products(snapshots: Tensor) -> Tensor:
    """X Xᴴ / L of `(B, N, L)` complex snapshots."""
    batch, sensors, length = snapshots.shape
    means = torch.empty(batch, sensors, sensors, dtype=snapshots.dtype, device="cpu")
    run(sample_covariances, batch, 8 * sensors**2 * length, to_numpy(snapshots), means.numpy())
    return means


@kernel
def sample_covariances(start: int, stop: int, snapshots: ndarray, means: ndarray) -> None:
    """Fill in items `start` to `stop`."""
    sensors, length = snapshots.shape[1:]
    lanes = simd.BYTES // 8
    padded = (sensors + lanes - 1) // lanes * lanes
    piece, sums = np.zeros((PIECE, 2, padded)), np.zeros((padded, 2, padded))
    for item in range(start, stop):
        for first in range(0, length, PIECE):
            count = min(PIECE, length - first)
            for sensor in range(sensors):
                for time in range(count):
                    value = snapshots[item, sensor, first + time]
                    piece[time, 0, sensor], piece[time, 1, sensor] = value.real, value.imag
            for row in range(0, sensors, ROWS):
                for column in range(row // lanes * lanes, padded, lanes):
                    _add_tile(sums, piece, count, row, column)
        for row in range(sensors):
            for column in range(row, sensors):
                real = sums[row, 0, column] * (1 / length)
                imag = sums[row, 1, column] * ((row != column) / length)
                means[item, row, column] = complex(real, imag)
                means[item, column, row] = complex(real, -imag)
                sums[row, 0, column] = sums[row, 1, column] = 0


@subroutine
def _add_tile(sums: ndarray, piece: ndarray, count: int, row: int, column: int) -> None:
    """Add Σ x[r] x[c]* for four rows and one vector of columns, which stay in registers."""
    re0 = im0 = re1 = im1 = re2 = im2 = re3 = im3 = simd.zeros(sums)
    for time in range(count):
        real, imag = simd.load(piece, (time, 0, column)), simd.load(piece, (time, 1, column))
        a, b = piece[time, 0, row], piece[time, 1, row]
        re0, im0 = re0 + real * a + imag * b, im0 + real * b - imag * a
        a, b = piece[time, 0, row + 1], piece[time, 1, row + 1]
        re1, im1 = re1 + real * a + imag * b, im1 + real * b - imag * a
        a, b = piece[time, 0, row + 2], piece[time, 1, row + 2]
        re2, im2 = re2 + real * a + imag * b, im2 + real * b - imag * a
        a, b = piece[time, 0, row + 3], piece[time, 1, row + 3]
        re3, im3 = re3 + real * a + imag * b, im3 + real * b - imag * a
    for index, total in enumerate((re0, im0, re1, im1, re2, im2, re3, im3)):
        place = (row + index // 2, index % 2, column)
        simd.store(sums, place, simd.load(sums, place) + total)
