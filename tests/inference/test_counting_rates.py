"""How often the count is right on data that break the model, over many draws."""

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch import UCA, ULA, count_sources
from gcb_torch.evaluation import assess
from gcb_torch.io import locate, track
from gcb_torch.simulation import ArrayFaults, simulate_covariance, simulate_snapshots

ORDINARY, ROUGH = {"gain_db": 0.5, "phase_deg": 5}, {"gain_db": 4, "phase_deg": 20}


def faulty(array, trials, errors):
    return ArrayFaults(**errors, seed=None).draw(array, batch_shape=(trials,))


def share(mask):
    return float(mask.double().mean())


@pytest.mark.parametrize("sensors", [2, 3, 4, 8])
@pytest.mark.parametrize("snapshots", [100, None])
def test_coherent_channels_hold_a_source_whatever_their_gains(sensors, snapshots):
    gains = torch.polar(10 ** (0.3 * torch.randn(300, sensors)), 7 * torch.rand(300, sensors))
    covariance = simulate_covariance(gains[..., None], 10.0, 100, noise_power=gains.abs() ** 2)
    assert count_sources(covariance, ULA(sensors), snapshots).min() >= 1


@pytest.mark.parametrize("sensors", [2, 4, 8])
@pytest.mark.parametrize("snapshots", [1, 4, 10, 300])
def test_uneven_noise_is_no_source(sensors, snapshots):
    array, levels = ULA(sensors), 10 ** (0.1 * torch.randn(2000, sensors))
    noise = simulate_covariance(array.steering([0.0]), 0.0, snapshots, noise_power=levels)
    assert (count_sources(noise, array, snapshots) > 0).sum() <= binom.isf(1e-3, 2000, 0.002)


@pytest.mark.parametrize(
    ("array", "rate"), [(ULA(4), 0.8), (ULA(6), 0.95), (ULA(8), 0.95), (UCA(8, 0.6), 0.95)]
)
@pytest.mark.parametrize("gains_act_on_noise", [False, True])
def test_one_source_on_an_uncalibrated_array_is_one(array, rate, gains_act_on_noise):
    trials = 500
    rough, powers = faulty(array, trials, ROUGH), 10 ** (0.5 + 3.5 * torch.rand(trials, 1))
    noise = rough.gains.abs() ** (2 * gains_act_on_noise)
    steering = rough.steering(120 * torch.rand(trials, 1) - 60)
    counts = count_sources(
        simulate_covariance(steering, powers, 256, noise_power=noise), array, 256
    )
    assert (counts == 1).sum() >= binom.ppf(1e-3, trials, rate)


@pytest.mark.parametrize("snapshots", [1, 2, 4])
def test_three_strong_sources_in_a_few_snapshots(snapshots):
    steering = faulty(ULA(8), 300, ORDINARY).steering([-40.0, 0.0, 40.0])
    covariance = simulate_covariance(steering, 100.0, snapshots, waveform="constant_modulus")
    for given in (snapshots, None):
        assert share(count_sources(covariance, ULA(8), given) == 3) >= 0.85


def test_a_weak_source_beside_a_strong_one_on_an_exact_array():
    steering = ULA(8).steering([-20.0, 30.0])
    covariance = simulate_covariance(steering, [100.0, 0.05], 5000, batch_shape=(200,))
    assert share(count_sources(covariance, ULA(8), 5000) == 2) >= 0.97


def moving_and_weak(trials):
    """A 10 dB source that moves from −35° to −5°, and one of 0 dB at 35°."""
    angles = torch.cat([torch.linspace(-35, -5, 40), torch.tensor([35.0])])
    powers = torch.cat([torch.full((40,), 0.25), torch.ones(1)])
    return simulate_covariance(faulty(ULA(8), trials, ORDINARY).steering(angles), powers, 1000)


def test_a_moving_source_is_one_and_keeps_a_weaker_one():
    covariance = moving_and_weak(100)
    counted = gt.find_sources(covariance, ULA(8), 1000)
    assert torch.equal(count_sources(covariance, ULA(8), 1000), counted.found.sum(-1))
    assert share(counted.found.sum(-1) == 2) >= 0.9
    told = gt.GCB(ULA(8), 2, refine=gt.LikelihoodRefinement(0.1))(covariance)
    for estimate in (counted, told):
        assert share(((estimate.angles[:, :2] - torch.tensor([-20, 35])).abs() < 3).all(1)) >= 0.9
        assert estimate.powers[:, 0].median() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("other_db", [0, 35])
def test_a_narrow_spread_source_is_one_beside_a_weak_or_a_strong_one(other_db):
    rays = -25 + 5 * torch.special.ndtri((torch.arange(40) + 0.5) / 40)
    steering = faulty(ULA(8), 200, ORDINARY).steering([*rays.tolist(), 35.0])
    covariance = simulate_covariance(steering, [0.25] * 40 + [10 ** (other_db / 10)], 1000)
    estimate = gt.find_sources(covariance, ULA(8), 1000)
    assert share(estimate.found.sum(-1) == 2) >= 0.9
    assert estimate.angles[:, 0].median() == pytest.approx(-25, abs=0.5)
    assert assess(covariance, ULA(8), estimate).errors[:, 0].median() == pytest.approx(2.5, rel=0.2)


def test_a_source_that_moves_in_both_angles_is_one():
    array, path = gt.URA(5, 5), torch.linspace(-1, 1, 30)
    steering = faulty(array, 40, ORDINARY).steering(20 + 12 * path, 30 + 10 * path)
    covariance = simulate_covariance(steering, 0.5, 1000)
    estimate = gt.find_sources(covariance, array, 1000, grid=gt.SphereGrid(step=3))
    assert share(estimate.found.sum(-1) == 1) >= 0.9
    assert_close(estimate.angles[:, 0].median(0).values, torch.tensor([20.0, 30]), atol=1, rtol=0)


@pytest.mark.parametrize(("array", "rate"), [(UCA(5, 0.3), 0.75), (ULA(6), 0.85), (ULA(8), 0.85)])
def test_many_weak_echoes_are_no_second_source(array, rate):
    """Twelve echoes from the source's own side are 12 dB below it in all."""
    paths = torch.randn(500, 13, 1, dtype=torch.complex64) * 0.25 / 12**0.5
    paths[:, 0] = 1
    wave = faulty(array, 500, ORDINARY).steering(160 * torch.rand(500, 13) - 80) @ paths
    assert share(count_sources(simulate_covariance(wave, 30.0, 256), array, 256) == 1) >= rate


def test_the_centre_of_a_spread_source_has_a_gradient():
    """On an exact array, where the parts have a regular optimum."""
    steering = ULA(8).steering([*torch.linspace(-28, -12, 20).tolist(), 35.0])
    covariance = simulate_covariance(steering, 1.0, 1000).cdouble()
    assert count_sources(covariance, ULA(8), 1000) == 2
    change = torch.randn_like(covariance)

    def angles(step):
        moved = covariance + step * (change + change.mH)
        return gt.find_sources(moved, ULA(8), 1000).angles[:2]

    step = torch.zeros((), dtype=torch.float64)
    expected = (angles(step + 1e-5) - angles(step - 1e-5)) / 2e-5
    assert_close(torch.autograd.functional.jacobian(angles, step), expected, rtol=0.02, atol=0.002)


@pytest.mark.parametrize("angles", [[10.0, 14.0], [-11.0, 0.0, 11.0], [-7.0, 0.0, 7.0]])
def test_close_point_sources_stay_apart(angles):
    covariance = simulate_covariance(faulty(ULA(8), 200, ORDINARY).steering(angles), 10.0, 1000)
    assert share(count_sources(covariance, ULA(8), 1000) == len(angles)) >= 0.95


def test_a_close_strong_pair_is_not_thrown_apart():
    steering = faulty(ULA(8), 300, ORDINARY).steering([10.0, 11.5])
    covariance = simulate_covariance(steering, 10**2.5, 100)
    gaps = gt.GCB(ULA(8), 2, refine=gt.LikelihoodRefinement(0.1))(covariance).angles.diff()
    assert share(gaps < 6) >= 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sensors", [2, 4])
@pytest.mark.parametrize(("snr", "bandwidth"), [(10, 0), (1000, 0), (10, 0.02)])
def test_a_narrow_source_that_moves_is_not_taken_for_narrow_noise(sensors, snr, bandwidth):
    rng, length = np.random.default_rng(0), 16000
    spectrum = rng.normal(size=length) * (abs(np.fft.fftfreq(length)) <= bandwidth / 2)
    signal = np.exp(0.6j * np.arange(length)) * np.fft.ifft(spectrum)
    signal *= (snr / np.mean(abs(signal) ** 2)) ** 0.5
    path = ULA(sensors).steering(torch.linspace(-40, 40, length)).numpy()
    noise = (rng.normal(size=path.shape) + 1j * rng.normal(size=path.shape)) / 2**0.5
    counts = [len(each.azimuth) for each in track(path * signal + noise, ULA(sensors), block=100)]
    assert np.mean(np.array(counts) == 1) >= 0.9


def test_a_still_target_is_no_dc_spike_but_offsets_are(recwarn):
    noise = simulate_snapshots(ULA(8).steering([0.0]), 0.0, 64)
    assert locate(noise + 10 * ULA(8).steering([20.0]), "ula:8").azimuth == pytest.approx(20, abs=1)
    assert not any("DC spike" in str(each.message) for each in recwarn)
    for offsets in (torch.ones(8, 1), torch.randn(8, 1, dtype=torch.complex64)):
        with pytest.warns(UserWarning) as caught:
            locate(noise + 10 * offsets, "ula:8")
        assert any("DC spike" in str(each.message) for each in caught)
