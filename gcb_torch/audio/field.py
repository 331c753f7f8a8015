"""Plane waves in a diffuse field: the model of each bin's covariance, and its fit.

A bin is R = A S Aᴴ + σ² W. The noise W = (1 − ρ) I + ρ Γ mixes the sensors' own with a field that
comes equally from all directions, whose coherence is Γ. `search/projection.py` fits the
sources in it, and calls this matrix C.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils import linalg
from ..geometry.arrays import SensorArray
from ..geometry.taper import tapered_covariance
from ..search.hermitian import identity_like
from ..search.observation import Observation
from ..search.projection import Projection
from ..search.screening import divide, mean_diagonal

# The values of ρ from which each bin takes its likeliest; 1 − ρ falls two- or threefold from each
# to the next. Ablation: with three of them, empty rooms get sources.
DIFFUSE_SHARES = (0.0, 0.4, 0.7, 0.87, 0.95, 0.985)
# Added to the diagonal of Aᴴ W⁻¹ A, as a share of N, for low bins that see all sources as one.
# Ablation: 1e-6 does about as well.
RIDGE = 1e-4
# The least that a fit is taken to leave of a bin.
LEAST_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Field:
    """The J noise models: `(F, J, N, N)` W and its inverses, and `(F, J)` their log det W."""

    covariances: Tensor
    precisions: Tensor
    log_determinants: Tensor

    @classmethod
    def of(cls, observation: Observation, array: SensorArray) -> "Field":
        """The models for an array, in an observation's precision."""
        like, response = observation.covariance, observation.tables.response
        if response.plane or array.extra_axis:
            points = response.phase_positions
            squares = (points[:1, :, None] - points[:1, None]).square().sum(-1)
            frequencies = (array.wavelength[0] / array.wavelength).to(squares)[:, None, None]
            distances = squares.clamp_min(1e-12).sqrt() * frequencies
            coherence = torch.sinc(distances / math.pi).to(like.real.dtype)
        else:
            rows = observation.tables.evaluator.steering
            coherence = rows.mT @ rows.conj() / rows.shape[1]
        identity = torch.eye(like.shape[-1], dtype=like.real.dtype, device=like.device)
        shares = identity.new_tensor(DIFFUSE_SHARES)[:, None, None]
        if (taper := observation.taper) is not None:
            coherence = tapered_covariance(coherence.to(like.dtype)[None], taper)[0]
            coherence = divide(coherence, mean_diagonal(coherence))
        noise = (1 - shares) * identity + shares * coherence[:, None]
        return cls(
            noise.to(like.dtype),
            linalg.inverse(noise).to(like.dtype),
            linalg.log_determinant(noise.detach()),
        )

    def likeliest(self, covariance: Tensor, steering: Tensor) -> Tensor:
        """Each bin's `(B, F, N, N)` W⁻¹, beside `(B, F, K, N)` sources.

        The likelihood is that of the dimensions which the sources leave free.
        """
        count, sensors = steering.shape[-2:]
        with torch.no_grad():
            left = torch.einsum("fjmn,bfnm->bfj", self.precisions, covariance).real
            cost = self.log_determinants
            if count:
                filters = torch.einsum("fjmn,bfkn->bfjkm", self.precisions, steering)
                gram = filters.conj() @ steering.mT.unsqueeze(2) + _ridge(steering)
                passed = (filters.flatten(2, 3).conj() @ covariance).reshape(filters.shape)
                inverse = linalg.inverse(gram)
                left = left - (inverse.mT * (passed @ filters.mT)).real.sum((-2, -1))
                cost = cost + linalg.log_determinant(gram)
            # One free dimension cannot tell the models apart, and white noise then wins the tie.
            ties = 1e-2 * left.new_tensor(DIFFUSE_SHARES)
            cost = cost + (sensors - count) * left.clamp_min(LEAST_RESIDUAL).log()
            best = (cost + ties).argmin(-1)
        bins = torch.arange(best.shape[1], device=best.device)
        return self.precisions[bins, best]


def fit_in_noise(
    covariance: Tensor, precision: Tensor, directions: Tensor, steering: Tensor
) -> Projection:
    """The fit of `(B, K, D)` directions with these steering vectors, in noise of inverse W⁻¹."""
    found = torch.ones_like(directions[..., 0], dtype=torch.bool)
    free = directions.new_full((len(found), 1), steering.shape[-1] - steering.shape[-2])
    fit = Projection.of(covariance, directions, found, steering, _ridge(steering), free, precision)
    return fit._replace(noise=fit.noise.clamp(min=LEAST_RESIDUAL / free))


def with_loading(fit: Projection, loading: Tensor) -> Projection:
    """The fit as if a `(B, F)` multiple of W were added to R, which turns no direction."""
    heard = fit.heard + loading[..., None, None] * (fit.inverse @ fit.steering.conj())
    return fit._replace(heard=heard, noise=fit.noise + loading)


def output_snr(fit: Projection) -> Tensor:
    """`(B, F, K)` each source's power over that of the noise, at its beamformer's output."""
    passed = torch.linalg.vecdot(fit.beams, fit.heard).real
    return (passed / (fit.variances() * fit.noise.unsqueeze(-1)) - 1).clamp_min(0)


def structure_of(fit: Projection, frames: float) -> Tensor:
    """`(B, F)` the share of what is left that is unlike noise: echoes, or further sources."""
    free, left = fit.steering.shape[-1] - fit.steering.shape[-2], fit.projector() @ fit.covariance
    spread = (left * left.mT).real.sum((-2, -1)) / (free * fit.noise.square())
    return ((spread - 1 - free / frames) / max(free - 1, 1)).clamp(1e-6, 1).sqrt()


def _ridge(steering: Tensor) -> Tensor:
    return RIDGE * steering.shape[-1] * identity_like(steering.mT)
