"""Aberth's iteration on a pack of polynomials: `search/roots.py`, compiled."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..runtime import run, to_numpy
from . import simd
from .jit import inline, kernel, subroutine
from .lanes import (
    Number,
    conjugate,
    get,
    minus,
    new_pack,
    plus,
    put,
    read,
    scaled,
    squared,
    times,
    times_conjugate,
    where,
    write,
)


def polish(
    start: Tensor, coefficients: Tensor, tolerance: Tensor, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """`search.roots.polish_roots`, for complex128 tensors."""
    roots, converged = to_numpy(start)[:, None].copy(), np.empty(len(start), bool)
    limits = to_numpy(tolerance[:, 0])
    arguments = (roots, to_numpy(coefficients)[:, None].copy(), limits, max_iterations, converged)
    run(aberth, len(roots), 500 * roots.shape[-1] ** 2, *arguments)
    return torch.from_numpy(roots[:, 0]), torch.from_numpy(converged)


@kernel
def aberth(
    start: int,
    stop: int,
    roots: ndarray,
    coefficients: ndarray,
    tolerances: ndarray,
    max_iterations: int,
    converged: ndarray,
) -> None:
    lanes = simd.lanes(tolerances)
    points = new_pack(1, roots.shape[2], tolerances)
    polynomial = new_pack(1, coefficients.shape[2], tolerances)
    limits = np.empty(lanes, tolerances.dtype)
    for first in range(start, stop, lanes):
        last = min(first + lanes, stop)
        read(points, roots[first:last])
        read(polynomial, coefficients[first:last])
        for lane in range(lanes):
            limits[lane] = tolerances[min(first + lane, last - 1)] ** 2
        moving = -1
        for _ in range(max_iterations):
            moving = _sweep(points, polynomial, limits)
            if moving == 0:
                break
        write(roots[first:last], points)
        for lane in range(last - first):
            converged[first + lane] = moving >> lane & 1 == 0


@subroutine
def _sweep(roots: ndarray, polynomial: ndarray, limits: ndarray) -> int:
    """Move each root that has not settled. Returns the lanes in which any has moved."""
    zero, any_moving = simd.zeros(roots), 0
    for at in range(roots.shape[1]):
        root = get(roots, 0, at)
        value = slope = repulsion = zero, zero
        for order in range(polynomial.shape[1] - 1, -1, -1):
            slope = plus(times(slope, root), value)
            value = plus(times(value, root), get(polynomial, 0, order))
        moving = squared(value) > simd.load(limits, (0,))
        if moving == 0:
            continue
        any_moving |= moving
        for index in range(roots.shape[1]):
            other = get(roots, 0, index)
            overlap = times_conjugate(root, other)
            mirror = times_conjugate(_reciprocal((overlap[0] - 1, overlap[1])), other)
            repulsion = plus(repulsion, plus(_reciprocal(minus(root, other)), mirror))
        moved = minus(root, times(value, _reciprocal(minus(slope, times(value, repulsion)))))
        moved = scaled(moved, 1 / simd.maximum(squared(moved), 1))
        put(roots, 0, at, (where(moving, moved[0], root[0]), where(moving, moved[1], root[1])))
    return any_moving


@inline
def _reciprocal(number: Number) -> Number:
    """1 / z, and 0 at 0."""
    return scaled(conjugate(number), 1 / (squared(number) + 1e-200))
