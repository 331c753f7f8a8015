"""Newton's method on the costs: `search/likelihood/newton.py`, compiled."""

import math

from numpy import ndarray

from ...search.likelihood.newton import CONVERGED, ROUNDINGS
from .fit import invert, wrapped
from .jit import subroutine
from .likelihood_cost import EPSILON, RADIAN, Workspace, differentiate, evaluate


@subroutine
def descend(work: Workspace, directions: ndarray, steps: int, loading: float) -> float:
    """Take up to `steps` Newton steps in place, none of which raises the cost. Returns the cost."""
    count, axes = directions.shape
    move, trial = work.moves[1], work.trial[:count]
    for source in range(count):
        _confine(directions[source], work.limits)
    cost, noise = evaluate(work, directions, loading)
    radius, length, fresh = work.longest, 0.0, True
    for _ in range(steps if cost < math.inf else 0):
        if fresh:
            differentiate(work, directions, loading, noise)
            length = _newton_step(work, directions)
        if length == 0:
            break
        taken = min(length, radius)
        for source in range(count):
            _move(trial[source], directions[source], move[source * axes :], taken / length)
            _confine(trial[source], work.limits)
        trial_cost, noise = evaluate(work, trial, loading)
        unit = 1 / (noise * (work.live[0] - count)) if loading else 1.0
        fresh = trial_cost <= cost + ROUNDINGS * EPSILON * unit
        if fresh:
            cost, radius = trial_cost, min(2 * radius, work.longest)
            copy_directions(directions, trial)
        else:
            radius = taken / 4
        # What is left after a step is about its square, so single precision can stop earlier.
        if taken <= max(CONVERGED, 4 * math.sqrt(work.resolution) * fresh) * work.longest:
            break
    return cost


@subroutine
def copy_directions(target: ndarray, source: ndarray) -> None:
    """target[:k] = source, for `(k, D)` directions."""
    for row in range(len(source)):
        for axis in range(source.shape[1]):
            target[row, axis] = source[row, axis]


@subroutine
def _newton_step(work: Workspace, directions: ndarray) -> float:
    """Set the step from the first positive definite curvature. Returns its largest coordinate."""
    count, axes = directions.shape
    size = count * axes
    slope, move, free = work.moves[0], work.moves[1], work.moves[2]
    for index in range(size):
        source, axis = index // axes, index % axes
        strength = work.small[3, source, source].real / work.small[0, source, source].real
        if slope[index] < 0:
            held = directions[source, axis] <= work.limits[2 * axis]
        else:
            held = directions[source, axis] >= work.limits[2 * axis + 1]
        free[index] = strength > work.resolution and not held

    for choice in range(2):
        curvature = work.curvature[choice]
        for row in range(size):
            for column in range(size):
                curvature[row, column] *= free[row] * free[column]
            curvature[row, row] += work.ridge if free[row] else 1.0
        if invert(curvature, size, False) > -math.inf:
            length = 0.0
            for row in range(size):
                move[row] = 0
                for column in range(size):
                    move[row] += curvature[row, column] * slope[column] * free[column]
                length = max(length, abs(move[row]))
            return length
    return 0.0


@subroutine
def _move(target: ndarray, direction: ndarray, move: ndarray, scale: float) -> None:
    """target = the direction after `scale` times a step in its tangent plane."""
    outward = 1.0
    if len(direction) == 2:
        level, height = math.cos(direction[1] / RADIAN), math.sin(direction[1] / RADIAN)
        outward, up = level - scale * move[1] * height, height + scale * move[1] * level
        target[1] = math.atan2(up, math.hypot(outward, scale * move[0])) * RADIAN
    target[0] = direction[0] + math.atan2(scale * move[0], outward) * RADIAN


@subroutine
def _confine(direction: ndarray, limits: tuple[float, float, float, float]) -> None:
    if limits[0] > -math.inf:
        middle = (limits[0] + limits[1]) / 2
        direction[0] = middle + wrapped(direction[0] - middle)
    for axis in range(len(direction)):
        direction[axis] = min(max(direction[axis], limits[2 * axis]), limits[2 * axis + 1])
