import math

import pytest
import torch

from gcb_torch import GCB, UCA, ULA, URA, AzimuthGrid, SensorArray, SphereGrid, sample_covariance
from gcb_torch.geometry.default_grids import default_grid


def test_a_ula_answers_as_in_the_paper():
    angles = torch.tensor([-30.1, 3.02, 90.0], dtype=torch.float64)
    phase = -2 * math.pi * 0.4 * torch.arange(5.0).double()[:, None] * angles.deg2rad().sin()
    torch.testing.assert_close(ULA(5, spacing=0.4).steering(angles), torch.exp(1j * phase))


def test_a_sensor_nearer_the_source_leads_in_phase():
    array = SensorArray([[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]], wavelength=2.0)
    steering = array.steering([0.0, 90.0, 17.0], [0.0, 0.0, 90.0])
    torch.testing.assert_close(steering.angle(), torch.eye(3).double() * math.pi / 2)


def test_steering_follows_the_batch_the_bins_and_the_precision():
    array = SensorArray(UCA(6, 0.1).positions, wavelength=[0.3, 0.4])
    steering = array.steering(torch.rand(7, 3))
    assert (steering.shape, steering.dtype) == ((7, 2, 6, 3), torch.complex64)


def test_the_layout_of_a_circle_and_a_rectangle():
    torch.testing.assert_close(UCA(4, 2).positions[1], torch.tensor([0.0, 2.0]).double())
    assert URA(2, 3, 0.25).positions[[2, 3]].tolist() == [[0.5, 0], [0, 0.25]]


def test_grids_include_both_ends():
    grid = AzimuthGrid(-90, 90, 0.1)
    assert grid.shape == (1801,)
    assert grid.angles[[0, 599, -1]].tolist() == [-90, -30.1, 90]
    sphere = SphereGrid(2, min_elevation=10)
    assert sphere.shape == (41, 181)
    assert sphere.angles[1, 2].tolist() == [-176, 12]


@pytest.mark.parametrize(
    ("array", "elevation", "expected"),
    [
        (ULA(8), False, AzimuthGrid(-90, 90, 0.1)),
        (ULA(8, spacing=1), False, AzimuthGrid(-30, 30, 0.1)),
        (SensorArray([[0, 0], [0.4, 0], [1.1, 0]]), False, AzimuthGrid(0, 180, 0.1)),
        (UCA(5, 0.4), False, AzimuthGrid(-180, 180, 0.1)),
        (URA(3, 3), True, SphereGrid(1)),
        (SensorArray(0.4 * torch.eye(4)[:, :3]), True, SphereGrid(1, -90)),
        (
            SensorArray(0.4 * torch.tensor([[0, 0, 0], [0, 1, 0], [0, 0, 1]])),
            True,
            SphereGrid(1, -90, min_azimuth=-90, max_azimuth=90),
        ),
    ],
)
def test_the_default_grid_is_what_the_array_can_tell_apart(array, elevation, expected, recwarn):
    assert default_grid(array, elevation=elevation) == expected
    GCB(array, 1, grid=expected)
    assert not recwarn


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: SensorArray(torch.rand(3, 8)), "each sensor in a row"),
        (lambda: SensorArray([[0, 0], [0, math.nan]]), "finite"),
        (lambda: SensorArray(torch.ones(3, 2)), "one point"),
        (lambda: SensorArray(torch.rand(3, 2), [1.0, math.inf]), "0 Hz"),
        (lambda: ULA(1), "at least 2"),
        (lambda: ULA(10**9), "at most 8192"),
        (lambda: UCA(4, 0), "radius"),
        (lambda: AzimuthGrid(10, -10, 1), "must rise"),
        (lambda: AzimuthGrid(-90, 90, 0), "step"),
        (lambda: AzimuthGrid(-90, 90, 1e-9), "at most 16,777,216"),
        (lambda: SphereGrid(1, max_elevation=100), "elevations"),
        (lambda: sample_covariance(torch.ones(4)), r"snapshot\[:, None\]"),
        (lambda: GCB(ULA(4), 1, backend="cuda"), '"numba"'),
    ],
)
def test_wrong_arguments_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_step_that_could_miss_a_beam_warns_and_is_never_the_default():
    with pytest.warns(UserWarning, match="can miss"):
        GCB(ULA(64), 2, grid=AzimuthGrid(-90, 90, 5))
    assert default_grid(SensorArray(1000 * torch.rand(24, 2))).step < 0.1


def test_a_line_in_single_precision_is_a_uniform_line():
    assert SensorArray(torch.arange(9.0)[:, None] * torch.tensor([0.1, 0.7])).is_uniform_line()


def test_an_estimator_keeps_its_grid():
    with pytest.raises(AttributeError, match="new estimator"):
        GCB(ULA(4), 1).grid = AzimuthGrid(0, 10, 1)


def test_the_sample_covariance_is_the_mean_outer_product():
    snapshots = torch.randn(40, 3, 5, 200, dtype=torch.complex128)
    expected = (snapshots.unsqueeze(-2) * snapshots.conj().unsqueeze(-3)).mean(-1)
    torch.testing.assert_close(sample_covariance(snapshots), expected)
    assert sample_covariance(snapshots[:0]).shape == (0, 3, 5, 5)
    assert sample_covariance(torch.ones(2, 3, dtype=torch.int16)).dtype == torch.complex64
