"""GCB that picks each source anew beside the others, by the likelihood or by a learned score."""

import warnings
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from .._utils.building import overrides
from .._utils.tensors import whole_number
from ..estimate import Estimate
from ..geometry.arrays import SensorArray
from ..geometry.grids import Grid
from ..layers.score import LearnedScore, mismatch
from ..refinement.base import Refinement
from ..refinement.parabolic import ParabolicRefinement
from ..search.cyclic import CyclicFilling, likelihood_scan
from ..search.features import Lattice
from ..search.greedy import fill
from ..search.iteration import choose
from ..search.learned import LearnedScan
from ..search.observation import Observation, in_working_precision
from ..search.sources import Sources, directions_in, to_estimate
from ..search.uncorrelated import fit_model, identifiable
from .base.estimator import Estimator

# A score rejects refined directions that it finds less likely than its own by more than this many
# nats for each source. The true ones are, on average, by half a nat. The limit grows by the factor
# by which the refinement lowers the unexplained power: at a high SNR, that is better evidence.
MAX_SURPRISE = 1.0
# About how many numbers a score and its features hold, for each lattice point and matrix entry.
SCORE_COPIES = 128


class CyclicGCB(Estimator):
    """GCB that picks by the gain in likelihood, or by a score, and then picks each source anew.

    With Q = σ² I + Σ γ a aᴴ over the other sources, a source goes to the highest point of

        aᴴ Q⁻¹ R Q⁻¹ a / aᴴ Q⁻¹ a,

    which is where it raises the likelihood of uncorrelated sources most. The powers and the noise
    are fitted before each pick. After K picks, each sweep takes every source out and picks it
    again. Nothing is projected away, so on a sparse array K may exceed N, with no coarray.

    Its `spectrum` is the upper envelope of those from which the sources were last picked: that
    ratio, or a score's probabilities. The search runs in PyTorch, in the device's widest precision.

    Args:
        array: the sensors, at one wavelength.
        num_sources: K. On a line it may be as large as the number of distinct spacings between
            sensors. From K = N on, the powers are those in Q, and only `ParabolicRefinement` works.
        sweeps: how often each source is picked anew.
        score: a `LearnedScore`, or a module of your own with its input and output.
        stop: whether the score also decides how many sources there are, up to K.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the picks off the grid. With a score, an item keeps its picks
            where the score rejects the refined directions, as it does those that clutter has drawn.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: what the refinement may use.

    Examples:
        >>> from gcb_torch import CyclicGCB, SensorArray
        >>> from gcb_torch.simulation import model_covariance
        >>> array = SensorArray([[0, -0.5 * place] for place in (0, 1, 4, 6)])
        >>> covariance = model_covariance(array.steering([-50.0, -20.0, 0.0, 30.0]), powers=1.0)
        >>> CyclicGCB(array, 4, sweeps=6)(covariance).angles.round().tolist()
        [-50.0, -20.0, 0.0, 30.0]
    """

    spectrum_is_power = False

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        sweeps: int = 2,
        score: nn.Module | None = None,
        stop: bool = False,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array, num_sources, grid=grid, refine=refine, weighting=weighting, backend=backend
        )
        if score is not None and not isinstance(score, nn.Module):
            raise TypeError(f"score must be a module such as LearnedScore(), got {score!r}")
        self.sweeps, self.score, self.stop = whole_number(sweeps, "sweeps", 0), score, bool(stop)
        self._check_parts()
        # Each source's spectrum is kept, in double precision.
        self._copies = 2 * (self._copies + 2 * self.num_sources)
        if isinstance(score, LearnedScore) and (message := mismatch(score, array, self.grid)):
            warnings.warn(message, stacklevel=2)
        if score is not None:
            held = self._lattice.space.grid.size + array.num_sensors**2
            self._copies += SCORE_COPIES * held // self.grid.size

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        spectra = self._filled(observation).spectra
        return torch.stack(list(spectra.values())).amax(0), None

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, sweeps={self.sweeps}, stop={self.stop}"

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._space)

    def _checked_num_sources(self, num_sources: int) -> int:
        count, sensors = whole_number(num_sources, "num_sources"), self.array.num_sensors
        if count < sensors or self.array.num_bins:
            return super()._checked_num_sources(count)
        tables = self._space.tables(torch.empty(0, dtype=torch.complex128))
        if count > (most := max(identifiable(tables, min(count, sensors**2)), sensors - 1)):
            raise ValueError(
                f"num_sources must be at most {most} for these {sensors} sensors on this grid, got "
                f"{count}: more need a sparser array"
            )
        return count

    def _check_parts(self) -> None:
        """The parts may be replaced, so each call checks them again."""
        if self.stop and self.score is None:
            raise ValueError("stop needs a score: pass one, or count with find_sources")
        crowded = self.num_sources >= self.array.num_sensors
        if crowded and not isinstance(self.refine, ParabolicRefinement | None):
            raise ValueError(
                f"{type(self.refine).__name__} needs fewer sources than sensors: use "
                "ParabolicRefinement"
            )

    def _filled(self, observation: Observation) -> CyclicFilling:
        self._check_parts()
        scan = likelihood_scan if self.score is None else learned_scan(self)
        filling = CyclicFilling(in_working_precision(observation), scan)
        for _ in fill(filling, self.num_sources, self.sweeps):
            pass
        return filling

    def _estimate(self, observation: Observation) -> Estimate:
        if overrides(self, "scan"):
            return super()._estimate(observation)
        radius = self.refine.radius if self.refine else 0
        judged = self.score is not None and not isinstance(self.refine, ParabolicRefinement | None)
        with torch.set_grad_enabled(torch.is_grad_enabled() and (radius > 0 or judged)):
            filling = self._filled(observation)
        wide, picked = filling.observation, filling.picks >= 0
        if self.stop:
            observation = replace(observation, counts=picked.sum(-1))
        estimate = self._finish(observation, filling.peaks(radius, observation.scale.dtype))
        directions = directions_in(estimate, self.grid).to(filling.directions.dtype)
        if self.num_sources >= self.array.num_sensors:
            # Least squares cannot part so many powers.
            _, powers, noise = fit_model(wide, directions, estimate.found)
            sources = Sources(directions, estimate.found, powers, noise[..., 0])
            return to_estimate(observation, sources, None)
        if not judged:
            return estimate
        unrefined = to_estimate(
            observation, Sources.towards(wide, filling.directions, picked), None
        )
        with torch.no_grad():
            surprise = partial(learned_scan(self).surprise, wide)
            excess = surprise(directions, estimate.found) - surprise(filling.directions, picked)
        rejected = excess * estimate.noise_power > MAX_SURPRISE * unrefined.noise_power
        return choose(rejected, unrefined, estimate)


def learned_scan(estimator: CyclicGCB) -> LearnedScan:
    """How an estimator that has a score picks."""
    assert estimator.score is not None
    return LearnedScan(estimator.score, estimator._lattice, estimator.stop)
