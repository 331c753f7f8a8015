"""The numeric variables of NumPy and MATLAB files, read only when and where they are needed."""

import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .support import Unpacked, import_extra, parsing, read_bytes

VARIABLE_SUFFIXES = (".npy", ".npz", ".mat")
_MAX_LOADED_BYTES = 32 * 2**20
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Index = tuple[slice, ...]


def as_array(data: np.ndarray | torch.Tensor) -> np.ndarray:
    """Numbers in memory as a NumPy array, with NaN where they are masked."""
    array = data.numpy(force=True) if isinstance(data, torch.Tensor) else data
    if array.dtype.kind not in "iufc":
        raise TypeError(f"expected an array of numbers, got one of {array.dtype}")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
    return array


@dataclass(frozen=True)
class Variable:
    """An array in a file, with the shape that the program which wrote it shows."""

    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the type of its numbers: i, u, f or c.
    read_part: Callable[[Index], np.ndarray]

    @property
    def is_complex(self) -> bool:
        """Whether its numbers are complex."""
        return self.kind == "c"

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
        return cls(array.shape, array.dtype.kind, lambda index: np.array(array[index]))


def with_shapes(variables: dict[str, Variable], names: Iterable[str]) -> str:
    """These variables and their shapes, for a message."""
    return ", ".join(f"{name} {variables[name].shape}" for name in names)


def read_variables(path: Path) -> dict[str, Variable]:
    """List a file's numeric variables; MATLAB's containers give `struct.field` and `cell{2}`.

    Nothing is unpickled: arrays of Python objects are left out.
    """
    start = read_bytes(path, 520)
    if path.suffix.lower() == ".mat":
        if start.startswith(b"Octave-1-") or re.fullmatch(rb"[\t\r\n -~\x80-\xff]+", start):
            raise ValueError(
                f"{path} is text or Octave's own format, not a MATLAB file; write it with "
                "save('-v7', ...)"
            )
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
    return {path.stem: Variable(shape, dtype.kind, functools.partial(_read_npy, path))}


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
                variable = Variable(shape, dtype.kind, _npz_reader(path, member))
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


def _cell_variables(
    name: str, cells: list[list[tuple[str, Variable]]]
) -> Iterator[tuple[str, Variable]]:
    """Cells of one shape are one array with the cells along a last axis; others stay apart.

    Each cell comes as its own variables, named as if the cell's name were empty.
    """
    arrays = [cell[0][1] for cell in cells if len(cell) == 1 and not cell[0][0]]
    if len(cells) == 1:
        yield from ((name + suffix, each) for suffix, each in cells[0])
    elif len(arrays) == len(cells) and len({each.shape for each in arrays}) == 1:

        def read_part(index: Index) -> np.ndarray:
            parts = [each.read_part(index[:-1]) for each in arrays[index[-1]] or arrays[:1]]
            stack = np.stack(parts, axis=-1)[..., : len(arrays[index[-1]])]
            return stack + 0j if kind == "c" else stack

        # MATLAB stores a cell whose imaginary parts are all zero as real.
        kind = min((each.kind for each in arrays), key="cfiu".index)
        yield name, Variable((*arrays[0].shape, len(arrays)), kind, read_part)
    else:
        for number, cell in enumerate(cells, 1):
            yield from ((f"{name}{{{number}}}{suffix}", each) for suffix, each in cell)


def _matlab_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat

    def flatten(name: str, value: object) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.kind in "iufc":
            yield name, Variable.of(value)
        elif value.dtype.names:
            for number, struct in enumerate(value.ravel(order="F"), 1):
                prefix = name if value.size == 1 else f"{name}({number})"
                for field in value.dtype.names:
                    yield from flatten(f"{prefix}.{field}", struct[field])
        elif value.dtype.hasobject:
            cells = [list(flatten("", cell)) for cell in value.ravel(order="F")]
            yield from _cell_variables(name, cells)

    for name, value in loadmat(str(path), appendmat=False).items():
        if not name.startswith("__"):
            yield from flatten(name, value)


def hdf5_variable(path: Path, dataset: Any, *, is_matlab: bool = False) -> Variable | None:
    """An HDF5 dataset, if it holds numbers. Complex ones may be a compound of real and imag."""
    kind = "c" if dataset.dtype.names == ("real", "imag") else dataset.dtype.kind
    if kind not in "iufc":
        return None
    h5py, name = import_extra("h5py", "HDF5 files"), dataset.name
    label = "a MATLAB file" if is_matlab else "an HDF5 file"

    def read_part(index: Index) -> np.ndarray:
        # An open file could not be shared with a loader's worker processes.
        with parsing(path, label), h5py.File(path, "r") as file:
            part = np.asarray(file[name][index[::-1]].T if is_matlab else file[name][index])
        return part["real"] + 1j * part["imag"] if part.dtype.names else part

    return Variable(dataset.shape[::-1] if is_matlab else dataset.shape, kind, read_part)


def _hdf5_variables(path: Path) -> list[tuple[str, Variable]]:
    """MATLAB v7.3 is HDF5, with the axes reversed."""
    h5py = import_extra("h5py", "MATLAB v7.3 files")

    def flatten(name: str, node: Any) -> Iterator[tuple[str, Variable]]:
        if isinstance(node, h5py.Group):
            for field, child in node.items():
                yield from flatten(f"{name}.{field}", child)
        elif node.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in node.attrs:
            return
        elif h5py.check_ref_dtype(node.dtype):
            cells = [list(flatten("", node.file[cell])) for cell in node[()].ravel()]
            yield from _cell_variables(name, cells)
        elif variable := hdf5_variable(path, node, is_matlab=True):
            yield name, variable

    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        return [each for name in names for each in flatten(name, file[name])]
