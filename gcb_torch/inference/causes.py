"""What is wrong with one channel, from how it differs from what the other channels predict."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from .refit import Refit

# What a cause leaves is 1 less the mean cosine of the phase errors. It is named if that is under
# the first figure (25° RMS), and within this factor of what the most flexible cause leaves, or of
# the error of the prediction itself (8°).
_MOST_LEFT, _CLEARLY_BETTER, _LEAST_LEFT = 0.1, 3.0, 0.01
#: A level is off if it is twice or half the predicted amplitude.
LEVEL_DB = 6.0
# Delays are tried up to this many periods of the highest frequency, in so many steps.
_MOST_PERIODS, _DELAYS = 16, 2049


class Comparison(NamedTuple):
    """One sensor beside its prediction, for the K sources of one block.

    Attributes:
        products: `(K, F)` what it heard times the conjugate of what it should have. Their
            magnitudes add up to 1.
        gain: its power over the predicted one.
        frequencies: `(F,)` in Hz, or None if the block is narrowband.
        directions: `(K, 3)` unit vectors.
    """

    products: Tensor
    gain: float
    frequencies: Tensor | None
    directions: Tensor

    @classmethod
    def of(
        cls, signal: Tensor, fit: Refit, sensor: int, hertz: Tensor | None, directions: Tensor
    ) -> "Comparison":
        """From `(F, N, R)` wavefronts, and their fit without this sensor."""
        both = torch.stack([signal[:, sensor], fit.model[:, sensor]], 1)
        # Each source's own part, as far as the wavefronts hold the sources apart.
        heard, predicted = (both @ torch.linalg.pinv(fit.amplitudes, rtol=0.1)).unbind(1)
        products = (heard * predicted.conj() * squared_magnitude(fit.amplitudes).sum(-1)).T
        powers = squared_magnitude(both).sum((0, 2)).clamp_min(1e-30)
        products = products / products.abs().sum().clamp_min(1e-30)
        return cls(products, float(powers[0] / powers[1]), hertz, directions)


def cause_of(blocks: Sequence[Comparison]) -> str:
    """The simplest cause that explains the blocks, as the end of a sentence about the channel."""
    decibels = sum(10 * math.log10(each.gain) for each in blocks) / len(blocks)
    mean = torch.stack([each.products.sum() for each in blocks]).mean()
    if abs(decibels) > LEVEL_DB and 1 + mean.real > _MOST_LEFT:
        return f"is {decibels:+.0f} dB from its expected level: no raw sensor, or a wrong gain"
    # From one direction, a sensor in the wrong place is just early or late.
    directions = torch.cat([each.directions for each in blocks])
    is_still = float(directions.mean(0).norm()) > math.cos(math.radians(10))
    or_misplaced = ", or misplaced" * is_still
    offset = f"is {math.degrees(mean.angle()):+.0f}° out of phase"

    # Each source's match to each delay, which in a narrow band is a turn of the phase.
    hertz = blocks[0].frequencies
    periods = _MOST_PERIODS if hertz is not None else 0.5
    delays = torch.linspace(-periods, periods, _DELAYS, dtype=torch.float64)
    highest = 1.0 if hertz is None else float(hertz.max())
    matches = []
    for each in blocks:
        cycles = delays[None] if each.frequencies is None else each.frequencies.outer(delays)
        matches.append((each.products @ torch.exp(2j * math.pi * cycles / highest)).real)
    by_block = torch.stack([each.sum(0) for each in matches])
    steady, place = by_block.mean(0).max(0)
    delay = float(delays[place]) / highest
    late = f"is {abs(delay) * 1e3:.3g} ms {'late' if delay > 0 else 'early'}"

    causes = [
        ("is reversed", -mean.real),
        (f"{offset}: late, uncalibrated{or_misplaced}" if hertz is None else offset, mean.abs()),
        (late + or_misplaced, steady),
        ("drifts in time" + ", or is misplaced" * (not is_still), by_block.amax(1).mean()),
        ("is misplaced", torch.stack([each.amax(1).sum() for each in matches]).mean()),
    ]
    least = min(1 - float(match) for _, match in causes)
    limit = min(_CLEARLY_BETTER * max(least, _LEAST_LEFT), _MOST_LEFT)
    return next((name for name, match in causes if 1 - match <= limit), "disagrees with the others")


def cause_of_incoherence(samples: Tensor | None, sensor: int, crossing: float) -> str:
    """The same for a channel that shares little with the others, from any `(N, L)` samples.

    A wave takes up to `crossing` samples from one sensor to another.
    """
    lost = "has lost coherence with the others"
    if samples is None:
        return f"{lost}: it drifts, is late, or is noisy"
    samples = (samples - samples.mean(-1, keepdim=True)).to(torch.complex128)
    powers, length = squared_magnitude(samples).sum(-1).clamp_min(1e-300), 2 * samples.shape[-1]
    others = [each for each in powers.argsort(descending=True).tolist() if each != sensor]
    chosen = [sensor, others[1], others[0]]
    spectra = torch.fft.fft(samples[chosen] * powers[chosen, None].rsqrt(), length)
    # Its correlation with a sound channel at each lag, and that of another sound one.
    own, usual = torch.fft.ifft(spectra[:2] * spectra[2].conj()).abs()
    lag = (int(own.argmax()) + length // 2) % length - length // 2
    if abs(lag) > crossing and 1 - own.max() < (1 - own[0]) / 2 + (1 - usual.max()) / 2:
        count = f"{'about ' * (crossing >= 1)}{abs(lag)} sample{'s' * (abs(lag) > 1)}"
        if own.max() > 0.8 * usual.max():
            return f"is {count} {'late' if lag > 0 else 'early'}"
    if powers[sensor] > 2 * powers[others[0]]:
        return f"{lost}: it is noisy"
    return f"{lost}: it drifts, or hears something else"
