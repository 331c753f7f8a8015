"""From real samples to a covariance for each frequency bin."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.framing import Fold, Result
from .._utils.tensors import (
    TensorLike,
    as_real,
    positive_number,
    whole_number,
)
from .onsets import SEGMENT_FRAMES, SoundSummary, merge_summaries, outer_sum, summarize_frames

# Chosen on the tuning rooms of benchmarks/rooms.py.
FRAME_SECONDS = 0.016
SPEECH_BAND = (300.0, 7500.0)

# To bound the memory, this many segments are analysed at a time, or as many as hold this many
# samples of all the sensors.
STRETCH_SEGMENTS, STRETCH_SAMPLES = 192, 2**21
# The noise is measured within a stretch, which therefore has at least this many.
FEWEST_SEGMENTS = 8


class WidebandCovariance(nn.Module):
    """Turns real `(..., N, L)` samples into `(..., F, N, N)` covariances, through an STFT.

    Frames have a Hann window and overlap by half. The bins' powers add up to the band's.

    Args:
        sample_rate: in hertz.
        band: the lowest and highest frequency in hertz. By default 300 to 7500, or as much of
            that as a low sample rate allows.
        frame_length: in samples; by default about 16 ms, and at least 128. Sound should cross the
            array in a small part of a frame.

    Attributes:
        frequencies: `(F,)` the bins' centres in hertz, in float64. The array that goes with them
            is `SensorArray(positions, speed / frequencies)`.
        hop: samples from one frame to the next.
    """

    def __init__(
        self,
        sample_rate: float,
        *,
        band: tuple[float, float] | None = None,
        frame_length: int | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = positive_number(sample_rate, "sample_rate")
        if band is None:
            band = min(SPEECH_BAND[0], sample_rate / 25), min(SPEECH_BAND[1], 0.47 * sample_rate)
        if frame_length is None:
            frame_length = 32 * max(round(FRAME_SECONDS * sample_rate / 32), 4)
        self.band = low, high = band
        self.frame_length = whole_number(frame_length, "frame_length", 4)
        self.hop = self.frame_length // 2
        if not 0 <= low <= high or low >= sample_rate / 2:
            raise ValueError(
                f"band must rise within 0 to half the sample rate, {sample_rate / 2:g} Hz, "
                f"got {low:g} to {high:g}"
            )
        # The bins at 0 Hz and at half the sample rate are real, and so hold no delay.
        spacing = sample_rate / self.frame_length
        first = max(math.ceil(low / spacing - 1e-9), 1)
        last = math.floor(min(high / spacing + 1e-9, (self.frame_length - 1) // 2))
        if first > last:
            raise ValueError(
                f"the band from {low:g} to {high:g} Hz holds no bin, as they are {spacing:g} Hz "
                "apart: widen the band, or use a longer frame"
            )
        self._bins = slice(first, last + 1)
        self.frequencies = spacing * torch.arange(first, last + 1, dtype=torch.float64)

    def forward(self, samples: TensorLike | Iterator[TensorLike]) -> Tensor:
        """The `(..., F, N, N)` covariances of the samples, or of an iterator of their pieces."""

        def add(total: Tensor | None, run: Tensor) -> Tensor:
            frames = transform(run, self.frame_length, self._bins)
            return outer_sum(frames, frames) + (0 if total is None else total)

        return self._fold(samples, partial(_stretches, self.frame_length, add, torch.div))

    def summarize(self, samples: TensorLike | Iterator[TensorLike]) -> SoundSummary:
        """The covariances together with the onsets, for `AudioGCB`.

        Args:
            samples: `(..., N, L)`, or an iterator of consecutive pieces of any lengths, which
                gives the same result in bounded memory.
        """
        return self._fold(samples, partial(summarizing, self.frame_length, self._bins))

    def extra_repr(self) -> str:
        return f"{self.sample_rate:g}, band={self.band}, frame_length={self.frame_length}"

    def _fold(
        self, samples: TensorLike | Iterator[TensorLike], start: Callable[[Tensor], Fold[Result]]
    ) -> Result:
        whole = isinstance(samples, Tensor | np.ndarray | list | tuple)
        fold, length = None, 0
        for piece in [samples] if whole or not isinstance(samples, Iterable) else samples:
            values = as_real(piece, "samples")  # type: ignore[arg-type]
            if values.ndim < 2:
                raise ValueError(f"samples must be (..., N, L), got {tuple(values.shape)}")
            fold, length = fold or start(values), length + values.shape[-1]
            fold.push(values)
        if fold is None or length < self.frame_length:
            raise ValueError(
                f"samples must be (..., N, L) with L of at least one frame, {self.frame_length}, "
                f"got L = {length}: put time on the last axis, or use a longer block"
            )
        return fold.result()


def summarizing(
    frame_length: int,
    bins: slice | Tensor,
    like: Tensor,
    spoiled: Callable[[Tensor], Tensor | None] | None = None,
) -> Fold[SoundSummary]:
    """What turns `(..., N, L)` pieces `like` this one into their summary in these bins.

    `spoiled` marks the `(..., L)` samples of a stretch, if any, whose frames are to be silenced.
    """

    def add(total: tuple[SoundSummary, Tensor] | None, run: Tensor) -> tuple[SoundSummary, Tensor]:
        (whole, history), frames = total or (None, None), transform(run, frame_length, bins)
        if spoiled and (marks := spoiled(run)) is not None:
            is_clean = ~marks.unfold(-1, frame_length, frame_length // 2).any(-1)
            frames = frames * is_clean[..., None, None, :]
        part, history = summarize_frames(frames, history)
        return part if whole is None else merge_summaries(whole, part), history

    return _stretches(frame_length, add, lambda total, _: total[0], like)


def _stretches(
    frame_length: int, add: Callable[..., Any], finish: Callable[..., Result], like: Tensor
) -> Fold[Result]:
    hop = frame_length // 2
    fitting = STRETCH_SAMPLES // max(SEGMENT_FRAMES * hop * like.shape[-2], 1)
    segments = min(max(fitting, FEWEST_SEGMENTS), STRETCH_SEGMENTS)
    return Fold(frame_length, hop, SEGMENT_FRAMES * segments, add, finish)


def transform(samples: Tensor, frame_length: int, bins: slice | Tensor) -> Tensor:
    """The `(..., F, N, T)` STFT of `(..., N, L)` samples, in these bins."""
    window = torch.hann_window(frame_length, dtype=samples.dtype, device=samples.device)
    window = window * (2 / (frame_length * window.square().sum())).sqrt()
    size = max(STRETCH_SAMPLES // max(samples.shape[-2] * frame_length, 1), 1)
    parts = []
    for frames in samples.unfold(-1, frame_length, frame_length // 2).split(size, dim=-2):
        # An offset would leak into the first bin.
        frames = (frames - frames.mean(-1, keepdim=True)) * window
        # The FFT refuses an empty batch.
        spectra = torch.fft.rfft(frames) if frames.numel() else torch.complex(frames, frames)
        parts.append(spectra[..., bins].movedim(-1, -3))
    return torch.cat(parts, dim=-1).contiguous()
