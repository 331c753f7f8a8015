"""Inverses and subspaces of batches of covariances, with gradients that stay finite.

A covariance here has a mean diagonal of 1, and `rounding` is the relative error of its entries.
"""

import torch
from torch import Tensor

from .._utils.tensors import needs_gradient, squared_magnitude

# A covariance is singular if an eigenvalue is this few rounding errors.
SINGULAR_ROUNDINGS = 8
# Eigenvalues are equal if they are N plus this many rounding errors apart, or `LEAST_TIE`.
TIE_ROUNDINGS, LEAST_TIE = 16, 1e-12


def hermitian_part(matrices: Tensor) -> Tensor:
    """(H + Hᴴ) / 2, so that nothing depends on which triangle a routine reads."""
    return (matrices + matrices.mH) * 0.5


def identity_like(matrices: Tensor) -> Tensor:
    """The `(N, N)` identity."""
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def loaded(matrices: Tensor, loading: Tensor) -> Tensor:
    """H + δI for `(..., N, N)` H and `(...)` real δ."""
    result = matrices.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(loading.unsqueeze(-1))
    return result


def trace(matrices: Tensor) -> Tensor:
    """`(...)` real traces."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def inverse_root(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """X with H⁻¹ = Xᴴ X for `(..., N, N)` H, and the mask of those that are positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrices)
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False), failure == 0


def invert(covariance: Tensor, loading: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """(R + δI)⁻¹ for `(...)` δ, with the identity where there is none, and the mask of the rest."""
    identity = identity_like(covariance)
    matrices = loaded(hermitian_part(covariance), loading)
    root, exists = inverse_root(matrices.detach())
    inverse = root.mH @ root
    norm = squared_magnitude(inverse).sum((-2, -1)).sqrt()
    exists = exists & (norm * (SINGULAR_ROUNDINGS * rounding) < 1)
    if needs_gradient(matrices):
        root, _ = inverse_root(torch.where(exists[..., None, None], matrices, identity))
        return root.mH @ root, exists
    return torch.where(exists[..., None, None], inverse, identity), exists


def eigenvalue_tie(covariance: Tensor, rounding: float) -> float:
    """The difference up to which two eigenvalues count as equal."""
    return max((covariance.shape[-1] + TIE_ROUNDINGS) * rounding, LEAST_TIE)


def noise_projector(covariance: Tensor, counts: Tensor, rounding: float) -> Tensor:
    """The projector on all but the `(...)` `counts` strongest eigenvectors.

    An eigenvalue that ties with the largest of the noise is noise too: its eigenvector would be
    arbitrary. So there is always a gap between the two subspaces, and the projector's derivative,
    unlike an eigenvector's, is finite. Only that first derivative is exact.
    """
    return _split(covariance, counts, rounding)[0]


def signal_basis(
    covariance: Tensor, counts: Tensor, most: int, rounding: float
) -> tuple[Tensor, Tensor]:
    """An orthonormal `(..., N, most)` basis of what `noise_projector` leaves, padded with zeros.

    Also gives the `(..., most)` mask of its columns. Its gradient follows the subspace, and not the
    eigenvectors within it, so it is finite when sources have equal eigenvalues.
    """
    projector, vectors, noise = _split(covariance, counts, rounding)
    present = ~noise.flip(-1)[..., :most]
    basis = vectors.flip(-1)[..., :most] * present.unsqueeze(-2)
    return basis - projector @ basis, present


def _split(covariance: Tensor, counts: Tensor, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
    """The noise projector, the eigenvectors by rising eigenvalue, and the mask of the noise's."""
    size, tie = covariance.shape[-1], eigenvalue_tie(covariance, rounding)
    covariance = hermitian_part(covariance)
    values, vectors = torch.linalg.eigh(covariance.detach())
    noise = values <= values.gather(-1, (size - 1 - counts).unsqueeze(-1)) + tie
    projector = (vectors * noise.unsqueeze(-2)) @ vectors.mH
    if needs_gradient(covariance):
        across = noise.unsqueeze(-1) != noise.unsqueeze(-2)
        gaps = (values.unsqueeze(-1) - values.unsqueeze(-2)).abs().clamp_min(rounding)
        change = vectors.mH @ (covariance - covariance.detach()) @ vectors
        projector = projector - vectors @ (change * (across / gaps)) @ vectors.mH
    return projector, vectors, noise


def noise_level(covariance: Tensor, counts: Tensor) -> Tensor:
    """`(...)` the mean of all but the `counts` largest eigenvalues, or 0 if that is negative."""
    size = covariance.shape[-1]
    values = torch.linalg.eigvalsh(hermitian_part(covariance))
    noise = torch.arange(size, device=values.device) < (size - counts).unsqueeze(-1)
    return ((values * noise).sum(-1) / (size - counts)).clamp_min(0)
