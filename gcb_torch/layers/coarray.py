"""More sources than sensors, from the differences between the sensors of a sparse line."""

import itertools

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.devices import full_precision, widest_real
from .._utils.tensors import TensorLike
from ..geometry.arrays import SensorArray, has_plane_waves
from ..search.hermitian import eigvalsh, hermitian_part, identity_like, loaded
from ..search.screening import as_covariance, divide, mean_diagonal, screen

# Positions count as whole multiples of a step to within this share of it.
TOLERANCE = 1e-3
# The least eigenvalue of the result, as a share of its mean diagonal.
LEAST_EIGENVALUE = 1e-3
# The weights of the fit come from the covariance, loaded with this share of its mean diagonal.
LOADING = 0.02


class Coarray(nn.Module):
    """The covariance of the long uniform line that a sparse line's differences span.

    A nested, coprime or minimum-redundancy line has pairs of sensors at every lag from 0 to M − 1
    steps, with M well above N. If the sources are uncorrelated, each entry of R depends on its lag
    alone, so R fixes the M × M covariance of a full line. Any estimator on `virtual_array` can then
    find up to M − 1 sources. Coherent sources break this, and so does a count or an error bar that
    is taken from the result.

    The lags are fitted by least squares, weighted with the inverse of the entries' own covariance.
    If the result is not positive definite, noise is added until it is.

    Args:
        array: sensors on a line, at whole multiples of their smallest distance, in any order.

    Attributes:
        virtual_array: the M sensors that the result belongs to.

    Example:
        >>> nested = SensorArray([[0, -0.5 * n] for n in (0, 1, 2, 3, 7, 11)])
        >>> coarray = Coarray(nested)
        >>> model = nn.Sequential(coarray, RootMUSIC(coarray.virtual_array, num_sources=8))
    """

    def __init__(self, array: SensorArray) -> None:
        super().__init__()
        if not isinstance(array, SensorArray) or not has_plane_waves(array) or array.learnable:
            raise TypeError(
                "array must be a SensorArray with fixed positions and plane waves, got "
                f"{array!r:.60}"
            )
        differences = array.positions.unsqueeze(1) - array.positions
        lengths = differences.norm(dim=-1).flatten()
        step = differences.flatten(0, 1)[torch.where(lengths > 0, lengths, torch.inf).argmin()]
        step = step if step @ differences[-1, 0] > 0 else -step
        lags = (differences @ step / (step @ step)).round()
        if (differences - lags.unsqueeze(-1) * step).norm(dim=-1).max() > TOLERANCE * step.norm():
            raise ValueError(
                "the sensors must lie on a line, at whole multiples of their smallest distance"
            )
        present = set(lags.long().flatten().tolist())
        size = next(lag for lag in itertools.count() if lag not in present)
        self.array, self._lags = array, lags.long()
        self._present = torch.tensor(sorted(present))
        along = torch.arange(size, dtype=torch.float64).unsqueeze(-1)
        self.virtual_array = SensorArray(along * step, array.wavelength)

    def forward(self, covariance: TensorLike) -> Tensor:
        """`(..., M, M)` from `(..., N, N)`. A matrix that is no covariance gives NaN."""
        matrices = as_covariance(covariance, self.array.num_sensors)
        safe, usable, _ = screen(matrices.reshape(-1, 1, *matrices.shape[-2:]))
        scale, size, device = mean_diagonal(safe), self.virtual_array.num_sensors, matrices.device
        scaled = hermitian_part(divide(safe, scale)).to(widest_real(device).to_complex())
        with full_precision(device):
            # R = Σ rₖ Eₖ, where Eₖ marks lag k. The weighted cost is ‖W^½ (R̂ − R) W^½‖².
            marks = (self._lags == self._present[:, None, None]).to(scaled)
            weights = linalg.inverse(scaled + LOADING * identity_like(scaled))
            weighted = (weights @ marks @ weights).flatten(-2)
            normal = marks.flatten(-2) @ weighted.mT
            target = marks.flatten(-2) @ (weights @ scaled @ weights).flatten(-2).mT
            values = (linalg.inverse(normal) @ target)[..., 0]
            places = torch.arange(size, device=device)
            toeplitz = hermitian_part(values[:, len(self._present) // 2 + places[:, None] - places])
            least = eigvalsh(toeplitz)[:, 0]
            toeplitz = loaded(toeplitz, (LEAST_EIGENVALUE - least).clamp_min(0))
        result = torch.where(
            usable[..., None], toeplitz.to(matrices.dtype) * scale[..., None], torch.nan
        )
        return result.reshape(*matrices.shape[:-2], size, size)
