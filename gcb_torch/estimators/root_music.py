"""MUSIC without a grid, for a uniform line."""

import torch
from torch import Tensor, nn

from .._utils.tensors import real_inner, whole_number
from ..estimate import Status
from ..geometry.arrays import SensorArray
from ..geometry.taper import is_full
from ..kernels.jobs import noise_projector, polish_roots
from ..search.forms import diagonal_sums
from ..search.observation import Observation
from ..search.peaks import FLAT_ROUNDINGS
from ..search.roots import root_phases, start_roots
from .base.gridless import GridlessEstimator
from .music import MUSIC

# The polynomial is raised by this fraction, or by this many rounding errors if that is more, so
# that no root lies on the unit circle.
LIFT, LIFT_ROUNDINGS = 1e-11, 32


class RootMUSIC(GridlessEstimator, MUSIC):
    """Root-MUSIC (Barabell, 1983): the K roots of aᴴ P a that lie nearest the unit circle.

    It has no grid, and so takes no refinement. `spectrum` gives MUSIC's on the default grid.

    Args:
        array: a `ULA`, or any evenly spaced line of sensors, in order.
        num_sources: K, with 1 ≤ K < N.
        max_iterations: the most steps of the root finder, which seldom needs 30.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: as for `GCB`.
    """

    wideband = False
    # A source is nearly a double root, which keeps only half of the polynomial's digits.
    precise = True
    _needs_line = True
    scan = MUSIC.scan

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        max_iterations: int = 60,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(array, num_sources, weighting=weighting, backend=backend)
        self.max_iterations = whole_number(max_iterations, "max_iterations")

    def extra_repr(self) -> str:
        return f"num_sources={self.num_sources}, max_iterations={self.max_iterations}"

    def solve(self, observation: Observation) -> tuple[Tensor, Tensor]:
        rounding = torch.finfo(observation.scale.dtype).eps
        projector = noise_projector(observation.covariance[:, 0], observation.counts, rounding)
        lags = diagonal_sums(observation.tapered_matrices(projector.unsqueeze(1))[:, 0])

        total = lags.detach().abs().sum(-1, keepdim=True)
        lift = max(LIFT, LIFT_ROUNDINGS * torch.finfo(lags.dtype).eps) * total
        lags = torch.cat([lags[:, :1].real + lift, lags[:, 1:]], dim=-1)
        flat = total <= lags[:, :1].real * (1 + FLAT_ROUNDINGS * rounding) + lift

        roots, converged = polish_roots(*start_roots(lags), self.max_iterations)
        excess = self._line.excess(roots.angle(), self.array.num_sensors)
        distances = torch.hypot(roots.abs().log(), excess)
        if is_full(observation.taper):
            azimuths = self._line.azimuths(roots.angle())
            distances = distances + _penalty_in_nulls(observation, projector, azimuths)
        distances, nearest = distances.topk(self.num_sources, largest=False)
        found = observation.wanted & ~flat & (distances < torch.inf)
        phases = root_phases(roots.gather(1, nearest), lags, found)
        azimuths = torch.where(found, self._line.azimuths(phases), torch.nan)
        return azimuths, (~converged & found.any(-1)) * Status.NOT_CONVERGED.value


@torch.no_grad()
def _penalty_in_nulls(observation: Observation, projector: Tensor, azimuths: Tensor) -> Tensor:
    """`(B, R)` what is added to the distances of the roots at these azimuths from the unit circle.

    A full taper has nulls towards the noise, which put roots near the circle too. So the deeper
    they are, the more a root is judged by MUSIC's aᴴ P a / N, which is 0 only at a source.
    """
    directions = azimuths.unsqueeze(-1)
    gains = observation.tables.response.gains(directions, observation.taper)
    assert gains is not None
    rows = observation.steering_towards(directions)[:, 0]
    depth = (1 - gains[:, 0].amin(-1, keepdim=True)).clamp_min(0)
    return depth * real_inner(rows, rows @ projector.mT) / rows.shape[-1]
