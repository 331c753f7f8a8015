"""The likelihood search on either back end, with gradients through its result."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import kernels
from ..search.likelihood.cost import residual_moments
from ..search.likelihood.newton import with_implicit_gradient
from ..search.likelihood.optima import find_optima, interpolate, stochastic_loading
from ..search.likelihood.search import Depth, best_fit
from ..search.observation import Observation
from ..search.sources import Sources


def likeliest_sources(
    observation: Observation, start: Tensor, present: Tensor, depth: Depth
) -> Sources:
    """The likeliest sources, searching from the `(B, K, D)` directions that are `present`.

    The present ones come first, and the observation is in the widest precision.
    """
    start = start.detach().to(observation.covariance.real.dtype)
    if observation.use_kernels and observation.tables.response.plane:
        optima, sources = kernels.likelihood.refine(observation, start, present, depth)
        if not observation.needs_gradient:
            return sources
    else:
        with torch.no_grad():
            optima = find_optima(observation, start, present, depth)
    first, second, blend, found = optima
    if observation.needs_gradient:
        first = with_implicit_gradient(observation, first, found)
        loading = stochastic_loading(observation, first, found)
        second = with_implicit_gradient(observation, second, found, loading)
    return Sources.towards(observation, interpolate(first, second, blend), found)


def with_one_more_source(observation: Observation, directions: Tensor) -> tuple[Tensor, ...]:
    """The best fit with one source more than the `(B, k, D)` directions.

    Returns:
        Its `(B, k + 1, D)` directions, the `(B,)` mask of the items that had room for another
        source, and the two `residual_moments`.
    """
    start = torch.cat(
        [directions, observation.tables.directions[:1].expand(len(directions), 1, -1)], dim=1
    )
    count, usable = start.shape[1], observation.counts > 0
    observation = replace(observation, num_sources=count, counts=count * usable)
    present = (torch.arange(count, device=usable.device) < count - 1) & usable.unsqueeze(-1)
    if observation.use_kernels and observation.tables.response.plane:
        grown, found, *moments = kernels.likelihood.grow(observation, start, present)
    else:
        best = best_fit(observation, start, present, Depth.GROW)
        grown, found = best.directions, best.found
        moments = list(residual_moments(observation, grown, found))
    return grown, found.all(-1), *moments
