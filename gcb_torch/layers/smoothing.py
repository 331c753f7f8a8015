"""Spatial smoothing, which restores the rank that coherent sources take from a covariance."""

from torch import Tensor, nn

from .._utils.tensors import TensorLike, as_complex, whole_number


class SpatialSmoothing(nn.Module):
    """The mean covariance of all overlapping subarrays of a uniform line.

    The result belongs to a line of `subarray_size` sensors with the same spacing, so the estimator
    after it takes that smaller array. With P = N − `subarray_size` + 1 subarrays it separates up to
    P coherent sources, and up to 2P with forward-backward averaging.

    Args:
        subarray_size: S, from 2 to N. With S = N, only the forward-backward averaging is left.
        forward_backward: whether to average in J R* J, the covariance of the reversed line.

    Example:
        `nn.Sequential(SpatialSmoothing(14), MUSIC(ULA(14), num_sources=4))`
    """

    def __init__(self, subarray_size: int, *, forward_backward: bool = True) -> None:
        super().__init__()
        self.subarray_size = whole_number(subarray_size, "subarray_size", 2)
        self.forward_backward = bool(forward_backward)

    def forward(self, covariance: TensorLike) -> Tensor:
        """`(..., S, S)` from the `(..., N, N)` covariances of a uniform line."""
        matrices, size = as_complex(covariance, "covariance"), self.subarray_size
        if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
            raise ValueError(
                f"expected a covariance of shape (..., N, N), got {tuple(matrices.shape)}; "
                "if these are snapshots, pass sample_covariance(snapshots)"
            )
        sensors = matrices.shape[-1]
        if size > sensors:
            raise ValueError(
                f"subarray_size must not exceed the covariance's {sensors} sensors, got {size}"
            )
        count = sensors - size + 1
        # Dividing first keeps the sum from overflowing.
        shares = matrices * (1 / (count * (1 + self.forward_backward)))
        total = shares[..., :size, :size]
        for first in range(1, count):
            total = total + shares[..., first : first + size, first : first + size]
        return total + total.flip(-2, -1).conj() if self.forward_backward else total

    def extra_repr(self) -> str:
        return f"{self.subarray_size}, forward_backward={self.forward_backward}"
