"""The standard Capon, or minimum-variance, beamformer."""

import math
from dataclasses import replace
from numbers import Real
from typing import Literal

import torch
from torch import Tensor, nn

from ..estimate import Status
from ..geometry.arrays import SensorArray
from ..geometry.grids import Grid
from ..kernels.jobs import invert, noise_level
from ..refinement.base import Refinement
from ..search.bins import combine_bins
from ..search.observation import Observation
from ..search.sensors import filled, powered_unless_all
from .base.spectral import SpectralEstimator, null_spectrum

# Automatic loading keeps the condition number under this, which complex64 can still invert.
MAX_CONDITION = 1e6


class Capon(SpectralEstimator):
    """The Capon beamformer, with the spectrum 1 / aᴴ (R + δI)⁻¹ a.

    Without loading it needs an invertible covariance: at least N snapshots, some noise, and no
    duplicated channel. Other items get `Status.NEEDS_LOADING`. In wideband input the
    singular bins are left out, and an item gets that status if none remains.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid, such as `ParabolicRefinement()`.
        loading: δ as a fraction of the mean sensor power tr(R) / N, or "auto" for each
            covariance's own noise level: the mean of its N − K smallest eigenvalues.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` for the CPU kernels, `"torch"`, or `"auto"` for the kernels if possible.

    Examples:
        >>> from gcb_torch import ULA, Capon
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> Capon(ULA(8), num_sources=2, loading="auto")(covariance).angles.round().tolist()
        [-20.0, 30.0]
    """

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        loading: float | Literal["auto"] = 0.0,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array, num_sources, grid=grid, refine=refine, weighting=weighting, backend=backend
        )
        is_number = isinstance(loading, Real) and not isinstance(loading, bool)
        if loading != "auto" and not (is_number and 0 <= float(loading) < math.inf):
            raise ValueError(
                f'loading must be "auto", or a finite number of at least 0, got {loading!r}'
            )
        self.loading = float(loading) if is_number else loading

    def scan(self, observation: Observation) -> tuple[Tensor, Tensor]:
        inverse, exists = self._null_matrices(observation)
        assert exists is not None
        form = null_spectrum(inverse, observation)
        usable = replace(observation, scale=observation.scale * exists)
        spectrum = combine_bins(exists.to(form.dtype).unsqueeze(-1) / form, usable)
        return spectrum, (usable.scale == 0).all(-1) * Status.NEEDS_LOADING.value

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, loading={self.loading!r}"

    def _null_matrix(
        self, covariance: Tensor, counts: Tensor, sensors: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        size = self.array.num_sensors
        if sensors is None and covariance.ndim == 3:  # A kernel's input has not been looked at.
            sensors = powered_unless_all(covariance.unsqueeze(1))
        live = size if sensors is None else sensors.sum(-1, dtype=covariance.real.dtype)
        if self.loading == "auto":
            loading, rounding = noise_level(covariance, counts), 0.0
            if sensors is not None:  # The zero eigenvalues of the missing sensors are no noise.
                loading = loading * (size - counts) / (live - counts).clamp_min(1) * live / size
            loading = loading.clamp(min=live / MAX_CONDITION)
        else:
            loading = torch.full_like(counts, float(self.loading), dtype=covariance.real.dtype)
            rounding = torch.finfo(covariance.dtype).eps
        if sensors is None:
            return invert(covariance, loading, rounding)
        inverse, exists = invert(filled(covariance, sensors), loading, rounding)
        return inverse * (sensors.sum(-1, dtype=loading.dtype) / size)[..., None, None], exists
