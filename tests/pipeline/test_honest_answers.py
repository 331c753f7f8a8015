"""Inputs that invite a confident wrong answer get the right one, or a warning."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.io import Stream, locate
from gcb_torch.simulation import simulate_snapshots


def snapshots(angles, power=10.0, length=2000):
    return simulate_snapshots(gt.ULA(8).steering(angles), power, length).numpy()


@pytest.mark.parametrize("spacing", [5.0, 7.0, 9.0])
def test_four_close_sources_are_found_or_their_sector_is_named(spacing, caplog):
    caplog.set_level("INFO", "gcb_torch")
    angles = spacing * np.arange(4)
    for _ in range(4):
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = locate(snapshots(angles), "ula:8").azimuth
        is_warned = any("reported as one source" in str(each.message) for each in caught)
        is_named = is_warned or "one spread or moving source" in caplog.text
        assert is_named == (len(found) == 1)
        # A third of a beam apart, the fourth eigenvalue can be lost in the noise.
        assert is_named or len(found) >= 4 - (spacing < 7)
        assert is_named or abs(found[:, None] - angles).min(1).max() <= spacing / 2


def test_a_transmitter_outside_the_sector_shares_a_channel_with_one_inside():
    length = 2**15
    band = abs(np.fft.fftfreq(length, 1e-6) - 1e5) < 1e4
    samples = np.fft.ifft(np.fft.fft(snapshots([-5.0, 20.0], 25.0, length)) * band)
    samples = samples + snapshots([0.0], 0.0, length)
    radio = {"sample_rate": 1e6, "frequency": 433e6, "signals": True}
    with pytest.warns(UserWarning, match="is outside `sector`"):
        found = locate(samples, "ula:8", sector=(0, 90), **radio)
    assert found.azimuth == pytest.approx([20], abs=0.3)
    assert found.outside.azimuth == pytest.approx([-5], abs=0.3)


def test_one_bit_is_corrected_beside_a_dead_channel():
    samples = snapshots([-20.0, 31.0], 100.0, 20_000)
    samples = np.sign(samples.real) + 1j * np.sign(samples.imag)
    samples[3] = 0
    with pytest.warns(UserWarning, match="dead"), pytest.warns(UserWarning, match="only 2 levels"):
        assert locate(samples, "ula:8").azimuth == pytest.approx([-20, 31], abs=0.3)


def test_the_silence_of_a_squelch_leaves_the_robust_covariance_whole():
    samples = torch.from_numpy(snapshots([20.0]))
    samples[:, 800:] = 0
    assert_close(gt.robust_covariance(samples), gt.sample_covariance(samples), rtol=0.05, atol=0.05)


def test_too_short_a_noise_recording_is_warned_of():
    with pytest.warns(UserWarning, match="has only 12 snapshots"):
        locate(snapshots([20.0]), "ula:8", noise=snapshots([0.0], 0.0, 12))


def test_channels_counted_from_1_do_not_turn_time_into_sensors():
    with pytest.raises(ValueError, match=r"no axis for channel 8 \(from 0\)"):
        locate(snapshots([20.0]), "ula:8", channels=range(1, 9))


def test_a_stream_that_ends_within_its_first_block_says_so():
    stream = Stream("ula:8", block=5000)
    assert stream.push(snapshots([20.0])) == []
    with pytest.warns(UserWarning, match="ended after 2000 samples"):
        assert stream.flush() == []


@pytest.mark.parametrize("asked", [None, 2])
def test_two_error_bars_span_the_width_of_a_spread_source(asked):
    rays = np.linspace(-32, -8, 40)
    samples = snapshots([*rays, 35.0], [0.25] * 40 + [1.0])
    with pytest.warns(UserWarning, match="reported as one source"):
        found = locate(samples, "ula:8", asked)
    assert found.azimuth == pytest.approx([-20, 35], abs=1)
    assert 2 * found.azimuth_std[0] == pytest.approx(rays.std(), rel=0.1)
    assert found.azimuth_std[1] < 1
