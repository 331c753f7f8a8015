"""Covariances of IQ samples in parts of their spectrum, from windowed Fourier transforms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

# Samples of all channels that are transformed at once, so that they stay in the cache.
_CHUNK = 2**17
# Up to this many sensors, products of whole spectra are faster than a matrix product in each bin.
_FEW_SENSORS = 10


@dataclass(frozen=True)
class Channelizer:
    """Frames of `frame` samples, `hop` apart, with cosine edges of `taper` samples.

    This is Tukey's window, and Hann's where the taper is half the frame. Powers are scaled so that
    those of all the bins add up to the samples' power.
    """

    frame: int
    taper: int
    hop: int
    remove_dc: bool = False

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

    def subbands(self, pieces: Iterator[Tensor], bins: np.ndarray) -> Tensor:
        """`(B, S, N, N)` covariances, each the sum over a row of the `(S, K)` signed `bins`."""
        total, frames = np.zeros((), complex), 0
        for spectra in self._spectra(pieces):
            chosen = spectra.take(bins % self.frame, axis=-1).transpose(0, 3, 2, 4, 1)
            snapshots = chosen.reshape(len(chosen), len(bins), -1, chosen.shape[-1])
            total, frames = total + sum_of_products(snapshots), frames + spectra.shape[2]
        return torch.from_numpy((total / frames).astype(spectra.dtype))

    def all_bins(self, pieces: Iterator[Tensor]) -> Tensor:
        """`(B, frame, N, N)` covariances, from the lowest frequency to the highest."""
        total, frames = np.zeros((), complex), 0
        for spectra in self._spectra(pieces):
            batch, sensors, count, _ = spectra.shape
            if not frames:
                total = np.zeros((batch, sensors, sensors, self.frame), complex)
            frames += count
            with np.errstate(invalid="ignore", over="ignore"):
                if sensors > _FEW_SENSORS:
                    total += np.moveaxis(sum_of_products(spectra.transpose(0, 3, 2, 1)), 1, -1)
                    continue
                for row in range(sensors):
                    products = spectra[:, row:] * spectra[:, row, None].conj()
                    total[:, row:, row] += products.sum(2)
        means = np.fft.fftshift(total.astype(spectra.dtype), axes=-1)
        means.view(means.real.dtype)[...] *= 1 / frames
        rows, columns = np.triu_indices(sensors, 1)
        means[:, rows, columns] = means[:, columns, rows].conj()
        return torch.from_numpy(means).movedim(-1, 1)

    def _spectra(self, pieces: Iterator[Tensor]) -> Iterator[np.ndarray]:
        """`(B, N, frames, frame)` transforms, from the consecutive `(B, N, L)` pieces of blocks."""
        rest, window = None, None
        for piece in pieces:
            samples = (piece - piece.mean(-1, keepdim=True) if self.remove_dc else piece).numpy()
            batch, sensors, length = samples.shape
            if rest is None or window is None:
                rest, window = samples[..., :0], self.window.repeat(2).astype(samples.real.dtype)
            step = max(_CHUNK // (batch * sensors * self.frame), 1) * self.hop
            for start in range(0, length, step):
                part = samples[..., start : start + step]
                joined = np.empty((batch, sensors, rest.shape[-1] + part.shape[-1]), part.dtype)
                rest = np.concatenate([rest, part], axis=-1, out=joined)
                if rest.shape[-1] < self.frame:
                    continue
                # I and Q are weighted as real numbers, which takes a third of the arithmetic.
                frames = sliding_window_view(rest.view(window.dtype), 2 * self.frame, axis=-1)
                with np.errstate(invalid="ignore"):
                    frames = np.multiply(frames[..., :: 2 * self.hop, :], window, order="C")
                yield torch.fft.fft(torch.from_numpy(frames.view(part.dtype))).numpy()
                rest = rest[..., frames.shape[2] * self.hop :]


def sum_of_products(snapshots: np.ndarray) -> np.ndarray:
    """`(..., N, N)` Σ x xᴴ of `(..., L, N)` snapshots, in double precision.

    The real Gram matrix of the interleaved I and Q is several times faster than a complex product.
    """
    parts = np.ascontiguousarray(snapshots, np.complex128).view(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        gram = parts.swapaxes(-1, -2) @ parts
        real = gram[..., ::2, ::2] + gram[..., 1::2, 1::2]
        return np.asarray(real + 1j * (gram[..., 1::2, ::2] - gram[..., ::2, 1::2]))


def covering_frame(wanted: int, block_length: int, taper_share: float) -> int:
    """A length near `wanted` that transforms quickly, and whose frames nearly fill the block."""
    count = max(round((block_length / wanted - taper_share) / (1 - taper_share)), 1)
    most = int(block_length / (count * (1 - taper_share) + taper_share))
    odd = [3**threes * 5**fives for threes in range(4) for fives in range(4)]
    return max(each << (most // each).bit_length() - 1 for each in odd if each <= most)
