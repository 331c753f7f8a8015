import numpy as np
import pytest
import torch
from scenes import (
    COHERENT,
    PAPER_ANGLES,
    PAPER_ARRAY,
    PAPER_DB,
    assert_angles,
    drawn,
    exact,
    linear,
)
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch import GCB, UCA, ULA, LikelihoodRefinement, SensorArray, count_sources
from gcb_torch.simulation import simulate_covariance


@pytest.mark.parametrize(
    ("snr", "snapshots", "correlation", "expected"),
    [
        (-8.5, 125, None, 4),
        (-8.5, 125, COHERENT, 4),
        (30, 125, None, 4),
        (5, 10, None, 4),
        (-np.inf, 125, None, 0),
        (-np.inf, 1, None, 0),
    ],
)
def test_the_greedy_count_is_right(snr, snapshots, correlation, expected):
    covariance = drawn(
        PAPER_ARRAY, PAPER_ANGLES, PAPER_DB + snr, snapshots, (200,), correlation=correlation
    )
    counts = count_sources(covariance.to(torch.complex64), PAPER_ARRAY, snapshots)
    assert (counts == expected).float().mean() >= 0.95


@pytest.mark.parametrize("criterion", ["mdl", "aic"])
def test_eigenvalue_criteria_follow_wax_and_kailath(criterion):
    array = ULA(7)
    covariance = drawn(array, [-30.0, 5.0, 40.0], 24 * torch.rand(40, 3) - 20, 30)
    penalty = np.log(30) / 2 if criterion == "mdl" else 1

    def score(eigenvalues, count):
        noise = eigenvalues[: 7 - count]
        ratio = np.prod(noise) ** (1 / len(noise)) / noise.mean()
        return -30 * len(noise) * np.log(ratio) + count * (14 - count) * penalty

    spectra = np.linalg.eigvalsh(covariance.numpy())
    expected = [np.argmin([score(values, count) for count in range(7)]) for values in spectra]
    assert count_sources(covariance, array, 30, criterion=criterion).tolist() == expected
    assert len(set(expected)) > 2


def test_counts_go_to_the_estimator():
    array, off = ULA(10), -np.inf
    decibels = torch.tensor([[off, off], [10, off], [10, 10], [10, 10]])
    covariance = drawn(array, [-20.0, 35.0], decibels, 50)
    covariance[3] = torch.nan
    counts = count_sources(covariance, array, 50)
    assert counts.tolist() == [0, 1, 2, 0]
    estimate = GCB(array, 2, refine=LikelihoodRefinement())(covariance[:3], counts[:3]).check()
    assert_angles(estimate, [[np.nan, np.nan], [-20, np.nan], [-20, 35]], 0.5)


@pytest.mark.parametrize(("sensors", "count", "snapshots"), [(16, 4, 1), (32, 6, 1), (8, 5, 10)])
def test_many_equal_sources_do_not_hide_each_other(sensors, count, snapshots):
    array, angles = ULA(sensors), torch.linspace(-55, 50, count).double()
    covariance = drawn(array, angles, 40.0, snapshots, (20,), waveform="constant_modulus")
    assert (count_sources(covariance, array, snapshots) == count).sum() >= 18


def test_no_noise_adds_no_source():
    covariance = drawn(ULA(10), [-20.03, 35.01], 0.0, 50, (5,), noise_power=0.0)
    for dtype in (torch.complex64, torch.complex128):
        assert count_sources(covariance.to(dtype), ULA(10), 50).tolist() == [2] * 5


def test_a_wideband_count():
    array = SensorArray(UCA(6, 0.4).positions, [1.0, 1.2, 1.5])
    assert count_sources(drawn(array, [-20.0, 100.0], 0.0, 40), array, 40) == 2


def test_wrong_calls_name_the_remedy():
    with pytest.raises(ValueError, match='use criterion="greedy"'):
        count_sources(torch.eye(8), ULA(8), 5, criterion="mdl")
    with pytest.raises(ValueError, match="max_sources"):
        count_sources(torch.eye(8), ULA(8), 50, max_sources=8)


@pytest.mark.parametrize("snapshots", [100, 24000])
@pytest.mark.parametrize("spread_db", [1, 6])
def test_noise_of_uneven_levels_holds_no_source(snapshots, spread_db):
    array, levels = UCA(5, 0.29), linear(spread_db * (2 * torch.rand(200, 5) - 1))
    covariance = drawn(array, [0.0], -np.inf, snapshots, noise_power=levels)
    for length in (snapshots, None):
        assert (count_sources(covariance, array, length) == 0).sum() >= 197


def test_find_sources_gives_the_count_and_the_directions_of_that_count():
    array, off = ULA(10), -np.inf
    covariance = drawn(array, [-20.0, 35.0], torch.tensor([[off, off], [10, off], [30, 5]]), 200)
    estimate = gt.find_sources(covariance, array, max_sources=3).check()
    counts = estimate.found.sum(-1)
    assert counts.tolist() == [0, 1, 2]
    told = GCB(array, 3, refine=LikelihoodRefinement(0.1))(covariance, counts)
    assert_angles(estimate, told.angles, 1e-3)
    assert_close(estimate.noise_power, told.noise_power, rtol=1e-4, atol=0)


def test_a_weighting_is_applied_before_counting():
    array, gains = ULA(8), torch.polar(torch.ones(8), 6 * torch.rand(8))
    covariance = simulate_covariance(gains[:, None] * array.steering([-20.0, 35.0]), 10.0, 200)
    assert count_sources(covariance, array, weighting=gt.DiagonalWeighting.known(gains)) == 2


def test_an_array_that_is_changed_between_calls_is_followed():
    array = SensorArray(ULA(6, 0.1).positions, wavelength=0.25)
    for _ in range(2):
        covariance = exact(array, [30.0], 10.0)
        assert_close(gt.find_sources(covariance, array, max_sources=1).angles.round().item(), 30.0)
        array.wavelength *= 1.6


@pytest.mark.parametrize("array", [UCA(5, 0.4), ULA(8)])
@pytest.mark.parametrize("coherence", [0.0, 1.0])
def test_a_low_limit_keeps_the_strongest_sources(array, coherence):
    paths = array.steering([-60.0, 40.0]) * torch.tensor([3.0, 4.0])
    mixing = torch.tensor([[1, coherence], [coherence, 1]]).to(paths)
    covariance = paths @ mixing @ paths.mH + torch.eye(array.num_sensors)
    assert count_sources(covariance, array, 2000, max_sources=1) == 1
    assert_angles(gt.find_sources(covariance, array, max_sources=1), [40.0], 0.1)
    with gt.device_limits(wait=False):
        assert_angles(gt.find_sources(covariance, array, max_sources=1), [40.0], 0.1)
