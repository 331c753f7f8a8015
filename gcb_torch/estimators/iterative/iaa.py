"""The iterative adaptive approach."""

import torch
from torch import nn

from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...refinement.base import Refinement
from ...search.hermitian import loaded
from ...search.observation import Observation
from .base import IterativeEstimator
from .model import Fit, model_forms

# A grid stands for white noise if no eigenvalue of A Aᴴ / M is under this. A ULA's least is 2 / π.
FULL_COVERAGE = 0.5


class IAA(IterativeEstimator):
    """IAA (Yardibi et al., 2010): γ ← q / s², from the Bartlett spectrum.

    It works with coherent sources and with one snapshot. Its model has no noise term, because the
    grid's own steering vectors stand for the noise. Where they cannot, as on a sector or with
    closely spaced sensors, white noise at the spectrum's lowest level makes up the difference.

    Args:
        array: the sensors, narrowband.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid.
        max_iterations: an item that needs more steps gets `Status.NOT_CONVERGED`.
        tolerance: an item stops once a step changes its spectrum by this fraction, in the 1-norm.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` for the CPU kernels, `"torch"`, or `"auto"` for the kernels if possible.
    """

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        max_iterations: int = 50,
        tolerance: float = 1e-2,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array,
            num_sources,
            grid=grid,
            refine=refine,
            max_iterations=max_iterations,
            tolerance=tolerance,
            weighting=weighting,
            backend=backend,
        )
        with torch.no_grad():
            like = torch.zeros((), dtype=torch.complex128)
            steering = self._space.tables(like).evaluator.steering[0]
            coverage = float(torch.linalg.eigvalsh(steering.mH @ steering)[0])
        self._shortfall = max(FULL_COVERAGE * self.grid.size - coverage, 0.0)

    def start(self, bartlett: Fit, observation: Observation) -> Fit:
        # Rounding leaves a singular R with negative eigenvalues, which no Σ could settle on.
        rounding = torch.finfo(observation.scale.dtype).eps * self.array.num_sensors**0.5
        return bartlett._replace(covariance=loaded(bartlett.covariance, bartlett.noise + rounding))

    def step(self, fit: Fit, observation: Observation) -> Fit:
        fit = fit._replace(noise=self._shortfall * fit.powers.amin(-1))
        forms = model_forms(fit, observation)
        return fit.moved_to(forms.output() / forms.gain().square(), forms.noise)

    def _rule(self) -> tuple[str, float, float]:
        return "IAA", self._shortfall, 0.0
