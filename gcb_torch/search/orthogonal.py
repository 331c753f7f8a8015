"""A QR factorisation for batches of thin matrices."""

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude


def thin_qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R of `(..., N, K)` matrices. Where a column depends on those before, Q's may be 0.

    It is Gram–Schmidt, done twice for full accuracy. `torch.linalg.qr` would loop over the batch
    on CUDA.
    """
    basis = matrices[..., :0]
    for index in range(matrices.shape[-1]):
        column = matrices[..., index : index + 1]
        for _ in range(2):
            column = column - basis @ (basis.mH @ column)
            length = squared_magnitude(column).sum(-2, keepdim=True)
            column = column * length.clamp_min(torch.finfo(length.dtype).tiny).rsqrt()
        basis = torch.cat([basis, column], dim=-1)
    return basis, (basis.mH @ matrices).triu()
