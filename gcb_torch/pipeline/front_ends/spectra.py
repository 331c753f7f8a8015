"""Covariances of IQ samples in parts of their spectrum, from windowed Fourier transforms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ...impulses import clean
from .base import Start, averaging, summing

# Up to this many sensors, products of whole spectra are faster than a matrix product in each bin.
_FEW_SENSORS = 10


@dataclass(frozen=True)
class Channelizer:
    """Frames of `frame` samples, `hop` apart, with cosine edges of `taper` samples.

    This is Tukey's window, and Hann's where the taper is half the frame. Powers are scaled so that
    those of all the bins add up to the samples' power. A `robust` one leaves out impulses.
    """

    frame: int
    taper: int
    hop: int
    robust: bool

    @cached_property
    def window(self) -> np.ndarray:
        """`(frame,)` the weights of a frame's samples."""
        times = np.arange(self.frame)
        edge = (np.minimum(times, self.frame - times) / self.taper).clip(max=1)
        window = np.sin(np.pi / 2 * edge) ** 2
        return np.asarray(window / np.sqrt(self.frame * (window @ window)))

    def snapshots_per_bin(self) -> float:
        """The independent snapshots that each of many neighbouring bins adds in each frame."""
        weights = self.window**2
        overlap = weights[: self.frame - self.hop] @ weights[self.hop :]
        return float(weights.sum() ** 2 / (weights @ weights + 2 * overlap) / self.frame)

    def subbands(self, bins: np.ndarray) -> Start:
        """`(B, S, N, N)` covariances, each the sum over a row of the `(S, K)` signed `bins`.

        With one row, they are `(B, N, N)`.
        """

        def snapshots(samples: Tensor) -> Tensor:
            if self.robust:  # Frames are long, so frequent impulses would spoil them all.
                repaired, weights, _ = clean(samples)
                samples = repaired * (weights / weights.mean(-1, keepdim=True)).sqrt()
            chosen = (
                self._spectra(samples).take(bins % self.frame, axis=-1).transpose(0, 3, 2, 4, 1)
            )
            rows = chosen.reshape(len(chosen), len(bins), -1, chosen.shape[-1])
            return torch.from_numpy(rows).mT.squeeze(1)

        return summing(snapshots, self.frame, self.hop, self.robust)

    def all_bins(self, sensors: int) -> Start:
        """`(B, frame, N, N)` covariances, from the lowest frequency to the highest."""
        columns, rows = np.triu_indices(sensors)

        def snapshots(samples: Tensor) -> Tensor:
            return torch.fft.fftshift(
                torch.from_numpy(self._spectra(samples)).movedim(-1, 1), dim=1
            )

        if self.robust or sensors > _FEW_SENSORS:
            return summing(snapshots, self.frame, self.hop, self.robust)

        def lower_halves(samples: Tensor) -> np.ndarray:
            spectra = self._spectra(samples)
            products = (spectra[:, n:] * spectra[:, n, None].conj() for n in range(sensors))
            return np.concatenate([each.sum(2) for each in products], axis=1)

        def whole(halves: np.ndarray) -> Tensor:
            halves = np.fft.fftshift(halves, axes=-1)
            matrices = np.empty((len(halves), sensors, sensors, self.frame), halves.dtype)
            matrices[:, columns, rows], matrices[:, rows, columns] = halves.conj(), halves
            return torch.from_numpy(matrices).movedim(-1, 1)

        return averaging(lower_halves, self.frame, self.hop, arrange=whole)

    def _spectra(self, run: Tensor) -> np.ndarray:
        """`(B, N, frames, frame)` transforms of `(B, N, L)` samples."""
        samples = np.ascontiguousarray(run.numpy())
        # I and Q are weighted as real numbers, which takes a third of the arithmetic.
        window = self.window.astype(samples.real.dtype).repeat(2)
        frames = sliding_window_view(samples.view(window.dtype), 2 * self.frame, axis=-1)
        frames = np.multiply(frames[..., :: 2 * self.hop, :], window, order="C")
        return np.asarray(torch.fft.fft(torch.from_numpy(frames.view(samples.dtype))).numpy())


def covering_frame(wanted: int, block_length: int, taper_share: float) -> int:
    """A length near `wanted` that transforms quickly, and whose frames nearly fill the block."""
    count = max(round((block_length / wanted - taper_share) / (1 - taper_share)), 1)
    most = int(block_length / (count * (1 - taper_share) + taper_share))
    odd = [3**threes * 5**fives for threes in range(4) for fives in range(4)]
    return max(each << (most // each).bit_length() - 1 for each in odd if each <= most)
