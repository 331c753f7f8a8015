"""A network from covariance to covariance."""

import torch
from torch import Tensor, nn

from .._utils.devices import full_precision
from .._utils.perceptron import Perceptron
from .._utils.tensors import TensorLike, whole_number
from ..search.screening import as_covariance, divide, mean_diagonal, screen

# Keeps the factor near the identity at first, so that the gate, not the factor's size, removes R.
FACTOR_SCALE = 0.1


class CovarianceNetwork(nn.Module):
    """Replaces a covariance by one from which the directions are easier to read.

    From R, scaled to a mean diagonal of 1, a perceptron makes a gate g and an N × N factor F. The
    result is (1 − g)² R + |g| F Fᴴ at R's own scale, so it is positive semidefinite. The gate
    starts at 0, where the network is the identity. A matrix that is no covariance passes unchanged,
    for the estimator to report.

    Args:
        num_sensors: N. The first and last layers have 3 N² `width` weights, which suits small N.
        width: of the hidden layers.
        depth: the number of residual blocks.
    """

    def __init__(self, num_sensors: int, *, width: int = 96, depth: int = 4) -> None:
        super().__init__()
        self.num_sensors = whole_number(num_sensors, "num_sensors", 2)
        self.width, self.depth = width, depth
        entries = self.num_sensors**2
        self.perceptron = Perceptron(entries, 1 + 2 * entries, width, depth)
        self.perceptron.silence(slice(1))

    def forward(self, covariance: TensorLike) -> Tensor:
        """`(..., N, N)` to `(..., N, N)`. Each bin of a wideband covariance is taken alone."""
        matrices = as_covariance(covariance, self.num_sensors)
        safe, usable, _ = screen(matrices.reshape(-1, 1, *matrices.shape[-2:]))
        scale = mean_diagonal(safe)
        scaled = divide(safe, scale)
        with full_precision(matrices.device):
            outputs = self.perceptron(hermitian_features(scaled))
            gate = outputs[..., :1].unsqueeze(-1)
            parts = FACTOR_SCALE * outputs[..., 1:].unflatten(-1, (2, *scaled.shape[-2:]))
            identity = torch.eye(self.num_sensors, dtype=scale.dtype, device=scale.device)
            factor = torch.complex(parts[..., 0, :, :] + identity, parts[..., 1, :, :])
            # Unlike `abs`, this has a slope at 0, where the gate starts.
            share = torch.where(gate < 0, -gate, gate) * scale[..., None, None]
            result = (1 - gate).square() * safe + share * (factor @ factor.mH)
        usable = usable.reshape(*matrices.shape[:-2], 1, 1)
        return torch.where(usable, result.reshape(matrices.shape), matrices)

    def extra_repr(self) -> str:
        return f"{self.num_sensors}, width={self.width}, depth={self.depth}"


def hermitian_features(matrices: Tensor) -> Tensor:
    """The `(..., N²)` real numbers that fix Hermitian matrices: symmetric plus skew part."""
    return (matrices.real + matrices.imag).flatten(-2)
