"""What all estimators share: checks, batching, refinement and the result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..._utils.devices import full_precision
from ..._utils.tensors import TensorLike, as_tensor, needs_gradient
from ...estimate import Estimate
from ...geometry.arrays import SensorArray
from ...geometry.grids import Grid
from ...kernels import runtime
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
from ...search.sources import Peaks, peaks_of, sources_at, to_estimate
from ...search.tables import SearchSpace

Result = TypeVar("Result")

# The methods that a user may replace, in any of the estimators.
HOOKS = ("scan", "solve", "start", "step")


class Estimator(nn.Module):
    """The base of all direction estimators.

    A subclass writes `scan`, which gives a spectrum. The base checks the input, works through the
    batch, finds the peaks, refines them, and fits the powers. For a method that needs no grid,
    subclass `GridlessEstimator`.

    The compiled kernels serve only this package's own classes. A subclass of any of them runs in
    PyTorch, through whatever it overrides.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid.
        weighting: a `DiagonalWeighting`, for sensors of unequal gain, phase or noise.
        backend: `"numba"` works in compiled CPU kernels, `"torch"` runs anywhere, and `"auto"`
            takes the kernels where it can, once they have been compiled in the background.
            Gradients flow in all.
    """

    #: Whether the method takes the `(..., F, N, N)` covariances of a wideband array.
    wideband: bool = False
    #: Whether the spectrum is a power, which scales with the covariance.
    spectrum_is_power: bool = True
    # About how many tensors of the spectrum's size the method holds at once.
    _copies = COPIES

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
        self.num_sources = check_num_sources(num_sources, array.num_sensors, self.grid.size)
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
        self.weighting = weighting

    def __setattr__(self, name: str, value: Any) -> None:
        # The tables were made from these, and a saved model would be rebuilt from the new ones.
        if name in ("array", "grid") and hasattr(self, name):
            raise AttributeError(f"an estimator's {name} is fixed: build a new estimator")
        if name == "weighting" and not (value is None or callable(value)):
            raise TypeError(
                f"weighting must be a module, got {type(value).__name__}: "
                "pass DiagonalWeighting(N), or DiagonalWeighting.known(gains)"
            )
        super().__setattr__(name, value)

    def forward(self, covariance: TensorLike, num_sources: TensorLike | None = None) -> Estimate:
        """Find the sources.

        Args:
            covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
            num_sources: `(...)` each item's own count, from 0 to K, as `count_sources` gives it.
                The places beyond an item's count are not found.
        """
        return self._map(self._estimate, covariance, num_sources)

    def spectrum(self, covariance: TensorLike, num_sources: TensorLike | None = None) -> Tensor:
        """The `(..., *grid.shape)` spectrum whose peaks are the answer; 0 for a bad item."""
        return self._map(self._spectrum, covariance, num_sources)

    def scan(self, observation: Observation) -> tuple[Tensor, Tensor | None]:
        """The method itself.

        Returns:
            The `(B, M)` spectrum on the flattened grid, which must not be negative, and either a
            `(B,)` tensor of `Status` values or None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define scan(observation)")

    def extra_repr(self) -> str:
        return f"num_sources={self.num_sources}, grid={self.grid}"

    def _is_stock(self) -> bool:
        """Whether this is one of the package's classes, with no hook replaced on the instance."""
        return type(self).__module__.startswith("gcb_torch.") and not any(
            hook in self.__dict__ for hook in HOOKS
        )

    def _overrides_scan(self) -> bool:
        """Whether `scan` is a user's, for methods that need more from a search than a spectrum."""
        return "scan" in self.__dict__ or not type(self).scan.__module__.startswith("gcb_torch.")

    def _use_kernels(self, covariance: Tensor) -> bool:
        return runtime.usable(self.backend, covariance) and self._is_stock()

    def _takes_raw_input(self, covariance: Tensor) -> bool:
        """Whether a kernel may take the input as it came, with no step in PyTorch."""
        space = self._space
        plain = space.plane and not (
            space.learnable or self.array.num_bins or needs_gradient(covariance)
        )
        return plain and self.weighting is None and self._use_kernels(covariance)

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
        # Whatever this class is, a refinement may use the kernel that was written for it.
        usable = not self.array.num_bins and runtime.usable(self.backend, observation.covariance)
        observation = replace(observation, use_kernels=usable)
        if self.refine is None:
            sources = sources_at(observation, peaks.indices)
        elif self.refine.precise:
            sources = self.refine(in_widest_precision(observation), peaks)
        else:
            sources = self.refine(observation, peaks)
        return to_estimate(observation, sources, peaks.status)

    def _spectrum(self, observation: Observation) -> Tensor:
        return self._on_grid(observation, self._checked_scan(observation)[0])

    def _on_grid(self, observation: Observation, spectrum: Tensor) -> Tensor:
        """A `(B, M)` spectrum in the input's unit and the grid's shape, with 0 at any nulls."""
        unit = observation.scale.sum(-1) if self.spectrum_is_power else observation.status == 0
        spectrum = spectrum.clamp_min(0) * unit.unsqueeze(-1)
        visible = observation.tables.topology.visible
        return (spectrum if visible is None else spectrum * visible).unflatten(-1, self.grid.shape)

    def _map(
        self,
        work: Callable[..., Result],
        covariance: TensorLike,
        num_sources: TensorLike | None,
        *extras: Tensor,
    ) -> Result:
        """Do the work chunk by chunk, and give each tensor of its result the input's batch axes.

        `work` gets each chunk's observation, and its part of the extras, which have the batch's
        axes.
        """
        matrices = as_covariance(covariance, self.array.num_sensors, self.array.num_bins)
        batch = matrices.shape[: -3 if self.array.num_bins else -2]
        matrices = matrices.reshape(-1, self.array.num_bins or 1, *matrices.shape[-2:])
        counts = self._counts(num_sources, batch, matrices.device)
        with full_precision(matrices.device), runtime.using(self.backend):
            flat = [
                extra.reshape(matrices.shape[0], *extra.shape[len(batch) :]) for extra in extras
            ]
            parts = [
                work(observation, *(extra[items] for extra in flat))
                for items, observation in self._observe(matrices, counts)
            ]

        def join(*tensors: Tensor) -> Tensor:
            whole = torch.cat(tensors) if len(tensors) > 1 else tensors[0]
            return whole.reshape((*batch, *whole.shape[1:]))

        return pytree.tree_map(join, *parts)

    def _observe(
        self, matrices: Tensor, counts: Tensor | None
    ) -> Iterator[tuple[slice, Observation]]:
        tables = self._space.tables(matrices)
        if torch.compiler.is_compiling():
            yield slice(None), observe(matrices, tables, self.num_sources, counts, self.weighting)
            return
        use_kernels = not self.array.num_bins and self._use_kernels(matrices)
        size = chunk_size(matrices, self.grid.size, self._copies)
        if any(map(_mixes_items, self.modules())):
            size = max(len(matrices), 1)
        for start in range(0, max(len(matrices), 1), size):
            part = slice(start, start + size)
            some = None if counts is None else counts[part]
            chunk = matrices[part]
            yield part, observe(chunk, tables, self.num_sources, some, self.weighting, use_kernels)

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
