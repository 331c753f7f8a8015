"""A band-pass filter that lowers the sample rate of IQ, so that a narrow channel is cheap."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

#: The output's rate is at least this many times the width of the band that it keeps.
OVERSAMPLING = 4
# The filter's length in outputs. With Kaiser's window it is then flat across the band, and 90 dB
# down wherever frequencies fold onto the band.
_LENGTH, _KAISER_BETA = 8, 9.0
# One matrix product gives this many outputs, since a product with one column is slow.
_GROUP = 8


class Decimator:
    """Keeps every `factor`-th output of a filter round `centre`, in cycles a sample.

    Nothing is mixed down: the band folds to `centre * factor` cycles an output, modulo 1.
    """

    def __init__(self, factor: int, centre: float, *, remove_dc: bool) -> None:
        self.factor, self._remove_dc = factor, remove_dc
        #: The samples at the end of a block that only complete the last outputs.
        self.tail = (_LENGTH - 1) * factor
        times = np.arange(_LENGTH * factor) - (_LENGTH * factor - 1) / 2
        taps = np.sinc(times / factor) * np.kaiser(len(times), _KAISER_BETA)
        taps = taps / taps.sum() * np.exp(-2j * np.pi * centre * times)
        self._matrix = np.zeros((_GROUP * factor + self.tail, _GROUP), complex)
        for output in range(_GROUP):
            self._matrix[output * factor :, output][: len(taps)] = taps

    def num_outputs(self, length: int) -> int:
        """How many outputs so many samples give."""
        return (length - self.tail) // (_GROUP * self.factor) * _GROUP

    def __call__(self, pieces: Iterator[Tensor]) -> Iterator[Tensor]:
        """The `(B, N, M)` outputs for the consecutive `(B, N, L)` pieces of B blocks."""
        rest, step = None, _GROUP * self.factor
        for piece in pieces:
            samples = (
                piece - piece.mean(-1, keepdim=True) if self._remove_dc else piece
            ).mT.numpy()
            if rest is not None:
                # Only the groups that start in the last piece need a copy of this one's samples.
                skipped = -rest.shape[1] % step
                needed = skipped + self.tail if samples.shape[1] >= step + self.tail else None
                joined = np.concatenate([rest, samples[:, :needed]], axis=1)
                if needed is None:
                    samples = joined
                else:
                    yield self._filter(joined)
                    samples = samples[:, skipped:]
            if used := max(self.num_outputs(samples.shape[1]), 0) * self.factor:
                yield self._filter(samples)
            rest = samples[:, used:]

    def _filter(self, samples: np.ndarray) -> Tensor:
        """All the whole groups of outputs from `(B, L, N)` samples."""
        batch, _, sensors = samples.shape
        real = samples.real.dtype
        if samples.strides[-1] != samples.itemsize:
            samples = np.ascontiguousarray(samples)
        windows = sliding_window_view(samples.view(real), len(self._matrix), axis=1)
        matrix = self._matrix.astype(samples.dtype).view(real)
        with np.errstate(invalid="ignore", over="ignore"):
            # I and Q are filtered apart, as real matrices multiply faster.
            apart = (windows[:, :: _GROUP * self.factor] @ matrix).view(samples.dtype)
            outputs = apart[:, :, ::2] + 1j * apart[:, :, 1::2]
        return torch.from_numpy(outputs.swapaxes(1, 2).reshape(batch, sensors, -1))
