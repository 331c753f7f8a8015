"""Choosing the back end of a job, and running kernels on threads.

The kernels release the GIL and are spread over plain Python threads. Numba's own threading layers
are unsafe either after a fork or under concurrent calls, and DataLoaders and servers do both.
"""

import contextlib
import functools
import importlib
import itertools
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import on_host

if TYPE_CHECKING:
    from .cpu.cache import Kernel

# The least work for one thread, in multiply-adds. Less would take no longer than waking it.
MIN_SHARE = 2**22
# Each thread takes several shares of the batch, which evens out unequal items and threads.
SHARES_PER_THREAD = 8
MAX_GRID_AXES = 3
# The GPU's kernels hold matrices in registers, of which larger ones would run out.
MAX_GPU_SENSORS, MAX_GPU_SOURCES = 32, 16

#: Held while a kernel is loaded or compiled.
lock = threading.RLock()
#: Whether `"auto"` waits for the compiler as `"numba"` does, so that a test takes one known path.
always_wait = False
_backend = ContextVar("backend", default="auto")
_within_job = ContextVar("within_job", default=False)
_pool: ThreadPoolExecutor | None = None


class NotReady(Exception):
    """The kernel is still being compiled, or has not passed its trial, so PyTorch must answer."""


class Backend(NamedTuple):
    """Compiled code for one kind of device.

    Attributes:
        package: where the modules that the table names are.
        reads: whether it can work on a tensor where that is.
        runs: whether its compiler loads. This is asked last, as loading takes a while.
        trial: the function of that package through which `"auto"` calls the others, if any.
    """

    package: str
    reads: Callable[[Tensor], bool]
    runs: Callable[[], bool]
    trial: str | None = None


def _loads(module: str, note: str) -> bool:
    """Whether a module that needs a compiler can be imported. If it cannot, this warns."""
    try:
        importlib.import_module(module, __package__)
    except Exception as error:  # A compiler that does not suit the system raises anything.
        warnings.warn(note.format(error), stacklevel=3)
        return False
    return True


@functools.cache
def _numba_runs() -> bool:
    return _loads(".cpu.jit", "Numba cannot run ({}); using the slower PyTorch path")


@functools.cache
def _triton_runs() -> bool:
    return _loads(".gpu.api", 'Triton cannot run ({}); using PyTorch, as backend="torch" does')


def interpreting() -> bool:
    """Whether Triton is set to run its kernels in NumPy, which is for tests."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def _triton_reads(tensor: Tensor) -> bool:
    """Whether the tensor has memory of its own on a GPU, or the interpreter was asked for."""
    reached = tensor.is_cuda or (tensor.is_cpu and _backend.get() == "triton" and interpreting())
    return (
        reached
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and torch.func.debug_unwrap(tensor) is tensor
        and not torch.jit.is_tracing()
    )


BACKENDS = {
    "numba": Backend(f"{__package__}.cpu", on_host, _numba_runs),
    "triton": Backend(f"{__package__}.gpu", _triton_reads, _triton_runs, "trial.if_proven"),
}


class Job:
    """A row of the table in `jobs.py`. Its first argument is a tensor, or has a `covariance`."""

    def __init__(self, fallback: Callable[..., Any] | None, **compiled: tuple[Any, ...]) -> None:
        self.fallback, self.compiled = fallback, compiled

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if (function := self._choose(arguments)) is not None:
            token = _within_job.set(True)
            try:
                return function(*arguments, **options)
            except NotReady:
                # A compiled job may hand unscreened input to another, which PyTorch must not get.
                if token.old_value is True:
                    raise
            finally:
                _within_job.reset(token)
        return None if self.fallback is None else self.fallback(*arguments, **options)

    def _choose(self, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        allowed = "torch" if torch.compiler.is_compiling() else _backend.get()
        tensor = arguments[0] if isinstance(arguments[0], Tensor) else arguments[0].covariance
        for name, (function, *conditions) in self.compiled.items():
            backend = BACKENDS[name]
            if allowed not in ("auto", name) or not backend.reads(tensor):
                continue
            for holds in conditions:
                if not holds(*arguments):
                    break
            else:
                if backend.runs():
                    code = _load(backend.package, function)
                    if allowed == name or backend.trial is None:
                        return code
                    return functools.partial(_load(backend.package, backend.trial), code)
        return None


@functools.cache
def _load(package: str, name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{package}.{module}"), function)


class using:
    """Within this block, jobs use only this back end or PyTorch, and wait for its compiler."""

    def __init__(self, backend: str) -> None:
        self.backend = backend

    def __enter__(self) -> None:
        self.token = None if torch.compiler.is_compiling() else _backend.set(self.backend)

    def __exit__(self, *_: object) -> None:
        if self.token is not None:
            _backend.reset(self.token)


def check_backend(backend: str) -> str:
    """The name of a back end, or an error that lists them."""
    if backend not in ("auto", "torch", *BACKENDS):
        raise ValueError(f'backend must be "auto", "torch", "numba" or "triton", got {backend!r}')
    return backend


def check_device(backend: str, covariance: Tensor) -> None:
    """Refuse a back end that was asked for by name, and cannot reach the tensor's device."""
    if backend == "numba" and not covariance.is_cpu:
        raise ValueError(
            f'backend="numba" needs a CPU tensor, got one on {covariance.device}: use "auto"'
        )
    if backend == "triton" and not (covariance.is_cuda or (covariance.is_cpu and interpreting())):
        raise ValueError(
            f'backend="triton" needs a CUDA tensor, got one on {covariance.device}: use "auto"'
        )


def run(kernel: "Kernel", count: int, cost: int, *arguments: Any) -> None:
    """Call `kernel(start, stop, *arguments)` over `range(count)`, on PyTorch's number of threads.

    `cost` is a rough count of one item's multiply-adds.
    """
    shares = min(count, count * cost // MIN_SHARE)
    threads = min(torch.get_num_threads(), shares) if shares > 1 else 1
    wait = always_wait or _backend.get() == "numba"
    code = kernel.code_for(arguments, wait, count if threads == 1 else 0)
    if threads == 1:
        return
    shares = min(shares, threads * SHARES_PER_THREAD)
    tickets = itertools.count()

    def work() -> None:
        while (share := next(tickets)) < shares:
            code(count * share // shares, count * (share + 1) // shares, *arguments)

    helpers = []
    # Once the main thread has ended, a pool takes no more work, and this thread does it all.
    with contextlib.suppress(RuntimeError):
        for _ in range(threads - 1):
            helpers.append(_shared_pool().submit(work))
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A contiguous array of a CPU tensor's values, with no copy where none is needed."""
    lazy = tensor.requires_grad or tensor.is_conj() or tensor.is_neg()
    return np.ascontiguousarray(tensor.numpy(force=lazy))


def _shared_pool() -> ThreadPoolExecutor:
    global _pool
    _pool = _pool or ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gcb_torch")
    return _pool


def _forget_threads() -> None:
    """A forked child has none of its parent's threads."""
    global lock, _pool
    lock, _pool = threading.RLock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
