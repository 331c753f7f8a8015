"""Measured manifolds: tables of an array's responses at known directions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._utils.files import atomic_path
from ..._utils.messages import option
from ..sources import PathName
from ..support import warn
from ..units import DEGREES, HERTZ, METRES
from ..variables import Variable, read_variables
from .coordinates import is_coordinate
from .gains import gains_of_table, kind_of_heading
from .headings import split_words
from .table import Column, Table, read_table

FORMAT_VERSION = 1
_NAMES = {
    "azimuths": {"azimuth", "azimuths", "az", "azi", "doa", "direction", "directions"},
    "elevations": {"elevation", "elevations", "el", "elev"},
    "frequencies": {"frequency", "frequencies", "freq", "freqs", "fc", "f"},
    "positions": {"position", "pos"},
    "version": {"version"},
}
# In a file of variables, these can only be the directions. In a table they might be phases.
_LOOSE_AZIMUTHS = {"angle", "theta", "phi"}
_UNITS = {"azimuths": DEGREES, "elevations": DEGREES, "frequencies": HERTZ, "positions": METRES}


@dataclass(frozen=True)
class Manifold:
    """`(F, N, T)` responses at T directions, and at `(F,)` rising frequencies if they are known."""

    azimuths: np.ndarray
    responses: np.ndarray
    elevations: np.ndarray | None = None
    frequencies: np.ndarray | None = None
    positions: np.ndarray | None = None  # In metres.

    def select(self, sensors: Sequence[int]) -> "Manifold":
        """Only these sensors, in this order."""
        positions = None if self.positions is None else self.positions[list(sensors)]
        return replace(self, responses=self.responses[:, list(sensors)], positions=positions)


def holds_manifold(path: Path) -> bool:
    """Whether a file has responses over azimuth, rather than positions alone."""
    if path.suffix.lower() in (".npz", ".mat"):
        return _are_manifold(read_variables(path))
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    headings = [column.heading for column in read_table(path).columns]
    return "azimuths" in map(_role, headings) and any(map(kind_of_heading, headings))


def _are_manifold(variables: dict[str, Variable]) -> bool:
    """A complex array is a table of responses, unless it is a recording beside its positions."""
    tables = [each for each in variables.values() if each.is_complex and each.size > 8]
    real = {name: each for name, each in variables.items() if not each.is_complex and each.size > 1}
    counts = {each.size for name, each in real.items() if _role(name, loose=True) == "azimuths"}
    has_positions = any(
        _role(name) == "positions"
        or is_coordinate(name.rpartition(".")[2])
        or (len(each.shape) == 2 and min(each.shape) in (2, 3))
        for name, each in real.items()
    )
    if has_positions:
        return len(tables) == 1 and not counts.isdisjoint(tables[0].shape)
    return bool(tables)


def open_manifold(name: PathName) -> Manifold:
    """The table in a .npz, .mat or CSV file."""
    path = Path(name)
    is_binary = path.suffix.lower() in (".npz", ".mat")
    manifold = _from_variables(path) if is_binary else _from_table(read_table(path))
    if len(manifold.azimuths) > 12 and np.abs(manifold.azimuths).max() <= 2 * np.pi + 1e-6:
        warn(f"{path}: taking the azimuths as degrees; if they are radians, name them azimuth_rad")
    return manifold


def write_manifold(manifold: Manifold, path: PathName) -> None:
    """Store a table as .npz."""
    arrays = {name: value for name, value in vars(manifold).items() if value is not None}
    with atomic_path(Path(path).expanduser()) as temporary, temporary.open("wb") as file:
        np.savez(file, version=FORMAT_VERSION, **arrays)


def _role(name: str, loose: bool = False) -> str | None:
    words = set(split_words(name.rpartition(".")[2]))
    role = next((role for role, known in _NAMES.items() if words & known), None)
    return role or ("azimuths" if loose and words & _LOOSE_AZIMUTHS else None)


def _from_variables(path: Path) -> Manifold:
    variables = read_variables(path)
    tables = [name for name, each in variables.items() if each.is_complex]
    found: dict[str, np.ndarray] = {}
    for name, variable in variables.items():
        if name in tables:
            continue
        role = _role(name, loose=True)
        if role is None:
            warn(f"{path}: not using {name!r}")
            continue
        if role in found:
            raise ValueError(f"{path}: {name!r} and another variable both look like the {role}")
        units = _UNITS.get(role, {})
        scale = next((units[word] for word in split_words(name) if word in units), 1.0)
        found[role] = variable.read().astype(float) * scale
    if found.pop("version", np.ones(1)).max() > FORMAT_VERSION:
        raise ValueError(f"{path} was written by a newer gcb_torch; upgrade to read it")
    if len(tables) != 1 or "azimuths" not in found:
        raise ValueError(
            f"{path}: a manifold needs `azimuths` in degrees and one complex array of responses; "
            f"it holds {', '.join(variables) or 'no numbers'}"
        )
    positions = found.pop("positions", None)
    vectors = {role: values.ravel() for role, values in found.items()}
    responses = _arranged(variables[tables[0]].read(), vectors, path)
    if positions is not None and len(positions) != responses.shape[1]:
        positions = positions.T
    frequencies = vectors.get("frequencies")
    order = np.zeros(1, int) if frequencies is None else np.argsort(frequencies)
    return Manifold(
        vectors["azimuths"],
        responses[order],
        vectors.get("elevations"),
        None if frequencies is None else frequencies[order],
        positions,
    )


def _arranged(table: np.ndarray, vectors: dict[str, np.ndarray], path: Path) -> np.ndarray:
    """`(F, N, T)`, with each axis known by its length. A lattice of angles is flattened."""
    azimuths, elevations = vectors["azimuths"], vectors.get("elevations")
    table, bins = table.squeeze(), len(vectors.get("frequencies", [0]))
    sizes = [bins] * (bins > 1) + [len(azimuths)]
    if elevations is not None and table.ndim == len(sizes) + 2:
        sizes.insert(-1, len(elevations))
    elif elevations is not None and len(elevations) not in (1, len(azimuths)):
        raise ValueError(f"{path}: {len(azimuths)} azimuths, but {len(elevations)} elevations")
    # Of axes with one length, the documented order holds: frequency, sensor, elevation, azimuth.
    free = list(range(table.ndim))
    axes: list[int] = []
    for index, size in enumerate(sizes[::-1]):
        fitting = [axis for axis in free if table.shape[axis] == size]
        if not fitting or table.ndim != len(sizes) + 1:
            raise ValueError(
                f"{path}: responses of shape {table.shape} do not fit one axis of sensors and "
                + ", ".join(f"{len(values)} {role}" for role, values in vectors.items())
            )
        if len(fitting) > 1:
            warn(f"{path}: taking the axes of {table.shape} as [frequency,] sensor, direction")
        axes.insert(0, fitting[0 if bins > 1 and index == len(sizes) - 1 else -1])
        free.remove(axes[0])
    axes.insert(int(bins > 1), free[0])
    table = table.transpose(axes).reshape(bins, table.shape[free[0]], -1)
    if elevations is not None and len(elevations) != table.shape[-1]:
        vectors["azimuths"], vectors["elevations"] = map(
            np.ravel, np.meshgrid(azimuths, elevations)
        )
    return table


def _from_table(table: Table) -> Manifold:
    """A row for each direction with columns for each sensor, or a row for each sensor too."""
    keys: dict[str, np.ndarray] = {}
    by_sensor: dict[int | None, list[Column]] = {}
    for column in table.columns:
        role, number = _role(column.heading), re.search(r"\d+", column.heading)
        if role in keys:
            raise ValueError(
                f"{table.path}: {column.heading!r} and another column both look like the {role}; "
                "keep one"
            )
        if role in ("azimuths", "elevations", "frequencies"):
            keys[role] = table.numbers(column, _UNITS[role])
        elif kind_of_heading(column.heading):
            by_sensor.setdefault(int(number[0]) if number else None, []).append(column)
        elif column.labels_rows:
            keys["sensors"] = table.numbers(column, {})
        else:
            warn(f"{table.path}: not using the column {column.heading!r}")
    is_long = "sensors" in keys and list(by_sensor) == [None]
    if "azimuths" not in keys or not (is_long or (len(by_sensor) > 1 and None not in by_sensor)):
        raise ValueError(
            f"{table.path}: a manifold needs the headings azimuth, re0, im0, re1, im1, … or "
            "azimuth, sensor, re, im; gain_db and phase_deg may stand for re and im "
            f"(see {option('manifold')})"
        )
    values = np.stack(
        [gains_of_table(replace(table, columns=by_sensor[each])) for each in sorted(by_sensor)]  # type: ignore[type-var]
    )
    kinds = [{kind_of_heading(each.heading) for each in group} for group in by_sensor.values()]
    if any(each == {"gain"} for each in kinds):
        warn(f"{table.path} lacks the phases of some sensor, so they are taken as 0")
    rows = np.zeros(values.shape[1])
    angles = np.stack([keys["azimuths"], keys.get("elevations", rows)], axis=1)
    directions, column_of = np.unique(angles, axis=0, return_inverse=True)
    frequencies, bin_of = np.unique(keys.get("frequencies", rows), return_inverse=True)
    sensor_of = np.arange(len(values))[:, None]
    if is_long:
        sensor_of = np.unique(keys["sensors"], return_inverse=True)[1][None]
    responses = np.full((len(frequencies), sensor_of.max() + 1, len(directions)), np.nan, complex)
    responses[bin_of, sensor_of, column_of.ravel()] = values
    if values.size != responses.size or np.isnan(responses).any():
        raise ValueError(
            f"{table.path}: expected one value for each sensor at each direction and frequency, "
            f"{responses.size} in all, but got {values.size} with some missing or repeated"
        )
    return Manifold(
        directions[:, 0],
        responses,
        directions[:, 1] if "elevations" in keys else None,
        frequencies if "frequencies" in keys else None,
    )
