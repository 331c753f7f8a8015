"""What Bartlett, Capon and MUSIC share: a spectrum that is one quadratic form or its reciprocal."""

import torch
from torch import Tensor

from ...estimate import Estimate
from ...kernels import jobs
from ...search.hermitian import trace
from ...search.observation import Observation
from ...search.sources import Peaks
from .estimator import Estimator


class SpectralEstimator(Estimator):
    """The base of the methods whose spectrum is aᴴ R a, or 1 / aᴴ H a for a matrix H made from R.

    The arguments are those of `Estimator`.
    """

    wideband = True

    def _at_once(self, call: jobs.Call) -> Estimate | None:
        return jobs.spectral_estimate(call, self._null_matrix)

    def _null_matrix(
        self, covariance: Tensor, counts: Tensor, sensors: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """H, if the method has one, and the `(...)` mask of where it exists, if it may not.

        `sensors` is `(..., N)`, or None if that is not known. Missing ones have rows of zeros.
        """
        return None, None

    def _null_matrices(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        """`_null_matrix` of each bin, in the input's precision, which decides what is singular."""
        counts = observation.counts.unsqueeze(-1).expand_as(observation.scale)
        sensors = None if observation.sensors is None else observation.sensors.unsqueeze(1)
        covariance = observation.covariance.to(observation.unscaled.dtype)
        matrix, exists = self._null_matrix(covariance, counts, sensors)
        assert matrix is not None
        return matrix, exists

    def _search(self, observation: Observation, radius: int) -> Peaks:
        done = jobs.spectral_peaks(observation, radius, self._null_matrix)
        return done or super()._search(observation, radius)


def null_spectrum(null_matrix: Tensor, observation: Observation) -> Tensor:
    """`(B, F, M)` aᴴ H a, kept above its own rounding error, which at a source may exceed it."""
    floor = trace(null_matrix.detach()) * torch.finfo(null_matrix.dtype).eps
    forms = observation.quadratic_form(null_matrix.to(observation.covariance.dtype))
    return forms.clamp_min_(floor.unsqueeze(-1))
