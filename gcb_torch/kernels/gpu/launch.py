"""How kernels are declared and launched, and the tables that they read.

A program works on one item at a time, and holds its matrices in registers. These are padded with
zeros: to `SIDE` sensors, and to `PLACES` sources. All other sizes are plain arguments, so a kernel
is compiled only once for each `SIDE`.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor, nn

from ...search.forms import LineEvaluator
from ...search.tables import Tables
from ..runtime import interpreting
from .trial import side_for

# Fewer warps, or loops that fetch ahead, need more registers than a thread has. Unless it is told
# that it may use them all, the assembler spills a few to fit more programs on a processor.
OPTIONS = {"num_warps": 8, "num_stages": 1, **({} if torch.version.hip else {"maxnreg": 255})}
# The columns of a matrix product that a program takes at a time. In the interpreter, an operation
# costs about the same whatever its size.
GPU_TILE, INTERPRETED_TILE = 32, 1024


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with no further variants for the values or the alignment of the arguments."""
    names = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=names)


def launch(function: Any, programs: int, values: dict[str, Any], **more: Any) -> None:
    """Run a kernel, which takes those of the values that its parameters name."""
    values = values | more
    arguments = [values[name] for name in function.arg_names]
    # The interpreter computes in NumPy, where a value that is masked later may be NaN.
    with torch.cuda.device_of(values["covariance"]), np.errstate(all="ignore"):
        function[(programs,)](*arguments, **OPTIONS)


def table_arguments(tables: Tables) -> dict[str, Any]:
    """The tables as the kernels' arguments. Making them needs no wait for the device."""
    if "triton" not in tables.kernel_tables:
        tables.kernel_tables["triton"] = _table_arguments(tables)
    return tables.kernel_tables["triton"]


def _table_arguments(tables: Tables) -> dict[str, Any]:
    evaluator, topology, axes = tables.evaluator, tables.topology, tables.grid.axes
    size, sensors = evaluator.steering.shape[1:]
    side, line = side_for(sensors), isinstance(evaluator, LineEvaluator)

    def padded(values: Tensor) -> Tensor:
        """`(..., N)` values, with zeros up to `SIDE`."""
        return nn.functional.pad(values, (0, side - sensors))

    steering, nodes = (
        padded(torch.stack([rows[0].real, rows[0].imag], dim=1))
        for rows in (evaluator.steering, evaluator.nodes)
    )
    interpolation = evaluator.interpolation if isinstance(evaluator, LineEvaluator) else nodes[0]
    limits = (*axes[0].limits, *(axes[1].limits if axes[1:] else (0, 0)))
    limits += ((axes[0].first + axes[0].last) / 2, tables.longest_step)
    return {
        "SIDE": side,
        "TILE": INTERPRETED_TILE if interpreting() else GPU_TILE,
        "sensors": sensors,
        # `(3, SIDE)` in degrees of phase.
        "positions": padded(tables.response.phase_positions[0].rad2deg().float().T).contiguous(),
        # `(M, 2, SIDE)` real and imaginary parts, to be read one point at a time.
        "steering": steering,
        # `(2, SIDE, Q)` the same at the nodes of `search/forms.py`, to be read many at a time.
        "nodes": nodes.permute(1, 2, 0).contiguous(),
        "num_nodes": len(nodes),
        "line": int(line),
        # `(Q, M)`, which is read only on a line.
        "interpolation": interpolation.contiguous(),
        # `(M, 2)`, with elevations of 0 on a grid of azimuths.
        "grid_directions": nn.functional.pad(tables.directions, (0, 2 - len(axes))).contiguous(),
        "axes": len(axes),
        "size": size,
        "width": axes[0].size,
        "azimuth_step": float(axes[0].step),
        "elevation_step": float(axes[-1].step),
        "ends": topology.ends.int(),
        "south_pole": int(topology.poles[0]),
        "north_pole": int(topology.poles[1]),
        "duplicate_cosine": topology.duplicate_cosine,
        "seeds": tables.seeds.int(),
        "num_seeds": len(tables.seeds),
        # See `scoring.Problem`. A tensor made from a list would wait for the device.
        "limits": torch.stack([steering.new_full((), each) for each in limits]),
    }
