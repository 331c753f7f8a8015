"""The onsets' weights and scores, and the fit of a bin, against their formulas."""

import pytest
import torch

from gcb_torch import WidebandCovariance
from gcb_torch.audio.field import fit_in_noise, with_loading
from gcb_torch.audio.voters import Voters
from gcb_torch.pipeline.front_ends.base import without_gains

FRONT = WidebandCovariance(16000)


def covariances(*shape, sensors):
    factors = torch.randn(*shape, sensors, 2 * sensors, dtype=torch.complex128)
    return factors @ factors.mH / (2 * sensors)


def weights_of(summary):
    return summary.onsets.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def burst():
    """One second of faint noise, with a short wavefront halfway and its reverberation after it."""
    since = torch.arange(16000, dtype=torch.float64) - 8100
    sound = torch.randn_like(since) * (since > 0) * (since < 800)
    tail = 0.7 * (since > 800) * (-since.abs() / 3000).exp()
    return sound + (0.03 + tail) * torch.randn(4, 16000, dtype=torch.float64)


@pytest.mark.parametrize(("segments", "sensors"), [(5, 4), (2, 6)], ids=["table", "forms"])
def test_a_segments_score_is_its_weighted_fit_in_the_other_sound(segments, sensors):
    onsets = covariances(2, segments, 7, sensors=sensors)
    precision = covariances(7, sensors=sensors).inverse().contiguous()
    rows = torch.randn(7, 9, sensors, dtype=torch.complex128)
    filters = torch.einsum("fmn,fpn->fpm", precision, rows)
    held = torch.einsum("fpm,bsfmn,fpn->bsfp", filters.conj(), onsets, filters).real
    lengths = torch.einsum("fpm,fpm->fp", rows.conj(), filters).real
    fits = held / lengths / torch.einsum("fmn,bsfnm->bsf", precision, onsets).real[..., None]
    voters = Voters.of(onsets, precision)
    assert 0 < fits.min() < fits.max() < 1
    torch.testing.assert_close(voters.fits(rows.expand(2, -1, -1, -1)), fits)
    traces = onsets.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    torch.testing.assert_close(voters.scores(rows), sensors * (traces * fits).sum(2))


def test_loading_a_fit_is_adding_its_own_noise():
    covariance, noise = covariances(2, 3, sensors=5), covariances(2, 3, sensors=5)
    steering = torch.randn(2, 3, 2, 5, dtype=torch.complex128)
    loading = torch.rand(2, 3, dtype=torch.float64)
    given = (noise.inverse(), torch.zeros(2, 2, 1, dtype=torch.float64), steering)
    loaded = with_loading(fit_in_noise(covariance, *given), loading)
    added = fit_in_noise(covariance + loading[..., None, None] * noise, *given)
    for name in ("beams", "heard", "noise"):
        torch.testing.assert_close(
            getattr(loaded, name), getattr(added, name), atol=1e-3, rtol=1e-3
        )


def test_direct_sound_outweighs_the_noise_before_and_the_reverberation_after():
    by_segment = weights_of(FRONT.summarize(burst())).sum(-1)
    start = 8100 // (4 * FRONT.hop)
    assert by_segment.argmax() in (start, start + 1)
    assert by_segment.max() > 3 * by_segment[start + 5 :].mean()
    assert by_segment.max() > 3 * by_segment[1 : start - 1].max()


def test_the_weights_depend_on_neither_the_loudness_nor_the_order_of_the_channels():
    samples = burst()
    expected = weights_of(FRONT.summarize(samples))
    for changed in (1e-6 * samples, 1e6 * samples, samples.flip(0)):
        torch.testing.assert_close(weights_of(FRONT.summarize(changed)), expected)


def test_a_calibration_leaves_the_weights_as_they_were():
    summary = FRONT.summarize(burst())
    gains = torch.tensor([30.0, 20j, 50, -10], dtype=torch.complex128)
    calibrated = without_gains(summary, 1 / gains)
    torch.testing.assert_close(weights_of(calibrated), weights_of(summary))
