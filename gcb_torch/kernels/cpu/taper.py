"""The taper T of `geometry/taper.py`, compiled.

A diagonal T is a padded real vector, which most subroutines take as `taper`. With a full T that
vector is all ones, and the steps here are added. They take T as `mixing`: the two matrices Tᴴ and
T in the kernels' layout, or none if T is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import ndarray
from torch import Tensor, nn

from ...geometry.taper import is_full
from ...search.observation import Observation
from ...search.tables import Tables
from ..runtime import to_numpy
from . import simd
from .algebra import copy, dot, fill, multiply
from .forms import scan, start_forms
from .jit import inline, subroutine
from .layout import Layout, layout_of


class Tapers(NamedTuple):
    """A batch's tapers, as a kernel gets them. Each has one entry for all items, or one for each.

    Attributes:
        diagonals: `(B, N)`.
        matrices: `(B, 2, N, N)` Tᴴ and T; empty if T is diagonal.
        live: `(B,)` how many sensors an item has.
    """

    diagonals: ndarray
    matrices: ndarray
    live: ndarray


class MixingScratch(NamedTuple):
    """Scratch for a full taper: a matrix, two vectors, and what a scan of two forms takes."""

    matrix: ndarray
    vectors: ndarray
    forms: ndarray
    spectra: ndarray
    folded: ndarray


def no_tapers(tables: Tables) -> Tapers:
    """The identity in the tables' precision, made once."""
    if "tapers" not in tables.kernel_tables:
        layout = layout_of(tables)
        sensors = layout.steering.shape[1]
        tables.kernel_tables["tapers"] = Tapers(
            np.ones((1, sensors), layout.nodes.dtype),
            np.empty((0, 2, sensors, sensors), layout.steering.dtype),
            np.array([sensors]),
        )
    return tables.kernel_tables["tapers"]


def tapers_of(observation: Observation, tables: Tables) -> Tapers:
    """The observation's. One of fewer than N rows is padded with zeros, and scaled to ‖T‖² = N."""
    tapers, taper = no_tapers(tables), observation.taper
    sensors = tapers.diagonals.shape[1]
    if taper is None or not taper.numel():
        return tapers
    live = observation.num_sensors
    counts = to_numpy(live[:, 0].long()) if isinstance(live, Tensor) else np.array([live])
    if not is_full(taper):
        diagonals = to_numpy(taper).reshape(-1, sensors).astype(tapers.diagonals.dtype)
        return Tapers(diagonals, tapers.matrices, counts)
    rows = taper.shape[-2]
    padded = to_numpy(nn.functional.pad(taper[:, 0], (0, 0, 0, sensors - rows)))
    both = np.stack([padded.conj().swapaxes(1, 2), padded], axis=1) * math.sqrt(sensors / rows)
    return Tapers(tapers.diagonals, np.ascontiguousarray(both, tapers.matrices.dtype), counts)


@njit
def new_scratch(
    matrix: ndarray, forms: ndarray, spectrum: ndarray, layout: Layout, needed: bool
) -> MixingScratch:
    """Scratch arrays that go with these of one item. They are empty unless `needed`."""
    real, pair = forms.dtype, 2 * needed
    tiles, sensors, _, lanes = matrix.shape
    return MixingScratch(
        np.zeros((tiles * needed, sensors, 2, lanes), real),
        np.zeros((pair, 2, tiles * lanes), real),
        np.zeros((pair, 2, forms.shape[1]), real),
        np.zeros((pair, len(spectrum)), real),
        np.zeros((pair, 2, 2, layout.scratch_size), real),
    )


@inline
def load_diagonal(taper: ndarray, tapers: Tapers, item: int) -> int:
    """Set an item's `taper`. Returns how many sensors the item has."""
    row = min(item, len(tapers.diagonals) - 1)
    for sensor in range(tapers.diagonals.shape[1]):
        taper[sensor] = tapers.diagonals[row, sensor]
    return tapers.live[min(item, len(tapers.live) - 1)]


@inline
def leave_out_unpowered(taper: ndarray, covariance: ndarray) -> int:
    """Set the `taper` for the sensors that `search/sensors.py` calls `powered`. Counts them."""
    size = live = len(covariance)
    for sensor in range(size):
        powered = covariance[sensor, sensor].real != 0
        for other in range(0 if powered else size):
            powered |= (covariance[sensor, other] != 0) | (covariance[other, sensor] != 0)
        taper[sensor] = powered
        live -= not powered
    for sensor in range(size if 0 < live < size else 0):
        taper[sensor] *= math.sqrt(size / live)
    return live


@subroutine
def load_mixing(
    mixing: ndarray,
    norms: ndarray,
    matrices: ndarray,
    ones: ndarray,
    layout: Layout,
    rows: ndarray,
    scratch: MixingScratch,
) -> None:
    """Set `mixing` from the `(2, N, N)` matrices, and norms = ‖T a‖² at the nodes."""
    fill(mixing[0], matrices[0], 1.0)
    fill(mixing[1], matrices[1], 1.0)
    pull_back(scratch.matrix[:0], mixing, scratch)
    start_forms(scratch.forms[0], scratch.matrix, norms, ones, layout, rows)
    for node in range(len(norms)):
        norms[node] = scratch.forms[0, 0, node]


@subroutine
def pull_back(matrix: ndarray, mixing: ndarray, scratch: MixingScratch) -> None:
    """scratch.matrix = Tᴴ H T, for a Hermitian matrix H. An empty one stands for the identity."""
    target, lanes = scratch.matrix, simd.lanes(mixing)
    first, second = scratch.vectors[0], scratch.vectors[1]
    for row in range(target.shape[1]):
        # Column j of T is the conjugate of row j of Tᴴ, and the same goes for the result.
        for tile in range(len(target)):
            simd.store(first, (0, tile * lanes), simd.load(mixing, (0, tile, row, 0, 0)))
            simd.store(first, (1, tile * lanes), simd.load(mixing, (0, tile, row, 1, 0)) * -1.0)
        if len(matrix):
            multiply(second, matrix, first)
        else:
            copy(second, first, 1.0)
        multiply(first, mixing[1], second)
        for tile in range(len(target)):
            simd.store(target, (tile, row, 0, 0), simd.load(first, (0, tile * lanes)))
            simd.store(target, (tile, row, 1, 0), simd.load(first, (1, tile * lanes)) * -1.0)


@subroutine
def mix(vector: ndarray, plain: ndarray, mixing: ndarray) -> None:
    """vector = T vector, scaled to ‖a‖² = N. `plain` becomes what T turns into that."""
    copy(plain, vector, 1.0)
    multiply(vector, mixing[0], plain)
    scale = math.sqrt(mixing.shape[2] / max(dot(vector, vector).real, 1e-30))
    copy(vector, vector, scale)
    copy(plain, plain, scale)


@subroutine
def scan_mixed(
    spectrum: ndarray,
    forms: ndarray,
    norms: ndarray,
    layout: Layout,
    floor: float,
    scratch: MixingScratch,
) -> None:
    """`scan` of one item's forms, for steering vectors that are scaled back to ‖a‖² = N."""
    size, sensors = layout.steering.shape
    for form in range(2):
        for node in range(len(norms)):
            scratch.forms[form, 0, node] = forms[form, node] * sensors
            scratch.forms[form, 1, node] = norms[node]
    scan(scratch.spectra, scratch.forms, layout, False, layout.rounding * sensors, scratch.folded)
    margin = simd.wide_lanes(spectrum)
    for at in range(margin, margin + size):
        top, bottom = scratch.spectra[0, at], scratch.spectra[1, at]
        spectrum[at] = top / (max(bottom, floor) if floor > 0 else max(bottom**2, layout.tiny))
