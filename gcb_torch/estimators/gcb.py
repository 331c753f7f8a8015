"""The Greedy Capon Beamformer."""

from torch import Tensor

from .._utils.building import overrides
from ..estimate import Estimate
from ..kernels import jobs
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..search.greedy import replay
from ..search.interference import NodeForms
from ..search.observation import Observation
from ..search.peaks import patch_indices
from ..search.sources import Peaks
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
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` searches in a compiled kernel, which takes narrowband CPU tensors;
            `"triton"` in one for CUDA tensors; `"torch"` runs anywhere; `"auto"` takes a kernel
            where it can. Gradients flow in all.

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

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        picks, _, spectrum = jobs.greedy_peaks(observation, not observation.needs_gradient)
        if observation.needs_gradient:
            spectrum = NodeForms.of(replay(observation, picks)).spectrum()
        return spectrum, None

    def _at_once(self, call: jobs.Call) -> Estimate | None:
        refine = call.refine
        if _is_stock(refine, LikelihoodRefinement) and refine.calibration_error == 0:
            return jobs.likelihood_estimate(call)
        return jobs.greedy_estimate(call, _is_stock(refine, ParabolicRefinement))

    def _search(self, observation: Observation, radius: int) -> Peaks:
        if overrides(self, "scan"):
            return super()._search(observation, radius)
        differentiated = observation.needs_gradient
        picks, indices, spectrum = jobs.greedy_peaks(observation, radius > 0 and not differentiated)
        if radius == 0:
            return Peaks(indices)
        points = patch_indices(indices, observation.tables.topology, radius)
        if differentiated:
            steering = observation.steering_at(points.flatten(1))
            values = replay(observation, picks).spectrum_at(steering)
        else:
            values = spectrum.gather(1, points.flatten(1))
        return Peaks(indices, values.reshape(points.shape))


def _is_stock(refine: object, kind: type) -> bool:
    """Whether a refinement is of this kind, and replaces nothing that a kernel stands for."""
    return isinstance(refine, kind) and not overrides(
        refine, "__call__", "forward", "radius", "precise"
    )
