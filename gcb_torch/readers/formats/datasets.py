"""Files of labelled trials: which variables are the data and the angles, and how they lie."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._utils.messages import log
from ..support import import_extra, parsing
from ..variables import Variable, hdf5_variable, read_variables, with_shapes

_DATA = re.compile(r"covariances?|snapshots", re.IGNORECASE)
_ANGLES = re.compile(r"(angles?|doas?|thetas?|azimuths?)(_deg)?|labels?|y", re.IGNORECASE)
# Where the trial, any bin, the sensor and the snapshot lie in the file, the likeliest first.
_LAYOUTS: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 1, 2), (2, 0, 1), (0, 2, 1), (2, 1, 0)],
    4: [(0, 1, 2, 3), (3, 2, 0, 1), (0, 1, 3, 2)],
}


@dataclass(frozen=True)
class DatasetFile:
    """An open file of B trials.

    Attributes:
        angles: `(B, K)` or `(B, K, 2)`, in memory.
        data: the snapshots or covariances, which are read on request.
        layout: the file's axes for the trial, any bin, the sensor and the snapshot.
    """

    angles: np.ndarray
    data: Variable
    layout: tuple[int, ...]

    def read(self, start: int, stop: int) -> np.ndarray:
        """These trials, as `(B, N, L)` or `(B, F, N, L)`; for covariances, L is N."""
        index = [slice(None)] * len(self.layout)
        index[self.layout[0]] = slice(start, stop)
        part = self.data.read_part(tuple(index)).transpose(self.layout)
        return np.ascontiguousarray(part, np.result_type(part, np.complex64))


def open_dataset(
    path: Path,
    num_sensors: int,
    num_bins: int | None,
    variable: str | None,
    labels: str | None,
    labelled: bool = True,
) -> DatasetFile:
    """Open a .npz, .mat, .pt or HDF5 file, in which `variable` and `labels` may be named.

    Unless it is `labelled`, no angles are read, and they are `(B, 0)`.
    """
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        variables = read_variables(path)
    elif suffix in (".pt", ".pth"):
        variables = _torch_variables(path)
    elif suffix in (".h5", ".hdf5", ".hdf"):
        variables = _hdf5_variables(path)
    else:
        raise ValueError(f"a dataset must be a .npz, .mat, .pt or .h5 file, got {path}")
    cubes = [name for name, each in variables.items() if len(each.shape) > 2 and each.is_complex]
    variable = _choose(path, variables, variable, "variable", _DATA, cubes)
    data = variables[variable]
    wanted = (num_bins, num_sensors) if num_bins else (num_sensors,)
    layouts = _LAYOUTS[len(wanted) + 2] if len(data.shape) == len(wanted) + 2 else []
    layouts = [each for each in layouts if tuple(data.shape[axis] for axis in each[1:-1]) == wanted]
    expected = (
        f"{path}: for this array, B trials must be complex (B, {', '.join(map(str, wanted))}, L) "
        "snapshots or covariances"
    )
    if not labelled:
        if not layouts:
            raise ValueError(f"{expected}, got `{variable}` {data.shape}")
        return DatasetFile(np.empty((data.shape[layouts[0][0]], 0)), data, layouts[0])

    labels = _choose(path, variables, labels, "labels", _ANGLES, [])
    truth = variables[labels]
    if truth.is_complex or not 1 <= len(truth.shape) <= 3 or not truth.size:
        raise ValueError(f"{path}: `{labels}` must hold real angles, as (B, K) or (B, K, 2)")
    for layout in layouts:
        trials = data.shape[layout[0]]
        ends = [end for end in ((-1, 0) if layout[0] else (0, -1)) if truth.shape[end] == trials]
        if ends:
            angles = np.moveaxis(truth.read().astype(float), ends[0], 0)
            log.info("%s: %d trials, from `%s` and `%s`", path, trials, variable, labels)
            return DatasetFile(angles[:, None] if angles.ndim == 1 else angles, data, layout)
    raise ValueError(
        f"{expected} with (B, K) angles, got `{variable}` {data.shape} and `{labels}` {truth.shape}"
    )


def _choose(
    path: Path,
    variables: dict[str, Variable],
    chosen: str | None,
    key: str,
    pattern: re.Pattern[str],
    otherwise: list[str],
) -> str:
    if chosen is not None:
        names = [chosen] if chosen in variables else []
    else:
        named = [name for name in variables if pattern.fullmatch(re.split("[./]", name)[-1])]
        names = named or otherwise
    if len(names) != 1:
        listed = with_shapes(variables, variables)
        what = "angles" if key == "labels" else "complex snapshots or covariances"
        cause = f"has no {chosen!r}" if chosen else f"does not say which variable holds the {what}"
        raise ValueError(f"{path} {cause}: set `{key}` to one of {listed or 'its arrays (none)'}")
    return names[0]


def _torch_variables(path: Path) -> dict[str, Variable]:
    """The tensors of a dictionary, of a pair `(data, angles)`, or of a list of such pairs."""
    with parsing(path, "a PyTorch file"):
        try:
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        except pickle.UnpicklingError:
            content = None
        if isinstance(content, list | tuple) and not all(map(torch.is_tensor, content)):
            data, angles = zip(*content, strict=True)
            rows = [torch.atleast_1d(each).double() for each in angles]
            padded = torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan)
            content = torch.stack(data), padded
    if isinstance(content, list | tuple) and len(content) == 2:
        content = {"data": content[0], "angles": content[1]}
    if not isinstance(content, dict):
        raise ValueError(
            f"{path} must hold plain tensors, since pickled objects are never opened: write it "
            "with torch.save({'snapshots': ..., 'angles': ...}, path)"
        )
    tensors = {str(name): each for name, each in content.items() if torch.is_tensor(each)}
    return {name: Variable.of(each.numpy(force=True)) for name, each in tensors.items()}


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    h5py, variables = import_extra("h5py", "HDF5 files"), {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and (variable := hdf5_variable(path, node)):
            variables[name] = variable

    with parsing(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables
