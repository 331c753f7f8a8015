"""What is wrong with one channel, from how it differs from what the other channels predict."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude

# A cause is named if it leaves phase errors of at most about 25° RMS. A cause with more freedom is
# preferred only if it leaves this many times less than a simpler one.
_MOST_LEFT, _CLEARLY_BETTER = 0.1, 3.0
# A level that is off by more than this many dB is named.
_LEVEL_DB = 10.0
# Delays are tried up to this many periods of the highest frequency.
_MOST_PERIODS = 16


class Comparison(NamedTuple):
    """One sensor beside its prediction, in one block. All are `(F,)` but the last.

    Attributes:
        products: what it heard times the conjugate of what it should have.
        heard: its power.
        predicted: the power that it should have.
        frequencies: in Hz, or None if the block is narrowband.
        direction: `(3,)` the unit vector towards the strongest source.
    """

    products: Tensor
    heard: Tensor
    predicted: Tensor
    frequencies: Tensor | None
    direction: Tensor

    @classmethod
    def of(
        cls, heard: Tensor, predicted: Tensor, frequencies: Tensor | None, direction: Tensor
    ) -> "Comparison":
        """From the sensor's `(F, R)` part in the wavefronts, and in their fit without it."""
        powers = (squared_magnitude(each).sum(-1) for each in (heard, predicted))
        return cls(torch.linalg.vecdot(predicted, heard), *powers, frequencies, direction)


def cause_of(blocks: Sequence[Comparison]) -> str:
    """The simplest cause that explains the blocks, as the end of a sentence about the channel."""
    gain = sum(float(each.heard.sum() / each.predicted.sum().clamp_min(1e-30)) for each in blocks)
    if abs(decibels := 10 * math.log10(max(gain / len(blocks), 1e-30))) > _LEVEL_DB:
        return f"is {decibels:+.0f} dB from its expected level: no raw sensor, or a wrong gain"
    products = [each.products / (each.heard * each.predicted).sqrt().sum() for each in blocks]
    turns = torch.stack([each.sum() for each in products])
    directions = torch.stack([each.direction for each in blocks])
    # From one direction, a sensor in the wrong place is just early or late.
    is_still = float(directions.mean(0).norm()) > math.cos(math.radians(10))
    or_misplaced = ", or misplaced" * is_still
    changing = "drifts: its delay changes with time" if is_still else "is misplaced, or drifts"
    mean, is_wideband = turns.mean(), blocks[0].frequencies is not None
    offset = f"is {math.degrees(mean.angle()):+.0f}° out of phase"
    # Each cause, with 1 less the mean cosine of the phase errors that it leaves.
    causes = [
        ("is reversed", 1 + mean.real),
        (offset if is_wideband else f"{offset}: late, uncalibrated{or_misplaced}", 1 - mean.abs()),
    ]
    if is_wideband:
        hertz = [each.frequencies for each in blocks if each.frequencies is not None]
        delays = torch.linspace(-_MOST_PERIODS, _MOST_PERIODS, 2049).double() / hertz[0].max()
        matches = torch.stack(
            [
                (torch.exp(2j * math.pi * delays.outer(frequencies)) @ each).real
                for each, frequencies in zip(products, hertz, strict=True)
            ]
        )
        best, place = matches.mean(0).max(0)
        delay = float(delays[place])
        causes += [
            (f"is {abs(delay):.2g} s {'late' if delay > 0 else 'early'}{or_misplaced}", 1 - best),
            (changing, 1 - matches.amax(1).mean()),
        ]
    else:
        causes.append((changing, 1 - turns.abs().mean()))
    # The prediction is itself a few degrees off.
    least = min(float(left) for _, left in causes)
    limit = min(_CLEARLY_BETTER * max(least, 0.01), _MOST_LEFT)
    return next((cause for cause, left in causes if left <= limit), "disagrees with the others")
