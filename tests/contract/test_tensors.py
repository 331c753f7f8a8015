"""Batches, precisions, layouts and devices."""

import copy
import pickle

import pytest
import torch
from contract.subjects import ESTIMATORS, every, gridded, subjects
from scenes import DTYPES, assert_angles, drawn, exact
from torch._subclasses.fake_tensor import FakeTensorMode

from gcb_torch import UCA, ULA, Status

ARRAY, ANGLES = ULA(8), [-24.0, 31.0]


@every
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_batch_equals_a_loop(make, dtype):
    angles = torch.tensor(ANGLES) + 20 * torch.rand(2, 2, 1)
    estimator, covariance = make(ARRAY, 2), drawn(ARRAY, angles, 10.0, 100).to(dtype)
    before = covariance.clone()
    estimate = estimator(covariance)
    assert torch.equal(covariance, before)
    assert estimate.angles.dtype == estimate.powers.dtype == dtype.to_real()
    assert estimate.noise_power.shape == estimate.status.shape == (2, 2)
    assert_angles(estimate, angles, 2)
    for index in [(0, 0), (1, 1)]:
        assert_angles(estimator(covariance[index]), estimate.angles[index], 1e-3)


@every
def test_an_empty_batch(make):
    estimate = make(ARRAY, 2)(torch.empty(3, 0, 8, 8, dtype=torch.complex64))
    assert estimate.angles.shape == estimate.powers.shape == estimate.found.shape == (3, 0, 2)


@every
def test_any_form_of_a_matrix_gives_the_same_answer(make):
    estimator, covariance = make(ARRAY, 2), drawn(ARRAY, ANGLES, 10.0, 100)
    expected = estimator(covariance).angles
    frozen = covariance.numpy().copy()
    frozen.flags.writeable = False
    for form in (
        frozen,
        covariance.numpy().astype(">c16"),
        covariance.flip(0).numpy()[::-1],
        covariance.conj().resolve_conj().conj(),
        covariance.T.contiguous().T,
        covariance.repeat_interleave(2, dim=1)[:, ::2],
    ):
        assert_angles(estimator(form), expected, 1e-6)
    assert_angles(estimator(exact(ARRAY, [-24.0, 24.0], 10.0).real), [-24, 24], 0.5)


@every
def test_counts_may_differ_within_a_batch(make):
    covariance = drawn(ARRAY, [-24.0, 5.0, 41.0], [14.0, 12.0, 10.0], 100, (5,))
    estimate = make(ARRAY, 3)(covariance, torch.tensor([0, 1, 2, 3, 4]))
    assert estimate.found.sum(1).tolist() == [0, 1, 2, 3, 0]
    assert estimate.status[[0, 4]].tolist() == [Status.OK, Status.BAD_COUNT]
    for count in (1, 2, 3):
        alone = make(ARRAY, count)(covariance[count])
        torch.testing.assert_close(estimate.angles[count, :count], alone.angles)


@gridded
def test_the_spectrum_has_the_grids_shape_and_peaks_at_a_source(make):
    estimator = make(ARRAY, 2)
    spectrum = estimator.spectrum(drawn(ARRAY, ANGLES, 10.0, 100, (2,)))
    assert spectrum.shape == (2, *estimator.grid.shape)
    tops = estimator.grid.angles[spectrum.argmax(-1)]
    assert ((tops[:, None] - torch.tensor(ANGLES)).abs().amin(1) < 1).all()


@every
def test_casts_copies_and_autocast_change_nothing(make):
    estimator, covariance = make(ARRAY, 2), drawn(ARRAY, ANGLES, 10.0, 100).to(torch.complex64)
    with torch.inference_mode():
        expected = estimator(covariance).angles
    assert_angles(estimator(covariance.clone().requires_grad_()), expected, 1e-3)
    assert_angles(copy.deepcopy(estimator).half().float()(covariance), expected, 1e-3)
    assert_angles(pickle.loads(pickle.dumps(estimator))(covariance), expected, 0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_angles(estimator(covariance), expected, 1e-3)
    assert not any(value.is_complex() for value in estimator.state_dict().values())


@pytest.mark.parametrize(
    ("name", "array"),
    [pytest.param(name, ARRAY, id=f"{name}-line") for name in ESTIMATORS]
    + [pytest.param(name, UCA(8, 0.6), id=f"{name}-circle") for name in ("gcb", "music", "cgdp")],
)
def test_nothing_waits_for_the_device(name, array):
    estimator = copy.deepcopy(ESTIMATORS[name](array, 2)).to("meta")
    estimator.max_iterations = 1
    with FakeTensorMode(allow_non_fake_inputs=True):
        estimate = estimator(torch.empty(5, 8, 8, dtype=torch.complex64, device="meta"))
    assert estimate.angles.shape == (5, 2)
    assert estimate.angles.device.type == estimate.status.device.type == "meta"


@subjects(ESTIMATORS, backends=["auto"])
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_agrees_with_the_cpu(make):
    estimator, covariance = copy.deepcopy(make(ARRAY, 2)), drawn(ARRAY, ANGLES, 10.0, 100, (16,))
    expected = estimator(covariance).angles
    estimate = estimator.cuda()(covariance.cuda())
    assert estimate.angles.is_cuda
    torch.testing.assert_close(estimate.angles.cpu(), expected, atol=0.11, rtol=0)
