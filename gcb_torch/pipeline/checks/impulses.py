"""A few loud samples that outweigh the rest: the warning in IQ, and glitches in sound."""

import warnings

import numpy as np
import torch

from ..._utils.messages import option
from ...impulses import clean
from ..stage import Piece, Watcher
from .channels import find_glitch

# The power of a Gaussian sample exceeds this multiple of its median with a probability of 2⁻⁴⁰.
# Only pieces with such a sample are looked at closely.
_PEAK_OVER_MEDIAN = 40.0
# That look takes up to so many snapshots round the peak, and needs so many for each sensor.
_LOOKED_AT, _FEWEST_PER_SENSOR = 2**14, 2
# The median is taken from about this many values.
_SAMPLED = 512


def glitches(blocks: torch.Tensor) -> torch.Tensor | None:
    """`(B, L)` which of `(B, N, L)` samples belong to pulses that are the same on all channels."""
    samples, marks = blocks.numpy(), None
    while (place := find_glitch(samples)) is not None:
        if marks is None:
            samples, marks = samples.copy(), np.zeros_like(samples[:, 0], dtype=bool)
        # These are the samples that were judged. Without them, fainter glitches show.
        power = samples[place[0]].mean(0) ** 2
        marks[place[0]] |= power > power.max() / 10
        samples[place[0], :, marks[place[0]]] = 0
    return None if marks is None else torch.from_numpy(marks)


class ImpulseCheck(Watcher[Piece]):
    """Watches IQ. In sound, bursts are usually the signal.

    Where close looks find nothing, ever more pieces are passed over, so that they cost little.
    """

    def __init__(self) -> None:
        self._peaks, self._warned = 0, False

    def see(self, item: Piece) -> None:
        recording = item.tuning.recording
        if self._warned or recording.is_covariance or not recording.is_complex:
            return
        values = item.read.numpy().ravel("K")
        parts, some = values.view(values.real.dtype), abs(values[:: len(values) // _SAMPLED | 1])
        median = np.partition(some, len(some) // 2)[len(some) // 2]
        # An imaginary or a real part alone holds half a sample's power, on average.
        if not max(parts.max(), -parts.min()) > (_PEAK_OVER_MEDIAN / 2) ** 0.5 * median > 0:
            return
        self._peaks += 1
        if self._peaks > 8 and self._peaks & (self._peaks - 1):
            return
        powers = item.samples.abs().amax(1)
        block = int((powers.amax(-1) / powers.median(-1).values).nan_to_num(0, 0).argmax())
        first = max(
            min(int(powers[block].argmax()) - _LOOKED_AT // 2, powers.shape[1] - _LOOKED_AT), 0
        )
        samples = item.samples[block, :, first : first + _LOOKED_AT]
        if samples.shape[1] >= _FEWEST_PER_SENSOR * len(samples) and samples.isfinite().all():
            self._judge(recording.name, samples)

    def _judge(self, name: str, samples: torch.Tensor) -> None:
        if (excess := float(clean(samples).excess)) > 1:
            self._warned = True
            warnings.warn(
                f"{name}: impulses or bursts hold {excess / (1 + excess):.0%} of the power beside "
                "the steady sources, and can hide those or pass for others; unless they are the "
                f"signal, pass {option('robust', True)}",
                stacklevel=2,
            )
