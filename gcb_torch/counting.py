"""The number of sources."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ._utils.tensors import TensorLike, on_host, positive_number, whole_number
from .estimators.gcb import GCB, greedy_peaks
from .geometry.arrays import SensorArray, angular_scale
from .geometry.grids import Grid
from .refinement.likelihood import LikelihoodRefinement
from .search.likelihood.cost import resolution
from .search.observation import Observation, in_widest_precision
from .search.sources import Peaks
from .search.tables import SearchSpace

# About how often noise alone is taken for one more source.
FALSE_ALARMS = 0.005
# Stop after this many further sources have each raised the log-likelihood by less than half the
# penalty. Half, because the sources that are not yet in the model act as noise against the first.
PATIENCE = 4
DEFAULT_MOST = 16


@torch.no_grad()
def count_sources(
    covariance: TensorLike,
    array: SensorArray,
    num_snapshots: float,
    *,
    criterion: str = "greedy",
    max_sources: int | None = None,
    grid: Grid | None = None,
) -> Tensor:
    """How many sources each covariance holds. Pass the result to an estimator as `num_sources`.

    All criteria take the noise to be white and the array to be calibrated. With many snapshots,
    whatever breaks that is significant too, and is counted.

    Args:
        covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
        array: the sensors.
        num_snapshots: L, the number of independent snapshots in each covariance.
        criterion: `"greedy"` runs GCB with likelihood refinement for 1, 2, … sources, and charges
            each source what a search of the grid would gain on noise alone. It works with coherent
            sources and with L < N. `"mdl"` and `"aic"` (Wax and Kailath, 1985) use the eigenvalues
            and ignore the geometry; they need L ≥ N, and count coherent sources as one.
        max_sources: the largest count; by default N − 1, but at most 16 for `"greedy"`.
        grid: where `"greedy"` looks; by default as for `GCB`.

    Returns:
        `(...)` integers, with 0 for noise alone and for a bad item.
    """
    if criterion not in ("greedy", "mdl", "aic"):
        raise ValueError(f'criterion must be "greedy", "mdl" or "aic", got {criterion!r}')
    if not isinstance(array, SensorArray):
        raise TypeError(f"array must be a SensorArray, got {type(array).__name__}")
    length = positive_number(num_snapshots, "num_snapshots")
    if criterion != "greedy" and length < array.num_sensors:
        raise ValueError(
            f"{criterion} needs at least as many snapshots as the {array.num_sensors} sensors, "
            f'got {num_snapshots}: use criterion="greedy"'
        )
    if max_sources is None:
        max_sources = min(array.num_sensors - 1, DEFAULT_MOST if criterion == "greedy" else 2**31)
    if whole_number(max_sources, "max_sources") >= array.num_sensors:
        raise ValueError(
            f"max_sources must be less than the {array.num_sensors} sensors, got {max_sources}"
        )
    return _counter(array, max_sources, grid).count(covariance, length, criterion)


def count_greedily(observation: Observation, space: SearchSpace, num_snapshots: float) -> Tensor:
    """`(B,)` the count with the highest log-likelihood along GCB's path, less its penalties."""
    wide = in_widest_precision(observation, space)
    sensors, axes = observation.covariance.shape[-1], len(space.grid.shape)
    active = wide.scale > 0
    bins = active.sum(-1).clamp_min(1)
    penalty = math.log(_beams(space) / FALSE_ALARMS)

    counts = failures = torch.zeros_like(observation.counts)
    residual = wide.covariance.real.new_full(active.shape, sensors * (1 + resolution(wide)))
    lead = torch.zeros_like(residual[:, 0])
    for count in range(1, observation.num_sources + 1):
        # Each fitted angle uses up half a complex degree of freedom.
        freedom = num_snapshots * (sensors - count) - count * axes / 2
        going = (observation.status == 0) & (failures < PATIENCE)
        if freedom < 1 or (on_host(going) and not going.any()):
            break
        peaks = Peaks(
            greedy_peaks(replace(observation, num_sources=count, counts=count * going))[1]
        )
        refined = LikelihoodRefinement()(
            replace(wide, num_sources=count, counts=count * going), peaks
        )
        left = (refined.noise_power + resolution(wide)) * (sensors - count)
        kept = ((left / residual).log() * active).sum(-1) / bins
        residual = left

        evidence = bins * _evidence(kept.exp(), num_snapshots, freedom)
        lead = lead + evidence - penalty
        ahead = going & refined.found.all(-1) & (lead > 0)
        counts, lead = torch.where(ahead, count, counts), torch.where(ahead, 0, lead)
        failures = torch.where(ahead, 0, failures + ~(going & (evidence > penalty / 2)))
    return counts


def count_by_eigenvalues(observation: Observation, num_snapshots: float, criterion: str) -> Tensor:
    """`(B,)` the count that minimises MDL or AIC, summed over any bins."""
    rising = torch.linalg.eigvalsh(observation.covariance)
    sensors = rising.shape[-1]
    rising = rising.clamp_min(8 * torch.finfo(rising.dtype).eps * rising[..., -1:].clamp_min(1))
    small = torch.arange(1, sensors + 1, device=rising.device)
    misfit = num_snapshots * (small * (rising.cumsum(-1) / small).log() - rising.log().cumsum(-1))
    parameters = (sensors - small) * (sensors + small)
    score = misfit + parameters * (math.log(num_snapshots) / 2 if criterion == "mdl" else 1)
    score = (score * (observation.scale > 0).unsqueeze(-1)).sum(1).flip(-1)
    return score[:, : observation.num_sources + 1].argmin(-1)


def _evidence(kept: Tensor, num_snapshots: float, freedom: float) -> Tensor:
    """The log-likelihood ratio for a source that leaves this share of the residual power.

    In noise alone the share that one beam takes is Beta(L, freedom).
    """
    expected = freedom / (freedom + num_snapshots)
    kept = kept.clamp_max(expected)
    return -num_snapshots * ((1 - kept) / (1 - expected)).log() - freedom * (kept / expected).log()


def _beams(space: SearchSpace) -> float:
    """About how many independent chances noise has on the grid, by Rice's formula."""
    scale = angular_scale(space.array)
    return math.prod(1 + (last - first) / (4 * scale) for first, last in space.grid.ranges())


class _Counter(GCB):
    """Lends GCB's checks, tables and batching to the criteria."""

    def count(self, covariance: TensorLike, num_snapshots: float, criterion: str) -> Tensor:
        def work(observation: Observation) -> Tensor:
            if criterion == "greedy":
                return count_greedily(observation, self._space, num_snapshots)
            return count_by_eigenvalues(observation, num_snapshots, criterion)

        return self._map(work, covariance, None)


@functools.lru_cache(maxsize=2)
def _counter(array: SensorArray, max_sources: int, grid: Grid | None) -> _Counter:
    """Counting block after block must not build the tables again."""
    return _Counter(array, max_sources, grid=grid)
