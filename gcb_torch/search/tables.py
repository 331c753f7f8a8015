"""An array and a grid together, with the tables that follow from them."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._utils.devices import on_host, resident, widest_real, working_real
from ..geometry.angles import unit_vectors
from ..geometry.arrays import SensorArray, has_parameters, has_plane_waves, phase_positions_like
from ..geometry.axes import ANGLES, wrapped
from ..geometry.default_grids import MAX_STEP_SCALES, default_grid, grid_scales
from ..geometry.grids import AzimuthGrid, Grid
from ..geometry.response import GeneralResponse, Response, azimuth_scale
from .ambiguity import ambiguity, folding
from .forms import FormEvaluator, LineEvaluator, general_evaluator
from .peaks import Topology, find_topology

# 2 GiB in complex128.
MAX_STEERING_ENTRIES = 2**27
# The longest step of a search, in radians, for arrays so small that a beamwidth is no limit.
MAX_STEP = 0.3
# A steering vector with less than this share of the longest one's power is a null.
NULL_GAIN = 1e-10
# The coarse grid's step: this many angular scales and at most so many degrees; twice that on a
# grid with more than one axis.
COARSE_STEP_SCALES, MAX_COARSE_STEP = 0.22, 1.5
# Tables are computed this many numbers at a time.
PIECE = 2**22


@dataclass(frozen=True)
class Tables:
    """What a search needs, on one device and in one precision.

    Attributes:
        grid: the grid.
        directions: `(M, D)` its points, with azimuths in (−180, 180].
        response: the array's, for directions off the grid.
        evaluator: holds the steering vectors, and evaluates quadratic forms at them.
        topology: the neighbours of each point.
        seeds: `(S,)` grid points about a third of a beam apart, from which a search can start.
        beams: about how many independent chances noise has to make a peak on the grid.
        longest_step: of a search, in local coordinates: about a third of a beam.
        frequencies: `(F,)` those of the bins, over the highest.
        coarse: the same with a step that suits a search which ends off the grid, and with the
            response in the tables' own precision. None in those tables themselves.
        space: what built them.
        kernel_tables: a cache of the same tables in the kernels' layout.
    """

    grid: Grid
    directions: Tensor
    response: Response
    evaluator: FormEvaluator
    topology: Topology
    seeds: Tensor
    beams: float = 1.0
    longest_step: float = MAX_STEP
    frequencies: Tensor | None = None
    coarse: "Tables | None" = None
    space: "SearchSpace | None" = None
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
            AzimuthGrid(0, 0, 1), empty, Response(positions), evaluator, topology, topology.ends[:0]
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
                f"grid must be a grid such as AzimuthGrid or SphereGrid, got {type(grid).__name__}"
            )
        self.array, self.grid = array, grid or default_grid(array)
        _check_axes(array, self.grid)
        check_table_size((array.num_bins or 1) * array.num_sensors * self.grid.size)
        self.plane, self.learnable = has_plane_waves(array), has_parameters(array)
        self._uniform = self.plane and array.is_uniform_line()
        self._scales = grid_scales(array, self.grid)
        # The scales are a mean over the bins, but a step must suit the highest.
        lengths = array.wavelength.detach().cpu().double().reshape(-1)
        self._frequencies = lengths.min() / lengths
        spread = float(self._frequencies.square().mean().sqrt())
        angular = azimuth_scale(self.grid.axes, self._scales)
        self._longest_step = min(math.radians(angular) * spread, MAX_STEP)
        for axis, scale in zip(self.grid.axes, self._scales, strict=True):
            if axis.step > MAX_STEP_SCALES * scale and axis.name != "elevation":
                remedy = f"a step of at most {scale:.2g}°" if axis.unit == "°" else "a larger count"
                warnings.warn(
                    f"the grid's step of {axis.step:g}{axis.unit} can miss this array's beams, "
                    f"which no refinement mends; use {remedy}",
                    stacklevel=4,
                )
        step = min(COARSE_STEP_SCALES * angular * spread, MAX_COARSE_STEP)
        self._coordinates = self.grid.coordinates()
        self._coarse_grid = self.grid.coarser(step * min(len(self.grid.shape), 2))
        self._cache: dict[tuple[torch.device, torch.dtype, torch.dtype], Tables] = {}
        self._state = self._held_values()
        with torch.no_grad():
            tables = self.tables(torch.empty(0, dtype=torch.complex64, device="cpu"))
        if not tables.evaluator.steering.isfinite().all():
            raise ValueError(
                f"{type(array).__name__}.steering gives NaN or Inf on the grid: narrow the grid to "
                "where it is defined"
            )
        found = ambiguity(array, self.grid, tables.directions, tables.topology)
        if message := found or (grid is None and folding(array, self.grid)):
            warnings.warn(message, stacklevel=4)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def tables(self, like: Tensor) -> Tables:
        """The tables on the device, and in the precision, of a complex tensor."""
        key = (like.device, like.dtype, working_real(like))
        if self.learnable or (not self.plane and has_parameters(self.array)):
            return self._build(*key)
        if self._state and not torch.compiler.is_compiling():
            state = self._held_values()
            if not all(map(torch.equal, self._state, state)):
                self._state, self._cache = state, {}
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

    def _held_values(self) -> list[Tensor]:
        """Copies of the array's buffers and frozen parameters, which may be loaded or changed."""
        held = () if self.plane else (*self.array.parameters(), *self.array.buffers())
        flat = [each.detach().flatten() for each in held]
        if len({each.device for each in flat}) == 1 and not flat[0].is_cpu:
            flat = [torch.cat(flat)]  # So that the host waits only once.
        values = [each.cpu().to(torch.complex128) for each in flat]
        return [torch.cat(values)] if values else []

    def _build(self, device: torch.device, dtype: torch.dtype, real: torch.dtype) -> Tables:
        """With the response in the `real` precision."""
        coarse = tables = self._build_on(self.grid, device, dtype, real)
        # Tables that are built for every call are not worth building twice.
        if self._coarse_grid != self.grid and not self.learnable:
            coarse = self._build_on(self._coarse_grid, device, dtype, real)
        response = self._response(device, tables.directions.dtype)
        return replace(tables, coarse=replace(coarse, response=response, kernel_tables={}))

    def _build_on(
        self, grid: Grid, device: torch.device, dtype: torch.dtype, real: torch.dtype
    ) -> Tables:
        # They are computed where the positions are, since the input's device may lack float64.
        # Those that are built for every call are computed on that device, with no upload.
        if device.type != "cpu" and has_parameters(self.array):
            home = self._response(device, real)
        else:
            home = self._response(self.array.positions.device)
        positions = home.phase_positions
        directions = self._coordinates if grid is self.grid else grid.coordinates()
        directions = resident(directions, positions.device, positions.dtype).reshape(grid.size, -1)
        pieces = directions.split(max(PIECE // positions[..., 0].numel(), 1))
        steering = torch.cat([home.vectors(piece).to(dtype) for piece in pieces], dim=1).to(device)
        visible = None
        if isinstance(home, GeneralResponse):
            gains = torch.cat([home.gains(piece, None) for piece in pieces], dim=1).detach()
            null = gains < NULL_GAIN * gains.amax(1, keepdim=True)
            if not on_host(null) or null.any():
                # A null has no direction, but every method needs some vector there.
                steering = torch.where(null.unsqueeze(-1).to(device), 1, steering)
                visible = ~null.all(0).to(device)
        evaluator: FormEvaluator
        if self._uniform:
            phase_step = (positions[:, 1] - positions[:, 0]) @ unit_vectors(directions).T
            evaluator = LineEvaluator(steering, phase_step)
        else:
            evaluator = general_evaluator(steering, reused=not self.learnable)

        axes = list(zip(grid.axes, self._scales, strict=True))
        gaps = [
            (min(scale, 30) if axis.name in ANGLES else scale) / axis.step for axis, scale in axes
        ]
        strides = [max(round(gap), 1) for gap in gaps[::-1]]
        points = torch.arange(grid.size, device=device).reshape(grid.shape)
        return Tables(
            grid,
            wrapped(grid.axes, directions).to(device, steering.real.dtype),
            self._response(device, real),
            evaluator,
            replace(self._topology(grid, steering.detach()), visible=visible),
            points[tuple(slice(None, None, stride) for stride in strides)].flatten(),
            # By Rice's formula for the number of maxima of a random process.
            math.prod(1 + (axis.last - axis.first) / (4 * scale) for axis, scale in axes),
            self._longest_step,
            resident(self._frequencies, device, steering.real.dtype),
            space=self,
        )

    def _response(self, device: torch.device, dtype: torch.dtype | None = None) -> Response:
        """For directions on a device; by default in its widest precision."""
        real = dtype or widest_real(device)
        if device.type != "cpu" and has_parameters(self.array):
            positions = phase_positions_like(self.array, torch.empty(0, dtype=real, device=device))
        else:
            positions = self.array.phase_positions()
        positions = (positions - positions.mean(1, keepdim=True)).to(real)
        if self.plane:
            return Response(positions.to(device))
        return GeneralResponse(self.array, positions.to(device), self.grid.axes, self._scales)

    def _topology(self, grid: Grid, steering: Tensor) -> Topology:
        poles, axes = (False, False), grid.axes
        if tuple(axis.name for axis in axes) == ANGLES and axes[1].size > 1:
            highest = axes[1].first + axes[1].step * (axes[1].size - 1)
            poles = (axes[1].first < -90 + 1e-6, highest > 90 - 1e-6)
        # A few bins across the band are enough to tell directions apart.
        last = len(steering) - 1
        bins = sorted({0, last // 3, last * 3 // 4, last})
        unit_steering = torch.cat([steering[index] for index in bins], dim=-1)
        circular = grid.circular and axes[0].name == "azimuth"
        topology = find_topology(unit_steering, grid.shape, circular=circular, poles=poles)
        if grid.circular and not circular:
            # The azimuth is the second axis. Its last point may repeat its first.
            repeats = (axes[1].size - 1) * axes[1].step > 360 - 1e-6
            return replace(topology, row_period=axes[1].size - repeats)
        return topology


def _check_axes(array: SensorArray, grid: Grid) -> None:
    if grid.extra_axis != array.extra_axis:
        raise ValueError(
            f"{type(array).__name__} takes {array.extra_axis or 'nothing'} beside the angles, "
            f"but the grid searches {grid.extra_axis or 'nothing'}: a DistanceGrid goes "
            "with a NearFieldArray, a SpeedGrid with a SlownessArray, and any other axis with an "
            "array that names it as its extra_axis"
        )
    names = [axis.name for axis in grid.axes]
    angles = [name for name in names if name != grid.extra_axis]
    if tuple(angles) != ANGLES[: len(angles)] or len(names) > len(angles) + 1:
        raise ValueError(
            "a grid may have an azimuth, an elevation after it, and one other axis in any place, "
            f"got {names}"
        )


def check_table_size(entries: int) -> None:
    """Refuse a table of steering vectors that would not fit in memory, before making it."""
    if entries > MAX_STEERING_ENTRIES:
        raise ValueError(
            f"bins × sensors × grid points may be at most {MAX_STEERING_ENTRIES:,}, got "
            f"{entries:,}: use a coarser grid, and a refinement for precision"
        )
