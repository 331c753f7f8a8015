"""Directions that a tone cannot tell apart, as sensors over half a wavelength apart cause."""

import torch
from torch import Tensor, nn

from ..geometry.axes import areas, wrapped
from ..search.observation import Observation
from ..search.projection import similarities

# A grid point is an alias if the squared coherence of its steering vectors with the source's is at
# least the first, and that of the point halfway is below the second. A beam falls to about the
# first within half a step of `audio_grid`.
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
    own, axes = observation.steering_towards(direction), observation.grid.axes
    shares = weights / (weights.sum(-1, keepdim=True) + 1e-12)

    everywhere = torch.arange(points.shape[1], device=points.device)
    parts = [
        similarities(observation.steering_at(some[None]), own, shares)
        for some in everywhere.split(POINTS)
    ]
    alike = torch.cat(parts, dim=1)[..., 0]
    alike, places = alike.topk(min(max(int((alike > ALIKE).sum(1).max()), 1), POINTS))
    others = points.take_along_dim(places.unsqueeze(-1), dim=1)
    steps = wrapped(axes, others - direction)
    halfway = similarities(observation.steering_towards(direction + steps / 2), own, shares)[..., 0]
    aliases = (alike > ALIKE) & (halfway < UNLIKE)
    steps = torch.cat([torch.zeros_like(direction), steps * aliases.unsqueeze(-1)], dim=1)
    step = steps[:, :1]
    if level:
        fits = nn.functional.pad(alike * aliases, (1, 0), value=1)
        lowest = (fits + areas(axes, direction + steps)).argmax(1)
        step = steps.take_along_dim(lowest[:, None, None], dim=1)
    return step, wrapped(axes, steps - step).abs().amax(1, keepdim=True)
