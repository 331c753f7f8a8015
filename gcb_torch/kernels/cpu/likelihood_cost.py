"""The costs and their derivatives: `search/likelihood/cost.py`, compiled. The formulas are there.

A `loading` of 0 selects the deterministic cost. Derivatives are in units of residual power.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ...search.likelihood.cost import MAX_INFLATION
from .algebra import copy, dot, multiply, subtract
from .fit import invert, project, steer
from .jit import subroutine
from .taper import mix

EPSILON = 2.0**-52
RADIAN = 180 / math.pi


class Workspace(NamedTuple):
    """One item's data, and scratch arrays, for K sources with P = K·D coordinates.

    Attributes:
        matrix: the scaled covariance.
        positions: `(N, 3)` in radians.
        taper: `(N,)`, padded.
        mixing: a full taper, as in `taper.py`.
        live: `(1,)` how many sensors the item has.
        line: whether the array is a uniform line.
        limits: of azimuth and elevation, in degrees.
        longest: the longest step, in radians.
        resolution: the least power that the input's precision can vouch for.
        ridge: what is added to the curvature's diagonal.
        vectors: `(4, K)` vectors: A, R A, P⊥ R A U, and A before a full taper.
        derivatives: `(2, P)` vectors: d and e = P⊥ d; and one spare vector each.
        small: `(7, K, K)` W, Aᴴ R A, their product, S = A⁺ R A⁺ᴴ, V, U and W Aᴴ R A U.
        mixed: `(5, K, P)` Aᴴ d, W Aᴴ d, Aᴴ R e, U Aᴴ R e and V Aᴴ R e.
        rates: `(K, 3, N)` the positions along each source's two tangents and its direction.
        curvature: `(2, P, P)` Newton's and Gauss–Newton's.
        moves: `(4, P)` the slope, the step, 1 where a coordinate is free, and the fit's slope.
        trial: `(K, D)` directions.
    """

    matrix: ndarray
    positions: ndarray
    taper: ndarray
    mixing: ndarray
    live: ndarray
    line: bool
    limits: tuple[float, float, float, float]
    longest: float
    resolution: float
    ridge: float
    vectors: ndarray
    derivatives: ndarray
    small: ndarray
    mixed: ndarray
    rates: ndarray
    curvature: ndarray
    moves: ndarray
    trial: ndarray


@subroutine
def evaluate(work: Workspace, directions: ndarray, loading: float) -> tuple[float, float]:
    """The cost at `(k, D)` directions, infinite where sources collide, and ρ.

    It leaves A, R A, W, Aᴴ R A and V in the workspace.
    """
    count, sensors, steering = len(directions), len(work.positions), work.vectors[0]
    inverse, captured, loaded = work.small[0], work.small[1], work.small[4]
    for source in range(count):
        steer(steering[source], work.positions, directions[source], work.taper, work.line)
        if len(work.mixing):
            mix(steering[source], work.vectors[3, source], work.mixing)
    fit = project(work.small, work.vectors[1], work.matrix, steering, count, EPSILON)
    for source in range(count):
        if not 0 < inverse[source, source].real * sensors < MAX_INFLATION:
            return math.inf, 1.0
    if loading == 0:
        return sensors - fit, 0.0

    for row in range(count):
        for column in range(count):
            loaded[row, column] = inverse[row, column]
    volume = invert(loaded, count, True)
    for row in range(count):
        for column in range(count):
            loaded[row, column] = captured[row, column] + loading * loaded[row, column]
    volume += invert(loaded, count, True)
    dimension = work.live[0] - count
    noise = max((sensors - fit) / dimension + loading, work.resolution / 4)
    return math.log(noise) + volume / dimension, noise


@subroutine
def differentiate(work: Workspace, directions: ndarray, loading: float, noise: float) -> None:
    """After `evaluate`, which gave the `noise` ρ, set the slope and both curvatures."""
    count, axes = directions.shape
    size, sensors = count * axes, len(work.positions)
    small, mixed = work.small, work.mixed
    steering, products, weighted_residuals = work.vectors[0], work.vectors[1], work.vectors[2]
    derivatives, projected_derivatives = work.derivatives[0], work.derivatives[1]
    inverse, sources, loaded, cost_matrix = small[0], small[3], small[4], small[5]
    overlaps, coupling, weighted_coupling, loaded_coupling = mixed[1], mixed[2], mixed[3], mixed[4]
    # The closed forms of the derivatives hold before a full taper.
    full, spare = len(work.mixing) > 0, derivatives[size]
    plain = work.vectors[3 if full else 0]

    for row in range(count):
        for column in range(count):
            cost_matrix[row, column] = inverse[row, column] - (
                noise * loaded[row, column] if loading else 0
            )
    product(small[2], inverse, small[1], count, count)
    product(sources, small[2], inverse, count, count)
    product(small[6], small[2], cost_matrix, count, count)
    for source in range(count):
        copy(weighted_residuals[source], steering[source], 0.0)
        for other in range(count):
            subtract(weighted_residuals[source], products[other], -cost_matrix[other, source])
            subtract(weighted_residuals[source], steering[other], small[6, other, source])
        if full:
            copy(spare, weighted_residuals[source], 1.0)
            multiply(weighted_residuals[source], work.mixing[1], spare)
        _set_rates(work.rates[source], work.positions, directions[source])

    for index in range(size):
        vector, rates = plain[index // axes], work.rates[index // axes, index % axes]
        for sensor in range(sensors):
            derivatives[index, 0, sensor] = -rates[sensor] * vector[1, sensor]
            derivatives[index, 1, sensor] = rates[sensor] * vector[0, sensor]
        if full:
            copy(spare, derivatives[index], 1.0)
            multiply(derivatives[index], work.mixing[0], spare)
        for source in range(count):
            mixed[0, source, index] = dot(steering[source], derivatives[index])
    product(overlaps, inverse, mixed[0], count, size)
    for index in range(size):
        copy(projected_derivatives[index], derivatives[index], 1.0)
        for source in range(count):
            subtract(projected_derivatives[index], steering[source], overlaps[source, index])
        for source in range(count):
            coupling[source, index] = dot(products[source], projected_derivatives[index])
    product(weighted_coupling, cost_matrix, coupling, count, size)
    if loading:
        product(loaded_coupling, loaded, coupling, count, size)

    slope, fit_slope, applied = work.moves[0], work.moves[3], derivatives[size]
    for row in range(size):
        source = row // axes
        slope[row] = 2 * weighted_coupling[source, row].real
        fit_slope[row] = (
            weighted_coupling[source, row] + noise * loaded_coupling[source, row]
        ).real
        multiply(applied, work.matrix, projected_derivatives[row])
        for column in range(row + 1):
            other, length = (
                column // axes,
                dot(projected_derivatives[column], projected_derivatives[row]),
            )
            gauss = (sources[source, other] * length).real
            newton = (
                gauss
                - (cost_matrix[source, other] * dot(projected_derivatives[column], applied)).real
            )
            newton += (overlaps[source, column] * weighted_coupling[other, row]).real
            newton += (overlaps[other, row] * weighted_coupling[source, column]).real
            if other == source:
                rates = work.rates[source]
                newton += _second_derivative_term(
                    weighted_residuals[source], plain[source], rates, row % axes, column % axes
                )
            if loading:
                terms = (loading * loaded[source, other] - inverse[source, other]) * length
                terms -= loaded_coupling[source, column] * loaded_coupling[other, row]
                for each in range(count):
                    link = loaded_coupling[each, row] * coupling[each, column].conjugate()
                    terms -= loaded[source, other] * link
                newton += noise * terms.real
                newton -= 2 * fit_slope[row] * fit_slope[column] / (noise * (work.live[0] - count))
            work.curvature[0, row, column] = work.curvature[0, column, row] = 2 * newton
            work.curvature[1, row, column] = work.curvature[1, column, row] = 2 * gauss


@subroutine
def _second_derivative_term(
    weighted_residual: ndarray, steering: ndarray, rates: ndarray, first: int, second: int
) -> float:
    """−Re(zᴴ a″), for the weighted residual z and the second derivative a″ along two tangents."""
    total = 0.0
    for sensor in range(rates.shape[1]):
        real = (
            weighted_residual[0, sensor] * steering[0, sensor]
            + weighted_residual[1, sensor] * steering[1, sensor]
        )
        imag = (
            weighted_residual[0, sensor] * steering[1, sensor]
            - weighted_residual[1, sensor] * steering[0, sensor]
        )
        total += real * rates[first, sensor] * rates[second, sensor]
        total -= imag * rates[2, sensor] * (first == second)
    return total


@subroutine
def product(target: ndarray, left: ndarray, right: ndarray, rows: int, columns: int) -> None:
    """target = left · right over the leading blocks, with `left` square."""
    for row in range(rows):
        for column in range(columns):
            total = 0j
            for middle in range(rows):
                total += left[row, middle] * right[middle, column]
            target[row, column] = total


@subroutine
def _set_rates(rates: ndarray, positions: ndarray, direction: ndarray) -> None:
    azimuth, elevation = direction[0] / RADIAN, direction[-1] / RADIAN * (len(direction) - 1)
    cosine, sine = math.cos(azimuth), math.sin(azimuth)
    level, height = math.cos(elevation), math.sin(elevation)
    for sensor in range(len(positions)):
        outward = positions[sensor, 0] * cosine + positions[sensor, 1] * sine
        rates[0, sensor] = positions[sensor, 1] * cosine - positions[sensor, 0] * sine
        rates[1, sensor] = positions[sensor, 2] * level - outward * height
        rates[2, sensor] = positions[sensor, 2] * height + outward * level
