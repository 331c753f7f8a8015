"""Arrays as the command names them: `ula:8`, `uca:5:200mm`, or a file of positions."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from .._utils.messages import option
from ..geometry.arrays import UCA, ULA, URA, SensorArray
from ..readers.positions import METRES, read_positions

ArraySpec = str | os.PathLike[str] | SensorArray | np.ndarray | torch.Tensor

_LENGTH = r"(?P<length>[\d.]+(?:e[+-]?\d+)?)\s*(?P<unit>[a-z]*)"
_SHAPES = {
    "ula": (ULA, rf"(\d+)(?::{_LENGTH})?"),
    "uca": (UCA, rf"(\d+):{_LENGTH}"),
    "ura": (URA, rf"(\d+)[x×](\d+)(?::{_LENGTH})?"),
}
_USAGE = (
    "ula:N[:SPACING], uca:N:RADIUS or ura:RxC[:SPACING], in wavelengths or with a unit "
    "(ula:8:42mm), or a file of positions"
)


@dataclass(frozen=True)
class Geometry:
    """`(N, 2 or 3)` positions, in metres or else in wavelengths, before the frequency is known."""

    positions: torch.Tensor
    in_metres: bool
    surveyed: bool = False  # Given point by point, so that x and y may be east and north.

    @property
    def num_sensors(self) -> int:
        """The number of sensors."""
        return len(self.positions)

    def select(self, sensors: Sequence[int]) -> "Geometry":
        """Only these sensors, in this order."""
        return replace(self, positions=self.positions[list(sensors)])

    def crossing_time(self, speed: float | None) -> float:
        """The seconds that a wave takes across the array, or 0 where that is unknown."""
        if not self.in_metres or speed is None:
            return 0.0
        return float((self.positions.amax(0) - self.positions.amin(0)).norm()) / speed

    def is_line(self) -> bool:
        """Whether all the sensors are on one straight line."""
        centred = self.positions - self.positions.mean(0)
        return int(torch.linalg.matrix_rank(centred, rtol=1e-6)) < 2

    def is_mast(self) -> bool:
        """Whether the sensors are one above another."""
        return bool((self.positions[:, :2] == self.positions[0, :2]).all())

    def array(self, frequency: float | torch.Tensor | None, speed: float | None) -> SensorArray:
        """The array at a frequency, or at `(F,)` of them."""
        if not self.in_metres:
            if isinstance(frequency, torch.Tensor):
                raise ValueError(
                    f"a wideband recording has no one wavelength: give {option('array')} with a "
                    "unit, as in "
                    f"ula:4:42mm, or one tone as {option('frequency')}"
                )
            return SensorArray(self.positions)
        if frequency is None or speed is None:
            missing = [option("frequency")] if frequency is None else []
            missing += [f"{option('speed')} (light, sound or m/s)"] if speed is None else []
            raise ValueError(
                "the array is in metres, and the file does not give the wavelength: "
                f"pass {' and '.join(missing)}"
            )
        return SensorArray(self.positions, speed / frequency)


def parse_geometry(spec: ArraySpec) -> Geometry:
    """Interpret a description, a file's name, a `SensorArray`, or positions in metres."""
    if isinstance(spec, SensorArray):
        positions = spec.positions.detach().to("cpu", torch.float64)
        if spec.num_bins:
            return Geometry(positions, True)
        return Geometry(positions / spec.wavelength, False, type(spec) is SensorArray)
    if isinstance(spec, np.ndarray | torch.Tensor):
        return Geometry(SensorArray(spec).positions.detach().cpu(), True, True)
    if Path(spec).exists():
        return Geometry(read_positions(spec), True, True)

    kind, _, rest = os.fspath(spec).lower().partition(":")
    if kind not in _SHAPES:
        raise FileNotFoundError(f"{option('array', spec)}: no such file; expected {_USAGE}")
    shape, pattern = _SHAPES[kind]
    match = re.fullmatch(pattern, rest)
    if match is None or (match["unit"] and match["unit"] not in METRES):
        raise ValueError(f"{option('array', spec)}: expected {_USAGE}")
    try:
        sizes = [int(size) for size in match.groups()[:-2]]
        length = float(match["length"] or 0.5) * METRES.get(match["unit"], 1.0)
        return Geometry(shape(*sizes, length).positions, bool(match["unit"]))
    except ValueError as error:
        raise ValueError(f"{option('array', spec)}: {error}") from None
