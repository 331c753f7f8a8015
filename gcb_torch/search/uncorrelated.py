"""Q = σ² I + Σ γ a aᴴ for uncorrelated sources in given directions, with fitted powers and noise.

All work is on K × K matrices, so K may exceed N. With the columns √γ a / σ in Ã and M = I + Ãᴴ Ã,
σ² Q⁻¹ is I − Ã M⁻¹ Ãᴴ. Observations are narrowband, and keep their axis of one bin.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils import linalg
from .._utils.tensors import real_inner, squared_magnitude
from .hermitian import identity_like, inverse_root, loaded, trace
from .likelihood.cost import resolution
from .observation import Observation, white_level
from .tables import Tables

# Of each step of the fit. At 1 it is a fixed-point iteration, which is safe far from the optimum
# and exact for a strong source that stands alone, but slow to part the noise from K ≥ N sources.
DAMPINGS = (1.0, 1.0, 0.02, 0.02)
# So that no power turns negative, a step leaves at least this share of what that iteration would.
LEAST_STEP = 0.2
# The share of the power that the fit first takes for noise.
FIRST_NOISE = 0.3
# A quadratic form of a matrix of unit size is exact to N times this many rounding errors.
FORM_ROUNDINGS = 16
# An eigenvalue under this share of the largest adds no dimension in `identifiable`.
LEAST_DIMENSION = 1e-9


class Model(NamedTuple):
    """Q, in the unit of the scaled covariance.

    Attributes:
        steering: `(B, 1, K, N)`.
        powers: `(B, 1, K)` γ, which is 0 in an empty place.
        noise: `(B, 1, 1)` σ².
    """

    steering: Tensor
    powers: Tensor
    noise: Tensor

    def nulling(self, observation: Observation) -> Tensor:
        """`(B, 1, N, N)` σ² Q⁻¹, which damps the sources and passes all else."""
        rows = self.steering * _root(self.powers / self.noise).unsqueeze(-1)
        gram = rows.conj() @ rows.mT
        basis = inverse_root(gram + identity_like(gram))[0] @ rows.conj()
        identity = identity_like(observation.covariance)
        if observation.sensors is not None:
            identity = identity * observation.sensors[:, None, None]
        return identity - basis.mH @ basis


def fit_model(observation: Observation, directions: Tensor, found: Tensor) -> Model:
    """The likeliest Q with sources in the `(B, K, D)` directions that are `found`.

    Q is a sum of K + 1 terms T, and each step finds a factor x for each. Fisher's scoring solves
    F x = r, with F = tr(Q⁻¹ T Q⁻¹ T′) and r = tr(Q⁻¹ T Q⁻¹ R). Moving a share of each row of F to
    its diagonal damps the step, and lets a power settle at 0 without biasing the others.
    """
    steering, covariance = observation.steering_towards(directions), observation.covariance
    gram, beams = steering.conj() @ steering.mT, steering.conj() @ covariance @ steering.mT
    present = found.unsqueeze(1).to(covariance.real.dtype)
    powers = present * (1 - FIRST_NOISE) / present.sum(-1, keepdim=True).clamp_min(1)
    noise = (torch.full_like(observation.scale, FIRST_NOISE) * white_level(observation))[..., None]
    least = max(resolution(observation), 16 * form_rounding(observation) / covariance.shape[-1])
    identity, total = identity_like(gram), trace(covariance)
    spare = observation.num_sensors - found.shape[1]
    for damping in DAMPINGS:
        roots = _root(powers / noise)
        scaling = roots.unsqueeze(-1) * roots.unsqueeze(-2)
        overlaps = gram * scaling
        root = inverse_root(overlaps + identity)[0]
        inverse = root.mH @ root
        heard, gains = inverse @ (beams * scaling), inverse @ overlaps
        outputs = real_inner(heard, inverse)
        left = total - trace(heard) - outputs.sum(-1)
        measured = torch.cat([outputs, left.unsqueeze(-1)], -1) / noise

        mixed = real_inner(gains, inverse).unsqueeze(-1)
        corner = spare + squared_magnitude(inverse).sum((-2, -1))
        rows = [[squared_magnitude(gains), mixed], [mixed.mT, corner[..., None, None]]]
        fisher = torch.cat([torch.cat(row, -1) for row in rows], -2)
        # Rows that sum to 1 keep the matrix well conditioned, however weak a source is.
        sums = fisher.sum(-1).clamp_min(least**2)
        factors = measured / sums
        if damping < 1:
            matrix = (1 - damping) * fisher / sums.unsqueeze(-1)
            matrix = loaded(matrix, torch.full_like(total, damping))
            solved = (linalg.inverse(matrix) * factors.unsqueeze(-2)).sum(-1)
            factors = solved.maximum(LEAST_STEP * factors)
        powers = (powers * factors[..., :-1]).clamp_min(least**2) * present
        noise = (noise * factors[..., -1:]).clamp_min(least)
    return Model(steering, powers, noise)


def likelihood_ratio(observation: Observation, model: Model) -> Tensor:
    """`(B, M)` aᴴ Q⁻¹ R Q⁻¹ a / aᴴ Q⁻¹ a: the power that a beam holds, over what Q expects.

    One more source raises the log-likelihood of a snapshot by r − 1 − ln r, where this r exceeds 1.
    """
    nulling = model.nulling(observation)
    matrices = [nulling @ observation.covariance @ nulling, nulling * model.noise.unsqueeze(-1)]
    output, expected = observation.quadratic_form(torch.cat(matrices, 1)).unbind(1)
    return output.clamp_min(0) / (expected.abs() + form_rounding(observation))


def form_rounding(observation: Observation) -> float:
    """The error of a quadratic form, which a divisor must exceed beside a nulled source."""
    covariance = observation.covariance
    return FORM_ROUNDINGS * torch.finfo(covariance.dtype).eps * covariance.shape[-1]


def identifiable(tables: Tables, most: int) -> int:
    """How many uncorrelated sources a covariance can settle, up to `most`.

    Each has a power and D coordinates, and the noise has a level. These must not outnumber the
    dimensions that the matrices a aᴴ span, which on a line are twice its distinct lags, plus one.
    """
    unknowns = len(tables.grid.axes) + 1
    order = torch.randperm(tables.grid.size, generator=torch.Generator().manual_seed(0))
    probes = tables.topology.unit_steering.detach()[order[: 8 * unknowns * most]]
    values = torch.linalg.eigvalsh(squared_magnitude(probes @ probes.mH))
    return min((int((values > LEAST_DIMENSION * values[-1]).sum()) - 1) // unknowns, most)


def _root(values: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0."""
    return values.clamp_min(torch.finfo(values.dtype).tiny ** 0.25).sqrt()
