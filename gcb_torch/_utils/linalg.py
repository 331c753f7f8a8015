"""Batched linear algebra in the operators that a device has. No solver here waits for it.

Apple's GPUs solve only real systems. Each entry a + jb then becomes the block [[a, b], [−b, a]].
That keeps sums, products, adjoints and Cholesky factors, so a real solver serves any of these.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .devices import has_complex_solvers
from .tensors import needs_gradient


def inverse(matrices: Tensor) -> Tensor:
    """A⁻¹, which is not finite where A is singular."""
    if _is_native(matrices):
        return torch.linalg.inv_ex(matrices).inverse
    # PyTorch stores an inverse by columns, so that of the transpose needs no copy.
    return _from_blocks(torch.linalg.inv_ex(_as_blocks(matrices).mT).inverse.mT)


def solve(matrices: Tensor, columns: Tensor) -> Tensor:
    """A⁻¹ B."""
    if not _is_native(matrices) and needs_gradient(matrices, columns):
        return inverse(matrices) @ columns  # The solver's gradient needs `lu_solve`.
    return _by_solver(lambda *pair: torch.linalg.solve_ex(*pair).result, matrices, columns)


def solve_triangular(matrices: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """T⁻¹ B, for triangular T with a real diagonal."""
    return _by_solver(
        lambda *pair: torch.linalg.solve_triangular(*pair, upper=upper), matrices, columns
    )


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower L with H = L Lᴴ, and the mask of the H that are positive definite."""
    if _is_native(matrices):
        factor, failure = torch.linalg.cholesky_ex(matrices)
        return factor, failure == 0
    factor, failure = torch.linalg.cholesky_ex(_as_blocks(matrices))
    return _from_blocks(factor), failure == 0


def log_determinant(matrices: Tensor) -> Tensor:
    """ln |det A|."""
    if _is_native(matrices):
        return torch.linalg.slogdet(matrices).logabsdet
    # The gradient of `slogdet` needs `lu_solve`, which Apple's GPUs lack.
    factors = torch.linalg.lu_factor_ex(_as_blocks(matrices)).LU
    return factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) / 2


def decompose(routine: Callable[[Tensor], Any], matrices: Tensor) -> Any:
    """What one of PyTorch's eigenvalue routines gives; from the CPU if the device lacks it."""
    try:
        return routine(matrices)
    except NotImplementedError:
        if matrices.is_cpu:
            raise
    warnings.warn(
        f"PyTorch has no {routine.__name__} on {matrices.device.type} devices, so that step runs "
        "on the CPU: the answer is the same, but the host waits for the device",
        stacklevel=1,
    )
    return pytree.tree_map(lambda each: each.to(matrices.device), routine(matrices.cpu()))


def _is_native(matrices: Tensor) -> bool:
    return has_complex_solvers(matrices.device) or not matrices.is_complex()


def _by_solver(solver: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    if _is_native(matrices[0]):
        return solver(*matrices)
    return _from_blocks(solver(*map(_as_blocks, matrices)))


def _as_blocks(matrices: Tensor) -> Tensor:
    """Real `(..., 2M, 2N)` from complex `(..., M, N)`."""
    rows = torch.stack([matrices, matrices * 1j], dim=-2).flatten(-3, -2)
    return torch.view_as_real(rows).flatten(-2)


def _from_blocks(blocks: Tensor) -> Tensor:
    """The way back. Both rows of a block are averaged, which keeps a solver's small residual."""
    rows = torch.view_as_complex((blocks * 0.5).contiguous().unflatten(-1, (-1, 2)))
    return torch.add(rows[..., ::2, :], rows[..., 1::2, :], alpha=-1j)
