"""The iterative adaptive approach."""

import torch
from torch import Tensor, nn

from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...refinement.base import Refinement
from ...search.hermitian import eigvalsh, loaded
from ...search.observation import Observation, white_level
from ...search.sensors import zeroed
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
        covariance = loaded(bartlett.covariance, bartlett.noise + rounding)
        return bartlett._replace(covariance=covariance, item_term=self._shortfalls(observation))

    def step(self, fit: Fit, observation: Observation) -> Fit:
        fit = fit._replace(noise=fit.item_term * fit.powers.amin(-1))
        forms = model_forms(fit, observation)
        return fit.moved_to(forms.output() / forms.gain().square(), forms.noise)

    @torch.no_grad()
    def _shortfalls(self, observation: Observation) -> Tensor:
        """`(B, 1)` the shortfall of each item's own sensors, which is at most that of all."""
        shortfall = torch.full_like(observation.covariance.real[..., 0, 0], self._shortfall)
        if observation.sensors is None or not self._shortfall:
            return shortfall * white_level(observation)
        steering, mask = observation.tables.evaluator.steering[0], observation.sensors
        spread = zeroed(steering.mH @ steering, mask) + (~mask * self.grid.size).diag_embed()
        missing = FULL_COVERAGE * self.grid.size - eigvalsh(spread)[:, :1]
        return missing.clamp_min(0) * white_level(observation)

    def _rule(self) -> tuple[str, float, float]:
        return "IAA", 0.0, 0.0
