"""Compiled CPU code. `jobs.py` is the table of what it does, and the only way in.

`jobs`, `pytorch`, `runtime` and `background` are plain Python. All other modules load Numba.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import likelihood

__all__ = ["likelihood"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f".{name}", __name__)
