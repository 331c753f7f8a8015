"""The likelihood search of fixed depth, unrolled, with parameters to learn."""

import math

import torch
from torch import Tensor, nn

from .._utils.tensors import whole_number
from ..geometry.angles import unit_vectors, wrap_azimuth
from ..search.likelihood.cost import resolution
from ..search.likelihood.fixed_depth import LEAST_SHARE
from ..search.likelihood.optima import LOADING
from ..search.likelihood.scoring import (
    Projection,
    addition_scan,
    project,
    scoring_step,
    with_source,
)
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
        sizes, dampings = (
            each.to(coarse.scale).exp() for each in (self.log_sizes, self.log_dampings)
        )
        fit = self._with_addition(coarse, None, 0)
        for place in range(1, observation.num_sources):
            for step in range((place - 1) * self.steps, place * self.steps):
                move = scoring_step(coarse, fit, None, sizes[step], dampings[step])
                fit = project(coarse, move.directions, fit)
            fit = self._with_addition(coarse, fit, place)
        for step in range(-self.final_steps, 0):
            stochastic = step >= -(self.final_steps // 2)
            loading = LOADING * fit.noise + resolution(coarse) if stochastic else None
            move = scoring_step(coarse, fit, loading, sizes[step], dampings[step])
            fit = project(coarse, move.directions, fit)
        return Sources.towards(observation, fit.directions.to(observation.scale), fit.found)

    def extra_repr(self) -> str:
        return f"{self.num_sources}, steps={self.steps}, final_steps={self.final_steps}"

    def _with_addition(
        self, observation: Observation, fit: Projection | None, place: int
    ) -> Projection:
        floor, temperature = (
            each[place].to(observation.scale).exp()
            for each in (self.log_floors, self.log_temperatures)
        )
        scan, level = addition_scan(observation, fit, floor)
        heights, points = scan.topk(min(CANDIDATES ** len(observation.grid.shape), scan.shape[1]))
        direction = _soft_top(observation, heights, points, temperature)
        return with_source(observation, fit, direction, heights[:, 0] > level)


def _soft_top(
    observation: Observation, heights: Tensor, points: Tensor, temperature: Tensor
) -> Tensor:
    """`(B, 1, D)` the weighted mean of the `(B, C)` points on the peak of the first."""
    directions = observation.tables.directions[points]
    vectors = unit_vectors(directions[..., : len(observation.grid.ranges())])
    apart = (vectors - vectors[:, :1]).norm(dim=-1) > 2 * observation.tables.longest_step
    scores = heights.clamp_min(resolution(observation)).log() / temperature
    weights = scores.masked_fill(apart, -torch.inf).softmax(1).unsqueeze(-1)
    return directions[:, :1] + (weights * wrap_azimuth(directions - directions[:, :1])).sum(1, True)
