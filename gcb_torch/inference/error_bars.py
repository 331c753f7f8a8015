"""Error bars from what a fit leaves unexplained, whether noise or array errors caused it.

With the sources' covariance S, and G = Dᴴ P⊥ D for the derivatives D of the steering vectors, the
cost's curvature is J = Re(G ∘ Sᵀ). Its slope is a projection of Z = P⊥ R A⁺ᴴ, so Z's other
components show how large the slope's own error is: V = Re(G ∘ Cᵀ) / 2, with C = Zᴴ Z over its
degrees of freedom. The angles' covariance is then J⁻¹ V J⁻¹. None of this needs L.

Only the part of Z that is in phase with P⊥ D moves an angle. That part is the larger where an
array's phases are worse than its gains, and V is raised to it. N − 1 sources leave no such part to
measure, so there C is pooled with what the assumed calibration error and L would give.

That holds near the answer. An alias may fit as well from far away, and at endfire the fit is no
parabola, so `_reach` also tries each source at every point of the grid.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array, arithmetic
from .._utils.devices import resident
from ..geometry.axes import wrapped
from ..refinement.significance import FEWEST_SNAPSHOTS, SourceTest
from ..search.likelihood.cost import LOADING, bin_shares, resolution
from ..search.likelihood.scoring import Linearised, shrunk
from ..search.observation import Observation
from ..search.projection import Projection, project

# Student's t for the probability of ±2 standard deviations of a Gaussian, at 1, 1.5, … 6 degrees of
# freedom. Beyond those, 2 + 2.5 / ν + 3.5 / ν² is within 0.2%.
STUDENT_T = (13.968, 6.418, 4.527, 3.732, 3.307, 3.045, 2.869, 2.743, 2.649, 2.575, 2.517)
_STUDENT_T = torch.tensor(STUDENT_T, dtype=torch.float32, device="cpu")
# A direction that the data put more than this many error bars away is ruled out.
MOST_BARS = 3.0
# The weight of the assumed errors beside one measured degree of freedom. With four in all,
# Student's t is 1.4 times the Gaussian's, and no longer 7 times.
ASSUMED_FREEDOM = 3
# Under this share of the assumed variance, the measured one alone gives the narrower bar:
# ¾ (t₄ / t₁)², with Student's t at 4 and at 1 degree of freedom.
LEAST_RATIO = 0.75 * (STUDENT_T[6] / STUDENT_T[0]) ** 2


def empirical_errors(
    observation: Observation, directions: Tensor, found: Tensor, test: SourceTest
) -> Tensor:
    """`(B, K, D)` errors in the grid's coordinates: two hold the truth 95% of the time.

    They include the distance to the optimum, which is the bias of a less accurate method. An angle
    that the data do not settle gets infinity.
    """
    fit, (count, axes) = project(observation, directions, found), directions.shape[1:]
    noise = fit.noise.clamp_min(resolution(observation))
    # As in the stochastic cost, the combinations of sources that are mostly noise count less.
    heard, signal = shrunk(fit, (1 + LOADING) * noise, LOADING * noise)
    signal, residuals = signal * found[:, None, :, None], fit.nulled(heard.conj())
    linearised, weights = Linearised.of(observation, fit), bin_shares(observation) / noise
    with arithmetic(signal) as ops:
        xp, active, dimension = ops.xp, ops.array(observation.scale) > 0, ops.array(fit.dimension)
        shares, sources, rows = ops.array(weights)[..., None], *map(ops.array, (signal, residuals))
        freedom = _freedom(ops, sources, dimension, axes * ops.array(found), active)
        in_phase = _in_phase(
            ops, linearised, rows, shares, freedom / (freedom - dimension).clip(1, None)
        )
        squares = rows.conj() @ rows.swapaxes(-2, -1)
        if test.calibration_error > 0:
            sampling = ops.array(noise)[..., None, None] / (test.num_snapshots or FEWEST_SNAPSHOTS)
            expected = (test.calibration_error**2 * sources @ sources + sampling * sources) / 2
            assumed = _assumed_freedom(ops, squares, expected, freedom * active.sum(-1)[:, None])
            squares, freedom = squares + assumed[..., None, None] * expected, freedom + assumed
        scatter = linearised.curvature(ops.tensor(squares))
        slope = (ops.array(linearised.slope(heard)) * shares).sum(1)
        curvature = (ops.array(linearised.curvature(signal)) * shares[..., None]).sum(1)
        variance = (ops.array(scatter) * shares[..., None] ** 2).sum(1) / freedom[..., None]

        # With a unit diagonal, an angle without information spoils no other angle's error.
        diagonal, places = curvature.diagonal(0, -2, -1), ops.arange(count * axes)
        informed = ops.array(found)[:, places // axes] & (diagonal > resolution(observation) ** 2)
        unit = xp.where(informed, diagonal**-0.5, 0)
        units = unit[..., None] * unit[..., None, :]
        scaled = units * curvature + (~informed[..., None] & (places[:, None] == places))
        gain = units * ops.array(torch.linalg.inv_ex(ops.tensor(scaled)).inverse)
        spread = (gain @ variance @ gain).diagonal(0, -2, -1).clip(0, None) * in_phase
        freedom = freedom * active.sum(-1)[:, None]
        student = _student_t(ops, freedom) / 2
        errors = (spread * student**2 + (gain @ slope[..., None])[..., 0] ** 2) ** 0.5
        errors = xp.where(informed & (errors < math.pi), errors, math.inf).reshape(directions.shape)
        errors = errors * ops.array(observation.tables.response.units(directions))
        powers, own = (each.diagonal(0, -2, -1).real for each in (sources, squares))
        unit_misfit = (own * shares / powers.clip(resolution(observation), None)).sum(1)
        unit_misfit = unit_misfit * student**2 / freedom
        reach = _reach(ops, observation, fit, residuals, powers, shares, unit_misfit)
        return ops.tensor(
            xp.where(ops.array(found)[..., None], xp.maximum(errors, reach), math.nan)
        )


def _assumed_freedom(ops: Arithmetic, squares: Array, expected: Array, freedom: Array) -> Array:
    """`(B, 1)` the weight of the `expected` Zᴴ Z, where the measured one has under 2 degrees.

    It fades as the two disagree, so an exact array and a rough one are left to their own data.
    """
    measured, assumed = (each[:, 0].diagonal(0, -2, -1).real for each in (squares, expected))
    count = (assumed > 0).sum(-1).clip(1, None)[:, None]
    ratio = (measured / assumed.clip(1e-30, None) * (assumed > 0)).sum(-1)[:, None] / count
    # A pair of sensors shows only its gains, and equal gains say nothing of its phases.
    may_be_ordinary = (count == 1) | (ratio > LEAST_RATIO)
    return ASSUMED_FREEDOM * (2 - freedom).clip(0, None) * may_be_ordinary / ratio.clip(1, None)


def _in_phase(
    ops: Arithmetic, linearised: Linearised, residuals: Array, weights: Array, rarity: Array
) -> Array:
    """`(B, K·D)` Z's variance in phase with P⊥ D over its whole variance, if that is more than 1.

    `rarity` is `(B, 1)` Z's degrees of freedom over those in phase, which the angles have used up.
    """
    across, residuals = ops.array(linearised.across), residuals[:, :, :, None]
    parts = (across.conj() * residuals).real ** 2 / _squared(across).clip(1e-30, None)
    part, whole = (
        (each.sum(-1) * weights[..., None] ** 2).sum(1) for each in (parts, _squared(residuals))
    )
    ratio = (part / whole.clip(1e-30, None)).reshape(len(part), -1) * rarity
    return ratio.clip(1, None)


def _reach(
    ops: Arithmetic,
    observation: Observation,
    fit: Projection,
    residuals: Tensor,
    powers: Array,
    weights: Array,
    unit: Array,
) -> Array:
    """`(B, K, D)` the error bars that reach every other direction that fits a source as well.

    The data show source k as the vector b = Sₖₖ a + Zₖ. With the other sources nulled, let m(θ) be
    what a(θ) leaves of b, so that m is ‖Zₖ‖² at the answer. By the F-test, θ is then
    u = √((m(θ) − ‖Zₖ‖²) / `unit`) error bars away, wherever it lies. A direction that explains less
    than half as much as the answer is ruled out too: the error would have to exceed the signal.

    Args:
        ops: the arithmetic.
        observation: what was fitted.
        fit: the answer.
        residuals: `(B, F, K, N)` Z.
        powers: `(B, F, K)` Sₖₖ.
        weights: `(B, F, 1)` of the bins.
        unit: `(B, K)` the growth of m at one error bar, weighted and over Sₖₖ.
    """
    tables, xp, least = (
        observation.tables.coarse or observation.tables,
        ops.xp,
        resolution(observation),
    )
    grid, count = tables.grid, fit.found.shape[1]
    points = torch.arange(grid.size, device=fit.found.device).unsqueeze(0)
    steering = replace(observation, tables=tables).steering_at(points).mT
    rows = ops.array(torch.cat([fit.filters, fit.beams, residuals.conj()], 2) @ steering)
    inside, beams, heard = (rows[:, :, n * count : (n + 1) * count] for n in range(3))
    # With the others nulled, what is left of a is its part outside them all, and its beam's part.
    outside = steering.shape[-2] - (inside.conj() * beams).real.sum(2)[:, :, None]
    lengths, powers = 1 / ops.array(fit.variances())[..., None], powers[..., None]
    left = (outside + lengths * _squared(beams)).clip(least, None)
    shares = weights[..., None] / powers.clip(least, None)
    excess = (
        (powers**2 * lengths - _squared(heard + powers * lengths * beams) / left) * shares
    ).sum(1)
    excess = _between_points(ops, excess.reshape(*excess.shape[:2], *grid.shape)).reshape(
        excess.shape
    )
    is_rival = excess < (powers**2 * lengths * shares).sum(1) / 2
    bars = xp.where(is_rival, excess / unit[..., None], math.inf).clip(4, None)[..., None] ** 0.5

    apart = abs(ops.array(wrapped(grid.axes, tables.directions - fit.directions.unsqueeze(2))))
    # The points beside the answer stand for the answer itself.
    is_other = (apart > ops.array(grid.steps_like(fit.directions))).any(-1)[..., None]
    return xp.amax(xp.where(is_other & (bars < MOST_BARS), apart / bars, 0), 2)


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _between_points(ops: Arithmetic, values: Array) -> Array:
    """`(B, K, *grid)` values, lowered at each minimum along an axis to its parabola's vertex."""
    lowered = values + 0
    for axis in range(2, values.ndim):
        line = values.swapaxes(axis, -1)
        down, up = line[..., 1:-1] - line[..., :-2], line[..., 2:] - line[..., 1:-1]
        drop = ops.xp.where((down < 0) & (up > 0), (up + down) ** 2 / (8 * (up - down)), 0)
        lowered.swapaxes(axis, -1)[..., 1:-1] -= drop
    return lowered


def _freedom(
    ops: Arithmetic, signal: Array, dimension: Array, angles: Array, active: Array
) -> Array:
    """`(B, 1)` the real degrees of freedom in a column of Z, in one bin.

    The `(B, K)` fitted angles use some up. They are shared between the bins, and between as many
    columns as are independent: all of them, unless sources are coherent.
    """
    powers = signal.diagonal(0, -2, -1).real
    scales = ops.xp.where(powers > 0, 1 / powers, 0)
    correlation = (_squared(signal) * scales[..., None] * scales[..., None, :]).sum((-2, -1))
    columns = (powers > 0).sum(-1) ** 2 / correlation.clip(1, None)
    independent = (columns * active).sum(-1).clip(1, None)
    return (2 * dimension - (angles.sum(-1) / independent)[:, None]).clip(1, None)


def _student_t(ops: Arithmetic, freedom: Array) -> Array:
    # 1 / t is nearly linear between the entries, so it is a sum of hat functions.
    place = (2 * freedom - 2).clip(0, len(STUDENT_T) - 1)
    hats = (1 - abs(place[..., None] - ops.arange(len(STUDENT_T)))).clip(0, None)
    near = 1 / (hats / ops.array(resident(_STUDENT_T, ops.like.device, ops.like.real.dtype))).sum(
        -1
    )
    far = 2 + 2.5 / freedom + 3.5 / freedom**2
    return ops.xp.where(2 * freedom - 1 < len(STUDENT_T), near, far)
