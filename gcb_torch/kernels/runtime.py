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

#: Held while a kernel is loaded or compiled.
lock = threading.RLock()
#: Whether `"auto"` waits for the compiler as `"numba"` does, so that a test takes one known path.
always_wait = False
_backend = ContextVar("backend", default="auto")
_within_job = ContextVar("within_job", default=False)
_pool: ThreadPoolExecutor | None = None


class NotReady(Exception):
    """The kernel is still being compiled, so PyTorch must answer this call."""


class Backend(NamedTuple):
    """Compiled code for one kind of device.

    Attributes:
        package: where the modules that the table names are.
        reads: whether it can work on a tensor where that is.
        runs: whether its compiler loads. This is asked last, as loading takes a while.
    """

    package: str
    reads: Callable[[Tensor], bool]
    runs: Callable[[], bool]


@functools.cache
def _numba_runs() -> bool:
    """Whether Numba can be loaded. If it cannot, this warns once."""
    try:
        importlib.import_module(".cpu.jit", __package__)
    except Exception as error:  # A Numba that does not suit NumPy or the system raises anything.
        warnings.warn(f"Numba cannot run ({error}); using the slower PyTorch path", stacklevel=2)
        return False
    return True


BACKENDS = {"numba": Backend(f"{__package__}.cpu", on_host, _numba_runs)}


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
            if allowed not in ("auto", name):
                continue
            for holds in conditions:
                if not holds(*arguments):
                    break
            else:
                if backend.reads(tensor) and backend.runs():
                    return _load(backend.package, function)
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
        raise ValueError(f'backend must be "auto", "torch" or "numba", got {backend!r}')
    return backend


def check_device(backend: str, covariance: Tensor) -> None:
    """Refuse a back end that was asked for by name, and cannot reach the tensor's device."""
    if backend == "numba" and not covariance.is_cpu:
        raise ValueError(
            f'backend="numba" needs a CPU tensor, got one on {covariance.device}: use "auto"'
        )


def run(kernel: "Kernel", count: int, cost: int, *arguments: Any) -> None:
    """Call `kernel(start, stop, *arguments)` over `range(count)`, on PyTorch's number of threads.

    `cost` is a rough count of one item's multiply-adds.
    """
    code = kernel.code_for(arguments, always_wait or _backend.get() == "numba")
    shares = min(count, count * cost // MIN_SHARE)
    threads = min(torch.get_num_threads(), shares) if shares > 1 else 1
    if threads == 1:
        code(0, count, *arguments)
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
