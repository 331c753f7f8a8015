"""The result of a calibration, and what its data cannot settle."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.messages import option
from .._utils.tensors import squared_magnitude
from ..estimators.base.estimator import Estimator
from ..geometry.angles import unit_vectors
from ..geometry.arrays import has_plane_waves
from ..geometry.grids import Grid
from .fit import Fit, Linearization, Scene
from .start import coarse_directions
from .subspaces import Subspaces

# A combination of faults is open if the data says less of it than this many times the prior does.
OPEN_INFORMATION = 3.0
# Errors in a direction, as the radians that they turn its steering vector; a beam is about 3. From
# the first on, open faults matter. From the second on, the whole uncertainty deserves a word.
OPEN_TURN, LARGE_TURN = 0.01, 0.1
# A direction counts as a distinct one if it holds this share of the sources.
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` returns.

    A misfit is the RMS relative error of a sensor's response that would explain what the model
    leaves of a block, noise included: 0.1 is about 0.5 dB and 5°. It is the median over the blocks
    that were held out of the fit.

    Attributes:
        model: a `GCB` with the likelihood refinement, ready to call or to `save`. Its `weighting`
            holds the gains, phases and noise levels, and its `array` any coupling and positions.
        misfit_before: of the nominal array.
        misfit_after: of the calibrated array.
        angle_error: the standard error, in degrees, that the calibration adds to a typical
            direction among those seen. It is infinite if the data cannot settle the directions.
        unsettled: a sentence for each thing that the data leaves open, with its remedy.
        used: `(...)` whether each block held a source and agreed with the others.
        outliers: `(...)` whether it held a source, but fitted far worse than the others.
    """

    model: Estimator
    misfit_before: float
    misfit_after: float
    angle_error: float
    unsettled: tuple[str, ...]
    used: Tensor
    outliers: Tensor


def what_is_settled(fit: Fit, grid: Grid, scale: float) -> tuple[float, tuple[str, ...]]:
    """`Calibration.angle_error` and `Calibration.unsettled`."""
    seen = fit.scene.directions[fit.scene.found & fit.agreeing.unsqueeze(-1)]
    if len(seen) == 0:
        raise ValueError(
            "the array has too few sensors for these sources: every block fits any faults; use "
            "blocks with fewer sources, or search azimuth alone"
        )
    degrees, turns, open_turns = (float(each.median()) for each in _direction_errors(fit, seen))
    distinct, anchored = _count_distinct(seen, scale / 2), bool(fit.scene.known.isfinite().any())
    # Two directions fit as well when both are reversed and swapped, however sharp each optimum is.
    if open_turns > OPEN_TURN or (distinct <= 2 and not anchored):
        return math.inf, _causes(fit, distinct, anchored)
    if turns > LARGE_TURN:
        return degrees, (
            f"the data settles the directions only to about {degrees:.2g}°: use more blocks, "
            f"stronger sources or more widely spread ones, or give more as {option('known')}",
        )
    elsewhere = _direction_errors(fit, coarse_directions(grid, scale / 2))[1] > LARGE_TURN
    if (share := float(elsewhere.double().mean())) > 0.1:
        return degrees, (
            f"the calibration holds near the directions that were seen, but is uncertain in "
            f"{share:.0%} of those that are searched: add blocks with sources there",
        )
    return degrees, ()


def _direction_errors(fit: Fit, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For lone sources in `(M, D)` directions, the `(M,)` errors that the faults' would cause.

    They come in degrees, as a turn of the steering vector, and as the open faults' part of that.
    """
    points = directions.unsqueeze(1)
    vectors = fit.faults.response(points)[0].mT
    vectors = vectors * squared_magnitude(vectors).sum(1, keepdim=True).clamp_min(1e-300).rsqrt()
    ones = torch.ones(len(points), dtype=torch.float64)
    scene = Scene(Subspaces(vectors, ones), points, ones.bool().unsqueeze(-1), points * torch.nan)
    here = Linearization(fit.faults, scene)
    shifts = here.normal_equations(ones, here.residual)[2] @ fit.modes
    shifts = shifts * (fit.information + 1).rsqrt()
    turns = (shifts * (here.by_directions.mT @ here.by_directions @ shifts)).sum(1).clamp_min(0)
    open_turns = turns[:, fit.information < OPEN_INFORMATION]
    return shifts.norm(dim=(1, 2)), turns.sum(-1).sqrt(), open_turns.sum(-1).sqrt()


def _count_distinct(directions: Tensor, separation: float) -> int:
    """The number of clusters, of this radius in degrees, that hold a fair share of the sources."""
    vectors = unit_vectors(directions[:: len(directions) // 1000 + 1])
    near = vectors @ vectors.T > math.cos(math.radians(separation))
    count, least = 0, max(LEAST_SHARE * len(vectors), 1)
    while (members := near.sum(-1)).max() >= least:
        count, near = count + 1, near & ~near[members.argmax()]
    return count


def _causes(fit: Fit, distinct: int, anchored: bool) -> tuple[str, ...]:
    faults, axes = fit.faults, fit.scene.directions.shape[-1]
    remedy = f"give one source's direction as {option('known')}"
    if anchored:
        remedy = f"give further directions, well apart, as {option('known')}"
    points = faults.nominal.phase_positions()[0, :, : axes + 1]
    flat = torch.linalg.matrix_rank(points - points.mean(0), rtol=0.02) <= axes
    free = ["coupling"] * bool(len(faults.pairs)) + ["positions"] * bool(faults.position_axes)
    needed = len(faults.noise) + 2 if len(faults.pairs) else 3 + faults.position_axes

    causes = []
    if distinct < needed:
        causes.append(
            f"the sources come from only {distinct} distinct direction(s), which cannot be told "
            f"from the faults: add blocks from other directions, or {remedy}"
        )
    if flat and has_plane_waves(faults.nominal) and not anchored:
        causes.append(
            f"a phase ramp along a {'line' if axes == 1 else 'flat array'} cannot be told from a "
            f"shift of all directions, so the least ramp was taken: {remedy}"
        )
    if free and not (anchored and causes):
        causes.append(
            f"with the {' and '.join(free)} free, a common rotation or stretch of all directions "
            f"fits as well, so the one nearest the nominal array was taken: {remedy}"
        )
    return tuple(causes) or (
        f"the sources are too weak or too close together to tell their directions from the "
        f"faults: add blocks from other directions, or {remedy}",
    )
