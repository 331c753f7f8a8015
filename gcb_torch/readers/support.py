"""What the readers share: optional libraries, their errors, and unpacking archives."""

import importlib
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO

#: The first bytes of formats that have a header.
SIGNATURES = (b"RIFF", b"RF64", b"riff.", b"FORM", b"fLaC", b"OggS", b"\x93NUMPY", b"MATLAB")


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"reading {purpose} needs {module}: pip install {module}") from error


def warn(message: str) -> None:
    """Name something in a file that is not used, or that may have been misunderstood."""
    warnings.warn(message, stacklevel=3)


def read_bytes(path: os.PathLike[str], count: int, offset: int = 0) -> bytes:
    """`count` bytes of a file from `offset` on, or as many as it has."""
    with Path(path).open("rb") as file:
        file.seek(offset)
        return file.read(count)


def natural_key(name: str) -> list[str]:
    """A sorting key under which ch2 comes before ch10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one error that names it."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # The libraries raise anything from IndexError to zlib.error.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{path} is truncated, damaged or not {kind} ({cause})") from error


class Unpacked:
    """A temporary copy of an archive's member, to read in pieces; deleted with this object."""

    def __init__(self, member: IO[bytes]) -> None:
        descriptor, name = tempfile.mkstemp(prefix="gcb-torch-")
        self.path = Path(name)
        weakref.finalize(self, self.path.unlink, missing_ok=True)
        with member, os.fdopen(descriptor, "wb") as copy:
            shutil.copyfileobj(member, copy)

    def __fspath__(self) -> str:
        return str(self.path)
