"""Inverses, subspaces and roots: in a kernel where one may be used, and in PyTorch elsewhere.

`search/hermitian.py` and `search/roots.py` describe the arguments and the results.
"""

from torch import Tensor

from .. import kernels
from .._utils.tensors import needs_gradient
from ..search import hermitian
from ..search.roots import polish_roots, start_roots

# The kernels hold many matrices at once. Larger ones outgrow the cache, and LAPACK is faster.
MAX_KERNEL_SIZE = 96


def suits_kernels(matrices: Tensor) -> bool:
    """Whether the matrices are small enough, and need no gradient."""
    return matrices.shape[-1] <= MAX_KERNEL_SIZE and not needs_gradient(matrices)


def invert(
    covariance: Tensor, loading: Tensor, rounding: float, use_kernels: bool
) -> tuple[Tensor, Tensor]:
    """(R + δI)⁻¹, and the mask of the items that have one."""
    if not (use_kernels and suits_kernels(covariance)):
        return hermitian.invert(covariance, loading, rounding)
    inverse, norm = kernels.cholesky.invert(covariance, loading)
    exists = norm * (hermitian.SINGULAR_ROUNDINGS * rounding) < 1
    inverse[~exists] = hermitian.identity_like(covariance)
    return inverse, exists


def noise_projector(
    covariance: Tensor, counts: Tensor, rounding: float, use_kernels: bool
) -> Tensor:
    """The projector on all but the `counts` strongest eigenvectors."""
    tie = hermitian.eigenvalue_tie(covariance, rounding)
    if use_kernels and suits_kernels(covariance):
        return kernels.eigen.split(covariance, counts, tie)[0]
    return hermitian.noise_projector(covariance, counts, rounding)


def noise_level(covariance: Tensor, counts: Tensor, use_kernels: bool) -> Tensor:
    """The mean of all but the `counts` largest eigenvalues."""
    if use_kernels and suits_kernels(covariance):
        return kernels.eigen.split(covariance, counts, 0.0)[1]
    return hermitian.noise_level(covariance, counts)


def inner_roots(lags: Tensor, max_iterations: int, use_kernels: bool) -> tuple[Tensor, Tensor]:
    """The roots inside the unit circle, and the mask of the items that converged."""
    polish = kernels.roots.polish if use_kernels else polish_roots
    return polish(*start_roots(lags), max_iterations)
