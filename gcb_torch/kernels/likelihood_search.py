"""The search for the K directions that fit best: `refinement/search.py`, compiled."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..search.likelihood.search import (
    COHERENT,
    FINAL_STEPS,
    MARGIN,
    MIN_NOVELTY,
    RESTARTS,
    SAME_PEAK,
    TRIAL_STEPS,
)
from . import simd
from .algebra import copy, dot, squared
from .fit import steer
from .forms import add_source, scan
from .jit import step
from .layout import Layout
from .likelihood_cost import Problem, evaluate, product
from .likelihood_newton import copy_directions, descend
from .peaks import highest_point

# From this cos² with its old steering vector, Newton's method would only lead a source back there.
SAME_SPOT = 0.9
# As Python integers these would be two types, and `descend` would be compiled for each.
TRIAL, FINAL = np.int64(TRIAL_STEPS), np.int64(FINAL_STEPS)


class Scanner(NamedTuple):
    """Room for a scan of the grid, as `forms.py` describes it, and for starts from the seeds."""

    initial: ndarray
    forms: ndarray
    spectra: ndarray
    folded: ndarray
    weights: ndarray
    steps: ndarray
    spare: ndarray
    seeds: ndarray
    starts: ndarray
    costs: ndarray


@step
def best_fit(
    problem: Problem,
    scanner: Scanner,
    layout: Layout,
    best: ndarray,
    count: int,
    wanted: int,
    rival: ndarray,
) -> int:
    """Improve the first `count` directions of `best`, and add up to `wanted`. Returns how many."""
    cost = descend(problem, best[:count], TRIAL, 0.0)

    built, built_cost = 0, math.inf
    while built < wanted and _seek(problem, scanner, layout, rival[: built + 1]):
        trial_cost = descend(problem, rival[: built + 1], TRIAL, 0.0)
        if trial_cost == math.inf:
            break
        built, built_cost = built + 1, trial_cost
    if _wins(problem, rival[:built], cost - built_cost, MARGIN * (built <= count)):
        copy_directions(best, rival[:built])
        count, cost = built, built_cost

    for place in range(wanted):
        # The source that is sought again goes last in the trial, and back to its place if it wins.
        place = min(place, count)
        last = count - (place < count)
        trial = rival[: last + 1]
        copy_directions(trial, best[:place])
        copy_directions(trial[place:], best[place + 1 : count])
        if not _seek(problem, scanner, layout, trial):
            continue
        back = place < count and _same_peak(problem, scanner, best[place], trial[last], SAME_SPOT)
        if back and evaluate(problem, trial, 0.0)[0] >= cost:
            continue
        trial_cost = descend(problem, trial, TRIAL, 0.0)
        distant = place < count and not _same_peak(
            problem, scanner, best[place], trial[last], SAME_PEAK
        )
        if _wins(problem, trial, cost - trial_cost, MARGIN * distant):
            copy_directions(best, trial[:place])
            copy_directions(best[place:], trial[last:])
            copy_directions(best[place + 1 :], trial[place:last])
            count, cost = last + 1, trial_cost
    if wanted > 1 and (count < wanted or _are_coherent(problem, best[:count])):
        count = _restart(problem, scanner, layout, best[:wanted], count, cost)
    return count


@step
def _are_coherent(problem: Problem, directions: ndarray) -> bool:
    count, small = len(directions), problem.small
    evaluate(problem, directions, 0.0)
    product(small[2], small[0], small[1], count, count)
    product(small[3], small[2], small[0], count, count)
    sources, coherent = small[3], False
    for row in range(count):
        for column in range(row):
            powers = sources[row, row].real * sources[column, column].real
            coherent |= squared(sources[row, column]) > COHERENT * powers
    return coherent


@step
def _restart(
    problem: Problem, scanner: Scanner, layout: Layout, best: ndarray, count: int, cost: float
) -> int:
    """Replace the `count` sources by any better, full model from a high seed. Returns how many."""
    wanted, starts, costs = len(best), scanner.starts, scanner.costs
    _seek(problem, scanner, layout, starts[0, :1])
    heights = scanner.spectra[0, simd.wide_lanes(costs) :]
    for start in range(len(starts)):
        top = scanner.seeds[0]
        for seed in range(len(scanner.seeds)):
            top = scanner.seeds[seed] if heights[scanner.seeds[seed]] > heights[top] else top
        heights[top] = -math.inf
        copy_directions(starts[start], layout.directions[top : top + 1])
    for start in range(len(starts)):
        valid = True
        for place in range(1, wanted):
            valid &= _seek(problem, scanner, layout, starts[start, : place + 1])
        costs[start] = evaluate(problem, starts[start, :wanted], 0.0)[0] if valid else math.inf

    for _ in range(min(RESTARTS, len(starts))):
        lowest = 0
        for start in range(len(starts)):
            lowest = start if costs[start] < costs[lowest] else lowest
        if costs[lowest] == math.inf:
            break
        costs[lowest], trial = math.inf, starts[lowest, :wanted]
        trial_cost = descend(problem, trial, TRIAL, 0.0)
        if _wins(problem, trial, cost - trial_cost, MARGIN * (count == wanted)):
            copy_directions(best, trial)
            count, cost = wanted, trial_cost
    return count


@step
def _seek(problem: Problem, scanner: Scanner, layout: Layout, directions: ndarray) -> bool:
    """Put the last direction where it explains most beside the others, if above the noise."""
    others, sensors = len(directions) - 1, len(problem.positions)
    residual = evaluate(problem, directions[:others], 0.0)[0]
    forms = scanner.forms[0]
    copy(forms, scanner.initial, 1.0)
    for other in range(others):
        add_source(
            forms,
            scanner.weights[: other + 1],
            scanner.steps,
            problem.matrix,
            problem.vectors[0, other],
            problem.taper,
            layout,
            scanner.spare,
            True,
        )
    scan(scanner.spectra, scanner.forms, layout, others == 0, MIN_NOVELTY * sensors, scanner.folded)
    best, height = highest_point(scanner.spectra[0], len(layout.steering))
    copy_directions(directions[others:], layout.directions[best : best + 1])
    return height > max(residual, 0.0) / (sensors - others) + problem.resolution


@step
def _same_peak(
    problem: Problem, scanner: Scanner, old: ndarray, new: ndarray, likeness: float
) -> bool:
    steer(scanner.spare[0], problem.positions, old, problem.taper, problem.line)
    steer(scanner.spare[1], problem.positions, new, problem.taper, problem.line)
    return squared(dot(scanner.spare[0], scanner.spare[1]) / len(problem.positions)) >= likeness


@step
def _wins(problem: Problem, directions: ndarray, gain: float, margin: float) -> bool:
    """Whether a gain in fit exceeds `margin` deviations of the noise that the rival leaves."""
    if not gain > problem.resolution:
        return False
    count, sensors = len(directions), len(problem.positions)
    residual = evaluate(problem, directions, 0.0)[0]
    inverse, share, echoes = problem.small[0], problem.small[2], problem.vectors[1]
    product(share, inverse, problem.small[1], count, count)
    # ‖P⊥ R P⊥‖² = ‖R‖² − 2 tr(P_A R²) + tr(P_A R P_A R).
    scatter = -residual * residual / (sensors - count)
    for tile in range(len(problem.matrix)):
        for row in range(sensors):
            scatter += dot(problem.matrix[tile, row], problem.matrix[tile, row]).real
    for row in range(count):
        for column in range(count):
            scatter -= 2 * (inverse[row, column] * dot(echoes[column], echoes[row])).real
            scatter += (share[row, column] * share[column, row]).real
    return gain > margin * math.sqrt(max(scatter, 0.0)) / (sensors - count) + problem.resolution
