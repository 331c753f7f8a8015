"""The likelihood search of fixed depth, unrolled, with parameters to learn."""

import functools
import math

import torch
from torch import Tensor, nn

from .._utils.tensors import whole_number
from ..geometry.angles import unit_vectors
from ..geometry.axes import RECIPROCALS, split, wrapped
from ..search.likelihood.addition import LEAST_SHARE, add_source
from ..search.likelihood.cost import resolution, stochastic_loading
from ..search.likelihood.scoring import scoring_step
from ..search.observation import Observation, on_coarse_grid
from ..search.sources import Peaks, Sources
from .base import Refinement

INITIAL_DAMPING, INITIAL_TEMPERATURE = 1e-4, 1e-2
# A new source starts at a weighted mean of this many of the scan's highest points, for each axis.
CANDIDATES = 5


class UnrolledLikelihood(Refinement):
    """The search of `LikelihoodRefinement` as a network of fixed depth, to be trained.

    Sources are added one at a time where they explain most, with `steps` Gauss–Newton steps of all
    after each, and `final_steps` at the end, of which the last half are on the stochastic
    likelihood. There are no restarts, and the estimator's peaks are not used, so `Bartlett` is the
    cheapest estimator to put it in. Gradients of any order flow through every step, and `train()`
    and `eval()` do the same.

    What is learned, all as logarithms: each step's size and damping; and for each source's
    selection, the floor under the scan's denominator and the temperature of the soft maximum that
    places it between grid points.

    Args:
        num_sources: the largest K that it will be used for.
        steps: after each source but the last.
        final_steps: after the last.
    """

    def __init__(self, num_sources: int, *, steps: int = 2, final_steps: int = 5) -> None:
        super().__init__()
        self.num_sources = whole_number(num_sources, "num_sources")
        self.steps = whole_number(steps, "steps", 0)
        self.final_steps = whole_number(final_steps, "final_steps", 0)
        depth = (self.num_sources - 1) * self.steps + self.final_steps

        def logarithms(size: int, value: float) -> nn.Parameter:
            return nn.Parameter(torch.full((size,), math.log(value)))

        self.log_sizes, self.log_dampings = logarithms(depth, 1), logarithms(depth, INITIAL_DAMPING)
        self.log_floors = logarithms(self.num_sources, LEAST_SHARE)
        self.log_temperatures = logarithms(self.num_sources, INITIAL_TEMPERATURE)

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        if observation.num_sources > self.num_sources:
            raise ValueError(
                f"this UnrolledLikelihood is for at most {self.num_sources} sources, but the "
                f"estimator finds {observation.num_sources}"
            )
        coarse = on_coarse_grid(observation)
        logs = (self.log_sizes, self.log_dampings, self.log_floors, self.log_temperatures)
        sizes, dampings, floors, temperatures = (each.to(coarse.scale).exp() for each in logs)
        picks = [functools.partial(_soft_top, temperature=each) for each in temperatures]
        fit = add_source(coarse, None, floors[0], picks[0])
        for place in range(1, observation.num_sources):
            for step in range((place - 1) * self.steps, place * self.steps):
                fit = scoring_step(coarse, fit, None, sizes[step], dampings[step]).fit
            fit = add_source(coarse, fit, floors[place], picks[place])
        for step in range(-self.final_steps, 0):
            loading = stochastic_loading(coarse, fit) if step >= -(self.final_steps // 2) else None
            fit = scoring_step(coarse, fit, loading, sizes[step], dampings[step]).fit
        return Sources.towards(observation, fit.directions.to(observation.scale), fit.found)

    def extra_repr(self) -> str:
        return f"{self.num_sources}, steps={self.steps}, final_steps={self.final_steps}"


def _soft_top(observation: Observation, scan: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor]:
    """The `Pick` of the weighted mean of the scan's highest points that are on its highest peak."""
    tables, axes = observation.tables, observation.grid.axes
    heights, points = scan.topk(min(CANDIDATES ** len(axes), scan.shape[1]))
    directions = tables.directions[points]
    angles, extra = split(axes, directions)
    vectors = unit_vectors(angles)
    # Along a distance or a speed a peak is one long ridge, but other axes have many peaks.
    if tables.grid.extra_axis not in (None, *RECIPROCALS):
        vectors = torch.cat([vectors, extra / tables.response.extra_unit], dim=-1)
    apart = (vectors - vectors[:, :1]).norm(dim=-1) > 2 * tables.longest_step
    scores = heights.clamp_min(resolution(observation)).log() / temperature
    weights = scores.masked_fill(apart, -torch.inf).softmax(1).unsqueeze(-1)
    offsets = wrapped(axes, directions - directions[:, :1])
    return heights[:, :1], directions[:, :1] + (weights * offsets).sum(1, True)
