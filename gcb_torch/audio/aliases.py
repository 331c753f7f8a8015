"""Directions that a tone cannot tell apart, as sensors over half a wavelength apart cause."""

import torch
from torch import Tensor, nn

from .._utils.tensors import squared_magnitude
from ..search.observation import Observation
from .candidates import offsets

# A grid point is an alias if the squared coherence of its steering vectors with the source's is at
# least the first, and that of the point halfway is below the second.
ALIKE, UNLIKE = 0.96, 0.8
# So many points are compared at a time, and at most so many are tested.
POINTS = 256


@torch.no_grad()
def among_aliases(
    observation: Observation, direction: Tensor, weights: Tensor, level: bool
) -> tuple[Tensor, Tensor]:
    """The `(B, 1, D)` step to the likeliest alias of a direction, and how far the others lie.

    Args:
        observation: for its tables.
        direction: `(B, 1, D)` of a source.
        weights: `(B, F)` how much of that source each bin holds.
        level: whether to prefer the alias nearest the horizon, as a search in azimuth alone does.
    """
    points = observation.tables.directions.expand(len(direction), -1, -1)
    own = observation.steering_towards(direction)
    shares = weights / (weights.sum(-1, keepdim=True) + 1e-12)

    def likeness(rows: Tensor) -> Tensor:
        overlaps = squared_magnitude(rows @ own.mH)[..., 0] / squared_magnitude(rows).sum(-1)
        return (shares.unsqueeze(-1) * overlaps / squared_magnitude(own).sum(-1)).sum(1)

    everywhere = torch.arange(points.shape[1], device=points.device)
    parts = [likeness(observation.steering_at(some[None])) for some in everywhere.split(POINTS)]
    alike = torch.cat(parts, dim=1)
    alike, places = alike.topk(min(max(int((alike > ALIKE).sum(1).max()), 1), POINTS))
    others = points.take_along_dim(places.unsqueeze(-1), dim=1)
    steps = offsets(direction, others)
    halfway = likeness(observation.steering_towards(direction + steps / 2))
    aliases = (alike > ALIKE) & (halfway < UNLIKE)
    steps = torch.cat([torch.zeros_like(direction), steps * aliases.unsqueeze(-1)], dim=1)
    step = steps[:, :1]
    if level:
        fits = nn.functional.pad(alike * aliases, (1, 0), value=1)
        lowest = (fits + (direction + steps)[..., 1].deg2rad().cos()).argmax(1)
        step = steps.take_along_dim(lowest[:, None, None], dim=1)
    return step, offsets(step, steps).abs().amax(1, keepdim=True)
