"""A band-pass filter that lowers the sample rate of IQ, so that a narrow channel is cheap."""

from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..._utils.framing import Fold
from .base import Start

#: The output's rate is at least this many times the width of the band that it keeps.
OVERSAMPLING = 4
# The filter's length in outputs. With Kaiser's window it is then flat across the band, and 90 dB
# down wherever frequencies fold onto the band.
_LENGTH, _KAISER_BETA = 8, 9.0
# One matrix product gives this many outputs, since a product with one column is slow.
_GROUP = 8
# Samples of all channels that are filtered at once.
_CHUNK = 2**17


class Decimator:
    """Keeps every `factor`-th output of a filter round `centre`, in cycles a sample.

    Nothing is mixed down: the band folds to `centre * factor` cycles an output, modulo 1.
    """

    def __init__(self, factor: int, centre: float) -> None:
        self.factor = factor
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

    def before(self, start: Start) -> Start:
        """A front end's sum, taken over this filter's outputs."""

        def filtering(piece: Tensor) -> Fold[Any]:
            inner, step = start(piece), _GROUP * self.factor
            return Fold(
                frame=step + self.tail,
                hop=step,
                run=max(_CHUNK // (piece.shape[:-1].numel() * step), _GROUP),
                add=lambda _, samples: inner.push(self._filter(samples.mT.numpy())),
                finish=lambda *_: inner.result(),
            )

        return filtering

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
