"""The numeric variables of NumPy and MATLAB files, read only when and where they are needed."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from .support import Unpacked, import_extra, parsing

VARIABLE_SUFFIXES = (".npy", ".npz", ".mat")
_MAX_LOADED_BYTES = 32 * 2**20
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array in a file, with the shape that the program which wrote it shows."""

    shape: tuple[int, ...]
    is_complex: bool
    read_part: Callable[[Index], np.ndarray]

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def read(self) -> np.ndarray:
        """All of it."""
        return self.read_part((slice(None),) * len(self.shape))

    @classmethod
    def of(cls, array: np.ndarray) -> "Variable":
        """Wrap an array that is in memory."""
        return cls(array.shape, array.dtype.kind == "c", lambda index: np.array(array[index]))


def read_variables(path: Path) -> dict[str, Variable]:
    """List a file's numeric variables; a struct's fields are named `struct.field`.

    Nothing is unpickled: arrays of Python objects are left out.
    """
    with path.open("rb") as file:
        start = file.read(520)
    if path.suffix.lower() == ".mat":
        with parsing(path, "a MATLAB file"):
            is_hdf5 = _HDF5_SIGNATURE in (start[:8], start[512:])
            return dict(_hdf5_variables(path) if is_hdf5 else _matlab_variables(path))
    if start.startswith(b"PK"):
        with parsing(path, "a NumPy archive"):
            return dict(_npz_variables(path))
    with parsing(path, "a NumPy file"), path.open("rb") as file:
        shape, dtype = _npy_header(file)
        held = path.stat().st_size - file.tell()
    if dtype.kind not in "iufc":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise ValueError(f"{path} holds {found}; save a plain array of numbers")
    if held < (needed := math.prod(shape) * dtype.itemsize):
        raise ValueError(f"{path} is truncated: shape {shape} needs {needed} bytes, it has {held}")
    return {path.stem: Variable(shape, dtype.kind == "c", functools.partial(_read_npy, path))}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _read_npy(path: Path | Unpacked, index: Index) -> np.ndarray:
    # A map that stayed open would keep every page read so far in the process's memory.
    return np.array(np.load(Path(path), mmap_mode="r", allow_pickle=False)[index])


def _npz_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "iufc":
                variable = Variable(shape, dtype.kind == "c", _npz_reader(path, member))
                yield member.filename.removesuffix(".npy"), variable


def _npz_reader(path: Path, member: zipfile.ZipInfo) -> Callable[[Index], np.ndarray]:
    @functools.cache
    def reader() -> Callable[[Index], np.ndarray]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            if member.file_size > _MAX_LOADED_BYTES:
                return functools.partial(_read_npy, Unpacked(file))
            return Variable.of(np.lib.format.read_array(file, allow_pickle=False)).read_part

    def read_part(index: Index) -> np.ndarray:
        with parsing(path, "a NumPy archive"):
            return reader()(index)

    return read_part


def _matlab_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat

    def flatten(name: str, value: object) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.kind in "iufc":
            yield name, Variable.of(value)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from flatten(f"{name}.{field}", value[field].item())

    for name, value in loadmat(str(path), appendmat=False).items():
        if not name.startswith("__"):
            yield from flatten(name, value)


def _hdf5_variables(path: Path) -> list[tuple[str, Variable]]:
    """MATLAB v7.3 is HDF5, with the axes reversed and complex numbers as a compound."""
    h5py = import_extra("h5py", "MATLAB v7.3 files")

    def read_part(name: str, index: Index) -> np.ndarray:
        with parsing(path, "a MATLAB file"), h5py.File(path, "r") as file:
            part = np.asarray(file[name][index[::-1]]).T
        return part["real"] + 1j * part["imag"] if part.dtype.names else part

    found = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#"):
            return
        is_complex = node.dtype.names == ("real", "imag") or node.dtype.kind == "c"
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if (
            (is_complex or node.dtype.kind in "iuf")
            and not is_text
            and "MATLAB_empty" not in node.attrs
        ):
            variable = Variable(node.shape[::-1], is_complex, functools.partial(read_part, name))
            found.append((name.replace("/", "."), variable))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found
