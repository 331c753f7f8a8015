"""The decorators of all compiled code."""

import contextlib
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from .compiler import TESTED_NUMBA, KernelCompiler, SubroutineCompiler

# Numba fills this in from the environment, where a type checker cannot see it.
config: Any = numba.config
if config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

# No "nnan" or "ninf": the kernels must see bad input for what it is.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_SUBROUTINE_OPTIONS: dict[str, Any] = _OPTIONS | {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "pipeline_class": SubroutineCompiler,
}


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point that Python calls: it releases the GIL, and is cached on disk if it can be."""
    dispatcher = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # There is nowhere to write.
        dispatcher._cache = _Cache(function)
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It cannot allocate, and so needs no reference counting."""
    return numba.njit(**_SUBROUTINE_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A `subroutine` so small that it must be inlined, as all that return vectors must."""
    return numba.njit(forceinline=True, **_SUBROUTINE_OPTIONS)(function)


class _Cache(FunctionCache):
    """Numba's disk cache, which here says when it compiles, and never fails a call."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if TESTED_NUMBA:  # Numba would first import all that it can compile, SciPy included.
                rtsys.initialize(target_context)
                compiled = self._load_overload(sig, target_context)
            else:
                compiled = super().load_overload(sig, target_context)
        except Exception:  # A damaged file raises whatever unpickling it does.
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            name = self._py_func.__name__.strip("_")
            print(f"gcb_torch: compiling the CPU kernel {name}, once; a moment...", file=sys.stderr)
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, and would miss a change to one of its
        # subroutines.
        modules = sorted(_modules_behind(sys.modules[self._py_func.__module__]), key=str)
        return super()._index_key(sig, codegen), _digest(modules), config.BOUNDSCHECK


def _modules_behind(module: ModuleType) -> set[ModuleType]:
    """A kernel module, and those of this package that it takes anything from."""
    owners = {
        value if isinstance(value, ModuleType) else inspect.getmodule(value)
        for value in vars(module).values()
    }
    ours = [each for each in owners - {module} if each and each.__package__ == __package__]
    return {module}.union(*map(_modules_behind, ours))


def _digest(modules: list[ModuleType]) -> str:
    """A hash of the modules' code, and of the numbers that they import, which are compiled in."""
    digest = hashlib.sha256()
    for module in modules:
        numbers = [value for value in vars(module).values() if isinstance(value, int | float)]
        digest.update(Path(str(module.__file__)).read_bytes() + repr(numbers).encode())
    return digest.hexdigest()
