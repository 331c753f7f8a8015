"""Arrays as the command names them: `ula:8`, `uca:5:200mm`, or a file of positions."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._utils.messages import option
from ...geometry.arrays import UCA, ULA, URA, SensorArray, has_plane_waves
from ...readers.formats.sigmf_files import SIGMF_SUFFIXES
from ...readers.opening import open_source
from ...readers.recording import Recording
from ...readers.sources import PathName, Source, is_seismic, list_paths
from ...readers.tables.manifolds import Manifold, holds_manifold, open_manifold
from ...readers.tables.positions import read_layout
from ...readers.tables.stations import place_stations
from ...readers.units import METRES
from ..options import Options
from .manifolds import measured_array, own_frequency

ArraySpec = str | os.PathLike[str] | SensorArray | np.ndarray | torch.Tensor | Sequence[Any]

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
    heading: float | None = None  # The compass bearing of +x, where a file gives it.
    manifold: Manifold | None = None  # Its sensors are all at the origin if they are not known.
    given: SensorArray | None = None  # The caller's array, if it has a response of its own.

    @property
    def num_sensors(self) -> int:
        """The number of sensors."""
        return len(self.positions)

    def select(self, sensors: Sequence[int]) -> "Geometry":
        """Only these sensors, in this order."""
        if self.given is not None:
            raise ValueError(
                f"the {type(self.given).__name__} has {self.num_sensors} sensors, so "
                f"{option('channels')} must name as many"
            )
        manifold = self.manifold and self.manifold.select(sensors)
        return replace(self, positions=self.positions[list(sensors)], manifold=manifold)

    @property
    def is_plain(self) -> bool:
        """Whether the positions alone make the response."""
        return self.manifold is None and self.given is None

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
        if self.given is not None:
            _check_bins(self.given, frequency)
            return self.given
        if self.manifold is not None:
            frequency = own_frequency(self.manifold) if frequency is None else frequency
            nominal = self._plane_waves(frequency, speed) if self.positions.any() else None
            return measured_array(self.manifold, frequency, nominal)
        return self._plane_waves(frequency, speed)

    def _plane_waves(
        self, frequency: float | torch.Tensor | None, speed: float | None
    ) -> SensorArray:
        if not self.in_metres:
            if isinstance(frequency, torch.Tensor):
                raise ValueError(
                    f"a wideband recording has no one wavelength: give {option('array')} with a "
                    f"unit, as in ula:4:42mm, or one tone as {option('frequency')}"
                )
            return SensorArray(self.positions)
        if frequency is None or speed is None:
            missing = [option("frequency")] if frequency is None else []
            missing += [f"{option('speed')} (light, sound or m/s)"] if speed is None else []
            raise ValueError(
                "the array is in metres, and the data do not give the wavelength: "
                f"pass {' and '.join(missing)}"
            )
        return SensorArray(self.positions, speed / frequency)


def _check_bins(array: SensorArray, frequency: float | torch.Tensor | None) -> None:
    if isinstance(frequency, torch.Tensor) and array.num_bins == len(frequency):
        speeds = array.wavelength * frequency
        if speeds.max() < 1.001 * speeds.min():
            return
    elif not isinstance(frequency, torch.Tensor) and not array.num_bins:
        return
    wanted = "narrowband"
    if isinstance(frequency, torch.Tensor):
        wanted = f"taken in {len(frequency)} bins from {frequency[0]:g} to {frequency[-1]:g} Hz"
    raise ValueError(
        f"the {type(array).__name__} ({array.extra_repr()}) is not for this recording, which is "
        f"{wanted}; build it for that, or give positions with {option('distance')}, "
        f"{option('speeds')} or {option('manifold')}"
    )


def with_manifold(geometry: Geometry | None, path: PathName) -> Geometry:
    """Sensors that answer as a file's table says."""
    manifold = open_manifold(path)
    sensors = manifold.responses.shape[1]
    if geometry is None and manifold.positions is not None:
        geometry = parse_geometry(manifold.positions)
    geometry = geometry or Geometry(torch.zeros(sensors, 2, dtype=torch.float64), False)
    if geometry.num_sensors != sensors or not geometry.is_plain:
        raise ValueError(
            f"{path} has the responses of {sensors} sensors, so {option('array')} must be the "
            "positions of as many, or be left out"
        )
    return replace(geometry, manifold=manifold)


def parse_geometry(spec: ArraySpec) -> Geometry:
    """Interpret a description, a file's name, a `SensorArray`, or positions in metres."""
    if isinstance(spec, SensorArray):
        positions = spec.positions.detach().to("cpu", torch.float64)
        if not has_plane_waves(spec):
            return Geometry(positions, bool(spec.num_bins), given=spec)
        if spec.num_bins:
            return Geometry(positions, True)
        return Geometry(positions / spec.wavelength, False, type(spec) is SensorArray)
    if not isinstance(spec, str | os.PathLike):
        return Geometry(SensorArray(spec).positions.detach().cpu(), True, True)
    if Path(spec).exists():
        if holds_manifold(Path(spec)):
            return with_manifold(None, spec)
        layout = read_layout(spec)
        return Geometry(torch.from_numpy(layout.positions), True, True, layout.heading)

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


def open_inputs(
    source: Source, array: ArraySpec | None, options: Options
) -> tuple[Recording, Geometry | None]:
    """The recording, and its sensors unless it places them itself."""
    is_file = isinstance(array, str | os.PathLike) and Path(array).exists()
    names_stations = is_file or hasattr(array, "networks")  # Or an ObsPy `Inventory`.
    if names_stations and is_seismic(source) and "manifold" not in options:
        return place_stations(open_source(source, None, options), array), None
    if array is None and "manifold" not in options and _may_hold_positions(source):
        return open_source(source, None, options), None
    geometry = given_geometry(array, options)
    return open_source(source, geometry.num_sensors, options), geometry


def given_geometry(array: ArraySpec | None, options: Options) -> Geometry:
    """The sensors that `array` and any `manifold` describe."""
    geometry = None if array is None else parse_geometry(array)
    if manifold := options.get("manifold"):
        return with_manifold(geometry, manifold)
    if geometry is None:
        raise _no_array()
    return geometry


def _may_hold_positions(source: Source) -> bool:
    """Whether the source's format has a place for the sensors' positions."""
    names = [path.name.lower() for path in list_paths(source)]
    return is_seismic(source) or any(name.endswith(SIGMF_SUFFIXES) for name in names)


def own_geometry(recording: Recording) -> Geometry:
    """The sensors where the recording itself places them."""
    if recording.positions is None:
        raise _no_array()
    return Geometry(recording.positions, True, True, recording.heading)


def _no_array() -> ValueError:
    return ValueError(
        f"describe the sensors with {option('array')}, such as ula:8 or positions.csv"
    )
