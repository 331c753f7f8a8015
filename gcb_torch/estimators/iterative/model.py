"""The model Σ = A diag(γ) Aᴴ + σ²I that the iterative methods fit to the covariance R.

Each of their steps needs the same two quadratic forms: the gain s = aᴴ Σ⁻¹ a, and the output
q = aᴴ Σ⁻¹ R Σ⁻¹ a. Tensors keep the core's bin axis, with one bin.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import jobs
from ...search.hermitian import loaded, trace
from ...search.observation import Observation
from ...search.peaks import highest_peaks
from ...search.screening import mean_diagonal
from ...search.sources import fit_powers

# A floor on powers and forms. A multiplicative update cannot leave 0, and √0 has no finite
# gradient.
LEAST_POWER = 1e-18


class Fit(NamedTuple):
    """The state of an iteration.

    Attributes:
        covariance: `(B, 1, N, N)` R.
        powers: `(B, 1, M)` γ.
        noise: `(B, 1)` σ².
        point_terms: `(B, 1, M)` what else a method keeps for each grid point, or `(B, 1, 0)`.
        item_term: `(B, 1)` what else it keeps for each item.
    """

    covariance: Tensor
    powers: Tensor
    noise: Tensor
    point_terms: Tensor
    item_term: Tensor

    def moved_to(self, powers: Tensor, noise: Tensor) -> "Fit":
        """The state with new powers."""
        return self._replace(powers=powers.clamp_min(LEAST_POWER), noise=noise)


@dataclass(frozen=True)
class ModelForms:
    """The two quadratic forms of a model Σ and the data R.

    Attributes:
        inverse: `(B, 1, N, N)` Σ⁻¹.
        whitened: `(B, 1, N, N)` Σ⁻¹ R Σ⁻¹.
        noise: `(B, 1)` the σ² that Σ was given.
    """

    observation: Observation
    inverse: Tensor
    whitened: Tensor
    noise: Tensor

    def gain(self) -> Tensor:
        """`(B, 1, M)` s."""
        return self.observation.quadratic_form(self.inverse).clamp_min_(LEAST_POWER)

    def output(self) -> Tensor:
        """`(B, 1, M)` q."""
        return self.observation.quadratic_form(self.whitened).clamp_min_(LEAST_POWER)

    def noise_output(self) -> Tensor:
        """`(B, 1)` t = tr(Σ⁻¹ R Σ⁻¹)."""
        return trace(self.whitened).clamp_min(LEAST_POWER)


def least_noise(dtype: torch.dtype) -> float:
    """The least σ², over the sources' power. Σ⁻¹ R Σ⁻¹ divides R's rounding by its square."""
    return math.sqrt(torch.finfo(dtype).eps)


def model_of(fit: Fit, observation: Observation) -> tuple[Tensor, Tensor]:
    """`(B, 1, N, N)` Σ, and its `(B, 1)` σ², which is always enough to invert it."""
    signal = observation.model_covariance(fit.powers)
    noise = fit.noise.maximum(least_noise(signal.dtype) * mean_diagonal(signal))
    return loaded(signal, noise), noise


def model_forms(fit: Fit, observation: Observation) -> ModelForms:
    """The forms of a fit's model, at the observation's steering vectors."""
    model, noise = model_of(fit, observation)
    inverse, whitened = jobs.whiten(model, fit.covariance)
    return ModelForms(observation, inverse, whitened, noise)


def residual_noise(fit: Fit, counts: Tensor, observation: Observation) -> Tensor:
    """`(B, 1)` tr(P⊥ R) / (N − K): what each item's `(B, 1)` highest peaks of γ do not explain."""
    peaks = highest_peaks(fit.powers[:, 0], observation.tables.topology, observation.num_sources)
    wanted = torch.arange(observation.num_sources, device=peaks.device) < counts
    steering, found = observation.steering_at(peaks), wanted & (peaks >= 0)
    return fit_powers(fit.covariance, steering, found, observation.num_sensors)[1]
