"""How much each bin counts: by its power, by how steady it is, and by whether it holds a tone."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..search.observation import Observation

# Bins with bursts count this much beside steady ones, as their onsets tell more. Ablation: at
# 1, more answers are far off.
BURST_WEIGHT = 0.05
# At least this share of any bin's power may be a steady source's, and as much may come in bursts.
# Ablation: at 1, a talker beside a fan is lost.
LEAST_STRENGTH = 0.3
# A bin holds a tone if it is this many times as strong as those `TONE_WIDTH` bins to each side,
# which lie beyond the main lobe of the Hann window. Ablation: if none does, tones are lost.
TONE_PROMINENCE, TONE_WIDTH = 40.0, 3
# A tone counts by this power of its share of the sound. Ablation: at 0, tones are placed worse.
TONE_POWER = 0.25


@dataclass(frozen=True)
class Bins:
    """What the bins of B items hold, as `(B, F)` tensors.

    Attributes:
        shares: of the power.
        steadiness: from 0 for bursts to 1.
        broadband: equal weights for the bins that are not empty, which add up to 1.
        tones: weights for the bins that hold tones. They are few, and together count as much.
        is_tone: from 0 for a bin of broadband sound to 1.
    """

    shares: Tensor
    steadiness: Tensor
    broadband: Tensor
    tones: Tensor
    is_tone: Tensor

    @classmethod
    def of(cls, observation: Observation, steadiness: Tensor) -> "Bins":
        """Those of an observation."""
        total, active = observation.scale.sum(-1, keepdim=True), observation.scale > 0
        shares = observation.scale / torch.where(total > 0, total, 1)
        padded = nn.functional.pad(shares, (TONE_WIDTH, TONE_WIDTH))
        beside = torch.maximum(padded[:, : -2 * TONE_WIDTH], padded[:, 2 * TONE_WIDTH :])
        is_tone = (shares / (beside + 1e-6) / TONE_PROMINENCE - 0.5).clamp(0, 1)
        is_tone = is_tone * (shares.shape[-1] > 2 * TONE_WIDTH)
        tones = is_tone * (shares + 1e-12) ** TONE_POWER
        broadband, tones = (x / x.sum(-1, keepdim=True).clamp_min(1) for x in (active, tones))
        return cls(shares, steadiness, broadband, tones, is_tone)

    @property
    def bursts(self) -> Tensor:
        """`(B, 1)` the share of the bins that hold bursts."""
        return (self.broadband * (1 - self.steadiness)).sum(-1, keepdim=True)

    @property
    def steady_weights(self) -> Tensor:
        """How much each bin's covariance counts in placing a source."""
        return (self.steadiness + BURST_WEIGHT) * self.broadband + self.tones

    @property
    def test_weights(self) -> Tensor:
        """How much it counts in the test for a source, whether steady or not."""
        return (1 + BURST_WEIGHT) * self.broadband + self.tones


pytree.register_dataclass(Bins)
