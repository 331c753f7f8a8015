"""The likelihood refinement: `search/likelihood/optima.py`, compiled."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..search.likelihood.cost import resolution
from ..search.likelihood.newton import MAX_STEP, limits
from ..search.likelihood.optima import BLEND_STEPS, LOADING, Optima
from ..search.likelihood.search import SEEDS
from ..search.observation import Observation
from ..search.sources import Sources
from . import simd
from .algebra import fill
from .fit import fit_powers, wrapped
from .forms import norms_at_nodes, start_forms
from .jit import kernel, subroutine
from .layout import Layout, layout_of
from .likelihood_cost import EPSILON, Workspace, evaluate
from .likelihood_newton import copy_directions, descend
from .likelihood_search import FINAL, Scanner, best_fit
from .runtime import run, to_numpy


def refine(observation: Observation, indices: Tensor) -> tuple[Optima, Sources]:
    """The likeliest sources in a narrowband complex128 observation, from `(B, K)` grid points."""
    layout = layout_of(observation.tables)
    (batch, most), (size, sensors) = indices.shape, layout.steering.shape
    directions = torch.zeros(3, batch, most, layout.directions.shape[1], dtype=torch.float64)
    found = torch.zeros(batch, most, dtype=torch.bool)
    powers, (noise, blend) = directions.new_zeros(batch, most), directions.new_zeros(2, batch)
    run(
        likelihood_search,
        batch,
        20 * most * sensors * (size + sensors),
        to_numpy(observation.covariance[:, 0]),
        to_numpy(indices),
        to_numpy(observation.counts),
        np.ones(sensors) if observation.taper is None else to_numpy(observation.taper),
        tuple(map(float, limits(observation.grid))),
        resolution(observation),
        to_numpy(observation.tables.seeds),
        layout,
        tuple(map(to_numpy, (directions, found, powers, noise, blend))),
    )
    sources = Sources(directions[2], found, powers[:, None], noise[:, None])
    return Optima(directions[0], directions[1], blend, found), sources


@kernel
def likelihood_search(
    start: int,
    stop: int,
    covariance: ndarray,
    indices: ndarray,
    counts: ndarray,
    gains: ndarray,
    edges: tuple[float, float, float, float],
    least_power: float,
    seeds: ndarray,
    layout: Layout,
    results: tuple[ndarray, ...],
) -> None:
    """Refine items `start` to `stop`."""
    directions, found, powers, noise, blend = results
    size, sensors = layout.steering.shape
    positions, (most, axes) = layout.positions, directions.shape[2:]
    lanes, line = simd.lanes(positions), len(layout.interpolation) > 0
    tiles = (sensors + lanes - 1) // lanes
    padded, nodes = tiles * lanes, len(layout.nodes) * lanes

    taper, norms, extent = np.zeros(padded), np.zeros(nodes), 0.0
    for sensor in range(sensors):
        taper[sensor] = gains[sensor]
        for axis in range(3):
            extent += positions[sensor, axis] * positions[sensor, axis]
    norms_at_nodes(norms, layout.nodes, taper)
    work = Workspace(
        np.zeros((tiles, sensors, 2, lanes)),
        positions,
        taper,
        line,
        edges,
        min(math.sqrt(sensors / extent), MAX_STEP),
        least_power,
        4 * EPSILON * extent,
        np.zeros((3, most, 2, padded)),
        np.zeros((2, most * axes + 1, 2, padded)),
        np.zeros((7, most, most), np.complex128),
        np.zeros((5, most, most * axes), np.complex128),
        np.zeros((most, 3, sensors)),
        np.zeros((2, most * axes, most * axes)),
        np.zeros((4, most * axes)),
        np.zeros((most, axes)),
    )
    scanner = Scanner(
        np.zeros((2, nodes)),
        np.zeros((1, 2, nodes)),
        np.zeros((1, size + 6 * lanes)),
        np.zeros((1, 2, 2, layout.scratch_size)),
        np.zeros((most, 2, padded)),
        np.zeros(most),
        np.zeros((2, 2, padded)),
        seeds,
        np.zeros((min(SEEDS, len(seeds)), most, axes)),
        np.zeros(min(SEEDS, len(seeds))),
    )
    rows, trial_directions = (
        np.zeros((1 if line else sensors, 2, 2 * padded)),
        np.zeros((most, axes)),
    )

    for item in range(start, stop):
        fill(work.matrix, covariance[item], 1.0)
        start_forms(scanner.initial, work.matrix, norms, taper, layout, rows)
        best, count = directions[0, item], 0
        while count < counts[item] and indices[item, count] >= 0:
            point = indices[item, count]
            copy_directions(best[count:], layout.directions[point : point + 1])
            count += 1
        allowed = evaluate(work, best[:count], 0.0)[0]
        count = best_fit(work, scanner, layout, best, count, counts[item], trial_directions)
        first, second, answer = (
            best[:count],
            directions[1, item, :count],
            directions[2, item, :count],
        )
        residual = descend(work, first, FINAL, 0.0)
        loading = LOADING * max(residual, 0.0) / (sensors - count) + least_power
        copy_directions(second, first)
        descend(work, second, FINAL, loading)
        for part in range(BLEND_STEPS, -1, -1):
            blend[item] = part / BLEND_STEPS
            _between(answer, first, second, blend[item])
            cost = evaluate(work, answer, 0.0)[0]
            if cost <= allowed and cost < math.inf:
                break
        noise[item] = fit_powers(powers[item], work.small, count, sensors - cost, sensors)
        for source in range(count):
            found[item, source] = True


@subroutine
def _between(target: ndarray, first: ndarray, second: ndarray, blend: float) -> None:
    for source in range(len(target)):
        for axis in range(target.shape[1]):
            way = wrapped(second[source, axis] - first[source, axis])
            target[source, axis] = wrapped(first[source, axis] + blend * way)
