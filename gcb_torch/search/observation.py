"""A batch of covariances in the form that estimators and refinements work on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._utils.devices import memory_budget, widest_real, working_real
from .._utils.tensors import needs_gradient, squared_magnitude, whole_number
from ..estimate import Status
from ..geometry.grids import Grid
from ..geometry.response import normalised
from ..geometry.taper import (
    in_precision,
    is_full,
    is_per_item,
    pulled_back_matrices,
    tapered,
    tapered_covariance,
)
from .screening import divide, mean_diagonal, screen
from .tables import Tables

# Maps `(B, F, N, N)` covariances to ones with white noise, and gives the taper that the steering
# vectors have from then on. `geometry/taper.py` has its shapes.
Weighting = Callable[[Tensor], tuple[Tensor, Tensor]]

# The bytes that a chunk of the batch takes on a CPU, where smaller ones stay closer to the cache.
CPU_MEMORY = 2**26
# About how many real tensors of the spectrum's size a method holds at once, and how many complex
# ones of the covariance's, in double precision.
COPIES, MATRIX_COPIES = 6, 4
# The most matrices in a chunk: CUDA's batched solvers are reported to fail on far larger batches.
MAX_MATRICES = 2**14


@dataclass(frozen=True)
class Observation:
    """A batch of covariances, as the hooks of an `Estimator` or a `Refinement` get it.

    There is always one batch axis B, and one axis F of frequency bins, which is 1 long for a
    narrowband array. The covariances have been checked, weighted and scaled, so a hook needs no
    guard against bad input. The methods allow for any weighting. M is the grid's size, and D is
    the number of its axes. Angles are degrees, and a distance or a speed is given by its
    reciprocal.

    Attributes:
        covariance: `(B, F, N, N)`, each with a mean diagonal of 1. The identity stands in for an
            empty bin or a bad item.
        counts: `(B,)` the number of sources to find; 0 for a bad item.
        num_sources: K, the length of the source axis, which no count exceeds.
        scale: `(B, F)` what each covariance was divided by; 0 where the identity stands in.
        sensors: `(B, N)` the sensors that each item has, or None if all have all. The covariance
            and the steering vectors are zero at the others.

    The other fields are internal, and may change.
    """

    covariance: Tensor
    # The covariance before scaling, for work that needs every digit of the input.
    unscaled: Tensor
    scale: Tensor
    # `(B,)` from `Status`.
    status: Tensor
    counts: Tensor
    num_sources: int
    # What a weighting does to the steering vectors, as in `geometry/taper.py`; or None.
    taper: Tensor | None
    tables: Tables
    # Release 1.1 had this field. It has no effect: `kernels/jobs.py` chooses the back end.
    use_kernels: bool = False
    sensors: Tensor | None = None
    # `(B, ...)` by name: what the caller gave each item, for the networks inside an estimator.
    inputs: Mapping[str, Tensor] | None = None

    @property
    def num_sensors(self) -> Tensor | int:
        """N, or with `sensors` each item's own number, as `(B, 1)` reals."""
        if self.sensors is None:
            return self.covariance.shape[-1]
        return self.sensors.sum(-1, keepdim=True, dtype=self.covariance.real.dtype)

    @property
    def grid(self) -> Grid:
        """The directions that are searched."""
        return self.tables.grid

    @property
    def wanted(self) -> Tensor:
        """`(B, K)` mask of the first `counts` places of each item."""
        return torch.arange(self.num_sources, device=self.counts.device) < self.counts.unsqueeze(-1)

    @property
    def needs_gradient(self) -> bool:
        """Whether autograd is following the covariance, the taper or the sensors' positions."""
        return needs_gradient(self.covariance, self.taper, self.tables.evaluator.steering)

    def detach(self) -> "Observation":
        """The same values, cut off from autograd."""
        taper = None if self.taper is None else self.taper.detach()
        return replace(
            self, covariance=self.covariance.detach(), unscaled=self.unscaled.detach(), taper=taper
        )

    def select(self, items: Tensor | slice) -> "Observation":
        """The observation of the items with these `(B',)` indices."""
        batched = ["covariance", "unscaled", "scale", "status", "counts"]
        batched += ["taper"] if is_per_item(self.taper) else []
        batched += [] if self.sensors is None else ["sensors"]
        parts: dict[str, Any] = {name: getattr(self, name)[items] for name in batched}
        if self.inputs:
            parts["inputs"] = {name: values[items] for name, values in self.inputs.items()}
        return replace(self, **parts)

    def quadratic_form(self, matrices: Tensor) -> Tensor:
        """`(B, F, M)` real aᴴ H a over the grid, for `(B, F, N, N)` Hermitian H. ‖a‖² is N."""
        forms = self.tables.evaluator.form(self.tapered_matrices(matrices))
        gains = self.taper_gains()
        return forms if gains is None else forms / gains

    def model_covariance(self, powers: Tensor) -> Tensor:
        """`(B, F, N, N)` Σ p a aᴴ, for `(B, F, M)` real powers p on the grid."""
        gains = self.taper_gains()
        powers = powers if gains is None else powers / gains
        return tapered_covariance(self.tables.evaluator.synthesize(powers), self.taper)

    def directions_at(self, indices: Tensor) -> Tensor:
        """`(B, P, D)` the directions of `(B, P)` grid points; −1 gives any one."""
        return self.tables.directions[indices]

    def steering_at(self, indices: Tensor) -> Tensor:
        """`(B, F, P, N)` steering vectors at `(B, P)` grid points; −1 gives any one."""
        rows = self.tapered(self.tables.evaluator.steering[:, indices].transpose(0, 1))
        if self.taper is None or self.tables.response.keeps_lengths(self.taper):
            return rows
        return normalised(rows)

    def steering_towards(self, directions: Tensor) -> Tensor:
        """`(B, F, P, N)` steering vectors towards `(B, P, D)` directions."""
        return self.tables.response.vectors(directions, self.taper).to(self.covariance.dtype)

    def taper_gains(self) -> Tensor | None:
        """`([B,] F, M)` the mean |a|² on the grid after the taper, or None if that is always 1."""
        if self.taper is None or self.tables.response.keeps_lengths(self.taper):
            return None
        evaluator, sensors = self.tables.evaluator, self.covariance.shape[-1]
        if self.taper.ndim == 1:
            return squared_magnitude(evaluator.steering) @ (self.taper.square() / sensors)
        gains = evaluator.expand(evaluator.norms_at_nodes(self.taper)) / sensors
        return gains.clamp_min(torch.finfo(gains.dtype).eps)

    def tapered(self, vectors: Tensor) -> Tensor:
        """`(B, F, P, N)` vectors times the taper."""
        return tapered(vectors, self.taper)

    def tapered_matrices(self, matrices: Tensor) -> Tensor:
        """Tᴴ H T, whose form at plain steering vectors is that of H at tapered ones."""
        return pulled_back_matrices(matrices, self.taper)


def observe(
    covariance: Tensor,
    tables: Tables,
    num_sources: int,
    counts: Tensor | None = None,
    weighting: Weighting | None = None,
) -> Observation:
    """Screen, weight and scale `(B, F, N, N)` covariances."""
    unscaled, active, status = screen(covariance)
    if counts is None:
        counts = torch.full_like(status, num_sources)
    else:
        out_of_range = (counts < 0) | (counts > num_sources)
        status = torch.where(out_of_range & (status == 0), Status.BAD_COUNT.value, status)
        active = active & ~out_of_range.unsqueeze(-1)
    taper = None
    if weighting is not None:
        unscaled, taper = weighting(unscaled)
        if is_full(taper) and taper.ndim != 4:
            raise ValueError(
                "this method cannot follow a full noise covariance: pass a DiagonalWeighting, or "
                "give covariances to GCB"
            )
    scale = mean_diagonal(unscaled)
    observation = Observation(
        divide(unscaled, scale),
        unscaled,
        scale * active,
        status,
        counts * (status == 0),
        num_sources,
        taper,
        tables,
    )
    # Towards a strong noise, a full taper leaves forms that single precision would round away.
    return in_widest_precision(observation) if is_full(taper) else observation


def white_level(observation: Observation) -> Tensor | float:
    """The mean diagonal over an item's own sensors: 1, or `(B, 1)` N / n if it lacks some."""
    return observation.covariance.shape[-1] / observation.num_sensors


def in_widest_precision(observation: Observation) -> Observation:
    """The observation in the device's widest precision, scaled afresh so that no digit is lost."""
    return _widened(observation, widest_real(observation.scale.device))


def in_working_precision(observation: Observation) -> Observation:
    """The same for the exhaustive search. For the bounded one, the observation as it is."""
    return _widened(observation, working_real(observation.covariance))


def _widened(observation: Observation, real: torch.dtype) -> Observation:
    space = observation.tables.space
    if observation.covariance.dtype == torch.promote_types(real, torch.complex64) or space is None:
        return observation
    wide = observation.unscaled.to(torch.promote_types(real, torch.complex64))
    return replace(
        observation,
        covariance=divide(wide, mean_diagonal(wide)),
        taper=in_precision(observation.taper, real),
        tables=space.tables(wide),
    )


def on_coarse_grid(observation: Observation) -> Observation:
    """The observation for a search of fixed depth, in the input's precision if it is narrowband.

    The lowest bins of a wideband one barely tell its sources apart, which takes all digits. So
    does a full taper.
    """
    if observation.scale.shape[1] > 1 or is_full(observation.taper):
        observation = in_working_precision(observation)
    elif observation.covariance.dtype != observation.unscaled.dtype:
        assert observation.tables.space is not None
        observation = replace(
            observation,
            covariance=observation.covariance.to(observation.unscaled.dtype),
            taper=in_precision(observation.taper, observation.scale.dtype),
            tables=observation.tables.space.tables(observation.unscaled),
        )
    return replace(observation, tables=observation.tables.coarse or observation.tables)


def steering_derivatives(observation: Observation, directions: Tensor, steering: Tensor) -> Tensor:
    """`(B, F, K D, N)` by the local coordinates, at directions with these steering vectors."""
    response = observation.tables.response
    directions = directions.to(response.phase_positions.dtype)
    derivatives = response.derivatives(directions, steering, observation.taper)
    return derivatives.flatten(2, 3).to(steering.dtype)


def chunk_size(covariance: Tensor, grid_size: int, copies: int = COPIES) -> int:
    """How many of the `(B, F, N, N)` covariances to work on at a time."""
    _, bins, sensors, _ = covariance.shape
    item = copies * grid_size * covariance.element_size() // 2 + MATRIX_COPIES * 16 * sensors**2
    size = memory_budget(covariance.device, CPU_MEMORY) // (bins * item)
    return max(size if covariance.is_cpu else min(size, MAX_MATRICES // bins), 1)


def check_num_sources(num_sources: int, num_sensors: int, grid_size: int) -> int:
    """The number of sources as an int, or an error that says why it cannot be."""
    count = whole_number(num_sources, "num_sources")
    if count >= num_sensors:
        raise ValueError(
            f"num_sources must be less than the number of sensors, {num_sensors}, got {count}"
        )
    if count > grid_size:
        raise ValueError(
            f"num_sources must not exceed the grid's {grid_size} points, got {count}: "
            "use a finer grid"
        )
    return count
