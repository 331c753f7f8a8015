"""How far an estimate can be trusted, judged from its own data."""

import torch
from torch import Tensor, nn

from .._utils.tensors import TensorLike
from ..estimate import Assessment, Estimate
from ..geometry.arrays import SensorArray
from ..geometry.axes import wrapped
from ..geometry.grids import Grid
from ..refinement.detection import SourceTest
from ..refinement.leakage import ORDINARY_ERROR, ImperfectData
from ..refinement.robust import polish
from ..refinement.spread import may_be_spread, with_widths
from ..search.observation import Observation
from ..search.projection import project, similarities
from ..search.screening import as_covariance
from ..search.sources import directions_in, pair_up, to_assessment
from .counting import Counter, shared_counter, significant_sources, source_test
from .error_bars import empirical_errors
from .fit import array_fits, explained_share

# A source of an estimate is a counted one if their steering vectors have at least this cos².
SAME_SOURCE = 0.5


@torch.no_grad()
def assess(
    covariance: TensorLike,
    array: SensorArray,
    estimate: Estimate,
    num_snapshots: float | None = None,
    *,
    grid: Grid | None = None,
    calibration_error: float = ORDINARY_ERROR,
    weighting: nn.Module | None = None,
    sensors: TensorLike | None = None,
) -> Assessment:
    """Error bars for an estimate of any method, and whether to believe it.

    The error bars come from what the estimate leaves unexplained, so they allow for calibration
    errors and for oversampling. They cannot see an error that looks exactly like a turn of the
    array, but they reach any alias that fits as well. On a small array they vary much from one
    block to the next.

    Args:
        covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
        array: the sensors.
        estimate: what an estimator returned for this covariance.
        num_snapshots: L, if it is known. It serves `significant`, and the bars of N − 1 sources.
        grid: the estimator's; needed if the estimate has more than azimuths.
        calibration_error: as for `count_sources`.
        weighting: the estimator's, if it has one.
        sensors: the mask that the estimator was given, if any.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must be what an estimator returned, got {type(estimate).__name__}"
        )
    most = min(max(estimate.found.shape[-1], 1), getattr(array, "num_sensors", 2) - 1)
    counter = shared_counter(array, most, grid, weighting)
    test = source_test(num_snapshots, calibration_error)
    return assess_with(counter, covariance, estimate, test, sensors)


@torch.no_grad()
def assess_with(
    counter: Counter,
    covariance: TensorLike,
    estimate: Estimate,
    test: SourceTest,
    sensors: TensorLike | None = None,
) -> Assessment:
    """`assess`, with a counter's tables."""
    array, axes = counter.array, len(counter.grid.shape)
    matrices = as_covariance(covariance, array.num_sensors, array.num_bins)
    batch = matrices.shape[: -3 if array.num_bins else -2]
    directions = directions_in(estimate, counter.grid)
    if estimate.status.shape != batch or directions.shape[-1] != axes:
        raise ValueError(
            f"the estimate's angles have shape {tuple(estimate.angles.shape)}, which does not go "
            f"with a batch of {tuple(batch)} and {counter.grid}: pass the estimator's covariance "
            "and grid"
        )

    def work(observation: Observation, angles: Tensor, found: Tensor) -> tuple[Tensor, ...]:
        data, places, present = significant_sources(observation, test)
        return _judged(data, angles, found, (places, present), test, is_count=False)

    verdicts = counter.map(work, matrices, directions, estimate.found, sensors=sensors)
    return _assessment(estimate, counter.grid, *verdicts)


@torch.no_grad()
def find_and_assess(
    counter: Counter, covariance: TensorLike, test: SourceTest
) -> tuple[Estimate, Assessment]:
    """The sources that are counted and their assessment, in one pass over the data."""

    def work(observation: Observation) -> tuple[Estimate, tuple[Tensor, ...]]:
        data, places, present = counter.detect(observation, test)
        estimate = counter.estimate(data, places, present)
        # Judging an answer must see all the sources, however few were asked for.
        is_count = counter.limit == counter.num_sources
        angles = directions_in(estimate, counter.grid)
        counted = (places, present)
        return estimate, _judged(data, angles, estimate.found, counted, test, is_count=is_count)

    estimate, verdicts = counter.map(work, covariance)
    return estimate, _assessment(estimate, counter.grid, *verdicts)


def _judged(
    data: ImperfectData,
    angles: Tensor,
    found: Tensor,
    counted: tuple[Tensor, Tensor],
    test: SourceTest,
    *,
    is_count: bool,
) -> tuple[Tensor, ...]:
    """The verdicts on `(B, K, D)` directions, which are the `counted` ones if `is_count`."""
    observation = data.measured
    angles = angles.to(observation.covariance.real)
    significant = found if is_count else _matched(observation, angles, found, *counted)
    # Only the significant sources explain the signal, if any are.
    detected = significant.any(-1)
    answer = project(data.equalized, angles, torch.where(detected[:, None], significant, found))
    errors = empirical_errors(data.for_accuracy(answer), angles, significant, test)
    places, present = counted
    if may_be_spread(data, places, present & (found.sum(-1) < present.sum(-1)).unsqueeze(-1)):
        # Two error bars of a spread source span its RMS width, since it may be several sources.
        errors = errors.hypot(_widths(data, angles, *counted) / 2)
    errors = torch.where((found & ~significant).unsqueeze(-1), torch.inf, errors)
    gains = observation.tables.response.gains(angles, observation.taper)
    gains = torch.ones_like(angles[..., 0]) if gains is None else gains.mean(1)
    fits = array_fits(data, answer if is_count else project(data.equalized, *counted))
    return errors, gains, significant, explained_share(data, answer, detected), fits


def _widths(data: ImperfectData, angles: Tensor, counted: Tensor, present: Tensor) -> Tensor:
    """`(B, K, D)` the RMS width of the spread source within which each direction lies, or 0."""
    whole, widths = with_widths(data, polish(data, counted, present))
    offsets = wrapped(data.measured.grid.axes, angles.unsqueeze(2) - whole.directions.unsqueeze(1))
    within = offsets.norm(dim=-1) < widths.norm(dim=-1).unsqueeze(1)
    return (widths.unsqueeze(1) * within.unsqueeze(-1)).amax(2)


def _assessment(estimate: Estimate, grid: Grid, *verdicts: Tensor) -> Assessment:
    rounded = (each.to(estimate.powers) if each.is_floating_point() else each for each in verdicts)
    return to_assessment(estimate, grid, *rounded)


def _matched(
    observation: Observation, angles: Tensor, found: Tensor, counted: Tensor, present: Tensor
) -> Tensor:
    """`(B, K)` mask of the found directions that are the nearest to one of the counted."""
    similarity = similarities(*map(observation.steering_towards, (counted, angles)))
    alike = (similarity >= SAME_SOURCE) & present.unsqueeze(-1) & found.unsqueeze(1)
    return pair_up(similarity.masked_fill(~alike, -torch.inf), min(alike.shape[1:])).any(1)
