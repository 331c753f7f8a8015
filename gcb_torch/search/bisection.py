"""Eigenvalues and subspaces in a fixed number of elementary operators.

PyTorch's eigenvalue routines wait for the device, and Apple's GPUs have none. These suit small
Hermitian matrices in single precision, with a mean diagonal of about 1.
"""

import math

import torch
from torch import Tensor

# Each round cuts an eigenvalue's interval into this many parts. Together they give 26 bits.
PARTS, ROUNDS = 20, 6
# Far under the rounding of such a matrix, while its square is still a normal number.
NEGLIGIBLE = 1e-15
# Each step of the sign's iteration widens a gap by half. These more then reach full precision.
FINAL_STEPS = 4


def eigenvalues(matrices: Tensor) -> Tensor:
    """`(..., N)` rising, to within a few roundings of the largest. It takes about 17 N operators.

    A tridiagonal T has as many eigenvalues under x as T − x I has negative pivots (Sturm). All
    eigenvalues are bracketed at once by that count. They have no derivative.
    """
    size = matrices.shape[-1]
    diagonal, beside = _tridiagonal(matrices.reshape(-1, size, size).clone())
    diagonal, squares = diagonal[..., None, None], beside.square().clamp_min(NEGLIGIBLE**2)
    places = torch.arange(size, device=matrices.device).unsqueeze(-1)
    cuts = torch.arange(1, PARTS, dtype=diagonal.dtype, device=matrices.device)
    # No eigenvalue exceeds the Frobenius norm. Axes: item, eigenvalue, cut.
    reach = torch.linalg.vector_norm(matrices.reshape(-1, size * size), dim=-1)[:, None, None]
    lowest, width = -reach, 2 * reach
    for _ in range(ROUNDS):
        width = width / PARTS
        pivots = diagonal - torch.addcmul(lowest, width, cuts)
        for row in range(1, size):
            pivots[row].addcdiv_(squares[row - 1, :, None, None], pivots[row - 1], value=-1)
        passed = ((pivots < 0).sum(0) <= places).sum(-1, keepdim=True, dtype=width.dtype)
        lowest = torch.addcmul(lowest, width, passed)
    return torch.add(lowest, width, alpha=0.5).reshape(matrices.shape[:-1])


def _tridiagonal(rest: Tensor) -> tuple[Tensor, Tensor]:
    """The `(N, B)` diagonal and `(N − 1, B)` off-diagonal, by Householder steps, in place."""
    diagonal, beside = [], []
    while rest.shape[-1] > 1:
        diagonal.append(rest[:, 0, 0].real)
        normal, rest = rest[:, 1:, :1], rest[:, 1:, 1:]
        beside.append(torch.linalg.vector_norm(normal, dim=(1, 2)))
        if rest.shape[-1] > 1:
            normal[:, 0, 0].add_(torch.polar(beside[-1] + NEGLIGIBLE, normal[:, 0, 0].angle()))
            normal = normal / torch.linalg.vector_norm(normal, dim=1, keepdim=True)
            rest = torch.baddbmm(rest, normal, torch.bmm(normal.mH, rest), alpha=-2)
            rest = torch.baddbmm(rest, torch.bmm(rest, normal), normal.mH, alpha=-2)
    return torch.stack([*diagonal, rest[:, 0, 0].real]), torch.stack(beside)


def positive_projector(matrices: Tensor, gap: float) -> Tensor:
    """The projector on the eigenvectors with positive eigenvalues, for sizes from `gap` to 1.

    It is (I + sign H) / 2, and Newton and Schulz's steps H ← (3 H − H³) / 2 lead to the sign.
    Derivatives flow through them.
    """
    sign = matrices.flatten(0, -3)
    for _ in range(math.ceil(math.log(1 / gap, 1.5)) + FINAL_STEPS):
        sign = torch.baddbmm(sign, torch.bmm(sign, sign), sign, beta=1.5, alpha=-0.5)
    identity = torch.eye(sign.shape[-1], dtype=sign.dtype, device=sign.device)
    return ((identity + sign) * 0.5).reshape(matrices.shape)
