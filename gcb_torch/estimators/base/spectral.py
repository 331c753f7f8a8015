"""What Bartlett, Capon and MUSIC share: a spectrum that is one quadratic form or its reciprocal."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ... import kernels
from ..._utils.tensors import TensorLike
from ...estimate import Estimate, Status
from ...kernels.linalg import MAX_KERNEL_SIZE
from ...kernels.runtime import attempt, using
from ...search.hermitian import trace
from ...search.observation import Observation
from ...search.screening import as_covariance
from ...search.sources import Peaks
from ...search.tables import Tables
from .estimator import Estimator

# The kernels get at most this many numbers at a time.
KERNEL_CHUNK = 2**21


class SpectralEstimator(Estimator):
    """The base of the methods whose spectrum is aᴴ R a, or 1 / aᴴ H a for a matrix H made from R.

    The arguments are those of `Estimator`.
    """

    wideband = True

    def forward(self, covariance: TensorLike, num_sources: TensorLike | None = None) -> Estimate:
        array, sensors = self.array, self.array.num_sensors
        matrices = as_covariance(covariance, sensors, array.num_bins)
        plain = self.refine is None and num_sources is None and sensors <= MAX_KERNEL_SIZE
        done = attempt(
            plain and self._takes_raw_input(matrices), lambda: self._in_kernels(matrices)
        )
        return done or super().forward(matrices, num_sources)

    forward.__doc__ = Estimator.forward.__doc__

    def _in_kernels(self, matrices: Tensor) -> Estimate:
        """They screen and scale for themselves, so nothing is left for PyTorch to do."""
        tables, (*batch, sensors, _) = self._space.tables(matrices), matrices.shape
        with using(self.backend):
            parts = [
                self._kernel_search(part, torch.full((len(part),), self.num_sources), tables)[0]
                for part in matrices.reshape(-1, sensors, sensors).split(KERNEL_CHUNK // sensors**2)
            ]
        whole = pytree.tree_map(lambda *some: torch.cat(some), *parts) if parts[1:] else parts[0]
        return pytree.tree_map(lambda field: field.reshape((*batch, *field.shape[1:])), whole)

    def _null_matrix(
        self, covariance: Tensor, counts: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        """H, if the method has one, and the `(...)` mask of where it exists, if it may not."""
        return None, None

    def _search(self, observation: Observation, radius: int) -> Peaks:
        plain = observation.taper is None and observation.tables.topology.visible is None
        plain = plain and not self._space.learnable
        arguments = (observation.covariance.detach()[:, 0], observation.counts, observation.tables)
        allowed = plain and observation.use_kernels and not radius
        if not (done := attempt(allowed, lambda: self._kernel_search(*arguments))):
            return super()._search(observation, radius)
        estimate, peaks = done
        # A refinement may yet find the sources that had no peak.
        return Peaks(peaks, status=estimate.status * (estimate.status == Status.NEEDS_LOADING))

    def _kernel_search(
        self, covariance: Tensor, counts: Tensor, tables: Tables
    ) -> tuple[Estimate, Tensor]:
        null_matrix, exists = self._null_matrix(covariance, counts)
        search = kernels.spectrum.search
        if exists is None or exists.all():
            return search(covariance, null_matrix, counts, tables, self.num_sources)
        estimate, peaks = search(covariance, null_matrix, counts * exists, tables, self.num_sources)
        singular = ~exists & (estimate.status == Status.OK)
        status = estimate.status.masked_fill(singular, Status.NEEDS_LOADING.value)
        return replace(estimate, status=status), peaks


def null_spectrum(null_matrix: Tensor, observation: Observation) -> Tensor:
    """`(B, F, M)` aᴴ H a, kept above its own rounding error, which at a source may exceed it."""
    floor = trace(null_matrix.detach()) * torch.finfo(null_matrix.dtype).eps
    return observation.quadratic_form(null_matrix).clamp_min_(floor.unsqueeze(-1))
