"""Error bars from what a fit leaves unexplained, whether noise or array errors caused it.

With the sources' covariance S, and G = Dᴴ P⊥ D for the derivatives D of the steering vectors, the
cost's curvature is J = Re(G ∘ Sᵀ). Its slope is a projection of Z = P⊥ R A⁺ᴴ, so Z's other
components show how large the slope's own error is: V = Re(G ∘ Cᵀ) / 2, with C = Zᴴ Z over its
degrees of freedom. The angles' covariance is then J⁻¹ V J⁻¹. None of this needs L.

That holds near the answer. An alias may fit as well from far away, and at endfire the fit is no
parabola, so `_reach` also tries each source at every point of the grid.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array, arithmetic
from ..geometry.axes import wrapped
from ..search.likelihood.cost import LOADING, bin_shares, resolution
from ..search.likelihood.scoring import Linearised, shrunk
from ..search.observation import Observation
from ..search.projection import Projection, project

# Student's t for the probability of ±2 standard deviations of a Gaussian, at 1, 1.5, … 6 degrees of
# freedom. Beyond those, 2 + 2.5 / ν + 3.5 / ν² is within 0.2%.
STUDENT_T = (13.968, 6.418, 4.527, 3.732, 3.307, 3.045, 2.869, 2.743, 2.649, 2.575, 2.517)
# A direction that the data put more than this many error bars away is ruled out.
MOST_BARS = 3.0


def empirical_errors(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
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
    scatter = linearised.curvature(residuals.conj() @ residuals.mT)
    with arithmetic(signal) as ops:
        xp, active = ops.xp, ops.array(observation.scale) > 0
        shares, sources = ops.array(weights)[..., None], ops.array(signal)
        freedom = _freedom(ops, sources, ops.array(fit.dimension), axes * ops.array(found), active)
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
        spread = (gain @ variance @ gain).diagonal(0, -2, -1).clip(0, None)
        freedom = freedom * active.sum(-1)[:, None]
        student = _student_t(ops, freedom) / 2
        errors = (spread * student**2 + (gain @ slope[..., None])[..., 0] ** 2) ** 0.5
        errors = xp.where(informed & (errors < math.pi), errors, math.inf).reshape(directions.shape)
        errors = errors * ops.array(observation.tables.response.units(directions))
        powers = sources.diagonal(0, -2, -1).real
        reach = _reach(ops, observation, fit, residuals, powers, shares, freedom / student**2)
        return ops.tensor(
            xp.where(ops.array(found)[..., None], xp.maximum(errors, reach), math.nan)
        )


def _reach(
    ops: Arithmetic,
    observation: Observation,
    fit: Projection,
    residuals: Tensor,
    powers: Array,
    weights: Array,
    scale: Array,
) -> Array:
    """`(B, K, D)` the error bars that reach every other direction that fits a source as well.

    The data show source k as the vector b = Sₖₖ a + Zₖ. With the other sources nulled, let m(θ) be
    what a(θ) leaves of b, so that m is ‖Zₖ‖² at the answer. By the F-test, θ is then
    u = √(`scale` · (m(θ) / ‖Zₖ‖² − 1)) error bars away, wherever it lies.

    Args:
        ops: the arithmetic.
        observation: what was fitted.
        fit: the answer.
        residuals: `(B, F, K, N)` Z.
        powers: `(B, F, K)` Sₖₖ.
        weights: `(B, F, 1)` of the bins.
        scale: `(B, 1)` Z's degrees of freedom, over the square of Student's factor on the bars.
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
    own = (_squared(ops.array(residuals)).sum(-1)[..., None] * shares).sum(1)
    bars = (excess * scale[..., None] / own).clip(4, None)[..., None] ** 0.5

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
    near = 1 / (hats / ops.array(torch.tensor(STUDENT_T).to(ops.like.real))).sum(-1)
    far = 2 + 2.5 / freedom + 3.5 / freedom**2
    return ops.xp.where(2 * freedom - 1 < len(STUDENT_T), near, far)
