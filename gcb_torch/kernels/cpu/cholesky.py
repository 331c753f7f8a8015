"""Inverses of positive definite matrices, a pack at a time."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...search.hermitian import SINGULAR_ROUNDINGS
from ..runtime import run, to_numpy
from . import simd
from .jit import kernel, subroutine
from .lanes import (
    dot,
    get,
    minus,
    new_pack,
    normalize,
    put,
    put_pair,
    read,
    scaled,
    sqrt,
    write,
)


def invert(covariance: Tensor, loading: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """`hermitian.invert`, for R of any scale, which is first scaled to a mean diagonal of 1."""
    size = covariance.shape[-1]
    matrices = to_numpy(covariance).reshape(-1, size, size)
    loadings = to_numpy(loading).reshape(-1)
    inverses, norms = np.empty_like(matrices), np.empty_like(loadings)
    run(loaded_inverses, len(matrices), 4 * size**3, matrices, loadings, inverses, norms)
    # The Frobenius norm of the inverse is NaN where the matrix is not positive definite.
    exists = norms * (SINGULAR_ROUNDINGS * rounding) < 1
    inverses[~exists] = np.eye(size)
    return (
        torch.from_numpy(inverses.reshape(covariance.shape)),
        torch.from_numpy(exists.reshape(loading.shape)),
    )


def compress(covariance: Tensor, ceiling: Tensor) -> Tensor:
    """`hermitian.compress`, for R with a mean diagonal of 1."""
    return covariance @ invert(covariance, ceiling, 0.0)[0].mul_(ceiling[..., None, None])


def whiten(model: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Σ⁻¹ and Σ⁻¹ R Σ⁻¹, for `(B, 1, N, N)` Hermitian Σ and R."""
    models, size = to_numpy(model[:, 0]), model.shape[-1]
    inverses, whitened = np.empty_like(models), np.empty_like(models)
    like = np.empty(0, models.real.dtype)
    arguments = (models, to_numpy(covariance[:, 0]), inverses, whitened, like)
    run(whitened_covariances, len(models), 12 * size**3, *arguments)
    return torch.from_numpy(inverses[:, None]), torch.from_numpy(whitened[:, None])


@kernel
def loaded_inverses(
    start: int, stop: int, matrices: ndarray, loadings: ndarray, inverses: ndarray, norms: ndarray
) -> None:
    size, lanes = matrices.shape[1], simd.lanes(norms)
    pack, scratch = new_pack(size, size, norms), new_pack(size, size, norms)
    for first in range(start, stop, lanes):
        last = min(first + lanes, stop)
        read(pack, matrices[first:last])
        normalize(pack)
        for row in range(size):
            for lane in range(last - first):
                pack[row, row, 0, lane] += loadings[first + lane]
        _inverse_root(pack, scratch)
        _multiply_out(pack, scratch)
        write(inverses[first:last], pack)
        squares = simd.zeros(pack)
        for row in range(size):
            squares += dot(pack, row, pack, row, 0, size)[0]
        simd.store(scratch, (0, 0, 0, 0), sqrt(squares))
        for lane in range(last - first):
            norms[first + lane] = scratch[0, 0, 0, lane]


@kernel
def whitened_covariances(
    start: int,
    stop: int,
    models: ndarray,
    covariances: ndarray,
    inverses: ndarray,
    whitened: ndarray,
    like: ndarray,
) -> None:
    size, lanes = covariances.shape[1], simd.lanes(like)
    inverse, data = new_pack(size, size, like), new_pack(size, size, like)
    scratch = new_pack(size, size, like)
    for first in range(start, stop, lanes):
        last = min(first + lanes, stop)
        read(inverse, models[first:last])
        read(data, covariances[first:last])
        whiten_pack(inverse, data, data, scratch)
        write(inverses[first:last], inverse)
        write(whitened[first:last], data)


@subroutine
def whiten_pack(model: ndarray, whitened: ndarray, data: ndarray, root: ndarray) -> None:
    """Invert Σ in place, and set `whitened`, which may be `data` itself, to Xᴴ (X R Xᴴ) X."""
    size = len(model)
    _inverse_root(model, root)
    for row in range(size):
        for column in range(row + 1):
            put(model, row, column, dot(root, row, data, column, 0, row + 1))
    for row in range(size):
        for column in range(row + 1):
            put_pair(whitened, row, column, dot(model, row, root, column, 0, column + 1))
    for row in range(size):
        for column in range(row, size):
            put(model, row, column, dot(root, row, whitened, column, row, size))
    for row in range(size):
        for column in range(row, size):
            put_pair(whitened, row, column, dot(model, row, root, column, column, size))
    _multiply_out(model, root)


@subroutine
def _inverse_root(pack: ndarray, root: ndarray) -> None:
    """Turn the lower triangle of H into L, with H = L Lᴴ, and that of `root` into X = L⁻¹.

    The upper triangle of `root` gets Xᴴ, so that every product can run along rows.
    """
    size, zero = len(pack), simd.zeros(pack)
    for row in range(size):
        for column in range(row):
            rest = minus(get(pack, row, column), dot(pack, row, pack, column, 0, column))
            put(pack, row, column, scaled(rest, get(root, column, column)[0]))
        pivot = 1 / sqrt(get(pack, row, row)[0] - dot(pack, row, pack, row, 0, row)[0])
        put(root, row, row, (pivot, zero))
        for column in range(row):
            entry = scaled(dot(root, column, pack, row, column, row), 0 - pivot)
            put_pair(root, column, row, entry)


@subroutine
def _multiply_out(inverse: ndarray, root: ndarray) -> None:
    """inverse = Xᴴ X."""
    size = len(root)
    for row in range(size):
        for column in range(row + 1):
            put_pair(inverse, row, column, dot(root, row, root, column, row, size))
