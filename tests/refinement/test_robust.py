"""Directions on arrays with calibration errors, and with more sources asked for than there are."""

import math

import pytest
import torch
from imperfect import measure
from imperfect_scenes import ARRAYS, draw
from scenes import BACKENDS, COHERENT, PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn
from torch.testing import assert_close

from gcb_torch import GCB, UCA, ULA, LikelihoodRefinement, sample_covariance
from gcb_torch.evaluation import misdetected, rmse
from gcb_torch.simulation import simulate_covariance, simulate_snapshots

both = pytest.mark.parametrize("backend", BACKENDS)


def robust(array, count, **options):
    return GCB(array, count, refine=LikelihoodRefinement(calibration_error=0.1), **options)


@pytest.mark.parametrize(
    ("array", "scene"),
    [
        ("line of 4", "40 and 0 dB"),
        ("circle of 5", "45, 25 and 5 dB"),
        ("line of 8", "coherent, 20 and 14 dB"),
        ("circle of 8", "5 and 5 dB"),
    ],
)
def test_sources_counts_and_error_bars_with_ordinary_errors(array, scene):
    figures = measure(ARRAYS[array], scene, 100)
    assert figures["found"] >= 99
    assert figures["RMSE"] <= 1.05
    assert min(figures["count"], figures["count, no L"]) >= 97
    assert 85 <= figures["covered"] <= 99
    assert figures["warned"] <= 1


def test_taking_the_array_to_be_exact_loses_the_weak_source():
    trials = draw(ULA(8), [40, 0], False, 1000, 50)
    exact_array = GCB(ULA(8), 2, refine=LikelihoodRefinement())
    assert misdetected(exact_array(trials.covariance).angles, trials.angles, threshold=5).sum() > 25


@pytest.mark.parametrize(
    ("angles", "decibels", "correlation"),
    [
        (PAPER_ANGLES, PAPER_DB + 40, COHERENT),
        ([-30.02, -29.02], [20.0, 17.0], None),
        ([-30.02, -28.02], [-1.5, -4.5], None),
    ],
)
def test_an_exact_array_loses_little(angles, decibels, correlation):
    truth = torch.as_tensor(angles, dtype=torch.float64)
    covariance = drawn(PAPER_ARRAY, truth, decibels, 125, (500,), correlation=correlation)
    plain = GCB(PAPER_ARRAY, len(truth), refine=LikelihoodRefinement())(covariance)
    estimate = robust(PAPER_ARRAY, len(truth))(covariance)
    assert rmse(estimate.angles - truth) <= 1.02 * rmse(plain.angles - truth)
    assert_close(estimate.powers.median(0).values, plain.powers.median(0).values, rtol=0.02, atol=0)


@pytest.mark.parametrize(("array", "count"), [(UCA(5, 0.29), 2), (UCA(5, 0.29), 4), (ULA(4), 3)])
def test_spare_sources_neither_split_nor_move_the_real_one(array, count):
    covariance = drawn(array, [10.0], 10.0, 200, (300,))
    estimate, alone = robust(array, count)(covariance), robust(array, 1)(covariance)
    powers, order = estimate.powers.sort(descending=True)
    assert rmse(estimate.angles.gather(1, order[:, :1]) - 10) < 1.5 * rmse(alone.angles - 10)
    assert (powers[:, 1] > 1).sum() <= 3
    assert not (estimate.angles.diff() < 2).any()


@both
def test_a_distorted_wavefront_is_not_listed_twice(backend):
    field = ULA(10).steering([20.0]) * (1 + 0.2j * (torch.arange(10.0)[:, None] - 4.5))
    estimate = robust(ULA(10), 2, backend=backend)(field @ field.mH + 1e-3 * torch.eye(10))
    assert estimate.angles.diff() > 2


def test_the_back_ends_agree():
    covariance = draw(ULA(8), [30, 5], False, 200, 10).covariance
    # In single precision, PyTorch stops once a step is under a thousandth of a beam.
    for given, within in ((covariance.cdouble(), 1e-4), (covariance, 0.02)):
        first, second = (robust(ULA(8), 3, backend=backend)(given) for backend in BACKENDS)
        assert_angles(first, second.angles, within)


@pytest.mark.parametrize("count", [2, 4])
def test_gradients(count):
    snapshots = simulate_snapshots(ULA(5).steering([-20.0, 33.0]), [300.0, 4.0], 30)
    snapshots = (snapshots * (1 + 0.1 * torch.randn(5, 1))).requires_grad_()
    estimator = robust(ULA(5), count)

    def sources(snapshots):
        estimate = estimator(sample_covariance(snapshots))
        return estimate.angles[estimate.found], estimate.powers

    assert torch.autograd.gradcheck(sources, snapshots, fast_mode=True)


@pytest.mark.parametrize("error", [-0.1, 5, math.nan, "0.1", True])
def test_a_wrong_error_is_explained(error):
    with pytest.raises(ValueError, match=r"calibration_error must be from 0 to 1.*0\.5 dB"):
        LikelihoodRefinement(error)


def test_single_precision_that_is_held_as_double_gives_the_same_angles():
    truth = torch.linspace(-55, 55, 3) + 16 * torch.rand(50, 3) - 8
    covariance = simulate_covariance(ULA(8).steering(truth), 100.0, 1).cfloat()
    gcb = GCB(ULA(8), 3, refine=LikelihoodRefinement(0.1))
    assert (gcb(covariance.cdouble()).angles - gcb(covariance).angles).abs().max() < 0.05
