"""Every mode of differentiation through the subspace methods, against finite differences."""

import pytest
import torch
from scenes import drawn, exact
from torch.autograd import forward_ad
from torch.func import jacfwd, jacrev
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.search import hermitian

ARRAY, ANGLES = gt.ULA(6), [-20.3, 15.4]
ZERO = torch.zeros((), dtype=torch.float64)
METHODS = {
    "MUSIC": lambda count: gt.MUSIC(
        ARRAY, count, grid=gt.AzimuthGrid(-90, 90, 3), refine=gt.ParabolicRefinement()
    ),
    "RootMUSIC": lambda count: gt.RootMUSIC(ARRAY, count),
    "ESPRIT": lambda count: gt.ESPRIT(ARRAY, count),
}


def along_a_line(name, tied):
    """The results as a function of t, for R + tV. A spare place is left empty."""
    start = exact(ARRAY, ANGLES, 10.0) if tied else drawn(ARRAY, ANGLES, 10.0, 30)
    change, model = drawn(ARRAY, [-50.0, 5.0], 5.0, 8), METHODS[name](3)

    def results(step):
        covariance = start.cdouble() + step * change.cdouble()
        estimate, spectrum = model(covariance, 2), model.spectrum(covariance, 2)
        return torch.cat(
            [estimate.angles[:2], estimate.powers[:2], estimate.noise_power[None], spectrum[5:7]]
        )

    return results


def differences(function, step=1e-4):
    return (function(ZERO + step) - function(ZERO - step)) / (2 * step)


@pytest.mark.parametrize("name", METHODS)
def test_first_and_second_derivatives_in_every_mode(name):
    # Eigenvalues tie and roots are double in an exact covariance, which is the hard case.
    results = along_a_line(name, tied=True)
    first, second = differences(results), differences(jacrev(results))
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(results(forward_ad.make_dual(ZERO, ZERO + 1))).tangent
    for slope in (tangent, jacfwd(results)(ZERO), jacrev(results)(ZERO)):
        assert_close(slope, first, rtol=1e-4, atol=1e-6)
    for outer, inner in ((jacfwd, jacfwd), (jacfwd, jacrev)):
        assert_close(outer(inner(results))(ZERO), second, rtol=1e-4, atol=1e-6)
    hessian = torch.autograd.functional.hessian(lambda step: results(step).sum(), ZERO)
    assert_close(hessian, second.sum(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_the_third_derivative_is_right_and_the_fourth_is_no_number(name):
    results = along_a_line(name, tied=False)

    def derivatives(step, count):
        step = step.clone().requires_grad_()
        values = [results(step)[0]]
        for _ in range(count):
            values += torch.autograd.grad(values[-1], step, create_graph=True)
        return values

    *_, third, fourth = derivatives(ZERO, 4)
    assert_close(third, differences(lambda step: derivatives(step, 2)[2]), rtol=1e-4, atol=0)
    assert fourth.isnan()


def test_the_noise_level_has_a_second_derivative_where_eigenvalues_tie():
    start, change = exact(ARRAY, ANGLES, 0.0).cdouble(), drawn(ARRAY, [5.0], 0.0, 8).cdouble()

    def level(step):
        return hermitian.noise_level(start + step * change, torch.tensor(2))

    expected = (level(ZERO + 1e-4) - 2 * level(ZERO) + level(ZERO - 1e-4)) / 1e-8
    assert_close(jacrev(jacrev(level))(ZERO), expected, rtol=1e-4, atol=0)


def test_eigh_takes_a_large_batch_in_pieces_off_the_cpu_and_refuses_derivatives(monkeypatch):
    sizes, solver = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or solver(part))
    values, vectors = hermitian.eigh(torch.empty(20000, 2, 4, 4, device="meta"))
    assert (values.shape, vectors.shape) == ((20000, 2, 4), (20000, 2, 4, 4))
    assert sizes == [16384, 16384, 7232]
    with pytest.raises(RuntimeError, match="no derivative"):
        hermitian.eigh(torch.eye(3, requires_grad=True))
    with pytest.raises(RuntimeError, match="no derivative"):
        jacfwd(hermitian.eigh)(torch.eye(3))
