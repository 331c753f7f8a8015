"""What `"auto"` asks of a GPU kernel before it trusts it with a call.

The kernel must give PyTorch's answers on that device, in fixed scenes that leave no room for
doubt. They serve for any array, since its geometry is data to the kernels, and not code. And it
must be the faster of the two on the call itself, which is timed once for each kind of call.
"""

import math
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..._utils.devices import full_precision, may_wait
from ...estimate import Estimate
from ...geometry.arrays import UCA, ULA
from ...geometry.grids import AzimuthGrid, SphereGrid
from ...search.greedy import last_stage
from ...search.likelihood.fixed_depth import fixed_depth_optima
from ...search.likelihood.optima import Optima, interpolate
from ...search.likelihood.starts import rival_fit
from ...search.observation import Observation, chunk_size, observe, on_coarse_grid
from ...search.sources import Sources, peaks_of, sources_at, to_estimate
from ...search.tables import SearchSpace
from .. import pytorch
from ..jobs import Call
from ..runtime import MAX_GPU_SENSORS, NotReady, using

# The scenes' sources, in degrees and in powers over the noise's. A line has no elevations.
AZIMUTHS, ELEVATIONS, POWERS = (-41.3, 2.2, 33.4), (31.0, 52.0, 19.0), (3.0, 10.0, 1.0)
# The correlation of the sources in the scenes where the likelihood takes its restarts.
COHERENCE = 0.7
# Rounding stays several times under this, in degrees and in noise powers. TF32 does not.
TOLERANCE = 1e-3
# Each side is timed this often after a first call, and its least time counts.
TIMINGS = 3

Function = Callable[..., Any]

_failed: set[torch.device] = set()
_agreeing: set[Hashable] = set()
_faster: dict[Hashable, bool] = {}


def side_for(sensors: int) -> int:
    """The side of the kernels' matrices, which selects their code. `tl.dot` needs at least 16."""
    return 16 if sensors <= 16 else MAX_GPU_SENSORS


def if_proven(kernel: Function, problem: Call | Observation, *rest: Any) -> Any:
    """The kernel's result, or `NotReady` unless it has passed its trial on the problem's device.

    After a wrong answer or an error, no kernel runs on that device again.
    """
    device = problem.covariance.device
    if device not in _failed:
        try:
            if _passes(kernel, problem, rest):
                return kernel(problem, *rest)
        except torch.OutOfMemoryError:
            pass  # That is no fault of the kernel's.
        except Exception as error:  # A compiler or a driver can raise anything.
            _failed.add(device)
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
            warnings.warn(
                f"the Triton kernels failed on {device} ({cause}); using PyTorch there, as "
                'backend="torch" does',
                stacklevel=2,
            )
    raise NotReady


def _passes(kernel: Function, problem: Call | Observation, rest: tuple[Any, ...]) -> bool:
    covariance = problem.covariance
    sensors, batch = covariance.shape[-1], covariance.shape[:-2].numel()
    options = tuple(each for each in rest if not isinstance(each, Tensor))
    code = (covariance.device, kernel, options, side_for(sensors))
    # Batches within a factor of 8 are of one kind.
    kind = (code, sensors, problem.grid.shape, problem.num_sources, batch.bit_length() // 3)
    if kind not in _faster and may_wait(covariance):
        reference = REFERENCES[kernel.__name__]
        with torch.no_grad(), using("torch"), full_precision(covariance.device):
            if code not in _agreeing:
                for scene in _scenes(problem, rest):
                    _compare(kernel, scene)
                _agreeing.add(code)
            timed = _first_chunk(problem)
            ours, theirs = (
                _seconds(partial(each, timed, *rest), covariance.device)
                for each in (kernel, reference)
            )
        _faster[kind] = ours < theirs
    return _faster.get(kind, False)


def _scenes(problem: Call | Observation, rest: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """The job's arguments for a line and for a circle, each with a bad item among good ones."""
    sensors, count = side_for(problem.covariance.shape[-1]) - 1, len(POWERS)
    for array, grid, elevations in (
        (ULA(sensors), AzimuthGrid(-90, 90, 0.5), None),
        (UCA(sensors, sensors / 16), SphereGrid(6), ELEVATIONS),
    ):
        steering = array.steering(AZIMUTHS, elevations).to("cpu", torch.complex128)
        signals = steering * steering.new_tensor(POWERS).sqrt()
        # Sources that are uncorrelated, sources that are coherent, and a bad item.
        correlations = signals.new_tensor([0, COHERENCE, math.nan]).reshape(-1, 1, 1)
        correlations = correlations + (1 - correlations) * torch.eye(count, device="cpu")
        models = signals @ correlations @ signals.mH + torch.eye(sensors, device="cpu")
        covariance = models.to(problem.covariance.device, torch.complex64)
        space = SearchSpace(array, grid)
        call = Call(covariance, space, count, None, None, getattr(problem, "refine", None))
        if isinstance(problem, Call):
            yield call, *rest
        elif isinstance(rest[0], Tensor):  # The job starts from some peaks.
            peaks = _peaks(observation := _observed(call), keep_spectrum=False)[1]
            yield observation, observation.directions_at(peaks), peaks >= 0, *rest[2:]
        else:
            yield _observed(call), *rest


def _compare(kernel: Function, scene: tuple[Any, ...]) -> None:
    """Raise unless the kernel and PyTorch agree on these arguments."""
    ours, theirs = kernel(*scene), REFERENCES[kernel.__name__](*scene)
    if isinstance(theirs, tuple) and isinstance(theirs[-1], Sources):
        # Sources come in any order.
        ours, theirs = (to_estimate(scene[0], each[-1], None) for each in (ours, theirs))
    for own, due in zip(pytree.tree_leaves(ours), pytree.tree_leaves(theirs), strict=True):
        if due is None:
            continue
        relative = TOLERANCE / 10 * due.is_floating_point()
        if own.shape != due.shape or not own.allclose(due, relative, TOLERANCE, equal_nan=True):
            raise ArithmeticError("their answers differ from PyTorch's")


def _first_chunk(problem: Call | Observation) -> Call | Observation:
    """As many items as PyTorch takes at a time. An observation has no more."""
    if isinstance(problem, Observation):
        return problem
    flat = problem.covariance.reshape(-1, 1, *problem.covariance.shape[-2:])
    return problem._replace(covariance=flat[: chunk_size(flat, problem.grid.size), 0])


def _seconds(work: Callable[[], Any], device: torch.device) -> float:
    times = []
    for _ in range(1 + TIMINGS):
        start = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times[1:])


# What each kernel replaces, for one batch axis.


def _observed(call: Call) -> Observation:
    tables = call.space.tables(call.covariance)
    return observe(call.covariance.unsqueeze(1), tables, call.num_sources)


def _estimate(call: Call, *_: Any) -> Estimate:
    observation, refine = _observed(call), call.refine
    peaks = peaks_of(last_stage(observation).spectrum, observation, refine.radius if refine else 0)
    sources = refine(observation, peaks) if refine else sources_at(observation, peaks.indices)
    return to_estimate(observation, sources, None)


def _peaks(observation: Observation, keep_spectrum: bool) -> tuple[Tensor, Tensor, Tensor]:
    picks, peaks, spectrum = pytorch.greedy_peaks(observation, keep_spectrum)
    return picks, peaks, spectrum[: len(picks) * keep_spectrum]


def _likeliest(
    observation: Observation, start: Tensor, present: Tensor, *_: Any
) -> tuple[Optima, Sources]:
    optima = fixed_depth_optima(on_coarse_grid(observation), start, present, True, rival_fit)[0]
    answer = interpolate(observation.grid, *optima[:3])
    return optima, Sources.towards(observation, answer, optima.found)


REFERENCES: dict[str, Function] = {
    "greedy_estimate": _estimate,
    "greedy_peaks": _peaks,
    "likelihood_estimate": _estimate,
    "refine_likelihood": _likeliest,
}
