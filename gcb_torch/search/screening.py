"""The checks that every covariance passes before it is used, and its scaling."""

import torch
from torch import Tensor

from .._utils.devices import may_wait, widest_real
from .._utils.tensors import TensorLike, as_complex
from ..estimate import Status
from .hermitian import SINGULAR_ROUNDINGS, eigvalsh, hermitian_part

# Relative to the mean diagonal: loose enough for a matrix saved as text or in half precision.
HERMITIAN_TOLERANCE = 1e-2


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


def as_noise_covariance(values: TensorLike, num_sensors: int | None = None) -> Tensor:
    """Complex `(..., N, N)` positive definite matrices, or an error. This waits for the device."""
    noise = as_complex(values, "noise_covariance")
    size = num_sensors or (noise.shape[-1] if noise.ndim else 0)
    if noise.shape[-2:] != (size, size) or size < 2 or not noise.numel():
        raise ValueError(
            f"noise_covariance must be (..., {num_sensors or 'N'}, {num_sensors or 'N'}), got "
            f"{tuple(noise.shape)}: for snapshots of the noise, pass sample_covariance(snapshots)"
        )
    if not may_wait(noise):
        return noise
    flat = noise.detach().reshape(-1, 1, size, size)
    safe, _, status = screen(flat.to(widest_real(flat.device).to_complex()))
    least = eigvalsh(hermitian_part(divide(safe, mean_diagonal(safe))))[:, 0, 0]
    bad = (status != 0) | (least <= SINGULAR_ROUNDINGS * torch.finfo(noise.dtype).eps)
    if not bad.any():
        return noise
    first = bad.nonzero()[0, 0]
    place = [int(index) for index in torch.unravel_index(first, noise.shape[:-2] or (1,))]
    cause = (
        f"the covariance is singular or not positive definite, with a least eigenvalue of "
        f"{least[first]:.1e} times the mean; measure it from several times {size} snapshots, or "
        "add a little white noise, as in C + 1e-3 * C.diagonal(0, -2, -1).mean() * torch.eye(N)"
    )
    cause = Status(int(status[first])).cause if status[first] else cause
    raise ValueError(f"noise_covariance{place if noise.ndim > 2 else ''} cannot be used: {cause}")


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
