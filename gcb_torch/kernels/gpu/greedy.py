"""All of GCB's stages in one kernel: `search/greedy.py` and `interference.py`, in Triton."""

import triton
import triton.language as tl

from ...search import greedy
from .algebra import (
    EPSILON,
    INFINITY,
    PLACES,
    TINY,
    Complex,
    applied,
    clamped,
    conjugate,
    entry,
    on_diagonal,
    outer,
    plus,
    real_products,
)
from .fit import Directions, store_directions
from .forms import RUN, Forms, fill_denominator, on_grid, update_forms, write_form
from .launch import kernel
from .peaks import Lattice, highest_peaks, largest_overlap, parabolic_offsets, steering_at
from .screening import load_scaled

TIE = tl.constexpr(greedy.TIE_ROUNDINGS * EPSILON.value)


@kernel
def greedy_search(
    covariance: tl.tensor,
    scales: tl.tensor,
    counts: tl.tensor,
    points: tl.tensor,
    directions: tl.tensor,
    spectra: tl.tensor,
    scratch: tl.tensor,
    lists: tl.tensor,
    batch: int,
    most: int,
    keep_spectra: int,
    parabolic: int,
    sensors: int,
    steering: tl.tensor,
    nodes: tl.tensor,
    num_nodes: int,
    line: int,
    interpolation: tl.tensor,
    grid_directions: tl.tensor,
    axes: int,
    size: int,
    width: int,
    azimuth_step: tl.tensor,
    elevation_step: tl.tensor,
    ends: tl.tensor,
    south_pole: int,
    north_pole: int,
    duplicate_cosine: tl.tensor,
    SIDE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Write the `(B, 2, K)` `points`, which are the picks and the peaks, and the peaks' directions.

    The programs share out the batch. Each has a row of `scratch` for its forms, one of `lists` for
    its local maxima, and one of `spectra`, unless each item is to keep its own.
    """
    program, places = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    forms = Forms(scratch + program * num_nodes * 2, nodes, num_nodes, line, interpolation, size)
    lattice = Lattice(size, width, tl.load(ends), tl.load(ends + 1), south_pole, north_pole)
    candidates, duplicate = lists + program * size, tl.load(duplicate_cosine) * sensors
    for index in range(tl.program_id(0), batch, tl.num_programs(0)):
        item = tl.cast(index, tl.int64)
        spectrum = spectra + tl.where(keep_spectra != 0, item, program) * size
        count = tl.load(counts + item).to(tl.int32)
        write_form(forms, 0, load_scaled(covariance, scales, item, sensors, SIDE), TILE)
        fill_denominator(forms, tl.cast(sensors, tl.float32), TILE)
        inverse = Complex(on_diagonal(SIDE).to(tl.float32), tl.zeros([SIDE, SIDE], tl.float32))
        picks, peaks = tl.full([PLACES], -1, tl.int32), tl.full([PLACES], -1, tl.int32)

        for stage in range(tl.maximum(count, 1)):
            _write_spectrum(spectrum, forms, TILE)
            wanted = tl.minimum(stage + 1, count)
            peaks = highest_peaks(
                spectrum, candidates, lattice, steering, duplicate, wanted, SIDE, TILE
            )
            if (wanted < count) & (tl.max(peaks) >= 0):
                pick = _least_coherent(steering, peaks, picks, sensors, SIDE)
                picks = tl.where(places == stage, pick, picks)
                matrix = load_scaled(covariance, scales, item, sensors, SIDE)
                source = steering_at(steering, pick, SIDE)
                boost = tl.where(stage == 0, sensors / (sensors - 1.0), 1.0)
                inverse = _add_source(forms, inverse, matrix, source, boost, TILE)

        tl.store(points + item * most * 2 + places, picks, places < most)
        tl.store(points + item * most * 2 + most + places, peaks, places < most)
        at = tl.maximum(peaks, 0)
        azimuth = tl.load(grid_directions + 2 * at)
        elevation = tl.load(grid_directions + 2 * at + 1)
        if parabolic != 0:
            across, up = parabolic_offsets(spectrum, at, lattice, axes)
            azimuth += across * azimuth_step
            elevation = clamped(elevation + up * elevation_step, -90.0, 90.0)
        store_directions(directions, item, most, Directions(azimuth, elevation, peaks >= 0))


@triton.jit
def _write_spectrum(spectrum: tl.tensor, forms: Forms, TILE: tl.constexpr) -> None:
    tl.debug_barrier()
    for start in range(0, forms.size, RUN * TILE):
        points = start + tl.arange(0, RUN * TILE)
        output, gain = on_grid(forms, points)
        tl.store(spectrum + points, output / tl.maximum(gain * gain, TINY), points < forms.size)
    tl.debug_barrier()


@triton.jit
def _least_coherent(
    steering: tl.tensor, peaks: tl.tensor, picks: tl.tensor, sensors: int, SIDE: tl.constexpr
) -> tl.tensor:
    """The peak whose largest coherence with a pick is least. In a tie, the higher one wins."""
    best, least = entry(peaks, 0), tl.full([], INFINITY, tl.float32)
    for rank in range(tl.sum((peaks >= 0).to(tl.int32))):
        peak = entry(peaks, rank)
        coherence = largest_overlap(steering, peak, picks, SIDE) / sensors + rank * TIE
        best = tl.where(coherence < least, peak, best)
        least = tl.minimum(coherence, least)
    return best


@triton.jit
def _add_source(
    forms: Forms,
    inverse: Complex,
    matrix: Complex,
    source: Complex,
    boost: tl.tensor,
    TILE: tl.constexpr,
) -> Complex:
    """Add a source to Q, with `boost` times its estimated power. Returns the new Q⁻¹."""
    weights = applied(inverse, source)
    heard = applied(matrix, weights)
    gain = tl.maximum(tl.sum(real_products(source, weights)), EPSILON * EPSILON)
    output = tl.sum(real_products(weights, heard))
    snr = tl.maximum(output / gain - 1, 0.0) * boost
    step = snr / (gain + gain * snr)
    cross = plus(applied(inverse, heard), -step * output / 2, weights)
    update_forms(forms, weights, cross, step, TILE)
    return plus(inverse, -step, outer(weights, conjugate(weights)))
