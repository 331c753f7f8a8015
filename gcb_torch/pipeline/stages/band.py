"""The bins of sound, judged from the data.

A block's bins come from a survey of its own opening and of all the blocks before it. So no answer
waits for a later block, and a sound that starts late still gets its band.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..._utils.messages import option
from ...audio.bands import Survey
from ...audio.front_end import transform
from ..front_ends.base import opening_length
from ..front_ends.sound import SoundBins
from ..plan.notes import without_notes
from ..plan.tuning import Tuning
from ..stage import Piece, Stage

# A band with less than this share of a measure holds none of it. Ablation: 0.1 does as well.
_LEAST_IN_BAND = 0.02
# From this sample rate up, a recording is taken for audio, which keeps the band of speech if that
# holds this share of the coherence or of the coherent power. Any other band is kept only while it
# holds most of both. Ablation: with 0.3 and 0.35, infrasound is lost.
_AUDIO_RATE, _AUDIO_SHARE, _OTHER_SHARE = 4000.0, 0.1, 0.7
# The limit of hearing in Hz. Ablation: at 0, an empty hall's own clicks move the band.
_ULTRASOUND = 20e3
# A survey takes windows of this many frames from all over its stretch, up to this many windows and
# values, and compares this many of their channels.
_WINDOW_FRAMES, _MOST_WINDOWS, _MOST_VALUES, _MOST_CHANNELS = 32, 24, 2**21, 8
# It also takes this many of the loudest frames, wherever they are.
_LOUDEST_FRAMES = 4


class BandChoice(Stage[Piece, Piece]):
    """Gives each block the tuning for its bins. Blocks that are only summed all get the first's."""

    def __init__(self) -> None:
        self._held: list[Piece] = []
        self._survey: Survey | None = None
        self._bins: SoundBins | None = None
        self._is_open = False  # Within a long block, whose bins are settled.
        self._warned = False
        self._tunings: dict[SoundBins, Tuning] = {}

    def take(self, item: Piece) -> Iterator[Piece]:
        if self._is_open:
            self._is_open = not item.is_last
            self._watch(item)
            yield self._tuned(item, self._bins)
            return
        self._held.append(item)
        opening = opening_length(item.tuning.recording)
        if not item.is_last and sum(each.samples.shape[-1] for each in self._held) < opening:
            return
        held, self._held, self._is_open = self._held, [], not item.is_last
        blocks = torch.cat([each.samples for each in held], -1)[..., :opening]
        chosen = [self._judge(item.tuning, samples) for samples in blocks]
        for bins, run in itertools.groupby(range(len(chosen)), chosen.__getitem__):
            first, *others = run
            yield from (
                self._tuned(each.part(first, first + 1 + len(others)), bins) for each in held
            )

    def _judge(self, tuning: Tuning, samples: Tensor) -> SoundBins:
        """The bins for the block that opens with these `(N, L)` samples."""
        if self._bins is None or tuning.method is not None:
            self._bins = self._suited(tuning, samples, _MOST_WINDOWS)
        return self._bins

    def _watch(self, piece: Piece) -> None:
        """Warn if the rest of a long block needs other bins than its opening did."""
        if self._warned or piece.samples.shape[-1] < 2 * piece.tuning.front_end.frame:
            return
        bins = self._suited(piece.tuning, piece.samples[0], 1)
        if piece.is_last and bins != self._bins and bins.kept is None:
            low, high = bins.frequencies[[0, -1]].tolist()
            self._warn(
                f"the bins suit the first {opening_length(piece.tuning.recording)} samples, but "
                f"later sound lies from {low:.4g} to {high:.5g} Hz; pass {option('band')} or "
                f"{option('block')}"
            )

    def _suited(self, tuning: Tuning, samples: Tensor, windows: int) -> SoundBins:
        """The bins that suit all the sound so far, with these samples."""
        own, crossing = tuning.front_end.sound, tuning.geometry.crossing_time(tuning.speed)
        assert own is not None
        survey = _survey(samples, own, windows)
        self._survey = survey = survey if self._survey is None else self._survey + survey
        usable = survey.usable(crossing)
        band = None if own.band else _chosen_band(survey, usable, own)
        best = own if band is None else own.with_band(band)
        if not best.fit_in_memory:
            kept = survey.at(best.frequencies).best_bins(best.most)
            best = replace(best, kept=tuple(kept.tolist()))
        if self._bins is not None and best != self._bins:
            # New bins need new tables, so the present ones stay while they hold most of the sound.
            shared = torch.isin(best.indices, self._bins.indices)
            wanted = usable.at(best.frequencies).measures[: 2 + (own.sample_rate >= _AUDIO_RATE)]
            if all(each[shared].sum() >= _OTHER_SHARE * each.sum() for each in wanted):
                return self._bins
            # In noise the chosen edges wander, so the band of slow recordings only ever widens.
            edges = torch.cat([best.frequencies, self._bins.frequencies]).aminmax()
            wider = own.with_band((float(edges.min), float(edges.max)))
            if own.sample_rate < _AUDIO_RATE and wider.fit_in_memory:
                return wider
        heard = survey.at(own.frequencies).power.sum()
        if best == own and heard < _LEAST_IN_BAND * survey.power.sum():
            self._warn(f"nearly all the sound is outside the bins used; see {option('band')}")
        return best

    def _tuned(self, piece: Piece, bins: SoundBins | None) -> Piece:
        """The piece with these bins. Their tables are kept while the bins stay."""
        assert bins is not None
        last = self._tunings.get(bins)
        if last is None or last.blocks is not piece.tuning.blocks:
            is_first = not self._tunings
            bins.describe("" if is_first else f", from block {piece.number}")
            with contextlib.nullcontext() if is_first else without_notes():
                last = replace(piece.tuning, front_end=bins.front_end()).settled()
            self._tunings = {bins: last}
        return replace(piece, tuning=last)

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(message, stacklevel=2)


def _survey(samples: Tensor, bins: SoundBins, windows: int) -> Survey:
    """That of up to so many windows from `(N, L)` samples."""
    (channels, available), frame = samples.shape, bins.frame
    length = min((_WINDOW_FRAMES + 1) * (frame // 2), max(_MOST_VALUES // channels, 4 * frame))
    length = min(length, available)
    count = min(-(-available // length), windows, _MOST_VALUES // (length * channels))
    firsts = torch.linspace(0, available - length, max(count, 1), dtype=torch.float64).long()
    some = torch.linspace(0, channels - 1, min(channels, _MOST_CHANNELS)).round().long()
    parts = torch.stack([samples[some, at : at + length] for at in firsts.tolist()])
    # An offset or a drift leaks into the first bin, and the one at half the rate holds no delay.
    used = slice(2, (frame + 1) // 2)
    frequencies = torch.arange(frame, dtype=torch.float64)[used] * (bins.sample_rate / frame)
    loudest = transform(_loudest_frames(samples[some], frame), frame, used)[..., 0]
    return Survey.of(transform(parts, frame, used), loudest, frequencies)


def _loudest_frames(samples: Tensor, frame: int) -> Tensor:
    """`(P, N, frame)` those of `(N, L)` samples whose middle halves hold the most power."""
    # Differences turn down the low frequencies, where most natural noise lies.
    changes = samples.diff(prepend=samples[:, :1]).nan_to_num_(0, 0, 0)
    frames = changes.unfold(-1, frame, frame // 2)
    levels = frames[..., frame // 4 : frame - frame // 4].norm(dim=-1).amin(0)
    places = levels.topk(min(_LOUDEST_FRAMES, len(levels))).indices
    return samples.unfold(-1, frame, frame // 2)[:, places].transpose(0, 1)


def _chosen_band(survey: Survey, usable: Survey, usual: SoundBins) -> tuple[float, float] | None:
    """The band for the data, or None if the usual one will do."""
    if not usable.power.any():
        return None
    *shares, bursts, _ = usable.share_between(*usual.whole.band)
    band = None if usual.fit_in_memory else usable.band()
    if usual.sample_rate < _AUDIO_RATE:
        suits = usable.coherence.any() and min(shares) >= _OTHER_SHARE
        return band if suits else usable.band()
    faint = usable.coherent_power.sum() < _LEAST_IN_BAND * survey.power.sum()
    if not faint and max(shares) < _AUDIO_SHARE:
        band = usable.band()
        bursts = usable.share_between(*band)[2]
    is_loud = usable.burst_power.sum() > _AUDIO_SHARE * survey.power.sum()
    if bursts >= _LEAST_IN_BAND or not is_loud:
        return band
    # Pings or clicks lie elsewhere. Rooms have faint ones of their own, so beside other coherent
    # sound the band widens only for ultrasound.
    low, high = usable.band_of(usable.burst_power)
    if faint:
        return low, high
    edges = low, high, *(band or usual.whole.band)
    return (min(edges), max(edges)) if low > _ULTRASOUND else band
