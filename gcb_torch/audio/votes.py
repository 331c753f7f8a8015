"""Greedy search for talkers, who seldom share a bin at the same moment.

The onsets of one short segment in one bin, with covariance R, vote for the directions a in which
the Capon filter Q⁻¹ a passes most of them. Their fit, from 0 to 1, is

    aᴴ Q⁻¹ R Q⁻¹ a / (aᴴ Q⁻¹ a · tr(Q⁻¹ R)),

where the bin's interference covariance Q is the loaded mean of all its onsets. The peak with the
most votes is a source; the votes that it explains are withdrawn; and so on.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..covariance import divide, mean_diagonal
from ..geometry.angles import unit_vectors, wrap_directions
from ..search.bins import relative_frequency
from ..search.observation import Observation
from ..search.parabola import parabolic_offsets
from ..search.peaks import highest_peaks

# Chosen on the tuning rooms of benchmarks/rooms.py.
LOADING = 0.3
# A vote falls by e for each 1 / SHARPNESS that a direction fits worse than the voter's best.
SHARPNESS = 20.0
# A source explains voters over a wider range than they vote in: their vote to this power.
EXPLAINED = 0.25
WEIGHT_POWER = 0.6
FREQUENCY_POWER = 0.8
MIN_SEPARATION = 12.0
SPARE_PEAKS = 3
# A peak is counted if it stands above its tally's median by this share of what the first did.
TALKER_SHARE = 0.11
# The spacings, in grid steps, of the parabolas that climb from the grid to the top.
CLIMB = (0.7, 0.5, 0.25)
# Keeps exp() away from subnormal numbers, which are slow.
LOWEST_EXPONENT = -40.0


@dataclass(frozen=True)
class Voters:
    """The segments of all bins, and their votes on the grid.

    Attributes:
        observation: that of the plain covariances, for its tables and counts.
        precision: `(B, 1, F, N, N)` Q⁻¹.
        filtered: `(B, S, F, N, N)` Q⁻¹ R Q⁻¹ / tr(Q⁻¹ R).
        best_fit: `(B, S, F, 1)` each voter's highest fit on the grid.
        votes: `(B, S F, M)` from 0 to 1.
        weights: `(B, 1, S F)` how much each voter counts.
    """

    observation: Observation
    precision: Tensor
    filtered: Tensor
    best_fit: Tensor
    votes: Tensor
    weights: Tensor

    def votes_towards(self, directions: Tensor) -> Tensor:
        """`(B, S F, P)` votes for `(B, P, D)` directions in degrees."""
        steering = self.observation.steering_towards(directions)
        pairs = torch.view_as_real(steering.unsqueeze(-1) * steering.conj().unsqueeze(-2))
        matrices = torch.view_as_real(torch.cat([self.precision, self.filtered], dim=1))
        forms = (matrices.flatten(-3).transpose(1, 2) @ pairs.flatten(-3).mT).transpose(1, 2)
        return _votes(forms[:, 1:] / forms[:, :1], self.best_fit)


@dataclass(frozen=True)
class Election:
    """The sources in the order of their choice.

    Attributes:
        indices: `(B, K)` grid points; −1 where there is none.
        weights: `(B, K, S F)` the voters' weights when each was chosen.
        tallies: `(B, K, M)` the votes on the grid when each was chosen.
    """

    indices: Tensor
    weights: Tensor
    tallies: Tensor


def gather_voters(observation: Observation, onsets: Tensor) -> Voters:
    """The voters of `(B, S, F, N, N)` onsets. Empty segments and bad items have no weight."""
    rounding = torch.finfo(onsets.real.dtype)
    strength = mean_diagonal(onsets.detach())
    active = (strength > rounding.eps) & (observation.scale > 0).unsqueeze(1)
    identity = torch.eye(onsets.shape[-1], dtype=onsets.dtype, device=onsets.device)
    onsets = torch.where(active[..., None, None], onsets, rounding.eps * identity)

    pooled = onsets.sum(1, keepdim=True)
    interference = divide(pooled, mean_diagonal(pooled)) + LOADING * identity
    precision = torch.linalg.inv_ex(interference).inverse.contiguous()
    whitened = precision @ onsets
    filtered = divide(whitened @ precision, mean_diagonal(whitened) * onsets.shape[-1])

    fit = observation.quadratic_form(filtered.flatten(0, 1)).unflatten(0, filtered.shape[:2])
    fit = fit / observation.quadratic_form(precision[:, 0]).unsqueeze(1)
    best_fit = fit.amax(-1, keepdim=True)

    # High bins place a source more sharply than low ones.
    frequency = relative_frequency(observation)
    weights = mean_diagonal(onsets) ** WEIGHT_POWER * frequency**FREQUENCY_POWER * active
    return Voters(
        observation,
        precision,
        filtered,
        best_fit,
        _votes(fit, best_fit),
        weights.flatten(1)[:, None],
    )


def elect(voters: Voters) -> Election:
    """Choose each item's sources, one at a time."""
    observation = voters.observation
    vectors = unit_vectors(observation.tables.directions[:, : len(observation.grid.ranges())])
    weights = voters.weights
    picks = observation.counts.new_empty(len(weights), 0)
    all_weights, tallies = [], []
    for stage in range(observation.num_sources):
        tally = (weights @ voters.votes)[:, 0]
        candidates = min(stage + SPARE_PEAKS, tally.shape[-1]) if stage else 1
        peaks = highest_peaks(tally, observation.tables.topology, candidates)
        pick = torch.where(
            observation.wanted[:, stage, None], _first_new(peaks, picks, vectors), -1
        )
        picks = torch.cat([picks, pick], dim=1)
        all_weights.append(weights)
        tallies.append(tally)
        explained = voters.votes.take_along_dim(pick.clamp_min(0)[:, None], dim=-1).mT ** EXPLAINED
        weights = weights * (1 - explained * (pick >= 0)[:, None])
    return Election(picks, torch.cat(all_weights, dim=1), torch.stack(tallies, dim=1))


def climb(voters: Voters, election: Election) -> Tensor:
    """`(B, K, D)` directions in degrees: the top of each source's tally, off the grid."""
    tables = voters.observation.tables
    directions = tables.directions[election.indices]
    count, axes = directions.shape[1:]
    line = torch.arange(-1, 2, dtype=directions.dtype, device=directions.device)
    stencil = torch.stack(torch.meshgrid([line] * axes, indexing="ij")[::-1], dim=-1).reshape(
        -1, axes
    )
    for share in CLIMB:
        step = share * tables.grid.steps_like(directions)
        points = directions.unsqueeze(2) + step * stencil
        points = tables.grid.confined(points) if tables.grid.extra_axis else points
        votes = voters.votes_towards(points.flatten(1, 2)).unflatten(-1, (count, -1))
        tally = (election.weights.mT.unsqueeze(-1) * votes).sum(1)
        directions = directions + step * parabolic_offsets(tally.unflatten(-1, (3,) * axes))
    directions = wrap_directions(tables.grid.confined(directions))
    if len(tables.grid.ranges()) == 1:
        return directions
    return directions.select_scatter(directions[..., 1].clamp(-90, 90), -1, 1)


def _votes(fit: Tensor, best_fit: Tensor) -> Tensor:
    exponent = torch.add(-SHARPNESS * best_fit, fit, alpha=SHARPNESS)
    return exponent.clamp_min_(LOWEST_EXPONENT).exp_().flatten(1, 2)


def _first_new(peaks: Tensor, picks: Tensor, vectors: Tensor) -> Tensor:
    """`(B, 1)` the highest of the `(B, P)` peaks that is clear of all `(B, J)` picks, or −1."""
    near = vectors[peaks] @ vectors[picks].mT > math.cos(math.radians(MIN_SEPARATION))
    new = (peaks >= 0) & ~(near & (picks >= 0).unsqueeze(1)).any(-1)
    return torch.where(new, peaks, -1).gather(1, new.int().argmax(1, keepdim=True))


def count_talkers(election: Election) -> Tensor:
    """`(B,)` how many of the elected sources stand out enough to be talkers."""
    heights = election.tallies.take_along_dim(election.indices.clamp_min(0)[..., None], dim=-1)
    heights = (heights[..., 0] - election.tallies.median(-1).values) * (election.indices >= 0)
    return (heights > TALKER_SHARE * heights[:, :1]).cumprod(-1).sum(-1)
