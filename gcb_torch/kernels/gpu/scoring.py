"""Gauss–Newton steps of all sources together: `search/likelihood/scoring.py`, in Triton."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...search.likelihood import scoring
from .algebra import (
    EPSILON,
    PLACES,
    Complex,
    adjoint,
    clamped,
    finite_or_zero,
    inverted,
    on_diagonal,
    plus,
    product,
    real_products,
)
from .angles import DEGREE, angle_of, phasor, wrapped
from .fit import Directions, Projection, phases, project

NOISE_ALLOWANCE = tl.constexpr(scoring.NOISE_ALLOWANCE)
# `cost.resolution`, in single precision.
RESOLUTION = tl.constexpr(8 * EPSILON.value)


class Problem(NamedTuple):
    """One item's R, its array, and where its sources may go.

    `limits` points to the least and the greatest azimuth, the same for the elevation, the middle
    of the grid's azimuths, and `Tables.longest_step`.
    """

    matrix: Complex
    positions: tl.tensor
    sensors: tl.tensor
    axes: tl.tensor
    limits: tl.tensor


@triton.jit
def fit_of(problem: Problem, given: Directions) -> Projection:
    return project(problem.matrix, problem.positions, given, problem.sensors)


@triton.jit
def confined(problem: Problem, given: Directions) -> Directions:
    """`Grid.confined`."""
    limits, middle = problem.limits, tl.load(problem.limits + 4)
    azimuth = middle + wrapped(given.azimuth - middle)
    return Directions(
        clamped(azimuth, tl.load(limits), tl.load(limits + 1)),
        clamped(given.elevation, tl.load(limits + 2), tl.load(limits + 3)),
        given.found,
    )


@triton.jit
def scoring_step(
    problem: Problem, given: Directions, fit: Projection, loading: tl.tensor
) -> Directions:
    """One step from a fit: on the stochastic cost, or for a loading of 0 the deterministic one."""
    sources = product(fit.heard, adjoint(fit.beams))
    if loading > 0:
        loaded = plus(sources, loading, fit.inverse)
        signal = plus(loaded, -fit.noise - loading, fit.inverse)
        shrink = product(signal, inverted(loaded, fit.count))
        heard, sources = product(shrink, fit.heard), product(signal, adjoint(shrink))
    else:
        heard, sources = fit.heard, plus(sources, -fit.noise * NOISE_ALLOWANCE, fit.inverse)

    # From here on there is a row for each coordinate, of which a source has one or two.
    places, filters = tl.arange(0, PLACES), fit.filters
    azimuth, elevation = given.azimuth + 90, tl.zeros([PLACES], tl.float32)
    if problem.axes == 2:
        owners, upward = places // 2, places % 2 == 1
        azimuth = tl.gather(given.azimuth, owners, 0) + tl.where(upward, 0.0, 90.0)
        elevation = tl.where(upward, tl.gather(given.elevation, owners, 0) + 90, 0.0)
        filters, heard = _rows(filters, owners), _rows(heard, owners)
        sources = adjoint(_rows(adjoint(_rows(sources, owners)), owners))

    # The phase turns at the rate of the phase along the tangent. These are conjugates of d and e.
    rates = phases(problem.positions, azimuth, elevation, filters.real.shape[1]) * DEGREE
    derivatives = Complex(filters.imag * rates, -filters.real * rates)
    inside = product(product(derivatives, adjoint(fit.beams)), fit.filters)
    across = plus(derivatives, -1.0, inside)
    slope = tl.sum(real_products(across, heard), 1)
    curvature = real_products(product(across, adjoint(across)), sources)

    longest = tl.load(problem.limits + 5)
    floored = tl.abs(curvature) + 1e-3 / (longest * longest) * RESOLUTION
    curvature = tl.where(on_diagonal(PLACES), floored, curvature)
    inverse = inverted(Complex(curvature, tl.zeros_like(curvature)), fit.count * problem.axes)
    step = finite_or_zero(tl.sum(inverse.real * slope[None, :], 1))
    return confined(problem, _moved(given, clamped(step, -longest, longest), problem.axes))


@triton.jit
def _rows(matrix: Complex, rows: tl.tensor) -> Complex:
    indices = tl.broadcast_to(rows[:, None], matrix.real.shape)
    return Complex(tl.gather(matrix.real, indices, 0), tl.gather(matrix.imag, indices, 0))


@triton.jit
def _moved(given: Directions, step: tl.tensor, axes: tl.tensor) -> Directions:
    """`Response.moved`."""
    turn, elevation = step / DEGREE, given.elevation
    if axes == 2:
        first = tl.arange(0, PLACES) * 2 % PLACES
        sideways, upward = tl.gather(step, first, 0), tl.gather(step, first + 1, 0)
        level, height = phasor(elevation)
        forward, up = level - upward * height, height + upward * level
        turn = angle_of(sideways, forward)
        elevation = angle_of(up, tl.sqrt(forward * forward + sideways * sideways))
    return Directions(given.azimuth + turn, elevation, given.found)
