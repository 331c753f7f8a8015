"""The conventional, or delay-and-sum, beamformer."""

from torch import Tensor

from ..search.bins import conventional_spectrum
from ..search.observation import Observation
from .base.spectral import SpectralEstimator


class Bartlett(SpectralEstimator):
    """The conventional beamformer, with the spectrum aᴴ R a / N².

    It works on any covariance, but cannot separate sources within a beamwidth, and a strong
    source's side lobes hide weak ones.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid, such as `ParabolicRefinement()`.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` for the CPU kernels, `"torch"`, or `"auto"` for the kernels if possible.

    Examples:
        >>> from gcb_torch import ULA, Bartlett
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([30.0]), powers=10.0)
        >>> Bartlett(ULA(8), num_sources=1)(covariance).angles.round().tolist()
        [30.0]
    """

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        return conventional_spectrum(observation), None
