"""What the first samples of a recording show: oversampling, a DC spike, and duplicated channels."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..._utils.messages import log, option
from ..._utils.tensors import squared_magnitude
from ...covariance import sample_covariance
from ...readers.recording import Recording
from ..front_ends.radio import offsets_in
from ..plan.blocks import Blocks
from ..plan.tuning import Tuning
from ..stage import Piece, Stage

_PROBED_SAMPLES, _PROBED_VALUES = 2**15, 2**19
# Fewer samples than this have no spectrum to speak of.
_FEWEST = 64
# A DC spike is this many times as strong as the frequencies beside it, and holds at least this
# share of the noise in one channel, which is about the least that counts as a source.
_SPIKE_RATIO, _SPIKE_SHARE, _NEIGHBOURS = 30.0, 0.2, 8
# A DC offset is a still target if random offsets would fit a direction so well this seldom.
_TARGET_CHANCE = 0.01
# A segment shows its weakest component if it has this many independent samples for each channel.
_SEGMENT_SAMPLES = 8
# Kaiser's β for side lobes under −90 dB. The main lobe then reaches this many bins to each side.
_KAISER_BETA, _MAIN_LOBE = 12.0, 4
# Two channels are one if their difference has less than this share of the weakest other signal.
_DUPLICATE_SHARE = 1e-4
# A signal that fills less than this share of the band is probably one channel of several.
_NARROW_SHARE = 0.25


class SampleCheck(Stage[Piece, Piece]):
    """Gathers the first samples of the blocks at each carrier, leaving out bad blocks.

    Each block gets the `independence` of the samples up to its own end, measured anew whenever
    they have doubled. The warnings come once all are there.
    """

    def __init__(self) -> None:
        self._tuning: Tuning | None = None
        self._held: list[Tensor] = []
        self._length = self._measured = self._room = 0
        self._independence: float | None = None

    def take(self, item: Piece) -> Iterator[Piece]:
        tuning, first = item.tuning, 0
        if self._tuning is None or tuning.blocks is not self._tuning.blocks:
            self.flush()
            self._tuning, self._length, self._measured, self._independence = tuning, 0, 0, None
            self._room = min(_PROBED_SAMPLES, _PROBED_VALUES // tuning.recording.num_channels)
            self._room = 1 if tuning.recording.is_covariance else self._room
        for index, block in enumerate(item.samples if self._length < self._room else ()):
            before = self._independence
            self._gather(block, tuning.blocks, item.is_last)
            if index > first and self._independence != before:
                yield replace(item.part(first, index), independence=before)
                first = index
            if self._length == self._room:
                break
        yield replace(item.part(first, len(item.samples)), independence=self._independence)

    def flush(self) -> Iterable[Piece]:
        held, self._held = self._held, []
        if held and self._tuning is not None:
            _warn(self._tuning, torch.cat(held, -1).to(torch.complex128))
        return ()

    def _gather(self, block: Tensor, blocks: Blocks, is_last: bool) -> None:
        assert self._tuning is not None
        # Of a block that overlaps the last, only its end is new.
        overlaps = self._length and block.shape[-1] == blocks.length
        new = (block[..., -blocks.hop :] if overlaps else block)[..., : self._room - self._length]
        if not (new.isfinite().all() and new.any()):
            return
        self._held.append(new.clone())
        self._length += new.shape[-1]
        if self._length == self._room or (is_last and self._length >= 2 * self._measured):
            self._measured = self._length
            self._independence = _independence(self._tuning, torch.cat(self._held, -1))
        if self._length == self._room:
            self.flush()


def _has_spectrum(tuning: Tuning, samples: Tensor) -> bool:
    return not tuning.recording.is_covariance and samples.shape[-1] >= max(
        _FEWEST, 2 * len(samples)
    )


def _takes_whole_band(tuning: Tuning) -> bool:
    return tuning.recording.is_complex and tuning.front_end.frame == 1


def _components(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The rising powers and the samples of the principal components, but for silent ones."""
    samples = samples.to(torch.complex128)
    centred = samples - samples.mean(-1, keepdim=True)
    values, vectors = torch.linalg.eigh(sample_covariance(centred))
    live = values > 1e-10 * values[-1]
    return values[live], vectors[:, live].mH @ centred


def _independence(tuning: Tuning, samples: Tensor) -> float:
    """The independent snapshots in one sample of IQ: less than 1 if the noise is oversampled."""
    if not (_takes_whole_band(tuning) and _has_spectrum(tuning, samples)):
        return 1.0
    return _noise_share(_components(samples)[1])


def _noise_share(components: Tensor) -> float:
    """The share of the band that the noise fills, from the rising principal components.

    With fewer sources than sensors, the weakest component is noise alone. But a source that moves
    leaks into it, and may be narrow. So the weakest component is taken anew in segments, as short
    as noise of the width found so far allows. That removes a leak, and leaves narrow noise narrow.
    """
    channels, length = components.shape
    if channels < 2:
        return 1.0
    overall = share = _occupied_share(components[:1])
    if share < 1:
        # A carrier is too narrow to allow any segments. Motion widens it by under a bin a sensor.
        share = max(share, _occupied_share(components[:1], channels // 2 + _MAIN_LOBE))
    count = 1
    while overall < 1:
        more = min(int(share * length / (_SEGMENT_SAMPLES * channels)), length // _FEWEST)
        if more < 2 * count:
            break
        count = more
        segments = components[:, : length - length % count].unflatten(1, (count, -1)).movedim(1, 0)
        weakest = torch.linalg.eigh(sample_covariance(segments))[1][..., :1]
        share = _occupied_share((weakest.mH @ segments)[:, 0])
    # A segment's own weakest component is whiter than the noise, so only a clear gain counts.
    return share if share > 2 * overall else overall


def _warn(tuning: Tuning, samples: Tensor) -> None:
    recording, options = tuning.recording, tuning.options
    if recording.is_covariance:
        _warn_of_duplicates(recording, samples[..., 0])
    if not _has_spectrum(tuning, samples):
        return
    _warn_of_duplicates(recording, sample_covariance(samples - samples.mean(-1, keepdim=True)))
    powers, components = _components(samples)
    if not recording.is_complex or len(powers) == 0:
        return
    low, high = offsets_in(band, recording) if (band := options.get("band")) else (0, 0)
    if tuning.front_end.hears_dc and low <= 0 <= high and not options.get("remove_dc"):
        _warn_of_dc(tuning, samples, float(powers[0]) * (len(powers) > 1))
    if not _takes_whole_band(tuning):
        return
    if recording.sample_rate and powers[-1] > 2 * powers[0]:
        _note_narrow_signal(components[-1:])
    if (share := _noise_share(components)) < 1:
        log.info(
            "the noise fills %.2g%% of the band, so the samples count as that much fewer",
            100 * share,
        )


def _occupied_share(segments: Tensor, line_width: int = 0) -> float:
    """The share of the band that white noise of the same power and fluctuation would fill.

    With a `line_width`, one `(1, L)` segment loses so many bins to each side of its strongest.
    """
    length = segments.shape[-1]
    if line_width:
        segments = segments * torch.kaiser_window(length, True, _KAISER_BETA, dtype=torch.float64)
    periodogram = squared_magnitude(torch.fft.fft(segments))
    if line_width:
        periodogram = periodogram.roll(line_width - int(periodogram.argmax()), -1)
        periodogram = periodogram[:, min(2 * line_width + 1, length // 2) :]
    # A periodogram's values are exponential, so their mean square is twice their squared mean.
    share = float(2 * periodogram.mean().square() / periodogram.square().mean())
    return 1.0 if share > max(1 - 6 / math.sqrt(segments.numel()), 0.5) else share


def _note_narrow_signal(strongest: Tensor) -> None:
    if _occupied_share(strongest) < _NARROW_SHARE:
        log.info(
            "the strongest signal fills little of the capture, all of which is used; choose one "
            f"channel with {option('band')}, or find them all with {option('signals', True)}"
        )


def _is_still_target(tuning: Tuning, offsets: Tensor) -> bool:
    """Whether the channels' `(N,)` means are a wave from one direction, and not all alike."""
    channels, wave = len(offsets), torch.outer(offsets, offsets.conj())
    if tuning.method is None or not _takes_whole_band(tuning):
        return False
    beam = tuning.estimators.counter.map(
        lambda each: each.quadratic_form(each.covariance).amax((1, 2)),
        wave.to(tuning.method.device),
    )
    missed = max(1 - float(beam) / channels**2, 0)
    common = float(wave.sum().real / wave.trace().real) / channels
    # The array has about N beams, and the best of them leaves N − 1.5 complex degrees of freedom.
    return common < 0.5 and channels * missed ** (channels - 1.5) < _TARGET_CHANCE


def _warn_of_dc(tuning: Tuning, samples: Tensor, noise_power: float) -> None:
    spectrum = squared_magnitude(torch.fft.fft(samples, norm="forward")).sum(0)
    beside = torch.cat([spectrum[1 : _NEIGHBOURS + 1], spectrum[-_NEIGHBOURS:]]).mean()
    least = max(_SPIKE_SHARE * noise_power, 1e-6 * float(spectrum.sum()))
    is_spike = spectrum[0] > max(_SPIKE_RATIO * float(beside), least)
    if is_spike and not _is_still_target(tuning, samples.mean(-1)):
        warnings.warn(
            f"{tuning.recording.name}: a DC spike holds "
            f"{float(spectrum[0] / spectrum.sum()):.0%} of the power, and will be taken for a "
            f"source; unless it is one, pass {option('remove_dc', True)}",
            stacklevel=2,
        )


def _warn_of_duplicates(recording: Recording, covariance: Tensor) -> None:
    levels = covariance.diagonal().real
    if not (covariance.isfinite().all() and levels.any()):
        return
    scales = torch.where(levels > 0, levels.rsqrt(), 0)
    coherence = covariance * scales.unsqueeze(-1) * scales
    copies = (1 - squared_magnitude(coherence) < 1e-6).triu(1)
    rest = (levels > 0) & ~copies.any(0)
    # Without noise, or with few snapshots, different sensors can be that alike.
    if copies.any() and rest.sum() > 2:
        first, second = copies.nonzero()[0].tolist()
        difference = 1 - float(squared_magnitude(coherence[first, second]))
        weakest = float(torch.linalg.eigvalsh(coherence[rest][:, rest])[0])
        if weakest > 1e-6 and difference < max(_DUPLICATE_SHARE * weakest, 1e-7):
            numbers = recording.channels or range(recording.num_channels)
            warnings.warn(
                f"{recording.name}: channels {numbers[first]} and {numbers[second]} (from 0) are "
                "duplicates, so the array does not fit the data; check the wiring and "
                f"{option('channels')}",
                stacklevel=2,
            )
