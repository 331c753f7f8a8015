"""The search with restarts, for the items that `fixed_depth.py` leaves in doubt.

`kernels/cpu/likelihood_search.py` mirrors it.
"""

from enum import IntEnum

import torch
from torch import Tensor

from ..._utils.devices import may_be_any
from ..._utils.tensors import squared_magnitude
from ..interference import Interference, NodeForms
from ..iteration import choose
from ..observation import Observation
from ..projection import Projection, project, similarities
from .addition import highest_point, over_bins
from .cost import deterministic_cost, resolution
from .newton import Candidate, descend

# Newton steps for a candidate, and for the winner.
TRIAL_STEPS, FINAL_STEPS = 8, 12
# By how many standard deviations of the noise in one beam a challenger must fit better.
MARGIN = 1.5
# A source that keeps this much cos² with its old steering vector has not changed its peak.
SAME_PEAK = 0.5
# From this cos², two starts lead to the same optimum.
SAME_SPOT = 0.9
# A floor on aᴴ P⊥ a / N, so that the scan does not peak right beside a source that is nulled.
MIN_PROJECTED_SHARE = 1e-3
# Sources with this squared correlation add up their side lobes, so the highest peak may be false.
COHERENT = 0.25
# They get this many more starts, of which the best few are stepped.
SEEDS, RESTARTS = 16, 4
# A growing model gets those starts only up to this many sources.
MAX_GROWN_RESTART = 3


class Depth(IntEnum):
    """How far from its start a search looks."""

    #: Newton's method alone.
    LOCAL = 0
    #: One more source, where it explains most. Only coherent sources are sought again.
    GROW = 1
    #: Everywhere.
    GLOBAL = 2


def best_fit(
    observation: Observation, directions: Tensor, found: Tensor, depth: Depth
) -> Candidate:
    """The sources of least deterministic cost that are found from the `(B, K, D)` directions."""
    initial = NodeForms.initial(Interference(observation))
    if depth == Depth.GROW:
        best = descend(observation, directions, found, 0)
        grown = _replaced(initial, best, observation.num_sources - 1)
        best = choose(grown.cost.isfinite(), grown, best)
        unsure = are_coherent(project(observation, best.directions, best.found)) & best.found.all(1)
    else:
        best = descend(observation, directions, found, TRIAL_STEPS)
        built = best._replace(found=torch.zeros_like(best.found))
        for place in range(observation.num_sources):
            trial = _replaced(initial, built, place)
            built = choose(trial.cost.isfinite(), trial, built)
        unsure = torch.ones_like(found[:, 0])
        best = _better(observation, best, built, unsure)
    if not may_be_any(unsure):
        return best

    first = best
    for place in range(observation.num_sources):
        trial = _replaced(initial, best, place)
        old, new = (
            observation.steering_towards(candidate.directions[:, place : place + 1])
            for candidate in (best, trial)
        )
        best = _better(observation, best, trial, similarities(old, new)[:, 0, 0] < SAME_PEAK)
    # In a wideband covariance, the side lobes of different bins do not line up.
    restarts = depth == Depth.GLOBAL or observation.num_sources <= MAX_GROWN_RESTART
    if restarts and observation.covariance.shape[1] == 1 and observation.num_sources > 1:
        best = _restarted(initial, best)
    return choose(unsure, best, first)


def are_coherent(fit: Projection) -> Tensor:
    """`(B,)` whether any two of the sources are strongly correlated, in the first bin."""
    sources = fit.sources()[:, 0]
    powers = sources.diagonal(dim1=1, dim2=2).real
    coherent = squared_magnitude(sources) > COHERENT * powers.unsqueeze(1) * powers.unsqueeze(2)
    return coherent.triu(1).flatten(1).any(1)


def beam_deviation(observation: Observation, fit: Projection) -> tuple[Tensor, Tensor]:
    """`(B,)` the noise's standard deviation in one beam, and the least gain that is no rounding.

    Both are in the unit of the deterministic cost. The noise in one beam varies by σ² / √L. L is
    not known, but the residual matrix E shows it, as ‖E − σ² P⊥‖² is about (N − K)² σ⁴ / L.
    """
    residual, scatter = fit.moments()
    weights = deterministic_cost(observation, residual)[1]
    deviation = (scatter * weights.square()).sum(1).sqrt() / fit.dimension[:, 0]
    return deviation, resolution(observation) * weights.sum(1)


def margin(best: Candidate, challenger: Candidate, distant: Tensor, deviation: Tensor) -> Tensor:
    """`(B,)` by how much a challenger must fit better, given its `beam_deviation`.

    Only one that is on `distant` peaks and adds no source needs a margin.
    """
    contested = distant & (challenger.found.sum(-1) <= best.found.sum(-1))
    return MARGIN * deviation * contested


def _restarted(initial: NodeForms, best: Candidate) -> Candidate:
    """Where sources are coherent or missing, the best of the candidate and of others from seeds."""
    observation = initial.observation
    tables, wanted = observation.tables, observation.wanted
    coherent = are_coherent(project(observation, best.directions, best.found))
    restart = (coherent | (wanted & ~best.found).any(1)) & (observation.counts > 1)
    if not may_be_any(restart):
        return best

    heights = initial.on_grid()[0][:, 0, tables.seeds]
    seeds = tables.seeds[heights.topk(min(SEEDS, heights.shape[1])).indices]
    places = torch.arange(observation.num_sources, device=seeds.device)
    starts, costs = [], []
    for seed in seeds.unbind(1):
        directions = tables.directions[seed].unsqueeze(1).expand_as(best.directions)
        valid = restart
        for place in range(1, observation.num_sources):
            directions, above_noise = _best_addition(
                initial, directions, wanted & (places < place), place
            )
            valid = valid & (above_noise | ~wanted[:, place])
        starts.append(directions)
        cost = project(observation, directions, wanted).residual[:, 0]
        costs.append(torch.where(valid, cost, torch.inf))
    lowest, ranks = torch.stack(costs, 1).topk(min(RESTARTS, len(costs)), largest=False)
    chosen = torch.stack(starts, 1).take_along_dim(ranks[..., None, None], 1)
    for start, valid in zip(chosen.unbind(1), lowest.isfinite().unbind(1), strict=True):
        trial = choose(valid, descend(observation, start, wanted, TRIAL_STEPS), best)
        best = _better(observation, best, trial, valid)
    return best


def _replaced(initial: NodeForms, candidate: Candidate, place: int) -> Candidate:
    """The candidate with one source sought again, and then stepped.

    Its cost is infinite where the item wants no source there, or nothing stands above the noise.
    """
    observation = initial.observation
    here = torch.arange(observation.num_sources, device=candidate.found.device) == place
    others = candidate.found & ~here
    directions, above_noise = _best_addition(initial, candidate.directions, others, place)
    above_noise = above_noise & (place < observation.counts)
    trial = descend(observation, directions, others | (here & above_noise[:, None]), TRIAL_STEPS)
    return trial._replace(cost=torch.where(above_noise, trial.cost, torch.inf))


def _best_addition(
    initial: NodeForms, directions: Tensor, others: Tensor, place: int
) -> tuple[Tensor, Tensor]:
    """Put one source where it explains most beside the `(B, K)` others.

    This is `addition_scan` by rank-one updates. They cost K N for each grid point in place of
    N², which matters over the many restarts, but they need the widest precision.

    Returns the new directions, and the `(B,)` mask of where that is more than the noise.
    """
    observation = initial.observation
    fit = project(observation, directions, others)
    interference, forms = Interference(observation), initial
    for other, steering in enumerate(fit.steering.split(1, dim=2)):
        if other != place:
            interference = interference.null(steering, others[:, other])
            forms = forms.after(interference.updates[-1])
    output, outside = forms.on_grid()
    outside = outside.clamp_min(MIN_PROJECTED_SHARE * fit.steering.shape[-1])
    scan, noise = output / outside, fit.noise + resolution(observation)
    scan, level = over_bins(observation, scan, noise, fit.residual)
    height, new = highest_point(observation, scan)
    return directions.slice_scatter(new, 1, place, place + 1), height[:, 0] > level


def _better(
    observation: Observation, best: Candidate, challenger: Candidate, distant: Tensor
) -> Candidate:
    """The challenger where it fits better by the `margin`, and by more than rounding."""
    fit = project(observation, challenger.directions, challenger.found)
    deviation, rounding = beam_deviation(observation, fit)
    needed = margin(best, challenger, distant, deviation) + rounding
    return choose(challenger.cost < best.cost - needed, challenger, best)
