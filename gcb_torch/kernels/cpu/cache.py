"""Each kernel's machine code on disk: found, or else compiled here or in the background.

Numba's own cache watches one source file, and keeps an index that a failed write or a second
process can leave pointing at other code. So each kernel and signature gets a cache folder of its
own, named by a hash of all that went into it, and the folder is moved into place only when whole.
A checksum guards it from then on, since damaged machine code would crash the process.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm

from .. import runtime
from . import background

# Numba fills this in from the environment, where a type checker cannot see it.
config: Any = numba.config
_HERE = Path(__file__).parent


def _stamp(file: Path) -> str | None:
    """A hash of the file. Its time would not do, as container images round that."""
    with contextlib.suppress(OSError):
        return hashlib.sha256(file.read_bytes()).hexdigest()
    return None


# This module is imported before any compiled code, so these are the files that are in memory.
_STAMPS = {file: _stamp(file) for file in _HERE.glob("*.py")}


class Kernel:
    """A function, and its machine code for each signature that has been met."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self._options = function, options
        _STAMPS.setdefault(file := Path(inspect.getfile(function)), _stamp(file))
        self._by_kinds: dict[tuple[Any, ...], Any] = {}
        self._by_signature: dict[tuple[Any, ...], Any] = {}

    def code_for(self, arguments: tuple[Any, ...], wait: bool, stop: int) -> Callable[..., Any]:
        """The machine code for `(start, stop, *arguments)`, once it has run from 0 to `stop`.

        Raises `NotReady` rather than wait.
        """
        # Numba's own typing of all the arguments takes longer than a small kernel does.
        kinds = tuple([each.dtype for each in arguments if type(each) is np.ndarray])
        if (code := self._by_kinds.get(kinds)) is not None:
            with contextlib.suppress(TypeError):
                code(0, stop, *arguments)
                return code
        signature = tuple(numba.typeof(each) for each in (0, 0, *arguments))
        if signature not in self._by_signature:
            if not runtime.lock.acquire(blocking=wait):
                raise runtime.NotReady
            try:
                self._by_signature[signature] = self._obtain(signature, wait)
            finally:
                runtime.lock.release()
        code = self._by_kinds[kinds] = self._by_signature[signature]
        code(0, stop, *arguments)
        return code

    def folder_name(self, signature: tuple[Any, ...]) -> str | None:
        """That of the code's folder; None if the package has changed on disk."""
        modules = sorted(_modules_behind(sys.modules[self.function.__module__]), key=str)
        files = [Path(str(module.__file__)) for module in modules]
        if any(_stamp(file) != _STAMPS.get(file) for file in files):
            return None
        # Numbers that a module imports are compiled in.
        numbers = [
            value
            for module in modules
            for value in vars(module).values()
            if isinstance(value, int | float | np.number)
        ]
        sources = [(file, _STAMPS[file]) for file in files]
        setting = (numba.__version__, sys.version, config.BOUNDSCHECK, _processor())
        digest = hashlib.sha256(repr((sources, numbers, setting, signature)).encode()).hexdigest()
        return f"{self.function.__name__}-{digest[:20]}"

    def compile_into(self, folder: Path, signature: tuple[Any, ...], scratch: Path) -> Any:
        """Compile, and move the result from a `scratch` folder to its own."""
        try:
            code = self._compiled(signature, scratch)
            (scratch / "checksum").write_bytes(_checksum(scratch))
            with contextlib.suppress(OSError):  # Another process was first.
                scratch.chmod(folder.parent.stat().st_mode)  # Other users may load it too.
                scratch.rename(folder)
            return code
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _obtain(self, signature: tuple[Any, ...], wait: bool) -> Any:
        own, name = self.folder_name(signature), self.function.__name__
        for place in _places(config.CACHE_DIR):
            if own and (code := self._loaded(signature, place / own)) is not None:
                return code
        folder = root / own if own and (root := _root(config.CACHE_DIR)) else None
        if not wait:
            background.request(self.function.__module__, name, signature, folder)
            raise runtime.NotReady
        print(f"gcb_torch: compiling the CPU kernel {name}, once; a moment...", file=sys.stderr)
        if folder is not None:
            with contextlib.suppress(OSError):  # As when the disk is full.
                return self.compile_into(
                    folder, signature, Path(tempfile.mkdtemp(dir=folder.parent))
                )
        return self._compiled(signature, None)

    def _loaded(self, signature: tuple[Any, ...], folder: Path) -> Any:
        """The code in the folder, or None. A folder that does not serve is removed."""
        if not os.access(folder, os.R_OK):
            return None
        code = None
        # Numba raises anything for code that it cannot use.
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            if (folder / "checksum").read_bytes() == _checksum(source := folder):
                if not os.access(folder, os.W_OK):  # Numba reads only where it can also write.
                    source = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                    for file in folder.glob("*/*"):
                        (source / file.parent.name).mkdir(exist_ok=True)
                        shutil.copyfile(file, source / file.relative_to(folder))
                code = self._compiled(signature, source)
        if code is None or not code.stats.cache_hits:
            shutil.rmtree(folder, ignore_errors=True)
        return code

    def _compiled(self, signature: tuple[Any, ...], folder: Path | None) -> Any:
        """The code for this signature alone, from the folder or else compiled into it."""
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder or config.CACHE_DIR)
        try:
            code = numba.njit(cache=folder is not None, **self._options)(self.function)
        finally:
            config.CACHE_DIR = usual
        with _no_collection():
            code.compile(signature)
        code.disable_compile()
        return code


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes so many objects that collecting among PyTorch's would take seconds."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@functools.cache
def _processor() -> tuple[str, str]:
    return config.CPU_NAME or llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _checksum(folder: Path) -> bytes:
    return repr([_stamp(file) for file in sorted(folder.glob("*/*.nb[ic]"))]).encode()


def _places(configured: str) -> list[Path]:
    """Where kernels are kept: at Numba's setting, or else in the package or the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [Path(each).absolute() / "gcb_torch" for each in (_HERE / "__pycache__", home)]
    if not configured:
        return places
    chosen = Path(configured).absolute() / "gcb_torch"
    return [chosen] if _is_writable(chosen) else [chosen, *places]


def _root(configured: str) -> Path | None:
    """The first of those places that can be written."""
    return next(filter(_is_writable, _places(configured)), None)


@functools.cache
def _is_writable(place: Path) -> bool:
    with contextlib.suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
        return True
    return False


def _modules_behind(module: ModuleType) -> set[ModuleType]:
    """A kernel module, and those of this package that it takes any compiled code from."""
    owners = {
        value if isinstance(value, ModuleType) else inspect.getmodule(value)
        for value in vars(module).values()
    }
    plain = {module, sys.modules[__name__]}
    ours = [each for each in owners - plain if each and each.__package__ == __package__]
    return {module}.union(*map(_modules_behind, ours))
