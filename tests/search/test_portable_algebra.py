"""The linear algebra of devices with no complex solver and no eigenvalue routine."""

import pytest
import torch

from gcb_torch._utils import devices, linalg
from gcb_torch.search import bisection


def awkward(size):
    """Hermitian matrices: random, of rank one, with ties, graded over 60 dB, and indefinite."""
    random = torch.randn(size, size, dtype=torch.complex128)
    basis, identity = torch.linalg.qr(random).Q, torch.eye(size, dtype=torch.complex128)
    graded = (basis * torch.logspace(-6, 0, size)) @ basis.mH
    ring = identity + (identity.roll(1, 0) + identity.roll(-1, 0)) / 2
    ones = torch.ones_like(identity)
    return torch.stack(
        [random @ random.mH / size, ones, identity, 0 * ones, ring, graded, random + random.mH]
    )


@pytest.mark.parametrize("size", [2, 3, 8, 32])
def test_bisection_gives_the_eigenvalues_to_a_few_roundings(size):
    matrices = awkward(size).cfloat()
    given, expected = matrices.clone(), torch.linalg.eigvalsh(matrices.cdouble())
    errors = (bisection.eigenvalues(given) - expected).abs().amax(-1)
    assert (errors <= 16 * torch.finfo(torch.float32).eps * expected.abs().amax(-1) + 1e-12).all()
    assert torch.equal(given, matrices)


def test_the_projector_parts_eigenvalues_as_close_as_its_gap():
    basis = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128)).Q
    matrix = (basis * torch.tensor([-1, -1e-3, 1e-3, 1])) @ basis.mH
    projector = bisection.positive_projector(matrix[None], 1e-3)[0]
    torch.testing.assert_close(projector, basis[:, 2:] @ basis[:, 2:].mH, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "function",
    [
        lambda square, _: linalg.inverse(square.mH),
        linalg.solve,
        lambda square, _: linalg.log_determinant(square),
        lambda square, _: linalg.cholesky(square @ square.mH)[0],
        lambda square, columns: linalg.solve_triangular(
            square.tril(-1) + 2 * torch.eye(5), columns, upper=False
        ),
    ],
)
def test_real_solvers_give_the_complex_results_and_gradients(function, monkeypatch):
    given = [torch.randn(3, 5, n, dtype=torch.complex128, requires_grad=True) for n in (5, 2)]

    def results():
        value = function(*given)
        loss = (value * torch.arange(value.numel()).view(value.shape)).real.sum()
        plain = function(*(each.detach() for each in given))
        return plain, value, torch.autograd.grad(loss, given, materialize_grads=True)

    expected = results()
    monkeypatch.setattr(devices, "COMPLEX_SOLVER_DEVICES", set())
    torch.testing.assert_close(results(), expected)
    assert not linalg.cholesky(-given[0] @ given[0].mH)[1].any()
