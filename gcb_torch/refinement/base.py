"""What all refinements share."""

from torch import nn

from ..search.observation import Observation
from ..search.sources import Peaks, Sources


class Refinement(nn.Module):
    """Moves an estimator's peaks off the grid. Pass one to the estimator as `refine`.

    Attributes:
        radius: how many grid steps of the spectrum it needs on each side of a peak.
        precise: whether it works in complex128 whatever the input.
    """

    radius: int = 0
    precise: bool = False

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        raise NotImplementedError
