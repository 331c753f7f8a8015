"""From one quadratic form, or its reciprocal, to sorted sources: Bartlett, Capon and MUSIC."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..estimate import Estimate
from ..search.tables import Tables
from . import simd
from .algebra import fill, inspect
from .fit import TOO_FEW_PEAKS, fit_powers, project, write_sorted
from .forms import norms_at_nodes, scan, start_forms
from .greedy import GROUP
from .jit import kernel
from .layout import Layout, layout_of
from .peaks import highest_peaks
from .runtime import run, to_numpy


def search(
    covariance: Tensor, nulling: Tensor | None, counts: Tensor, tables: Tables, num_sources: int
) -> tuple[Estimate, Tensor]:
    """The estimate, with one batch axis, and its `(B, K)` grid points, the highest first.

    Args:
        covariance: `(B, N, N)` R, which needs no screening or scaling.
        nulling: `(B, N, N)` H for the spectrum 1 / aᴴ H a, or None for the spectrum aᴴ R a.
        counts: `(B,)` each item's number of sources, from 0 to K.
        tables: those of a narrowband array.
        num_sources: K.
    """
    layout, matrices = layout_of(tables), to_numpy(covariance)
    batch, real = len(matrices), layout.nodes.dtype
    points, sensors = layout.steering.shape
    results = (
        np.empty((batch, num_sources, layout.directions.shape[1]), real),
        np.empty((batch, num_sources), real),
        np.empty(batch, real),
        np.empty((batch, num_sources), bool),
        np.empty(batch, np.int64),
        np.full((batch, num_sources), -1, np.int64),
    )
    cost = points * sensors * 2 * (1 if len(layout.interpolation) else sensors)
    nulls = matrices[:0] if nulling is None else to_numpy(nulling)
    run(spectrum_peaks, batch, cost, matrices, nulls, to_numpy(counts), layout, results)
    angles, *fields, peaks = map(torch.from_numpy, results)
    return Estimate(angles.squeeze(-1), *fields), peaks


@kernel
def spectrum_peaks(
    start: int,
    stop: int,
    covariance: ndarray,
    nulling: ndarray,
    counts: ndarray,
    layout: Layout,
    results: tuple[ndarray, ...],
) -> None:
    angles, powers, noise_power, found, status, peaks = results
    real, lanes = layout.nodes.dtype, simd.lanes(layout.nodes)
    size, sensors = layout.steering.shape
    most, line, reciprocal = powers.shape[1], len(layout.interpolation) > 0, len(nulling) > 0
    group = GROUP if line else 1
    tiles = (sensors + lanes - 1) // lanes
    padded = tiles * lanes

    matrices = np.zeros((group + 1, tiles, sensors, 2, lanes), real)
    forms = np.zeros((group, 2, len(layout.nodes) * lanes), real)
    spectra = np.zeros((group, (size // lanes + 7) * lanes), real)
    folded = np.zeros((group, 2, 2, layout.scratch_size), real)
    vectors, products = np.zeros((most, 2, padded), real), np.zeros((most, 2, padded), real)
    rows = np.zeros((1 if line else sensors, 2, 2 * padded), real)
    scales, fitted = np.zeros(group, real), np.zeros(most, real)
    norms, taper = np.zeros(forms.shape[2], real), np.zeros(padded, real)
    small = np.zeros((2, most, most), np.complex128)
    candidates = np.empty(spectra.shape[1], np.int64)
    for sensor in range(sensors):
        taper[sensor] = 1
    norms_at_nodes(norms, layout.nodes, taper)

    for first in range(start, stop, group):
        members = min(group, stop - first)
        for member in range(members):
            item = first + member
            status[item], scales[member] = inspect(covariance[item], layout.tiny)
            fill(matrices[member], covariance[item], scales[member])
            if reciprocal:
                trace = real.type(0)
                for sensor in range(sensors):
                    trace += nulling[item, sensor, sensor].real
                fill(matrices[group], nulling[item], trace)
            scanned = matrices[group if reciprocal else member]
            start_forms(forms[member], scanned, norms, taper, layout, rows)
            for node in range(forms.shape[2] if reciprocal else 0):
                forms[member, 0, node], forms[member, 1, node] = 1, forms[member, 0, node]
        scan(spectra, forms[:members], layout, not reciprocal, layout.rounding, folded)

        for member in range(members):
            item, count = first + member, 0
            wanted = peaks[item, : 0 if status[item] else counts[item]]
            if len(wanted):
                count = highest_peaks(wanted, vectors, spectra[member], layout, candidates)
            for place in range(count, len(wanted)):
                wanted[place], status[item] = -1, TOO_FEW_PEAKS
            fit = project(small, products, matrices[member], vectors, count, layout.rounding)
            noise = fit_powers(fitted, small, count, fit, sensors) * scales[member]
            noise_power[item] = noise if status[item] in (0, TOO_FEW_PEAKS) else 0
            write_sorted(
                angles[item],
                powers[item],
                found[item],
                layout.directions,
                wanted[:count],
                fitted,
                scales[member],
            )
