"""Sample covariances, and the checks that every covariance passes before it is used."""

import math

import torch
from torch import Tensor

from . import kernels
from ._utils.devices import full_precision, on_host
from ._utils.tensors import TensorLike, as_complex, needs_gradient
from .estimate import Status
from .kernels import runtime

# Relative to the mean diagonal: loose enough for a matrix saved as text or in half precision.
HERMITIAN_TOLERANCE = 1e-2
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
    # A kernel takes a moment to load, and works on one item at a time.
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


def as_covariance(values: TensorLike, num_sensors: int, num_bins: int | None = None) -> Tensor:
    """A complex `(..., N, N)` or `(..., F, N, N)` tensor, or an error that gives the remedy."""
    covariance = as_complex(values, "covariance")
    shape = covariance.shape
    if shape[-2:] != (num_sensors, num_sensors):
        raise ValueError(
            f"expected a covariance of shape (..., {num_sensors}, {num_sensors}) for an array of "
            f"{num_sensors} sensors, got {tuple(shape)}; if these are snapshots, pass "
            f"sample_covariance(snapshots) with snapshots of shape (..., {num_sensors}, L)"
        )
    if num_bins and (len(shape) < 3 or shape[-3] != num_bins):
        raise ValueError(
            f"expected a covariance of shape (..., {num_bins}, {num_sensors}, {num_sensors}) for "
            f"an array with {num_bins} wavelengths, got {tuple(shape)}: pass one for each bin"
        )
    return covariance


def mean_diagonal(matrices: Tensor) -> Tensor:
    """`(...)` tr(R) / N of `(..., N, N)` Hermitian matrices, with no overflow in the sum."""
    return (matrices.diagonal(dim1=-2, dim2=-1).real / matrices.shape[-1]).sum(-1)


def divide(matrices: Tensor, scale: Tensor) -> Tensor:
    """Complex `(..., N, N)` over real `(...)`. Complex division would square the scale."""
    parts = torch.view_as_real(matrices.resolve_conj())
    return torch.view_as_complex(parts / scale[..., None, None, None])


def screen(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Replace what cannot be used by the identity, so that it spoils no value and no gradient.

    Args:
        covariance: `(B, F, N, N)`.

    Returns:
        The safe covariance, the `(B, F)` mask of the bins that were kept, and the `(B,)` status.
    """
    values = covariance.detach()
    scale = mean_diagonal(values)
    skew = torch.view_as_real(values - values.mH).abs_().amax((-3, -2, -1))
    powered = scale >= torch.finfo(scale.dtype).tiny
    skewed = (skew > HERMITIAN_TOLERANCE * scale.abs()).any(-1)
    # NaN or Inf anywhere in a matrix makes its skew NaN or Inf.
    finite = skew.amax(-1) < torch.inf

    status = ~powered.any(-1) * Status.NO_POWER.value
    status = status.masked_fill(skewed, Status.NOT_HERMITIAN.value)
    status = status.masked_fill(~finite, Status.NOT_FINITE.value)
    active = powered & (status == 0).unsqueeze(-1)
    identity = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
    return torch.where(active[..., None, None], covariance, identity), active, status
