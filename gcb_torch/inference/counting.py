"""The number of sources."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._utils.devices import any_of_each, is_exhaustive, may_wait, on_host
from .._utils.tensors import TensorLike, positive_number, whole_number
from ..estimate import Estimate
from ..estimators.base.estimator import Estimator, Result
from ..geometry.arrays import MAX_SENSORS, SensorArray
from ..geometry.grids import Grid
from ..refinement.detection import FIXED_DEPTH, detect, detect_within
from ..refinement.leakage import ORDINARY_ERROR, ImperfectData, check_calibration_error
from ..refinement.robust import DEFAULT_MOST, polish, strongest
from ..refinement.significance import SourceTest
from ..refinement.spread import are_crowded, joined, may_be_spread
from ..search.hermitian import eigvalsh
from ..search.iteration import choose
from ..search.observation import Observation, in_working_precision
from ..search.sources import Sources, to_estimate

# About how often noise alone is taken for one more source.
FALSE_ALARMS = 0.002


@torch.no_grad()
def count_sources(
    covariance: TensorLike,
    array: SensorArray,
    num_snapshots: float | None = None,
    *,
    criterion: str = "greedy",
    max_sources: int | None = None,
    grid: Grid | None = None,
    calibration_error: float = ORDINARY_ERROR,
    weighting: nn.Module | None = None,
    sensors: TensorLike | None = None,
) -> Tensor:
    """How many sources each covariance holds. Pass the result to an estimator as `num_sources`.

    `find_sources` gives the directions too, for little more work.

    Args:
        covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
        array: the sensors.
        num_snapshots: L, the number of independent snapshots in each covariance. Leave it out if
            it is unknown, as with oversampled data. Knowing it helps a small array to detect
            sources under about −5 dB, and matters if L is under about 3N.
        criterion: `"greedy"` adds one source at a time where it explains most, and keeps those
            that stand above both the noise and the leak of the others. It works with coherent
            sources and with L < N. `"mdl"` and `"aic"` (Wax and Kailath, 1985) use the eigenvalues
            alone. They need L ≥ N and equal noise levels, and count coherent sources as one.
        max_sources: the largest count; by default N − 1, but at most 16 for `"greedy"`.
        grid: where `"greedy"` looks; by default, the directions that the array can tell apart.
        calibration_error: for `"greedy"`, the RMS relative error of each sensor's response. The
            default is an ordinary real array's, about 0.5 dB and 5°; larger errors are measured
            from the data. At 0, whatever departs from an exact array in white noise is counted,
            once enough snapshots show it, and a spread source counts as several.
        weighting: a `DiagonalWeighting` or a `NoiseWeighting`, for known or learned gains or noise.
        sensors: `(..., N)` booleans, the sensors that each item has.

    Returns:
        `(...)` integers, with 0 for noise alone and for a bad item.

    Examples:
        >>> from gcb_torch import ULA, count_sources
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> count_sources(covariance, ULA(8), num_snapshots=100)
        tensor(2)
    """
    if criterion not in ("greedy", "mdl", "aic"):
        raise ValueError(f'criterion must be "greedy", "mdl" or "aic", got {criterion!r}')
    test = source_test(num_snapshots, calibration_error)
    most = _most(array, max_sources, DEFAULT_MOST if criterion == "greedy" else MAX_SENSORS)
    counter = shared_counter(array, most, grid, weighting)
    if criterion != "greedy" and (num_snapshots or 0) < array.num_sensors:
        raise ValueError(
            f"{criterion} needs at least as many snapshots as the {array.num_sensors} sensors, "
            f'got {num_snapshots}: use criterion="greedy"'
        )
    return counter.count(covariance, test, criterion, sensors)


def find_sources(
    covariance: TensorLike,
    array: SensorArray,
    num_snapshots: float | None = None,
    *,
    max_sources: int | None = None,
    grid: Grid | None = None,
    calibration_error: float = ORDINARY_ERROR,
    weighting: nn.Module | None = None,
    sensors: TensorLike | None = None,
) -> Estimate:
    """Count the sources and find their directions by maximum likelihood, in one call.

    Sources are added one at a time, and kept if they stand above both the noise and what stronger
    sources leak through the array's errors. They may be coherent. One that is spread or moving is
    given by its centre.

    Args:
        covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
        array: the sensors.
        num_snapshots: L, the number of independent snapshots in each covariance, if it is known.
        max_sources: the largest count; by default N − 1, but at most 16. Of more sources, the
            strongest are returned.
        grid: where to look; by default, the directions that the array can tell apart.
        calibration_error: the RMS relative error of each sensor's response. The default suits an
            ordinary real array, with about 0.5 dB and 5°, and 0 an exact one.
        weighting: a `DiagonalWeighting` or a `NoiseWeighting`, for known or learned gains or noise.
        sensors: `(..., N)` booleans, the sensors that each item has.

    Returns:
        An `Estimate` with `max_sources` places. Each item's count is `found.sum(-1)`.

    Examples:
        >>> from gcb_torch import ULA, find_sources
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> find_sources(covariance, ULA(8), max_sources=3).angles.round().tolist()
        [-20.0, 30.0, nan]
    """
    counter = shared_counter(array, _most(array, max_sources, DEFAULT_MOST), grid, weighting)
    return counter.find(covariance, source_test(num_snapshots, calibration_error), sensors)


class Counter(Estimator):
    """Counts up to `limit`, with the checks, tables and batching of an estimator.

    Sources that are left out of the model hide those in it. So however low the limit, the search
    goes on to `num_sources`, and the strongest are kept. A search that may not wait cannot stop
    early, so it passes the limit only up to `FIXED_DEPTH`.
    """

    wideband = True

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(array, num_sources, grid=grid, weighting=weighting, backend=backend)
        self.limit = self.num_sources
        self.num_sources = max(self.limit, min(array.num_sensors - 1, DEFAULT_MOST, self.grid.size))

    def map(
        self,
        work: Callable[..., Result],
        covariance: TensorLike,
        *extras: Tensor,
        sensors: TensorLike | None = None,
    ) -> Result:
        """Call `work(observation, *extras)` on each part of the batch, in working precision."""

        def widened(observation: Observation, *parts: Tensor) -> Result:
            return work(in_working_precision(observation), *parts)

        return self._map(widened, covariance, None, *extras, sensors=sensors)

    def count(
        self,
        covariance: TensorLike,
        test: SourceTest,
        criterion: str,
        sensors: TensorLike | None = None,
    ) -> Tensor:
        """`(...)` the numbers of sources."""
        if criterion == "greedy":
            counts = self.map(
                lambda each: _count(*self.detect(each, test)), covariance, sensors=sensors
            )
            return counts.clamp_max(self.limit)
        length = max(test.num_snapshots or 0, self.array.num_sensors)
        counts = self._map(
            lambda each: count_by_eigenvalues(each, length, criterion),
            covariance,
            None,
            sensors=sensors,
        )
        return counts.clamp_max(self.limit)

    def find(
        self, covariance: TensorLike, test: SourceTest, sensors: TensorLike | None
    ) -> Estimate:
        """The significant sources."""
        return self.map(
            lambda each: self.estimate(*self.detect(each, test)), covariance, sensors=sensors
        )

    def estimate(self, data: ImperfectData, directions: Tensor, found: Tensor) -> Estimate:
        """The strongest of the sources that `detect` gave, at their optimum."""
        places, (directions, found) = found.shape[-1], _used_places(directions, found)
        sources = joined(data, polish(data, directions, found))
        if unused := places - found.shape[-1]:
            last = sources.directions[:, -1:].detach().expand(-1, unused, -1)
            sources = Sources(
                torch.cat([sources.directions, last], 1),
                nn.functional.pad(sources.found, (0, unused)),
                nn.functional.pad(sources.powers, (0, unused)),
                sources.noise_power,
            )
        if self.limit < places:
            sources = strongest(sources, data.measured.scale, self.limit)
        return to_estimate(replace(data.measured, counts=sources.found.sum(-1)), sources, None)

    def detect(
        self, observation: Observation, test: SourceTest
    ) -> tuple[ImperfectData, Tensor, Tensor]:
        """The prepared data, and the rough `(B, K, D)` directions and `(B, K)` mask of sources."""
        if not may_wait(observation.covariance):
            depth = min(self.num_sources, max(self.limit, FIXED_DEPTH))
            counts = observation.counts.clamp_max(depth)
            observation = replace(observation, num_sources=depth, counts=counts)
        return significant_sources(observation, test)


def _count(data: ImperfectData, directions: Tensor, found: Tensor) -> Tensor:
    """`(B,)` the number of the detected sources, with the parts of a spread one counted once."""
    if may_be_spread(data, directions, found):
        found = joined(data, polish(data, *_used_places(directions, found))).found
    return found.sum(-1)


def _used_places(directions: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, only the places up to the last that any item uses, since each costs time."""
    used = int(found.any(0).cumsum(0).argmax()) + 1 if on_host(found) else found.shape[1]
    return directions[:, :used], found[:, :used]


def significant_sources(
    observation: Observation, test: SourceTest
) -> tuple[ImperfectData, Tensor, Tensor]:
    """The prepared data, and the rough `(B, K, D)` directions and `(B, K)` mask of the sources."""
    data = ImperfectData.of(observation, test.calibration_error, test.num_snapshots)
    if is_exhaustive(observation.counts) or not may_wait(observation.counts):
        return data, *detect(data, test)
    # The bounded search learns in one wait whether any item needs more than it has done.
    directions, found, unfinished = detect_within(data, test, FIXED_DEPTH)
    crowded = are_crowded(data, directions[:, :FIXED_DEPTH], found[:, :FIXED_DEPTH])
    goes_on, may_join = any_of_each(unfinished, crowded)
    if goes_on:
        directions, found = choose(unfinished, detect(data, test, unfinished), (directions, found))
        may_join = bool(are_crowded(data, directions, found).any())
    return replace(data, all_points=not may_join), directions, found


def count_by_eigenvalues(observation: Observation, num_snapshots: float, criterion: str) -> Tensor:
    """`(B,)` the count that minimises MDL or AIC, summed over any bins."""
    rising = eigvalsh(observation.covariance)
    sensors = rising.shape[-1]
    rising = rising.clamp_min(8 * torch.finfo(rising.dtype).eps * rising[..., -1:].clamp_min(1))
    small = torch.arange(1, sensors + 1, device=rising.device)
    misfit = num_snapshots * (small * (rising.cumsum(-1) / small).log() - rising.log().cumsum(-1))
    parameters = (sensors - small) * (sensors + small)
    score = misfit + parameters * (math.log(num_snapshots) / 2 if criterion == "mdl" else 1)
    score = (score * (observation.scale > 0).unsqueeze(-1)).sum(1).flip(-1)
    return score[:, : observation.num_sources + 1].argmin(-1)


def source_test(num_snapshots: float | None, calibration_error: float) -> SourceTest:
    """The test that counting applies, from arguments that are checked here."""
    length = None if num_snapshots is None else positive_number(num_snapshots, "num_snapshots")
    return SourceTest(length, check_calibration_error(calibration_error), FALSE_ALARMS)


def _most(array: SensorArray, max_sources: int | None, default: int) -> int:
    if not isinstance(array, SensorArray):
        raise TypeError(f"array must be a SensorArray, got {type(array).__name__}")
    if max_sources is None:
        return min(array.num_sensors - 1, default)
    if whole_number(max_sources, "max_sources") >= array.num_sensors:
        raise ValueError(
            f"max_sources must be less than the {array.num_sensors} sensors, got {max_sources}"
        )
    return max_sources


def shared_counter(
    array: SensorArray, max_sources: int, grid: Grid | None, weighting: nn.Module | None
) -> Counter:
    """A counter that is kept, since counting block after block must not build the tables again."""
    parts = array.modules() if isinstance(array, SensorArray) else ()
    # The caller may move a sensor or retune the array between two calls.
    geometry = tuple(
        repr((part.positions.tolist(), part.wavelength.tolist()))
        for part in parts
        if isinstance(part, SensorArray) and not part.learnable
    )
    return _cached_counter(array, max_sources, grid, weighting, geometry)


@functools.lru_cache(maxsize=2)
def _cached_counter(
    array: SensorArray,
    max_sources: int,
    grid: Grid | None,
    weighting: nn.Module | None,
    _geometry: tuple[str, ...],
) -> Counter:
    return Counter(array, max_sources, grid=grid, weighting=weighting)
