"""How a block of samples becomes a covariance: as it is, at one tone, or in frequency bins."""

import math
import warnings

import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...readers.recording import Recording
from .base import FrontEnd, averaging, fit_frame, summing
from .radio import band_front_end
from .sound import SoundBins

_PERIODS_PER_FRAME = 16
_CROSSINGS_PER_FRAME = 8
# Samples of all channels that are widened to double precision at once, to stay in the cache.
_CHUNK = 2**15


def choose_front_end(
    recording: Recording,
    block_length: int,
    band: tuple[float, float] | None,
    crossing: float,
    narrowband_because: str | None,
    robust: bool,
) -> FrontEnd:
    """IQ is narrowband unless its band is wide. Real samples are wideband unless a tone is named.

    `crossing` is the time in seconds that a wave takes to cross the array. `narrowband_because`
    names what cannot work with subbands of IQ, if anything. A `robust` one leaves out impulses.
    """
    rate, frequency = recording.sample_rate, recording.frequency
    if not recording.is_complex and not recording.is_covariance and rate is not None:
        shortest = math.ceil(_CROSSINGS_PER_FRAME * crossing * rate / 32) * 32
        if band is not None and band[0] < 0:
            raise ValueError(f"{option('band')} must rise from 0 Hz or more, got {band}")
        if frequency is None or band is not None:
            return SoundBins.of(recording, band, shortest, block_length).front_end()
        if frequency < rate / 2:
            log.info("real samples: using the tone at %g Hz", frequency)
            return _tone(rate, frequency, shortest, block_length, robust)
    if recording.is_complex and not recording.is_covariance:
        # The snapshots of a cube need not follow each other in time.
        is_series = recording.num_snapshots in (None, recording.length)
        if (band is not None or (rate is not None and is_series)) and (
            front_end := band_front_end(
                recording, band, block_length, crossing, narrowband_because, robust
            )
        ):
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
        return FrontEnd(averaging(lambda run: run.sum(-1).numpy()), frequency, hears_dc=False)
    fewest = 16 * recording.num_channels
    return FrontEnd(summing(lambda run: run, 1, 1, robust, cached=_CHUNK, fewest=fewest), frequency)


def _tone(
    sample_rate: float, frequency: float, shortest: int, block_length: int, robust: bool
) -> FrontEnd:
    # Near the Nyquist frequency, the tone's mirror image is as close as 0 Hz is to a low tone.
    periods = _PERIODS_PER_FRAME * sample_rate / min(frequency, sample_rate / 2 - frequency)
    frame = fit_frame(max(round(periods), shortest), block_length)
    window = torch.hann_window(frame, dtype=torch.float64)
    phase = torch.arange(frame, dtype=torch.float64) * (-2 * math.pi * frequency / sample_rate)
    taps = torch.view_as_real(torch.polar(window * (math.sqrt(2) / window.sum()), phase))

    def amplitudes(samples: Tensor) -> Tensor:
        frames = samples.unfold(-1, frame, frame // 2)
        return torch.view_as_complex(frames @ taps.to(frames))

    start = summing(amplitudes, frame, frame // 2, robust)
    return FrontEnd(start, frequency, frame, frame // 2, hears_dc=False)
