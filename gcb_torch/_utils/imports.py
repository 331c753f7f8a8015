"""Running code once another module is there, without being the one to import it."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def when_imported(name: str, action: Callable[[], object]) -> None:
    """Call `action` now if a top-level module has been imported, or else right after it is."""

    class Finder:
        def find_spec(self, wanted: str, *_: object) -> ModuleSpec | None:
            spec: Any = PathFinder.find_spec(name) if wanted == name else None
            if spec is not None:
                execute = spec.loader.exec_module

                def execute_and_act(module: ModuleType) -> None:
                    execute(module)
                    sys.meta_path.remove(self)
                    action()

                spec.loader.exec_module = execute_and_act
            return spec

    if name in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, Finder())
