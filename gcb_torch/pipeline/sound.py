"""The front end for wideband real samples: sound, infrasound and seismic signals."""

import functools
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..audio.bands import Survey
from ..audio.front_end import WidebandCovariance
from ..audio.onsets import SoundSummary
from ..readers.recording import Recording
from ..search.screening import mean_diagonal
from .statistics import FrontEnd, fit_frame

_LEAST_IN_BAND = 0.02
# From this sample rate up, a recording is taken for audio, which keeps the band of speech if that
# holds this share of the coherence or of the coherent power. Other recordings keep the front end's
# own band only if it holds most of both.
_AUDIO_RATE, _AUDIO_SHARE, _OTHER_SHARE = 4000.0, 0.1, 0.7
# The survey reads windows of this many frames from all over the recording, up to this many windows
# and values, and compares this many of their channels.
_WINDOW_FRAMES, _MOST_WINDOWS, _MOST_VALUES, _MOST_CHANNELS = 32, 24, 2**21, 8
# A block's covariances hold at most this many numbers, unless that leaves fewer than so many bins.
_MOST_ENTRIES, _FEWEST_BINS = 2**20, 16


def sound_front_end(
    recording: Recording,
    band: tuple[float, float] | None,
    crossing: float,
    blocks: tuple[int, int, int],
    shortest: int,
) -> FrontEnd:
    """Frequency bins, in frames of at least `shortest` samples.

    `crossing` is the seconds that a wave takes across the array, and `blocks` holds the first
    sample that is used, the end of the last block, and a block's length. Without a `band`, and for
    a large array, some of those samples are read to choose the bins.
    """
    sample_rate, block_length = recording.sample_rate, blocks[2]
    assert sample_rate is not None
    frame = fit_frame(max(WidebandCovariance(sample_rate).frame_length, shortest), block_length)
    survey = functools.cache(lambda: _survey(recording, sample_rate, frame, *blocks[:2]))
    front = WidebandCovariance(sample_rate, band=band, frame_length=frame)
    most = max(_MOST_ENTRIES // recording.num_channels**2, _FEWEST_BINS)
    chosen = None if band else _chosen_band(survey(), front, crossing, most)
    if chosen:
        front = WidebandCovariance(sample_rate, band=chosen, frame_length=frame)
    total = len(front.frequencies)
    log.info(
        f"real samples: using {total} bins from {front.frequencies[0]:.4g} to "
        f"{front.frequencies[-1]:.5g} Hz{', where the channels share a signal' * bool(chosen)} "
        f"(see {option('band')})"
    )
    if total > most:
        front._keep(survey().best_bins(front.frequencies, most))
        log.info(
            f"to fit {recording.num_channels} channels in memory, keeping the best {most} of those "
            "bins, from all over the band; powers are those in these bins"
        )
    summarize = front.summarize if band or chosen or total > most else _watching(front)
    return FrontEnd(summarize, front.frequencies, front.frame_length, front.hop)


def _survey(recording: Recording, sample_rate: float, frame: int, start: int, stop: int) -> Survey:
    # An offset or a drift leaks into the first bin.
    whole = WidebandCovariance(
        sample_rate, band=(2 * sample_rate / frame, sample_rate / 2), frame_length=frame
    )
    channels = recording.num_channels
    length = min((_WINDOW_FRAMES + 1) * whole.hop, max(_MOST_VALUES // channels, 4 * frame))
    if recording._pipe is not None:  # A stream is known only by its start.
        stop = recording._pipe.wait(min(start + length, stop))
        if stop - start < frame:
            raise ValueError(f"{recording.name} ended within its first {frame} samples")
    length = min(length, stop - start)
    count = min(-(-(stop - start) // length), _MOST_WINDOWS, _MOST_VALUES // (length * channels))
    firsts = torch.linspace(start, stop - length, max(count, 1), dtype=torch.float64).long()
    some = torch.linspace(0, channels - 1, min(channels, _MOST_CHANNELS)).round().long()
    windows = torch.stack([recording.read(at, at + length)[some] for at in firsts.tolist()])
    return Survey.of(whole._transform(windows), whole.frequencies)


def _chosen_band(
    survey: Survey, usual: WidebandCovariance, crossing: float, most_bins: int
) -> tuple[float, float] | None:
    """The band for the data, or None if the usual one will do, which models are made for."""
    usable = survey.usable(crossing)
    if not usable.power.any():
        return None
    shares = usable.share_between(*usual.band)
    if len(usual.frequencies) > most_bins:
        return usable.band()
    if usual.sample_rate >= _AUDIO_RATE:
        faint = usable.coherent_power.sum() < _LEAST_IN_BAND * survey.power.sum()
        return None if faint or max(shares) >= _AUDIO_SHARE else usable.band()
    return None if usable.coherence.any() and min(shares) >= _OTHER_SHARE else usable.band()


def _watching(front: WidebandCovariance) -> Callable[[Iterator[Tensor]], SoundSummary]:
    """The front end's summaries, with one warning if its bins miss the sound."""
    warned = False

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

    return summarize
