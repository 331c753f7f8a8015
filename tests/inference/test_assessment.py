import pytest
import torch
from scenes import drawn, linear
from scipy import stats
from torch.testing import assert_close

from gcb_torch import (
    GCB,
    UCA,
    ULA,
    URA,
    AzimuthGrid,
    DiagonalWeighting,
    LikelihoodRefinement,
    SensorArray,
    SphereGrid,
    count_sources,
    find_sources,
    sample_covariance,
)
from gcb_torch._utils.arithmetic import Arithmetic
from gcb_torch.evaluation import assess, cramer_rao_bound
from gcb_torch.inference import error_bars
from gcb_torch.simulation import ArrayFaults, simulate_covariance, simulate_snapshots


def assessed(array, covariance, count, refine=None, **options):
    estimate = GCB(array, count, refine=refine or LikelihoodRefinement(0.1), **options)(covariance)
    return estimate, assess(covariance, array, estimate, **options)


def test_students_t_is_scipys():
    freedom = torch.tensor([1, 1.5, 2, 3, 4.5, 8, 9, 12, 100], dtype=torch.float64)
    expected = stats.t.ppf(stats.norm.cdf(2), freedom)
    assert error_bars._student_t(Arithmetic(torch, freedom), freedom).numpy() == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize(
    ("array", "angles", "snapshots", "coherent"),
    [
        (ULA(4), [-30.0, 25.0], 100, False),
        (UCA(5, 0.4), [70.0], 5000, False),
        (ULA(12), [-30.0, 5.0], 10, True),
    ],
)
def test_two_error_bars_cover_95_percent_on_an_exact_array(array, angles, snapshots, coherent):
    correlation = torch.ones(2, 2) if coherent else None
    covariance = drawn(array, angles, 10.0, snapshots, (1000,), correlation=correlation)
    estimate, assessment = assessed(array, covariance, len(angles))
    covered = (estimate.angles - torch.tensor(angles)).abs() <= 2 * assessment.errors
    assert 0.92 <= covered.double().mean() <= 0.98


@pytest.mark.parametrize("gain_db", [0, 0.5])
@pytest.mark.parametrize(("sensors", "angles"), [(2, [10.0]), (8, [10.0]), (20, [-30.0, 25.0])])
def test_they_hold_whatever_share_of_an_arrays_error_is_in_its_phases(sensors, angles, gain_db):
    faults = ArrayFaults(gain_db=gain_db, phase_deg=5, seed=None)
    steering = faults.draw(ULA(sensors), batch_shape=(500,)).steering(angles)
    estimate, assessment = assessed(
        ULA(sensors), simulate_covariance(steering, 30.0, 200), len(angles)
    )
    errors = (estimate.angles - torch.tensor(angles)).abs()
    assert (errors <= 2 * assessment.errors).double().mean() >= 0.88
    assert assessment.errors.median() < 2 * errors.square().mean().sqrt()


def test_on_a_large_array_they_are_the_bound_in_both_angles():
    array, truth = URA(5, 5), torch.tensor([[-100.0, 30.0], [40.0, 55.0]]).double()
    covariance = drawn(array, truth[:, 0], 5.0, 100, (100,), truth[:, 1])
    _, assessment = assessed(array, covariance, 2, grid=SphereGrid(5))
    bound = cramer_rao_bound(array, truth, linear(5.0), 100, elevation=True)
    assert_close(assessment.errors.mean(0), bound, rtol=0.08, atol=0)


def test_they_include_the_rounding_of_a_grid():
    covariance = drawn(ULA(12), [20.4], 30.0, 100)
    estimate = GCB(ULA(12), 1, grid=AzimuthGrid(-90, 90, 1))(covariance)
    assert assess(covariance, ULA(12), estimate).errors == pytest.approx(0.4, abs=0.03)


def test_they_follow_a_weighting():
    array, gains = ULA(8), torch.polar(0.5 + torch.rand(8), 6 * torch.rand(8)).cdouble()
    covariance = simulate_covariance(
        gains[:, None] * array.steering([20.0]), 10.0, 100, batch_shape=(400,)
    )
    estimate, assessment = assessed(array, covariance, 1, weighting=DiagonalWeighting.known(gains))
    assert 0.92 <= ((estimate.angles - 20).abs() <= 2 * assessment.errors).double().mean() <= 0.98


def test_spare_sources_are_marked_and_missing_ones_lower_the_explained_share():
    array = ULA(8)
    covariance = drawn(array, [-30.0, 30.0], [10.0, 7.0], 1000)
    estimate, assessment = assessed(array, covariance, 4)
    assert estimate.angles[assessment.significant].tolist() == pytest.approx([-30, 30], abs=0.2)
    assert assessment.snr_db[assessment.significant].tolist() == pytest.approx([10, 7], abs=0.5)
    assert assessment.errors[~assessment.significant].isinf().all()
    assert assessment.explained > 0.99
    _, too_few = assessed(array, covariance, 1)
    assert too_few.explained == pytest.approx(2 / 3, abs=0.04)
    assert too_few.fits
    assert too_few.significant.all()


def test_bad_items_and_wrong_calls():
    covariance = drawn(ULA(6), [20.0], 10.0, 100, (2,))
    covariance[1] = torch.nan
    estimate, assessment = assessed(ULA(6), covariance, 1)
    assert assessment.errors.isnan().tolist() == [[False], [True]]
    assert assessment.fits.all()
    with pytest.raises(ValueError, match="the estimator's covariance and grid"):
        assess(covariance[0], ULA(6), estimate)


@pytest.mark.parametrize(
    ("array", "azimuths", "are_ambiguous"),
    [
        (UCA(4, 0.35), (-180, 180), True),
        (UCA(6, 0.6), (-180, 180), True),
        (ULA(6), (65, 90), True),
        (UCA(5, 0.4), (-180, 180), False),
    ],
    ids=["four", "six", "endfire", "five"],
)
def test_error_bars_reach_the_aliases_that_fit_as_well(array, azimuths, are_ambiguous):
    truth = torch.empty(1000, 1).uniform_(*azimuths)
    gains = 1 + 0.1 * torch.randn(1000, array.num_sensors, 1, dtype=torch.complex64)
    covariance = sample_covariance(simulate_snapshots(gains * array.steering(truth), 10.0, 100))
    estimate = GCB(array, 1, refine=LikelihoodRefinement(0.1))(covariance)
    errors = (estimate.angles - truth + 180).remainder(360).sub(180).abs()
    bars = assess(covariance, array, estimate).errors
    assert ((errors > 90).float().mean() > 0.03) == (bars > 30).any() == are_ambiguous
    assert ((errors > 5) & (errors > 3 * bars)).float().mean() < 0.02
    assert (errors < 2 * bars).float().mean() > 0.85
    assert bars.median() < 2.5 * errors.median()


def test_counts_and_error_bars_with_a_mask_are_those_of_each_smaller_array():
    array, grid, masks = UCA(8, 0.5), AzimuthGrid(-180, 180, 0.5), torch.rand(4, 8).argsort(-1) > 1
    covariance = simulate_covariance(array.steering([-40.0, 70.0]), 10.0, 200, batch_shape=(4,))
    spoilt = torch.where(masks[..., None] & masks[:, None], covariance, torch.nan)
    estimate = find_sources(spoilt, array, 200, grid=grid, max_sources=3, sensors=masks)
    errors = assess(spoilt, array, estimate, 200, grid=grid, sensors=masks).errors
    assert count_sources(spoilt, array, 200, grid=grid, sensors=masks).tolist() == [2] * 4
    for item, mask in enumerate(masks):
        smaller, part = SensorArray(array.positions[mask]), covariance[item, mask][:, mask]
        own = find_sources(part, smaller, 200, grid=grid, max_sources=3)
        assert_close(estimate.angles[item], own.angles, atol=1e-2, rtol=0, equal_nan=True)
        bars = assess(part, smaller, own, 200, grid=grid).errors
        assert_close(errors[item], bars, atol=0, rtol=0.02, equal_nan=True)
