"""Refinement by maximum likelihood."""

import torch

from .. import kernels
from ..search.likelihood.newton import with_implicit_gradient
from ..search.likelihood.optima import find_optima, interpolate, stochastic_loading
from ..search.observation import Observation
from ..search.sources import Peaks, Sources
from .base import Refinement


class LikelihoodRefinement(Refinement):
    """Moves all sources together to where they are most likely.

    This removes the estimator's bias, splits merged peaks, and fills in sources for which the
    spectrum had no peak. The noise is taken to be white; the sources may be correlated at will.

    The search maximises the fit tr(P_A R), with P_A the projector on the sources' steering vectors.
    Newton's method runs from the estimator's peaks, and from sources added one at a time, which
    survives a strong interferer. Then each source in turn is taken out and sought again over the
    whole grid, and coherent sources get further starts. A different answer wins only if it fits
    better by more than noise would explain.

    Last, it moves towards the nearest optimum of the stochastic likelihood, which is more accurate
    for weak sources that are close or coherent, as far as the fit stays at least that of the
    estimator's peaks. So the fit never gets worse. Sources stay within the grid's range.

    The work is done in complex128. Gradients go through the optimum, not through the search.
    """

    precise = True

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        if observation.use_kernels:
            optima, sources = kernels.likelihood.refine(observation, peaks.indices)
            if not observation.needs_gradient:
                return sources
        else:
            with torch.no_grad():
                optima = find_optima(observation, peaks.indices)
        first, second, blend, found = optima
        if observation.needs_gradient:
            first = with_implicit_gradient(observation, first, found)
            second = with_implicit_gradient(
                observation, second, found, stochastic_loading(observation, first, found)
            )
        return Sources.towards(observation, interpolate(first, second, blend), found)
