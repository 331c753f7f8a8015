"""The front end for wideband real samples: sound, infrasound and seismic signals."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from ..._utils.messages import log, option
from ...audio.front_end import WidebandCovariance, summarizing
from ...readers.recording import Recording
from ..checks.impulses import glitches
from .base import FrontEnd, fit_frame

# A block's covariances hold at most this many numbers, unless that leaves fewer than so many bins.
_MOST_ENTRIES, _FEWEST_BINS = 2**20, 16


@dataclass(frozen=True)
class SoundBins:
    """Some frequency bins of `WidebandCovariance`.

    Attributes:
        sample_rate: in Hz.
        frame: the samples in a frame.
        band: in Hz; None for the usual one, which models are made for.
        most: how many bins fit in memory.
        is_chosen: whether the band comes from the data.
        kept: the places within the band of the bins in use, if there are too many for all.
    """

    sample_rate: float
    frame: int
    band: tuple[float, float] | None
    most: int
    is_chosen: bool = False
    kept: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls, recording: Recording, band: tuple[float, float] | None, shortest: int, block: int
    ) -> "SoundBins":
        """In frames of at least `shortest` samples, if a `block` of samples has room for those."""
        rate = recording.sample_rate
        assert rate is not None
        frame = fit_frame(max(WidebandCovariance(rate).frame_length, shortest), block)
        return cls(rate, frame, band, max(_MOST_ENTRIES // recording.num_channels**2, _FEWEST_BINS))

    @cached_property
    def whole(self) -> WidebandCovariance:
        """The transform with all the bins of the band."""
        return WidebandCovariance(self.sample_rate, band=self.band, frame_length=self.frame)

    @property
    def fit_in_memory(self) -> bool:
        """Whether all the bins of the band can be used."""
        return len(self.whole.frequencies) <= self.most

    @property
    def frequencies(self) -> Tensor:
        """`(F,)` in Hz, of the bins in use."""
        return self.whole.frequencies[slice(None) if self.kept is None else list(self.kept)]

    @property
    def indices(self) -> Tensor:
        """`(F,)` their places in a frame's spectrum."""
        return (self.frequencies * (self.frame / self.sample_rate)).round().long()

    def with_band(self, band: tuple[float, float]) -> "SoundBins":
        """All the bins of a band that the data have chosen."""
        return replace(self, band=band, is_chosen=True, kept=None)

    def front_end(self) -> FrontEnd:
        """The front end that summarizes these bins, without the frames that hold a glitch."""
        start = partial(summarizing, self.frame, self.indices, spoiled=glitches)
        hop = self.whole.hop
        return FrontEnd(start, self.frequencies, self.frame, hop, hears_dc=False, sound=self)

    def describe(self, since: str = "") -> None:
        """Log which bins are used."""
        all_bins = self.whole.frequencies
        log.info(
            f"real samples{since}: using {len(all_bins)} bins from {all_bins[0]:.4g} to "
            f"{all_bins[-1]:.5g} Hz{', where the channels share a signal' * self.is_chosen} "
            f"(see {option('band')})"
        )
        if self.kept is not None:
            log.info(
                f"to fit the channels in memory, keeping the best {self.most} of those bins, from "
                "all over the band; powers are those in these bins"
            )
