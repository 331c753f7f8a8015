"""An item that lacks sensors gets the answer of its smaller array."""

import pytest
import torch
from contract.subjects import ESTIMATORS, WITHOUT_GRID, gridded, subjects
from scenes import DTYPES, assert_angles, drawn, exact
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch import Status
from gcb_torch.evaluation import assess

ARRAY, ANGLES, GRID = gt.ULA(8), [-24.0, 31.0], gt.AzimuthGrid(-80, 80, 0.5)
MASKS = torch.tensor(
    [[1, 1, 0, 1, 1, 1, 0, 1], [1] * 8, [0, 1, 1, 1, 0, 0, 1, 1], [1, 0, 1, 1, 1, 1, 1, 1]]
).bool()


def spoiled(covariance, masks=MASKS, filler=torch.nan):
    return torch.where(masks.unsqueeze(-1) & masks.unsqueeze(-2), covariance, filler)


def part(matrices, mask):
    return matrices[..., mask, :][..., mask]


def smaller(array, mask):
    return gt.SensorArray(array.positions[mask], array.wavelength)


def assert_same(estimate, expected, tolerance=1e-4):
    for name in ("angles", "powers", "noise_power", "status"):
        found, due = getattr(estimate, name), getattr(expected, name)
        assert_close(found, due, rtol=tolerance, atol=tolerance, equal_nan=True)


@gridded
@pytest.mark.parametrize("weighting", ["none", "diagonal", "full"])
def test_each_item_gets_the_answer_of_its_smaller_array(make, weighting):
    noise = exact(ARRAY, [3.0], 5.0) if weighting == "full" else (1 + torch.rand(8).double()).diag()

    def weights(mask):
        if weighting == "diagonal":
            return gt.DiagonalWeighting.known([1] * int(mask.sum()), noise.diagonal()[mask])
        return gt.NoiseWeighting.known(part(noise, mask)) if weighting == "full" else None

    covariance = drawn(ARRAY, ANGLES, [10.0, 3.0], 100, (4,))
    estimator = make(ARRAY, 2, grid=GRID, weighting=weights(MASKS[1]))
    with torch.no_grad():
        estimate = estimator(spoiled(covariance), sensors=MASKS)
        spectrum = estimator.spectrum(spoiled(covariance), sensors=MASKS)
        for item, mask in enumerate(MASKS):
            alone = make(smaller(ARRAY, mask), 2, grid=GRID, weighting=weights(mask))
            assert_same(estimate[item], alone(part(covariance[item], mask)))
            expected = alone.spectrum(part(covariance[item], mask))
            assert_close(spectrum[item], expected, rtol=1e-3, atol=1e-5)


@gridded
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_sensor_with_no_power_is_left_out_by_itself(make, dtype):
    estimator, covariance = make(ARRAY, 2), drawn(ARRAY, ANGLES, 10.0, 100, (4,)).to(dtype)
    masked = estimator(covariance, sensors=MASKS.numpy())
    assert_same(estimator(spoiled(covariance, filler=0)), masked)
    assert_same(estimator(spoiled(covariance, filler=0), sensors=[True] * 8), masked)
    assert_angles(masked, ANGLES, 2)


@gridded
def test_masked_rows_get_no_gradient_and_the_others_a_finite_one(make):
    covariance = spoiled(drawn(ARRAY, ANGLES, 10.0, 100, (4,))).requires_grad_()
    estimate = make(ARRAY, 2)(covariance, sensors=MASKS)
    (estimate.angles.sum() + estimate.powers.sum() + estimate.noise_power.sum()).backward()
    assert covariance.grad.isfinite().all()
    assert (covariance.grad[~MASKS] == 0).all()
    assert (covariance.grad[MASKS] != 0).any(-1).all()


@gridded
def test_too_few_sensors_spoil_only_their_item(make):
    masks = torch.arange(8) < torch.tensor([[0], [1], [2], [8], [7], [7]])
    covariance = drawn(ARRAY, ANGLES, 10.0, 100, (6,))
    covariance[4], covariance[5, 0, 1] = 0, torch.nan
    estimate = make(ARRAY, 2)(covariance, sensors=masks)
    assert estimate.status[:3].tolist() == [Status.TOO_FEW_SENSORS] * 3
    assert estimate.status[4:].tolist() == [Status.NO_POWER, Status.NOT_FINITE]
    assert estimate.found.any(-1).tolist() == [False, False, False, True, False, False]
    assert (estimate.powers[:3] == 0).all()
    assert (estimate.noise_power[:3] == 0).all()
    assert_angles(estimate[3], ANGLES, 1)
    assert make(ARRAY, 2)(covariance[2], 1, sensors=masks[2]).found.tolist() == [True, False]


@subjects(sorted(WITHOUT_GRID))
def test_methods_for_a_whole_line_refuse_a_mask(make):
    with pytest.raises(ValueError, match="whole line"):
        make(ARRAY, 2)(exact(ARRAY, ANGLES, 10.0), sensors=MASKS[0])


def test_a_wrong_mask_is_named():
    estimator, covariance = gt.GCB(ARRAY, 2), drawn(ARRAY, ANGLES, 10.0, 100, (3,))
    with pytest.raises(TypeError, match="booleans"):
        estimator(covariance, sensors=[0, 1, 2, 3])
    for wrong in (MASKS, MASKS[:3, :7], MASKS[:3, :1], MASKS[None, :3], True):
        with pytest.raises(ValueError, match=r"\(3, 8\)"):
            estimator(covariance, sensors=wrong)


@pytest.mark.parametrize("name", ["gcb", "gcb+likelihood", "capon", "music"])
def test_a_mask_serves_all_bins_and_any_response(name):
    wideband = gt.SensorArray(ARRAY.positions, torch.tensor([1.0, 1.2, 1.5]))
    coupled = gt.CoupledArray(ARRAY, torch.eye(8).cdouble() * torch.linspace(1, 2, 8))
    mask, make = MASKS[2], ESTIMATORS[name]
    less = gt.CoupledArray(smaller(ARRAY, mask), torch.linspace(1, 2, 8)[mask].diag().cdouble())
    for array, alone in ((wideband, smaller(wideband, mask)), (coupled, less)):
        covariance = drawn(array, ANGLES, 0.0, 100)
        estimate = make(array, 2, grid=GRID)(spoiled(covariance, mask), sensors=mask)
        assert_same(estimate, make(alone, 2, grid=GRID)(part(covariance, mask)))


@pytest.mark.parametrize("name", ["gcb", "gcb+likelihood", "gcb+robust", "capon", "iaa"])
def test_a_mask_needs_no_wait(name):
    estimator, covariance = ESTIMATORS[name](ARRAY, 2), drawn(ARRAY, ANGLES, 10.0, 100, (4,))
    assert estimator(covariance.to("meta"), sensors=MASKS.to("meta")).angles.shape == (4, 2)
    with gt.device_limits(wait=False, memory=10**6):
        blind = estimator(spoiled(covariance), sensors=MASKS)
    assert_angles(blind, estimator(covariance, sensors=MASKS).angles, 0.05)


def test_counting_and_assessing_leave_dead_sensors_out():
    covariance = drawn(ARRAY, ANGLES, [20.0, 0.0], 100, (4,))
    dead = spoiled(covariance, filler=0)
    estimate = gt.find_sources(dead, ARRAY, 100, max_sources=3, grid=GRID)
    errors = assess(dead, ARRAY, estimate, 100, grid=GRID).errors
    assert gt.count_sources(dead, ARRAY, 100, criterion="mdl").tolist() == [2] * 4
    for item, mask in enumerate(MASKS):
        given = (part(covariance[item], mask), smaller(ARRAY, mask))
        expected = gt.find_sources(*given, 100, max_sources=3, grid=GRID)
        assert_same(estimate[item], expected)
        due = assess(*given, expected, 100, grid=GRID).errors
        assert_close(errors[item], due, rtol=1e-3, atol=0, equal_nan=True)
