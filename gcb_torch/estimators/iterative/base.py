"""What IAA, SPICE, SBL and CGDP share: the start, the loop and the rule that stops it."""

import math

import torch
from torch import Tensor, nn

from ..._utils.tensors import whole_number
from ...estimate import Status
from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...geometry.taper import is_per_item
from ...kernels import jobs
from ...refinement.base import Refinement
from ...search.hermitian import hermitian_part
from ...search.iteration import iterate
from ...search.observation import Observation, in_widest_precision
from ...search.peaks import FLAT_ROUNDINGS
from ..base.estimator import Estimator
from .model import LEAST_POWER, Fit, least_noise


class IterativeEstimator(Estimator):
    """The base of the iterative methods, whose spectrum is γ. Each supplies `step`.

    At a source the quadratic forms are smaller than elsewhere by the scene's whole dynamic range,
    and their errors feed back, so the steps run in double precision wherever the device has it.

    Args:
        max_iterations: an item that needs more steps gets `Status.NOT_CONVERGED`, with the peaks
            of its last step.
        tolerance: an item stops once a step changes γ by this fraction, in the 1-norm.
        backend: as for `GCB`.

    The other arguments are those of `Estimator`.
    """

    _copies = 30

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        max_iterations: int = 1000,
        tolerance: float = 1e-3,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array, num_sources, grid=grid, refine=refine, weighting=weighting, backend=backend
        )
        self.max_iterations = whole_number(max_iterations, "max_iterations")
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"tolerance must be finite and at least 0, got {tolerance}")
        self.tolerance = float(tolerance)

    def start(self, bartlett: Fit, observation: Observation) -> Fit:
        """The first state, from one that holds the Bartlett spectrum and no noise."""
        return bartlett

    def step(self, fit: Fit, observation: Observation) -> Fit:
        """The next state.

        Items leave `fit` as they converge, but stay in `observation`. So take the covariance, and
        all else that belongs to an item, from `fit`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(fit, observation)")

    def scan(self, observation: Observation) -> tuple[Tensor, Tensor]:
        fit, status = self._fit(in_widest_precision(observation))
        return fit.powers[:, 0].to(observation.scale.dtype), status

    def extra_repr(self) -> str:
        limits = f"max_iterations={self.max_iterations}, tolerance={self.tolerance:g}"
        return f"{super().extra_repr()}, {limits}"

    def _fit(self, observation: Observation) -> tuple[Fit, Tensor]:
        """The last state and the `(B,)` status, for an observation in the widest precision."""
        covariance = hermitian_part(observation.covariance)
        powers = observation.quadratic_form(covariance / self.array.num_sensors**2)
        powers = powers.clamp_min_(LEAST_POWER)
        # On a flat spectrum, the steps would only grow peaks from the grid's own unevenness.
        flatness = 1 + FLAT_ROUNDINGS * torch.finfo(observation.scale.dtype).eps
        flat = powers.amax((1, 2)) <= powers.amin((1, 2)) * flatness

        zeros = powers.new_zeros(len(powers), 1)
        first = self.start(Fit(covariance, powers, zeros, powers[..., :0], zeros), observation)
        done = jobs.iterative_fit(
            observation,
            self._rule(),
            first,
            flat,
            least_power=LEAST_POWER,
            least_noise=least_noise(powers.dtype),
            num_sources=self.num_sources,
            max_iterations=self.max_iterations,
            tolerance=float(self.tolerance),
        )
        last, converged = done or self._loop(first, flat, observation)
        return last, (~converged & (observation.counts > 0)) * Status.NOT_CONVERGED.value

    def _loop(self, first: Fit, done: Tensor, observation: Observation) -> tuple[Fit, Tensor]:
        def advance(state: tuple[Fit, Tensor]) -> tuple[tuple[Fit, Tensor], Tensor]:
            fit, items = state
            # Steering vectors of each item's own must leave the batch with it.
            seen = observation.select(items) if is_per_item(observation.taper) else observation
            following = self.step(fit, seen)
            with torch.no_grad():
                change = (following.powers - fit.powers).abs_().sum((1, 2))
                return (following, items), change <= self.tolerance * following.powers.sum((1, 2))

        everyone = torch.arange(done.shape[0], device=done.device)
        (last, _), converged = iterate(advance, (first, everyone), done, self.max_iterations)
        return last, converged

    def _rule(self) -> tuple[str, float, float] | None:
        """The name of `step` in the compiled kernel, with its `constant` and `shape` there."""
        return None
