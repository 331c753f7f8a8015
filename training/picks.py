"""The loss that trains a score to pick sources, one pick at a time."""

import torch
from torch import Tensor

from .._utils.tensors import TensorLike, as_real, as_tensor
from ..estimators.cyclic import CyclicGCB, learned_scan
from ..search.learned import LEAST_LOG, bumps
from ..search.observation import Observation, in_widest_precision

# The share of the trials in which the score is not told the count, and so learns when to stop.
UNCOUNTED = 0.2
# The share in which only the last source is missing, as in all the sweeps.
LAST = 0.5
# The sources in Q are off by up to this standard deviation, in thirds of a beam, as picks are.
JITTER = 0.3
# This share of them is off by a third of a beam more, so that the score can recover from an error.
ASTRAY = 0.1


def pick_loss(
    estimator: CyclicGCB,
    covariance: TensorLike,
    truth: TensorLike,
    *,
    sensors: TensorLike | None = None,
) -> Tensor:
    """The cross-entropy of an estimator's score, when it picks one source beside some true ones.

    In each trial, a random subset of the true sources is put in Q, a little off their directions.
    The target is a bump at each of the others, or to stop if there is none. The loop is not run, so
    a step costs one pick. The subsets come from PyTorch's global random numbers.

    Args:
        estimator: a `CyclicGCB` with a `score`.
        covariance: `(..., N, N)`. A bad item counts as 0.
        truth: `(..., K)` degrees, or `(..., K, D)` in the coordinates of a grid of D axes, with NaN
            where a trial has fewer sources. A distance or a speed is given by its reciprocal.
        sensors: `(..., N)` booleans, true for the sensors that each item has.
    """
    if not isinstance(estimator, CyclicGCB) or estimator.score is None:
        raise TypeError("the pick loss trains a score: use CyclicGCB(..., score=LearnedScore())")
    scan, axes = learned_scan(estimator), len(estimator.grid.axes)
    covariance, truth = as_tensor(covariance, "covariance"), as_real(truth, "truth")
    directions = truth.unsqueeze(-1) if axes == 1 else truth
    if directions.shape[:-2] + directions.shape[-1:] != (*covariance.shape[:-2], axes):
        due = ", ".join(map(str, (*covariance.shape[:-2], "K", *[axes] * (axes > 1))))
        raise ValueError(
            f"truth must be ({due}) for these covariances and this grid, got {tuple(truth.shape)}"
        )

    def work(observation: Observation, directions: Tensor) -> Tensor:
        seen = scan.lattice.observed(in_widest_precision(observation))
        tables, present = seen.tables, directions.isfinite().all(-1).to(seen.counts.device)
        directions = directions.to(tables.directions)
        directions = torch.where(present.unsqueeze(-1), directions, tables.directions[0])
        given, uncounted = _some_of(present)
        wanted = present & ~given
        missing = wanted.sum(-1) * ~uncounted
        moved = tables.response.moved(directions, _jitter(directions) * tables.longest_step)
        odds = scan.log_odds(seen, seen.grid.confined(moved), given, missing)[0]

        target = (bumps(seen, directions).detach().to(odds.dtype) * wanted.unsqueeze(-1)).sum(1)
        target = target / wanted.sum(1, keepdim=True).clamp_min(1)
        # Stopping has the log-odds 0, and is no choice where the count is known.
        choices = torch.cat([odds, uncounted.to(odds.dtype).log().unsqueeze(-1)], 1)
        choices = choices.maximum(choices.detach().amax(1, keepdim=True) + LEAST_LOG)
        return (choices.logsumexp(1) - (target * odds).sum(1)) * (seen.status == 0)

    losses = estimator._map(work, covariance, None, directions, sensors=sensors, padded=True)
    return losses.sum() / max(losses.numel(), 1)


def _some_of(present: Tensor) -> tuple[Tensor, Tensor]:
    """A random part of the `(B, K)` sources, and the `(B,)` mask of the trials with no count.

    Only those may have all their sources in the part.
    """
    counts = present.sum(-1)
    hidden, last, share = torch.rand(3, len(present), device=present.device)
    uncounted = (hidden < UNCOUNTED) | (counts == 0)
    choices = counts + uncounted
    sizes = torch.where(last < LAST, choices - 1, (share * choices).long())
    lottery = torch.rand(present.shape, device=present.device) + ~present
    return lottery.argsort(1).argsort(1) < sizes.unsqueeze(-1), uncounted


def _jitter(directions: Tensor) -> Tensor:
    """`(B, K, D)` errors of all sizes, from those of a strong source to those of a wrong pick."""
    sizes = JITTER * torch.rand_like(directions[:, :1, :1]).square()
    return torch.randn_like(directions) * (sizes + (torch.rand_like(directions[..., :1]) < ASTRAY))
