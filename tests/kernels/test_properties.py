"""What must hold for any geometry, size, scale and precision.

.ci/run runs this file once more with Numba's bounds checking on.
"""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import DTYPES, drawn

import gcb_torch as gt

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
refinements = st.sampled_from([None, gt.ParabolicRefinement(), gt.LikelihoodRefinement()])
pytestmark = pytest.mark.filterwarnings("ignore:the grid")


@st.composite
def scenes(draw):
    """An array, a grid that it can tell apart, a count, and five covariances."""
    torch.manual_seed(draw(st.integers(0, 2**31)))
    sensors, kind = draw(st.integers(5, 37)), draw(st.sampled_from(["line", "plane", "volume"]))
    if kind == "line":
        array, step = gt.ULA(sensors, draw(st.floats(0.3, 0.5))), draw(st.sampled_from([0.3, 1.0]))
        grid = gt.AzimuthGrid(draw(st.sampled_from([-90, -71])), 90, step)
    else:
        array = gt.SensorArray(torch.rand(sensors, 2 if kind == "plane" else 3) * sensors**0.5 / 2)
        grid = gt.AzimuthGrid(-180, 180, 1) if kind == "plane" else gt.SphereGrid(6, -90)
    count = draw(st.integers(1, 3))
    angles = torch.linspace(-50, 40, count).double() + 10 * torch.rand(5, count)
    elevation = 60 * torch.rand(5, count) - 30 if kind == "volume" else None
    covariance = drawn(array, angles, 5 + 5 * torch.rand(5, count), 50, elevation=elevation)
    covariance = covariance * 10.0 ** draw(st.integers(-20, 20))
    return array, grid, count, covariance.to(draw(st.sampled_from(DTYPES)))


def assert_same(first, second, grid):
    """In single precision a near tie may go to the next grid point."""
    double = first.angles.dtype == torch.float64
    assert torch.equal(first.status, second.status)
    within = 1e-5 if double else 1.01 * grid.step
    torch.testing.assert_close(first.angles, second.angles, atol=within, rtol=0, equal_nan=True)
    torch.testing.assert_close(first.powers, second.powers, atol=0, rtol=1e-5 if double else 0.1)


@seeded
@given(scenes(), refinements)
def test_the_back_ends_agree(scene, refine):
    array, grid, count, covariance = scene
    first, second = (
        gt.GCB(array, count, grid=grid, refine=refine, backend=backend)(covariance)
        for backend in ("torch", "numba")
    )
    assert_same(first, second, grid)


@seeded
@given(scenes(), refinements)
def test_a_batch_equals_a_loop(scene, refine):
    array, grid, count, covariance = scene
    gcb = gt.GCB(array, count, grid=grid, refine=refine)
    loop = torch.stack([gcb(item).angles for item in covariance])
    torch.testing.assert_close(gcb(covariance).angles, loop, atol=1e-5, rtol=0, equal_nan=True)


@seeded
@given(scenes(), refinements)
def test_the_order_of_the_sensors_does_not_matter(scene, refine):
    array, grid, count, covariance = scene
    order = torch.randperm(array.num_sensors)
    shuffled = gt.GCB(gt.SensorArray(array.positions[order]), count, grid=grid, refine=refine)
    expected = gt.GCB(array, count, grid=grid, refine=refine)(covariance)
    assert_same(shuffled(covariance[:, order][:, :, order]), expected, grid)


@settings(seeded, max_examples=150)
@given(st.data())
def test_no_input_crashes_the_kernels(data):
    draw = data.draw
    torch.manual_seed(draw(st.integers(0, 2**31)))
    sensors, width = draw(st.integers(2, 35)), draw(st.integers(0, 70))
    array = draw(st.sampled_from([gt.ULA(sensors), gt.SensorArray(torch.randn(sensors, 3))]))
    grids = [gt.AzimuthGrid(-width / 2, width / 2, 1), gt.AzimuthGrid(0, 360, 360 / (width + 1))]
    grid = draw(st.sampled_from([*grids, gt.SphereGrid(200 / (width % 9 + 1), -90)]))
    count = draw(st.integers(1, min(sensors - 1, grid.size, 6)))

    dtype = draw(st.sampled_from(DTYPES))
    noise = torch.randn(9, sensors, sensors, dtype=dtype)
    covariance = noise @ noise.mH
    covariance[0], covariance[1], covariance[2] = noise[0], noise[1] + noise[1].mH, 1
    covariance[3] *= draw(st.floats(width=32))
    covariance[4, 0, 1] = covariance[4, 1, 0] = draw(st.floats(width=32))
    covariance[5] *= torch.finfo(dtype).max / covariance[5].abs().max()

    estimate = gt.GCB(array, count, grid=grid, refine=draw(refinements))(covariance)
    assert torch.equal(estimate.angles.reshape(9, count, -1).isfinite().all(-1), estimate.found)
    assert torch.equal(estimate.found.all(-1), estimate.status == 0)
    assert (estimate.powers[[2, 6, 7, 8]] >= 0).all()
