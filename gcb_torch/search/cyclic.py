"""The rule of `CyclicGCB`: a source is taken out of Q, and picked anew beside the others."""

from collections.abc import Callable

import torch
from torch import Tensor

from .greedy import Stage
from .observation import Observation
from .parabola import parabolic_offsets
from .peaks import patch_indices
from .sources import Peaks
from .uncorrelated import fit_model, likelihood_ratio

# A source needs a beam that holds this many times the power that Q expects. Less comes from the
# small errors of the other picks, and would take some 10⁵ snapshots to tell from noise.
LEAST_RATIO = 1.01

# From the `(B, K, D)` directions, the `(B, K)` mask of those in Q and that of the place to fill, to
# a `(B, M)` spectrum that is nowhere negative, and the `(B,)` mask of the items with a source left.
Scan = Callable[[Observation, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def likelihood_scan(
    observation: Observation, directions: Tensor, others: Tensor, own: Tensor
) -> tuple[Tensor, Tensor]:
    """The `Scan` whose highest point raises the likelihood most.

    The source that is taken out still counts in the fit, so that the noise does not absorb it.
    """
    model = fit_model(observation, directions, others | own)
    ratio = likelihood_ratio(observation, model._replace(powers=model.powers * others.unsqueeze(1)))
    return ratio, ratio.amax(-1) > LEAST_RATIO


class CyclicFilling:
    """A `Filling` whose sources lie between the grid's points, at the top of a parabola.

    On a point, a strong source would leak enough to draw the next pick.

    Attributes:
        picks: `(B, K)` the grid point nearest each source, with −1 in an empty place.
        directions: `(B, K, D)`.
        spectra: by place, the `(B, M)` spectrum from which that source was last picked.
    """

    def __init__(self, observation: Observation, scan: Scan) -> None:
        self.observation, self.scan = observation, scan
        self.picks = torch.full_like(observation.wanted, -1, dtype=torch.int64)
        self.directions = observation.directions_at(self.picks)
        self.spectra: dict[int, Tensor] = {}
        self._places = torch.arange(observation.num_sources, device=self.picks.device)

    def stage(self, place: int) -> Stage:
        observation, here, found = self.observation, self._places == place, self.picks >= 0
        spectrum, left = self.scan(observation, self.directions, found & ~here, found & here)
        spectrum = spectrum * (left & (place < observation.counts)).unsqueeze(-1)
        if (visible := observation.tables.topology.visible) is not None:
            spectrum = spectrum * visible
        return Stage(observation, self.picks.masked_fill(here, -1), spectrum)

    def pick(self, stage: Stage, place: int) -> None:
        observation, others, spectrum = stage
        tables, here = observation.tables, self._places == place
        # No two sources share a point. An empty place's −1 goes to a column of its own.
        free = torch.nn.functional.pad(spectrum.detach(), (1, 0)).scatter_(1, others + 1, 0)
        point = free.argmax(1, keepdim=True) - 1
        around = patch_indices(point, tables.topology, 1)
        patch = spectrum.gather(1, around.flatten(1)).reshape(around.shape)
        offset = parabolic_offsets(patch) * tables.grid.steps_like(tables.directions)
        direction = tables.grid.confined(observation.directions_at(point) + offset)
        self.directions = torch.where(here.unsqueeze(-1), direction, self.directions)
        self.picks, self.spectra[place] = torch.where(here, point, others), spectrum

    def peaks(self, radius: int, dtype: torch.dtype) -> Peaks:
        """The picks, with each one's own spectrum within `radius` steps of it."""
        order = (self.picks < 0).argsort(stable=True)
        if radius == 0:
            return Peaks(self.picks.gather(1, order))
        points = patch_indices(self.picks, self.observation.tables.topology, radius)
        rows = zip(self.spectra.values(), points.flatten(2).unbind(1), strict=True)
        patches = torch.stack([spectrum.gather(1, around) for spectrum, around in rows], 1)
        patches = patches.take_along_dim(order.unsqueeze(-1), 1).reshape(points.shape)
        return Peaks(self.picks.gather(1, order), patches.to(dtype))
