"""The answer for one block of a recording."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..estimate import Estimate, Status
from ..inference.assessment import Assessment

# A narrow channel at several GHz needs more digits than any measured value.
_DIGITS = {"frequency_hz": 10}


@dataclass(frozen=True, kw_only=True)
class Bearings:
    """The K sources that were found in one block, by rising azimuth. Angles are degrees.

    With `signals`, they are in the order of their frequencies.

    Attributes:
        azimuth: `(K,)` counter-clockwise from the array's +x axis.
        elevation: `(K,)` up from its xy-plane, or None where only the azimuth was scanned.
        bearing: `(K,)` clockwise from north, in [0, 360), if compass bearings were asked for.
        azimuth_std: `(K,)` error bars from the data: two of them to each side hold the truth about
            95% of the time. Inf for a source that is not significant.
        elevation_std: `(K,)` the same for the elevations.
        distance: `(K,)` metres from the array's centre, where distances were searched.
        distance_std: `(K,)` their error bars.
        speed: `(K,)` m/s, where speeds were searched; on a flat array, the apparent speed.
        speed_std: `(K,)` their error bars.
        frequency: `(K,)` in Hz, with `signals` the middle of each source's band: an offset from
            the capture's centre if that is unknown. Where a file is retuned, the block's frequency.
        bandwidth: `(K,)` with `signals`, the width in Hz that holds 99% of each source's power.
        power: `(K,)` each source's power at a sensor, in the squared unit of the samples.
        noise_power: The same for the noise.
        snr_db: `(K,)` each source's power over the noise's, at a sensor; with `signals`, in its
            own band.
        significant: `(K,)` whether counting accepts the source. One that it rejects is listed only
            because `num_sources` asked for it, and is probably noise.
        explained: The share of the signal's power that the significant sources explain, from 0 to
            1; NaN if there is no signal.
        outside: The sources beyond the `sector`, `elevations`, `speeds` or `distance` that were
            asked for, as `Bearings` of their own; None if there are none.
        status: `Status.OK`, or why sources are missing.
        block: The block's number from 0, or None for a whole recording.
        time: The block's start in seconds from the start of the file, if the rate is known.
    """

    azimuth: np.ndarray
    elevation: np.ndarray | None = None
    bearing: np.ndarray | None = None
    azimuth_std: np.ndarray | None = None
    elevation_std: np.ndarray | None = None
    distance: np.ndarray | None = None
    distance_std: np.ndarray | None = None
    speed: np.ndarray | None = None
    speed_std: np.ndarray | None = None
    frequency: np.ndarray | None = None
    bandwidth: np.ndarray | None = None
    power: np.ndarray
    noise_power: float
    snr_db: np.ndarray | None = None
    significant: np.ndarray | None = None
    explained: float | None = None
    outside: "Bearings | None" = None
    status: Status = Status.OK
    block: int | None = None
    time: float | None = None

    def columns(self) -> dict[str, np.ndarray | None]:
        """The values for each source, under the names that JSON and CSV give them."""
        return {
            "frequency_hz": self.frequency,
            "bandwidth_hz": self.bandwidth,
            "azimuth_deg": self.azimuth,
            "azimuth_std_deg": self.azimuth_std,
            "elevation_deg": self.elevation,
            "elevation_std_deg": self.elevation_std,
            "bearing_deg": self.bearing,
            "distance_m": self.distance,
            "distance_std_m": self.distance_std,
            "speed_m_s": self.speed,
            "speed_std_m_s": self.speed_std,
            "power": self.power,
            "snr_db": self.snr_db,
            "significant": self.significant,
        }

    def as_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain numbers, and None for what is unknown."""
        sources = [
            {
                key: None if values is None else _plain(values[index], _DIGITS.get(key, 7))
                for key, values in self.columns().items()
                if values is not None or key == "elevation_deg"
            }
            for index in range(len(self.azimuth))
        ]
        place = {} if self.block is None else {"block": self.block, "time_s": self.time}
        fault = {"status": self.status.name.lower()} if self.status else {}
        fit = {} if self.explained is None else {"explained": _plain(self.explained)}
        beyond = {} if self.outside is None else {"outside": self.outside.as_dict()["sources"]}
        return {
            **place,
            "sources": sources,
            **beyond,
            "noise_power": _plain(self.noise_power),
            **fit,
            **fault,
        }


def selected(bearings: Bearings, places: np.ndarray) -> Bearings:
    """The same with only the sources at these indices, or in this mask."""
    arrays: Any = {
        name: each for name, each in vars(bearings).items() if isinstance(each, np.ndarray)
    }
    return replace(bearings, **{name: each[places] for name, each in arrays.items()})


def joined(parts: list[Bearings]) -> Bearings:
    """The first, with the sources of them all."""
    names = [name for name, each in vars(parts[0]).items() if isinstance(each, np.ndarray)]
    arrays: Any = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
    return replace(parts[0], **arrays)


def rejected(bearings: Bearings) -> Bearings:
    """The same sources, marked as not significant."""
    bars = (
        name for name, each in vars(bearings).items() if name.endswith("_std") and each is not None
    )
    endless: Any = {name: np.full_like(bearings.azimuth, math.inf) for name in bars}
    return replace(bearings, significant=np.zeros(len(bearings.azimuth), bool), **endless)


def _plain(value: float | np.bool_, digits: int = 7) -> float | None:
    """Seven digits are all that single precision holds; JSON has no NaN or Inf."""
    if isinstance(value, np.bool_):
        return bool(value)
    return float(f"{value:.{digits}g}") + 0.0 if math.isfinite(value) else None


def bearings_of(
    estimate: Estimate, assessment: Assessment | None, heading: float | None
) -> Iterator[Bearings]:
    """The answer for each of the B items of an estimate."""

    def doubles(values: Tensor) -> np.ndarray:
        return values.cpu().double().numpy()

    angles = np.atleast_3d(doubles(estimate.angles))
    columns = {"azimuth": angles[..., 0], "power": doubles(estimate.powers)}
    scalars = {
        "noise_power": estimate.noise_power.tolist(),
        "status": [Status(each) for each in estimate.status.tolist()],
    }
    if angles.shape[-1] > 1:
        columns["elevation"] = angles[..., 1]
    if heading is not None:
        columns["bearing"] = (heading - angles[..., 0]).round(9) % 360
    for name in ("distance", "speed"):
        if (values := getattr(estimate, name)) is not None:
            columns[name] = doubles(values)
            if assessment is not None:
                columns[f"{name}_std"] = doubles(getattr(assessment, f"{name}_errors"))
    if assessment is not None:
        errors = np.moveaxis(np.atleast_3d(doubles(assessment.errors)), -1, 0)
        columns |= dict(zip(("azimuth_std", "elevation_std"), errors, strict=False))
        columns["snr_db"] = doubles(assessment.snr_db)
        columns["significant"] = assessment.significant.numpy(force=True)
        scalars["explained"] = assessment.explained.tolist()
    for item, found in enumerate(estimate.found.numpy(force=True)):
        fields: dict[str, Any] = {name: values[item, found] for name, values in columns.items()}
        yield Bearings(**fields, **{name: values[item] for name, values in scalars.items()})
