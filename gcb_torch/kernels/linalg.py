"""Inverses, subspaces and roots: in a kernel where one may be used, and in PyTorch elsewhere.

`search/hermitian.py` and `search/roots.py` describe the arguments and the results.
"""

from torch import Tensor

from .. import kernels
from .._utils.tensors import needs_gradient
from ..search import hermitian
from ..search.roots import polish_roots, start_roots
from .runtime import attempt

# The kernels hold many matrices at once. Larger ones outgrow the cache, and LAPACK is faster.
MAX_KERNEL_SIZE = 96


def suits_kernels(matrices: Tensor) -> bool:
    """Whether the matrices are small enough, and need no gradient."""
    return matrices.shape[-1] <= MAX_KERNEL_SIZE and not needs_gradient(matrices)


def invert(
    covariance: Tensor, loading: Tensor, rounding: float, use_kernels: bool
) -> tuple[Tensor, Tensor]:
    """(R + δI)⁻¹, and the mask of the items that have one."""
    allowed = use_kernels and suits_kernels(covariance)
    if not (done := attempt(allowed, lambda: kernels.cholesky.invert(covariance, loading))):
        return hermitian.invert(covariance, loading, rounding)
    inverse, norm = done
    exists = norm * (hermitian.SINGULAR_ROUNDINGS * rounding) < 1
    inverse[~exists] = hermitian.identity_like(covariance)
    return inverse, exists


def noise_projector(
    covariance: Tensor, counts: Tensor, rounding: float, use_kernels: bool
) -> Tensor:
    """The projector on all but the `counts` strongest eigenvectors."""
    tie = hermitian.eigenvalue_tie(covariance, rounding)
    allowed = use_kernels and suits_kernels(covariance)
    done = attempt(allowed, lambda: kernels.eigen.split(covariance, counts, tie))
    return done[0] if done else hermitian.noise_projector(covariance, counts, rounding)


def noise_level(covariance: Tensor, counts: Tensor, use_kernels: bool) -> Tensor:
    """The mean of all but the `counts` largest eigenvalues."""
    allowed = use_kernels and suits_kernels(covariance)
    done = attempt(allowed, lambda: kernels.eigen.split(covariance, counts, 0.0))
    return done[1] if done else hermitian.noise_level(covariance, counts)


def inner_roots(lags: Tensor, max_iterations: int, use_kernels: bool) -> tuple[Tensor, Tensor]:
    """The roots inside the unit circle, and the mask of the items that converged."""
    arguments = (*start_roots(lags), max_iterations)
    return attempt(use_kernels, lambda: kernels.roots.polish(*arguments)) or polish_roots(
        *arguments
    )
