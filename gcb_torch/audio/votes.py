"""Greedy search for talkers, who seldom share a bin at the same moment.

The onsets of one short segment in one bin, with covariance R, vote for the directions a in which
the Capon filter Q⁻¹ a passes most of them. Their fit, from 0 to 1, is

    aᴴ Q⁻¹ R Q⁻¹ a / (aᴴ Q⁻¹ a · tr(Q⁻¹ R)),

where the bin's interference covariance Q is the loaded mean of all its onsets. The peak with the
most votes is a source; the votes that it explains are withdrawn; and so on.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..search.bins import forms_at, mean_coherence, relative_frequency
from ..search.forms import MAX_PAIR_SENSORS
from ..search.observation import Observation
from ..search.parabola import axis_lines, parabolic_offsets
from ..search.peaks import peak_heights
from ..search.screening import divide, mean_diagonal
from .candidates import WIDEST_ERROR, Candidates, Resolution, sub_bands, within

# Chosen on the tuning rooms of benchmarks/rooms.py.
LOADING = 0.15
# A vote falls by e for each 1 / SHARPNESS that a direction fits worse than the voter's best.
SHARPNESS = 13.0
# A source explains voters over a wider range than they vote in: their vote to this power.
EXPLAINED = 0.16
FREQUENCY_POWER = 0.8
# The first peak is a source if it stands so many standard deviations above the median: a constant,
# plus a multiple of the sensors' mean squared coherence, within limits. A coherent background, such
# as echoes or a diffuse field, makes peaks that no averaging removes.
FIRST_SCORE, COHERENT_SCORE, SCORE_LIMITS = 2.2, 27.0, (3.5, 10.0)
# The log odds that a later peak is a source are linear in the logarithms of its height over the
# first's, of its height over its tally's median, and of that coherence. The last is the constant.
ODDS = (1.37, 2.12, -1.32, 3.0)
# No later peak is a source unless the first has this share of the score that it needs.
LEAST_FIRST = 0.8
# The error bars over the scatter of the sub-bands, which misses what all of them share.
ERROR_FACTOR = 3.5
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
        forms = forms_at(torch.cat([self.precision, self.filtered], dim=1), steering)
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

    matrices = torch.cat([precision, filtered], dim=1)
    if matrices.shape[-1] > MAX_PAIR_SENSORS:
        points = torch.arange(observation.grid.size, device=onsets.device)
        forms = forms_at(matrices, observation.steering_at(points[None])[0])
    else:
        forms = observation.quadratic_form(matrices.flatten(0, 1)).unflatten(0, matrices.shape[:2])
    fit = forms[:, 1:] / forms[:, :1]
    best_fit = fit.amax(-1, keepdim=True)

    # High bins place a source more sharply than low ones.
    frequency = relative_frequency(observation)
    weights = mean_diagonal(onsets) * frequency**FREQUENCY_POWER * active
    return Voters(
        observation,
        precision,
        filtered,
        best_fit,
        _votes(fit, best_fit),
        weights.flatten(1)[:, None],
    )


def elect(voters: Voters, resolution: Resolution, count: int) -> Election:
    """Choose `count` directions for each item, one at a time."""
    tables, weights = voters.observation.tables, voters.weights
    free = torch.ones_like(voters.votes[:, 0], dtype=torch.bool)
    free = free if tables.topology.visible is None else free & tables.topology.visible
    picks, all_weights, tallies = [], [], []
    for _ in range(count):
        tally = (weights @ voters.votes)[:, 0].detach()
        height, pick = (peak_heights(tally, tables.topology) * free).max(-1, keepdim=True)
        picks.append(torch.where(height > 0, pick, -1))
        all_weights.append(weights)
        tallies.append(tally)
        free = free & ~resolution.close(tables.directions[pick], tables.directions[None])[:, 0]
        explained = voters.votes.take_along_dim(pick[:, None], dim=-1).mT ** EXPLAINED
        weights = weights * (1 - explained * (height > 0)[:, None])
    return Election(torch.cat(picks, 1), torch.cat(all_weights, 1), torch.stack(tallies, 1))


def talkers(voters: Voters, election: Election, burst_power: Tensor) -> Candidates:
    """The elected directions, each judged as if those before it were sources.

    `burst_power` is each bin's `(B, F)` share of the power, as far as it comes in bursts.
    """
    directions, errors = _climb(voters, election)
    with torch.no_grad():
        points = election.indices.clamp_min(0)
        votes = voters.votes.take_along_dim(points.unsqueeze(1), dim=-1).mT * election.weights
        tiny = torch.finfo(votes.dtype).eps
        medians = election.tallies.median(-1).values + tiny
        heights = (votes.sum(-1) - medians).clamp_min(tiny)
        variances = voters.weights.square() @ voters.votes.mean(-1, keepdim=True)
        scores = heights[:, :1] / (variances[..., 0].sqrt() + tiny)
        coherence = mean_coherence(voters.observation.covariance).mean(-1, keepdim=True)
        first = scores / (FIRST_SCORE + COHERENT_SCORE * coherence).clamp(*SCORE_LIMITS)
        measures = heights / heights[:, :1], heights / medians, coherence.clamp(0.03, 0.5)
        odds = ODDS[-1] + sum(k * each.log() for k, each in zip(ODDS, measures, strict=False))
        later = torch.minimum(torch.as_tensor(odds / 4).exp(), first / LEAST_FIRST)
        evidence = torch.cat([first, later[:, 1:]], dim=1)

        by_bin = votes.unflatten(-1, (-1, burst_power.shape[-1])).sum(2)
        totals = voters.weights.unflatten(-1, (-1, burst_power.shape[-1])).sum(2) + tiny
        strength = (by_bin / totals * burst_power.unsqueeze(1)).sum(-1).cummin(1).values
    return Candidates(directions, errors, evidence * (election.indices >= 0), strength)


def _climb(voters: Voters, election: Election) -> tuple[Tensor, Tensor]:
    """`(B, K, D)` the top of each source's tally, off the grid, and its standard errors."""
    tables = voters.observation.tables
    directions = tables.directions[election.indices]
    count, axes = directions.shape[1:]
    line = torch.arange(-1, 2, dtype=directions.dtype, device=directions.device)
    stencil = torch.stack(torch.meshgrid([line] * axes, indexing="ij")[::-1], dim=-1)
    grid_steps = tables.grid.steps_like(directions)
    for share in CLIMB:
        step = share * grid_steps
        points = directions.unsqueeze(2) + step * stencil.reshape(-1, axes)
        points = tables.grid.confined(points) if tables.grid.extra_axis else points
        votes = voters.votes_towards(points.flatten(1, 2)).unflatten(-1, (count, -1))
        votes = election.weights.mT.unsqueeze(-1) * votes
        by_bin = votes.unflatten(1, voters.best_fit.shape[1:3]).sum(1).unflatten(-1, (3,) * axes)
        directions = directions + step * parabolic_offsets(by_bin.sum(1))

    # Each sub-band pulls the top aside by its own slope over the curvature of the whole.
    parts = sub_bands(by_bin)
    before, middle, after = axis_lines(parts.flatten(0, 1)).unflatten(0, parts.shape[:2]).unbind(-1)
    total = middle.sum(1) + torch.finfo(middle.dtype).eps
    slopes = (after - before) / (2 * total.unsqueeze(1))
    bend = ((2 * middle - before - after).sum(1) / total).clamp_min(1e-6)
    scatter = (slopes.square().sum(1) + 1e-12).sqrt() / bend
    errors = (ERROR_FACTOR * step * scatter).clamp_max(WIDEST_ERROR * grid_steps)
    return within(tables.grid, directions), errors


def _votes(fit: Tensor, best_fit: Tensor) -> Tensor:
    exponent = torch.add(-SHARPNESS * best_fit, fit, alpha=SHARPNESS)
    return exponent.clamp_min_(LOWEST_EXPONENT).exp_().flatten(1, 2)
