"""The costs and their derivatives: `refinement/cost.py`, compiled. The formulas are there.

A `loading` of 0 selects the deterministic cost. Derivatives are in units of residual power.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ..search.likelihood.cost import MAX_INFLATION
from .algebra import copy, dot, multiply, subtract
from .fit import invert, project, steer
from .jit import step

EPSILON = 2.0**-52
RADIAN = 180 / math.pi


class Problem(NamedTuple):
    """One item's data, and room to work on it, for K sources with P = K·D coordinates.

    Attributes:
        matrix: the scaled covariance.
        positions: `(N, 3)` in radians.
        taper: `(N,)`, padded.
        line: whether the array is a uniform line.
        limits: of azimuth and elevation, in degrees.
        longest: the longest step, in radians.
        resolution: the least power that the input's precision can vouch for.
        ridge: what is added to the curvature's diagonal.
        vectors: `(3, K)` vectors: A, R A and P⊥ R A U.
        slopes: `(2, P)` vectors: d and e = P⊥ d; and room for one more each.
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
    line: bool
    limits: tuple[float, float, float, float]
    longest: float
    resolution: float
    ridge: float
    vectors: ndarray
    slopes: ndarray
    small: ndarray
    mixed: ndarray
    rates: ndarray
    curvature: ndarray
    moves: ndarray
    trial: ndarray


@step
def evaluate(problem: Problem, directions: ndarray, loading: float) -> tuple[float, float]:
    """The cost at `(k, D)` directions, infinite where sources collide, and ρ.

    It leaves A, R A, W, Aᴴ R A and V in the problem.
    """
    count, sensors, steering = len(directions), len(problem.positions), problem.vectors[0]
    inverse, captured, loaded = problem.small[0], problem.small[1], problem.small[4]
    for source in range(count):
        steer(steering[source], problem.positions, directions[source], problem.taper, problem.line)
    fit = project(problem.small, problem.vectors[1], problem.matrix, steering, count, EPSILON)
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
    noise = max((sensors - fit) / (sensors - count) + loading, problem.resolution / 4)
    return math.log(noise) + volume / (sensors - count), noise


@step
def differentiate(problem: Problem, directions: ndarray, loading: float, noise: float) -> None:
    """After `evaluate`, which gave the `noise` ρ, set the slope and both curvatures."""
    count, axes = directions.shape
    size, sensors = count * axes, len(problem.positions)
    small, mixed = problem.small, problem.mixed
    steering, echoes, leaks = problem.vectors[0], problem.vectors[1], problem.vectors[2]
    slopes, novel = problem.slopes[0], problem.slopes[1]
    inverse, sources, loaded, mixer = small[0], small[3], small[4], small[5]
    overlaps, coupling, pulls, shifts = mixed[1], mixed[2], mixed[3], mixed[4]

    for row in range(count):
        for column in range(count):
            mixer[row, column] = inverse[row, column] - (
                noise * loaded[row, column] if loading else 0
            )
    product(small[2], inverse, small[1], count, count)
    product(sources, small[2], inverse, count, count)
    product(small[6], small[2], mixer, count, count)
    for source in range(count):
        copy(leaks[source], steering[source], 0.0)
        for other in range(count):
            subtract(leaks[source], echoes[other], -mixer[other, source])
            subtract(leaks[source], steering[other], small[6, other, source])
        _set_rates(problem.rates[source], problem.positions, directions[source])

    for index in range(size):
        vector, rates = steering[index // axes], problem.rates[index // axes, index % axes]
        for sensor in range(sensors):
            slopes[index, 0, sensor] = -rates[sensor] * vector[1, sensor]
            slopes[index, 1, sensor] = rates[sensor] * vector[0, sensor]
        for source in range(count):
            mixed[0, source, index] = dot(steering[source], slopes[index])
    product(overlaps, inverse, mixed[0], count, size)
    for index in range(size):
        copy(novel[index], slopes[index], 1.0)
        for source in range(count):
            subtract(novel[index], steering[source], overlaps[source, index])
        for source in range(count):
            coupling[source, index] = dot(echoes[source], novel[index])
    product(pulls, mixer, coupling, count, size)
    if loading:
        product(shifts, loaded, coupling, count, size)

    slope, fall, echo = problem.moves[0], problem.moves[3], slopes[size]
    for row in range(size):
        source = row // axes
        slope[row] = 2 * pulls[source, row].real
        fall[row] = (pulls[source, row] + noise * shifts[source, row]).real
        multiply(echo, problem.matrix, novel[row])
        for column in range(row + 1):
            other, length = column // axes, dot(novel[column], novel[row])
            gauss = (sources[source, other] * length).real
            newton = gauss - (mixer[source, other] * dot(novel[column], echo)).real
            newton += (overlaps[source, column] * pulls[other, row]).real
            newton += (overlaps[other, row] * pulls[source, column]).real
            if other == source:
                rates = problem.rates[source]
                newton += _bend(leaks[source], steering[source], rates, row % axes, column % axes)
            if loading:
                terms = (loading * loaded[source, other] - inverse[source, other]) * length
                terms -= shifts[source, column] * shifts[other, row]
                for each in range(count):
                    link = shifts[each, row] * coupling[each, column].conjugate()
                    terms -= loaded[source, other] * link
                newton += noise * terms.real
                newton -= 2 * fall[row] * fall[column] / (noise * (sensors - count))
            problem.curvature[0, row, column] = problem.curvature[0, column, row] = 2 * newton
            problem.curvature[1, row, column] = problem.curvature[1, column, row] = 2 * gauss


@step
def _bend(leak: ndarray, steering: ndarray, rates: ndarray, first: int, second: int) -> float:
    """−Re(leakᴴ a″), for the steering vector's second derivative along two of its tangents."""
    total = 0.0
    for sensor in range(rates.shape[1]):
        real = leak[0, sensor] * steering[0, sensor] + leak[1, sensor] * steering[1, sensor]
        imag = leak[0, sensor] * steering[1, sensor] - leak[1, sensor] * steering[0, sensor]
        total += real * rates[first, sensor] * rates[second, sensor]
        total -= imag * rates[2, sensor] * (first == second)
    return total


@step
def product(target: ndarray, left: ndarray, right: ndarray, rows: int, columns: int) -> None:
    """target = left · right over the leading blocks, with `left` square."""
    for row in range(rows):
        for column in range(columns):
            total = 0j
            for middle in range(rows):
                total += left[row, middle] * right[middle, column]
            target[row, column] = total


@step
def _set_rates(rates: ndarray, positions: ndarray, direction: ndarray) -> None:
    azimuth, elevation = direction[0] / RADIAN, direction[-1] / RADIAN * (len(direction) - 1)
    cosine, sine = math.cos(azimuth), math.sin(azimuth)
    level, height = math.cos(elevation), math.sin(elevation)
    for sensor in range(len(positions)):
        outward = positions[sensor, 0] * cosine + positions[sensor, 1] * sine
        rates[0, sensor] = positions[sensor, 1] * cosine - positions[sensor, 0] * sine
        rates[1, sensor] = positions[sensor, 2] * level - outward * height
        rates[2, sensor] = positions[sensor, 2] * height + outward * level
