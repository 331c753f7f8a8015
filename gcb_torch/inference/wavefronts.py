"""The strongest wavefronts in a block's covariances, in the few bins that show them best."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude

# A wavefront with less than this share of the strongest one's power hardly bends the others. In
# a wide band, reverberation makes such wavefronts up to the second share, from no one direction.
_WEAKEST_SHARE, _WEAKEST_WIDEBAND_SHARE = 0.05, 0.3
# These bound the work. A small array has more bins, up to so many entries in all their matrices.
_USUAL_BINS, _MOST_ENTRIES, _MOST_SOURCES, _MOST_WIDEBAND_SOURCES = 16, 1024, 6, 3


@dataclass(frozen=True)
class Wavefronts:
    """The eigenvectors that stand clear of the noise.

    Attributes:
        bins: `(F,)` the places of the bins that are used.
        weights: `(F,)` how much each counts. They add up to 1.
        covariance: `(F, N, N)` in those bins, each with a trace of 1.
        signal: `(F, N, K)` the eigenvectors. Their power in a bin is its weight.
        sampling: about the mean squared error in a sensor's phase that the noise leaves in them.
        is_crowded: whether there are more than K, too many for a test of the fit.
    """

    bins: Tensor
    weights: Tensor
    covariance: Tensor
    signal: Tensor
    sampling: float
    is_crowded: bool

    @classmethod
    def of(
        cls, covariance: Tensor, num_snapshots: float, *, is_heard: bool = False
    ) -> "Wavefronts | None":
        """From `(F, N, N)` covariances with even noise, or None if they hold no clear signal.

        Too few snapshots have no floor of noise, and count only if a source `is_heard` in them.
        """
        sensors = covariance.shape[-1]
        if sensors < 3 and len(covariance) == 1:  # One phase always matches a direction.
            return None
        levels = covariance.diagonal(dim1=-2, dim2=-1).real
        covariance = covariance / levels.sum(-1).clamp_min(1e-300)[:, None, None]
        bins = _most_coherent(covariance)
        covariance = covariance[bins].to(torch.complex128)
        values, vectors = torch.linalg.eigh(covariance)
        values, vectors = values.flip(-1).clamp_min(1e-12), vectors.flip(-1)
        # Noise alone reaches this multiple of its power, by the law of Marchenko and Pastur.
        edge = (1 + math.sqrt(sensors / num_snapshots)) ** 2
        noise = values[:, min(sensors // 2, math.ceil(num_snapshots) - 1) :].mean(-1, keepdim=True)
        above = values - noise
        share = _WEAKEST_WIDEBAND_SHARE if len(bins) > 1 else _WEAKEST_SHARE
        stands = (values > 2 * edge * noise) & (above > share * above[:, :1])
        ranks = stands.sum(-1).clamp_min(int(is_heard and num_snapshots < sensors))
        if not ranks.any():
            return None
        # Talkers take turns in a bin, so the number of wavefronts is that of a typical one.
        rank = int(ranks[ranks > 0].median())
        most = min(_MOST_WIDEBAND_SOURCES if len(bins) > 1 else _MOST_SOURCES, max(sensors - 2, 1))
        count = min(rank, most)
        # An eigenvector is only as well defined as the gap to those that are left out.
        gaps = values[:, :count] - values[:, count, None]
        weights = (gaps[:, 0] / values[:, 0]).square() * (ranks > 0)
        weights = weights / weights.sum().clamp_min(1e-300)
        lengths = torch.nn.functional.normalize(gaps, dim=-1) * weights.sqrt().unsqueeze(-1)
        turned = values[:, 0] * values[:, count:].sum(-1) / gaps[:, 0].square().clamp_min(1e-24)
        sampling = float(weights @ turned) / (2 * num_snapshots)
        signal = vectors[..., :count] * lengths.unsqueeze(-2)
        return cls(bins, weights, covariance, signal, sampling, rank > count and len(bins) == 1)


def _most_coherent(covariance: Tensor) -> Tensor:
    """The places of the best bin in each of some equal parts of the band."""
    strength = squared_magnitude(covariance.triu(1)).sum((-2, -1))
    size = -(-len(strength) // max(_USUAL_BINS, _MOST_ENTRIES // max(covariance[0].numel(), 16)))
    parts = torch.nn.functional.pad(strength, (0, -len(strength) % size), value=-1).view(-1, size)
    return parts.argmax(-1) + size * torch.arange(len(parts))
