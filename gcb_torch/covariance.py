"""Sample covariances."""

import math

import torch
from torch import Tensor

from . import kernels
from ._utils.devices import full_precision, on_host
from ._utils.tensors import TensorLike, as_complex, needs_gradient
from .kernels import runtime

# A kernel is worth loading for so many samples, and beats BLAS up to so many sensors.
KERNEL_SAMPLES, KERNEL_SENSORS = 2**18, 64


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
    worthwhile = (
        on_host(items)
        and len(items) > 1
        and items.numel() >= KERNEL_SAMPLES
        and sensors <= KERNEL_SENSORS
    )
    allowed = worthwhile and not needs_gradient(items)
    allowed = allowed and runtime.usable("auto", items)
    if (
        means := runtime.attempt(allowed, lambda: kernels.products.mean_products(items))
    ) is not None:
        return means.reshape(*batch, sensors, sensors)
    with full_precision(samples.device):
        if on_host(items):  # The product makes copies, which had better stay in the cache.
            pieces = items.split(max(2**15 // max(sensors * length, 1), 1))
            means = torch.cat([_mean_product(piece.cdouble()).to(items.dtype) for piece in pieces])
        else:
            means = _mean_product(items)
    return means.reshape(*batch, sensors, sensors)


def _mean_product(snapshots: Tensor) -> Tensor:
    return (snapshots @ snapshots.mH).mul_(1 / snapshots.shape[-1])
