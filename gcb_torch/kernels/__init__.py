"""Compiled CPU code.

`runtime` and `linalg` are plain Python. All other modules load Numba, so callers reach them as
attributes, such as `kernels.api`, and only after `runtime.usable` has said yes.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import api, cholesky, eigen, iterative, likelihood, products, roots, spectrum

__all__ = ["api", "cholesky", "eigen", "iterative", "likelihood", "products", "roots", "spectrum"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f".{name}", __name__)
