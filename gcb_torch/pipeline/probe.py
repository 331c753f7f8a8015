"""What the first samples of a recording show: oversampling, a DC spike, and duplicated channels."""

import math
import warnings

import torch
from torch import Tensor

from .._utils.messages import log, option
from .._utils.tensors import squared_magnitude
from ..covariance import sample_covariance
from ..readers.recording import Recording

_PROBED_SAMPLES, _PROBED_VALUES = 2**15, 2**19
# Fewer samples than this have no spectrum to speak of.
_FEWEST = 64
# A DC spike is this many times as strong as the frequencies beside it, and holds at least this
# share of the noise in one channel, which is about the least that counts as a source.
_SPIKE_RATIO, _SPIKE_SHARE, _NEIGHBOURS = 30.0, 0.2, 8
# Two channels are one if their difference has less than this share of the weakest other signal.
_DUPLICATE_SHARE = 1e-4
# A signal that fills less than this share of the band is probably one channel of several.
_NARROW_SHARE = 0.25


def probe(
    recording: Recording, start: int, stop: int, *, remove_dc: bool, whole_band: bool
) -> float | None:
    """Warn of what is wrong with the samples from `start` on, and measure their independence.

    The noise's spectrum matters only to a front end that takes the `whole_band` as one.

    Returns:
        For IQ, the number of independent snapshots in one sample: 1, or less if the noise fills
        only a part of the band. None where the first samples are unusable.
    """
    if recording.is_covariance:
        _warn_of_duplicates(recording, recording.read(start, start + 1)[0].to(torch.complex128))
        return 1.0
    length = min(stop - start, _PROBED_SAMPLES, _PROBED_VALUES // recording.num_channels)
    if length < max(_FEWEST, 2 * recording.num_channels):
        return 1.0
    samples = recording.read(start, start + length).to(torch.complex128)
    if not (samples.isfinite().all() and samples.any()):
        return None
    mean = samples.mean(-1, keepdim=True)
    covariance = sample_covariance(samples - mean)
    _warn_of_duplicates(recording, covariance)
    values, vectors = torch.linalg.eigh(covariance)
    live = (values > 1e-10 * values[-1]).nonzero()[:, 0]
    if not recording.is_complex or len(live) == 0:
        return 1.0
    if not remove_dc:
        _warn_of_dc(recording, samples, float(values[live[0]]) * (len(live) > 1))
    if not whole_band:
        return 1.0
    if recording.sample_rate and values[-1] > 2 * values[live[0]]:
        _note_narrow_signal(vectors[:, -1].conj() @ (samples - mean))
    # With fewer sources than sensors, the weakest eigenvector hears noise alone.
    share = _occupied_share(vectors[:, live[0]].conj() @ (samples - mean)) if len(live) > 1 else 1.0
    if share < 1:
        log.info(
            "the noise fills %.2g%% of the band, so the samples count as that much fewer",
            100 * share,
        )
    return share


def _occupied_share(noise: Tensor) -> float:
    """The share of the band that white noise of the same power and fluctuation would fill."""
    # A periodogram's values are exponential, so their mean square is twice their squared mean.
    periodogram = squared_magnitude(torch.fft.fft(noise))
    share = float(2 * periodogram.mean().square() / periodogram.square().mean())
    return 1.0 if share > max(1 - 6 / math.sqrt(len(noise)), 0.5) else share


def _note_narrow_signal(strongest: Tensor) -> None:
    if _occupied_share(strongest) < _NARROW_SHARE:
        log.info(
            "the strongest signal fills little of the capture, all of which is used; choose one "
            f"channel with {option('band')}, or find them all with {option('signals', True)}"
        )


def _warn_of_dc(recording: Recording, samples: Tensor, noise_power: float) -> None:
    spectrum = squared_magnitude(torch.fft.fft(samples, norm="forward")).sum(0)
    beside = torch.cat([spectrum[1 : _NEIGHBOURS + 1], spectrum[-_NEIGHBOURS:]]).mean()
    least = max(_SPIKE_SHARE * noise_power, 1e-6 * float(spectrum.sum()))
    if spectrum[0] > max(_SPIKE_RATIO * float(beside), least):
        warnings.warn(
            f"{recording.name}: a DC spike holds {float(spectrum[0] / spectrum.sum()):.0%} of the "
            "power, and will be taken for a source; unless it is one, pass "
            f"{option('remove_dc', True)}",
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
