"""GCB's kernel as the rest of the package calls it: tensors in, tensors out."""

import numpy as np
import torch
from torch import Tensor

from ..estimate import Estimate
from ..search.observation import Observation
from ..search.tables import Tables
from .greedy import Results, greedy_capon
from .layout import Layout, layout_of
from .runtime import run, to_numpy


def estimate(covariance: Tensor, tables: Tables, num_sources: int, parabolic: bool) -> Estimate:
    """Plain or parabolic GCB's estimate from `(..., N, N)` covariances as the user gave them."""
    batch = tuple(covariance.shape[:-2])
    results = _search(covariance, layout_of(tables), num_sources, fit=True, parabolic=parabolic)
    sources = (*batch, num_sources)
    return Estimate(
        torch.from_numpy(results.angles.reshape(sources + (2,) * (results.angles.shape[2] - 1))),
        torch.from_numpy(results.powers.reshape(sources)),
        torch.from_numpy(results.noise_power.reshape(batch)),
        torch.from_numpy(results.found.reshape(sources)),
        torch.from_numpy(results.status.reshape(batch)),
    )


def grid_points(covariance: Tensor, tables: Tables, num_sources: int) -> Tensor:
    """The `(B, K)` peaks of the last spectrum."""
    return torch.from_numpy(_search(covariance, layout_of(tables), num_sources).points[:, 1])


def greedy_peaks(observation: Observation, keep_spectra: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The `(B, K − 1)` picks, the `(B, K)` peaks, and the `(B, M)` spectra if they are wanted."""
    results = _search(
        observation.covariance,
        layout_of(observation.tables),
        observation.num_sources,
        counts=observation.counts,
        taper=observation.taper,
        keep_spectra=keep_spectra,
    )
    points = torch.from_numpy(results.points)
    return points[:, 0, :-1], points[:, 1], torch.from_numpy(results.spectra)


def _search(
    covariance: Tensor,
    layout: Layout,
    num_sources: int,
    *,
    fit: bool = False,
    parabolic: bool = False,
    counts: Tensor | None = None,
    taper: Tensor | None = None,
    keep_spectra: bool = False,
) -> Results:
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
    run(
        greedy_capon,
        batch,
        points * sensors * 2 * (num_sources if len(layout.interpolation) else sensors),
        matrices,
        np.empty(0, np.int64) if counts is None else to_numpy(counts),
        np.empty(0, real) if taper is None else to_numpy(taper),
        parabolic,
        layout,
        results,
    )
    return results
