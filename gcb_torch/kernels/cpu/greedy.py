"""From raw covariances to sorted sources in one pass: `search/greedy.py`, compiled.

Bartlett, Capon and MUSIC are the same search with one stage, which takes all K peaks.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...search.greedy import TIE_ROUNDINGS
from . import simd
from .algebra import apply_taper, copy, dot, fill, inspect, squared
from .fit import TOO_FEW_PEAKS, TOO_FEW_SENSORS, fit_powers, project, steer, write_sorted
from .forms import add_source, norms_at_nodes, scan, start_forms
from .jit import kernel, subroutine
from .layout import Layout
from .parabolic import move_to_top
from .peaks import highest_peaks
from .taper import (
    Tapers,
    leave_out_unpowered,
    load_diagonal,
    load_mixing,
    mix,
    new_scratch,
    pull_back,
    scan_mixed,
)

# On a uniform line, this many items use each tile of the table while it is in the nearest cache.
GROUP = 8


class Results(NamedTuple):
    """The kernel's output, with one batch axis B.

    Attributes:
        angles, powers, noise_power, found, status: as in `Estimate`, with angles `(B, K, D)`. The
            first four are left unset if `angles` is empty.
        points: `(B, 2, K)` the picks that went into Q, and the last spectrum's peaks; −1 for none.
        spectra: `(B, M)` the last spectra of the scaled covariances, or `(0, M)` if not wanted.
    """

    angles: ndarray
    powers: ndarray
    noise_power: ndarray
    found: ndarray
    status: ndarray
    points: ndarray
    spectra: ndarray


@kernel
def grid_search(
    start: int,
    stop: int,
    covariance: ndarray,
    nulling: ndarray,
    counts: ndarray,
    diagonals: ndarray,
    mixings: ndarray,
    sensor_counts: ndarray,
    greedy: bool,
    parabolic: bool,
    layout: Layout,
    results: Results,
) -> None:
    """Search items `start` to `stop`, a group at a time and stage by stage.

    `counts` may be empty, for K sources each. The three arrays after it are the `Tapers`. Unless
    `greedy`, the spectrum is 1 / aᴴ H a for the `nulling` matrices H, or aᴴ R a if there are none.
    Where the kernel gives the whole answer there is no taper, and it leaves dead sensors out.
    """
    real, lanes = layout.nodes.dtype, simd.lanes(layout.nodes)
    size, sensors = layout.steering.shape
    most, axes = results.angles.shape[1:]
    tie = TIE_ROUNDINGS * layout.rounding * sensors
    line, reciprocal = len(layout.interpolation) > 0, len(nulling) > 0
    floor = 0.0 if greedy else layout.rounding
    given, mixed = Tapers(diagonals, mixings, sensor_counts), len(mixings) > 0
    group = max(min(GROUP if line and not mixed else 1, stop - start), 1)
    tiles = (sensors + lanes - 1) // lanes
    padded, nodes = tiles * lanes, len(layout.nodes) * lanes

    # What each member of the group keeps from stage to stage. The extra matrix is an H.
    matrices = np.zeros((group + reciprocal, tiles, sensors, 2, lanes), real)
    forms = np.zeros((group, 2, nodes), real)
    spectra = np.zeros((group, (size // lanes + 7) * lanes), real)
    chosen = np.zeros((group, most, 2, padded), real)
    weights = np.zeros((group, most, 2, padded), real)
    steps, scales = np.zeros((group, most), real), np.zeros((group,), real)
    wanted, live = np.zeros((group,), np.int64), np.full(group, sensors)
    tapers = np.zeros((group, padded), real)
    # Scratch arrays that the members share.
    vectors, products = np.zeros((most, 2, padded), real), np.zeros((most, 2, padded), real)
    rows = np.zeros((1 if line else sensors, 2, 2 * padded), real)
    folded, small = (
        np.zeros((group, 2, 2, layout.scratch_size), real),
        np.zeros((2, most, most), np.complex128),
    )
    directions, fitted = np.zeros((most, axes), real), np.zeros((most,), real)
    candidates, places = np.empty(spectra.shape[1], np.int64), np.zeros((most,), np.int64)
    norms, mixing = np.zeros((nodes,), real), np.zeros((2 * mixed, *matrices.shape[1:]), real)
    scratch = new_scratch(matrices[0], forms[0], spectra[0], layout, mixed)
    # Every diagonal taper leaves plane waves the same length, so the first serves for all.
    load_diagonal(tapers[0], given, start)
    norms_at_nodes(norms, layout.nodes, tapers[0])

    for first in range(start, stop, group):
        members, stages = min(group, stop - first), 1
        for member in range(members):
            item = first + member
            status, scale = inspect(covariance[item], layout.tiny)
            if len(results.angles):
                live[member] = leave_out_unpowered(tapers[member], covariance[item])
                status = TOO_FEW_SENSORS if status == 0 and live[member] <= most else status
            else:
                live[member] = load_diagonal(tapers[member], given, item)
            taper = tapers[member]
            if mixed and (item == start or len(mixings) > 1):
                own = mixings[min(item, len(mixings) - 1)]
                load_mixing(mixing, norms, own, taper, layout, rows, scratch)
            results.status[item], scales[member] = status, 0.0 if status else scale
            wanted[member] = 0 if status else counts[item] if len(counts) else most
            stages = max(stages, wanted[member] * greedy)
            for place in range(most):
                results.points[item, 0, place] = results.points[item, 1, place] = -1
            if status:
                continue
            fill(matrices[member], covariance[item], scale)
            matrix = matrices[group if reciprocal else member]
            if reciprocal:
                fill(matrix, nulling[item], _trace(nulling[item]))
            if mixed:
                pull_back(matrix, mixing, scratch)
            start_forms(
                forms[member], scratch.matrix if mixed else matrix, norms, taper, layout, rows
            )
            for node in range(nodes if reciprocal else 0):
                forms[member, 1, node] = forms[member, 0, node]
                forms[member, 0, node] = norms[node] / sensors

        for stage in range(stages):
            if mixed:
                scan_mixed(spectra[0], forms[0], norms, layout, floor, scratch)
            else:
                scan(spectra, forms[:members], layout, stage == 0 and not reciprocal, floor, folded)
            for member in range(members):
                item, count = first + member, min(stage + 1 if greedy else most, wanted[member])
                if stage >= max(wanted[member], 1):
                    continue
                matrix, spectrum, taper = matrices[member], spectra[member], tapers[member]
                peaks = results.points[item, 1, :count]
                found = highest_peaks(peaks, vectors, spectrum, layout, candidates)
                for peak in range(count):
                    apply_taper(vectors[peak], vectors[peak], taper)
                    if mixed:
                        mix(vectors[peak], scratch.vectors[0], mixing)
                    peaks[peak] = peaks[peak] if peak < found else -1

                if count < wanted[member]:
                    steps[member, stage] = 0
                    if found:
                        pick = _least_coherent(vectors[:found], chosen[member, :stage], tie)
                        results.points[item, 0, stage] = peaks[pick]
                        source, past = chosen[member, stage], weights[member, :count]
                        copy(source, vectors[pick], 1.0)
                        add_source(
                            forms[member],
                            past,
                            steps[member],
                            matrix,
                            source,
                            taper,
                            mixing,
                            live[member],
                            layout,
                            products,
                            False,
                        )
                    continue

                values = spectrum[2 * lanes :]
                for point in range(size if len(results.spectra) else 0):
                    results.spectra[item, point] = values[point]
                if found < count:
                    results.status[item] = TOO_FEW_PEAKS
                if len(results.angles) == 0:
                    continue
                for peak in range(found):
                    places[peak] = peak
                    if parabolic:
                        move_to_top(directions[peak], peaks[peak], values, layout)
                        steer(vectors[peak], layout.positions, directions[peak], taper, line)
                    for axis in range(0 if parabolic else axes):
                        directions[peak, axis] = layout.directions[peaks[peak], axis]
                fit = project(small, products, matrix, vectors, found, layout.rounding)
                noise = fit_powers(fitted, small, found, fit, sensors, live[member])
                results.noise_power[item] = noise * scales[member]
                angles, powers, marks = (
                    results.angles[item],
                    results.powers[item],
                    results.found[item],
                )
                unit = scales[member] * (sensors / max(live[member], 1))
                write_sorted(angles, powers, marks, directions, places[:found], fitted, unit)


@subroutine
def _trace(matrix: ndarray) -> float:
    total = 0.0
    for sensor in range(len(matrix)):
        total += matrix[sensor, sensor].real
    return total


@subroutine
def _least_coherent(candidates: ndarray, chosen: ndarray, tie: float) -> int:
    best, least = 0, np.inf
    # Start from the lowest peak. It usually wins, which lets the inner loop end early for the rest.
    for candidate in range(len(candidates) - 1, -1, -1):
        similarity = candidate * tie
        for earlier in range(len(chosen)):
            overlap = math.sqrt(squared(dot(candidates[candidate], chosen[earlier])))
            similarity = max(similarity, overlap + candidate * tie)
            if similarity > least:
                break
        if similarity <= least:
            best, least = candidate, similarity
    return best
