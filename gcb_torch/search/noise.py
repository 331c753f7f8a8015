"""What a covariance says of its noise, with no knowledge of the array or of L."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .bins import mean_coherence
from .likelihood.cost import resolution
from .observation import Observation
from .screening import divide, mean_diagonal

# The natural logarithm of a source's eigenvalue is taken to be uniform over a range this wide.
SOURCE_LOG_RANGE = 12.0
# The least standard deviation of the logarithms of the noise's eigenvalues: 0.6 dB.
MIN_LOG_SPREAD = 0.14
# Unless L is known to be less, it is expected to be at least this. A split that implies fewer
# snapshots loses up to this much log-likelihood.
USUAL_SNAPSHOTS, MAX_SPREAD_PENALTY = 60, 4.0
# A channel with less than this share of the mean power is dead.
DEAD_SHARE = 1e-4


class NoiseFloor(NamedTuple):
    """What the eigenvalues say of the noise.

    Attributes:
        eigenvalues: `(B, F, N)` falling.
        rank: `(B, F)` how many of them stand clear of the rest. Coherent sources share one.
        power: `(B, F)` σ², the mean of the rest.
        variance: `(B, F)` of the noise power in one beam, over σ⁴. It is 1 / L for L independent
            snapshots of white noise, and more where the sensors' noise levels differ.
    """

    eigenvalues: Tensor
    rank: Tensor
    power: Tensor
    variance: Tensor


def noise_floor(observation: Observation, num_snapshots: float | None = None) -> NoiseFloor:
    """Split the eigenvalues into a cluster of noise and the sources above it.

    The split is the likeliest one if the logarithms of the noise's eigenvalues are Gaussian, and
    those of the sources uniform. Zeros come from few snapshots or a dead channel, and take no part.
    No more eigenvalues are taken for sources than the observation's counts.
    """
    values = torch.linalg.eigvalsh(observation.covariance)
    sensors, least = values.shape[-1], resolution(observation) * values.shape[-1] ** 0.5
    with torch.no_grad():
        nonzero = values > least
        logs = values.clamp_min(least).log() * nonzero
        members = nonzero.cumsum(-1)
        size = members.clamp_min(1)
        variances = logs.square().cumsum(-1) / size - (logs.cumsum(-1) / size).square()
        widths = (2 * math.pi * math.e * (variances + MIN_LOG_SPREAD**2)).log() / 2
        scores = (members - 1) * (math.log(SOURCE_LOG_RANGE) - widths)
        # L snapshots spread m eigenvalues by about √(m / L), less one snapshot for each source.
        # A wider cluster is less likely.
        sources = torch.arange(sensors - 1, -1, -1, device=values.device)
        length = (((num_snapshots or math.inf) - sources) / 2).clamp(0.5, USUAL_SNAPSHOTS)
        usual = size / length + MIN_LOG_SPREAD**2
        scores = scores - (members * variances / (2 * usual) - (members - 1) / 2).clamp(
            0, MAX_SPREAD_PENALTY
        )
        allowed = nonzero & (sources <= observation.counts[:, None, None])
        dimension = torch.where(allowed, scores, -torch.inf).argmax(-1) + 1
    is_noise = torch.arange(sensors, device=values.device) < dimension.unsqueeze(-1)
    power = ((values * is_noise).sum(-1) / dimension).clamp_min(least / sensors)
    scatter = ((values / power.unsqueeze(-1) - 1).square() * is_noise).sum(-1)
    variance = scatter / (dimension.square() - 1).clamp_min(1)
    return NoiseFloor(values.flip(-1), sensors - dimension, power, variance)


def equalize(observation: Observation) -> Observation:
    """The observation with its channels scaled towards one power, as far as their noise differs.

    Sampling and coherent sources make the diagonal uneven too, but by no more than the size of the
    other entries. Only the unevenness beyond that is removed.
    """
    covariance = observation.covariance
    levels = covariance.diagonal(dim1=-2, dim2=-1).real
    live = levels > DEAD_SHARE
    spread = (levels - 1).square().mean(-1, keepdim=True).clamp_min(resolution(observation))
    share = (1 - 2 * mean_coherence(covariance).unsqueeze(-1) / spread).clamp_min(0)
    scales = torch.where(live, levels, 1) ** (-share / 2)
    scaled = covariance * (scales.unsqueeze(-1) * scales.unsqueeze(-2))
    scaled = scaled + torch.diag_embed(share * ~live)
    return replace(observation, covariance=divide(scaled, mean_diagonal(scaled)))
