"""Sample covariances."""

import math

import torch
from torch import Tensor

from ._utils.devices import full_precision, on_host, widest_real
from ._utils.tensors import TensorLike, as_complex, as_tensor
from .kernels import jobs


def sample_covariance(snapshots: TensorLike, weights: TensorLike | None = None) -> Tensor:
    """The `(..., N, N)` sample covariance X Xᴴ / L of `(..., N, L)` snapshots.

    No mean is removed. Real input gives a complex result of the same precision. On a CPU the sums
    are taken in complex128, as their rounding would otherwise show beside a 60 dB interferer.

    Args:
        snapshots: `(..., N, L)`.
        weights: not negative; only their ratios matter. `(..., L)` weights, one for each snapshot,
            give Σ w x xᴴ / Σ w. With as many axes as the snapshots, `(..., N, L)`, there is one
            for each sample. The result then stays positive semidefinite, with each sensor's own
            weighted power on its diagonal, so a source loses about the share of single samples
            that is left out. A sample of weight 0 may be NaN, and its gradients are finite.

    Examples:
        >>> import torch
        >>> from gcb_torch import sample_covariance
        >>> sample_covariance(torch.randn(5, 8, 100, dtype=torch.complex64)).shape
        torch.Size([5, 8, 8])
        >>> sample_covariance([[1.0, 3.0, 99.0]], weights=[1, 1, 0]).real.round().tolist()
        [[5.0]]
    """
    samples = as_snapshots(snapshots)
    if weights is not None:
        return _weighted(samples, _as_weights(weights, samples))
    *batch, sensors, length = samples.shape
    items = samples.reshape(math.prod(batch), sensors, length)
    return jobs.mean_products(items).reshape(*batch, sensors, sensors)


def as_snapshots(snapshots: TensorLike) -> Tensor:
    """A complex `(..., N, L)` tensor, or an error that gives the remedy."""
    samples = as_complex(snapshots, "snapshots")
    if samples.ndim < 2 or samples.shape[-1] == 0:
        raise ValueError(
            f"snapshots must be (..., N, L) with L of at least 1, got {tuple(samples.shape)}; "
            "for one snapshot, pass snapshot[:, None]"
        )
    return samples


def _as_weights(weights: TensorLike, samples: Tensor) -> Tensor:
    """`(..., 1 or N, L)` in the precision of the sums."""
    given = as_tensor(weights, "weights")
    if given.is_complex():
        raise TypeError(f"weights must be real, got {given.dtype}")
    values = given.unsqueeze(-2) if 0 < given.ndim < samples.ndim else given
    sizes = zip(values.shape[::-1], samples.shape[::-1], strict=False)
    suits = 1 < values.ndim <= samples.ndim and all(ours in (1, theirs) for ours, theirs in sizes)
    if not suits or values.shape[-1] != samples.shape[-1]:
        each = (*samples.shape[:-2], samples.shape[-1])
        raise ValueError(
            f"weights must be {each}, one for each snapshot, or {tuple(samples.shape)}, one for "
            f"each sample; got {tuple(given.shape)}"
        )
    real = widest_real(samples.device) if samples.is_cpu else samples.real.dtype
    values = values.to(samples.device, real)
    if on_host(values) and (values < 0).any():
        raise ValueError(f"weights must not be negative, got {float(values.detach().min()):g}")
    return values


def _weighted(samples: Tensor, weights: Tensor) -> Tensor:
    """Entry (i, j) takes wᵢ wⱼ / w̄ of each snapshot, where w̄ = Σ w² / Σ w over its sensors.

    That is w where a snapshot's weights are equal, and needs no square root of a weight.
    """
    usable = torch.where(samples.isfinite() | (weights != 0), samples, 0).to(
        weights.dtype.to_complex()
    )
    left, right, shares = usable * weights, usable, weights
    if weights.shape[-2] > 1:
        squares = weights.square().sum(-2, keepdim=True)
        is_used = squares > torch.finfo(squares.dtype).tiny ** 0.5
        ratios = weights * weights.sum(-2, keepdim=True) / torch.where(is_used, squares, 1)
        right, shares = usable * ratios, weights * ratios
    totals = shares.sum(-1)
    scales = torch.where(totals == 0, 1, totals).rsqrt()
    with full_precision(samples.device):
        sums = left @ right.mH * (scales.unsqueeze(-1) * scales.unsqueeze(-2))
    return ((sums + sums.mH) / 2).to(samples.dtype)
