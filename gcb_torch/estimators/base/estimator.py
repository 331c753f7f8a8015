"""What all estimators share: checks, batching, refinement and the result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._utils.building import overrides
from ..._utils.capture import handle_of, into_export, is_compiled, out_of_export
from ..._utils.devices import full_precision
from ..._utils.tensors import TensorLike, as_tensor, joined
from ...estimate import Estimate
from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...geometry.taper import is_full
from ...kernels import jobs, runtime
from ...layers.weighting import NoiseWeighting
from ...refinement.base import Refinement
from ...search.observation import (
    COPIES,
    Observation,
    check_num_sources,
    chunk_size,
    in_widest_precision,
    observe,
)
from ...search.screening import as_covariance
from ...search.sensors import (
    as_mask,
    in_smaller_arrays,
    powered,
    powered_unless_all,
    restricted,
    zeroed,
)
from ...search.sources import Peaks, peaks_of, sources_at, to_estimate
from ...search.tables import SearchSpace, Tables
from .captured import captured, uncaptured

Result = TypeVar("Result")

# The methods that a user may replace, in any of the estimators.
HOOKS = ("scan", "solve", "start", "step")


class Estimator(nn.Module):
    """The base of all direction estimators.

    A subclass writes `scan`, which gives a spectrum. The base checks the input, works through the
    batch, finds the peaks, refines them, and fits the powers. For a method that needs no grid,
    subclass `GridlessEstimator`.

    A subclass keeps the compiled kernels of its base. If it, or the instance, replaces a hook
    (`scan`, `solve`, `start` or `step`), the method runs in PyTorch, through that hook.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` works in compiled CPU kernels, `"triton"` in those for CUDA, and
            `"torch"` runs anywhere. `"auto"` takes the CPU's kernels once they have been compiled
            in the background, and a GPU's once they have passed a trial. Gradients flow in all.
    """

    #: Whether the method takes the `(..., F, N, N)` covariances of a wideband array.
    wideband: bool = False
    #: Whether the spectrum is a power, which scales with the covariance.
    spectrum_is_power: bool = True
    # About how many tensors of the spectrum's size the method holds at once.
    _copies = COPIES
    # Whether the method needs a whole uniform line, and so cannot leave a sensor out.
    _needs_line = False
    # What the operator of `torch.compile` calls.
    _uncaptured = uncaptured

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        # Within the package, estimators may share their tables by passing these as the grid.
        self._space = grid if isinstance(grid, SearchSpace) else SearchSpace(array, grid)
        self.array, self.grid = array, self._space.grid
        self.num_sources = self._checked_num_sources(num_sources)
        if array.num_bins and not self.wideband:
            raise ValueError(
                f"{type(self).__name__} is a narrowband method, but the array has "
                f"{array.num_bins} wavelengths: use GCB, Bartlett, Capon or MUSIC"
            )
        if refine is not None and not isinstance(refine, Refinement):
            raise TypeError(
                f"refine must be a module such as LikelihoodRefinement(), got {refine!r}"
            )
        self.refine, self.backend = refine, runtime.check_backend(backend)
        self.weighting, self._handle = weighting, handle_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = handle_of(self)

    def __setattr__(self, name: str, value: Any) -> None:
        # The tables were made from these, and a saved model would be rebuilt from the new ones.
        if name in ("array", "grid") and hasattr(self, name):
            raise AttributeError(f"an estimator's {name} is fixed: build a new estimator")
        if name == "weighting" and not (value is None or callable(value)):
            raise TypeError(
                f"weighting must be a module, got {type(value).__name__}: "
                "pass DiagonalWeighting(N), DiagonalWeighting.known(gains), or "
                "NoiseWeighting.known(noise_covariance)"
            )
        super().__setattr__(name, value)

    def forward(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
    ) -> Estimate:
        """Find the sources.

        Args:
            covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
            num_sources: `(...)` each item's own count, from 0 to K, as `count_sources` gives it.
                The places beyond an item's count are not found.
            sensors: `(..., N)` booleans, true for the sensors that each item has. It gets the
                answer of that smaller array, whatever the other rows and columns hold. A sensor
                with no power at all is left out too. On a GPU, or where no wait is allowed, that
                happens only if a mask is given.
        """
        if is_compiled():
            return captured(self, "Estimator.forward", covariance, num_sources, sensors)
        space = self._space
        matrices = as_covariance(covariance, space.array.num_sensors, space.array.num_bins)
        mask = self._mask(sensors, matrices)
        call = jobs.Call(
            matrices, space, self.num_sources, num_sources, self.weighting, self.refine, mask
        )
        with runtime.using(self._method_backend()):
            done = self._at_once(call)
        return done or self._map(self._estimate, matrices, num_sources, sensors=mask, padded=True)

    def spectrum(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
    ) -> Tensor:
        """The `(..., *grid.shape)` spectrum whose peaks are the answer; 0 for a bad item."""
        if is_compiled():
            given = covariance, num_sources, sensors
            return captured(self, "Estimator.spectrum", *given, shape=self.grid.shape)
        return self._map(self._spectrum, covariance, num_sources, sensors=sensors, padded=True)

    def scan(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        """The method itself.

        Returns:
            The `(B, M)` spectrum on the flattened grid, which must not be negative, and either a
            `(B,)` tensor of `Status` values or None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define scan(observation)")

    def extra_repr(self) -> str:
        return f"num_sources={self.num_sources}, grid={self.grid}"

    def _checked_num_sources(self, num_sources: int) -> int:
        return check_num_sources(num_sources, self.array.num_sensors, self.grid.size)

    def _method_backend(self) -> str:
        """The back end of the method's own jobs, whose kernels would pass a user's hook by."""
        return "torch" if overrides(self, *HOOKS) else self.backend

    def _at_once(self, call: jobs.Call) -> Estimate | None:
        """The answer, if the method has a compiled job for a whole call and that takes this one."""
        return None

    def _checked_scan(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        result = self.scan(observation)
        shape = (observation.counts.shape[0], self.grid.size)
        return check_hook_result(result, [shape], f"{type(self).__name__}.scan", "a spectrum")

    def _search(self, observation: Observation, radius: int) -> Peaks:
        """The peaks, with the spectrum within `radius` steps of each."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and radius > 0):
            spectrum, status = self._checked_scan(observation)
        return replace(peaks_of(spectrum, observation, radius), status=status)

    def _estimate(self, observation: Observation) -> Estimate:
        return self._finish(
            observation, self._search(observation, self.refine.radius if self.refine else 0)
        )

    def _finish(self, observation: Observation, peaks: Peaks) -> Estimate:
        if self.refine is None:
            sources = sources_at(observation, peaks.indices)
        else:
            given = in_widest_precision(observation) if self.refine.precise else observation
            # Whatever hooks the method has, a refinement may use its own kernel.
            with runtime.using(self.backend):
                sources = self.refine(given, peaks)
        return to_estimate(observation, sources, peaks.status)

    def _spectrum(self, observation: Observation) -> Tensor:
        return self._on_grid(observation, self._checked_scan(observation)[0])

    def _on_grid(self, observation: Observation, spectrum: Tensor) -> Tensor:
        """A `(B, M)` spectrum in the input's unit and the grid's shape, with 0 at any nulls."""
        unit = observation.scale.sum(-1) if self.spectrum_is_power else observation.status == 0
        spectrum = spectrum.clamp_min(0).to(observation.scale.dtype) * unit.unsqueeze(-1)
        visible = observation.tables.topology.visible
        return (spectrum if visible is None else spectrum * visible).unflatten(-1, self.grid.shape)

    def _map(
        self,
        work: Callable[..., Result],
        covariance: TensorLike,
        num_sources: TensorLike | None,
        *extras: Tensor,
        sensors: TensorLike | None = None,
        padded: bool = False,
    ) -> Result:
        """Do the work chunk by chunk, and give each tensor of its result the input's batch axes.

        `work` gets each chunk's observation, and its part of the extras, which have the batch's
        axes. Items that lack sensors come as the smaller arrays that they are, with their counts
        lowered to suit. If `padded`, they keep all N rows and their counts, as `search/sensors.py`
        describes.
        """
        if is_compiled():  # What is no operator stays out of the graph.
            outside = torch.compiler.disable(self._map)
            return outside(work, covariance, num_sources, *extras, sensors=sensors, padded=padded)
        matrices = as_covariance(covariance, self.array.num_sensors, self.array.num_bins)
        batch = matrices.shape[: -3 if self.array.num_bins else -2]
        mask, matrices = self._mask(sensors, matrices), into_export(matrices)
        matrices = matrices.reshape(-1, self.array.num_bins or 1, *matrices.shape[-2:])
        if mask is not None:
            matrices = zeroed(matrices, mask := mask.reshape(-1, 1, mask.shape[-1]))
            mask = powered(matrices, mask[:, 0])
        elif not self._needs_line:
            mask = powered_unless_all(matrices)
        counts = self._counts(num_sources, batch, matrices.device)
        flat = [extra.reshape(matrices.shape[0], *extra.shape[len(batch) :]) for extra in extras]
        if not self.array.num_bins:
            runtime.check_device(self.backend, matrices)
        parts = []
        with full_precision(matrices.device), runtime.using(self._method_backend()):
            tables = self._space.tables(matrices)
            for items, seen in self._observations(matrices, batch, tables, counts):
                if mask is not None:
                    seen = restricted(seen, mask[items], at_most=not padded)
                own = [extra[items] for extra in flat]
                parts.append(work(seen, *own) if padded else in_smaller_arrays(work, seen, *own))
        return out_of_export(matrices, joined(parts, batch))

    def _observations(
        self, matrices: Tensor, batch: torch.Size, tables: Tables, counts: Tensor | None
    ) -> Iterator[tuple[slice, Observation]]:
        """Each chunk of the `(B, F, N, N)` covariances, and its observation."""
        weighting, bins = self.weighting, matrices.shape[1:2] if self.array.num_bins else ()
        # A noise covariance for each item must meet the whole batch, on the batch's own axes.
        whole = isinstance(weighting, NoiseWeighting) and len(weighting.batch_shape) > len(bins)

        def weigh(some: Tensor) -> tuple[Tensor, Tensor]:
            assert weighting is not None
            size = some.shape[-2:]
            given = some.reshape(*batch, *bins, *size) if whole else some
            whitened, taper = weighting(given)
            if is_full(taper):
                taper = taper.expand_as(given).reshape(some.shape) if whole else taper
                taper = taper[(None,) * (4 - taper.ndim)]
            return whitened.reshape(some.shape), taper

        def observed(items: slice) -> Observation:
            some = None if counts is None else counts[items]
            weights = None if weighting is None else weigh
            return observe(matrices[items], tables, self.num_sources, some, weights)

        observation_of = observed(slice(None)).select if whole else observed
        return ((items, observation_of(items)) for items in self._chunks(matrices))

    def _mask(self, sensors: TensorLike | None, matrices: Tensor) -> Tensor | None:
        """The `(..., N)` mask of the sensors, for covariances with the caller's batch axes."""
        if sensors is None:
            return None
        if self._needs_line:
            raise ValueError(
                f"{type(self).__name__} needs a whole line of sensors, so it takes no mask: use "
                "MUSIC or GCB with a refinement"
            )
        batch = matrices.shape[: -3 if self.array.num_bins else -2]
        return as_mask(sensors, (*batch, self.array.num_sensors), matrices.device)

    def _chunks(self, matrices: Tensor) -> list[slice]:
        if torch.compiler.is_compiling() or any(map(_mixes_items, self.modules())):
            return [slice(None)]
        size = chunk_size(matrices, self.grid.size, self._copies)
        return [slice(start, start + size) for start in range(0, max(len(matrices), 1), size)]

    def _counts(
        self, num_sources: TensorLike | None, batch: torch.Size, device: torch.device
    ) -> Tensor | None:
        if num_sources is None:
            return None
        if isinstance(num_sources, int) and not 0 <= num_sources <= self.num_sources:
            raise ValueError(
                f"num_sources must be from 0 to the estimator's {self.num_sources}, got "
                f"{num_sources}: build the estimator for the largest count"
            )
        counts = as_tensor(num_sources, "num_sources")
        if counts.is_floating_point() or counts.is_complex():
            raise TypeError(f"num_sources must hold integers, got {counts.dtype}")
        if counts.ndim and counts.shape != batch:
            raise ValueError(
                f"num_sources must have the batch's shape {tuple(batch)}, got {tuple(counts.shape)}"
            )
        return counts.to(device, torch.int64).expand(batch).reshape(-1)


def space_of(estimator: Estimator) -> SearchSpace:
    """An estimator's tables, which another shares if it is given them as its `grid`."""
    return estimator._space


def _mixes_items(module: nn.Module) -> bool:
    """Whether this is a batch norm that takes its statistics from the whole batch."""
    return hasattr(module, "track_running_stats") and (
        module.training or not module.track_running_stats
    )


def check_hook_result(
    result: Any, shapes: list[tuple[int, ...]], hook: str, what: str
) -> tuple[Tensor, Tensor | None]:
    """The real tensor and the status that a hook returned, or an error that says what was due."""
    values = result[0] if isinstance(result, tuple) and len(result) == 2 else None
    if isinstance(values, Tensor) and values.is_floating_point() and values.shape in shapes:
        return result
    came = (
        f"{values.dtype} {tuple(values.shape)}"
        if isinstance(values, Tensor)
        else type(result).__name__
    )
    raise TypeError(
        f"{hook} must return a pair: {what}, real and of shape {shapes[0]}, and a status or None; "
        f"got {came}"
    )
