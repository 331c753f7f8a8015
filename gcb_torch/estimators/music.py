"""Multiple signal classification."""

import torch
from torch import Tensor

from ..kernels.linalg import noise_projector
from ..search.bins import combine_bins
from ..search.observation import Observation
from .base.spectral import SpectralEstimator, null_spectrum


class MUSIC(SpectralEstimator):
    """MUSIC (Schmidt, 1986), with the pseudo-spectrum 1 / aᴴ P a.

    P projects on the eigenvectors of the N − K smallest eigenvalues. It needs at least K
    snapshots, and sources that are not coherent (or `SpatialSmoothing` in front). In wideband input
    each bin's pseudo-spectrum is scaled to a maximum of 1 before the bins are combined.

    The arguments are those of `GCB`.
    """

    spectrum_is_power = False

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        counts = observation.counts.unsqueeze(-1).expand_as(observation.scale)
        form = null_spectrum(self._null_matrix(observation.covariance, counts)[0], observation)
        if form.shape[1] > 1:
            form = form / form.amin(-1, keepdim=True)
        return combine_bins(form.reciprocal(), observation), None

    def _null_matrix(self, covariance: Tensor, counts: Tensor) -> tuple[Tensor, None]:
        rounding = torch.finfo(covariance.dtype).eps
        return noise_projector(covariance, counts, rounding, self._use_kernels(covariance)), None
