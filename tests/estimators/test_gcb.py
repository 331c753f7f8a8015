import numpy as np
import pytest
import torch
from baseline_gcb import baseline_gcb
from scenes import (
    BACKENDS,
    DTYPES,
    PAPER_ANGLES,
    PAPER_ARRAY,
    PAPER_DB,
    assert_angles,
    drawn,
    exact,
    linear,
)
from torch.utils._python_dispatch import TorchDispatchMode

from gcb_torch import (
    GCB,
    UCA,
    ULA,
    URA,
    AzimuthGrid,
    ParabolicRefinement,
    SensorArray,
    SphereGrid,
    UnrolledGCB,
    functional,
)
from gcb_torch.simulation import simulate_covariance

pytestmark = pytest.mark.parametrize("backend", BACKENDS)


@pytest.mark.parametrize(("dtype", "least"), [(torch.complex128, 200), (torch.complex64, 194)])
def test_the_authors_answers(shared, backend, dtype, least):
    cases = np.load(shared / "paper/author_cases.npz")
    by_module = by_function = 0
    for count in np.unique(cases["num_sources"]):
        chosen = cases["num_sources"] == count
        covariance = torch.tensor(cases["covariance"][chosen]).to(dtype)
        expected = torch.tensor(cases["indices"][chosen, :count])
        gcb = GCB(PAPER_ARRAY, count, backend=backend)
        by_module += (((gcb(covariance).angles + 90) * 10).round() == expected).all(1).sum()
        steering = PAPER_ARRAY.steering(gcb.grid.angles)
        indices = functional.gcb(covariance, steering, count, backend=backend)
        by_function += (indices == expected).all(1).sum()
    assert min(by_module, by_function) >= least


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    ("array", "grid"),
    [
        (ULA(9), AzimuthGrid(-65, 65, 0.25)),
        (ULA(33, 0.4), AzimuthGrid(-70, 50, 0.3)),
        (SensorArray(np.random.default_rng(0).uniform(0, 3, (17, 2))), AzimuthGrid(-100, 120, 0.5)),
    ],
)
def test_the_plain_numpy_methods_answers(backend, array, grid, count):
    angles, decibels = 100 * torch.rand(12, count).double() - 55, 20 * torch.rand(12, count) - 10
    covariance, steering = drawn(array, angles, decibels, 30), array.steering(grid.angles)
    estimate = GCB(array, count, grid=grid, backend=backend)(covariance)
    indices = functional.gcb(covariance, steering, count, backend=backend)
    for item in range(12):
        expected = baseline_gcb(covariance[item].numpy(), steering.numpy(), count)
        assert indices[item][indices[item] >= 0].tolist() == expected.tolist()
        assert (
            estimate.angles[item][estimate.found[item]].tolist() == grid.angles[expected].tolist()
        )


def test_rounding_does_not_decide_ties_on_a_symmetric_array(backend):
    gcb = GCB(UCA(17, 1.2), 5, grid=AzimuthGrid(-180, 180, 1), backend=backend)
    covariance = drawn(gcb.array, 100 * torch.rand(200, 5).double(), 0.0, 30)
    assert_angles(gcb(3.7 * covariance), gcb(covariance).angles, 0)
    unrolled = UnrolledGCB(gcb.array, 5, grid=gcb.grid, backend=backend)
    assert_angles(unrolled(covariance), gcb(covariance).angles, 0)


def test_with_one_source_the_spectrum_is_the_plain_beamformers(backend):
    gcb, covariance = GCB(ULA(6), 1, backend=backend), drawn(ULA(6), [20.0], 3.0, 10)
    steering = ULA(6).steering(gcb.grid.angles)
    expected = (steering.conj() * (covariance @ steering)).sum(0).real / 36
    torch.testing.assert_close(gcb.spectrum(covariance), expected)


@pytest.mark.parametrize("dtype", DTYPES)
def test_powers_are_unbiased(backend, dtype):
    decibels = PAPER_DB + 10
    covariance = 7 * drawn(PAPER_ARRAY, PAPER_ANGLES, decibels, 125, (300,)).to(dtype)
    estimate = GCB(PAPER_ARRAY, 4, backend=backend)(covariance)
    assert ((estimate.powers.mean(0) / 7 / linear(decibels) - 1).abs() < 0.05).all()
    assert estimate.noise_power.mean() == pytest.approx(7, rel=0.05)


def test_a_near_field_grid_of_three_axes(backend):
    sensors = torch.rand(30, 3).double() * 6 - 3
    points = torch.cartesian_prod(*(torch.arange(size) / 4 for size in (9, 10, 11))).double()
    distances = torch.cdist(sensors, points + torch.tensor([0, 0, 3.5]))
    steering = torch.exp(-2j * torch.pi * distances)
    covariance = simulate_covariance(steering[:, [135, 842]], [10.0, 5.0], 200)
    indices = functional.gcb(
        covariance, 1e-9 * steering, 2, grid_shape=(9, 10, 11), backend=backend
    )
    assert indices.tolist() == [135, 842]


def test_the_lengths_of_the_steering_vectors_do_not_matter(backend):
    angles = torch.linspace(-90, 90, 181).double()
    steering = ULA(12).steering(angles) * torch.exp(-((angles / 30) ** 2)) * (angles < 80)
    covariance = exact(ULA(12), [-20.0, 31.0], 10.0)
    assert functional.gcb(covariance, steering, 2, backend=backend).tolist() == [70, 121]


def test_the_function_marks_what_it_cannot_find(backend):
    steering = ULA(6).steering(torch.linspace(8, 12, 5))
    covariance = torch.stack([exact(ULA(6), [10.0], 10.0), torch.zeros(6, 6)])
    assert functional.gcb(covariance, steering, 2, backend=backend).tolist() == [[2, -1], [-1, -1]]
    with pytest.raises(ValueError, match="grid_shape"):
        functional.gcb(covariance, steering, 2, grid_shape=(2, 2), backend=backend)


def test_a_very_fine_grid_splits_no_peak_in_single_precision(backend):
    gcb = GCB(ULA(8), 2, grid=AzimuthGrid(-60, 60, 0.002), backend=backend)
    covariance = drawn(ULA(8), [-24.0, 31.0], [20.0, 15.0], 100, (8,)).to(torch.complex64)
    assert_angles(gcb(covariance), [-24, 31], 0.5)


def test_the_parabola_removes_the_grids_rounding(backend):
    options = {"refine": ParabolicRefinement(), "backend": backend}
    azimuths = torch.tensor([[179.3], [-179.4], [20.7]]).double()
    gcb = GCB(UCA(8, 0.6), 1, grid=AzimuthGrid(-180, 180, 2), **options)
    assert_angles(gcb(exact(UCA(8, 0.6), azimuths, 10.0)), azimuths, 0.01)
    gcb = GCB(URA(3, 7), 1, grid=SphereGrid(2), **options)
    assert_angles(gcb(exact(URA(3, 7), [40.7], 10.0, [51.1])), [[40.7, 51.1]], 0.06)


def test_the_lofar_sky(shared, backend):
    positions = np.loadtxt(shared / "recordings/lofar_antennas.csv", delimiter=",", skiprows=1)
    gcb = GCB(SensorArray(positions, 299792458 / 68359375), 3, grid=SphereGrid(1), backend=backend)
    estimate = gcb(np.load(shared / "recordings/lofar_covariance.npy"))
    assert_angles(estimate, [[-7.63, 35.16], [150.01, 68.95], [154.00, 32.65]], 1.5)


class Watch(TorchDispatchMode):
    calls = largest = 0

    def __torch_dispatch__(self, operator, _, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.calls += 1
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize("array", [ULA(20), UCA(20, 1.5)])
def test_off_the_cpu_work_is_whole_batches_and_never_sensors_by_grid(backend, array):
    gcb, watches = GCB(array, 4, backend=backend), []
    covariance = torch.empty(4096, 20, 20, dtype=torch.complex64, device="meta")
    if backend == "numba":
        with pytest.raises(ValueError, match="needs a CPU tensor"):
            gcb(covariance)
        return
    gcb(covariance)
    for size in (2, 4096):
        with Watch() as watch:
            gcb(covariance[:size])
        watches.append(watch)
    assert watches[0].calls == watches[1].calls
    assert watches[1].largest <= 2 * 4096 * gcb.grid.size


def test_the_function_gives_the_modules_spectrum_and_powers_for_columns_of_any_length(backend):
    gcb, covariance = (
        GCB(ULA(8), 2, backend=backend),
        drawn(ULA(8), [-24.0, 31.0], 10.0, 50, (3,)).requires_grad_(),
    )
    lengths = 1 + torch.rand(gcb.grid.size).double()
    found = functional.gcb(
        covariance, gcb.array.steering(gcb.grid.angles) * lengths, 2, full_output=True
    )
    estimate = gcb(covariance)
    assert_angles(estimate, gcb.grid.angles[found.indices], 0)
    torch.testing.assert_close(found.powers * lengths[found.indices].square(), estimate.powers)
    torch.testing.assert_close(found.noise_power, estimate.noise_power)
    torch.testing.assert_close(found.spectrum, gcb.spectrum(covariance))
    assert found.spectrum.requires_grad
