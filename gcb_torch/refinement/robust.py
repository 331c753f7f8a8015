"""The likeliest sources on an imperfect array, when K may also be too large."""

from dataclasses import replace

import torch
from torch import Tensor

from .._utils.devices import any_of_each, is_exhaustive, may_be_any, may_wait
from ..search.bins import combine_bins
from ..search.iteration import choose, put, take
from ..search.likelihood.collisions import collisions
from ..search.likelihood.search import Depth
from ..search.observation import Observation
from ..search.peaks import highest_peaks
from ..search.projection import project
from ..search.sources import Sources
from .detection import detect
from .leakage import ImperfectData
from .optimum import likeliest_sources
from .significance import SourceTest
from .spread import joined, neighbours

# A source that the caller has asked for needs less evidence than one that is counted.
FALSE_ALARMS = 0.05
# Spare sources may stay in the fit while they inflate no source's variance by more than this.
MAX_SPARE_INFLATION = 1.3
# An eigenvalue is left over if it is this many times the mean of the rest. Noise stays under that
# from L = 3N up, and a false alarm costs only time.
MIN_UNUSED_EIGENVALUE = 2.5
# The most sources that are counted unless more are asked for, which bounds the work.
DEFAULT_MOST = 16


def robust_sources(
    observation: Observation, start: Tensor, present: Tensor, calibration_error: float
) -> Sources:
    """The sources that are found from the `(B, K, D)` directions that are `present`."""
    data = ImperfectData.of(observation, calibration_error)
    searched = data.for_search()
    rough = likeliest_sources(searched, start, present, Depth.GLOBAL)
    directions, found = rough.directions, rough.found

    # A spare source next to a real one can split it, or move it far, to fit a little noise.
    rank = data.floor.rank.amin(1)
    inflation = project(observation, directions.detach(), found).inflation().amax(-1)
    doubtful = (rank < observation.counts) & (inflation > MAX_SPARE_INFLATION)
    may_split = may_wait(found)
    if may_split and not is_exhaustive(found):
        may_spare, may_split = any_of_each(doubtful, _may_be_split(data, directions, found))
    else:
        may_spare = may_be_any(doubtful)
    if may_spare:
        test = SourceTest(None, calibration_error, FALSE_ALARMS, trusts_rank=True)
        fewer, significant = detect(data, test, doubtful)
        reduced = doubtful & (significant.sum(-1) < found.sum(-1))
        directions, found = choose(reduced, (fewer, significant), (directions, found))
    sources = polish(data, directions, found)
    if may_split:
        sources = _without_split_sources(data, sources)
    short = sources.found.sum(-1) < rough.found.sum(-1)
    if not may_be_any(short):
        return sources
    return _with_spares(observation, sources, short)


def _without_split_sources(data: ImperfectData, sources: Sources) -> Sources:
    """The sources, or the strongest counted ones where several stand for one that is spread.

    Such a source has more eigenvalues than K, and its parts push out a weaker source. This waits.
    """
    observation, asked = data.measured, data.measured.counts
    if not len(items := _may_be_split(data, sources.directions, sources.found).nonzero()[:, 0]):
        return sources
    most = max(_most_parts(observation), observation.num_sources)
    some = replace(observation.select(items), num_sources=most, counts=torch.full_like(items, most))
    data = ImperfectData.of(some, data.calibration_error)
    parts = polish(data, *detect(data, SourceTest(None, data.calibration_error, FALSE_ALARMS)))
    whole = joined(data, parts)
    better = (whole.found != parts.found).any(-1) & (whole.found.sum(-1) >= asked[items])
    whole = strongest(whole, some.scale, observation.num_sources)
    wanted = whole.found & observation.wanted[items]
    whole = replace(whole, found=wanted, powers=whole.powers * wanted.unsqueeze(1))
    return put(sources, items, choose(better, whole, take(sources, items)))


def _may_be_split(data: ImperfectData, directions: Tensor, found: Tensor) -> Tensor:
    """`(B,)` mask of the items in which two sources are neighbours, or an eigenvalue is left."""
    observation, asked, most = data.measured, data.measured.counts, _most_parts(data.measured)
    if observation.num_sources < 2 or most < 3:
        return torch.zeros_like(found[:, 0])
    values, _, power, _ = data.floor
    following = values.take_along_dim(asked[:, None, None], dim=-1)[..., 0] / power
    crowded = neighbours(observation, directions, found).tril(-1).any(-1).any(-1)
    crowded &= data.floor.rank.amax(1) == asked
    return (asked > 1) & (asked < most) & (crowded | (following.mean(1) > MIN_UNUSED_EIGENVALUE))


def _most_parts(observation: Observation) -> int:
    return min(observation.covariance.shape[-1] - 1, DEFAULT_MOST, observation.grid.size)


def strongest(sources: Sources, scale: Tensor, count: int) -> Sources:
    """The `count` sources with the most power, in bins of the `(B, F)` scale, strongest first."""
    powers = (sources.powers.detach() * scale.unsqueeze(-1)).sum(1)
    places = powers.masked_fill(~sources.found, -1).topk(count).indices
    return Sources(
        sources.directions.take_along_dim(places.unsqueeze(-1), dim=1),
        sources.found.gather(1, places),
        sources.powers.take_along_dim(places.unsqueeze(1), dim=-1),
        sources.noise_power,
    )


def polish(data: ImperfectData, directions: Tensor, found: Tensor) -> Sources:
    """The sources at the optimum nearest these directions, with powers as they were measured.

    On an imperfect array, two sources that end in one direction become one, or are parted.
    """
    observation = data.for_accuracy(project(data.equalized, directions, found))
    places = found.shape[1]
    observation = replace(
        observation, num_sources=places, counts=observation.counts.clamp_max(places)
    )
    best = likeliest_sources(observation, directions, found, Depth.LOCAL)
    if data.calibration_error == 0:
        return Sources.towards(data.measured, best.directions, best.found)
    repeated, moves = collisions(data.equalized, best.directions, best.found, data.floor.power)
    if may_be_any(repeated):
        kept, order = (best.found & ~repeated).sort(descending=True, stable=True)
        start = best.directions.take_along_dim(order.unsqueeze(-1), dim=1)
        best = likeliest_sources(observation, start, kept, Depth.LOCAL)
        moves = collisions(data.equalized, best.directions, best.found, data.floor.power)[1]
    parted = observation.grid.confined(best.directions + moves)
    return Sources.towards(data.measured, parted, best.found)


def _with_spares(observation: Observation, sources: Sources, wanted: Tensor) -> Sources:
    """The sources, filled up with the highest peaks of their residual for the `(B,)` items.

    A spare source gets the power that a plain beam sees above the noise. The rest do not change.
    """
    projector = project(observation, sources.directions, sources.found).projector()
    sensors = projector.shape[-1]
    residual = projector @ observation.covariance @ projector / sensors**2
    with torch.no_grad():
        spectrum = combine_bins(observation.quadratic_form(residual).clamp_min(0), observation)
        peaks = highest_peaks(spectrum, observation.tables.topology, observation.num_sources)
    places = torch.arange(observation.num_sources, device=peaks.device)
    places = places - sources.found.sum(-1, keepdim=True)
    peaks = peaks.gather(1, places.clamp_min(0))
    spare = wanted.unsqueeze(-1) & observation.wanted & (places >= 0) & (peaks >= 0)

    vectors = observation.steering_at(peaks)
    excess = residual - projector * (sources.noise_power / sensors**2)[..., None, None]
    powers = torch.linalg.vecdot(vectors, vectors @ excess.mT).real.clamp_min(0)
    return Sources(
        torch.where(spare.unsqueeze(-1), observation.directions_at(peaks), sources.directions),
        sources.found | spare,
        torch.where(spare.unsqueeze(1), powers, sources.powers),
        sources.noise_power,
    )
