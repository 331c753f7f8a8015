"""Which sources are significant: one model grows source by source, and each addition is tested.

A source's evidence is the log-likelihood ratio of the power that it explains. It must exceed a
penalty: what a search of the whole grid gains on noise alone, at a given rate of false alarms.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.devices import may_be_any, on_host
from ..search.likelihood.cost import resolution
from ..search.likelihood.newton import with_implicit_gradient
from ..search.observation import Observation
from .optimum import with_one_more_source

# Stop after this many further sources have each raised the log-likelihood by less than half the
# penalty. With few snapshots it takes longer, as the sources that are not yet in the model then
# hide the first ones.
PATIENCE, PATIENCE_WITH_FEW_SNAPSHOTS = 2, 4
# With L unknown, the prior on the noise's variance in a beam: that of 100 snapshots, with the
# weight of this many degrees of freedom. It decides only where the residual has few of its own.
PRIOR_VARIANCE, PRIOR_FREEDOM = 0.01, 6
# The variance of the sensors' relative noise levels, over ε²: 0.5 dB of gain for ε = 0.1.
NOISE_LEVEL_VARIANCE = 1.3
# With independent errors, the strongest beam of a source's leak holds this multiple of the penalty
# times the mean beam's. Real errors have patterns, which can put the whole leak in one beam.
LEAK_MARGIN = 1.25


@dataclass(frozen=True)
class SourceTest:
    """How an added source is tested.

    Attributes:
        num_snapshots: L, or None to judge the noise's fluctuation by the residual alone.
        calibration_error: ε. Above 0, the observation must come from `ImperfectData.for_search`.
        false_alarms: about how often noise alone passes for one more source.
        trusts_rank: whether a source with a clear eigenvalue of its own needs no test.
    """

    num_snapshots: float | None
    calibration_error: float
    false_alarms: float
    trusts_rank: bool = False


def detect(observation: Observation, test: SourceTest, rank: Tensor) -> tuple[Tensor, Tensor]:
    """The `(B, K, D)` directions of the significant sources, and their `(B, K)` mask.

    Args:
        observation: in the widest precision. Its counts are the most sources to look for.
        test: the test of each source.
        rank: `(B,)` the number of eigenvalues that stand clear of the noise. At least so many
            sources are tried, since equally strong ones hide each other until all are in the model.
    """
    directions, found = _grow_and_test(observation.detach(), test, rank)
    if observation.needs_gradient:
        directions = with_implicit_gradient(observation, directions, found)
    return directions, found


@torch.no_grad()
def _grow_and_test(
    observation: Observation, test: SourceTest, rank: Tensor
) -> tuple[Tensor, Tensor]:
    batch, bins, sensors, _ = observation.covariance.shape
    most, axes = observation.num_sources, len(observation.grid.shape)
    penalty = math.log(observation.tables.beams / test.false_alarms)
    floor, active = resolution(observation), observation.scale > 0

    best = observation.tables.directions[0].expand(batch, most, axes)
    directions, residual = best[:, :0], best.new_full((batch, bins), sensors * (1 + floor))
    counts = failures = torch.zeros_like(observation.counts)
    going, kept = observation.counts > 0, best.new_empty(batch, 0)
    for count in range(1, most + 1):
        # Each fitted angle uses up half a complex degree of freedom.
        if (test.num_snapshots or math.inf) * (sensors - count) - count * axes / 2 < 1:
            break
        if not may_be_any(going):
            break
        directions, grown, left, scatter = _grow_where(going, observation, directions)
        going, left = going & grown, left.clamp_min(0) + floor * (sensors - count)

        measured = _mean_over_bins(scatter / left.square(), active) * (sensors - count) ** 2
        variance, freedom = _noise_variance(test, measured, sensors, count, active.sum(-1))

        # The sources so far may have leaked into the new one's direction. The leak's threshold
        # and the noise's add in quadrature, and the evidence below allows for the noise's.
        captured = (sensors - residual * (sensors / (sensors - count + 1))).clamp_min(0)
        leak = max(LEAK_MARGIN * penalty / sensors, 1) * test.calibration_error**2 * captured
        noise = left / (sensors - count) * (2 * penalty * variance).sqrt().unsqueeze(-1)
        explainable = (residual - torch.hypot(leak, noise) + noise).maximum(left)
        share = _mean_over_bins((left / explainable).log(), active).exp()
        kept, residual = torch.cat([kept, share.unsqueeze(-1)], dim=-1), left
        evidence = _evidence(kept, 1 / variance.unsqueeze(-1), sensors, axes)
        evidence = evidence * active.sum(-1, keepdim=True)
        last = evidence[:, -1]
        if freedom is not None:  # As Student's t, since the variance is itself an estimate.
            last = freedom / 2 * (2 * last / freedom).log1p()
        # It must also make up for the rejected sources before it that had no clear eigenvalue.
        vouched = counts.maximum(rank.clamp_max(count - 1))
        pending = torch.arange(count, device=counts.device) >= vouched.unsqueeze(-1)
        significant = (last > penalty) & (((evidence - penalty) * pending).sum(-1) > 0)
        accepted = going & (significant | (test.trusts_rank & (count <= rank)))

        counts = torch.where(accepted, count, counts)
        padded = torch.cat([directions, best[:, count:]], dim=1)
        best = torch.where(accepted[:, None, None], padded, best)
        failures = torch.where(accepted | (count < rank), 0, failures + (last < penalty / 2))
        patience = torch.where(variance * sensors > 0.5, PATIENCE_WITH_FEW_SNAPSHOTS, PATIENCE)
        going = going & (failures < patience) & (count < observation.counts)
    return best, torch.arange(most, device=counts.device) < counts.unsqueeze(-1)


def _grow_where(going: Tensor, observation: Observation, directions: Tensor) -> list[Tensor]:
    """`with_one_more_source`, which on the host is computed only for the items still `going`."""
    if not on_host(going) or going.all():
        return list(with_one_more_source(observation, directions))
    items = going.nonzero()[:, 0]
    parts = with_one_more_source(observation.select(items), directions[items])
    return [
        part.new_ones(len(going), *part.shape[1:]).index_copy_(0, items, part) for part in parts
    ]


def _mean_over_bins(values: Tensor, active: Tensor) -> Tensor:
    return (values * active).sum(-1) / active.sum(-1).clamp_min(1)


def _noise_variance(
    test: SourceTest, scatter: Tensor, sensors: int, count: int, bins: Tensor
) -> tuple[Tensor, Tensor | None]:
    """`(B,)` the variance of the noise in a beam over σ⁴; with no L, also its degrees of freedom.

    `scatter` is ‖E − σ² P⊥‖² / σ⁴ for the residual E, whose mean is ((N − k)² − 1) / L.
    """
    entries = (sensors - count) ** 2 - 1
    # Every steering vector sees the same mean of uneven noise levels, until a source is nulled.
    uneven = NOISE_LEVEL_VARIANCE * test.calibration_error**2 / sensors * (count > 1)
    freedom = entries * bins + PRIOR_FREEDOM
    if test.num_snapshots is None:
        variance = (scatter * bins + PRIOR_FREEDOM * (PRIOR_VARIANCE + uneven)) / freedom
        return variance.clamp_max(1), freedom
    given = 1 / test.num_snapshots + uneven * PRIOR_FREEDOM / freedom
    if test.calibration_error == 0:
        return given.to(scatter), None
    return (scatter / max(entries, 1)).maximum(given).clamp_max(1), None


def _evidence(kept: Tensor, num_snapshots: Tensor, sensors: int, axes: int) -> Tensor:
    """`(B, k)` the log-likelihood ratios of sources that each leave this share of the residual.

    In noise alone, the share that one beam takes is Beta(L, freedom).
    """
    counts = torch.arange(1, kept.shape[1] + 1, device=kept.device)
    freedom = (num_snapshots * (sensors - counts) - counts * axes / 2).clamp_min(1e-3)
    expected = freedom / (freedom + num_snapshots)
    kept = kept.minimum(expected)
    return -num_snapshots * ((1 - kept) / (1 - expected)).log() - freedom * (kept / expected).log()
