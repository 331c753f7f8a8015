"""What a front end is, and the statistics of blocks that it makes for the estimators."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.framing import Fold
from ..._utils.messages import log
from ...audio.front_end import transform
from ...audio.onsets import SoundSummary, with_traces_of
from ...impulses import robust_covariance
from ...readers.recording import Recording
from ...search.screening import mean_diagonal
from ..options import Options

if TYPE_CHECKING:
    from .sound import SoundBins

# What an estimator takes for B blocks: (B, N, N), (B, F, N, N) for wide IQ, or a summary of sound.
Statistics = Tensor | SoundSummary
# From the first `(B, N, L)` piece of B blocks to what adds up all their pieces.
Start = Callable[[Tensor], Fold[Any]]

_SHORTEST_BLOCK = 32
# Numbers of all channels that are in memory at once: 2 MB, which the allocator can use again.
_PIECE = 2**19
# The samples of all channels in the opening of a block.
_OPENING = 2**22
# Impulses are told from the rest within runs of so many samples of all channels, or so many frames.
_ROBUST_VALUES, _ROBUST_FRAMES = 2**18, 64


@dataclass(frozen=True)
class FrontEnd:
    """Statistics over frames of `frame` samples, `hop` apart.

    Attributes:
        start: gives the sum for some blocks.
        frequency: in Hz, the carrier where it is known, or `(F,)` for bins.
        snapshots: the independent snapshots that a frame adds to each covariance.
        bins: the number of covariances in a block, where the statistics are one tensor.
        hears_dc: whether an offset of the samples would reach the estimator.
        sound: the bins, if the statistics are a summary of sound.
    """

    start: Start
    frequency: float | Tensor | None
    frame: int = 1
    hop: int = 1
    snapshots: float = 1.0
    bins: int = 1
    hears_dc: bool = True
    sound: "SoundBins | None" = None

    def num_frames(self, length: int) -> int:
        """The number of whole frames in so many samples."""
        return (length - self.frame) // self.hop + 1

    def num_snapshots(self, recording: Recording, length: int) -> int | None:
        """L, the independent snapshots in the covariance of so many samples, if it is known."""
        if recording.is_covariance:
            return recording.num_snapshots and recording.num_snapshots * length
        return max(round(self.num_frames(length) * self.snapshots), 1)


class BlockSum:
    """From the consecutive `(B, N, L)` pieces of B blocks to their statistics."""

    def __init__(self, front_end: FrontEnd, options: Options) -> None:
        self._front_end, self._options = front_end, options
        is_steady = options.get("robust") and front_end.sound is not None
        self._start: Start = partial(_steady_sound, front_end) if is_steady else front_end.start
        self._fold: Fold[Statistics] | None = None
        self._mirrors = False
        #: The samples of each block so far.
        self.length = 0

    def push(self, samples: Tensor) -> None:
        """Take in the next piece. Stored covariances are `(B, N, N, L)`."""
        if self._options.get("remove_dc") and self._front_end.hears_dc:
            samples = samples - samples.mean(-1, keepdim=True)
        # The opposite sign of phase mirrors the spectrum of IQ, so it goes before any transform.
        self._mirrors = samples.is_complex() and self._front_end.frame > 1
        if self._options.get("conjugate") and self._mirrors:
            samples = samples.conj_physical()
        self._fold = self._fold or self._start(samples)
        self._fold.push(samples)
        self.length += samples.shape[-1]

    def result(self) -> Statistics:
        """The statistics, after the last piece."""
        if self._fold is None or self.length < self._front_end.frame:
            raise ValueError(f"the samples ended within a frame of {self._front_end.frame}")
        statistics, late = self._fold.result(), self._options.get("conjugate") and not self._mirrors
        return (
            map_matrices(torch.conj_physical, statistics, torch.conj_physical)
            if late
            else statistics
        )


def _steady_sound(front_end: FrontEnd, piece: Tensor) -> Fold[SoundSummary]:
    """A summary with a robust covariance in each bin, and no onsets, since those are bursts."""
    assert front_end.sound is not None
    frames = partial(transform, frame_length=front_end.frame, bins=front_end.sound.indices)
    fold = summing(frames, front_end.frame, front_end.hop, robust=True)(piece)

    def finish(total: np.ndarray, count: int) -> SoundSummary:
        covariance = fold.finish(total, count)
        amplitude = (mean_diagonal(covariance) * covariance.shape[-1]).sqrt()
        return SoundSummary(covariance, torch.zeros_like(covariance[:, None]), amplitude, count)

    return dataclasses.replace(fold, finish=finish)


def piece_length(recording: Recording) -> int:
    """How many samples of each channel, or stored covariances, are read at once."""
    channels = recording.num_channels
    size = channels * (channels if recording.is_covariance else 1 + recording.is_complex)
    return max(_PIECE // size, 1)


def opening_length(recording: Recording) -> int:
    """How many samples of a block may be held back while its front end is chosen."""
    return -(-_OPENING // recording.num_channels)


def averaging(
    products: Callable[[Tensor], np.ndarray],
    frame: int = 1,
    hop: int = 1,
    *,
    cached: int = 2**17,
    fewest: int = 1,
    alone: bool = False,
    arrange: Callable[[np.ndarray], Tensor] = torch.from_numpy,
) -> Start:
    """The mean of the frames' products, summed in double precision as a long recording needs.

    Args:
        products: from the samples of some frames to the sum of their products.
        frame: the samples in a frame.
        hop: from one frame to the next.
        cached: how many samples of all channels `products` can keep in the cache.
        fewest: it gets at least so many frames at once, even so.
        alone: whether `cached` is for each block, so that runs do not depend on the batch.
        arrange: from the mean to the statistics.
    """

    def add(total: np.ndarray | None, samples: Tensor) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            part = products(samples)
            return part.astype(np.complex128) if total is None else np.add(total, part, out=total)

    def start(piece: Tensor) -> Fold[Tensor]:
        def finish(total: np.ndarray, frames: int) -> Tensor:
            mean = torch.view_as_complex(torch.view_as_real(torch.from_numpy(total)).div_(frames))
            return arrange(mean.to(piece.dtype.to_complex()).numpy())

        run = max(cached // (piece.shape[alone:-1].numel() * frame), fewest)
        return Fold(frame, hop, run, add, finish)

    return start


def summing(
    snapshots: Callable[[Tensor], Tensor], frame: int, hop: int, robust: bool, **settings: Any
) -> Start:
    """`averaging` of x xᴴ, over the `(B, ..., N, T)` snapshots in the samples of some frames."""

    def products(samples: Tensor) -> np.ndarray:
        values = snapshots(samples)
        if robust:
            return robust_covariance(values).numpy() * values.shape[-1]
        return sum_of_products(values.mT.numpy())

    if robust:
        settings |= {"cached": _ROBUST_VALUES, "fewest": _ROBUST_FRAMES, "alone": True}
    return averaging(products, frame, hop, **settings)


def sum_of_products(snapshots: np.ndarray) -> np.ndarray:
    """`(..., N, N)` Σ x xᴴ of `(..., L, N)` snapshots, in double precision.

    The real Gram matrix of the interleaved I and Q is several times faster than a complex product.
    """
    parts = np.ascontiguousarray(snapshots, np.complex128).view(np.float64)
    gram = parts.swapaxes(-1, -2) @ parts
    real = gram[..., ::2, ::2] + gram[..., 1::2, 1::2]
    return np.asarray(real + 1j * (gram[..., 1::2, ::2] - gram[..., ::2, 1::2]))


def covariance_of(statistics: Statistics) -> Tensor:
    """The plain `(B, N, N)` or `(B, F, N, N)` covariances."""
    return statistics if isinstance(statistics, Tensor) else statistics.covariance


def map_matrices(
    function: Callable[[Tensor], Tensor],
    statistics: Statistics,
    on_frames: Callable[[Tensor], Tensor],
) -> Statistics:
    """Apply a function to each tensor that ends in `(N, N)`, and its like to `(N, T)` frames."""
    if isinstance(statistics, Tensor):
        return function(statistics)
    covariance = function(statistics.covariance)
    # The amplitudes are read against the trace, so they follow any change of gain.
    before, after = mean_diagonal(statistics.covariance), mean_diagonal(covariance)
    return dataclasses.replace(
        statistics,
        covariance=covariance,
        onsets=with_traces_of(function(statistics.onsets), statistics.onsets),
        amplitude=statistics.amplitude * torch.where(before > 0, after / before, 1).sqrt(),
        frames=None if statistics.frames is None else on_frames(statistics.frames),
    )


def without_gains(statistics: Statistics, gains: Tensor | None) -> Statistics:
    """The statistics with any `(N,)` or `(F, N)` gains of the channels divided out."""
    if gains is None:
        return statistics
    products = gains.unsqueeze(-1) * gains.unsqueeze(-2).conj()
    return map_matrices(
        lambda matrices: matrices / products.to(matrices),
        statistics,
        lambda frames: frames / gains.unsqueeze(-1).to(frames),
    )


def move(statistics: Statistics, device: torch.device) -> Statistics:
    """The same statistics on a device."""
    if isinstance(statistics, Tensor):
        return statistics.to(device)
    fields: dict[str, Any] = {
        name: value.to(device) for name, value in vars(statistics).items() if torch.is_tensor(value)
    }
    return dataclasses.replace(statistics, **fields)


def fit_frame(frame: int, block_length: int) -> int:
    """At most half a block, so that three frames overlap in it: one alone is always coherent."""
    if block_length >= 2 * frame:
        return frame
    if block_length < _SHORTEST_BLOCK:
        raise ValueError(
            f"{block_length} real samples are too few to tell frequencies apart: "
            f"use blocks or a recording of at least {_SHORTEST_BLOCK}"
        )
    log.info("shortening the frames from %d samples to %d", frame, block_length // 2)
    return block_length // 2
