"""Each channel's complex gain, from a table, a vector or Acoular's XML."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import log, option
from ..recording import Recording
from ..sources import Source
from ..support import warn
from ..units import DEGREES
from ..variables import VARIABLE_SUFFIXES, Variable, as_array, read_variables
from .headings import split_words
from .structured import acoular_values, read_any_table, table_of
from .table import Column, Table, is_number

# The words that head each kind of column. A heading that has several is of the first kind.
_KINDS = {
    "real": {"real", "re"},
    "imaginary": {"imag", "im", "imaginary"},
    "phase": {"phase", "angle", "phi", "arg", "φ", *DEGREES},
    "gain": {"gain", "amplitude", "ampl", "amp", "magnitude", "mag", "abs", "db"},
}
# Words that may stand beside those without changing what the numbers mean.
_PLAIN = {"offset", "error", "err", "part", "linear", "lin", "rel", "relative", "measured", "cal"}
_PLAIN |= {"calibration", "channel", "ch", "rx", "shift", "value", "complex"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".cal", ".json")


def read_gains(source: Source, recording: Recording) -> Tensor:
    """The `(N,)` complex gains of a recording's channels, which calibration divides out."""
    path = Path(source) if isinstance(source, str | os.PathLike) else Path()
    suffix, index = path.suffix.lower(), None
    if isinstance(source, np.ndarray | Tensor):
        gains = _from_variables({"": Variable.of(as_array(source))}, Path(option("calibration")))
    elif suffix in VARIABLE_SUFFIXES:
        gains = _from_variables(read_variables(path), path)
    elif suffix == ".xml":
        # Acoular multiplies each channel by its factor.
        factors = np.ravel(acoular_values(path, {"factor": None}))
        gains = np.divide(1, factors, out=np.zeros_like(factors), where=factors != 0)
    elif suffix in _TABLE_SUFFIXES:
        table = read_any_table(path)
        gains, index = gains_of_table(table), _index_column(table)
    else:
        raise ValueError(
            f"{option('calibration', source)}: expected gains in .csv, .txt, .json, .xml, .npy or "
            ".mat; for a recording of one source, give its direction with "
            f"{option('calibration_azimuth')}"
        )
    if index is not None:
        gains = gains[_rows_by_number(path, index, recording)]
    elif recording.channels is not None and len(gains) > max(recording.channels):
        gains = gains[list(recording.channels)]
    if len(gains) != recording.num_channels:
        raise ValueError(
            f"{option('calibration')} has {len(gains)} gains, but {recording.num_channels} "
            "channels are used"
        )
    if not (usable := np.isfinite(gains) & (gains != 0)).all():
        raise ValueError(
            f"{option('calibration')}: gain {np.argmin(usable)} (from 0) is zero or not finite; "
            f"leave that channel out with {option('channels')}"
        )
    return torch.from_numpy(gains.astype(np.complex128))


def kind_of_heading(heading: str) -> str | None:
    """Which part of a complex gain a heading names, if any."""
    return next((kind for kind, words in _KINDS.items() if words & {*split_words(heading)}), None)


def _from_variables(variables: dict[str, Variable], path: Path) -> np.ndarray:
    """One vector of gains, or real vectors that are named like a table's columns."""
    arrays = {name: each for name, each in variables.items() if each.size > 1}
    arrays = {name: each for name, each in arrays.items() if each.is_complex} or arrays
    are_vectors = all(each.size in each.shape for each in arrays.values())
    if are_vectors and arrays:
        vectors = {name: each.read().ravel() for name, each in arrays.items()}
        first = next(iter(vectors.values()))
        if len(vectors) == 1 and (np.iscomplexobj(first) or (np.abs(first) == 1).all()):
            return first
        if not np.iscomplexobj(first) and any(map(kind_of_heading, vectors)):
            table = table_of(path, vectors)
            return gains_of_table(table)[table.row_order()]
        if len(vectors) == 1:
            _check_linear(first, path)
            return first
    raise ValueError(
        f"{path}: expected one vector of gains; if this is a recording of one source, "
        f"give its direction with {option('calibration_azimuth')}"
    )


def _check_linear(gains: np.ndarray, path: Path) -> None:
    """Real gains with no name could also be phases or decibels."""
    sizes = np.abs(gains[np.isfinite(gains)].astype(float))
    message = f"{path}: taking its real values as linear gains"
    if sizes.size and sizes.max() > 4 * sizes.min():
        warn(f"{message}; if they are phases or dB, store complex gains, or a table with headings")
    else:
        log.info("%s", message)


def _index_column(table: Table) -> Column | None:
    """The column that numbers the channels; one headed `channel` comes before any other."""
    columns = [each for each in table.columns if each.labels_rows or each.is_index]
    columns = [each for each in columns if kind_of_heading(each.heading) is None]
    named = [each for each in columns if {"channel", "chan", "ch"}.intersection(each.words)]
    return next(iter(named or columns), None)


def _rows_by_number(path: Path, index: Column, recording: Recording) -> list[int]:
    """The row of each channel in use. The table may count from 0 or from 1."""
    numbers = [int(cell) for cell in index.cells]
    if twice := [number for number in numbers if numbers.count(number) > 1]:
        raise ValueError(f"{path} has several rows for {index.heading} {twice[0]}; keep one")
    wanted = recording.channels or range(recording.num_channels)
    bases = [0] if 0 in numbers else [1, 0]
    bases = [base for base in bases if all(each + base in numbers for each in wanted)]
    if len(bases) > 1 and not index.counts:
        raise ValueError(f"{path}: {index.heading!r} could count from 0 or 1; list every channel")
    if bases:
        log.info("%s: taking %r to count the channels from %d", path, index.heading, bases[0])
        return [numbers.index(each + bases[0]) for each in wanted]
    if len(numbers) == len(wanted) == max(numbers) - min(numbers) + 1:
        warn(f"{path}: {index.heading!r} does not match the channels, so it only sets the order")
        return np.argsort(numbers).tolist()
    base = 0 if 0 in numbers else 1
    missing = next(each for each in wanted if each + base not in numbers)
    raise ValueError(
        f"{path} has {len(numbers)} gains, with no row for channel {missing} (from 0); add one, or "
        f"leave it out with {option('channels')}"
    )


def _columns_by_kind(table: Table) -> dict[str, Column]:
    fitting: dict[str | None, list[Column]] = {}
    for column in table.columns:
        fitting.setdefault(kind_of_heading(column.heading), []).append(column)
    found = {kind: only for kind in fitting if kind and (only := table.only(fitting[kind], kind))}
    if not found or ("real" in found) != ("imaginary" in found):
        raise ValueError(
            f"{table.path}: head the columns gain_db (or gain) and phase_deg (or phase_rad), "
            "or real and imag"
        )
    index = _index_column(table)
    for column in table.columns:
        if column in found.values():
            if unknown := set(column.words).difference(_PLAIN, *_KINDS.values()):
                warn(
                    f"{table.path}: {min(unknown)!r} in {column.heading!r} is ignored; the column "
                    "is taken as the channels' own response, which is divided out"
                )
        elif column is not index and any(map(is_number, column.cells)):
            if not column.heading and not column.counts:
                raise ValueError(
                    f"{table.path}: a column of numbers has no heading; decimal commas need "
                    "semicolons between the columns"
                )
            if column.heading or column.cells != sorted(column.cells, key=int):
                warn(f"{table.path}: the column {column.heading!r} is not used")
    for heading in table.empty_headings:
        if kind_of_heading(heading):
            raise ValueError(f"{table.path}: the column {heading!r} is empty; fill it or remove it")
    return found


def gains_of_table(table: Table) -> np.ndarray:
    """The gains in the order of the rows."""
    found = _columns_by_kind(table)
    if "real" in found:
        for kind in found.keys() & {"gain", "phase"}:
            warn(f"{table.path}: using real and imag, and not {found[kind].heading!r}")
        return table.numbers(found["real"], {}) + 1j * table.numbers(found["imaginary"], {})
    gains = np.ones(len(table.columns[0].cells), dtype=complex)
    if gain := found.get("gain"):
        if "db" in gain.words or any(cell.endswith("db") for cell in gain.cells):
            gains *= 10 ** (table.numbers(gain, {"db": 1.0}) / 20)
        else:
            log.info("%s: taking %r as a linear amplitude, not dB", table.path, gain.heading)
            gains *= table.numbers(gain, {})
            if (gains.real <= 0).any() and (np.abs(gains) != 1).any():
                raise ValueError(f"{table.path}: linear gains are positive; for dB, write gain_db")
    if phase := found.get("phase"):
        gains *= np.exp(1j * _phases(table, phase))
    return gains


def _phases(table: Table, column: Column) -> np.ndarray:
    """In radians. The unit is in the cells, the heading or the title, or else is the degree."""
    stated = {DEGREES[word] for word in split_words(table.preamble) if word in DEGREES}
    unit = stated.pop() if len(stated) == 1 else None
    phases = table.numbers(column, DEGREES, unit or 1.0)
    if unit is None and not np.array_equal(phases, table.numbers(column, DEGREES, DEGREES["rad"])):
        message = f"{table.path}: taking {column.heading!r} as degrees"
        if np.abs(phases).max() <= 2 * np.pi:
            warn(f"{message}, though it could be radians; head it phase_deg or phase_rad")
        else:
            log.info("%s", message)
    return np.asarray(np.radians(phases))
