"""The front end for wideband real samples: sound, infrasound and seismic signals."""

import warnings
from collections.abc import Iterator

from torch import Tensor

from .._utils.messages import log, option
from ..audio.front_end import WidebandCovariance
from ..audio.onsets import SoundSummary
from ..covariance import mean_diagonal
from ..readers.recording import Recording
from .statistics import FrontEnd, fit_frame

_LEAST_IN_BAND = 0.02


def sound_front_end(
    recording: Recording,
    band: tuple[float, float] | None,
    crossing: float,
    blocks: tuple[int, int, int],
    shortest: int,
) -> FrontEnd:
    """Frequency bins, in frames of at least `shortest` samples.

    `crossing` is the seconds that a wave takes across the array, and `blocks` holds the first
    sample that is used, the end of the last block, and a block's length.
    """
    sample_rate, block_length = recording.sample_rate, blocks[2]
    assert sample_rate is not None
    frame = fit_frame(max(WidebandCovariance(sample_rate).frame_length, shortest), block_length)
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
