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

from .._utils.tensors import squared_magnitude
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
    angles = found.sum(-1, keepdim=True) * axes
    freedom = _freedom(signal, fit.dimension, angles, observation.scale > 0)
    slope = (linearised.slope(heard) * weights[..., None]).sum(1)
    curvature = (linearised.curvature(signal) * weights[..., None, None]).sum(1)
    scatter = linearised.curvature(residuals.conj() @ residuals.mT)
    variance = (scatter * (weights.square() / freedom)[..., None, None]).sum(1)

    # With a unit diagonal, an angle without information spoils no other angle's error.
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    informed = found.repeat_interleave(axes, 1) & (diagonal > resolution(observation) ** 2)
    unit = torch.where(informed, diagonal.rsqrt(), 0).diag_embed()
    scaled = unit @ curvature @ unit + (~informed).diag_embed()
    gain = unit @ torch.linalg.inv_ex(scaled).inverse @ unit
    spread = (gain @ variance @ gain).diagonal(dim1=-2, dim2=-1).clamp_min(0)
    freedom = freedom * (observation.scale > 0).sum(-1, keepdim=True)
    student = _student_t(freedom) / 2
    errors = (spread * student.square() + (gain @ slope.unsqueeze(-1))[..., 0].square()).sqrt()
    errors = torch.where(informed & (errors < math.pi), errors, torch.inf)
    errors = errors.unflatten(-1, (count, axes)) * observation.tables.response.units(directions)
    powers = signal.diagonal(dim1=-2, dim2=-1).real
    reach = _reach(observation, fit, residuals, powers, weights, freedom / student.square())
    return torch.where(found.unsqueeze(-1), errors.maximum(reach), torch.nan)


def _reach(
    observation: Observation,
    fit: Projection,
    residuals: Tensor,
    powers: Tensor,
    weights: Tensor,
    scale: Tensor,
) -> Tensor:
    """`(B, K, D)` the error bars that reach every other direction that fits a source as well.

    The data show source k as the vector b = Sₖₖ a + Zₖ. With the other sources nulled, let m(θ) be
    what a(θ) leaves of b, so that m is ‖Zₖ‖² at the answer. By the F-test, θ is then
    u = √(`scale` · (m(θ) / ‖Zₖ‖² − 1)) error bars away, wherever it lies.

    Args:
        observation: what was fitted.
        fit: the answer.
        residuals: `(B, F, K, N)` Z.
        powers: `(B, F, K)` Sₖₖ.
        weights: `(B, F)` of the bins.
        scale: `(B, 1)` Z's degrees of freedom, over the square of Student's factor on the bars.
    """
    tables = observation.tables.coarse or observation.tables
    axes, count = tables.grid.axes, fit.found.shape[1]
    points = torch.arange(tables.grid.size, device=fit.found.device).unsqueeze(0)
    steering = replace(observation, tables=tables).steering_at(points).mT
    # With the others nulled, what is left of a is its part outside them all, and its beam's part.
    inside, beams, heard = (
        torch.cat([fit.filters, fit.beams, residuals.conj()], 2) @ steering
    ).split(count, 2)
    outside = steering.shape[-2] - (inside.conj() * beams).real.sum(2, keepdim=True)
    lengths, powers = fit.variances().reciprocal().unsqueeze(-1), powers.unsqueeze(-1)
    own = squared_magnitude(residuals).sum(-1, keepdim=True)
    matched = squared_magnitude(heard + powers * lengths * beams)
    left = (outside + lengths * squared_magnitude(beams)).clamp_min(resolution(observation))
    shares = weights[..., None, None] / powers.clamp_min(resolution(observation))
    excess = ((powers.square() * lengths - matched / left) * shares).sum(1)
    excess = _between_points(excess.unflatten(-1, tables.grid.shape)).flatten(2)
    bars = (excess * scale.unsqueeze(-1) / (own * shares).sum(1)).clamp_min(4).sqrt()

    apart = wrapped(axes, tables.directions - fit.directions.unsqueeze(2)).abs()
    # The points beside the answer stand for the answer itself.
    rivals = (bars < MOST_BARS) & (apart > tables.grid.steps_like(apart)).any(-1)
    return torch.where(rivals.unsqueeze(-1), apart / bars.unsqueeze(-1), 0).amax(2)


def _between_points(values: Tensor) -> Tensor:
    """`(B, K, *grid)` values, lowered at each minimum along an axis to its parabola's vertex."""
    lowered = values.clone()
    for axis in range(2, values.ndim):
        if (inner := values.shape[axis] - 2) > 0:
            steps = values.diff(dim=axis)
            down, up = steps.narrow(axis, 0, inner), steps.narrow(axis, 1, inner)
            drop = torch.where((down < 0) & (up > 0), (up + down).square() / (8 * (up - down)), 0)
            lowered.narrow(axis, 1, inner).sub_(drop)
    return lowered


def _freedom(signal: Tensor, noise_dimension: Tensor, angles: Tensor, active: Tensor) -> Tensor:
    """`(B, 1)` the real degrees of freedom in a column of Z, in one bin.

    The fitted angles use some up. They are shared between the bins, and between as many columns
    as are independent: all of them, unless sources are coherent.
    """
    powers = signal.diagonal(dim1=-2, dim2=-1).real
    scales = torch.where(powers > 0, powers.rsqrt(), 0)
    correlation = squared_magnitude(signal * scales.unsqueeze(-1) * scales.unsqueeze(-2))
    columns = (powers > 0).sum(-1).square() / correlation.sum((-2, -1)).clamp_min(1)
    independent = (columns * active).sum(-1, keepdim=True).clamp_min(1)
    return (2 * noise_dimension - angles / independent).clamp_min(1)


def _student_t(freedom: Tensor) -> Tensor:
    table = torch.tensor(STUDENT_T, dtype=freedom.dtype, device=freedom.device)
    place = (2 * freedom - 2).clamp(0, len(table) - 1.001)
    # 1 / t is nearly linear between the entries.
    near = 1 / torch.lerp(1 / table[place.long()], 1 / table[place.long() + 1], place.frac())
    return torch.where(
        2 * freedom - 1 < len(table), near, 2 + 2.5 / freedom + 3.5 / freedom.square()
    )
