"""False alarms are as rare, and error bars as wide, as the manual says. Public names only."""

import numpy as np
import pytest
import torch
from room_scenes import ARRAYS, SAMPLE_RATE, babble, diffuse_noise, simulate_room
from scipy.stats import binom, chi2

import gcb_torch as gt
from gcb_torch.io import locate, track
from gcb_torch.simulation import simulate_covariance

SPEED = 343.0
# A test fails by chance about this often, were its seed changed.
CHANCE = 1e-3


@pytest.mark.parametrize(("sensors", "snapshots"), [(4, 30), (5, 20)])
def test_noise_alone_is_counted_as_a_source_twice_in_a_thousand(sensors, snapshots):
    """With few snapshots and their number not given, the noise's variance is itself uncertain."""
    array, trials = gt.ULA(sensors), 4000
    noise = simulate_covariance(array.steering([0.0]), 0.0, snapshots, batch_shape=(trials,))
    assert (gt.count_sources(noise, array) > 0).sum() <= binom.isf(CHANCE, trials, 0.002)


def test_a_real_pair_that_noise_pulls_together_is_parted():
    array, truth = gt.ULA(8), torch.tensor([10.0, 13.0])
    covariance = simulate_covariance(array.steering(truth), 1.0, 200, batch_shape=(2000,))
    exact, robust = (
        gt.GCB(array, 2, refine=gt.LikelihoodRefinement(error))(covariance).angles.diff()
        for error in (0.0, 0.1)
    )
    # The plain likelihood shows how often noise leaves the pair under half its true gap.
    collapsed = (exact < 1.5).sum()
    assert collapsed > 100
    assert (robust < 1.5).sum() < collapsed / 10


@pytest.mark.slow
def test_two_error_bars_hold_a_talker_in_a_room():
    deviations = []
    for seed in range(100, 118):
        room = simulate_room(seed, speak=babble)
        found = locate(room.samples, room.positions, sample_rate=SAMPLE_RATE, speed=SPEED)
        errors = abs((found.azimuth[:, None] - room.angles[:, 0] + 180) % 360 - 180).min(1)
        deviations += list(errors / found.azimuth_std)
    assert len(deviations) >= 30  # Of 36 talkers.
    assert np.sum(np.array(deviations) > 2) <= binom.isf(CHANCE, len(deviations), 0.07)
    # Bars that are far too wide would hold the truth too. A Gaussian's median is 0.67.
    assert np.median(deviations) > 0.67 / 3


def test_the_error_bar_of_a_sounds_speed_is_its_scatter_in_metres_per_second():
    rng, blocks, length = np.random.default_rng(0), 16, 2000
    positions = ARRAYS["circle of 8, 200 mm"][::2]
    leads = positions[:, :2] @ [0.6, 0.8] / SPEED
    turns = np.exp(2j * np.pi * leads[:, None] * np.fft.rfftfreq(blocks * length, 1 / 4000))
    samples = np.fft.irfft(turns * np.fft.rfft(rng.standard_normal(blocks * length)))
    samples += rng.standard_normal(samples.shape)
    found = list(track(samples, positions, 1, block=length, sample_rate=4000, speeds=(300, 400)))
    deviations = np.array([(each.speed - SPEED) / each.speed_std for each in found])
    # The bars allow for echoes, which this scene lacks, so they may be somewhat too wide.
    assert 1 / 3 < np.sqrt(np.mean(deviations**2)) < np.sqrt(chi2.isf(CHANCE, blocks) / blocks)


@pytest.mark.slow
def test_diffuse_noise_at_imperfect_microphones_is_seldom_a_source():
    """The band is low, where a diffuse field is most coherent, and so most like a plane wave."""
    rng, positions, blocks = np.random.default_rng(0), ARRAYS["circle of 6, 93 mm"], 80
    front = gt.WidebandCovariance(SAMPLE_RATE, band=(300, 2000))
    moved = positions + rng.normal(0, 7e-4, (blocks, *positions.shape))
    noise = np.stack([diffuse_noise(rng, each, 2 * SAMPLE_RATE) for each in moved])
    noise += 0.1 * rng.standard_normal(noise.shape)
    noise *= 10 ** (rng.normal(0, 0.5, (*noise.shape[:2], 1)) / 20)
    estimator = gt.AudioGCB(gt.SensorArray(positions, SPEED / front.frequencies), 1)
    counts = estimator.count(front.summarize(noise.astype(np.float32)))
    assert counts.sum() <= blocks / 10
