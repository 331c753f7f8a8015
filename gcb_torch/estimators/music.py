"""Multiple signal classification."""

import torch
from torch import Tensor

from ..kernels.jobs import noise_projector
from ..search.bins import combine_bins
from ..search.observation import Observation, white_level
from .base.spectral import SpectralEstimator, null_spectrum


class MUSIC(SpectralEstimator):
    """MUSIC (Schmidt, 1986), with the pseudo-spectrum 1 / aᴴ P a.

    P projects on the eigenvectors of the N − K smallest eigenvalues. It needs at least K
    snapshots, and sources that are not coherent (or `SpatialSmoothing` in front). In wideband input
    each bin's pseudo-spectrum is scaled to a maximum of 1 before the bins are combined.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid, such as `ParabolicRefinement()`.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` for the CPU kernels, `"torch"`, or `"auto"` for the kernels if possible.

    Examples:
        >>> from gcb_torch import MUSIC, ULA
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> MUSIC(ULA(8), num_sources=2)(covariance).angles.round().tolist()
        [-20.0, 30.0]
    """

    spectrum_is_power = False

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        form = null_spectrum(self._null_matrices(observation)[0], observation)
        if form.shape[1] > 1:
            form = form / form.amin(-1, keepdim=True)
        spectrum = combine_bins(form.reciprocal(), observation)
        if form.shape[1] == 1 and observation.sensors is not None:
            spectrum = spectrum * white_level(observation)  # The smaller array has ‖a‖² = n.
        return spectrum, None

    def _null_matrix(
        self, covariance: Tensor, counts: Tensor, sensors: Tensor | None
    ) -> tuple[Tensor, None]:
        return noise_projector(covariance, counts, torch.finfo(covariance.dtype).eps), None
