"""From a rough direction to the top of a source's onsets, and its error bars."""

import torch
from torch import Tensor

from .._utils import linalg
from ..search.bins import relative_frequency
from ..search.observation import Observation
from ..search.parabola import axis_lines, parabolic_offsets
from ..search.screening import divide, mean_diagonal
from .candidates import WIDEST_ERROR, sub_bands, within
from .grids import coarse_steps
from .spread import error_bars
from .voters import Voters

# The error bars over the scatter of the sub-bands, which misses what all of them share. Ablation:
# at 1, the bars miss talkers in rooms.
ERROR_FACTOR = 3.5
# The spacings, in coarse steps, of the parabolas that place the sources. Each about halves the
# last.
SPACINGS = (0.4, 0.25, 0.12)
# In placing them, Q is this much of the onsets' own mean, which turns down echoes and the other
# talkers as Capon's filter does. Ablation: at 0, talkers are placed worse.
ADAPTIVE_SHARE = 0.45
# High bins place a source more sharply than low ones. Ablation: at 0, more answers are far off.
FREQUENCY_POWER = 0.7


def place(
    observation: Observation, voters: Voters, directions: Tensor, says: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The `(B, K, D)` directions, moved to the tops of their onsets, their errors and error bars.

    Args:
        observation: for its tables.
        voters: the segments.
        directions: where the search left them.
        says: `(B, S, K)` how much each segment counts for each direction.
    """
    mean = voters.onsets.sum(1)
    mean = divide(mean, mean_diagonal(mean) + 1e-12)
    others = linalg.inverse(voters.precision).lerp(mean, ADAPTIVE_SHARE)
    voters = Voters.of(voters.onsets, linalg.inverse(others).contiguous())
    weights = says.unsqueeze(2) * relative_frequency(observation).unsqueeze(-1) ** FREQUENCY_POWER
    pooled = voters.pooled(weights)
    directions, errors = climb(observation, voters, directions, pooled, SPACINGS)
    filters = voters.filters(observation.steering_towards(directions))
    wavefronts = (pooled @ filters.unsqueeze(-1))[..., 0]
    heard = torch.linalg.vecdot(filters, wavefronts).real
    return directions, errors, error_bars(observation, directions, errors, wavefronts, heard)


def climb(
    observation: Observation,
    voters: Voters,
    directions: Tensor,
    pooled: Tensor,
    spacings: tuple[float, ...],
) -> tuple[Tensor, Tensor]:
    """`(B, K, D)` the tops of the scores of `(B, F, K, N, N)` pooled voters, and their errors."""
    grid, (count, axes) = observation.grid, directions.shape[1:]
    line = torch.arange(-1, 2, dtype=directions.dtype, device=directions.device)
    stencil = torch.stack(torch.meshgrid([line] * axes, indexing="ij")[::-1], dim=-1)
    grid_steps = grid.steps_like(directions)
    for spacing in spacings:
        step = spacing * grid_steps * directions.new_tensor(coarse_steps(observation.tables))
        points = directions.unsqueeze(2) + step * stencil.reshape(-1, axes)
        points = grid.confined(points) if grid.extra_axis else points
        filters = voters.filters(observation.steering_towards(points.flatten(1, 2)))
        filters = filters.unflatten(2, (count, -1))
        by_bin = torch.linalg.vecdot(filters, filters @ pooled.mT).real.unflatten(-1, (3,) * axes)
        directions = directions + step * parabolic_offsets(by_bin.sum(1))

    # Each sub-band pulls the top aside by its own slope over the curvature of the whole.
    parts = sub_bands(by_bin)
    before, middle, after = axis_lines(parts.flatten(0, 1)).unflatten(0, parts.shape[:2]).unbind(-1)
    total = middle.sum(1) + torch.finfo(middle.dtype).eps
    slopes = (after - before) / (2 * total.unsqueeze(1))
    bend = ((2 * middle - before - after).sum(1) / total).clamp_min(1e-6)
    scatter = (slopes.square().sum(1) + 1e-12).sqrt() / bend
    errors = (ERROR_FACTOR * step * scatter).clamp_max(WIDEST_ERROR * grid_steps)
    return within(grid, directions), errors
