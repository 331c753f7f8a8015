import numpy as np
import pytest
import scipy.io
import torch
from scenes import (
    BACKENDS,
    COHERENT,
    DTYPES,
    PAPER_ANGLES,
    PAPER_ARRAY,
    PAPER_DB,
    assert_angles,
    drawn,
    exact,
    linear,
)

from gcb_torch import (
    GCB,
    UCA,
    ULA,
    URA,
    AzimuthGrid,
    LikelihoodRefinement,
    SensorArray,
    SphereGrid,
    sample_covariance,
)
from gcb_torch.evaluation import angle_errors, cramer_rao_bound, pair_optimally, rmse
from gcb_torch.simulation import simulate_snapshots

both = pytest.mark.parametrize("backend", BACKENDS)


def refined(array, count, **options):
    return GCB(array, count, refine=LikelihoodRefinement(), **options)


def fit(array, covariance, angles):
    steering = array.steering(angles.double())
    projector = steering @ torch.linalg.pinv(steering)
    return (projector @ covariance).diagonal(dim1=-2, dim2=-1).real.sum(-1)


@pytest.mark.parametrize(
    ("angles", "decibels", "correlation", "limit"),
    [
        (PAPER_ANGLES, PAPER_DB - 8.5, None, 1.05),
        (PAPER_ANGLES, PAPER_DB - 8.5, COHERENT, 1.05),
        (PAPER_ANGLES, PAPER_DB + 40, None, 1.05),
        ([-30.02, -28.02], [-1.5, -4.5], None, 1.1),
        ([-30.02, -29.02], [20.0, 17.0], None, 1.1),
        ([-20.03, 11.04, 40.02], [60.0, 0.0, -5.0], None, 1.1),
    ],
)
def test_the_error_is_on_the_bound(angles, decibels, correlation, limit):
    truth = torch.as_tensor(angles, dtype=torch.float64)
    covariance = drawn(PAPER_ARRAY, truth, decibels, 125, (5000,), correlation=correlation)
    estimate = refined(PAPER_ARRAY, len(truth))(covariance.to(torch.complex64))
    bound = cramer_rao_bound(PAPER_ARRAY, truth, linear(decibels), 125, correlation=correlation)
    assert rmse(estimate.angles - truth) <= limit * bound.norm()


def test_two_angles_are_on_the_bound():
    array, truth = URA(4, 5), torch.tensor([[179.96, 40.3], [33.3, 62.7]]).double()
    covariance = drawn(array, truth[:, 0], 0.0, 100, (600,), truth[:, 1])
    angles = refined(array, 2, grid=SphereGrid(4))(covariance).angles
    pairing = pair_optimally(angles, truth.expand_as(angles), elevation=True)
    errors = angle_errors(angles, truth.expand_as(angles), pairing, elevation=True)
    bound = cramer_rao_bound(array, truth, [1.0, 1.0], 100, elevation=True)
    bound[:, 0] *= truth[:, 1].deg2rad().cos()
    assert rmse(errors) <= 1.1 * bound.norm()


@both
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_exact_covariance_gives_the_exact_scene(backend, dtype):
    angles, decibels = [-88.0, -30.02, -28.5, 41.0], [5.0, 10.0, 7.0, -3.0]
    covariance = exact(PAPER_ARRAY, angles, decibels, noise_power=0.5).to(dtype)
    estimate = refined(PAPER_ARRAY, 4, grid=AzimuthGrid(-90, 90, 1), backend=backend)(covariance)
    assert_angles(estimate, angles, 1e-3)
    torch.testing.assert_close(estimate.powers.double(), linear(decibels), rtol=1e-3, atol=0)
    assert estimate.noise_power == pytest.approx(0.5, rel=1e-3)


@both
def test_it_fills_in_a_source_that_had_no_peak(backend):
    array, options = ULA(10), {"grid": AzimuthGrid(5, 17, 0.5), "backend": backend}
    covariance = exact(array, [10.0, 12.0], 10.0)
    assert GCB(array, 2, **options)(covariance).found.tolist() == [True, False]
    assert_angles(refined(array, 2, **options)(covariance).check(), [10, 12], 1e-3)


@both
@pytest.mark.parametrize("array", [UCA(8, 0.6), UCA(5, 0.33)])
def test_summed_side_lobes_of_an_echo_do_not_mislead_it(backend, array):
    first = 360 * torch.rand(100, 1).double()
    truth = torch.cat([first, first + 40 + 280 * torch.rand(100, 1)], dim=1)
    phases = torch.exp(2j * torch.pi * torch.rand(100, 2, 1).double())
    covariance = drawn(array, truth, 30.0, 200, correlation=phases @ phases.mH)
    angles = refined(array, 2, grid=AzimuthGrid(-180, 180, 1), backend=backend)(covariance).angles
    errors = angle_errors(angles, truth, pair_optimally(angles, truth))
    assert (errors.abs().amax(1) > 5).sum() <= 2


@both
def test_it_crosses_the_zenith(backend):
    estimator = refined(URA(4, 4), 1, grid=SphereGrid(10), backend=backend)
    assert_angles(estimator(exact(URA(4, 4), [63.0], 10.0, [88.5])), [[63, 88.5]], 1e-3)


@both
def test_it_stays_within_the_grid(backend):
    estimator = refined(ULA(8), 1, grid=AzimuthGrid(-20, 20, 1), backend=backend)
    assert_angles(estimator(exact(ULA(8), [23.0], 10.0)), [20], 1e-3)


@both
def test_the_fit_never_gets_worse(backend):
    array = ULA(8)
    angles, decibels = 180 * torch.rand(150, 3).double() - 90, 30 * torch.rand(150, 3) - 15
    covariance = drawn(array, angles, decibels, 6)
    plain = GCB(array, 3, backend=backend)(covariance)
    estimate = refined(array, 3, backend=backend)(covariance)
    whole = plain.found.all(1)
    before, after = (
        fit(array, covariance[whole], each.angles[whole]) for each in (plain, estimate)
    )
    assert (after >= before * (1 - 1e-9)).all()
    assert (after > before).float().mean() > 0.9


@both
def test_sources_that_collide_stay_two_with_modest_powers(backend):
    # A source and its own derivative: the best fit is two sources in one place.
    steering = ULA(10).steering([20.0])
    field = steering * (1 + 0.2j * (torch.arange(10.0)[:, None] - 4.5))
    estimate = refined(ULA(10), 2, backend=backend)(field @ field.mH + 1e-3 * torch.eye(10))
    assert_angles(estimate, [20, 20], 4)
    assert estimate.angles[0] < estimate.angles[1]
    assert (estimate.powers < 2).all()


@both
@pytest.mark.parametrize("wavelength", [1.0, [1.0, 1.3]])
@pytest.mark.parametrize("elevation", [None, [30.0, 55.0]])
def test_gradients_through_the_optimum(backend, wavelength, elevation):
    positions = UCA(5, 0.4).positions.requires_grad_()
    steering = SensorArray(positions, wavelength).steering([-20.0, 63.0], elevation).detach()
    snapshots = simulate_snapshots(steering, [4.0, 2.0], 8).requires_grad_()
    grid = SphereGrid(10) if elevation else AzimuthGrid(-180, 180, 5)

    def sources(snapshots, positions):
        estimator = refined(SensorArray(positions, wavelength), 2, grid=grid, backend=backend)
        estimate = estimator(sample_covariance(snapshots))
        return torch.cat([estimate.angles.flatten(), estimate.powers, estimate.noise_power[None]])

    assert torch.autograd.gradcheck(sources, (snapshots, positions), fast_mode=True)


@both
def test_ten_radar_elements_resolve_both_reflectors(shared, backend):
    snapshot = scipy.io.loadmat(shared / "recordings/radar_two_reflectors.mat")["bv_final"]
    covariance = sample_covariance(np.conj(snapshot.T[:10]))
    assert_angles(refined(ULA(10), 2, backend=backend)(covariance), [0, 7], 1)
