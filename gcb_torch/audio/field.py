"""Plane waves in a diffuse field: the model of each bin's covariance, and its fit.

A bin is R = A S Aᴴ + σ² W. The noise W = (1 − ρ) I + ρ Γ mixes the sensors' own with a field that
comes equally from all directions, whose coherence is Γ. With the sources A projected out,

    P = W⁻¹ − W⁻¹ A (Aᴴ W⁻¹ A)⁻¹ Aᴴ W⁻¹,

what is left of the bin is tr(P R), in N − K dimensions.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.arrays import SensorArray
from ..search.observation import Observation

# The values of ρ from which each bin takes its likeliest.
DIFFUSE_SHARES = (0.0, 0.4, 0.7, 0.87, 0.95, 0.985)
# Added to the diagonal of Aᴴ W⁻¹ A, as a share of N, for low bins that see all sources as one.
RIDGE = 1e-4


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
        noise = (1 - shares) * identity + shares * observation.tapered_matrices(coherence)[:, None]
        return cls(
            noise.to(like.dtype),
            torch.linalg.inv_ex(noise).inverse.to(like.dtype),
            torch.linalg.slogdet(noise.detach()).logabsdet,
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
                gram = _ridged(filters.conj() @ steering.mT.unsqueeze(2), sensors)
                passed = (filters.flatten(2, 3).conj() @ covariance).reshape(filters.shape)
                inverse = torch.linalg.inv_ex(gram).inverse
                left = left - (inverse.mT * (passed @ filters.mT)).real.sum((-2, -1))
                cost = cost + torch.linalg.slogdet(gram).logabsdet
            # One free dimension cannot tell the models apart, and white noise then wins the tie.
            ties = 1e-2 * left.new_tensor(DIFFUSE_SHARES)
            best = (cost + (sensors - count) * left.clamp_min(1e-6).log() + ties).argmin(-1)
        bins = torch.arange(best.shape[1], device=best.device)
        return self.precisions[bins, best]


@dataclass(frozen=True)
class Fit:
    """K sources fitted to `(B, F, N, N)` covariances.

    Attributes:
        beamformers: `(B, F, K, N)` (Aᴴ W⁻¹ A)⁻¹ Aᴴ W⁻¹, which gives the sources' signals.
        projector: `(B, F, N, N)` P.
        outputs: `(B, F, K, N)` the beamformers times R.
        noise: `(B, F)` σ², from tr(P R).
        noise_gains: `(B, F, K)` how much of σ² each beamformer passes.
    """

    beamformers: Tensor
    projector: Tensor
    outputs: Tensor
    noise: Tensor
    noise_gains: Tensor

    @classmethod
    def of(
        cls, covariance: Tensor, precision: Tensor, steering: Tensor, loading: Tensor | None = None
    ) -> "Fit":
        """The fit of `(B, F, K, N)` steering vectors, in noise with the inverse W⁻¹.

        A `(B, F)` loading adds that multiple of W to the covariance, which turns no direction.
        """
        count, sensors = steering.shape[-2:]
        filters = steering.conj() @ precision
        inverse = torch.linalg.inv_ex(_ridged(filters @ steering.mT, sensors)).inverse
        beamformers = inverse @ filters
        projector = precision - filters.mH @ beamformers
        left = (projector * covariance.conj()).real.sum((-2, -1))
        outputs, noise = beamformers @ covariance, left.clamp_min(1e-6) / (sensors - count)
        if loading is not None:
            outputs = outputs + loading[..., None, None] * (inverse @ steering.conj())
            noise = noise + loading
        return cls(
            beamformers,
            projector,
            outputs,
            noise,
            inverse.diagonal(dim1=-2, dim2=-1).real,
        )

    def snr(self) -> Tensor:
        """`(B, F, K)` each source's power over that of the noise, at its beamformer's output."""
        passed = torch.linalg.vecdot(self.beamformers, self.outputs).real
        return (passed / (self.noise_gains * self.noise.unsqueeze(-1)) - 1).clamp_min(0)

    def beside_the_others(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, F)` the last source's uncorrelated share, and its power over the others' highest."""
        signals = self.beamformers @ covariance @ self.beamformers.mH
        powers = signals.diagonal(dim1=-2, dim2=-1).real.clamp_min(0) + 1e-9
        inverse = torch.linalg.inv_ex(signals + (1e-3 * powers).diag_embed()).inverse
        last = powers[..., -1]
        return 1 / (last * inverse[..., -1, -1].real), last / powers[..., :-1].amax(-1)

    def structure(self, covariance: Tensor, frames: float) -> Tensor:
        """`(B, F)` the share of what is left that is unlike noise: echoes, or further sources."""
        free = covariance.shape[-1] - self.beamformers.shape[-2]
        left = self.projector @ covariance
        spread = (left * left.mT).real.sum((-2, -1)) / (free * self.noise.square())
        return ((spread - 1 - free / frames) / max(free - 1, 1)).clamp(1e-6, 1).sqrt()


def _ridged(gram: Tensor, sensors: int) -> Tensor:
    return gram + RIDGE * sensors * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
