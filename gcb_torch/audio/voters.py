"""How well the onsets of short segments fit each direction.

The onsets of one segment, with covariance R in a bin, fit the direction a by

    aᴴ Q⁻¹ R Q⁻¹ a / (aᴴ Q⁻¹ a · tr(Q⁻¹ R)),

from 0 to 1, where Q is the covariance of all other sound. N times the weighted sum of the bins'
fits is the segment's score: its log-likelihood for a.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils import linalg
from ..search.bins import PIECE, forms_at
from ..search.observation import Observation
from ..search.screening import mean_diagonal
from .field import DIFFUSE_SHARES, Field

# The share of Q that is a steady bin's own covariance, and the least steadiness that is assumed.
# Ablation: with either at 0, talkers beside a fan are lost.
OWN_SHARE, LEAST_STEADINESS = 0.9, 0.3
# The share of the rest that is a diffuse field, beside white noise. The onsets' weights and the
# odds are fitted with it.
DIFFUSE_SHARE = 0.87
# The onsets' weights were fitted for this many bins. With more, noise must not look any surer.
FITTED_BINS = 116


@dataclass(frozen=True)
class Voters:
    """The segments of B items.

    Attributes:
        precision: `(B, F, N, N)` Q⁻¹.
        onsets: `(B, S, F, N, N)` R.
        weights: `(B, S, F)` from tr(R); 0 for an empty bin.
        matrices: `(B, S, F, N, N)` R / tr(Q⁻¹ R), times N and the weight.
    """

    precision: Tensor
    onsets: Tensor
    weights: Tensor
    matrices: Tensor

    @classmethod
    def of(cls, onsets: Tensor, precision: Tensor) -> "Voters":
        """The voters of `(B, S, F, N, N)` onsets."""
        bins, sensors = onsets.shape[-3:-1]
        weights = mean_diagonal(onsets) * (sensors * math.sqrt(min(FITTED_BINS / bins, 1)))
        products = torch.view_as_real(onsets) * torch.view_as_real(precision.unsqueeze(-4))
        traces = products.sum((-3, -2, -1))
        scale = sensors * weights / (traces + 1e-12)
        return cls(precision, onsets, weights, onsets * scale[..., None, None])

    def filters(self, rows: Tensor) -> Tensor:
        """Q⁻¹ a / √(aᴴ Q⁻¹ a) of `([B,] F, P, N)` steering vectors."""
        filters = rows @ self.precision.mT
        return filters * torch.linalg.vecdot(rows, filters).real.rsqrt().unsqueeze(-1)

    def pooled(self, weights: Tensor) -> Tensor:
        """`(B, F, K, N, N)` sums of the segments' matrices under `(B, S, F or 1, K)` weights."""
        matrices = torch.view_as_real(self.matrices).transpose(1, 2)
        sums = weights.permute(0, 2, 3, 1) @ matrices.flatten(3)
        return torch.view_as_complex(sums.unflatten(-1, matrices.shape[3:]))

    def fits(self, rows: Tensor) -> Tensor:
        """`(B, S, F, P)` each bin's own fit to `(B, F, P, N)` steering vectors, from 0 to 1."""
        perfect = self.matrices.shape[-1] * self.weights.unsqueeze(-1)
        return forms_at(self.matrices, self.filters(rows)) / (perfect + 1e-12)

    def scores(self, rows: Tensor) -> Tensor:
        """`(B, S, P)` the segments' log-likelihoods for `([B,] F, P, N)` steering vectors."""
        filters = self.filters(rows)
        batch, segments, _, sensors, _ = self.matrices.shape
        if sensors > 2 * segments:
            return forms_at(self.matrices, filters).sum(2)
        # For Hermitian H and G, tr(H G) is the inner product of Re H + Im H and Re G + Im G.
        packed = self.matrices.real + self.matrices.imag
        size = max(4 * PIECE // (filters[..., 0, :, :].numel() * sensors), 1)
        total = packed.new_zeros(batch, segments, filters.shape[-2])
        for some, part in zip(packed.split(size, 2), filters.split(size, -3), strict=True):
            real, imag = (each.mT.contiguous() for each in (part.real, part.imag))
            table = real.unsqueeze(-2) * (real - imag).unsqueeze(-3)
            table = table.addcmul_(imag.unsqueeze(-2), (real + imag).unsqueeze(-3))
            total = total + some.flatten(2) @ table.flatten(-4, -2)
        return total


def other_sound(diffuse: Tensor, covariance: Tensor, steadiness: Tensor) -> Tensor:
    """Q⁻¹, of a diffuse field and of each bin's own covariance, which has unit mean power.

    The steadier the bin, the more its covariance counts. A steady source such as a fan then looks
    like noise, along with its echoes, and takes no votes from the talkers.
    """
    shares = (OWN_SHARE * steadiness.clamp_min(LEAST_STEADINESS))[..., None, None]
    return linalg.inverse((1 - shares) * diffuse + shares * covariance).contiguous()


def gather_voters(
    observation: Observation, field: Field, onsets: Tensor, steadiness: Tensor, frames: int
) -> Voters:
    """The voters of `(B, S, F, N, N)` onsets. Empty bins and bad items have no weight."""
    active = (observation.scale > 0)[:, None, :, None, None]
    diffuse = field.covariances[:, DIFFUSE_SHARES.index(DIFFUSE_SHARE)]
    # A covariance of fewer frames than it has entries would null the onsets that it is made of.
    covariance = diffuse.lerp(observation.covariance, min(frames / diffuse.shape[-1] ** 2, 1))
    precision = other_sound(diffuse, covariance, steadiness)
    return Voters.of(torch.where(active, onsets, 0), precision)
