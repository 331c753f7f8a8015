"""The search for the K directions that fit best: `search/likelihood/search.py`, compiled."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...search.likelihood.search import (
    COHERENT,
    FINAL_STEPS,
    MARGIN,
    MAX_GROWN_RESTART,
    MIN_PROJECTED_SHARE,
    RESTARTS,
    SAME_PEAK,
    SAME_SPOT,
    TRIAL_STEPS,
)
from . import simd
from .algebra import copy, dot, squared
from .fit import steer
from .forms import add_source, scan
from .jit import subroutine
from .layout import Layout
from .likelihood_cost import Workspace, evaluate, product
from .likelihood_newton import copy_directions, descend
from .peaks import highest_point
from .taper import MixingScratch, mix, scan_mixed

# As Python integers these would be two types, and `descend` would be compiled for each.
BUILD, TRIAL, FINAL = np.int64(1), np.int64(TRIAL_STEPS), np.int64(FINAL_STEPS)


class Scanner(NamedTuple):
    """Scratch arrays for a scan of the grid (see `forms.py`), and for starts from the seeds."""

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
    mixed: MixingScratch


@subroutine
def best_fit(
    work: Workspace,
    scanner: Scanner,
    layout: Layout,
    best: ndarray,
    count: int,
    wanted: int,
    trial_directions: ndarray,
    growing: bool,
) -> int:
    """Improve the first `count` directions of `best`, and add up to `wanted`. Returns how many."""
    if growing:
        if count + 1 != wanted or not _best_addition(work, scanner, layout, best[:wanted]):
            return count
        copy_directions(trial_directions, best[:wanted])
        cost = descend(work, trial_directions[:wanted], TRIAL, 0.0)
        if cost == math.inf:
            return count
        copy_directions(best, trial_directions[:wanted])
        count = wanted
        if not _are_coherent(work, best[:count]):
            return count
    else:
        if count == wanted and _main_path(work, scanner, layout, best[:count], trial_directions):
            return count
        cost = descend(work, best[:count], TRIAL, 0.0)
        built, built_cost = 0, math.inf
        while built < wanted and _best_addition(
            work, scanner, layout, trial_directions[: built + 1]
        ):
            trial_cost = descend(work, trial_directions[: built + 1], TRIAL, 0.0)
            if trial_cost == math.inf:
                break
            built, built_cost = built + 1, trial_cost
        if _is_better(work, trial_directions[:built], cost - built_cost, MARGIN * (built <= count)):
            copy_directions(best, trial_directions[:built])
            count, cost = built, built_cost

    for place in range(wanted):
        # The source that is sought again goes last in the trial, and back to its place if it wins.
        place = min(place, count)
        last = count - (place < count)
        trial = trial_directions[: last + 1]
        copy_directions(trial, best[:place])
        copy_directions(trial[place:], best[place + 1 : count])
        if not _best_addition(work, scanner, layout, trial):
            continue
        back = place < count and _same_peak(work, scanner, best[place], trial[last], SAME_SPOT)
        if back and evaluate(work, trial, 0.0)[0] >= cost:
            continue
        trial_cost = descend(work, trial, TRIAL, 0.0)
        distant = place < count and not _same_peak(
            work, scanner, best[place], trial[last], SAME_PEAK
        )
        if _is_better(work, trial, cost - trial_cost, MARGIN * distant):
            copy_directions(best, trial[:place])
            copy_directions(best[place:], trial[last:])
            copy_directions(best[place + 1 :], trial[place:last])
            count, cost = last + 1, trial_cost
    restarts = wanted > 1 and not (growing and wanted > MAX_GROWN_RESTART)
    if restarts and (count < wanted or _are_coherent(work, best[:count])):
        count = _restart(work, scanner, layout, best[:wanted], count, cost)
    return count


@subroutine
def _main_path(
    work: Workspace, scanner: Scanner, layout: Layout, given: ndarray, built: ndarray
) -> bool:
    """The search of fixed depth. If it confirms the `given` directions, it replaces them.

    One exact Newton step after each source does the work of PyTorch's two Gauss–Newton steps.
    """
    count = len(given)
    for source in range(count):
        if not _best_addition(work, scanner, layout, built[: source + 1]):
            return False
        if descend(work, built[: source + 1], BUILD, 0.0) == math.inf:
            return False
    for source in range(count):
        forward = backward = 0
        for other in range(count):
            forward += _same_peak(work, scanner, given[source], built[other], SAME_SPOT)
            if other != source:
                backward += _same_peak(work, scanner, given[source], given[other], SAME_PEAK)
        if forward != 1 or backward:
            return False
    if _are_coherent(work, built[:count]):
        return False
    copy_directions(given, built[:count])
    return True


@subroutine
def _are_coherent(work: Workspace, directions: ndarray) -> bool:
    count, small = len(directions), work.small
    evaluate(work, directions, 0.0)
    product(small[2], small[0], small[1], count, count)
    product(small[3], small[2], small[0], count, count)
    sources, coherent = small[3], False
    for row in range(count):
        for column in range(row):
            powers = sources[row, row].real * sources[column, column].real
            coherent |= squared(sources[row, column]) > COHERENT * powers
    return coherent


@subroutine
def _restart(
    work: Workspace, scanner: Scanner, layout: Layout, best: ndarray, count: int, cost: float
) -> int:
    """Replace the `count` sources by any better, full model from a high seed. Returns how many."""
    wanted, starts, costs = len(best), scanner.starts, scanner.costs
    _best_addition(work, scanner, layout, starts[0, :1])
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
            valid &= _best_addition(work, scanner, layout, starts[start, : place + 1])
        costs[start] = evaluate(work, starts[start, :wanted], 0.0)[0] if valid else math.inf

    for _ in range(min(RESTARTS, len(starts))):
        lowest = 0
        for start in range(len(starts)):
            lowest = start if costs[start] < costs[lowest] else lowest
        if costs[lowest] == math.inf:
            break
        costs[lowest], trial = math.inf, starts[lowest, :wanted]
        trial_cost = descend(work, trial, TRIAL, 0.0)
        if _is_better(work, trial, cost - trial_cost, MARGIN * (count == wanted)):
            copy_directions(best, trial)
            count, cost = wanted, trial_cost
    return count


@subroutine
def _best_addition(work: Workspace, scanner: Scanner, layout: Layout, directions: ndarray) -> bool:
    """Put the last direction where it explains most beside the others, if above the noise."""
    others, sensors = len(directions) - 1, len(work.positions)
    residual = evaluate(work, directions[:others], 0.0)[0]
    forms = scanner.forms[0]
    copy(forms, scanner.initial, 1.0)
    for other in range(others):
        add_source(
            forms,
            scanner.weights[: other + 1],
            scanner.steps,
            work.matrix,
            work.vectors[0, other],
            work.taper,
            work.mixing,
            work.live[0],
            layout,
            scanner.spare,
            True,
        )
    floor = MIN_PROJECTED_SHARE * sensors
    if len(work.mixing):
        scan_mixed(scanner.spectra[0], forms, scanner.initial[1], layout, floor, scanner.mixed)
    else:
        scan(scanner.spectra, scanner.forms, layout, others == 0, floor, scanner.folded)
    best, height = highest_point(scanner.spectra[0], len(layout.steering))
    copy_directions(directions[others:], layout.directions[best : best + 1])
    return height > max(residual, 0.0) / (work.live[0] - others) + work.resolution


@subroutine
def _same_peak(
    work: Workspace, scanner: Scanner, old: ndarray, new: ndarray, similarity: float
) -> bool:
    steer(scanner.spare[0], work.positions, old, work.taper, work.line)
    steer(scanner.spare[1], work.positions, new, work.taper, work.line)
    for vector in range(2 if len(work.mixing) else 0):
        mix(scanner.spare[vector], scanner.mixed.vectors[0], work.mixing)
    return squared(dot(scanner.spare[0], scanner.spare[1]) / len(work.positions)) >= similarity


@subroutine
def _is_better(work: Workspace, directions: ndarray, gain: float, margin: float) -> bool:
    """Whether a gain in fit exceeds `margin` deviations of the noise left at these directions."""
    if not gain > work.resolution:
        return False
    scatter = residual_moments(work, directions)[1]
    deviation = math.sqrt(scatter) / (work.live[0] - len(directions))
    return gain > margin * deviation + work.resolution


@subroutine
def residual_moments(work: Workspace, directions: ndarray) -> tuple[float, float]:
    """tr E and ‖E − σ² P⊥‖², for E = P⊥ R P⊥ and its mean eigenvalue σ²."""
    count, sensors = len(directions), len(work.positions)
    residual = evaluate(work, directions, 0.0)[0]
    inverse, share, products = work.small[0], work.small[2], work.vectors[1]
    product(share, inverse, work.small[1], count, count)
    # ‖P⊥ R P⊥‖² = ‖R‖² − 2 tr(P_A R²) + tr(P_A R P_A R).
    scatter = -residual * residual / (work.live[0] - count)
    for tile in range(len(work.matrix)):
        for row in range(sensors):
            scatter += dot(work.matrix[tile, row], work.matrix[tile, row]).real
    for row in range(count):
        for column in range(count):
            scatter -= 2 * (inverse[row, column] * dot(products[column], products[row])).real
            scatter += (share[row, column] * share[column, row]).real
    return residual, max(scatter, 0.0)
