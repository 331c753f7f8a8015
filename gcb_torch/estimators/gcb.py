"""The Greedy Capon Beamformer."""

import torch
from torch import Tensor

from .. import kernels
from .._utils.tensors import TensorLike
from ..estimate import Estimate
from ..kernels.runtime import attempt, using
from ..refinement.parabolic import ParabolicRefinement
from ..search.greedy import last_stage, replay
from ..search.interference import NodeForms
from ..search.observation import Observation
from ..search.peaks import patch_indices
from ..search.screening import as_covariance
from ..search.sources import Peaks, peaks_of
from .base.estimator import Estimator


class GCB(Estimator):
    """The Greedy Capon Beamformer (Ollila, 2024).

    It starts from white noise, Q = tr(R) / N · I, and K − 1 times adds a source to Q at a peak of

        P(θ) = aᴴ Q⁻¹ R Q⁻¹ a / (aᴴ Q⁻¹ a)².

    The answer is the K highest peaks of the last spectrum. R is never inverted, so one snapshot
    will do, and sources may be coherent. Call it with `(..., N, N)` covariances, or with
    `(..., F, N, N)` for a wideband array, to get an `Estimate` with angles in degrees.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid, such as `LikelihoodRefinement()`.
        weighting: a `DiagonalWeighting`, for sensors of unequal gain, phase or noise.
        backend: `"numba"` searches in a compiled kernel, which takes narrowband CPU tensors;
            `"torch"` runs anywhere; `"auto"` takes the kernel where it can. Gradients flow in all.

    Examples:
        >>> from gcb_torch import GCB, ULA, LikelihoodRefinement
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> gcb = GCB(ULA(8), num_sources=2, refine=LikelihoodRefinement())
        >>> estimate = gcb(covariance)
        >>> estimate.angles.round().tolist(), estimate.powers.round().tolist()
        ([-20.0, 30.0], [10.0, 10.0])
    """

    wideband = True

    def forward(self, covariance: TensorLike, num_sources: TensorLike | None = None) -> Estimate:
        array = self.array
        matrices = as_covariance(covariance, array.num_sensors, array.num_bins)
        parabolic = type(self.refine) is ParabolicRefinement
        plain = (parabolic or self.refine is None) and num_sources is None

        def in_kernel() -> Estimate:
            """It screens, searches, fits and sorts, so nothing is left for PyTorch to do."""
            tables = self._space.tables(matrices)
            with using(self.backend):
                return kernels.api.estimate(matrices, tables, self.num_sources, parabolic)

        done = attempt(plain and self._takes_raw_input(matrices), in_kernel)
        return done or super().forward(matrices, num_sources)

    forward.__doc__ = Estimator.forward.__doc__

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        picks, _, spectrum = greedy_peaks(observation, keep_spectrum=not observation.needs_gradient)
        if observation.needs_gradient:
            spectrum = NodeForms.of(replay(observation, picks)).spectrum()
        return spectrum, None

    def _search(self, observation: Observation, radius: int) -> Peaks:
        if not self._is_stock():
            return super()._search(observation, radius)
        differentiated = observation.needs_gradient
        picks, indices, spectrum = greedy_peaks(
            observation, keep_spectrum=radius > 0 and not differentiated
        )
        if radius == 0:
            return Peaks(indices)
        points = patch_indices(indices, observation.tables.topology, radius)
        if differentiated:
            steering = observation.steering_at(points.flatten(1))
            values = replay(observation, picks).spectrum_at(steering)
        else:
            values = spectrum.gather(1, points.flatten(1))
        return Peaks(indices, values.reshape(points.shape))


def greedy_peaks(
    observation: Observation, keep_spectrum: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """With no gradient: the picks that make up Q, the last spectrum's peaks, and that spectrum."""
    tables = observation.tables
    plain = tables.response.plane or (observation.taper is None and tables.topology.visible is None)
    allowed = observation.use_kernels and plain
    if done := attempt(allowed, lambda: kernels.api.greedy_peaks(observation, keep_spectrum)):
        return done
    with torch.no_grad():
        _, picks, spectrum = last_stage(observation.detach())
    return picks, peaks_of(spectrum, observation, 0).indices, spectrum
