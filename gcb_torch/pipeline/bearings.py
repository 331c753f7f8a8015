"""The answer for one block of a recording."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimate import Status


@dataclass(frozen=True, kw_only=True)
class Bearings:
    """The K sources that were found in one block, by rising azimuth. Angles are degrees.

    Attributes:
        azimuth: `(K,)` counter-clockwise from the array's +x axis.
        elevation: `(K,)` up from its xy-plane, or None where only the azimuth was scanned.
        bearing: `(K,)` clockwise from north, in [0, 360), if compass bearings were asked for.
        azimuth_std: `(K,)` standard errors, from the Cramér–Rao bound at the estimate. None where
            the number of snapshots is unknown; NaN or Inf for a source that has no bound.
        elevation_std: `(K,)` the same for the elevations.
        power: `(K,)` each source's power at a sensor, in the squared unit of the samples.
        noise_power: The same for the noise.
        status: `Status.OK`, or why sources are missing.
        block: The block's number from 0, or None for a whole recording.
        time: The block's start in seconds from the start of the file, if the rate is known.
    """

    azimuth: np.ndarray
    elevation: np.ndarray | None = None
    bearing: np.ndarray | None = None
    azimuth_std: np.ndarray | None = None
    elevation_std: np.ndarray | None = None
    power: np.ndarray
    noise_power: float
    status: Status = Status.OK
    block: int | None = None
    time: float | None = None

    def columns(self) -> dict[str, np.ndarray | None]:
        """The values for each source, under the names that JSON and CSV give them."""
        return {
            "azimuth_deg": self.azimuth,
            "azimuth_std_deg": self.azimuth_std,
            "elevation_deg": self.elevation,
            "elevation_std_deg": self.elevation_std,
            "bearing_deg": self.bearing,
            "power": self.power,
        }

    def as_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain numbers, and None for what is unknown."""
        sources = [
            {
                key: None if values is None else _plain(values[index])
                for key, values in self.columns().items()
                if values is not None or key == "elevation_deg"
            }
            for index in range(len(self.azimuth))
        ]
        place = {} if self.block is None else {"block": self.block, "time_s": self.time}
        fault = {"status": self.status.name.lower()} if self.status else {}
        return {**place, "sources": sources, "noise_power": _plain(self.noise_power), **fault}


def _plain(value: float) -> float | None:
    """Seven digits, which is all that single precision holds; JSON has no NaN or Inf."""
    return float(f"{value:.7g}") + 0.0 if math.isfinite(value) else None
