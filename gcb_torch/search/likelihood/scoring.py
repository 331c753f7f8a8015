"""Gauss–Newton steps and the scan for one more source, with no branch and few operators.

The costs and the symbols are those of `cost.py`. In place of their curvature these steps use
Re(G ∘ Sᵀ) with G = eᴴ e and S = U Aᴴ R A U, which for the stochastic cost is Fisher's scoring.
Vectors are projected before they meet R, so single precision serves beside a 40 dB source.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import product, real_inner, squared_magnitude
from ..hermitian import trace
from ..observation import Observation
from ..sources import gram_ridge, variance_inflation
from .cost import bin_shares, deterministic_cost, resolution

# The noise makes the deterministic cost flatter than Gauss–Newton thinks, by σ² W in S. This share
# of that is allowed for; all of it would leave no curvature for a source at the noise's level.
NOISE_ALLOWANCE = 0.7


class Projection(NamedTuple):
    """The least-squares fit of K sources. Vectors are rows.

    Attributes:
        directions: `(B, K, D)`.
        found: `(B, K)`.
        steering: `(B, F, K, N)` A, and 0 where not found.
        inverse: `(B, F, K, K)` W = (Aᴴ A)⁻¹.
        beams: `(B, F, K, N)` A⁺ = W Aᴴ.
        heard: `(B, F, K, N)` A⁺ R.
        residual: `(B, F)` tr(P⊥ R).
        noise: `(B, F)` the same over N − K.
        ridge: the `gram_ridge` of `found`.
        dimension: `(B, 1)` N − K.
    """

    directions: Tensor
    found: Tensor
    steering: Tensor
    inverse: Tensor
    beams: Tensor
    heard: Tensor
    residual: Tensor
    noise: Tensor
    ridge: Tensor
    dimension: Tensor

    def sources(self) -> Tensor:
        """`(B, F, K, K)` S = A⁺ R A⁺ᴴ, the covariance of the amplitudes with their noise."""
        return product(self.heard, self.beams.mH)

    def inflation(self) -> Tensor:
        """`(B, K)` the sources' `variance_inflation`."""
        return variance_inflation(self.inverse, self.found, self.steering.shape[-1])

    def remainder(self, covariance: Tensor) -> Tensor:
        """`(B, F, N, N)` E = P⊥ R P⊥."""
        columns = self.steering.mT
        half = product(columns, self.heard, taken_from=covariance)
        return product(product(half, columns), self.beams, taken_from=half)

    def moments(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, F)` tr E and ‖E − σ² P⊥‖², for E's mean eigenvalue σ²."""
        matrix = self.remainder(covariance)
        residual, energy = trace(matrix), real_inner(matrix.flatten(-2), matrix.flatten(-2))
        return residual, (energy - residual.square() / self.dimension).clamp_min(0)


class Move(NamedTuple):
    """`(B, K, D)` directions after a step, and the `(B, K·D)` local step and slope."""

    directions: Tensor
    step: Tensor
    slope: Tensor


def project(observation: Observation, directions: Tensor, found: Tensor | Projection) -> Projection:
    """The fit of the found ones of `(B, K, D)` directions, which are on the grid's own turn.

    An earlier fit with the same sources may stand for `found`.
    """
    mask = found if isinstance(found, Tensor) else found.found
    steering = observation.steering_towards(directions) * mask[:, None, :, None]
    sensors = steering.shape[-1]
    if isinstance(found, Tensor):
        ridge, dimension = gram_ridge(steering, mask), sensors - mask.sum(-1, keepdim=True)
    else:
        ridge, dimension = found.ridge, found.dimension
    conjugate = steering.conj_physical()
    inverse = torch.linalg.inv_ex(product(conjugate, steering.mT) + ridge).inverse
    beams = product(inverse, conjugate)
    heard = product(beams, observation.covariance)
    residual = sensors - real_inner(heard.flatten(-2), conjugate.flatten(-2))
    noise = residual.clamp_min(0) / dimension
    return Projection(
        directions, mask, steering, inverse, beams, heard, residual, noise, ridge, dimension
    )


def scoring_step(
    observation: Observation,
    fit: Projection,
    loading: Tensor | None = None,
    size: Tensor | None = None,
    damping: Tensor | None = None,
) -> Move:
    """One step of all sources together.

    Args:
        observation: what was fitted.
        fit: where the step starts.
        loading: `(B, F)` δ for the stochastic cost, or None for the deterministic one.
        size: a factor on the step.
        damping: Marquardt's λ, by which the curvature's diagonal is raised.
    """
    tables, steering = observation.tables, fit.steering
    count, axes = fit.directions.shape[1:]
    derivatives = tables.response.derivatives(fit.directions, steering, observation.taper)
    derivatives = derivatives.flatten(2, 3).to(steering.dtype)
    across = product(product(derivatives, fit.beams.mT), steering, taken_from=derivatives)

    heard, sources, weights = fit.heard, fit.sources(), None
    if loading is None:
        noise = fit.noise[..., None, None]
        sources = torch.addcmul(sources, fit.inverse, noise, value=-NOISE_ALLOWANCE)
        if fit.noise.shape[1] > 1:
            weights = deterministic_cost(observation, fit.residual)[1]
    else:
        # U = (I − ρ W (S + δ W)⁻¹) W shrinks each beam by its share of noise.
        noise = fit.noise + loading
        loaded = torch.addcmul(sources, fit.inverse, loading[..., None, None])
        signal = torch.addcmul(loaded, fit.inverse, noise[..., None, None], value=-1)
        shrink = product(signal, torch.linalg.inv_ex(loaded).inverse)
        heard, sources = product(shrink, heard), product(signal, shrink.mH)
        if noise.shape[1] > 1:
            weights = bin_shares(observation) / noise

    slope = (across.unflatten(2, (count, axes)) * heard.unsqueeze(3)).sum(-1).real.flatten(2)
    if axes > 1:
        sources = sources.repeat_interleave(axes, -1).repeat_interleave(axes, -2)
    curvature = (sources * product(across, across.mH)).real
    if weights is None:
        slope, curvature = slope[:, 0], curvature[:, 0]
    else:
        slope = (slope * weights[..., None]).sum(1)
        curvature = (curvature * weights[..., None, None]).sum(1)

    # The floor stands for a source that is absent, or that the data cannot place.
    floor = resolution(observation) * 1e-3 / tables.longest_step**2
    diagonal = curvature.diagonal(dim1=-2, dim2=-1).abs() + floor
    diagonal = diagonal if damping is None else diagonal * (1 + damping)
    curvature = curvature.diagonal_scatter(diagonal, dim1=-2, dim2=-1)
    # PyTorch's `solve` has a wrong second derivative in forward mode.
    step = torch.bmm(torch.linalg.inv_ex(curvature).inverse, slope.unsqueeze(-1))
    step = step[..., 0] if size is None else step[..., 0] * size
    step = step.nan_to_num(0, 0, 0).clamp(-tables.longest_step, tables.longest_step)
    moved = tables.response.moved(fit.directions, step.unflatten(1, (count, axes)))
    grid = observation.grid
    return Move(
        moved.clamp(*grid.axes[0].limits) if axes == 1 else grid.confined(moved), step, slope
    )


def addition_scan(
    observation: Observation, fit: Projection | None, least_share: Tensor | float
) -> tuple[Tensor, Tensor]:
    """What one more source would explain at each grid point: aᴴ E a / max(aᴴ P⊥ a, share · N).

    Returns that `(B, M)` scan, and the `(B,)` level that the noise has in it.
    """
    covariance, sensors = observation.covariance, observation.covariance.shape[-1]
    if fit is None:
        scan = observation.quadratic_form(covariance) / sensors
        noise = torch.full_like(observation.scale, 1 + resolution(observation))
        residual = sensors * noise
    else:
        outside = sensors - observation.quadratic_form(product(fit.steering.mT, fit.beams))
        # Rounding is taken off first, since beside a nulled source the division would magnify it.
        rounding = sensors * resolution(observation)
        scan = observation.quadratic_form(fit.remainder(covariance)) - rounding
        scan = scan / outside.clamp(min=least_share * sensors)
        noise, residual = fit.noise, fit.residual
    if scan.shape[1] == 1:
        scan, level = scan[:, 0], noise[:, 0]
    else:
        weights = deterministic_cost(observation, residual)[1]
        scan, level = (scan * weights.unsqueeze(-1)).sum(1), (noise * weights).sum(1)
    visible = observation.tables.topology.visible
    return scan if visible is None else scan * visible, level


def with_source(
    observation: Observation, fit: Projection | None, direction: Tensor, above_noise: Tensor
) -> Projection:
    """The fit with one more source, in a `(B, 1, D)` direction.

    It is found where it is `(B,)` `above_noise`, the item wants it, and all before it were found.
    """
    place = 0 if fit is None else fit.found.shape[1]
    directions = observation.grid.confined(direction)
    found = (above_noise & (place < observation.counts)).unsqueeze(-1)
    if fit is not None:
        directions = torch.cat([fit.directions, directions], dim=1)
        found = torch.cat([fit.found, found & fit.found[:, -1:]], dim=1)
    return project(observation, directions, found)


def beam_deviation(observation: Observation, fit: Projection) -> tuple[Tensor, Tensor]:
    """`(B,)` the noise's standard deviation in one beam, and the least gain that is no rounding.

    Both are in the unit of the deterministic cost. The noise in one beam varies by σ² / √L. L is
    not known, but the residual matrix E shows it, as ‖E − σ² P⊥‖² is about (N − K)² σ⁴ / L.
    """
    residual, scatter = fit.moments(observation.covariance)
    weights = deterministic_cost(observation, residual)[1]
    deviation = (scatter * weights.square()).sum(1).sqrt() / fit.dimension[:, 0]
    return deviation, resolution(observation) * weights.sum(1)


def similarities(first: Tensor, second: Tensor) -> Tensor:
    """`(B, K, K)` cos² between two sets of `(B, F, K, N)` steering vectors."""
    return squared_magnitude(first @ second.mH).mean(1) / first.shape[-1] ** 2


def residual_moments(
    observation: Observation, directions: Tensor, found: Tensor
) -> tuple[Tensor, Tensor]:
    """`Projection.moments` for the found ones of `(B, K, D)` directions."""
    return project(observation, directions, found).moments(observation.covariance)
