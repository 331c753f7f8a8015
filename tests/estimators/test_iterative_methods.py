"""IAA, SPICE, SBL and CGDP, checked by what they must do."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from gcb_torch import (
    CGDP,
    IAA,
    SBL,
    SPICE,
    UCA,
    ULA,
    URA,
    AzimuthGrid,
    LikelihoodRefinement,
    ParabolicRefinement,
    SphereGrid,
    Status,
)
from gcb_torch.search import iteration
from gcb_torch.simulation import model_covariance, simulate_covariance

ARRAY, GRID = ULA(8), AzimuthGrid(-90, 90, 2)
TRUTH = torch.tensor([-30.0, 10.0], dtype=torch.float64)
STEERING, DICTIONARY = ARRAY.steering(TRUTH), ARRAY.steering(GRID.angles)
# CGDP's first step can be nearly singular, and later steps magnify its rounding errors.
ROUNDED = {"rtol": 1e-2, "atol": 1e-7}

backends = pytest.mark.parametrize("backend", ["torch", "numba"])
methods = pytest.mark.parametrize(
    "method",
    [IAA, SPICE, SBL, partial(CGDP, num_snapshots=50)],
    ids=["IAA", "SPICE", "SBL", "CGDP"],
)


def scenes(count, array=ARRAY, snapshots=50):
    """Scenes whose SNRs differ, so that they converge at different times."""
    powers = torch.logspace(0, 2, count).unsqueeze(-1) * torch.tensor([1.0, 0.5])
    return simulate_covariance(array.steering(TRUTH), powers, snapshots)


def models(method, covariance, steps, monkeypatch):
    """Σ after each step, for the covariance scaled to a mean diagonal of 1."""
    estimator = method(ARRAY, 2, grid=GRID, max_iterations=steps, tolerance=0, backend="torch")
    step, result = estimator.step, []

    def recorded(fit, observation):
        fit = step(fit, observation)
        signal = DICTIONARY * fit.powers[0] @ DICTIONARY.mH
        result.append(signal + fit.noise[0] * torch.eye(8))
        return fit

    monkeypatch.setattr(estimator, "step", recorded)
    estimator(covariance)
    return torch.stack(result), covariance / covariance.diagonal().real.mean()


def trace(matrices):
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


@backends
def test_iaa_follows_its_formula(backend):
    covariance = scenes(1)[0]
    powers = (DICTIONARY.conj() * (covariance @ DICTIONARY)).sum(0).real / 8**2
    for _ in range(5):
        weights = torch.linalg.solve(DICTIONARY * powers @ DICTIONARY.mH, DICTIONARY)
        weights = weights / (DICTIONARY.conj() * weights).sum(0)
        powers = (weights.conj() * (covariance @ weights)).sum(0).real
    iaa = IAA(ARRAY, 2, grid=GRID, max_iterations=5, tolerance=0, backend=backend)
    assert_close(iaa.spectrum(covariance), powers, rtol=1e-5, atol=0)


@pytest.mark.parametrize("snapshots", [50, 3])
def test_spice_lowers_its_criterion(snapshots, monkeypatch):
    model, covariance = models(SPICE, scenes(1, snapshots=snapshots)[0], 30, monkeypatch)
    singular = snapshots < 8
    fit = trace(torch.linalg.solve(model, covariance @ covariance if singular else covariance))
    size = trace(model if singular else torch.linalg.solve(covariance, model))
    assert_close(size, torch.full_like(size, 8))
    assert (fit.diff() < 0).all()


def test_sbl_raises_the_likelihood(monkeypatch):
    model, covariance = models(SBL, scenes(1)[0], 30, monkeypatch)
    cost = torch.linalg.slogdet(model).logabsdet + trace(torch.linalg.solve(model, covariance))
    assert (cost.diff() < 0).all()


@pytest.mark.parametrize("method", [SPICE, SBL])
def test_true_powers_from_an_exact_covariance(method):
    covariance = model_covariance(STEERING, [5.0, 2.0], noise_power=0.1)
    spectrum = method(ARRAY, 2, grid=GRID, tolerance=1e-6, max_iterations=5000).spectrum(covariance)
    near = (GRID.angles - TRUTH.unsqueeze(-1)).abs() <= 2
    assert_close((spectrum * near).sum(-1), torch.tensor([5.0, 2.0]).double(), rtol=0.01, atol=0)


@backends
def test_cgdp_leaves_the_grid(backend):
    truth = torch.tensor([[-30.7, 10.4], [-29.2, 45.0]], dtype=torch.float64)
    covariance = model_covariance(ARRAY.steering(truth), 10.0)
    estimate = CGDP(ARRAY, 2, num_snapshots=1000, grid=GRID, backend=backend)(covariance)
    assert_close(estimate.angles, truth, atol=0.1, rtol=0)


def test_cgdp_leaves_the_grid_in_two_angles_and_across_the_seam():
    truth = torch.tensor([[-61.5, 33.0], [178.2, 51.7]], dtype=torch.float64)
    array = URA(4, 4)
    covariance = model_covariance(array.steering(truth[:, 0], truth[:, 1]), 10.0)
    estimate = CGDP(array, 2, num_snapshots=1000, grid=SphereGrid(5))(covariance)
    assert_close(estimate.angles, truth, atol=0.3, rtol=0)


@methods
@pytest.mark.parametrize(
    ("array", "grid"),
    [
        (ARRAY, GRID),
        (ULA(5, 0.3), AzimuthGrid(-45, 45, 2)),
        (ULA(7), AzimuthGrid(-50, 20, 1)),
        (UCA(7, 0.6), AzimuthGrid(-178, 180, 2)),
    ],
)
def test_backends_agree(method, array, grid):
    covariance, counts = scenes(19, array), torch.arange(19) % 2 + 1
    covariance[4] = torch.nan
    compiled, plain = (
        method(array, 2, grid=grid, max_iterations=15, tolerance=0.03, backend=backend)
        for backend in ("numba", "torch")
    )
    assert_close(
        compiled.spectrum(covariance, counts), plain.spectrum(covariance, counts), **ROUNDED
    )
    assert_close(vars(compiled(covariance)), vars(plain(covariance)), equal_nan=True)


@methods
@backends
def test_items_stop_alone_and_say_when_they_did_not(method, backend):
    build = partial(method, ARRAY, 2, grid=GRID, tolerance=0.01, backend=backend)
    covariance = scenes(10)
    alone = torch.stack([build().spectrum(matrix) for matrix in covariance[::3]])
    assert_close(build().spectrum(covariance)[::3], alone, **ROUNDED)
    build()(covariance).check()
    hurried = build(max_iterations=1)(covariance)
    assert (hurried.status == Status.NOT_CONVERGED).all() and hurried.found.all()


@methods
def test_the_loop_of_a_device_gives_the_same(method, monkeypatch):
    estimator = method(ARRAY, 2, grid=GRID, max_iterations=20, tolerance=0.03, backend="torch")
    covariance = scenes(6)
    expected = estimator.spectrum(covariance)
    monkeypatch.setattr(iteration, "on_host", lambda _: False)
    assert_close(estimator.spectrum(covariance), expected)


@methods
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_coherent_noiseless_and_masked_sources(method, dtype):
    array = ULA(16)
    steering = array.steering(TRUTH)
    covariance = torch.stack(
        [
            model_covariance(steering, 10.0, correlation=torch.ones(2, 2)),
            model_covariance(steering, 1.0, noise_power=0.0),
            model_covariance(steering, 1.0, noise_power=0.0, correlation=torch.ones(2, 2)),
            model_covariance(steering, [1e5, 1.0]),
        ]
    )
    estimate = method(array, 2, grid=AzimuthGrid(-90, 90, 0.5))(covariance.to(dtype)).check()
    assert (estimate.angles - TRUTH).abs().max() <= 0.5


@methods
@pytest.mark.parametrize(
    ("array", "grid"),
    [(ULA(16), AzimuthGrid(-40, 20, 0.5)), (ULA(16, 0.2), AzimuthGrid(-90, 90, 0.5))],
)
def test_grids_that_do_not_span_the_noise(method, array, grid):
    assert (method(array, 2, grid=grid)(scenes(8, array)).angles - TRUTH).abs().max() < 3


@methods
@backends
def test_white_noise_has_no_peak(method, backend):
    estimate = method(ARRAY, 2, backend=backend)(torch.eye(8))
    assert not estimate.found.any() and estimate.status == Status.TOO_FEW_PEAKS


@methods
@pytest.mark.parametrize("refine", [ParabolicRefinement(), LikelihoodRefinement()])
def test_refinements_move_the_peaks_off_the_grid(method, refine):
    truth = torch.tensor([-30.5, 10.6], dtype=torch.float64)
    covariance = model_covariance(ARRAY.steering(truth), 3.0)
    angles = method(ARRAY, 2, grid=GRID, refine=refine)(covariance).angles
    assert ((angles - truth).abs() < 0.5).all()


@methods
def test_gradients(method):
    estimator = method(
        ULA(4), 2, grid=GRID, refine=ParabolicRefinement(), max_iterations=4, tolerance=0
    )
    covariance = scenes(1, ULA(4)).requires_grad_()
    assert torch.autograd.gradcheck(estimator.spectrum, covariance, fast_mode=True)
    assert torch.autograd.gradcheck(lambda x: estimator(x).angles, covariance, fast_mode=True)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="max_iterations"):
        IAA(ARRAY, 2, max_iterations=0)
    with pytest.raises(ValueError, match="tolerance"):
        SBL(ARRAY, 2, tolerance=float("nan"))
    with pytest.raises(TypeError, match="num_snapshots"):
        CGDP(ARRAY, 2, num_snapshots=12.5)
