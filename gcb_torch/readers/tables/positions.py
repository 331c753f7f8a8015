"""Sensor positions from tables, NumPy, MATLAB, Acoular, SigMF and StationXML files."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import torch

from ..._utils.messages import log
from ..formats.sigmf_files import SIGMF_SUFFIXES, open_sigmf
from ..geodesy import EAST, east_north_up
from ..support import warn
from ..units import METRES
from ..variables import VARIABLE_SUFFIXES, read_variables, with_shapes
from .coordinates import NOT_CARTESIAN, Layout, from_matrix, from_table, is_coordinate
from .headings import split_words
from .inventories import is_station_xml, read_inventory, station_places
from .structured import acoular_values, read_any_table, table_of

_EARTH = (6.3e6, 6.4e6)  # The distances from its centre, in metres, at which its surface lies.


def read_positions(path: str | PathLike[str]) -> torch.Tensor:
    """Read sensor positions from text, JSON, .npy, .npz, .mat, Acoular's XML, StationXML or SigMF.

    A table has one row for each sensor (or one column), with x, y and optionally z. Lengths are
    metres unless a heading or a cell names another unit, such as `x (mm)`. Latitudes and longitudes
    become east, north and up from the array's centre.

    Returns:
        Positions in metres, float64 of shape `(N, 3)`.
    """
    return torch.from_numpy(np.ascontiguousarray(read_layout(path).positions, dtype=np.float64))


def read_layout(path: str | PathLike[str]) -> Layout:
    """`read_positions`, with the heading and the sensors' names."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in VARIABLE_SUFFIXES:
        layout = _from_variables(path)
    elif path.name.lower().endswith(SIGMF_SUFFIXES):
        recording = open_sigmf([path])
        if recording.positions is None:
            raise ValueError(f"{path} gives no one spatial:element_geometry for all its captures")
        layout = Layout(recording.positions.numpy(), recording.heading)
    elif is_station_xml(path):
        places = station_places(read_inventory(path), str(path))
        log.info("%s: stations in the order %s", path, ", ".join(places))
        positions = east_north_up(np.reshape(list(places.values()), (-1, 3)), str(path))
        layout = Layout(positions, EAST)
    elif suffix == ".xml":
        layout = Layout(np.array(acoular_values(path, {"x": None, "y": None, "z": "0"})))
    else:
        layout = from_table(read_any_table(path))
    positions = layout.positions
    if not np.isfinite(positions).all():
        sensor = np.argwhere(~np.isfinite(positions))[0, 0]
        raise ValueError(f"{path}: the position of sensor {sensor} (from 0) is not finite")
    if len(np.unique(positions, axis=0)) < 2:
        raise ValueError(f"{path}: expected at least 2 sensors in different places")
    if _EARTH[0] < np.linalg.norm(positions[0]) < _EARTH[1] and abs(positions[0, 2]) > 1e4:
        warn(f"{path} seems to be Earth-centred: angles will not be relative to the horizon")
    return layout


def _from_variables(path: Path) -> Layout:
    variables = read_variables(path)
    real = {
        name: variable
        for name, variable in variables.items()
        if not variable.is_complex and variable.size > 1 and len(variable.shape) <= 2
    }
    vectors = {
        name: each
        for name, each in real.items()
        if each.size in each.shape and is_coordinate(name.rpartition(".")[2])
    }
    if len(vectors) > 1:
        columns = {name.rpartition(".")[2]: each.read().ravel() for name, each in vectors.items()}
        if len(columns) < len(vectors):
            raise ValueError(f"{path} has several sets of coordinates: {', '.join(vectors)}")
        return from_table(table_of(path, columns))
    fitting = [
        name for name, each in real.items() if len(each.shape) == 2 and 1 < min(each.shape) < 4
    ]
    fitting = fitting or list(real)
    if len(fitting) > 1:
        fitting = [name for name in fitting if re.search("pos|xyz|coord|geom", name.lower())]
    if len(fitting) != 1:
        found = with_shapes(variables, variables) or "nothing"
        raise ValueError(
            f"{path}: expected one real N x 2 or N x 3 variable, or one named `positions`; "
            f"found {found}"
        )
    if len(variables) > 1:
        log.info("%s: taking the positions from `%s`", path, fitting[0])
    words = split_words(fitting[0])
    if NOT_CARTESIAN.intersection(words) - {"r"} or re.search("lat_?lon|lon_?lat", fitting[0]):
        raise ValueError(f"{path}: expected x, y and z, or vectors lat and lon; got `{fitting[0]}`")
    if unit := next((word for word in words[1:] if word in METRES and word == words[-1]), None):
        # A name such as `ula_42mm` gives a spacing, and not the unit.
        if re.search(r"\d\W?[a-z]+$", fitting[0].lower()):
            unit = None
        else:
            log.info("%s: taking the lengths as %s, as the name `%s` says", path, unit, fitting[0])
    matrix = np.atleast_2d(real[fitting[0]].read())
    return Layout(from_matrix(matrix, path) * METRES[unit or "m"])
