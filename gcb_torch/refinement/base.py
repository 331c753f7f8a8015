"""What all refinements share."""

from torch import nn

from ..search.observation import Observation
from ..search.sources import Peaks, Sources


class Refinement(nn.Module):
    """The base of the modules that move an estimator's peaks off the grid, passed as `refine`.

    A subclass writes `forward`, which ends in `Sources.towards`. The estimator then sorts the
    sources, and gives their powers the input's unit.

    Attributes:
        radius: how many grid steps of the spectrum it needs on each side of a peak.
        precise: whether its observation is to be in complex128, whatever the input.
    """

    radius: int = 0
    precise: bool = False

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        """The sources in a batch of covariances, starting from the peaks of their spectra."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, peaks)")
