"""The likelihood search of fixed depth, which also tells which items need more than it gives.

Sources are added one at a time where they explain most, and after each all take a few steps
together. `kernels/cpu/likelihood_search.py` has the same main path, with exact Newton steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.devices import is_exhaustive, on_host
from ..iteration import choose
from ..observation import Observation
from ..projection import Projection, project, similarities
from .addition import add_source, addition_scan
from .cost import cost_of, deterministic_cost, stochastic_loading
from .newton import Candidate
from .optima import BLEND_STEPS, Optima
from .scoring import Move, scoring_step
from .search import SAME_SPOT, are_coherent, beam_deviation, margin

# Steps after each source that is added.
BUILD_STEPS = 2
# Steps on the deterministic cost and then on the stochastic one, once all sources are there.
DETERMINISTIC_STEPS, STOCHASTIC_STEPS = 1, 3
# Steps from a start that nothing has improved yet, and after counting has added a source.
LOCAL_STEPS, GROWTH_STEPS = 3, 3
# Peaks that disagree raise no doubt if they fit worse by `DECISIVE` deviations of the noise, and no
# beam of the residual exceeds `WHITE_PEAK` deviations. That takes many sensors for each source.
DECISIVE, WHITE_PEAK, SENSORS_PER_SOURCE = 8.0, 4.5, 4
# The search has converged if its last step is this share of the longest; or for counting, if that
# step gained this share of the noise power.
SETTLED_LENGTH, SETTLED_GAIN = 2e-3, 1e-3
# Single precision serves while the noise, and each source per sensor, exceed so many roundings.
NOISE_ROUNDINGS, SOURCE_ROUNDINGS = 500, 4000


def fixed_depth_optima(
    observation: Observation,
    start: Tensor,
    present: Tensor,
    everywhere: bool,
    build: Callable[[Observation, Projection], Projection] | None = None,
) -> tuple[Optima, Tensor, Tensor]:
    """Both optima, near the `(B, K, D)` directions that are `present` or else `everywhere`.

    `build` gives the rival of the fit at those directions, in place of the one that is built here.

    Returns:
        The optima, the `(B,)` mask of the items that need restarts, and that of the items that
        need more steps or more digits. The masks mean nothing unless the search is exhaustive.
    """
    fit = given = project(observation, observation.grid.confined(start), present)
    lost = torch.zeros_like(present[:, 0])
    if everywhere:
        built = _built(observation) if build is None else build(observation, given)
        fit, lost = _winner(observation, given, built)
    first = stepped(observation, fit, DETERMINISTIC_STEPS if everywhere else LOCAL_STEPS)[0]
    loading = stochastic_loading(observation, first)
    second, move = stepped(observation, first, STOCHASTIC_STEPS, loading)

    blend = torch.ones_like(first.noise[:, 0])
    high = cost_of(observation, second)
    if everywhere:
        # From the first optimum towards the second, the deterministic cost rises as a parabola.
        allowed, low = cost_of(observation, given), cost_of(observation, first)
        share = ((allowed - low) / (high - low)).clamp_min(0).sqrt().nan_to_num(0)
        blend = torch.where(high <= allowed, 1, (share * BLEND_STEPS).floor() / BLEND_STEPS)
    blend = blend.clamp_max(1) * (high < torch.inf)
    optima = Optima(first.directions, second.directions, blend, first.found)
    if not is_exhaustive(blend):
        return optima, lost, lost
    coherent, imprecise = _doubts(first)
    rough = (move.step.abs().amax(1) > SETTLED_LENGTH * observation.tables.longest_step) | imprecise
    rough = rough | ~high.isfinite()
    if everywhere:
        lost = lost | coherent | imprecise
    usable = observation.counts > 0
    return optima, lost & usable, rough & usable


def fixed_depth_growth(
    observation: Observation, directions: Tensor, present: Tensor
) -> tuple[Projection, Tensor]:
    """The fit with one more source, and the `(B,)` mask of the items that need a closer look."""
    before = None
    if directions.shape[1]:
        before = project(observation, observation.grid.confined(directions), present)
    fit, move = stepped(observation, add_source(observation, before), GROWTH_STEPS)
    coherent, imprecise = _doubts(fit)
    unit = (fit.noise * deterministic_cost(observation, fit.residual)[1]).sum(1)
    doubtful = coherent | imprecise | ((move.step * move.slope).sum(1).abs() > SETTLED_GAIN * unit)
    return fit, (doubtful | ~cost_of(observation, fit).isfinite()) & fit.found.all(1)


def _built(observation: Observation) -> Projection:
    built = None
    for _ in range(observation.num_sources):
        built = stepped(observation, add_source(observation, built), BUILD_STEPS)[0]
    assert built is not None
    return built


def stepped(
    observation: Observation, fit: Projection, steps: int, loading: Tensor | None = None
) -> tuple[Projection, Move]:
    """The fit after so many steps, and the last of them."""
    # A distance or a speed often lies outside its range. The exhaustive search mends that later.
    holds_edges = observation.grid.extra_axis is not None and not is_exhaustive(fit.found)
    for _ in range(steps):
        move = scoring_step(observation, fit, loading, holds_edges=holds_edges)
        fit = move.fit
    return fit, move


def _winner(
    observation: Observation, given: Projection, built: Projection
) -> tuple[Projection, Tensor]:
    """The better of two fits, and the `(B,)` mask of the items where that is in doubt.

    Built sources on other peaks than the given ones must fit better by more than noise explains.
    """
    best, challenger = (
        Candidate(each.directions, each.found, cost_of(observation, each))
        for each in (given, built)
    )
    sensors, counts = built.steering.shape[-1], built.found.sum(-1)
    deviation = beam_deviation(observation, built)[0]
    matched = similarities(given.steering, built.steering) > SAME_SPOT
    apart = (observation.wanted & ((matched.sum(1) != 1) | (matched.sum(2) != 1))).any(1)
    gain = best.cost - challenger.cost
    winner = choose(gain > margin(best, challenger, apart, deviation), challenger, best)
    matters = apart.any() if on_host(apart) else is_exhaustive(apart)
    if matters and observation.num_sources * SENSORS_PER_SOURCE <= sensors:
        scan, level = addition_scan(observation, built)
        white = scan.amax(-1) < level + WHITE_PEAK * deviation
        if observation.sensors is not None:
            white = white & (counts * SENSORS_PER_SOURCE <= observation.sensors.sum(-1))
        apart = apart & ~(white & (gain > DECISIVE * deviation) & (counts == observation.counts))
    return project(observation, winner.directions, winner.found), apart


def _doubts(fit: Projection) -> tuple[Tensor, Tensor]:
    """`(B,)` masks: whether two sources are coherent, and whether the precision falls short."""
    powers = fit.sources().diagonal(dim1=-2, dim2=-1).real
    rounding = torch.finfo(powers.dtype).eps
    faint = powers.amax(1) < SOURCE_ROUNDINGS * rounding * fit.inflation().square()
    return are_coherent(fit), faint.any(1) | (fit.noise.amax(1) < NOISE_ROUNDINGS * rounding)
