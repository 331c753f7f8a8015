"""Which sources are delayed copies of others.

A beam is turned on each source, with the others turned down. If one beam's signal is another's,
t frames later, their coherence in each bin has the phase 2π t times the bin's number. So it is
correlated over whole hops, and transformed over the bins for the rest of the delay.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.tensors import squared_magnitude
from ..search.bins import relative_frequency
from ..search.observation import Observation
from .candidates import Candidates, ranked

# Echoes are sought from this share of a frame late, below which a beam's leakage looks the same,
# up to this many hops: by default 1 to 190 ms, or a way that is 65 m longer. Ablation: from 1 / 8,
# early echoes are counted.
EARLIEST, LATEST_HOPS = 1 / 16, 24
# The beams' noise, beside sources of unit power. Ablation: 1 does as well.
BEAM_NOISE = 0.1
# The least coherence of an echo. Separate talkers in simulated rooms reach 0.24, through each
# other's reverberation. Ablation: 0.2 and 0.4 do as well.
ECHO_COHERENCE = 0.27
# How often unrelated signals may reach a peak that is taken for an echo. This decides where there
# are few bins or frames.
FALSE_ECHOES = 0.01
# The same click may come from several places in turn. So the copy of a sound that fills fewer than
# this many frames is an echo only below this share of its power, which Hann frames alone can halve.
# Ablation: without either, pulses are lost or echoes are counted.
CLICK_FRAMES, LOUDEST_ECHO = 8, 0.4


@torch.no_grad()
def _echoes(
    observation: Observation, frames: Tensor, directions: Tensor, counted: Tensor
) -> Tensor:
    """`(B, K)` which of the `counted` directions carry a delayed copy of another's sound."""
    rows = observation.steering_towards(directions) * counted[:, None, :, None]
    identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    gram = rows.conj() @ rows.mT + BEAM_NOISE * identity
    signals = linalg.solve(gram, rows.conj()) @ frames
    powers = squared_magnitude(signals).sum(-1)
    active = (observation.scale > 0).unsqueeze(-1)
    signals = signals * (active * (powers + 1e-30).rsqrt()).unsqueeze(-1)
    correlations, delays = _correlations(signals, relative_frequency(observation))
    correlations = correlations / active.sum(1).clamp_min(1)[..., None, None]

    # At [k, j], how much source k follows source j. Chance has a Rayleigh distribution.
    is_peak = correlations == nn.functional.max_pool2d(correlations, (1, 3), 1, (0, 1))
    peaks = (correlations * (is_peak & (delays > EARLIEST))).amax(-1)
    tries = (LATEST_HOPS + 1) * frames.shape[1] / 2
    chance = correlations.median(-1).values * math.sqrt(math.log2(tries / FALSE_ECHOES))
    follows = (peaks > chance.clamp_min(ECHO_COHERENCE)) & (peaks > peaks.mT)

    totals, levels = powers.sum(1), squared_magnitude(signals).sum(1)
    is_weaker = totals.unsqueeze(2) < LOUDEST_ECHO * totals.unsqueeze(1)
    lasts = levels.sum(-1).square() > CLICK_FRAMES * levels.square().sum(-1)
    return (follows & (is_weaker | lasts.unsqueeze(1))).any(-1)


def _correlations(signals: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """`(B, K, K, P)` magnitudes for `(B, F, K, T)` signals, and their `(P,)` delays in frames."""
    count, hops = signals.shape[-1], min(LATEST_HOPS, signals.shape[-1] // 2)
    lagged = [signals[..., lag:] @ signals[..., : count - lag].mH for lag in range(hops + 1)]
    places = (frequencies - frequencies.amin()) / frequencies.diff().abs().amin()
    # Each hop covers a quarter of a frame to each side, in steps of a quarter of a peak's width.
    steps = 2 * int(places.max().round()) + 2
    offsets = (torch.arange(steps).to(places) / steps - 0.5) / 2
    turns = torch.exp(2j * math.pi * places.unsqueeze(-1) * offsets).to(signals.dtype)
    sums = torch.stack(lagged, dim=-1).movedim(1, -1) @ turns
    delays = torch.arange(hops + 1).to(places).unsqueeze(-1) / 2 + offsets
    return sums.abs().flatten(-2), delays.flatten()


def without_echoes(observation: Observation, frames: Tensor, candidates: Candidates) -> Candidates:
    """Ranked candidates, of which the echoes in `(B, F, N, T)` frames are no longer sources."""
    counted = candidates.evidence > 1
    most = int(counted.sum(1).max()) if len(counted) else 0
    if most < 2 or frames.shape[1] < 2:
        return candidates
    echoes = _echoes(observation, frames, candidates.directions[:, :most], counted[:, :most])
    # Periodic sounds may follow each other in a ring, and one of them is still a source.
    echoes[:, 0] &= (echoes != counted[:, :most]).any(1)
    echoes = nn.functional.pad(echoes, (0, counted.shape[1] - most))
    return ranked(replace(candidates, evidence=candidates.evidence.masked_fill(echoes, 1)))
