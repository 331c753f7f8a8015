"""Which columns of a table are coordinates, and in what units."""

import dataclasses
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..._utils.messages import log
from ..geodesy import EAST, east_north_up
from ..support import warn
from ..units import DEGREES, METRES
from .headings import split_words
from .table import Column, Table, is_number

_AXES = (
    {"x", "east", "easting", "west"},
    {"y", "north", "northing", "south"},
    {"z", "up", "down", "height", "depth", "elevation", "elev", "altitude", "alt", "stel"},
)
_REVERSED = {"west", "south", "down", "depth"}
_GEOGRAPHIC = ({"lat", "latitude", "stla"}, {"lon", "long", "lng", "longitude", "stlo"})
NOT_CARTESIAN = {"azimuth", "angle", "radius", "r", "rho", "theta", "phi"}.union(*_GEOGRAPHIC)
_COORDINATES = set().union(*_AXES, *_GEOGRAPHIC)
# Words that may stand beside an axis without changing what its numbers mean.
_PLAIN = {"pos", "position", "coord", "coordinate", "axis", "offset", "local", "rel", "relative"}
_PLAIN |= {"mic", "microphone", "sensor", "antenna", "ant", "element", "station", "e", "n", "u"}


@dataclass(frozen=True)
class Layout:
    """A file's `(N, 3)` positions in metres, and what else it says of them.

    Attributes:
        heading: The compass bearing of the +x axis, where known: 90 for east and north.
        labels: The other cells of each sensor's row, in lower case, which may name it.
        places: The latitudes, longitudes and heights that the positions came from, if they did.
    """

    positions: np.ndarray
    heading: float | None = None
    labels: list[list[str]] = field(default_factory=list)
    places: np.ndarray | None = None


def from_matrix(matrix: np.ndarray, path: Path) -> np.ndarray:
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


def is_coordinate(name: str) -> bool:
    """Whether a variable's name, such as `x_mm` or `lat`, is that of a coordinate."""
    words = set(split_words(name))
    return bool(words & _COORDINATES) and words <= _COORDINATES | _PLAIN | {"deg", *METRES}


def _axis_columns(table: Table) -> dict[int, Column]:
    """The columns headed as coordinates, by axis."""
    initials = [column.words[0] if column.words else "" for column in table.columns]
    found: list[list[Column]] = [[], [], []]
    for column, initial in zip(table.columns, initials, strict=True):
        axes = [axis for axis, names in enumerate(_AXES) if names.intersection(column.words)]
        if {"e", "n"} <= set(initials) and initial in ("e", "n", "u"):
            axes = ["enu".index(initial)]
        if len(axes) == 1 and not any(names.intersection(column.words) for names in _GEOGRAPHIC):
            found[axes[0]].append(column)
    # Beside z, a height or a depth is some other quantity, and beside a height, so is a depth.
    for names in ({"z", "up"}, _AXES[2] - _REVERSED):
        found[2] = [each for each in found[2] if names.intersection(each.words)] or found[2]
    only = [table.only(each, f"{name} coordinate") for name, each in zip("xyz", found, strict=True)]
    return {axis: column for axis, column in enumerate(only) if column}


def _stated_unit(table: Table) -> float:
    """Metres in the unit of a title such as "positions in mm", which is not "42 mm apart"."""
    stated = re.findall(r"(?:\bin |\bunits?\W+|[(\[])([a-z]+)\b", table.preamble)
    stated += ["inch"] * bool(re.search(r"[(\[]in[)\]]|\bunits?\W+in\W*$", table.preamble, re.M))
    units = [word for word in stated if word in METRES]
    for word in re.findall(r"\bunits?\s*[:=]\s*([a-z]+)", table.preamble):
        if not units and not word.startswith("deg"):
            warn(f"{table.path}: its unit {word!r} is not known, and is ignored")
    if not units or any(METRES.keys() & set(column.words) for column in table.columns):
        return 1.0
    if len({METRES[word] for word in units}) > 1:
        raise ValueError(f"{table.path} names several units; put one in the headings: x (mm)")
    log.info("%s: taking the lengths as %s, as its title says", table.path, units[0])
    return METRES[units[0]]


def _lengths(table: Table, column: Column, unit: float) -> np.ndarray:
    """A coordinate in metres, along the positive direction of its axis."""
    words = set(column.words)
    unknown = set() if words & METRES.keys() else words - _COORDINATES - _PLAIN
    is_angle_or_wavelength = words & {"lambda", "λ", "wavelength", "wavelengths", "wl", "deg", "°"}
    if is_angle_or_wavelength or (unknown and re.search(r"[(\[]", column.heading)):
        raise ValueError(f"{table.path}: give {column.heading!r} in m, cm, mm, inch or ft")
    if unknown:
        warn(
            f"{table.path}: {min(unknown)!r} in {column.heading!r} is no known unit, and is ignored"
        )
    lengths = table.numbers(column, METRES, unit)
    stated = next((each for each in table.columns if each.words in (["unit"], ["units"])), None)
    if stated and not words & METRES.keys():
        names = ["inch" if cell == "in" else cell for cell in stated.cells]
        if odd := set(names) - METRES.keys():
            raise ValueError(f"{table.path}: unknown unit {min(odd)!r}; use m, cm, mm, inch or ft")
        lengths = table.numbers(column, {}) * [METRES[name] for name in names]
    return -lengths if words & _REVERSED else lengths


def _degrees(table: Table, column: Column, hemispheres: str) -> np.ndarray:
    """Decimal degrees, negative where a cell or the heading names the second of `hemispheres`."""
    cells = [re.sub(rf"(?<=[\d°])\s*[{hemispheres}]$", "", cell) for cell in column.cells]
    letters = [cell[-1:] for cell in column.cells]
    values = table.numbers(dataclasses.replace(column, cells=cells), DEGREES)
    is_reversed = bool({hemispheres[1], "south", "west"}.intersection(column.words))
    return np.where([each == hemispheres[1] or is_reversed for each in letters], -values, values)


def from_table(table: Table) -> Layout:
    """The positions in a table, with a row or a column for each sensor."""
    if {"x", "y"} <= {word for cell in table.columns[0].cells[:4] for word in split_words(cell)}:
        table = table.transposed()
    unit, named = _stated_unit(table), _axis_columns(table)
    latitude, longitude = (
        table.only([each for each in table.columns if names & set(each.words)], what)
        for names, what in zip(_GEOGRAPHIC, ("latitude", "longitude"), strict=True)
    )
    is_level = bool(named.keys() - {2})
    if not is_level and not (latitude and longitude):
        numeric = [each for each in table.columns if any(map(is_number, each.cells))]
        if not named or any(each is not named[2] and not each.is_index for each in numeric):
            return _from_unlabelled(table, unit)

    positions = np.zeros((len(table.columns[0].cells), 3))
    for axis, column in named.items():
        positions[:, axis] = _lengths(table, column, unit)
    has_unit = {bool(METRES.keys() & set(each.words)) for each in named.values()}
    if len(has_unit) > 1:
        warn(f"{table.path}: only some headings have a unit; the others are taken as metres")
    used, order, places = list(named.values()), table.row_order(), None
    is_compass = any(
        each.words[0] in {"e", "n", *_AXES[0], *_AXES[1]} - {"x", "y"} for each in used
    )
    if latitude and longitude and not is_level:
        positions[:, 0], positions[:, 1] = (
            _degrees(table, latitude, "ns"),
            _degrees(table, longitude, "ew"),
        )
        places, positions = positions[order], east_north_up(positions, str(table.path))
        used, is_compass = [*used, latitude, longitude], True
    others = [column for column in table.columns if column not in used]
    _report_unused(table, others)
    labels = [[column.cells[row] for column in others] for row in order]
    return Layout(positions[order], EAST if is_compass else None, labels, places)


def _report_unused(table: Table, columns: list[Column]) -> None:
    for heading in filter(is_coordinate, table.empty_headings):
        warn(f"{table.path}: the column {heading!r} is empty, and is taken as 0")
    for column in columns:
        if column.counts or column.labels_rows or not all(map(is_number, column.cells)):
            continue
        if not column.heading:
            raise ValueError(
                f"{table.path}: the rows hold more numbers than there are headings; "
                "decimal commas need semicolons between the columns"
            )
        if not {"station", "name", "location"}.intersection(column.words):
            warn(f"{table.path}: the column {column.heading!r} is not used")


def _from_unlabelled(table: Table, unit: float) -> Layout:
    """Positions from a table that does not say which columns are x, y and z."""
    for column in table.columns:
        if NOT_CARTESIAN.intersection(column.words):
            raise ValueError(f"{table.path}: expected x, y and z in metres, got {column.heading!r}")
    columns = [column for column in table.columns if any(map(is_number, column.cells))]
    names = [column for column in table.columns if column not in columns]
    for column in names:
        if re.match(r"\W*\d*[.,]\d", column.cells[0]) or not columns:
            table.numbers(column, METRES)  # It raises, naming the cell.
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
    order = table.row_order() if columns is rest else np.arange(len(matrix))
    headings = [each.heading for each in columns if set(each.words) - _PLAIN - METRES.keys()]
    if headings and len(columns) <= 3:
        warn(f"{table.path}: the headings {headings} are not known; taking the order as x, y, z")
    positions = from_matrix(matrix[order], table.path)
    level = positions[:, :2]
    far_from_origin = np.abs(level).min() > max(1, 20 * np.ptp(level, axis=0).max())
    if far_from_origin and np.abs(level).max() <= 360:
        warn(f"{table.path} is read as metres; if it holds degrees, head them latitude, longitude")
    if len(positions) != len(matrix):
        return Layout(positions)
    return Layout(positions, None, [[column.cells[row] for column in names] for row in order])
