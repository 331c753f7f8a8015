"""Refinement by maximum likelihood."""

from dataclasses import replace

from torch import Tensor

from ..search.likelihood.search import Depth
from ..search.observation import Observation, in_working_precision
from ..search.sensors import in_smaller_arrays
from ..search.sources import Peaks, Sources
from .base import Refinement
from .leakage import check_calibration_error
from .optimum import likeliest_sources
from .robust import robust_sources


class LikelihoodRefinement(Refinement):
    """Moves all sources together to where they are most likely.

    This removes the estimator's bias, splits merged peaks, and fills in sources for which the
    spectrum had no peak. The noise is taken to be white after any weighting; the sources may be
    correlated at will.

    The search maximises the fit tr(P_A R), with P_A the projector on the sources' steering vectors.
    It adds one source at a time where that explains most, which survives a strong interferer, and
    moves all by a few Gauss–Newton steps after each. The estimator's peaks are its rival. Items
    where the two disagree, or whose sources are coherent or very unequal, get restarts in double
    precision. Off the CPU the work is bounded instead: items with coherent sources are searched
    from 16 more starts side by side, after one wait. `device_limits` chooses between the two.

    Last, it moves towards the nearest optimum of the stochastic likelihood, which is more accurate
    for weak sources that are close or coherent, as far as the fit stays at least that of the
    estimator's peaks. So the fit never gets worse. Sources stay within the grid's range.

    First derivatives go through the optimum, not through the search. Second ones raise.

    Args:
        calibration_error: the RMS relative error of each sensor's response. An ordinary real array
            has about 0.1, which is 0.5 dB and 5°. At 0 the array is taken to be exact, and on a
            real one a source may then be lost beside one that is 20 dB stronger. Above 0, the
            search limits the weight of strong sources, which costs little on an exact array. If K
            is too large, the spare sources then neither split nor move the significant ones.
    """

    def __init__(self, calibration_error: float = 0.0) -> None:
        super().__init__()
        self.calibration_error = check_calibration_error(calibration_error)

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        start, present = observation.directions_at(peaks.indices), peaks.indices >= 0
        if self.calibration_error == 0:
            return likeliest_sources(observation, start, present, Depth.GLOBAL)
        wide = in_working_precision(observation)

        def search(some: Observation, start: Tensor, present: Tensor) -> Sources:
            sources = robust_sources(some, start, present, self.calibration_error)
            # In a smaller array of its own, white noise of the mean power has the level 1.
            packed = wide.covariance.shape[-1] / some.covariance.shape[-1]
            return (
                sources
                if packed == 1
                else replace(sources, noise_power=sources.noise_power * packed)
            )

        return in_smaller_arrays(search, wide, start, present)

    def extra_repr(self) -> str:
        return f"calibration_error={self.calibration_error:g}"
