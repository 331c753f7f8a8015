"""Noise subspaces of covariances, a pack at a time.

Householder reflections make each matrix real and tridiagonal, shifted QR steps diagonalise it, and
only the signal's eigenvectors are reflected back. Reading rows for columns, the steps work on the
conjugate of the covariance.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...search.hermitian import eigenvalue_tie
from ..runtime import run, to_numpy
from . import simd
from .jit import inline, kernel, subroutine
from .lanes import (
    conjugate,
    dot,
    get,
    minus,
    new_pack,
    normalize,
    plus,
    put,
    put_pair,
    read,
    scaled,
    sqrt,
    times,
    times_conjugate,
    where,
    write,
)

# An eigenvalue takes two or three QR steps. Only an item that is no covariance can need this many.
MAX_STEPS = 30


def noise_projector(covariance: Tensor, counts: Tensor, rounding: float) -> Tensor:
    """`hermitian.noise_projector`."""
    return _split(covariance, counts, eigenvalue_tie(covariance, rounding))[0]


def noise_level(covariance: Tensor, counts: Tensor) -> Tensor:
    """`hermitian.noise_level`."""
    return _split(covariance, counts, 0.0)[1]


def eigenvalues(matrices: Tensor) -> Tensor:
    """`hermitian.eigvalsh`, for matrices with a positive trace."""
    size = matrices.shape[-1]
    flat = to_numpy(matrices).reshape(-1, size, size)
    values = np.empty(flat.shape[:2], flat.real.dtype)
    run(scaled_eigenvalues, len(flat), 4 * size**3, flat, float(np.finfo(flat.dtype).eps), values)
    values *= flat.diagonal(0, 1, 2).real.mean(-1, keepdims=True)
    values.sort()
    return torch.from_numpy(values.reshape(matrices.shape[:-1]))


def _split(covariance: Tensor, counts: Tensor, tie: float) -> tuple[Tensor, Tensor]:
    """The projectors on the noise subspaces of `(..., N, N)` covariances, and the noise levels.

    Args:
        covariance: of any scale. The levels are those at a mean diagonal of 1.
        counts: `(...)` the numbers of sources, under N.
        tie: an eigenvalue that exceeds the noise's largest by no more than this is noise too.
    """
    size = covariance.shape[-1]
    matrices = to_numpy(covariance).reshape(-1, size, size)
    projectors, levels = np.empty_like(matrices), np.empty(len(matrices), matrices.real.dtype)
    rounding = float(np.finfo(matrices.dtype).eps)
    arguments = (matrices, to_numpy(counts).reshape(-1), tie, rounding, projectors, levels)
    run(noise_subspaces, len(matrices), 16 * size**3, *arguments)
    return (
        torch.from_numpy(projectors.reshape(covariance.shape)),
        torch.from_numpy(levels.reshape(counts.shape)),
    )


@kernel
def noise_subspaces(
    start: int,
    stop: int,
    matrices: ndarray,
    counts: ndarray,
    tie: float,
    rounding: float,
    projectors: ndarray,
    levels: ndarray,
) -> None:
    size, lanes = matrices.shape[1], simd.lanes(levels)
    pack, signal = new_pack(size, size, levels), new_pack(size, size, levels)
    scratch, band = new_pack(2, size, levels), new_pack(1, size, levels)[0]
    basis = np.empty((size, size, lanes), levels.dtype)
    for first in range(start, stop, lanes):
        last = min(first + lanes, stop)
        read(pack, matrices[first:last])
        normalize(pack)
        _tridiagonalize(pack, band, scratch, rounding)
        _diagonalize(band, basis, rounding)
        most = _select(signal, levels[first:last], band, basis, counts[first:last], tie)
        for source in range(most):
            _reflect_back(signal, source, pack, scratch)
        _complement(pack, signal, most)
        write(projectors[first:last], pack)


@kernel
def scaled_eigenvalues(
    start: int, stop: int, matrices: ndarray, rounding: float, values: ndarray
) -> None:
    """Those at a mean diagonal of 1, in any order."""
    size, lanes = matrices.shape[1], simd.lanes(values)
    pack, scratch = new_pack(size, size, values), new_pack(2, size, values)
    band, no_basis = new_pack(1, size, values)[0], np.empty((0, 0, lanes), values.dtype)
    for first in range(start, stop, lanes):
        last = min(first + lanes, stop)
        read(pack, matrices[first:last])
        normalize(pack)
        _tridiagonalize(pack, band, scratch, rounding)
        _diagonalize(band, no_basis, rounding)
        for lane in range(last - first):
            for at in range(size):
                values[first + lane, at] = band[at, 0, lane]


@subroutine
def _tridiagonalize(pack: ndarray, band: ndarray, scratch: ndarray, rounding: float) -> None:
    """Fill `band`, `(N, 2, lanes)`, with the diagonal and the one beside it.

    Reflection k is I − τ v vᴴ. Its v is left in row k of `pack`, and its τ in row 0 of `scratch`.
    """
    size, zero = len(pack), simd.zeros(pack)
    for at in range(size - 1):
        rest = at + 1
        head = get(pack, at, rest)
        head = _nudged(head[0], rounding), head[1]
        put(pack, at, rest, head)
        length = sqrt(dot(pack, at, pack, at, rest, size)[0])
        length = where(head[0] > 0, 0 - length, length)
        simd.store(band, (at, 0, 0), get(pack, at, at)[0])
        simd.store(band, (at, 1, 0), length)
        pivot = head[0] - length, head[1]
        factor = scaled(pivot, -1 / length)
        put(scratch, 0, at, factor)
        pivot = scaled(pivot, 1 / (pivot[0] * pivot[0] + pivot[1] * pivot[1]))
        put(pack, at, rest, (zero + 1, zero))
        for column in range(rest + 1, size):
            put(pack, at, column, times_conjugate(get(pack, at, column), pivot))

        # With p = τ H v and w = p − (τ pᴴ v / 2) v, the rest of H loses v wᴴ + w vᴴ.
        for row in range(rest, size):
            put(scratch, 1, row, times(factor, dot(pack, at, pack, row, rest, size)))
        shift = times(factor, dot(pack, at, scratch, 1, rest, size))[0] * 0.5
        for row in range(rest, size):
            normal = get(pack, at, row)
            correction = minus(get(scratch, 1, row), scaled(normal, shift))
            put(scratch, 1, row, correction)
            for column in range(rest, row + 1):
                loss = plus(
                    times_conjugate(get(scratch, 1, column), normal),
                    times_conjugate(get(pack, at, column), correction),
                )
                put_pair(pack, row, column, minus(get(pack, row, column), loss))
    simd.store(band, (size - 1, 0, 0), get(pack, size - 1, size - 1)[0])


@subroutine
def _diagonalize(band: ndarray, basis: ndarray, rounding: float) -> None:
    """Turn the band's diagonal into its eigenvalues, and set the rows of `basis` to the vectors."""
    size, zero = len(band), simd.zeros(band)
    for row in range(len(basis)):
        for column in range(size):
            simd.store(basis, (row, column, 0), zero + (1 if row == column else 0))
    for last in range(size - 1, 0, -1):
        for _ in range(MAX_STEPS):
            corner, link = simd.load(band, (last, 0, 0)), simd.load(band, (last - 1, 1, 0))
            busy = link * link > (corner * corner + 1) * (rounding * rounding / 4)
            if busy == 0:
                break
            # Wilkinson's shift: the eigenvalue of the last 2 × 2 block that is nearer the corner.
            half = (simd.load(band, (last - 1, 0, 0)) - corner) * 0.5
            reach = sqrt(half * half + link * link)
            shift = corner - link * link / where(half > 0, half + reach, half - reach)
            _qr_step(band, basis, last, shift, busy, rounding)


@inline
def _qr_step(
    band: ndarray, basis: ndarray, last: int, shift: Any, busy: int, rounding: float
) -> None:
    """One QR step on rows 0 to `last`, in the `busy` lanes.

    The shift is explicit, because an implicit one would stop at a zero in the middle of the band.
    """
    zero = simd.zeros(band)
    cosine, sine, pivot = zero + 1, zero, simd.load(band, (0, 0, 0)) - shift
    for at in range(last):
        link, below = simd.load(band, (at, 1, 0)), simd.load(band, (at + 1, 0, 0)) - shift
        pivot = _nudged(pivot, rounding)
        carried, kept = cosine * link, cosine * pivot
        length = sqrt(pivot * pivot + link * link)
        if at:
            _update(band, (at - 1, 1, 0), sine * length, busy)
        cosine, sine = pivot / length, link / length
        pivot = cosine * below - sine * carried
        _update(band, (at, 0, 0), kept + sine * (cosine * carried + sine * below) + shift, busy)

        along, across = where(busy, cosine, zero + 1), where(busy, sine, zero)
        for column in range(len(basis)):
            upper, lower = simd.load(basis, (at, column, 0)), simd.load(basis, (at + 1, column, 0))
            simd.store(basis, (at, column, 0), along * upper + across * lower)
            simd.store(basis, (at + 1, column, 0), along * lower - across * upper)
    _update(band, (last - 1, 1, 0), sine * pivot, busy)
    _update(band, (last, 0, 0), cosine * pivot + shift, busy)


@subroutine
def _select(
    signal: ndarray, levels: ndarray, band: ndarray, basis: ndarray, counts: ndarray, tie: float
) -> int:
    """Put each lane's signal eigenvectors in the first rows of `signal`, padded with zeros.

    Sets the noise levels, uses up the band, and returns the number of rows.
    """
    size, zero, most = len(band), simd.zeros(band), 0
    for lane in range(len(counts)):
        most = max(most, counts[lane])
    for source in range(most):
        for column in range(size):
            put(signal, source, column, (zero, zero))
    for at in range(size):  # Each eigenvalue's rank, 0 for the largest, replaces the links.
        value, rank = simd.load(band, (at, 0, 0)), zero
        for other in range(size):
            rival = simd.load(band, (other, 0, 0))
            rank = where(rival >= value if other < at else rival > value, rank + 1, rank)
        simd.store(band, (at, 1, 0), rank)

    for lane in range(len(counts)):
        edge, total = -np.inf, 0.0
        for at in range(size):
            if band[at, 1, lane] >= counts[lane]:
                edge, total = max(edge, band[at, 0, lane]), total + band[at, 0, lane]
        levels[lane] = max(total / (size - counts[lane]), 0.0)
        for at in range(size):
            if band[at, 0, lane] > edge + tie:
                for column in range(size):
                    signal[int(band[at, 1, lane]), column, 0, lane] = basis[at, column, lane]
    return most


@subroutine
def _reflect_back(signal: ndarray, source: int, pack: ndarray, scratch: ndarray) -> None:
    size = len(pack)
    for at in range(size - 2, -1, -1):
        share = times(get(scratch, 0, at), dot(signal, source, pack, at, at + 1, size))
        for column in range(at + 1, size):
            loss = times(share, get(pack, at, column))
            put(signal, source, column, minus(get(signal, source, column), loss))


@subroutine
def _complement(pack: ndarray, signal: ndarray, count: int) -> None:
    """pack = I − Σ u uᴴ, where the first rows of `signal` are the conjugates of the u."""
    zero = simd.zeros(pack)
    for row in range(len(pack)):
        for column in range(row + 1):
            entry = zero + (1 if row == column else 0), zero
            for source in range(count):
                share = times_conjugate(get(signal, source, row), get(signal, source, column))
                entry = minus(entry, conjugate(share))
            put_pair(pack, row, column, entry)


@inline
def _nudged(values: Any, rounding: float) -> Any:
    """The values, moved off zero by far less than a rounding error, so that no length is 0."""
    nudge = rounding * rounding
    return where(values > 0, values + nudge, values - nudge)


@inline
def _update(array: ndarray, index: tuple[int, ...], values: Any, mask: int) -> None:
    simd.store(array, index, where(mask, values, simd.load(array, index)))
