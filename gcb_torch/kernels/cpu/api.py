"""The grid search's kernel as `jobs.py` calls it: tensors in, tensors out."""

import numpy as np
import torch
from torch import Tensor

from ...estimate import Estimate, Status
from ...search.forms import general_evaluator
from ...search.observation import Observation
from ...search.peaks import Topology
from ...search.sensors import zeroed
from ...search.sources import Peaks
from ...search.tables import Tables
from ..jobs import Call, NullMatrix
from ..runtime import run, to_numpy
from .greedy import Results, grid_search
from .layout import layout_of
from .taper import Tapers, no_tapers, tapers_of

# Null matrices are made for at most this many numbers at a time.
CHUNK = 2**21


def greedy_estimate(call: Call, parabolic: bool) -> Estimate:
    """Plain or parabolic GCB. The kernel screens, searches, fits and sorts."""
    tables = call.space.tables(call.covariance)
    results = _search(_masked(call), tables, call.num_sources, fit=True, parabolic=parabolic)
    return _estimate(results, call)


def greedy_points(covariance: Tensor, topology: Topology, rows: Tensor, count: int) -> Tensor:
    """The `(B, K)` peaks of GCB's last spectrum, for bare `(1, M, N)` steering vectors."""
    tables = Tables.without_geometry(general_evaluator(rows, reused=False), topology)
    return torch.from_numpy(_search(covariance, tables, count).points[:, 1])


def greedy_peaks(observation: Observation, keep_spectrum: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`pytorch.greedy_peaks`."""
    given = (observation.covariance, observation.tables, observation.num_sources)
    tapers = tapers_of(observation, observation.tables)
    results = _search(*given, observation.counts, tapers, keep_spectra=keep_spectrum)
    points = torch.from_numpy(results.points)
    return points[:, 0, :-1], points[:, 1], torch.from_numpy(results.spectra)


def spectral_estimate(call: Call, null_matrix: NullMatrix) -> Estimate:
    """Bartlett, Capon or MUSIC. All their kernels screen and scale for themselves."""
    tables, sensors = call.space.tables(call.covariance), call.covariance.shape[-1]
    parts = []
    for part in _masked(call).reshape(-1, sensors, sensors).split(CHUNK // sensors**2):
        counts = torch.full((len(part),), call.num_sources)
        null = null_matrix(part, counts, None)
        parts.append(_spectral(part, tables, call.num_sources, counts, null))
    whole = Results(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
    return _estimate(whole, call)


def spectral_peaks(observation: Observation, radius: int, null_matrix: NullMatrix) -> Peaks:
    """The peaks of Bartlett, Capon or MUSIC, with no patches."""
    covariance, tables, counts = (
        observation.covariance.detach()[:, 0],
        observation.tables,
        observation.counts,
    )
    null = null_matrix(covariance.to(observation.unscaled.dtype), counts, observation.sensors)
    tapers = tapers_of(observation, tables)
    results = _spectral(covariance, tables, observation.num_sources, counts, null, tapers)
    # A refinement may yet find the sources that had no peak.
    status = results.status * (results.status == Status.NEEDS_LOADING.value)
    return Peaks(torch.from_numpy(results.points[:, 1]), status=torch.from_numpy(status))


def _spectral(
    covariance: Tensor,
    tables: Tables,
    most: int,
    counts: Tensor,
    null: tuple[Tensor | None, Tensor | None],
    tapers: Tapers | None = None,
) -> Results:
    """The peaks of an observation, which comes with its tapers; else the whole answer."""
    (nulling, exists), fit = null, tapers is None
    counts = counts if exists is None else counts * exists
    results = _search(
        covariance, tables, most, counts, tapers, greedy=False, nulling=nulling, fit=fit
    )
    if exists is not None:
        results.status[~to_numpy(exists) & (results.status == 0)] = Status.NEEDS_LOADING.value
    return results


def _masked(call: Call) -> Tensor:
    """The covariances with no power at the masked sensors, which the kernel then leaves out."""
    return call.covariance if call.sensors is None else zeroed(call.covariance, call.sensors)


def _estimate(results: Results, call: Call) -> Estimate:
    if call.sensors is not None:
        results.status[~call.sensors.numpy().any(-1).reshape(-1)] = Status.TOO_FEW_SENSORS.value
    batch = tuple(call.covariance.shape[:-2])
    sources = (*batch, call.num_sources)
    return Estimate(
        torch.from_numpy(results.angles.reshape(sources + (2,) * (results.angles.shape[2] - 1))),
        torch.from_numpy(results.powers.reshape(sources)),
        torch.from_numpy(results.noise_power.reshape(batch)),
        torch.from_numpy(results.found.reshape(sources)),
        torch.from_numpy(results.status.reshape(batch)),
    )


def _search(
    covariance: Tensor,
    tables: Tables,
    num_sources: int,
    counts: Tensor | None = None,
    tapers: Tapers | None = None,
    *,
    greedy: bool = True,
    nulling: Tensor | None = None,
    fit: bool = False,
    parabolic: bool = False,
    keep_spectra: bool = False,
) -> Results:
    layout = layout_of(tables)
    points, sensors = layout.steering.shape
    matrices = to_numpy(covariance).reshape(-1, sensors, sensors)
    batch, real = len(matrices), layout.nodes.dtype
    results = Results(
        np.empty((batch * fit, num_sources, layout.directions.shape[1]), real),
        np.empty((batch, num_sources), real),
        np.empty(batch, real),
        np.empty((batch, num_sources), bool),
        np.empty(batch, np.int64),
        np.empty((batch, 2, num_sources), np.int64),
        np.empty((batch * keep_spectra, points), real),
    )
    stages = num_sources if greedy else 1
    run(
        grid_search,
        batch,
        points * sensors * 2 * (stages if len(layout.interpolation) else sensors),
        matrices,
        matrices[:0] if nulling is None else to_numpy(nulling).astype(matrices.dtype, copy=False),
        np.empty(0, np.int64) if counts is None else to_numpy(counts),
        *(tapers or no_tapers(tables)),
        greedy,
        parabolic,
        layout,
        results,
    )
    return results
