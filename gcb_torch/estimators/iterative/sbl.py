"""Sparse Bayesian learning."""

from ...search.observation import Observation
from .base import IterativeEstimator
from .model import Fit, model_forms, residual_noise


class SBL(IterativeEstimator):
    """SBL1 (Gerstoft et al., 2016): γ ← γ √(q / s), which raises the likelihood of Σ.

    After each step, σ² is what the K highest peaks of γ leave unexplained, tr(P⊥ R) / (N − K).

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

    def start(self, bartlett: Fit, observation: Observation) -> Fit:
        counts = observation.counts.unsqueeze(-1).to(bartlett.noise)
        noise = residual_noise(bartlett, counts, observation)
        return bartlett._replace(noise=noise, item_term=counts)

    def step(self, fit: Fit, observation: Observation) -> Fit:
        forms = model_forms(fit, observation)
        fit = fit.moved_to(fit.powers * (forms.output() / forms.gain()).sqrt(), fit.noise)
        return fit._replace(noise=residual_noise(fit, fit.item_term, observation))

    def _rule(self) -> tuple[str, float, float]:
        return "SBL", 0.0, 0.0
