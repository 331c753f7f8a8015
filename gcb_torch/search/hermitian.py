"""Inverses and subspaces of batches of covariances, with gradients that stay finite.

A covariance here has a mean diagonal of 1, and `rounding` is the relative error of its entries.
"""

import torch
from torch import Tensor

from .._utils import linalg
from .._utils.devices import has_complex_solvers, working_real
from .._utils.tensors import needs_gradient, squared_magnitude
from . import bisection

# A covariance is singular if an eigenvalue is this few rounding errors.
SINGULAR_ROUNDINGS = 8
# Eigenvalues are equal if they are N plus this many rounding errors apart, or `LEAST_TIE`.
TIE_ROUNDINGS, LEAST_TIE = 16, 1e-12
# cuSOLVER's batched eigensolver is reported to refuse about 2¹⁵ matrices or more.
DEVICE_BATCH = 2**14
# The operators that bisection takes grow with the size of the matrix, and its memory as the square.
MAX_BISECTED = 32
# Subspaces have exact derivatives up to this order. Higher ones are NaN.
EXACT_ORDER = 3


def is_differentiated(tensor: Tensor) -> bool:
    """Whether any mode of automatic differentiation may be following the tensor."""
    return needs_gradient(tensor) or (
        not torch.compiler.is_compiling() and torch.func.debug_unwrap(tensor) is not tensor
    )


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of a batch of any size, with no derivative.

    Neither is differentiable where eigenvalues tie, as those of white noise do. So this refuses a
    tensor that autograd follows. `noise_projector` and `noise_level` have derivatives.
    """
    if needs_gradient(matrices):
        raise RuntimeError(
            "eigenvectors have no derivative where eigenvalues tie: detach the matrices, or use "
            "noise_projector"
        )
    return batched_eigh(matrices)


def eigvalsh(matrices: Tensor) -> Tensor:
    """The rising eigenvalues of a batch of any size, with PyTorch's own derivatives.

    Off the CPU, small matrices in single precision take no wait, unless they are differentiated.
    """
    if _suits_bisection(matrices) and not is_differentiated(matrices):
        return bisection.eigenvalues(matrices)
    pieces = tuple(linalg.decompose(torch.linalg.eigvalsh, each) for each in _pieces(matrices))
    return _joined(pieces, matrices.shape[:-1])


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for a batch of any size."""
    pieces = (linalg.decompose(torch.linalg.eigh, each) for each in _pieces(matrices))
    values, vectors = zip(*pieces, strict=True)
    return _joined(values, matrices.shape[:-1]), _joined(vectors, matrices.shape)


def _suits_bisection(matrices: Tensor) -> bool:
    small = 1 < matrices.shape[-1] <= MAX_BISECTED
    return small and matrices.is_complex() and working_real(matrices) == torch.float32


def _pieces(matrices: Tensor) -> tuple[Tensor, ...]:
    if matrices.is_cpu or matrices.ndim == 2:
        return (matrices,)
    return matrices.flatten(0, -3).split(DEVICE_BATCH)


def _joined(pieces: tuple[Tensor, ...], shape: torch.Size) -> Tensor:
    return (torch.cat(pieces) if pieces[1:] else pieces[0]).reshape(shape)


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
    factor, definite = linalg.cholesky(matrices)
    return linalg.solve_triangular(factor, identity_like(factor), upper=False), definite


def invert(covariance: Tensor, loading: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """(R + δI)⁻¹ for `(...)` δ, with the identity where there is none, and the mask of the rest."""
    identity = identity_like(covariance)
    matrices = loaded(hermitian_part(covariance), loading)
    root, exists = inverse_root(matrices.detach())
    inverse = root.mH @ root
    norm = squared_magnitude(inverse).sum((-2, -1)).sqrt()
    exists = exists & (norm * (SINGULAR_ROUNDINGS * rounding) < 1)
    if is_differentiated(matrices):
        root, _ = inverse_root(torch.where(exists[..., None, None], matrices, identity))
        return root.mH @ root, exists
    return torch.where(exists[..., None, None], inverse, identity), exists


def eigenvalue_tie(covariance: Tensor, rounding: float) -> float:
    """The difference up to which two eigenvalues count as equal."""
    return max((covariance.shape[-1] + TIE_ROUNDINGS) * rounding, LEAST_TIE)


def noise_projector(covariance: Tensor, counts: Tensor, rounding: float) -> Tensor:
    """The projector on all but the `(...)` `counts` strongest eigenvectors.

    An eigenvalue that ties with the largest of the noise is noise too: its eigenvector would be
    arbitrary. So there is always a gap between the two subspaces, and the projector's derivatives,
    unlike an eigenvector's, are finite. They are exact up to `EXACT_ORDER`, in any mode.
    """
    if has_complex_solvers(covariance.device) or not _suits_bisection(covariance):
        return _split(covariance, counts, rounding)[0]
    # Such a device has no eigenvectors either. The cut lies in the middle of the gap.
    covariance, tie = hermitian_part(covariance), eigenvalue_tie(covariance, rounding)
    values, size = bisection.eigenvalues(covariance.detach()), covariance.shape[-1]
    noise = values <= values.gather(-1, (size - 1 - counts).unsqueeze(-1)) + tie
    below, above = values.masked_fill(~noise, -size), values.masked_fill(noise, 2 * size)
    cut = (below.amax(-1) + above.amin(-1)) / 2
    reach = (values - cut.unsqueeze(-1)).abs().amax(-1)[..., None, None]
    return hermitian_part(bisection.positive_projector(loaded(covariance, -cut) / -reach, rounding))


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
    basis = basis - projector @ basis
    if is_differentiated(basis):
        # Projection shortens the columns at second order. This undoes it, up to the fourth.
        gram = basis.mH @ basis
        basis = basis - basis @ (gram - gram.detach()) / 2
    return basis, present


def _split(covariance: Tensor, counts: Tensor, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
    """The noise projector, the eigenvectors by rising eigenvalue, and the mask of the noise's."""
    size, tie = covariance.shape[-1], eigenvalue_tie(covariance, rounding)
    covariance = hermitian_part(covariance)
    values, vectors = batched_eigh(covariance.detach())
    noise = values <= values.gather(-1, (size - 1 - counts).unsqueeze(-1)) + tie
    projector = (vectors * noise.unsqueeze(-2)) @ vectors.mH
    if is_differentiated(covariance):
        change = vectors.mH @ (covariance - covariance.detach()) @ vectors
        projector = projector + vectors @ _projector_change(change, values, noise) @ vectors.mH
    return projector, vectors, noise


def _projector_change(change: Tensor, values: Tensor, noise: Tensor) -> Tensor:
    """The change Δ of the projector P for a change E of the matrix, both in the eigenvector basis.

    E and Δ are zero, and only carry derivatives. Between the two subspaces, Δ follows from P + Δ
    commuting with the matrix; within each, from its being a projector. Each pass adds one order.
    """
    kept = noise.to(values.dtype)
    across = noise.unsqueeze(-1) != noise.unsqueeze(-2)
    inverse_gaps = across / torch.where(across, values.unsqueeze(-2) - values.unsqueeze(-1), 1)
    signs = 1 - kept.unsqueeze(-1) - kept.unsqueeze(-2)
    first = change * kept.unsqueeze(-2)
    result = (first - first.mH) * inverse_gaps
    for _ in range(EXACT_ORDER - 1):
        product = first + change @ result
        result = (product - product.mH) * inverse_gaps + (result @ result) * signs
    # At 0 this power has only zero derivatives up to that order, and then no finite one.
    return result + trace(change).pow(EXACT_ORDER + 0.5)[..., None, None]


def noise_level(covariance: Tensor, counts: Tensor) -> Tensor:
    """`(...)` the mean of all but the `counts` largest eigenvalues, or 0 if that is negative."""
    size, covariance = covariance.shape[-1], hermitian_part(covariance)
    values = eigvalsh(covariance.detach())
    noise = torch.arange(size, device=values.device) < (size - counts).unsqueeze(-1)
    level = (values * noise).sum(-1) / (size - counts)
    if is_differentiated(covariance):
        # Single eigenvalues have no second derivative where they tie, but their mean has.
        counts = counts.expand(level.shape)
        projector = noise_projector(covariance, counts, torch.finfo(values.dtype).eps)
        mean = trace(projector @ covariance) / trace(projector.detach())
        level = level + (mean - mean.detach())
    return level.clamp_min(0)


def compress(covariance: Tensor, ceiling: Tensor) -> Tensor:
    """R (I + R / c)⁻¹, for `(...)` ceilings c."""
    divisor = covariance / ceiling[..., None, None]
    divisor.diagonal(dim1=-2, dim2=-1).add_(1)
    return linalg.solve(divisor, covariance)
