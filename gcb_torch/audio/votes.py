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
from torch import Tensor, nn

from ..geometry.axes import areas
from ..search.bins import PIECE
from ..search.observation import Observation
from .candidates import Candidates, Resolution
from .climbing import climb, place
from .grids import coarse_points
from .voters import Voters
from .weights import LEAST_STRENGTH, power_shares

# The odds are multiplied by the first, and limited to the second.
PRIOR_ODDS, MOST_ODDS = 3.5, 1400.0
VOTE_POWER = 2.4
# A segment is clearly won by as much as ln(1 + E / (1 + Σ Eₖ)) exceeds this.
CLEAR_GAIN = 1.5
# These keep zeros from the logarithms.
LEAST_TALLY, LEAST_MEASURE = 0.3, 0.01
# The log odds that a direction is a source are linear in its `_measures`, with the constant last.
# They are from benchmarks/fit_odds.py.
FIRST_ODDS = (0.0, 3.53, 0.0, 0.0, 3.81, -0.82, 0.8, 3.35)
LATER_ODDS = (1.09, 0.0, 2.11, -4.29, 0.82, 0.0, -0.5, 10.6)
# No later direction is a source unless the first has this share of the evidence that it needs.
LEAST_FIRST = 0.8
# The spacings, in coarse steps, of the parabolas that take a direction off the grid.
CLIMB = (0.6, 0.4)
# So many choices may fall on the slope of an earlier source, before a place stays empty.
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
        measures: `(B, K, ·)` of each one's votes, beside the directions before it.
        chosen: `(B, K)` whether the place is filled.
    """

    directions: Tensor
    odds: Tensor
    baseline: Tensor
    measures: Tensor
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
    measures: list[Tensor] = []
    while len(measures) < count + SPARE_ROUNDS and (chosen.sum(1) < count).any():
        explained = odds.sum(-1, keepdim=True)
        tallies = tally(everywhere, explained.detach())
        height, pick = (tallies * free).max(-1, keepdim=True)
        says = _says(odds_of(scores.take_along_dim(pick[:, None], dim=-1), baseline), explained)
        direction = climb(observation, voters, starts[pick], says.unsqueeze(2), CLIMB)[0]
        # The slope of an earlier source is no new one.
        new = (height > 0) & ~(resolution.close(direction, directions)[:, 0] & chosen).any(1, True)
        tried = torch.cat([direction, starts[pick]], dim=1)
        free = free & ~resolution.close(tried, starts[None]).any(1)
        score = voters.scores(observation.steering_towards(direction))
        odds = torch.cat([odds, odds_of(score, baseline) * new.unsqueeze(1)], dim=-1)
        directions, chosen = torch.cat([directions, direction], 1), torch.cat([chosen, new], 1)
        measures.append(_measures(voters, odds, (score - mean)[..., 0], tallies))
    places = chosen.argsort(dim=1, descending=True, stable=True)[:, :count]
    return Election(
        directions.take_along_dim(places.unsqueeze(-1), dim=1),
        odds.take_along_dim(places.unsqueeze(1), dim=-1),
        baseline,
        torch.stack(measures, 1).take_along_dim(places.unsqueeze(-1), dim=1),
        chosen.gather(1, places),
    )


@torch.no_grad()
def _measures(voters: Voters, odds: Tensor, excess: Tensor, tallies: Tensor) -> Tensor:
    """`(B, ·)` logarithms that tell whether the last direction of `(B, S, k)` odds is a source.

    `excess` is each segment's `(B, S)` score there over its mean score, and `tallies` holds the
    votes for all coarse points.
    """
    own, explained = odds[..., -1:], odds[..., :-1].sum(-1, keepdim=True)
    votes, says = tally(own, explained)[:, 0], _says(own, explained)[..., 0]
    gains = (own / (1 + explained)).log1p()[..., 0]
    perfect = voters.weights.sum(-1) * (voters.matrices.shape[-1] - 1)
    chance = voters.weights.flatten(1).norm(dim=-1)
    measures = {
        "votes over the first source's": votes / tally(odds[..., :1], torch.zeros_like(own))[:, 0],
        "votes over the median direction's": votes / tallies.median(-1).values,
        "clear wins": (gains - CLEAR_GAIN).clamp_min(0).sum(-1) + LEAST_TALLY,
        "the best win, which may be one lucky echo": gains.amax(-1) + 2,
        "the fit of the segments won": (says * excess).sum(1) / ((says * perfect).sum(1) + 1e-12),
        "standard deviations above noise": excess.sum(1) / (chance + 1e-12),
        "segments": torch.full_like(votes, odds.shape[1]),
    }
    logs = torch.stack(list(measures.values()), dim=-1).clamp_min(LEAST_MEASURE).log()
    return nn.functional.pad(logs, (0, 1), value=1)


def talkers(
    observation: Observation, voters: Voters, election: Election, steadiness: Tensor
) -> Candidates:
    """The elected directions, each judged as if those before it were sources."""
    measures, odds = election.measures, election.odds
    first = (measures[:, :1] @ measures.new_tensor(FIRST_ODDS) / 4).exp()
    later = (measures[:, 1:] @ measures.new_tensor(LATER_ODDS) / 4).exp()
    evidence = torch.cat([first, later.minimum(first / LEAST_FIRST)], dim=1) * election.chosen

    counted = evidence.cummin(1).values > 1
    sources = odds * counted.unsqueeze(1)
    says = _says(odds, sources.sum(-1, keepdim=True) - sources)
    directions, errors = place(observation, voters, election.directions, says, counted)
    with torch.no_grad():
        shares = odds / (1 + odds.cumsum(-1).maximum(sources.sum(-1, keepdim=True)))
        # Wind at the microphones is loud and comes in bursts too, but it fits no direction. Steady
        # sound fits some, but no better in the onsets than on average.
        rows, sensors = observation.steering_towards(directions), voters.matrices.shape[-1]
        usual = Voters.of(observation.covariance.unsqueeze(1), voters.precision).fits(rows)
        chance = 1 / sensors + steadiness[:, None, :, None] * (usual - 1 / sensors).clamp_min(0)
        fits = (voters.fits(rows) - chance) * sensors / (sensors - 1)
        weights = voters.weights / (voters.weights.sum(1, keepdim=True) + 1e-12)
        by_bin = (weights.unsqueeze(-1) * shares.unsqueeze(2) * fits).sum(1).clamp_min(0)
        burst_power = power_shares(observation) * (1 - steadiness).clamp_min(LEAST_STRENGTH)
        strength = (burst_power.unsqueeze(1) @ by_bin)[:, 0]
    return Candidates(directions, errors, evidence, strength)


def vote_shares(observation: Observation, voters: Voters, election: Election) -> Tensor:
    """`(B, M)` each grid point's votes, over the highest."""
    points = torch.arange(observation.grid.size, device=voters.weights.device)
    size = max(16 * PIECE // voters.precision[..., 0].numel(), 1)
    scores = [voters.scores(observation.steering_at(some[None])[0]) for some in points.split(size)]
    tallies = tally(odds_of(torch.cat(scores, -1), election.baseline), 0 * election.baseline)
    return tallies / tallies.amax(-1, keepdim=True)


def _says(odds: Tensor, explained: Tensor) -> Tensor:
    """`(B, S, K)` each segment's say in where a source lies: the slope of its vote."""
    ratios = odds / (1 + explained)
    return ratios.log1p() ** (VOTE_POWER - 1) * ratios / (1 + ratios)
