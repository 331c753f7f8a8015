"""A source on a seam, a pole or at endfire is one peak, and leaves the weaker source its place."""

import pytest
import torch
from contract.subjects import every, gridded
from scenes import DTYPES, assert_angles, exact

from gcb_torch import UCA, ULA, URA, AzimuthGrid, SphereGrid


@every
@pytest.mark.parametrize("dtype", DTYPES)
def test_endfire(make, dtype):
    array = ULA(12)
    strong = torch.tensor([90, -90, 89.9, -89.6, 89, -88, 85], dtype=torch.float64)
    angles = torch.stack([strong, torch.full_like(strong, 14)], dim=1)
    found = make(array, 2)(exact(array, angles, [13.0, 10.0]).to(dtype)).angles
    assert ((found - 14).abs().amin(1) < 1).all()
    assert (found.abs().amax(1) > 80).all()


@gridded
@pytest.mark.parametrize("grid", [(-180, 180, 1), (-180, 179, 1), (0, 360, 1), (-179.5, 180, 1)])
def test_the_seam_of_a_circle(make, grid):
    array = UCA(12, 0.9)
    strong = grid[0] + torch.tensor([0, 0.4, -0.5, -2, 3], dtype=torch.float64)
    angles = torch.stack([strong, torch.full_like(strong, 75)], dim=1)
    found = make(array, 2, grid=AzimuthGrid(*grid))(exact(array, angles, [13.0, 10.0])).angles
    assert ((found > -180) & (found <= 180)).all()
    errors = (found.unsqueeze(1) - angles.unsqueeze(2) + 180) % 360 - 180
    assert (errors.abs().amin(2) < 3).all()


@gridded
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_zenith(make, dtype):
    array = URA(5, 5)
    covariance = exact(array, [120.0, -180.0], [13.0, 10.0], [[90.0, 35.0], [88.6, 35.0]])
    found = make(array, 2, grid=SphereGrid(5))(covariance.to(dtype)).angles
    low, high = found.gather(1, found[..., 1:].argsort(1).expand(2, 2, 2)).unbind(1)
    assert (high[:, 1] > 84).all()
    assert ((low[:, 0].abs() - 180).abs() < 3).all()
    assert ((low[:, 1] - 35).abs() < 5.1).all()


@gridded
def test_the_default_grid_leaves_out_aliases(make):
    array = ULA(10, spacing=0.8)
    with pytest.warns(UserWarning, match="fold"):
        estimator = make(array, 2)
    assert_angles(estimator(exact(array, [-30.0, 5.0], [13.0, 10.0])), [-30, 5], 0.5)


@gridded
def test_an_ambiguous_grid_warns(make):
    for array, grid in [
        (ULA(8), AzimuthGrid(-180, 180, 1)),
        (ULA(8, spacing=1.0), AzimuthGrid(-90, 90, 0.5)),
        (URA(3, 3), SphereGrid(5, min_elevation=-90)),
    ]:
        with pytest.warns(UserWarning, match="ambiguous"):
            make(array, 2, grid=grid)
