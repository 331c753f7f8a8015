"""How much each bin's covariance counts: by how steady it is, and by whether it holds a tone."""

import torch
from torch import Tensor, nn

from ..search.observation import Observation

# Bins with bursts count this much beside steady ones, as their onsets tell more.
BURST_WEIGHT = 0.05
# At least this share of any bin's power may be a steady source's, and as much may come in bursts.
LEAST_STRENGTH = 0.3
# A bin holds a tone if it is this many times as strong as those `TONE_WIDTH` bins to each side.
TONE_PROMINENCE, TONE_WIDTH = 40.0, 3


def bin_weights(observation: Observation, steadiness: Tensor) -> Tensor:
    """`(B, F)` an equal share for all steady bins, and more for a tone's, which are few."""
    active = observation.scale > 0
    equal = active / active.sum(-1, keepdim=True).clamp_min(1)
    tones = tone_bins(observation) * (power_shares(observation) + 1e-12) ** 0.25
    return (steadiness + BURST_WEIGHT) * equal + tones / tones.sum(-1, keepdim=True).clamp_min(1)


def tone_bins(observation: Observation) -> Tensor:
    """`(B, F)` 1 for a bin that holds a tone, and 0 for one of broadband sound."""
    shares = power_shares(observation)
    padded = nn.functional.pad(shares, (TONE_WIDTH, TONE_WIDTH))
    beside = torch.maximum(padded[:, : -2 * TONE_WIDTH], padded[:, 2 * TONE_WIDTH :])
    prominence = shares / (beside + 1e-6)
    return (prominence / TONE_PROMINENCE - 0.5).clamp(0, 1) * (shares.shape[-1] > 2 * TONE_WIDTH)


def power_shares(observation: Observation) -> Tensor:
    """`(B, F)` each bin's share of the power."""
    total = observation.scale.sum(-1, keepdim=True)
    return observation.scale / torch.where(total > 0, total, 1)
