"""Sensor positions from text, NumPy, MATLAB and Acoular files."""

import re
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import torch

from .._utils.messages import log
from .table import Column, Table, is_number, read_table, read_text
from .variables import VARIABLE_SUFFIXES, read_variables

METRES = {
    **{
        prefix + stem: scale
        for prefix, scale in (("", 1.0), ("centi", 1e-2), ("milli", 1e-3), ("kilo", 1e3))
        for stem in ("metre", "metres", "meter", "meters")
    },
    **{"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "feet": 0.3048},
    **{"inch": 0.0254, "inches": 0.0254, "um": 1e-6, "µm": 1e-6, "μm": 1e-6},
}
_AXES = (
    {"x", "east", "easting", "xpos", "posx"},
    {"y", "north", "northing", "ypos", "posy"},
    {"z", "up", "height", "zpos", "posz"},
)
_NOT_CARTESIAN = {"lat", "latitude", "lon", "longitude", "azimuth", "angle", "radius"}
_NOT_CARTESIAN |= {"r", "rho", "theta", "phi"}


def read_positions(path: str | PathLike[str]) -> torch.Tensor:
    """Read sensor positions from CSV or other text, .npy, .npz, .mat or Acoular's XML.

    The file has one row for each sensor (or one column), with x, y and optionally z. Lengths are
    metres unless a heading or a cell names another unit, such as `x (mm)`.

    Returns:
        Positions in metres, float64 of shape `(N, 3)`.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in VARIABLE_SUFFIXES:
        positions = _from_variables(path)
    elif suffix == ".xml":
        positions = _from_acoular(path)
    else:
        positions = _from_table(read_table(path))
    if not np.isfinite(positions).all():
        sensor = np.argwhere(~np.isfinite(positions))[0, 0]
        raise ValueError(f"{path}: the position of sensor {sensor} (from 0) is not finite")
    if len(np.unique(positions, axis=0)) < 2:
        raise ValueError(f"{path}: expected at least 2 sensors in different places")
    return torch.from_numpy(np.ascontiguousarray(positions, dtype=np.float64))


def _from_matrix(matrix: np.ndarray, path: Path) -> np.ndarray:
    """Turn unlabelled coordinates into (N, 3)."""
    rows, columns = matrix.shape
    if min(rows, columns) > 3:
        raise ValueError(
            f"{path}: expected 2 or 3 coordinates for each sensor, got {rows} x {columns} numbers; "
            "in a table, head the coordinates x, y and z"
        )
    if columns > 3 or rows == 1:
        matrix = matrix.T
    elif rows <= 3 and columns > 1:
        log.info("%s: taking each of the %d rows as a sensor", path, rows)
    if matrix.shape[1] == 1:
        log.info("%s: one coordinate a sensor, taken as a line along -y like a ULA", path)
        return matrix * np.array([0.0, -1.0, 0.0])
    return np.pad(matrix.astype(np.float64), ((0, 0), (0, 3 - matrix.shape[1])))


def _from_variables(path: Path) -> np.ndarray:
    variables = read_variables(path)
    real = {
        name: variable
        for name, variable in variables.items()
        if not variable.is_complex and variable.size > 1 and len(variable.shape) <= 2
    }
    by_name = {name.lower(): variable for name, variable in real.items()}
    if {"x", "y"} <= by_name.keys():
        axes = [by_name[name].read().ravel() for name in "xyz" if name in by_name]
        if len({len(axis) for axis in axes}) > 1:
            raise ValueError(f"{path}: x, y and z must have one value for each sensor")
        return np.pad(np.stack(axes, axis=1), ((0, 0), (0, 3 - len(axes))))
    fitting = [
        name for name, each in real.items() if len(each.shape) == 2 and 1 < min(each.shape) < 4
    ]
    fitting = fitting or list(real)
    if len(fitting) > 1:
        fitting = [name for name in fitting if re.search("pos|xyz|coord|geom", name.lower())]
    if len(fitting) != 1:
        found = ", ".join(f"{name} {each.shape}" for name, each in variables.items()) or "nothing"
        raise ValueError(
            f"{path}: expected one real N x 2 or N x 3 variable, or one named `positions`; "
            f"found {found}"
        )
    if len(variables) > 1:
        log.info("%s: taking the positions from `%s`", path, fitting[0])
    return _from_matrix(np.atleast_2d(real[fitting[0]].read()), path)


def _from_acoular(path: Path) -> np.ndarray:
    # The text is decoded already, and editors leave the declared encoding stale.
    text = re.sub(r"<\?xml.*?\?>", "", read_text(path), count=1, flags=re.DOTALL)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML: {error}") from error
    points = [
        {name.lower(): value.strip() for name, value in element.attrib.items()}
        for element in root.iter()
        if element.tag.rpartition("}")[2].lower() == "pos"
    ]
    if not points:
        raise ValueError(f'{path}: expected Acoular\'s <pos x="..." y="..." z="..."/> elements')
    positions = np.zeros((len(points), 3))
    for index, point in enumerate(points):
        try:
            cells = point["x"], point["y"], point.get("z", "0")
            positions[index] = [float(each.replace(",", ".").replace("−", "-")) for each in cells]
        except (KeyError, ValueError):
            raise ValueError(f"{path}: <pos> number {index + 1} needs numbers x and y") from None
    return positions


def _axis_columns(table: Table) -> dict[int, Column]:
    """The columns headed as coordinates, by axis."""
    named: dict[int, Column] = {}
    for column in table.columns:
        axes = [axis for axis, names in enumerate(_AXES) if names.intersection(column.words)]
        if len(axes) == 1 and named.setdefault(axes[0], column) is not column:
            raise ValueError(
                f"{table.path}: both {named[axes[0]].heading!r} and {column.heading!r} "
                f"could be the {'xyz'[axes[0]]} coordinate; keep one"
            )
    return named


def _stated_unit(table: Table) -> float:
    """Metres in the unit of a title such as "positions in mm", which is not "42 mm apart"."""
    stated = re.findall(r"(?:\bin |\bunits?\W+|[(\[])([a-z]+)\b", table.preamble)
    units = [word for word in stated if word in METRES]
    if not units or any(METRES.keys() & set(column.words) for column in table.columns):
        return 1.0
    if len({METRES[word] for word in units}) > 1:
        raise ValueError(f"{table.path} names several units; put one in the headings: x (mm)")
    log.info("%s: taking the lengths as %s, as its title says", table.path, units[0])
    return METRES[units[0]]


def _from_table(table: Table) -> np.ndarray:
    if {"x", "y"} <= {
        word for cell in table.columns[0].cells[:4] for word in re.split(r"[\W_]", cell)
    }:
        table = table.transposed()
    unit = _stated_unit(table)
    if not (named := _axis_columns(table)):
        return _from_unlabelled(table, unit)

    others = [column for column in table.columns if column not in named.values()]
    positions = np.zeros((len(table.columns[0].cells), 3))
    for axis, column in named.items():
        bracketed = re.search(r"[(\[]", column.heading) and not METRES.keys() & set(column.words)
        if bracketed or {"lambda", "λ", "wavelength", "wavelengths"}.intersection(column.words):
            raise ValueError(f"{table.path}: give {column.heading!r} in m, cm, mm, inch or ft")
        positions[:, axis] = table.numbers(column, METRES, unit)
    for column in others:
        if not column.heading and not column.counts and all(map(is_number, column.cells)):
            raise ValueError(
                f"{table.path}: the rows hold more numbers than there are headings; "
                "decimal commas need semicolons between the columns"
            )
    return positions[table.row_order()]


def _from_unlabelled(table: Table, unit: float) -> np.ndarray:
    """Positions from a table that does not say which columns are x, y and z."""
    for column in table.columns:
        if _NOT_CARTESIAN.intersection(column.words):
            raise ValueError(f"{table.path}: expected x, y and z in metres, got {column.heading!r}")
    columns = [column for column in table.columns if any(map(is_number, column.cells))]
    first, *rest = columns
    # With fewer rows, the table is more likely to be 2 or 3 rows of coordinates.
    enough_rows = len(first.cells) > (2 if len(rest) == 3 else 3)
    if rest and enough_rows and first.counts and first.cells == sorted(first.cells, key=int):
        places = set(zip(*(column.cells for column in rest), strict=True))
        if len(rest) == 3 or first.is_index:
            columns = rest
        elif len(places) == len(first.cells):
            raise ValueError(
                f"{table.path}: the first column could be an index or the x coordinate; "
                "add a line of headings such as `index,x,y` or `x,y,z`"
            )
    matrix = np.stack([table.numbers(column, METRES, unit) for column in columns], axis=1)
    return _from_matrix(matrix, table.path)
