"""Gradients against finite differences, and on the input that breaks them elsewhere."""

import pytest
import torch
from contract.subjects import subjects
from scenes import BACKENDS, DTYPES, drawn, exact
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import gcb_torch as gt
from gcb_torch import ULA
from gcb_torch.simulation import simulate_snapshots

ARRAY, GRID = gt.ULA(6), gt.AzimuthGrid(-90, 90, 2)
ANGLES = torch.tensor([-31.3, 4.4, 38.7], dtype=torch.float64)
REFINEMENTS = [gt.ParabolicRefinement, gt.LikelihoodRefinement, gt.LearnedRefinement]


def shaken(model, size=0.05):
    """With its parameters off their start, where many gradients are 0."""
    model = model.double()
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if "positions" not in name:
                parameter += size * torch.randn_like(parameter)
    return model


def unrolled(array=ARRAY, grid=GRID, **options):
    def network():
        return gt.CovarianceNetwork(array.num_sensors, width=4, depth=1)

    parts = {
        "refine": gt.LearnedRefinement(width=4, depth=1),
        "weighting": gt.DiagonalWeighting(array.num_sensors),
        "front": network(),
        "between": [network(), nn.Identity()],
        "temperature": 0.5,
    }
    return shaken(gt.UnrolledGCB(array, 3, grid=grid, **parts | options), 0.02)


def outputs(model, covariance):
    estimate = model(covariance)
    return estimate.angles, estimate.powers, estimate.noise_power, model.spectrum(covariance)


def check(function, inputs):
    # gradcheck passes over any output that autograd does not follow.
    assert all(output.requires_grad for output in function(*inputs))
    assert torch.autograd.gradcheck(function, inputs, eps=1e-6, atol=1e-5, fast_mode=True)


def check_parameters(model, covariance):
    # gradcheck moves the inputs in place, and so moves the model.
    check(lambda *_: outputs(model, covariance), tuple(model.parameters()))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("refine", REFINEMENTS)
def test_gradcheck_in_the_snapshots(refine, backend):
    model = shaken(gt.GCB(ARRAY, 3, grid=GRID, refine=refine(), backend=backend))
    snapshots = simulate_snapshots(ARRAY.steering(ANGLES), 10.0, 12, batch_shape=(2,))
    check(lambda x: outputs(model, gt.sample_covariance(x)), (snapshots.requires_grad_(),))


@pytest.mark.parametrize("refine", REFINEMENTS)
def test_gradcheck_in_the_positions_and_the_weighting(refine):
    array = gt.SensorArray(nn.Parameter(ARRAY.positions.clone()))
    grid, weighting = gt.AzimuthGrid(-70, 70, 2), gt.DiagonalWeighting(6)
    model = shaken(gt.GCB(array, 3, grid=grid, refine=refine(), weighting=weighting))
    check_parameters(model, drawn(ARRAY, ANGLES, 10, 12, (2,)))


@pytest.mark.parametrize("refine", REFINEMENTS)
def test_gradcheck_with_two_angles(refine):
    array = gt.URA(3, 3, 0.4)
    model = shaken(gt.GCB(array, 2, grid=gt.SphereGrid(6), refine=refine()))
    steering = array.steering(ANGLES[:2] * 3, [33.0, 46.0])
    snapshots = simulate_snapshots(steering, 30.0, 12).requires_grad_()
    check(lambda x: outputs(model, gt.sample_covariance(x)), (snapshots,))


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_gradcheck_of_the_unrolled_model(temperature):
    model = unrolled(temperature=temperature)
    snapshots = simulate_snapshots(ARRAY.steering(ANGLES), 10.0, 12, batch_shape=(2,))
    check_parameters(model, gt.sample_covariance(snapshots))
    check(lambda x: (model.stage_spectra(gt.sample_covariance(x)),), (snapshots.requires_grad_(),))


def test_every_parameter_gets_a_gradient_through_the_soft_choice():
    model = unrolled()
    model(drawn(ARRAY, ANGLES, 0, 12, (16,))).angles.nansum().backward()
    assert [name for name, weights in model.named_parameters() if not weights.grad.any()] == []


def test_gradients_change_which_peak_is_chosen():
    array = gt.ULA(12)
    covariance = exact(array, [-20.0, 30.0], [10.0, 9.5])
    model = gt.UnrolledGCB(array, 2, grid=GRID, temperature=0.5)
    power = torch.zeros((), dtype=torch.float64, requires_grad=True)
    boost = exact(array, [30.0], [0.0], noise_power=0.0)

    def side_lobes():
        """Low once the source at 30° is the one in Q, since that nulls its side lobes."""
        spectrum = model.spectrum(covariance + power * boost)
        return spectrum[(GRID.angles - 46).abs() < 3].sum() / spectrum[GRID.angles == 30].sum()

    (soft,) = torch.autograd.grad(side_lobes(), power)
    model.eval()
    (hard,) = torch.autograd.grad(side_lobes(), power)
    assert soft < 2 * hard < 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("refine", REFINEMENTS)
def test_parameters_have_finite_gradients_on_awkward_input(refine, dtype):
    good = drawn(ARRAY, ANGLES, 10, 30)
    dead, twice = torch.tensor([0.0, 1, 1, 1, 1, 1]), [0, 0, 2, 3, 4, 5]
    awkward = [
        good,
        drawn(ARRAY, ANGLES, 10, 1),
        exact(ARRAY, ANGLES, 0, noise_power=0.0),
        exact(ARRAY, [10.0], 0, noise_power=0.0),
        exact(ARRAY, [-90.0, 89.9], 20),
        good * dead * dead[:, None],
        good[twice][:, twice],
        good * 1e-20,
        good * 1e20,
        torch.eye(6),
    ]
    bad = [good * torch.nan, good * torch.inf, good * 0, torch.randn_like(good)]
    model = unrolled(refine=refine()).float()

    def gradients(items):
        covariance = torch.stack(items).to(dtype).requires_grad_()
        estimate = model(covariance)
        spectra = model.stage_spectra(covariance)
        loss = estimate.angles.nansum() + (estimate.powers + 1).log().sum() + spectra.log1p().sum()
        return torch.autograd.grad(loss, [*model.parameters(), covariance])

    clean, mixed = gradients(awkward), gradients(awkward + bad)
    assert all(gradient.isfinite().all() for gradient in mixed)
    assert not mixed[-1][len(awkward) :].any()
    torch.testing.assert_close(mixed[-1][0], clean[-1][0], rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("training", [False, True])
def test_nothing_waits_for_the_device(training):
    model = unrolled().train(training)
    with FakeTensorMode(allow_non_fake_inputs=True):
        covariance = torch.empty(4, 6, 6, dtype=torch.complex64, device="meta")
        assert model(covariance).angles.device.type == "meta"


@subjects(["gcb", "gcb+parabolic", "unrolled", "bartlett", "capon", "music", "spice"], ["auto"])
def test_dual_tensors_keep_their_tangents(make):
    estimator, (covariance, change) = make(ULA(6), 2), drawn(ULA(6), [-24.0, 31.0], 5.0, 40, (2,))

    def total(matrix):
        estimate = estimator(matrix)
        return estimate.angles.sum() + estimate.powers.sum()

    with torch.autograd.forward_ad.dual_level():
        dual = total(torch.autograd.forward_ad.make_dual(covariance, change))
        tangent = torch.autograd.forward_ad.unpack_dual(dual).tangent
    (gradient,) = torch.autograd.grad(total(covariance.requires_grad_()), covariance)
    torch.testing.assert_close(tangent, (gradient.conj() * change).real.sum())
