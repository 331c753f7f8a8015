"""The conventional, or delay-and-sum, beamformer."""

from torch import Tensor

from ..search.bins import combine_bins
from ..search.observation import Observation
from .base.spectral import SpectralEstimator


class Bartlett(SpectralEstimator):
    """The conventional beamformer, with the spectrum aᴴ R a / N².

    It works on any covariance, but cannot separate sources within a beamwidth, and a strong
    source's side lobes hide weak ones.

    The arguments are those of `GCB`, without `weighting`.
    """

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        evaluator = observation.tables.evaluator
        at_nodes = evaluator.form_at_nodes(observation.covariance) / self.array.num_sensors**2
        return combine_bins(evaluator.expand(at_nodes).clamp_min_(0), observation), None
