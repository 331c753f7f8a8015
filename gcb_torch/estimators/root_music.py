"""MUSIC without a grid, for a uniform line."""

import math

import torch
from torch import Tensor

from .._utils.tensors import whole_number
from ..estimate import Estimate, Status
from ..geometry.angles import wrap_azimuth
from ..geometry.arrays import SensorArray
from ..kernels.linalg import inner_roots, noise_projector
from ..search.forms import diagonal_sums
from ..search.observation import Observation, in_widest_precision
from ..search.peaks import FLAT_ROUNDINGS
from ..search.roots import roots_with_gradient
from ..search.sources import sources_towards, to_estimate
from .base.estimator import Estimator
from .music import MUSIC

# The polynomial is raised by this fraction, or by this many rounding errors if that is more, so
# that no root lies on the unit circle.
LIFT, LIFT_ROUNDINGS = 1e-11, 32


class RootMUSIC(MUSIC):
    """Root-MUSIC (Barabell, 1983): the K roots of aᴴ P a that lie nearest the unit circle.

    It has no grid, and so takes no refinement. `spectrum` gives MUSIC's on the default grid.

    Args:
        array: a `ULA`, or any evenly spaced line of sensors, in order.
        num_sources: K, with 1 ≤ K < N.
        max_iterations: the most steps of the root finder, which seldom needs 30.
        backend: as for `GCB`.
    """

    wideband = False
    # MUSIC's shortcut would end on the grid.
    forward = Estimator.forward

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        max_iterations: int = 60,
        backend: str = "auto",
    ) -> None:
        if isinstance(array, SensorArray) and not array.is_uniform_line():
            raise ValueError(
                "RootMUSIC needs a uniform linear array (ULA), with fixed and evenly spaced "
                f"sensors in order, got {array}: use MUSIC"
            )
        if isinstance(array, SensorArray) and not array.positions[:2, :2].diff(dim=0).any():
            raise ValueError("a vertical line cannot tell azimuths apart: lay it in the xy-plane")
        super().__init__(array, num_sources, backend=backend)
        self.max_iterations = whole_number(max_iterations, "max_iterations")
        step_x, step_y, _ = array.phase_positions()[0, :2].diff(dim=0)[0].tolist()
        # Of the line's two broadsides, the one that the default grid faces.
        middle = sum(self.grid.ranges()[0]) / 2
        normal = math.degrees(math.atan2(step_x, -step_y))
        self._broadside = normal + 180 * round((middle - normal) / 180)
        facing = math.radians(self._broadside)
        self._endfire_phase = step_y * math.cos(facing) - step_x * math.sin(facing)

    def extra_repr(self) -> str:
        return f"num_sources={self.num_sources}, max_iterations={self.max_iterations}"

    def _estimate(self, observation: Observation) -> Estimate:
        # A source is nearly a double root, which keeps only half of the polynomial's digits.
        covariance = in_widest_precision(observation, self._space).covariance[:, 0]
        rounding, use_kernels = torch.finfo(observation.scale.dtype).eps, observation.use_kernels
        lags = diagonal_sums(noise_projector(covariance, observation.counts, rounding, use_kernels))

        total = lags.detach().abs().sum(-1, keepdim=True)
        lift = max(LIFT, LIFT_ROUNDINGS * torch.finfo(lags.dtype).eps) * total
        lags = torch.cat([lags[:, :1].real + lift, lags[:, 1:]], dim=-1)
        flat = total <= lags[:, :1].real * (1 + FLAT_ROUNDINGS * rounding) + lift

        roots, converged = inner_roots(lags, self.max_iterations, use_kernels)
        distance, nearest = self._distance(roots).topk(self.num_sources, largest=False)
        found = observation.wanted & ~flat & (distance < torch.inf)
        roots = roots_with_gradient(torch.where(found, roots.gather(1, nearest), 0.5), lags)

        sine = roots.angle() / self._endfire_phase
        inside = sine.abs() < 1
        radians = torch.where(inside, (sine * inside).asin(), sine.sign() * (math.pi / 2))
        azimuth = wrap_azimuth(radians.rad2deg() + self._broadside)
        repeated = (azimuth.unsqueeze(-1) == azimuth.unsqueeze(-2)).tril(-1).any(-1)
        sources = sources_towards(observation, azimuth.unsqueeze(-1), found & ~repeated)
        failed = ~converged & found.any(-1)
        return to_estimate(observation, sources, failed * Status.NOT_CONVERGED.value)

    def _distance(self, roots: Tensor) -> Tensor:
        """How far each root is from the arc that directions can reach.

        Under half a wavelength of spacing, that is not the whole circle. Noise may carry a source
        at endfire a little beyond it, but a root more than half a beamwidth out is no direction.
        """
        beyond = (roots.angle().abs() - abs(self._endfire_phase)).clamp_min(0)
        distance = torch.hypot(roots.abs().log(), beyond)
        return torch.where(beyond < math.pi / self.array.num_sensors, distance, torch.inf)
