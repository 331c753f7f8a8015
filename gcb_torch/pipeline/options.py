"""The options of `locate` and `track`, which are the flags of `gcb-torch estimate`."""

import dataclasses
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._utils.messages import option
from .._utils.tensors import whole_number
from ..geometry.grids import check_range
from ..readers.opening import open_recording
from ..readers.recording import SPEEDS
from ..readers.sources import PathName, Source
from ..refinement.base import Refinement
from ..search.leakage import ORDINARY_ERROR, check_calibration_error
from .blocks import Duration

_RESPONSES = ("speeds", "distance", "manifold")
_COUNTS = {name: name for name in ("greedy", "mdl", "aic")}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Everything beyond how the file is read. docs/command.md describes each option."""

    speed: float | str | None = None
    speeds: tuple[float, float] | None = None
    distance: tuple[float, float] | None = None
    manifold: PathName | None = None
    conjugate: bool = False
    remove_dc: bool = False
    band: tuple[float, float] | None = None
    signals: bool = False
    start: Duration = 0
    duration: Duration | None = None
    num_snapshots: int | None = None

    calibration: Source | None = None
    calibration_azimuth: float | None = None
    calibration_elevation: float = 0.0
    calibration_error: float | None = None

    method: str | None = None
    refine: str | Refinement | None = None
    model: str | os.PathLike[str] | torch.nn.Module | None = None
    count: str | None = None
    max_sources: int | None = None
    elevation: bool = False
    elevations: tuple[float, float] | None = None
    sector: tuple[float, float] | None = None
    step: float | None = None
    device: str | torch.device = "cpu"

    compass: bool = False
    heading: float | None = None

    def __post_init__(self) -> None:
        for name in ("num_snapshots", "max_sources"):
            if (value := getattr(self, name)) is not None:
                whole_number(value, option(name))
        for name in ("heading", "calibration_azimuth", "calibration_elevation", "sector", "band"):
            if (value := getattr(self, name)) is not None and not np.isfinite(value).all():
                raise ValueError(f"{option(name)} must be finite, got {value}")
        if self.band is not None and (np.shape(self.band) != (2,) or self.band[0] >= self.band[1]):
            raise ValueError(f"{option('band')} must be two frequencies that rise, got {self.band}")
        if self.sector is not None:
            if np.shape(self.sector) != (2,):
                raise ValueError(f"{option('sector')} must be two azimuths, got {self.sector}")
            object.__setattr__(self, "sector", tuple(self.sector))
        if self.count is not None:
            object.__setattr__(self, "count", choose("count", self.count, _COUNTS))
        responses = [name for name in _RESPONSES if getattr(self, name) is not None]
        if len(responses) > 1 or (self.speed is not None and self.speeds is not None):
            first, second = [*responses, "speed"][:2]
            raise ValueError(f"{option(first)} and {option(second)} exclude each other")
        for name in set(responses) - {"manifold"}:
            check_range(getattr(self, name), option(name))
        if self.calibration_error is not None:
            check_calibration_error(self.calibration_error, option("calibration_error"))
        if self.elevations is not None:
            if (
                np.shape(self.elevations) != (2,)
                or not -90 <= self.elevations[0] <= self.elevations[1] <= 90
            ):
                raise ValueError(
                    f"{option('elevations')} must be two angles that rise within −90 to 90, got "
                    f"{self.elevations}"
                )
            object.__setattr__(self, "elevation", True)
        if self.calibration_azimuth is not None and self.calibration is None:
            raise ValueError(
                f"{option('calibration_azimuth')} needs the recording to use, as "
                f"{option('calibration')}"
            )

    @property
    def assumed_error(self) -> float:
        """The calibration error that was given, or else an ordinary real array's."""
        return ORDINARY_ERROR if self.calibration_error is None else self.calibration_error

    def metres_per_second(self) -> float | None:
        """The speed as a number if one was given, or the slowest of those that are searched."""
        if self.speed is None:
            return self.speeds and self.speeds[0]
        try:
            speed = SPEEDS.get(str(self.speed).lower()) or float(self.speed)
        except ValueError:
            speed = math.nan
        if not 0 < speed < math.inf:
            raise ValueError(
                f"{option('speed')} must be light, sound or a speed in m/s, got {self.speed}"
            )
        return speed


def choose(keyword: str, value: str, choices: dict[str, Any]) -> Any:
    """Look up an option's value, in any letter case and with or without hyphens."""
    key = str(value).lower().replace("-", "").replace("_", "")
    for name, chosen in choices.items():
        if name.replace("-", "") == key:
            return chosen
    raise ValueError(f"{option(keyword)} must be one of {', '.join(choices)}; got {value}")


def split_keywords(keywords: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """The options, and the rest, which are those of `open_recording`."""
    ours = {field.name for field in dataclasses.fields(Options)}
    known = ours | set(open_recording.__kwdefaults__ or ())
    if unknown := sorted(keywords.keys() - known):
        raise TypeError(
            f"unknown option {unknown[0]!r}; beside num_sources, there are "
            f"{', '.join(sorted(known))}"
        )
    options = Options(**{key: keywords[key] for key in keywords.keys() & ours})
    return options, {key: keywords[key] for key in keywords.keys() - ours}
