"""GCB as a function of any steering matrix."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, overload

import torch
from torch import Tensor

from ._utils.devices import full_precision, on_host
from ._utils.tensors import TensorLike, as_complex, joined, squared_magnitude, whole_number
from .kernels import jobs, pytorch, runtime
from .search.forms import general_evaluator
from .search.greedy import last_stage
from .search.observation import Observation, check_num_sources, chunk_size, observe
from .search.peaks import find_topology
from .search.screening import as_covariance
from .search.sources import fit_powers, peaks_of
from .search.tables import Tables, check_table_size

__all__ = ["gcb"]


class Solution(NamedTuple):
    """All that `gcb` can return. The spectrum and the powers carry gradients.

    Attributes:
        indices: `(..., K)` rising grid points; −1, and last, where none was found.
        powers: `(..., K)` each source's p in p a aᴴ, for the columns a as they were given.
        noise_power: `(...)`.
        spectrum: `(..., *grid_shape)` GCB's last spectrum, as for columns with ‖a‖² = N.
    """

    indices: Tensor
    powers: Tensor
    noise_power: Tensor
    spectrum: Tensor


@overload
def gcb(
    covariance: TensorLike,
    steering: TensorLike,
    num_sources: int,
    *,
    grid_shape: Sequence[int] | None = ...,
    backend: str = ...,
    full_output: Literal[False] = ...,
) -> Tensor: ...


@overload
def gcb(
    covariance: TensorLike,
    steering: TensorLike,
    num_sources: int,
    *,
    grid_shape: Sequence[int] | None = ...,
    backend: str = ...,
    full_output: Literal[True],
) -> Solution: ...


def gcb(
    covariance: TensorLike,
    steering: TensorLike,
    num_sources: int,
    *,
    grid_shape: Sequence[int] | None = None,
    backend: str = "auto",
    full_output: bool = False,
) -> Tensor | Solution:
    """The grid points at which the Greedy Capon Beamformer finds sources.

    The steering vectors may be anything: near field, a measured manifold, delay or Doppler. Tables
    are built at each call, so on a plain array the `GCB` module is several times faster.

    Args:
        covariance: `(..., N, N)`. Its device and precision are used.
        steering: `(N, M)`, with neighbouring grid points in neighbouring columns. If the last axis
            comes back to where it began, its ends count as neighbours. The columns' lengths do not
            matter, and a column of zeros is never chosen.
        num_sources: K, with 1 ≤ K < N.
        grid_shape: the grid's axes, in row-major order, if it has more than one.
        backend: `"numba"` for the CPU kernel, `"torch"`, or `"auto"` for the kernel if possible.
        full_output: whether to return a named tuple of `indices`, `powers`, `noise_power` and
            `spectrum`, in place of the indices alone.

    Returns:
        `(..., K)` rising indices from 0 to M − 1; −1, and last, where none was found.

    Examples:
        >>> from gcb_torch import ULA, functional
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([20.0, 50.0]), powers=10.0)
        >>> import torch
        >>> functional.gcb(covariance, ULA(8).steering(torch.arange(0.0, 90, 5)), num_sources=2)
        tensor([ 4, 10])
    """
    columns = as_complex(steering, "steering")
    if columns.ndim != 2:
        raise ValueError(f"steering must be (N, M), got {tuple(columns.shape)}")
    sensors, size = columns.shape
    check_table_size(sensors * size)
    if on_host(columns) and not columns.isfinite().all():
        raise ValueError("steering must be finite, got NaN or Inf")
    matrices = as_covariance(covariance, sensors)
    count = check_num_sources(num_sources, sensors, size)
    shape = (size,) if grid_shape is None else tuple(grid_shape)
    if not shape or math.prod(whole_number(length, "grid_shape") for length in shape) != size:
        raise ValueError(f"grid_shape must multiply to steering's {size} columns, got {shape}")
    runtime.check_device(runtime.check_backend(backend), matrices)

    # The method needs ‖a‖² = N: otherwise its spectrum would favour the shortest vectors.
    tiny = torch.finfo(columns.dtype).tiny
    rows = columns.T / columns.abs().amax(0).clamp_min(math.sqrt(tiny)).unsqueeze(1)
    rows = rows / squared_magnitude(rows).mean(1, keepdim=True).sqrt().clamp_min(math.sqrt(tiny))
    rows = rows.to(matrices).contiguous().unsqueeze(0)
    flat, batch = matrices.reshape(-1, 1, sensors, sensors), matrices.shape[:-2]
    with (
        full_precision(matrices.device),
        torch.set_grad_enabled(full_output and torch.is_grad_enabled()),
        runtime.using("torch" if full_output else backend),
    ):
        topology = find_topology(rows[0].detach(), shape)
        if (points := jobs.greedy_points(flat, topology, rows, count)) is not None:
            return _rising(points, size).reshape(*batch, count)
        tables = Tables.without_geometry(general_evaluator(rows, reused=True), topology)
        chunks = (observe(chunk, tables, count) for chunk in flat.split(chunk_size(flat, size)))
        if full_output:
            gains = squared_magnitude(columns).mean(0).to(rows.real)
            return joined([_solution(chunk, gains, shape) for chunk in chunks], batch)
        peaks = [pytorch.greedy_peaks(chunk, keep_spectrum=False)[1] for chunk in chunks]
        return _rising(joined(peaks, batch), size)


def _solution(observation: Observation, gains: Tensor, shape: tuple[int, ...]) -> Solution:
    spectrum, scale = last_stage(observation).spectrum.clamp_min(0), observation.scale
    indices = _rising(peaks_of(spectrum, observation, 0).indices, len(gains))
    powers, noise = fit_powers(
        observation.covariance, observation.steering_at(indices), indices >= 0
    )
    powers = powers[:, 0] * scale / torch.where(indices >= 0, gains[indices], 1)
    return Solution(indices, powers, (noise * scale)[:, 0], (spectrum * scale).unflatten(-1, shape))


def _rising(indices: Tensor, size: int) -> Tensor:
    ordered = torch.where(indices < 0, size, indices).sort().values
    return torch.where(ordered == size, -1, ordered)
