"""Each channel's complex gain, from a table or a vector."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._utils.messages import log, option
from .opening import Source
from .recording import Recording
from .table import Column, Table, read_table
from .variables import VARIABLE_SUFFIXES, Variable, read_variables

_RADIANS = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), np.pi / 180),
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".cal")


def read_gains(source: Source, recording: Recording) -> Tensor:
    """The `(N,)` complex gains of a recording's channels, which calibration divides out."""
    if isinstance(source, np.ndarray | Tensor):
        values = source.numpy(force=True) if isinstance(source, Tensor) else source
        gains = _only_vector({"": Variable.of(values)}, option("calibration"))
    elif isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in VARIABLE_SUFFIXES:
        gains = _only_vector(read_variables(Path(source)), str(source))
    elif isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _TABLE_SUFFIXES:
        gains = _from_table(read_table(Path(source)))
    else:
        raise ValueError(
            f"{option('calibration', source)}: expected gains in .csv, .txt, .npy or .mat; "
            "for a recording of one source, give its direction with "
            f"{option('calibration_azimuth')}"
        )
    channels = recording.channels
    if channels is not None and len(gains) > max(channels):
        gains = gains[list(channels)]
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


def _only_vector(variables: dict[str, Variable], name: str) -> np.ndarray:
    arrays = [each for each in variables.values() if each.is_complex and each.size > 1]
    if len(arrays) != 1 or arrays[0].size not in arrays[0].shape:
        raise ValueError(
            f"{name}: expected one vector of complex gains; if this is a recording of one source, "
            f"give its direction with {option('calibration_azimuth')}"
        )
    return arrays[0].read().ravel()


def _from_table(table: Table) -> np.ndarray:
    def find(*names: str) -> Column | None:
        return next((each for each in table.columns if set(names) & set(each.words)), None)

    gain, phase = find("gain", "amplitude", "magnitude", "db"), find("phase")
    real, imaginary = find("real", "re"), find("imag", "im", "imaginary")
    gains = np.ones(len(table.columns[0].cells), dtype=complex)
    if real and imaginary:
        gains *= table.numbers(real, {}) + 1j * table.numbers(imaginary, {})
    elif gain or phase:
        if gain and ("db" in gain.words or gain.cells[0].endswith("db")):
            gains *= 10 ** (table.numbers(gain, {"db": 1.0}) / 20)
        elif gain:
            log.info("%s: taking %r as a linear amplitude, not dB", table.path, gain.heading)
            gains *= table.numbers(gain, {})
            if (gains.real <= 0).any():
                raise ValueError(f"{table.path}: linear gains are positive; for dB, write gain_db")
        if phase:
            if not _RADIANS.keys() & set(phase.words):
                log.info("%s: taking %r as degrees", table.path, phase.heading)
            gains *= np.exp(1j * table.numbers(phase, _RADIANS, _RADIANS["deg"]))
    else:
        raise ValueError(
            f"{table.path}: head the columns gain_db (or gain) and phase_deg (or phase_rad), "
            "or real and imag"
        )
    return gains[table.row_order()]
