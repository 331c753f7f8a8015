"""Sparse iterative covariance-based estimation."""

import torch

from ...kernels.jobs import invert
from ...search.hermitian import identity_like, trace
from ...search.observation import Observation
from ...search.sensors import filled, zeroed
from .base import IterativeEstimator
from .model import Fit, model_forms


class SPICE(IterativeEstimator):
    """SPICE+ (Stoica, Babu and Li, 2011), with one noise power for all sensors.

    It minimises ‖Σ^(−1/2) (R − Σ) R^(−1/2)‖², which is convex in γ and σ², and has nothing to tune.
    An item whose R is singular gets the method's other criterion, ‖Σ^(−1/2) (R − Σ)‖².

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
        covariance, sensors = bartlett.covariance, self.array.num_sensors
        rounding = torch.finfo(observation.scale.dtype).eps
        mask = None if observation.sensors is None else observation.sensors.unsqueeze(1)
        regular = covariance if mask is None else filled(covariance, mask)
        inverse, exists = invert(regular, bartlett.noise, rounding)
        exists = exists[..., None, None]
        # tr(R) = N, so the second criterion is the first with R² for R and I for R⁻¹.
        target = torch.where(exists, covariance, covariance @ regular)
        metric = torch.where(exists, inverse, identity_like(inverse)) / sensors
        # The smaller array's metric is over n, and meets steering vectors N / n times as strong.
        metric = metric if mask is None else zeroed(metric, mask)
        noise_weight = trace(metric)
        floor = torch.finfo(metric.dtype).eps * noise_weight.unsqueeze(-1)
        weights = observation.quadratic_form(metric).clamp_min(floor)
        noise = sensors * bartlett.powers.amin(-1)
        return Fit(target, bartlett.powers, noise, weights, noise_weight)

    def step(self, fit: Fit, observation: Observation) -> Fit:
        weights, noise_weight = fit.point_terms, fit.item_term
        forms = model_forms(fit, observation)
        powers = fit.powers * (forms.output() / weights).sqrt()
        noise = forms.noise * (forms.noise_output() / noise_weight).sqrt()
        total = (powers * weights).sum(-1) + noise * noise_weight
        return fit.moved_to(powers / total.unsqueeze(-1), noise / total)

    def _rule(self) -> tuple[str, float, float]:
        return "SPICE", 0.0, 0.0
