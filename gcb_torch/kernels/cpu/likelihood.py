"""The likelihood refinement: `search/likelihood/optima.py`, compiled."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from ...search.likelihood.cost import LOADING, resolution
from ...search.likelihood.optima import BLEND_STEPS, Optima
from ...search.likelihood.search import SEEDS, Depth
from ...search.observation import Observation
from ...search.sources import Sources
from ..runtime import run, to_numpy
from . import simd
from .algebra import fill
from .fit import fit_powers, wrapped
from .forms import norms_at_nodes, start_forms
from .jit import kernel, subroutine
from .layout import Layout, layout_of
from .likelihood_cost import EPSILON, Workspace, evaluate
from .likelihood_newton import copy_directions, descend
from .likelihood_search import FINAL, Scanner, best_fit, residual_moments
from .taper import Tapers, load_diagonal, load_mixing, new_scratch, pull_back, tapers_of

LOCAL, GROW = Depth.LOCAL.value, Depth.GROW.value


def refine(
    observation: Observation, start: Tensor, present: Tensor, depth: Depth
) -> tuple[Optima, Sources]:
    """Both optima and the sources there, for a narrowband observation."""
    directions, found, powers, noise, blend = _search(observation, start, present, depth)
    sources = Sources(directions[2], found, powers[:, None], noise[:, None])
    return Optima(directions[0], directions[1], blend, found), sources


def grow(observation: Observation, start: Tensor, present: Tensor) -> tuple[Tensor, ...]:
    """The directions and `found` of `best_fit` with one more source, and `residual_moments`."""
    directions, found, _, residual, scatter = _search(observation, start, present, Depth.GROW)
    return directions[0], found, residual[:, None], scatter[:, None]


def _search(
    observation: Observation, start: Tensor, present: Tensor, depth: Depth
) -> tuple[Tensor, ...]:
    axes, tables = observation.grid.axes, observation.tables
    assert tables.space is not None
    tables = tables.space.tables(torch.empty(0, dtype=torch.complex128))
    tables = tables.coarse or tables
    layout, covariance = layout_of(tables), observation.covariance
    # The input as it came has all its digits, and the kernel scales it in double precision.
    covariance = covariance if covariance.dtype == torch.complex128 else observation.unscaled
    (batch, most), (size, sensors) = present.shape, layout.steering.shape
    # A smaller array is padded with zeros to all N rows. At tr R = N its noise is that much higher.
    lacking = sensors - covariance.shape[-1]
    covariance = nn.functional.pad(covariance, (0, lacking, 0, lacking)) if lacking else covariance
    directions = (
        start.detach().double().expand(3, -1, -1, -1).clone(memory_format=torch.contiguous_format)
    )
    powers, scalars = directions.new_zeros(batch, most), directions.new_zeros(2, batch)
    results = (directions, present.clone(memory_format=torch.contiguous_format), powers, *scalars)
    run(
        likelihood_search,
        batch,
        20 * most * sensors * (size + sensors),
        to_numpy(covariance[:, 0].to(torch.complex128)),
        depth.value,
        to_numpy(observation.counts),
        *tapers_of(observation, tables),
        tuple(map(float, (*axes[0].limits, *axes[-1].limits))),
        tables.longest_step,
        resolution(observation),
        to_numpy(tables.seeds),
        layout,
        tuple(map(to_numpy, results)),
    )
    if lacking:
        share = 1 - lacking / sensors
        scalars[0] *= share
        scalars[1] *= share**2 if depth == Depth.GROW else 1
    return results


@kernel
def likelihood_search(
    start: int,
    stop: int,
    covariance: ndarray,
    depth: int,
    counts: ndarray,
    diagonals: ndarray,
    mixings: ndarray,
    sensor_counts: ndarray,
    edges: tuple[float, float, float, float],
    longest: float,
    least_power: float,
    seeds: ndarray,
    layout: Layout,
    results: tuple[ndarray, ...],
) -> None:
    """Refine items `start` to `stop`, from the directions and `found` that the results hold.

    When growing, the last two results are the residual's moments, and not the noise and the blend.
    """
    directions, found, powers, noise, blend = results
    size, sensors = layout.steering.shape
    positions, (most, axes) = layout.positions, directions.shape[2:]
    lanes, line = simd.lanes(positions), len(layout.interpolation) > 0
    tiles = (sensors + lanes - 1) // lanes
    padded, nodes = tiles * lanes, len(layout.nodes) * lanes

    taper, norms = np.zeros(padded), np.zeros(nodes)
    tapers, mixed = Tapers(diagonals, mixings, sensor_counts), len(mixings) > 0
    load_diagonal(taper, tapers, start)
    norms_at_nodes(norms, layout.nodes, taper)
    work = Workspace(
        np.zeros((tiles, sensors, 2, lanes)),
        positions,
        taper,
        np.zeros((2 * mixed, tiles, sensors, 2, lanes)),
        np.zeros(1, np.int64),
        line,
        edges,
        longest,
        least_power,
        4 * EPSILON * sensors / (longest * longest),
        np.zeros((4, most, 2, padded)),
        np.zeros((2, most * axes + 1, 2, padded)),
        np.zeros((7, most, most), np.complex128),
        np.zeros((5, most, most * axes), np.complex128),
        np.zeros((most, 3, sensors)),
        np.zeros((2, most * axes, most * axes)),
        np.zeros((4, most * axes)),
        np.zeros((most, axes)),
    )
    initial, spectra = np.zeros((2, nodes)), np.zeros((1, size + 6 * lanes))
    scratch = new_scratch(work.matrix, initial, spectra[0], layout, mixed)
    scanner = Scanner(
        initial,
        np.zeros((1, 2, nodes)),
        spectra,
        np.zeros((1, 2, 2, layout.scratch_size)),
        np.zeros((most, 2, padded)),
        np.zeros(most),
        np.zeros((2, 2, padded)),
        seeds,
        np.zeros((min(SEEDS, len(seeds)), most, axes)),
        np.zeros(min(SEEDS, len(seeds))),
        scratch,
    )
    rows, trial_directions = (
        np.zeros((1 if line else sensors, 2, 2 * padded)),
        np.zeros((most, axes)),
    )

    for item in range(start, stop):
        power = 0.0
        for sensor in range(sensors):
            power += covariance[item, sensor, sensor].real / sensors
        fill(work.matrix, covariance[item], power)
        work.live[0] = live = load_diagonal(taper, tapers, item)
        if mixed and (item == start or len(mixings) > 1):
            own = mixings[min(item, len(mixings) - 1)]
            load_mixing(work.mixing, norms, own, taper, layout, rows, scratch)
        if depth != LOCAL:
            if mixed:
                pull_back(work.matrix, work.mixing, scratch)
            start_forms(
                initial, scratch.matrix if mixed else work.matrix, norms, taper, layout, rows
            )
        best, count = directions[0, item], 0
        while count < counts[item] and found[item, count]:
            count += 1
        allowed = math.inf
        if depth != LOCAL:
            allowed = allowed if depth == GROW else evaluate(work, best[:count], 0.0)[0]
            count = best_fit(
                work, scanner, layout, best, count, counts[item], trial_directions, depth == GROW
            )
        for source in range(most):
            found[item, source] = source < count
        if depth == GROW:
            noise[item], blend[item] = residual_moments(work, best[:count])
            continue
        first, second, answer = (
            best[:count],
            directions[1, item, :count],
            directions[2, item, :count],
        )
        residual = descend(work, first, FINAL, 0.0)
        loading = LOADING * max(residual, 0.0) / (live - count) + least_power
        copy_directions(second, first)
        descend(work, second, FINAL, loading)
        for part in range(BLEND_STEPS, -1, -1):
            blend[item] = part / BLEND_STEPS
            _between(answer, first, second, blend[item])
            cost = evaluate(work, answer, 0.0)[0]
            if cost <= allowed and cost < math.inf:
                break
        noise[item] = fit_powers(powers[item], work.small, count, sensors - cost, sensors, live)


@subroutine
def _between(target: ndarray, first: ndarray, second: ndarray, blend: float) -> None:
    for source in range(len(target)):
        for axis in range(target.shape[1]):
            way = wrapped(second[source, axis] - first[source, axis])
            target[source, axis] = wrapped(first[source, axis] + blend * way)
