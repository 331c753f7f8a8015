"""The likelihood search of fixed depth, in Triton.

`build_rival` is `search/likelihood/starts.py`, and `find_optima` is the rest of `fixed_depth.py`.
"""

import triton
import triton.language as tl

from ...search.likelihood import addition, cost, fixed_depth, optima, search
from .algebra import (
    INFINITY,
    PLACES,
    Complex,
    adjoint,
    diagonal,
    on_diagonal,
    plus,
    product,
    real_products,
)
from .angles import wrapped
from .fit import Directions, Projection, load_directions, store_directions
from .forms import RUN, Forms, on_grid, write_form
from .launch import kernel
from .peaks import next_highest
from .scoring import RESOLUTION, Problem, confined, fit_of, scoring_step
from .screening import load_scaled

BUILD_STEPS = tl.constexpr(fixed_depth.BUILD_STEPS)
DETERMINISTIC_STEPS = tl.constexpr(fixed_depth.DETERMINISTIC_STEPS)
STOCHASTIC_STEPS = tl.constexpr(fixed_depth.STOCHASTIC_STEPS)
BLEND_STEPS = tl.constexpr(optima.BLEND_STEPS)
LEAST_SHARE = tl.constexpr(addition.LEAST_SHARE)
LOADING, MAX_INFLATION = tl.constexpr(cost.LOADING), tl.constexpr(cost.MAX_INFLATION)
MARGIN, SAME_SPOT = tl.constexpr(search.MARGIN), tl.constexpr(search.SAME_SPOT)
COHERENT = tl.constexpr(search.COHERENT)


@kernel
def build_rival(
    covariance: tl.tensor,
    scales: tl.tensor,
    counts: tl.tensor,
    directions: tl.tensor,
    rivals: tl.tensor,
    spectra: tl.tensor,
    scratch: tl.tensor,
    batch: int,
    most: int,
    restarts: int,
    sensors: int,
    positions: tl.tensor,
    nodes: tl.tensor,
    num_nodes: int,
    line: int,
    interpolation: tl.tensor,
    grid_directions: tl.tensor,
    axes: int,
    size: int,
    limits: tl.tensor,
    seeds: tl.tensor,
    num_seeds: int,
    SIDE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Write the `rivals` of the given `directions`: sources added one by one, with steps between.

    Where sources are coherent, so many `restarts` follow, each with its first source at a seed.
    The programs share out the batch. Each has a row of `scratch`, and one of `spectra`.
    """
    program, places = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    forms = Forms(scratch + program * num_nodes * 2, nodes, num_nodes, line, interpolation, size)
    first_scan = spectra + program * size
    for index in range(tl.program_id(0), batch, tl.num_programs(0)):
        item = tl.cast(index, tl.int64)
        matrix = load_scaled(covariance, scales, item, sensors, SIDE)
        problem, count = Problem(matrix, positions, sensors, axes, limits), tl.load(counts + item)
        best = confined(problem, load_directions(directions, item, most))
        coherent = _are_coherent(fit_of(problem, best))
        least = tl.full([], INFINITY, tl.float32)
        seed_height, seed = tl.full([], INFINITY, tl.float32), tl.full([], -1, tl.int32)

        start = 0
        while (start == 0) | (coherent & (start <= restarts)):
            model = Directions(best.azimuth, best.elevation, places < 0)
            if start > 0:
                # The next highest seed of the first scan, if that found a source at all.
                seed_height, seed = next_highest(
                    first_scan, seeds, num_seeds, seed_height, seed, TILE
                )
                model = _with_source(
                    model, 0, grid_directions + 2 * seed, tl.max(best.found.to(tl.int32)) > 0
                )
            fit = fit_of(problem, model)
            for place in range(tl.minimum(start, 1), most):
                height, point = _scan(problem, fit, forms, first_scan, place == 0, TILE)
                found = (height > fit.noise) & (place < count) & (fit.count == place)
                model = _with_source(model, place, grid_directions + 2 * point, found)
                model = confined(problem, model)
                fit = fit_of(problem, model)
                if place == 1:
                    coherent |= _are_coherent(fit)
                for _ in range(BUILD_STEPS):
                    model = scoring_step(problem, model, fit, 0.0)
                    fit = fit_of(problem, model)

            # A restart must fit better by more than noise explains.
            left, scatter = _moments(problem, fit)
            needed = tl.where(_cost(problem, fit) < INFINITY, left, INFINITY)
            if start > 0:
                needed += scatter / (sensors - most) * MARGIN + RESOLUTION
            if (start == 0) | (needed < least):
                best, least = model, needed
            start += 1
        store_directions(rivals, item, most, best)


@kernel
def find_optima(
    covariance: tl.tensor,
    scales: tl.tensor,
    counts: tl.tensor,
    directions: tl.tensor,
    rivals: tl.tensor,
    deterministic: tl.tensor,
    stochastic: tl.tensor,
    blends: tl.tensor,
    most: int,
    sensors: int,
    positions: tl.tensor,
    axes: int,
    limits: tl.tensor,
    SIDE: tl.constexpr,
) -> None:
    """Write the `Optima` near the better of two fits, and the answer over the `directions`."""
    item = tl.program_id(0).to(tl.int64)
    matrix = load_scaled(covariance, scales, item, sensors, SIDE)
    problem = Problem(matrix, positions, sensors, axes, limits)
    first = confined(problem, load_directions(directions, item, most))
    rival = load_directions(rivals, item, most)
    given, built = fit_of(problem, first), fit_of(problem, rival)
    allowed = _cost(problem, given)
    needed = _margin(problem, given, built, tl.load(counts + item))
    if allowed - _cost(problem, built) > needed:
        first = rival

    # Steps on the deterministic cost come first, and their end gives the other cost its loading.
    second, fit = first, fit_of(problem, first)
    loading, low = tl.full([], 0, tl.float32), allowed
    for step in range(DETERMINISTIC_STEPS + STOCHASTIC_STEPS):
        if step == DETERMINISTIC_STEPS:
            first, loading, low = second, fit.noise * LOADING + RESOLUTION, _cost(problem, fit)
        second = scoring_step(problem, second, fit, loading)
        fit = fit_of(problem, second)

    # From the first optimum towards the second, the deterministic cost rises as a parabola.
    high = _cost(problem, fit)
    share = (allowed - low) / (high - low)
    blend = tl.floor(tl.sqrt(tl.where(share > 0, share, 0.0)) * BLEND_STEPS) / BLEND_STEPS
    blend = tl.where(high < INFINITY, tl.where(high <= allowed, 1.0, tl.minimum(blend, 1.0)), 0.0)
    azimuth = first.azimuth + blend * wrapped(second.azimuth - first.azimuth)
    elevation = first.elevation + blend * (second.elevation - first.elevation)
    store_directions(deterministic, item, most, first)
    store_directions(stochastic, item, most, second)
    tl.store(blends + item, blend)
    tl.debug_barrier()
    store_directions(directions, item, most, Directions(azimuth, elevation, first.found))


@triton.jit
def _scan(
    problem: Problem,
    fit: Projection,
    forms: Forms,
    kept: tl.tensor,
    keep: tl.tensor,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The greatest height of `addition_scan`, and its point. On `keep`, all go to `kept`."""
    tl.debug_barrier()
    write_form(forms, 0, _remainder(problem, fit), TILE)
    write_form(forms, 1, product(adjoint(fit.filters), fit.beams), TILE)
    height, point = tl.full([], -INFINITY, tl.float32), tl.full([], 0, tl.int32)
    for start in range(0, forms.size, RUN * TILE):
        points, sensors = start + tl.arange(0, RUN * TILE), problem.sensors
        left, inside = on_grid(forms, points)
        scan = (left - sensors * RESOLUTION) / tl.maximum(sensors - inside, sensors * LEAST_SHARE)
        scan = tl.where((points < forms.size) & (scan > -INFINITY), scan, -INFINITY)
        if keep:
            tl.store(kept + points, scan, points < forms.size)
        top, place = tl.max(scan, 0, return_indices=True)
        point = tl.where(top > height, start + place, point)
        height = tl.maximum(top, height)
    return height, point


@triton.jit
def _with_source(
    model: Directions, place: tl.tensor, direction: tl.tensor, found: tl.tensor
) -> Directions:
    """The model with a source in this place, from the address of its direction."""
    here = tl.arange(0, PLACES) == place
    return Directions(
        tl.where(here, tl.load(direction), model.azimuth),
        tl.where(here, tl.load(direction + 1), model.elevation),
        tl.where(here, found.to(tl.int32) > 0, model.found),
    )


@triton.jit
def _remainder(problem: Problem, fit: Projection) -> Complex:
    """E = P⊥ R P⊥."""
    columns = adjoint(fit.filters)
    half = plus(problem.matrix, -1.0, product(columns, fit.heard))
    return plus(half, -1.0, product(product(half, columns), fit.beams))


@triton.jit
def _moments(problem: Problem, fit: Projection) -> tuple[tl.tensor, tl.tensor]:
    """tr E, which has more digits than the fit's residual; and ‖E − σ² P⊥‖, the noise's scatter."""
    remainder = _remainder(problem, fit)
    left, energy = tl.sum(diagonal(remainder.real)), tl.sum(real_products(remainder, remainder))
    return left, tl.sqrt(tl.maximum(energy - left * left / (problem.sensors - fit.count), 0.0))


@triton.jit
def _cost(problem: Problem, fit: Projection) -> tl.tensor:
    """The deterministic cost, which is infinite where sources have collided."""
    apart = tl.abs(diagonal(fit.inverse.real)) * problem.sensors < MAX_INFLATION
    return tl.where(tl.min(apart.to(tl.int32)) > 0, fit.residual, INFINITY)


@triton.jit
def _are_coherent(fit: Projection) -> tl.tensor:
    sources = product(fit.heard, adjoint(fit.beams))
    powers = diagonal(sources.real)
    strong = real_products(sources, sources) > powers[:, None] * powers[None, :] * COHERENT
    return tl.max(tl.where(on_diagonal(PLACES), 0, strong.to(tl.int32))) > 0


@triton.jit
def _margin(problem: Problem, given: Projection, built: Projection, count: tl.tensor) -> tl.tensor:
    """By how much the built sources must fit better: by none, unless they are on other peaks."""
    overlap, sensors = product(given.filters, adjoint(built.filters)), problem.sensors
    matched = (real_products(overlap, overlap) > sensors * sensors * SAME_SPOT).to(tl.int32)
    unpaired = (tl.sum(matched, 0) != 1) | (tl.sum(matched, 1) != 1)
    apart = tl.max((unpaired & (tl.arange(0, PLACES) < count)).to(tl.int32)) > 0
    deviation = _moments(problem, built)[1] / (sensors - built.count)
    return tl.where(apart & (built.count <= given.count), deviation * MARGIN, 0.0)
