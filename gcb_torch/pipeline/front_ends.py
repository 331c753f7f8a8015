"""How a block of samples becomes a covariance: as it is, at one tone, or in frequency bins."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._utils.messages import log, option
from ..readers.recording import Recording
from .radio import band_front_end
from .sound import sound_front_end
from .spectra import sum_of_products
from .statistics import FrontEnd, fit_frame

_PERIODS_PER_FRAME = 16
_CROSSINGS_PER_FRAME = 8
# Samples of all channels that are widened to double precision at once, to stay in the cache.
_CHUNK = 2**15


def choose_front_end(
    recording: Recording,
    *,
    band: tuple[float, float] | None,
    remove_dc: bool,
    crossing: float,
    blocks: tuple[int, int, int],
    narrowband_because: str | None,
) -> FrontEnd:
    """IQ is narrowband unless its band is wide. Real samples are wideband unless a tone is named.

    `crossing` is the time in seconds that a wave takes to cross the array. `blocks` holds the
    first sample that is used, the end of the last block, and a block's length.
    `narrowband_because` names what cannot work with subbands of IQ, if anything.
    """
    rate, frequency = recording.sample_rate, recording.frequency
    if not recording.is_complex and not recording.is_covariance and rate is not None:
        shortest = math.ceil(_CROSSINGS_PER_FRAME * crossing * rate / 32) * 32
        if band is not None and band[0] < 0:
            raise ValueError(f"{option('band')} must rise from 0 Hz or more, got {band}")
        if frequency is None or band is not None:
            return sound_front_end(recording, band, crossing, blocks, shortest)
        if frequency < rate / 2:
            log.info("real samples: using the tone at %g Hz", frequency)
            return _tone(rate, frequency, shortest, blocks[2])
    if recording.is_complex and not recording.is_covariance:
        # The snapshots of a cube need not follow each other in time.
        is_series = recording.num_snapshots in (None, recording.length)
        if band is not None or (rate is not None and is_series):
            front_end = band_front_end(
                recording,
                band,
                blocks[2],
                crossing=crossing,
                remove_dc=remove_dc,
                narrowband_because=narrowband_because,
            )
            if front_end is not None:
                return front_end
    elif band is not None:
        raise ValueError(f"{option('band')} is for samples whose {option('sample_rate')} is known")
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
    total, count = np.zeros((), complex), 0
    for piece in pieces:
        samples = (piece - piece.mean(-1, keepdim=True) if remove_dc else piece).mT.numpy()
        batch, length, sensors = samples.shape
        step = max(_CHUNK // (batch * sensors), 16 * sensors)
        for start in range(0, length, step):
            total = total + sum_of_products(samples[:, start : start + step])
        count += length
    return (torch.from_numpy(total) / count).to(piece.dtype.to_complex())


def _tone(sample_rate: float, frequency: float, shortest: int, block_length: int) -> FrontEnd:
    # Near the Nyquist frequency, the tone's mirror image is as close as 0 Hz is to a low tone.
    periods = _PERIODS_PER_FRAME * sample_rate / min(frequency, sample_rate / 2 - frequency)
    frame = fit_frame(max(round(periods), shortest), block_length)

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
