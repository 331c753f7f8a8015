"""Any response is followed by everything, and each shipped one reaches its own bound."""

import math

import numpy as np
import pytest
import torch
from contract.subjects import gridded
from scenes import assert_angles, drawn, exact, linear
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors, assess, cramer_rao_bound, rmse, standard_errors
from gcb_torch.simulation import (
    model_covariance,
    simulate_covariance,
)

LINE, CIRCLE = gt.ULA(8), gt.UCA(7, 0.55)
GRID = gt.AzimuthGrid(-180, 180, 1)
OUTWARDS = 360 * torch.arange(7) / 7


def coupling(size):
    generator = torch.Generator().manual_seed(1)
    return torch.eye(size) + 0.2 * torch.randn(
        size, size, dtype=torch.complex128, generator=generator
    )


def real_antenna(wavelength=1.0):
    bare = gt.SensorArray(CIRCLE.positions, wavelength)
    return gt.CoupledArray(gt.PatternedArray(bare, [1.2, 0.8], OUTWARDS), coupling(7))


def measured(true, noise=0.0, step=5.0, **options):
    azimuths = torch.arange(0, 360, step).double()
    table = true.steering(azimuths)
    return gt.MeasuredArray(
        azimuths, table + noise * torch.randn_like(table), wavelength=true.wavelength, **options
    )


class Turned(gt.SensorArray):
    """A response whose right answer is easy to check, with a length that varies."""

    def steering(self, angles, elevation=None):
        angles = torch.as_tensor(angles)
        return super().steering(angles + 10, elevation) * (3 + angles.deg2rad().cos())[..., None, :]


class InNumpy(Turned):
    def steering(self, angles, elevation=None):
        return super().steering(np.asarray(torch.as_tensor(angles).detach()), elevation)


class InSinglePrecision(Turned):
    def steering(self, angles, elevation=None):
        return torch.eye(7, dtype=torch.complex64) @ super().steering(angles, elevation)


def responses(wavelength=1.0):
    """By name: an array, its sources' azimuths, and any distances or speeds."""
    positions, frequency = (
        gt.UCA(9, 1.2).positions * torch.linspace(0.5, 1, 9)[:, None],
        300 / torch.as_tensor(wavelength),
    )
    line = gt.ULA(12).positions
    return {
        "elements": (real_antenna(wavelength), [-100.3, 40.4], {}),
        "measured": (measured(real_antenna(wavelength)), [-100.3, 40.4], {}),
        "near": (
            gt.NearFieldArray(line, wavelength, distances=(4, 100)),
            [-30.3, 20.4],
            {"distance": [6.0, 14.0]},
        ),
        "speed": (
            gt.SlownessArray(positions, frequency, speeds=(280, 900)),
            [-100.3, 40.4],
            {"speed": [340.0, 610.0]},
        ),
    }


NAMES = list(responses())


def located(estimate):
    extra = estimate.speed if estimate.distance is None else estimate.distance
    return estimate.angles if extra is None else torch.stack([estimate.angles, extra], dim=-1)


@gridded
def test_every_estimator_follows_an_overridden_steering(make):
    array = Turned(CIRCLE.positions)
    estimate = make(array, 2, grid=GRID)(exact(array, [-100.0, 20.0], [10.0, 7.0]))
    turned = make(CIRCLE, 2, grid=GRID)(exact(array, [-100.0, 20.0], [10.0, 7.0]))
    assert_angles(estimate, turned.angles - 10, 0.02)
    assert_close(estimate.powers.double(), linear([10.0, 7.0]), rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", [Turned, InNumpy, InSinglePrecision])
def test_so_do_counting_error_bars_the_bound_and_the_weights(kind):
    array, angles = kind(CIRCLE.positions), torch.tensor([-100.3, 20.4]).double()
    steering = Turned(CIRCLE.positions).steering(angles)
    covariance = model_covariance(steering, [2.0, 1.0])
    estimate = gt.find_sources(covariance, array, max_sources=3, grid=GRID)
    assert_angles(estimate, [*angles, torch.nan], 1e-3)
    assert estimate.powers.tolist() == pytest.approx([2, 1, 0], abs=1e-3)
    assert_close(
        gt.beamformer_weights(estimate, array).mH[:2] @ steering,
        torch.eye(2).cdouble(),
        atol=0.01,
        rtol=0,
    )
    gains = (3 + angles.deg2rad().cos()).square() * torch.tensor([2.0, 1.0])
    expected = cramer_rao_bound(CIRCLE, angles + 10, gains, 100)
    assert_close(cramer_rao_bound(array, angles, [2.0, 1.0], 100), expected, rtol=2e-3, atol=0)
    assert_close(standard_errors(covariance, array, angles, 100), expected, rtol=2e-3, atol=0)
    assert_close(
        assess(covariance, array, estimate, grid=GRID).snr_db[:2],
        10 * gains.log10(),
        atol=0.01,
        rtol=0,
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_bound_is_that_of_finite_differences(name):
    array, angles, extra = responses()[name]
    geometry = torch.tensor([angles, *extra.values()], dtype=torch.float64)

    def model(values):
        where, source = values[:-5].reshape(-1, 2), values[-5:-1].reshape(2, 2)
        steering = array.steering(where[0], **dict(zip(extra, where[1:], strict=True)))
        signal = torch.complex(source + source.T, source - source.T) / 2
        return steering @ signal @ steering.mH + values[-1] * torch.eye(array.num_sensors)

    values = torch.cat([geometry.flatten(), torch.tensor([2.0, 0, 0, 1, 1])])
    slopes = torch.stack(
        [
            (model(values + step) - model(values - step)) / 2e-4
            for step in 1e-4 * torch.eye(len(values)).double()
        ]
    )
    whitened = torch.linalg.solve(model(values), slopes)
    fisher = 100 * torch.einsum("iab,jba->ij", whitened, whitened).real
    expected = fisher.inverse().diagonal()[:-5].sqrt().reshape(-1, 2).T.squeeze(-1)
    assert_close(
        cramer_rao_bound(array, angles, [2.0, 1.0], 100, **extra), expected, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("wavelength", [1.0, [1.0, 1.4]])
@pytest.mark.slow
def test_the_likelihood_is_on_the_bound_with_honest_error_bars(name, wavelength):
    array, angles, extra = responses(wavelength)[name]
    steering = array.steering(angles, **extra)
    covariance = simulate_covariance(steering, 3.0, 100, batch_shape=(200, *steering.shape[:-2]))
    grid = None if extra else GRID
    estimate = gt.GCB(array, 2, grid=grid, refine=gt.LikelihoodRefinement())(covariance)
    errors = located(estimate) - torch.tensor([angles, *extra.values()]).T.squeeze(-1)
    ratios = errors / cramer_rao_bound(array, angles, 3.0, 100, **extra)
    assert ratios.square().mean().sqrt() < 1.1
    assert estimate.powers.mean() == pytest.approx(3 * (array.num_bins or 1), rel=0.03)
    stated = assess(covariance[:60], array, estimate[:60], grid=grid)
    bars = (
        stated.errors
        if not extra
        else torch.stack([stated.errors, getattr(stated, f"{next(iter(extra))}_errors")], dim=-1)
    )
    assert 0.89 < (errors[:60].abs() < 2 * bars).double().mean() < 0.995


@pytest.mark.parametrize("kind", ["plain", "with positions", "random phases"])
def test_a_table_every_5_degrees_at_40_db_is_within_a_fifth_of_the_bound(kind):
    true = real_antenna()
    array = measured(true, 0.01, positions=CIRCLE.positions if kind == "with positions" else None)
    if kind == "random phases":
        array = gt.MeasuredArray(
            array.azimuths, array.responses * torch.randn(72, dtype=torch.complex128)
        )
    first = 360 * torch.rand(300, 1).double()
    angles = torch.cat([first, first + 120], dim=1)
    estimate = gt.GCB(array, 2, grid=GRID, refine=gt.LikelihoodRefinement())(
        drawn(true, angles, 5.0, 100)
    )
    bound = cramer_rao_bound(true, angles, linear(5.0), 100)
    assert rmse(angle_errors(estimate.angles, angles)) < 1.2 * rmse(bound)


def test_a_table_over_both_angles_and_over_a_sector():
    true = gt.CoupledArray(gt.URA(3, 3), coupling(9))
    azimuths, elevations = (
        gt.SphereGrid(10, 10, 80, min_azimuth=150, max_azimuth=300).angles.flatten(0, 1).T
    )
    array = gt.MeasuredArray(azimuths, true.steering(azimuths, elevations), elevations)
    estimator = gt.GCB(array, 1, refine=gt.LikelihoodRefinement())
    assert estimator.grid.ranges() == ((150, 300), (10, 80))
    assert_angles(estimator(exact(true, [-133.3], 10.0, [41.7])), [[-133.3, 41.7]], 0.01)


def test_uneven_steps_cover_the_circle_and_a_second_gap_warns():
    uneven = torch.cat([torch.arange(-60, 60, 2), torch.arange(60, 300, 10)]).double()
    assert gt.GCB(gt.MeasuredArray(uneven, CIRCLE.steering(uneven)), 1).grid.circular
    two = torch.cat([torch.arange(-40, 41, 5), torch.arange(100, 181, 5)]).double()
    with pytest.warns(UserWarning, match="no entry for 60° from azimuth 40°"):
        assert gt.GCB(gt.MeasuredArray(two, CIRCLE.steering(two)), 1).grid.ranges() == ((-40, 180),)


@pytest.mark.parametrize("wavelength", [1.0, [1.0, 1.4]])
def test_the_closed_form_derivatives_of_coupling_are_autograd_s(wavelength):
    array = gt.CoupledArray(gt.SensorArray(CIRCLE.positions, wavelength), coupling(7))
    angles = 80 * torch.rand(2, 4, 3).double()
    for given in (angles[:1], angles):
        expected = gt.SensorArray.steering_derivatives(array, *given)
        assert_close(array.steering_derivatives(*given), expected)


def test_a_table_that_is_too_coarse_warns_unless_the_positions_help():
    true = gt.UCA(16, 3.0)
    with pytest.warns(UserWarning, match="too coarse"):
        measured(true, step=20.0)
    array = measured(true, step=20.0, positions=true.positions)
    assert_close(array.steering([33.3]), true.steering([33.3]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "refine", [None, gt.ParabolicRefinement(), gt.LearnedRefinement(), gt.LikelihoodRefinement()]
)
def test_both_angles_and_a_distance(refine):
    array = gt.NearFieldArray(gt.URA(5, 5).positions, distances=(2, 20))
    grid = gt.DistanceGrid(gt.SphereGrid(5), 2, 20, 10)
    covariance = model_covariance(array.steering([51.0], [44.0], [3.1]), 10.0)
    estimator = gt.GCB(array, 1, grid=grid, refine=refine)
    estimate, tolerance = (
        estimator(covariance),
        1e-3 if isinstance(refine, gt.LikelihoodRefinement) else 1.01,
    )
    assert_angles(estimate, [[51, 44]], tolerance)
    assert estimate.distance.item() == pytest.approx(3.1, abs=0.3 * tolerance)
    assert estimator.spectrum(covariance).shape == (10, 19, 73)


def test_a_near_field_array_is_spherical_and_plane_far_away():
    array = gt.NearFieldArray(LINE.positions, distances=(2, math.inf))
    centred = LINE.positions - LINE.positions.mean(0)
    paths = (centred - 3 * torch.tensor([math.cos(0.5), math.sin(0.5)])).norm(dim=1)
    expected = 3 / paths * torch.exp(-2j * math.pi * (paths - 3))
    assert_close(
        array.steering([math.degrees(0.5)], distance=3.0)[:, 0], expected, atol=1e-5, rtol=0
    )
    assert_close(array.steering([20.0]), gt.SensorArray(centred).steering([20.0]))
    assert (
        gt.GCB(array, 1, refine=gt.LikelihoodRefinement())(exact(LINE, [20.0], 10.0)).distance
        > 1000
    )


@pytest.mark.parametrize("kind", [gt.GCB, gt.MUSIC, gt.Capon, gt.IAA])
def test_a_null_of_all_elements_holds_no_source(kind):
    array = gt.PatternedArray(gt.UCA(7, 0.4), [0.5, 0.5])
    assert_angles(kind(array, 1, grid=GRID)(exact(array, [20.0], 10.0)), [20], 0)


def test_sensors_in_one_place_find_a_direction_by_their_patterns():
    class VectorSensor(gt.SensorArray):
        def steering(self, angles, elevation=None):
            radians = torch.as_tensor(angles).deg2rad()
            return torch.stack([radians**0, radians.cos(), radians.sin()], dim=-2) + 0j

    array = VectorSensor(torch.zeros(3, 2))
    estimate = gt.GCB(array, 1, refine=gt.LikelihoodRefinement())(exact(array, [131.37], 10.0))
    assert_angles(estimate, [131.37], 1e-4)


def test_a_weighting_and_a_pattern_together_leave_no_bias():
    array, gains = gt.PatternedArray(CIRCLE, [1, 0.9], OUTWARDS), torch.linspace(0.3, 2, 7).double()
    covariance = model_covariance(gains[:, None] * array.steering([40.0]), 10.0)
    for kind in (gt.GCB, gt.Bartlett, gt.MUSIC):
        estimate = kind(array, 1, grid=GRID, weighting=gt.DiagonalWeighting.known(gains))(
            covariance
        )
        assert_angles(estimate, [40], 0)
        assert estimate.powers.item() == pytest.approx(
            10 * float(gains.log().mean().exp() ** 2), rel=1e-4
        )


def test_a_responses_own_error_is_not_hidden_by_a_second_call():
    class Faulty(gt.SensorArray):
        def steering(self, angles, elevation=None):
            if angles.dtype == torch.float64:
                raise RuntimeError("the table is not loaded")
            return super().steering(angles, elevation)

    with pytest.raises(RuntimeError, match="not loaded"):
        gt.GCB(Faulty(CIRCLE.positions), 1)


@pytest.mark.parametrize(
    "step",
    [
        lambda angles: torch.nn.functional.linear(angles.unsqueeze(-1), torch.ones(1, 1))[..., 0],
        lambda angles: angles.unsqueeze(-1) @ torch.ones(1),
        lambda angles: torch.einsum("...k,kj->...j", angles, torch.eye(angles.shape[-1])),
        lambda angles: torch.complex(angles, torch.zeros(angles.shape)).real,
        lambda angles: torch.lerp(angles, torch.zeros(angles.shape), 0.0),
        lambda angles: torch.conv1d(angles.reshape(1, 1, -1), torch.ones(1, 1, 1)).view_as(angles),
    ],
)
def test_a_response_may_take_single_precision_only(step):
    class Single(gt.SensorArray):
        def steering(self, angles, elevation=None):
            return super().steering(step(angles), elevation)

    estimator = gt.GCB(Single(CIRCLE.positions), 1, grid=gt.AzimuthGrid(-180, 180, 1))
    assert estimator(model_covariance(CIRCLE.steering([41.0]), 10.0)).angles.tolist() == [41.0]
