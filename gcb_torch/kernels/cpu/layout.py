"""The tables of a search, laid out for the kernels.

A complex *vector* is `(2, P)`: its real and imaginary parts, padded with zeros to whole SIMD
vectors. A complex *matrix* is `(tiles, rows, 2, lanes)`: each tile of columns is contiguous.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...search.forms import LineEvaluator
from ...search.peaks import FLAT_ROUNDINGS
from ...search.tables import Tables
from ..runtime import MAX_GRID_AXES, to_numpy
from . import simd


class Layout(NamedTuple):
    """The steering vectors of a narrowband array, and their grid.

    Attributes:
        steering: `(M, N)` complex.
        directions: `(M, D)` degrees.
        step: the grid's, in degrees.
        positions: `(N, 3)` in radians, in float64.
        nodes: the N × Q matrix of steering vectors at the nodes. On a uniform line, the second
            half of its tiles holds the mirror images of the first.
        interpolation: `(tiles, 2, rank, wide lanes)`, from the even and the odd part of a form's
            values at the nodes to the grid. Empty unless the array is a uniform line.
        reduction: a table like it, which first takes the N values to `rank` numbers for each of
            its tiles. Empty, with a rank of N, where that would save nothing.
        scratch_size: how many numbers a scan needs for each part of a form.
        mirrored: whether the grid is symmetric about broadside; `interpolation` then covers half.
        shape: the grid as (planes, rows, width).
        ends, poles, duplicate_distance: as in `Topology`.
        flatness: the factor by which a peak must clear the spectrum's lowest point.
        rounding: the precision's epsilon.
        tiny: its smallest normal number.
    """

    steering: np.ndarray
    directions: np.ndarray
    step: float
    positions: np.ndarray
    nodes: np.ndarray
    interpolation: np.ndarray
    reduction: np.ndarray
    scratch_size: int
    mirrored: bool
    shape: tuple[int, ...]
    ends: tuple[int, ...]
    poles: tuple[bool, bool]
    duplicate_distance: float
    flatness: float
    rounding: float
    tiny: float


def layout_of(tables: Tables) -> Layout:
    """The layout of the tables, made once."""
    if "layout" not in tables.kernel_tables:
        tables.kernel_tables["layout"] = _lay_out(tables)
    return tables.kernel_tables["layout"]


def _lay_out(tables: Tables) -> Layout:
    evaluator, topology = tables.evaluator, tables.topology
    steering, nodes = to_numpy(evaluator.steering[0]), to_numpy(evaluator.nodes[0]).T
    rounding = np.finfo(steering.dtype)
    lanes = simd.BYTES // rounding.dtype.itemsize
    interpolation, mirrored = np.empty((0, 2, 0, 0), rounding.dtype), False
    if isinstance(evaluator, LineEvaluator):
        ahead = np.pad(nodes[:, : len(nodes)], ((0, 0), (0, -len(nodes) % lanes)))
        nodes = np.concatenate([ahead, ahead.conj()], axis=1)
        phase_step = evaluator.phase_step[0]
        mirrored = torch.allclose(phase_step, -phase_step.flip(0), rtol=0, atol=1e-13)
        interpolation = _tiled(_folded(to_numpy(evaluator.interpolation[0])), 2 * lanes)
        if mirrored:
            interpolation = interpolation[: -(-len(steering) // (4 * lanes))]
    reduction, interpolation = _factored(interpolation)
    return Layout(
        steering,
        to_numpy(tables.directions),
        float(tables.grid.axes[0].step),
        to_numpy(tables.response.phase_positions[0]),
        _tiled(np.stack([nodes.real, nodes.imag], axis=1), lanes),
        interpolation,
        reduction,
        len(nodes) + len(reduction) * 2 * lanes,
        mirrored,
        (1,) * (MAX_GRID_AXES - len(topology.shape)) + tuple(topology.shape),
        tuple(topology.ends.tolist()),
        topology.poles,
        float(topology.duplicate_distance),
        1 + FLAT_ROUNDINGS * float(rounding.eps),
        float(rounding.eps),
        float(rounding.tiny),
    )


def _folded(interpolation: np.ndarray) -> np.ndarray:
    """`(2, N, M)` weights of f(q) + f(−q) and f(q) − f(−q), from the `(Q, M)` weights of f(q)."""
    index = np.arange((len(interpolation) + 1) // 2)
    ahead, behind = interpolation[index], interpolation[-index]
    folded = np.stack([ahead + behind, ahead - behind]) / 2
    folded[0, 0] /= 2
    return folded


def _factored(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tile as a product of two thin ones, to within rounding, if that is less work.

    On a fine grid a tile's points lie within one beam, so its columns are nearly dependent.
    """
    _, _, size, lanes = table.shape
    if len(table):
        left, values, right = np.linalg.svd(table.astype(np.float64), full_matrices=False)
        rank = max(int((values > 4 * np.finfo(table.dtype).eps).sum(-1).max()), 1)
        if rank / size + rank / lanes < 0.75:
            first = (left * values[..., None, :])[..., :rank].transpose(1, 2, 0, 3)
            second = right[..., :rank, :].transpose(1, 2, 0, 3)
            first, second = (part.reshape(*part.shape[:2], -1) for part in (first, second))
            return _tiled(first.astype(table.dtype), lanes), _tiled(
                second.astype(table.dtype), lanes
            )
    return table[:0], table


def _tiled(table: np.ndarray, lanes: int) -> np.ndarray:
    """`(tiles, X, Y, lanes)` from `(X, Y, columns)`, aligned to the cache's lines."""
    *rows, columns = table.shape
    padded = np.pad(table, ((0, 0), (0, 0), (0, -columns % lanes))).reshape(*rows, -1, lanes)
    scratch = np.empty(padded.size + lanes, table.dtype)
    start = -scratch.ctypes.data % simd.BYTES // table.itemsize
    tiles = scratch[start : start + padded.size].reshape(-1, *rows, lanes)
    tiles[...] = np.moveaxis(padded, 2, 0)
    return tiles
