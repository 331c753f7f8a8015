"""The base of the methods that compute directions without searching a grid."""

import torch
from torch import Tensor, nn

from ...estimate import Estimate
from ...geometry.arrays import SensorArray
from ...geometry.lines import UniformLine
from ...kernels import jobs
from ...search.bins import conventional_spectrum
from ...search.observation import Observation, in_widest_precision
from ...search.sources import Sources, to_estimate
from .estimator import Estimator, check_hook_result


class GridlessEstimator(Estimator):
    """The base of methods such as `RootMUSIC` and `ESPRIT`, which take no grid and no refinement.

    A subclass writes `solve`. The base checks the input, works through the batch, drops repeated
    directions, fits the powers and sorts the sources. Unless `scan` is overridden too, `spectrum`
    gives the conventional beamformer's on the default grid, for plots.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: as for `Estimator`.
    """

    #: Whether `solve` is to get its observation in complex128, whatever the input.
    precise: bool = False

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        if self._needs_line and isinstance(array, SensorArray):
            self._line = UniformLine.of(array, type(self).__name__)
        super().__init__(array, num_sources, weighting=weighting, backend=backend)

    def solve(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        """The method itself.

        Returns:
            `(B, K)` azimuths in degrees, or `(B, K, 2)` azimuths and elevations, with NaN where
            nothing was found; and either a `(B,)` tensor of `Status` values or None. Of each item,
            only the first `observation.counts` places are used.
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(observation)")

    def scan(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        return conventional_spectrum(observation), None

    def extra_repr(self) -> str:
        return f"num_sources={self.num_sources}"

    def _at_once(self, call: jobs.Call) -> None:
        """Even with `MUSIC` as a second base, its kernel is of no use: it answers on the grid."""

    def _estimate(self, observation: Observation) -> Estimate:
        given = in_widest_precision(observation) if self.precise else observation
        shape = (observation.counts.shape[0], self.num_sources)
        hook = f"{type(self).__name__}.solve"
        angles, status = check_hook_result(self.solve(given), [shape, (*shape, 2)], hook, "angles")
        directions = torch.atleast_3d(angles)
        repeated = (directions.unsqueeze(1) == directions.unsqueeze(2)).all(-1).tril(-1).any(-1)
        found = observation.wanted & directions.isfinite().all(-1) & ~repeated
        return to_estimate(observation, Sources.towards(observation, directions, found), status)
