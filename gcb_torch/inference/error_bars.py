"""Error bars from what a fit leaves unexplained, whether noise or array errors caused it.

With the sources' covariance S, and G = Dᴴ P⊥ D for the derivatives D of the steering vectors, the
cost's curvature is J = Re(G ∘ Sᵀ). Its slope is a projection of Z = P⊥ R A⁺ᴴ, so Z's other
components show how large the slope's own error is: V = Re(G ∘ Cᵀ) / 2, with C = Zᴴ Z over its
degrees of freedom. The angles' covariance is then J⁻¹ V J⁻¹. None of this needs L.
"""

import math

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..search.likelihood.cost import LOADING, bin_shares, resolution
from ..search.likelihood.scoring import Linearised, shrunk
from ..search.observation import Observation
from ..search.projection import project

# Student's t for the probability of ±2 standard deviations of a Gaussian, at 1, 1.5, … 6 degrees of
# freedom. Beyond those, 2 + 2.5 / ν + 3.5 / ν² is within 0.2%.
STUDENT_T = (13.968, 6.418, 4.527, 3.732, 3.307, 3.045, 2.869, 2.743, 2.649, 2.575, 2.517)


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
    student = _student_t(freedom * (observation.scale > 0).sum(-1, keepdim=True)) / 2
    errors = (spread * student.square() + (gain @ slope.unsqueeze(-1))[..., 0].square()).sqrt()
    errors = torch.where(informed & (errors < math.pi), errors, torch.inf)
    errors = errors.unflatten(-1, (count, axes)) * observation.tables.response.units(directions)
    return torch.where(found.unsqueeze(-1), errors, torch.nan)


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
