"""How a block of samples becomes a covariance: as it is, at one tone, or in frequency bins."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..audio.front_end import WidebandCovariance
from ..audio.onsets import SoundSummary
from ..covariance import mean_diagonal, sample_covariance
from ..readers.recording import Recording

# What an estimator takes for B blocks: (B, N, N), or their summary for a wideband recording.
Statistics = Tensor | SoundSummary

_PERIODS_PER_FRAME = 16
_CROSSINGS_PER_FRAME = 8
_SHORTEST_BLOCK = 32
_LEAST_IN_BAND = 0.02


@dataclass(frozen=True)
class FrontEnd:
    """Statistics over frames of `frame` samples, `hop` apart.

    Attributes:
        summarize: from the consecutive `(B, N, L)` pieces of B blocks to their statistics.
        frequency: in Hz, the carrier where it is known, or `(F,)` for bins.
    """

    summarize: Callable[[Iterator[Tensor]], Statistics]
    frequency: float | Tensor | None
    frame: int = 1
    hop: int = 1

    def num_frames(self, length: int) -> int:
        """The number of whole frames in so many samples."""
        return (length - self.frame) // self.hop + 1


def covariance_of(statistics: Statistics) -> Tensor:
    """The plain `(B, N, N)` or `(B, F, N, N)` covariances."""
    return statistics if isinstance(statistics, Tensor) else statistics.covariance


def map_matrices(function: Callable[[Tensor], Tensor], statistics: Statistics) -> Statistics:
    """Apply a function to each of the tensors that end in `(N, N)`."""
    if isinstance(statistics, Tensor):
        return function(statistics)
    covariance = function(statistics.covariance)
    # The amplitudes are read against the trace, so they follow any change of gain.
    before, after = mean_diagonal(statistics.covariance), mean_diagonal(covariance)
    return dataclasses.replace(
        statistics,
        covariance=covariance,
        onsets=function(statistics.onsets),
        amplitude=statistics.amplitude * torch.where(before > 0, after / before, 1).sqrt(),
    )


def move(statistics: Statistics, device: torch.device) -> Statistics:
    """The same statistics on a device."""
    if isinstance(statistics, Tensor):
        return statistics.to(device)
    fields: dict[str, Any] = {
        name: value.to(device) for name, value in vars(statistics).items() if torch.is_tensor(value)
    }
    return dataclasses.replace(statistics, **fields)


def choose_front_end(
    recording: Recording,
    *,
    band: tuple[float, float] | None,
    remove_dc: bool,
    crossing: float,
    block_length: int,
) -> FrontEnd:
    """IQ is narrowband. Real samples at a known rate are wideband, unless one tone is named.

    `crossing` is the time in seconds that a wave takes to cross the array.
    """
    rate, frequency = recording.sample_rate, recording.frequency
    if not recording.is_complex and not recording.is_covariance and rate is not None:
        shortest = math.ceil(_CROSSINGS_PER_FRAME * crossing * rate / 32) * 32
        if frequency is None or band is not None:
            return _bins(rate, band, shortest, block_length)
        if frequency < rate / 2:
            log.info("real samples: using the tone at %g Hz", frequency)
            return _tone(rate, frequency, shortest, block_length)
    if band is not None:
        raise ValueError(
            f"{option('band')} is for real samples whose {option('sample_rate')} is known, such as "
            "audio"
        )
    if not recording.is_complex:
        warnings.warn(
            f"{recording.name} is real, so opposite directions look alike; audio needs "
            f"{option('sample_rate')} above twice any {option('frequency')}, and channels of I and "
            f"Q need {option('iq', True)}",
            stacklevel=2,
        )
    if recording.is_covariance:
        return FrontEnd(_mean_of_stored, frequency)
    return FrontEnd(partial(_covariance, remove_dc=remove_dc), frequency)


def _mean_of_stored(pieces: Iterator[Tensor]) -> Tensor:
    total, count = torch.zeros((), dtype=torch.complex128), 0
    for piece in pieces:
        total, count = total + piece.sum(-1).to(total.dtype), count + piece.shape[-1]
    return (total / count).to(piece.dtype.to_complex())


def _covariance(pieces: Iterator[Tensor], *, remove_dc: bool = False) -> Tensor:
    # A long recording's sum needs double precision, even where each piece does not.
    total, count = torch.zeros((), dtype=torch.complex128), 0
    for piece in pieces:
        part = sample_covariance(piece - piece.mean(-1, keepdim=True) if remove_dc else piece)
        total, count = total + part.to(total.dtype) * piece.shape[-1], count + piece.shape[-1]
    return (total / count).to(part.dtype)


def _fit_frame(frame: int, block_length: int) -> int:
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


def _tone(sample_rate: float, frequency: float, shortest: int, block_length: int) -> FrontEnd:
    # Near the Nyquist frequency, the tone's mirror image is as close as 0 Hz is to a low tone.
    periods = _PERIODS_PER_FRAME * sample_rate / min(frequency, sample_rate / 2 - frequency)
    frame = _fit_frame(max(round(periods), shortest), block_length)

    def amplitudes(pieces: Iterator[Tensor]) -> Iterator[Tensor]:
        window = torch.hann_window(frame, dtype=torch.float64)
        phase = torch.arange(frame, dtype=torch.float64) * (-2 * math.pi * frequency / sample_rate)
        taps = torch.view_as_real(torch.polar(window * (math.sqrt(2) / window.sum()), phase))
        rest = None
        for piece in pieces:
            rest = piece if rest is None else torch.cat([rest, piece], dim=-1)
            if rest.shape[-1] >= frame:
                frames = rest.unfold(-1, frame, frame // 2)
                yield torch.view_as_complex(frames @ taps.to(frames))
                rest = rest[..., frames.shape[-2] * (frame // 2) :]

    return FrontEnd(lambda pieces: _covariance(amplitudes(pieces)), frequency, frame, frame // 2)


def _bins(
    sample_rate: float, band: tuple[float, float] | None, shortest: int, block_length: int
) -> FrontEnd:
    frame = _fit_frame(max(WidebandCovariance(sample_rate).frame_length, shortest), block_length)
    front = WidebandCovariance(sample_rate, band=band, frame_length=frame)
    log.info(
        f"real samples: using {len(front.frequencies)} bins from {front.frequencies[0]:.4g} to "
        f"{front.frequencies[-1]:.5g} Hz (see {option('band')})"
    )
    warned = band is not None

    def summarize(pieces: Iterator[Tensor]) -> SoundSummary:
        nonlocal warned
        energy, length = 0.0, 0

        def measured(piece: Tensor) -> Tensor:
            nonlocal energy, length
            energy += float(piece.var(-1, correction=0).mean()) * piece.shape[-1]
            length += piece.shape[-1]
            return piece

        summary = front.summarize(map(measured, pieces))
        heard = float(mean_diagonal(summary.covariance).sum(-1).mean())
        if not warned and heard < _LEAST_IN_BAND * energy / length:
            warned = True
            warnings.warn(
                f"nearly all the sound is outside the bins used; see {option('band')}", stacklevel=2
            )
        return summary

    return FrontEnd(summarize, front.frequencies, front.frame_length, front.hop)
