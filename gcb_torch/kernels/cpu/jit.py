"""The decorators of all compiled code."""

from collections.abc import Callable
from typing import Any

import numba

from .cache import Kernel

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
_SUBROUTINE_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Kernel:
    """An entry point that `runtime.run` calls. It releases the GIL, and is cached on disk."""
    return Kernel(function, _OPTIONS | {"nogil": True})


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It cannot allocate, and so needs no reference counting."""
    return numba.njit(**_SUBROUTINE_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A `subroutine` so small that it must be inlined, as all that return vectors must."""
    return numba.njit(forceinline=True, **_SUBROUTINE_OPTIONS)(function)
