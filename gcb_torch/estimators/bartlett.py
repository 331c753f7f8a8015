"""The conventional, or delay-and-sum, beamformer."""

from torch import Tensor

from ..search.bins import conventional_spectrum
from ..search.observation import Observation
from .base.spectral import SpectralEstimator


class Bartlett(SpectralEstimator):
    """The conventional beamformer, with the spectrum aᴴ R a / N².

    It works on any covariance, but cannot separate sources within a beamwidth, and a strong
    source's side lobes hide weak ones.

    The arguments are those of `GCB`.
    """

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        return conventional_spectrum(observation), None
