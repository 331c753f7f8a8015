"""Greedy search for talkers, each of whom is at some moments the one that is heard directly.

A segment's likelihood for a direction (see `voters.py`), over its mean on the grid, gives the odds
E that the segment came from there. Beside sources with the odds Eₖ, its vote for that direction is
ln(1 + E / (1 + Σ Eₖ)) to a power.

An echo is seldom the best direction of a segment, as its source's direct sound comes first. So it
gets few votes once that source is chosen, however loud it is. A quiet talker wins some segments.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.axes import areas
from ..search.bins import PIECE
from ..search.observation import Observation
from .candidates import Resolution
from .climbing import climb
from .grids import coarse_points
from .voters import Voters

# The odds are multiplied by the first, and limited to the second. Ablation: at 1, or with no limit,
# talkers are placed worse.
PRIOR_ODDS, MOST_ODDS = 3.5, 1400.0
# Clear wins count more than many narrow ones. Ablation: at 1, many talkers are lost.
VOTE_POWER = 2.4
# Keeps zero from the logarithm of a tally.
LEAST_TALLY = 0.3
# The spacings, in coarse steps, of the parabolas that take a direction off the grid. Ablation: one
# alone loses a talker.
CLIMB = (0.6, 0.4)
# So many choices may fall on the slope of an earlier source, before a place stays empty. It only
# limits the cost of filling the places that were asked for.
SPARE_ROUNDS = 3
# Keeps exp() away from subnormal numbers, which are slow.
LOWEST_EXPONENT = -20.0


@dataclass(frozen=True)
class Election:
    """K directions for each of B items, in the order of their choice.

    Attributes:
        directions: `(B, K, D)` off the grid.
        odds: `(B, S, K)` each segment's E for them.
        baseline: `(B, S, 1)` the logarithm of each segment's mean likelihood.
        errors: `(B, K, D)` the standard errors of the directions.
        excess: `(B, S, K)` each segment's score for them, over its mean score.
        median: `(B, K)` the votes for the median direction, when each was chosen.
        chosen: `(B, K)` whether the place is filled.
    """

    directions: Tensor
    odds: Tensor
    baseline: Tensor
    errors: Tensor
    excess: Tensor
    median: Tensor
    chosen: Tensor


def odds_of(scores: Tensor, baseline: Tensor) -> Tensor:
    """E, of the segments' scores and the logarithm of their mean likelihood."""
    logs = scores - baseline + math.log(PRIOR_ODDS)
    return logs.clamp(LOWEST_EXPONENT, math.log(MOST_ODDS)).exp()


def tally(odds: Tensor, explained: Tensor) -> Tensor:
    """`(B, P)` the votes for directions with `(B, S, P)` odds, beside the odds of the sources."""
    return ((odds / (1 + explained)).log1p() ** VOTE_POWER).sum(-2) + LEAST_TALLY


def elect(observation: Observation, voters: Voters, resolution: Resolution, count: int) -> Election:
    """Choose `count` directions for each item, one at a time."""
    tables = observation.tables
    points = coarse_points(tables)
    starts = tables.directions[points]
    scores = voters.scores(observation.steering_at(points[None])[0])
    prior = areas(tables.grid.axes, starts).clamp_min(1e-3)
    prior = prior / prior.sum()
    baseline, mean = (
        (scores + prior.log()).logsumexp(-1, keepdim=True),
        scores @ prior.unsqueeze(-1),
    )
    everywhere = odds_of(scores, baseline).detach()

    directions, odds = starts.new_empty(len(scores), 0, starts.shape[-1]), scores[..., :0]
    free = torch.ones_like(scores[:, 0], dtype=torch.bool)
    chosen = free[:, :0]
    rounds: list[tuple[Tensor, ...]] = []
    while len(rounds) < count + SPARE_ROUNDS and (chosen.sum(1) < count).any():
        explained = odds.sum(-1, keepdim=True)
        tallies = tally(everywhere, explained.detach())
        height, pick = (tallies * free).max(-1, keepdim=True)
        says = says_of(odds_of(scores.take_along_dim(pick[:, None], dim=-1), baseline), explained)
        pooled = voters.pooled(says.unsqueeze(2))
        direction, error = climb(observation, voters, starts[pick], pooled, CLIMB)
        # The slope of an earlier source is no new one.
        new = (height > 0) & ~(resolution.close(direction, directions)[:, 0] & chosen).any(1, True)
        tried = torch.cat([direction, starts[pick]], dim=1)
        free = free & ~resolution.close(tried, starts[None]).any(1)
        score = voters.scores(observation.steering_towards(direction))
        odds = torch.cat([odds, odds_of(score, baseline) * new.unsqueeze(1)], dim=-1)
        directions, chosen = torch.cat([directions, direction], 1), torch.cat([chosen, new], 1)
        rounds.append((error, (score - mean).mT, tallies.median(-1, keepdim=True).values))
    errors, excess, median = (torch.cat(each, dim=1) for each in zip(*rounds, strict=True))
    places = chosen.argsort(dim=1, descending=True, stable=True)[:, :count]
    return Election(
        directions.take_along_dim(places.unsqueeze(-1), dim=1),
        odds.take_along_dim(places.unsqueeze(1), dim=-1),
        baseline,
        errors.take_along_dim(places.unsqueeze(-1), dim=1),
        excess.take_along_dim(places.unsqueeze(-1), dim=1).mT,
        median.gather(1, places),
        chosen.gather(1, places),
    )


def vote_shares(observation: Observation, voters: Voters, election: Election) -> Tensor:
    """`(B, M)` each grid point's votes, over the highest."""
    points = torch.arange(observation.grid.size, device=voters.weights.device)
    size = max(16 * PIECE // voters.precision[..., 0].numel(), 1)
    scores = [voters.scores(observation.steering_at(some[None])[0]) for some in points.split(size)]
    tallies = tally(odds_of(torch.cat(scores, -1), election.baseline), 0 * election.baseline)
    return tallies / tallies.amax(-1, keepdim=True)


def says_of(odds: Tensor, explained: Tensor) -> Tensor:
    """`(B, S, K)` each segment's say in where a source lies: the slope of its vote."""
    ratios = odds / (1 + explained)
    return ratios.log1p() ** (VOTE_POWER - 1) * ratios / (1 + ratios)
