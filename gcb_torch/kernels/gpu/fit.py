"""The fit of sources in known directions: `search/projection.py` and `sources.py`, in Triton."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...estimate import Status
from ...search import projection, sources
from .algebra import (
    EPSILON,
    PLACES,
    Complex,
    adjoint,
    diagonal,
    inverted,
    on_diagonal,
    product,
    real_products,
)
from .angles import phasor, wrapped
from .launch import kernel
from .screening import load_scaled

RIDGE = tl.constexpr(projection.RIDGE_ROUNDINGS * EPSILON.value)
COLLISION_INFLATION = tl.constexpr(sources.COLLISION_INFLATION)
TOO_FEW_PEAKS = tl.constexpr(Status.TOO_FEW_PEAKS.value)


class Directions(NamedTuple):
    """Sources in degrees, with the found ones first. Kernels pass them on as `(B, K, 3)` reals."""

    azimuth: tl.tensor
    elevation: tl.tensor
    found: tl.tensor


class Projection(NamedTuple):
    """As in `search/projection.py`. `count` is the number of sources that were found."""

    count: tl.tensor
    filters: Complex
    inverse: Complex
    beams: Complex
    heard: Complex
    residual: tl.tensor
    noise: tl.tensor


@triton.jit
def load_directions(directions: tl.tensor, item: tl.tensor, most: int) -> Directions:
    places = tl.arange(0, PLACES)
    entries, inside = directions + item * most * 3 + places * 3, places < most
    return Directions(
        tl.load(entries, inside, 0.0),
        tl.load(entries + 1, inside, 0.0),
        tl.load(entries + 2, inside, 0.0) > 0,
    )


@triton.jit
def store_directions(directions: tl.tensor, item: tl.tensor, most: int, given: Directions) -> None:
    places = tl.arange(0, PLACES)
    entries, inside = directions + item * most * 3 + places * 3, places < most
    tl.store(entries, given.azimuth, inside)
    tl.store(entries + 1, given.elevation, inside)
    tl.store(entries + 2, given.found.to(tl.float32), inside)


@triton.jit
def phases(
    positions: tl.tensor, azimuth: tl.tensor, elevation: tl.tensor, SIDE: tl.constexpr
) -> tl.tensor:
    """The phase at each sensor in degrees, with a row for each direction."""
    level, up = phasor(elevation)
    heading = phasor(azimuth)
    east, north = heading.real * level, heading.imag * level
    entries = positions + tl.arange(0, SIDE)[None, :]
    phase = east[:, None] * tl.load(entries) + north[:, None] * tl.load(entries + SIDE)
    return phase + up[:, None] * tl.load(entries + 2 * SIDE)


@triton.jit
def filters_towards(
    positions: tl.tensor, given: Directions, sensors: int, SIDE: tl.constexpr
) -> Complex:
    """Aᴴ, with rows of zeros where nothing was found."""
    real, imag = phasor(phases(positions, given.azimuth, given.elevation, SIDE))
    inside = given.found[:, None] & (tl.arange(0, SIDE) < sensors)[None, :]
    return Complex(tl.where(inside, real, 0.0), tl.where(inside, -imag, 0.0))


@triton.jit
def project(matrix: Complex, positions: tl.tensor, given: Directions, sensors: int) -> Projection:
    count = tl.sum(given.found.to(tl.int32))
    filters = filters_towards(positions, given, sensors, matrix.real.shape[0])
    gram = product(filters, adjoint(filters))
    ridge = tl.where(on_diagonal(PLACES), sensors * RIDGE, 0.0)
    inverse = inverted(Complex(gram.real + ridge, gram.imag), count)
    beams = product(inverse, filters)
    heard = product(beams, matrix)
    residual = sensors - tl.sum(real_products(heard, filters))
    noise = tl.maximum(residual, 0.0) / (sensors - count)
    return Projection(count, filters, inverse, beams, heard, residual, noise)


@kernel
def write_estimate(
    covariance: tl.tensor,
    scales: tl.tensor,
    counts: tl.tensor,
    directions: tl.tensor,
    angles: tl.tensor,
    powers: tl.tensor,
    noise_power: tl.tensor,
    found: tl.tensor,
    status: tl.tensor,
    most: int,
    sensors: int,
    positions: tl.tensor,
    axes: int,
    SIDE: tl.constexpr,
) -> None:
    """Fit the powers, and write the fields of an `Estimate` by rising azimuth."""
    item, places = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    matrix = load_scaled(covariance, scales, item, sensors, SIDE)
    given = load_directions(directions, item, most)
    fit = project(matrix, positions, given, sensors)
    variances = diagonal(fit.inverse.real)
    power = tl.sum(real_products(fit.heard, fit.beams), 1) - fit.noise * variances
    visible = tl.sum(real_products(product(fit.filters, matrix), fit.filters), 1)
    capped = tl.minimum(power, visible / (sensors * sensors))
    power = tl.maximum(tl.where(variances * sensors > COLLISION_INFLATION, capped, power), 0.0)

    azimuth = wrapped(given.azimuth)
    keys = tl.where(given.found, azimuth, 360.0)
    tied = (keys[None, :] == keys[:, None]) & (places[None, :] < places[:, None])
    ranks = tl.sum(((keys[None, :] < keys[:, None]) | tied).to(tl.int32), 1)
    at, inside, scale = item * most + ranks, places < most, tl.load(scales + item)
    tl.store(angles + at * axes, tl.where(given.found, azimuth, float("nan")), inside)
    if axes == 2:
        tl.store(angles + at * 2 + 1, tl.where(given.found, given.elevation, float("nan")), inside)
    tl.store(powers + at, tl.where(given.found, power * scale, 0.0), inside)
    tl.store(found + at, given.found, inside)
    tl.store(noise_power + item, fit.noise * scale)
    tl.store(status + item, TOO_FEW_PEAKS, fit.count < tl.load(counts + item))
