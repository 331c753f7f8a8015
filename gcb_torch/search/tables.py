"""An array and a grid together, with the tables that follow from them."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import widest_real
from ..geometry.angles import unit_vectors, wrap_directions
from ..geometry.arrays import SensorArray, angular_scale, steer
from ..geometry.grids import MAX_STEP_SCALES, AzimuthGrid, Grid, default_grid
from .ambiguity import ambiguity, folding
from .forms import FormEvaluator, LineEvaluator, general_evaluator
from .peaks import Topology, find_topology

# 2 GiB in complex128.
MAX_STEERING_ENTRIES = 2**27


@dataclass(frozen=True)
class Tables:
    """What a search needs, on one device and in one precision.

    Attributes:
        grid: the grid.
        directions: `(M, D)` its points in degrees, with azimuths in (−180, 180].
        phase_positions: `(F, N, 3)` 2π p / λ from the array's centre, in the widest precision.
        evaluator: holds the steering vectors, and evaluates quadratic forms at them.
        topology: the neighbours of each point.
        seeds: `(S,)` grid points about a third of a beam apart, from which a search can start.
        beams: about how many independent chances noise has to make a peak on the grid.
        kernel_tables: a cache of the same tables in the kernels' layout.
    """

    grid: Grid
    directions: Tensor
    phase_positions: Tensor
    evaluator: FormEvaluator
    topology: Topology
    seeds: Tensor
    beams: float = 1.0
    kernel_tables: dict[str, Any] = field(default_factory=dict)

    @property
    def manifold(self) -> FormEvaluator:
        """`evaluator`, under the name that estimators written for release 1.0 use."""
        return self.evaluator

    @staticmethod
    def without_geometry(evaluator: FormEvaluator, topology: Topology) -> "Tables":
        """The tables of bare steering vectors, which serve a search but no refinement."""
        empty = evaluator.steering.real.new_empty(0, 0)
        positions = empty.new_empty(1, 0, 3, dtype=widest_real(empty.device))
        return Tables(
            AzimuthGrid(0, 0, 1), empty, positions, evaluator, topology, topology.ends[:0]
        )


class SearchSpace:
    """Builds the tables of an array on a grid, once for each device and precision.

    The tables are not buffers of a module. They follow the input's device and precision, so that
    casting the module cannot round them, and they stay out of its `state_dict`.
    """

    def __init__(self, array: SensorArray, grid: Grid | None) -> None:
        if not isinstance(array, SensorArray):
            raise TypeError(
                f"array must be a SensorArray, got {type(array).__name__}: "
                "wrap positions in SensorArray(positions, wavelength)"
            )
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(
                f"grid must be an AzimuthGrid or a SphereGrid, got {type(grid).__name__}"
            )
        self.array, self.grid = array, grid or default_grid(array)
        check_table_size((array.num_bins or 1) * array.num_sensors * self.grid.size)
        self._uniform, self._scale = array.is_uniform_line(), angular_scale(array)
        if self.grid.step > MAX_STEP_SCALES * self._scale:
            warnings.warn(
                f"the grid's step of {self.grid.step:g}° can miss this array's beams, which no "
                f"refinement mends; use a step of at most {self._scale:.2g}°",
                stacklevel=4,
            )
        self._cache: dict[tuple[torch.device, torch.dtype], Tables] = {}
        tables = self.tables(torch.empty(0, dtype=torch.complex64, device="cpu"))
        found = ambiguity(array, self.grid, tables.directions, tables.topology)
        if message := found or (grid is None and folding(array, self.grid)):
            warnings.warn(message, stacklevel=4)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def tables(self, like: Tensor) -> Tables:
        """The tables on the device, and in the precision, of a complex tensor."""
        if self.array.learnable:
            return self._build(like.device, like.dtype)
        key = (like.device, like.dtype)
        if key in self._cache:
            return self._cache[key]
        if torch.compiler.is_compiling():
            return self._build(*key)
        # Tables made in inference mode could never be used for training.
        with torch.inference_mode(False):
            tables = self._build(*key)
        if type(tables.directions) is Tensor and (
            torch.func.debug_unwrap(tables.directions) is tables.directions
        ):
            self._cache[key] = tables
        return tables

    def _build(self, device: torch.device, dtype: torch.dtype) -> Tables:
        positions = self.array.phase_positions()
        positions = positions - positions.mean(1, keepdim=True)
        directions = self.grid.angles.reshape(self.grid.size, -1).to(positions)
        steering = torch.stack([steer(one, directions).to(dtype)[0] for one in positions.split(1)])
        steering = steering.to(device)
        evaluator: FormEvaluator
        if self._uniform:
            phase_step = (positions[:, 1] - positions[:, 0]) @ unit_vectors(directions).T
            evaluator = LineEvaluator(steering, phase_step)
        else:
            evaluator = general_evaluator(steering, reused=not self.array.learnable)
        directions = wrap_directions(directions)
        points = torch.arange(self.grid.size, device=device).reshape(self.grid.shape)
        stride = max(round(min(self._scale, 30) / self.grid.step), 1)
        return Tables(
            self.grid,
            directions.to(device, steering.real.dtype),
            positions.to(device, widest_real(device)),
            evaluator,
            self._topology(steering.detach()),
            points[(slice(None, None, stride),) * points.ndim].flatten(),
            # By Rice's formula for the number of maxima of a random process.
            math.prod(1 + (last - first) / (4 * self._scale) for first, last in self.grid.ranges()),
        )

    def _topology(self, steering: Tensor) -> Topology:
        poles = (False, False)
        if len(self.grid.shape) == 2 and self.grid.shape[0] > 1:
            lowest = self.grid.ranges()[1][0]
            highest = lowest + self.grid.step * (self.grid.shape[0] - 1)
            poles = (lowest < -90 + 1e-6, highest > 90 - 1e-6)
        # A few bins across the band are enough to tell directions apart.
        last = len(steering) - 1
        bins = sorted({0, last // 3, last * 3 // 4, last})
        unit_steering = torch.cat([steering[index] for index in bins], dim=-1)
        return find_topology(
            unit_steering, self.grid.shape, circular=self.grid.circular, poles=poles
        )


def check_table_size(entries: int) -> None:
    """Refuse a table of steering vectors that would not fit in memory, before making it."""
    if entries > MAX_STEERING_ENTRIES:
        raise ValueError(
            f"bins × sensors × grid points may be at most {MAX_STEERING_ENTRIES:,}, got "
            f"{entries:,}: use a coarser grid, and a refinement for precision"
        )
