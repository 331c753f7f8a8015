"""The likelihood search on either back end, with gradients through its result."""

from dataclasses import replace

import torch
from torch import Tensor

from .._utils.devices import is_exhaustive, may_wait, widest_real
from ..kernels import jobs
from ..search.iteration import put, take
from ..search.likelihood.cost import stochastic_loading
from ..search.likelihood.fixed_depth import fixed_depth_growth, fixed_depth_optima
from ..search.likelihood.newton import with_implicit_gradient
from ..search.likelihood.optima import Optima, converge, cost_at, interpolate
from ..search.likelihood.search import FINAL_STEPS, Depth, best_fit
from ..search.likelihood.starts import rival_fit
from ..search.observation import Observation, in_working_precision, on_coarse_grid
from ..search.projection import project
from ..search.sources import Sources

# Newton steps that bring double-precision input to its optimum, where no result may be read.
BLIND_STEPS = 2
# With no float64, restarts mislead unless the noise is at least this share of the power.
MIN_SINGLE_PRECISION_NOISE = 1e-2


def likeliest_sources(
    observation: Observation, start: Tensor, present: Tensor, depth: Depth
) -> Sources:
    """The likeliest sources, searching from the `(B, K, D)` directions that are `present`.

    The present ones come first.
    """
    start, items = start.detach(), None
    if done := jobs.refine_likelihood(observation, start, present, depth):
        optima, sources = done
        if not observation.needs_gradient:
            return sources
    else:
        with torch.no_grad():
            optima, items = _search(observation.detach(), start, present, depth)
    if observation.needs_gradient:
        observation = in_working_precision(observation)
        first, second, blend, found = optima
        first, second = (each.to(observation.covariance.real.dtype) for each in (first, second))
        first = with_implicit_gradient(observation, first, found)
        loading = stochastic_loading(observation, project(observation, first, found))
        second = with_implicit_gradient(observation, second, found, loading)
        return _sources(observation, Optima(first, second, blend, found))
    if observation.scale.shape[1] > 1:
        observation = in_working_precision(observation)
    tables = observation.tables.coarse or observation.tables
    sources = _sources(replace(observation, tables=tables), optima)
    if items is None or observation.covariance.real.dtype == widest_real(start.device):
        return sources
    wide = in_working_precision(observation.select(items))
    return put(sources, items, _sources(wide, take(optima, items)))


def _sources(observation: Observation, optima: Optima) -> Sources:
    directions = interpolate(observation.grid, *optima[:3]).to(observation.covariance.real.dtype)
    return Sources.towards(observation, directions, optima.found)


def _search(
    observation: Observation, start: Tensor, present: Tensor, depth: Depth
) -> tuple[Optima, Tensor | None]:
    """The optima, and the indices of any items that needed more than the search of fixed depth."""
    coarse, everywhere = on_coarse_grid(observation), depth == Depth.GLOBAL
    start = start.to(coarse.covariance.real.dtype)
    build = rival_fit if may_wait(start) and not is_exhaustive(start) else None
    optima, lost, rough = fixed_depth_optima(coarse, start, present, everywhere, build)
    exact = observation.unscaled.dtype == torch.complex128
    if not is_exhaustive(lost):
        if exact:
            allowed = cost_at(observation, start, present) if everywhere else None
            optima = converge(observation, optima.deterministic, optima.found, allowed, BLIND_STEPS)
        return optima, None
    items = _worth_more(coarse, lost | rough | exact, optima.deterministic, optima.found)
    if not len(items):
        return optima, None

    wide = in_working_precision(observation.select(items))
    real = wide.covariance.real.dtype
    start, present = start[items].to(real), present[items]
    best, found = (optima.deterministic[items].to(real), optima.found[items])
    if not everywhere:
        best = start
    elif len(some := lost[items].nonzero()[:, 0]):
        again = best_fit(wide.select(some), start[some], present[some], depth)
        best, found = put((best, found), some, (again.directions, again.found))
    allowed = cost_at(wide, start, present) if everywhere else None
    return put(optima, items, converge(wide, best, found, allowed, FINAL_STEPS)), items


def with_one_more_source(observation: Observation, directions: Tensor) -> tuple[Tensor, ...]:
    """The best fit with one source more than the `(B, k, D)` directions. This waits.

    Returns:
        Its `(B, k + 1, D)` directions, the `(B,)` mask of the items that had room for another
        source, and the two `Projection.moments`.
    """
    start = torch.cat(
        [directions, observation.tables.directions[:1].expand(len(directions), 1, -1)], dim=1
    )
    count, usable = start.shape[1], observation.counts > 0
    observation = replace(observation, num_sources=count, counts=count * usable)
    present = (torch.arange(count, device=usable.device) < count - 1) & usable.unsqueeze(-1)
    if done := jobs.grow_likelihood(observation, start, present):
        grown, found, *moments = done
        return grown, found.all(-1), *moments

    coarse = on_coarse_grid(observation)
    narrow = directions.to(coarse.covariance.real.dtype)
    fit, doubtful = fixed_depth_growth(coarse, narrow, present[:, :-1])
    grown, left, scatter = (each.to(start.dtype) for each in (fit.directions, *fit.moments()))
    result = (grown, fit.found.all(-1), left, scatter)
    if len(items := _worth_more(coarse, doubtful, *fit[:2])):
        some = observation.select(items)
        best = best_fit(some, start[items], present[items], Depth.GROW)
        closer = project(some, best.directions, best.found).moments()
        return put(result, items, (best.directions, best.found.all(-1), *closer))
    return result


def _worth_more(
    observation: Observation, mask: Tensor, directions: Tensor, found: Tensor
) -> Tensor:
    """The indices of the mask's items that the device has the digits to improve. This waits."""
    if widest_real(mask.device) == torch.float32:
        noise = project(observation, directions, found).moments()[0].amin(1)
        mask = mask & (noise > MIN_SINGLE_PRECISION_NOISE * observation.covariance.shape[-1])
    return mask.nonzero()[:, 0]
