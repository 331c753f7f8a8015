"""Sample covariances."""

import math

from torch import Tensor

from ._utils.tensors import TensorLike, as_complex
from .kernels import jobs


def sample_covariance(snapshots: TensorLike) -> Tensor:
    """The `(..., N, N)` sample covariance X Xᴴ / L of `(..., N, L)` snapshots.

    No mean is removed. Real input gives a complex result of the same precision. On a CPU the sums
    are taken in complex128, as their rounding would otherwise show beside a 60 dB interferer.

    Examples:
        >>> import torch
        >>> from gcb_torch import sample_covariance
        >>> sample_covariance(torch.randn(5, 8, 100, dtype=torch.complex64)).shape
        torch.Size([5, 8, 8])
    """
    samples = as_complex(snapshots, "snapshots")
    if samples.ndim < 2 or samples.shape[-1] == 0:
        raise ValueError(
            f"snapshots must be (..., N, L) with L of at least 1, got {tuple(samples.shape)}; "
            "for one snapshot, pass snapshot[:, None]"
        )
    *batch, sensors, length = samples.shape
    items = samples.reshape(math.prod(batch), sensors, length)
    return jobs.mean_products(items).reshape(*batch, sensors, sensors)
