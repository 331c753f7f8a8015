"""How much each bin of a wideband covariance counts, and how the bins' spectra become one."""

import math

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from .observation import Observation, white_level

# The most complex numbers in one piece of the bins, chosen to fit a cache.
PIECE = 2**18


def combine_bins(spectra: Tensor, observation: Observation) -> Tensor:
    """The `(B, P)` weighted mean of the bins' own `(B, F, P)` spectra.

    A bin counts by its coherence, so that bins of noise alone do not bury a few that hold a source,
    and by its frequency, as the wide beams of low bins pull neighbouring sources together.
    """
    if spectra.shape[1] == 1:
        return spectra.squeeze(1)
    rounding = torch.finfo(spectra.dtype)
    weights = (mean_coherence(observation.covariance) + rounding.eps) * (observation.scale > 0)
    weights = (weights * relative_frequency(observation)).to(spectra.dtype)
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(rounding.eps**2)
    return (weights.unsqueeze(1) @ spectra).squeeze(1)


def signal_share(observation: Observation) -> Tensor:
    """`(B, F)` each bin's weight in a likelihood, from 0 if it is empty towards 1 at a high SNR."""
    coherence, sensors = mean_coherence(observation.covariance), observation.num_sensors
    if observation.sensors is not None:  # Only the pairs of sensors that an item has count.
        others = (observation.covariance.shape[-1] - 1) / (sensors - 1)
        coherence = coherence * others / white_level(observation)
    share = coherence / (coherence + 1 / sensors)
    return (share + torch.finfo(share.dtype).eps) * (observation.scale > 0)


def mean_coherence(scaled: Tensor) -> Tensor:
    """`(B, F)` mean |R_mn|² over sensor pairs, of covariances whose mean diagonal is 1.

    It is 1 for one plane wave with no noise, and about 1 / L for L snapshots of noise alone.
    """
    return squared_magnitude(scaled.triu(1)).sum((-2, -1)) / math.comb(scaled.shape[-1], 2)


def relative_frequency(observation: Observation) -> Tensor:
    """`(F,)` the bins' frequencies over the highest."""
    assert observation.tables.frequencies is not None
    return observation.tables.frequencies.to(observation.scale.dtype)


def conventional_spectrum(observation: Observation) -> Tensor:
    """The `(B, M)` spectrum aᴴ R a / N² of the conventional, or Bartlett, beamformer."""
    scaled = observation.covariance * observation.covariance.shape[-1] ** -2
    return combine_bins(observation.quadratic_form(scaled).clamp_min_(0), observation)


def forms_at(matrices: Tensor, rows: Tensor) -> Tensor:
    """`(B, S, F, P)` real aᴴ H a, of `(B, S, F, N, N)` Hermitian H and `([B,] F, P, N)` vectors.

    The bins are taken a few at a time, so that a large array's products stay small.
    """
    batch, count, _, sensors, _ = matrices.shape
    if rows.ndim == 4:
        return torch.linalg.vecdot(rows.unsqueeze(1), rows.unsqueeze(1) @ matrices.mT).real
    by_pairs = sensors <= 2 * batch * count
    size = max(PIECE // (rows.shape[1] * sensors * min(sensors, max(batch * count, 1))), 1)
    parts = []
    for some, vectors in zip(matrices.flatten(0, 1).split(size, 1), rows.split(size), strict=True):
        some = some.transpose(0, 1)
        if by_pairs:
            pairs = torch.view_as_real(vectors.unsqueeze(-1) * vectors.conj().unsqueeze(-2))
            parts.append(torch.view_as_real(some.resolve_conj()).flatten(2) @ pairs.flatten(2).mT)
        else:
            products = (vectors @ some.flatten(1, 2).mT).unflatten(-1, (batch * count, sensors))
            columns = torch.view_as_real(vectors).flatten(-2).unsqueeze(-2)
            parts.append((torch.view_as_real(products).flatten(-2) * columns).sum(-1).mT)
    return torch.cat(parts).transpose(0, 1).unflatten(0, (batch, count))
