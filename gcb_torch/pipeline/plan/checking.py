"""The checks on options that need no recording."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast

import numpy as np

from ..._utils.messages import option
from ..._utils.tensors import whole_number
from ...geometry.grids import check_range
from ...readers.opening import check_reading
from ...readers.recording import SPEEDS
from ...refinement.leakage import check_calibration_error
from ..options import COUNT_NAMES, LocateOptions, Options
from .method import choose, method_of, refinement_of

_RESPONSES = ("speeds", "distance", "manifold")
_MODELS_OWN = ("method", "sector", "elevations", "step", *_RESPONSES)
# Each of these options means nothing without another.
_NEEDS = {
    "hop": ("block", "the length of a block"),
    "calibration_azimuth": ("calibration", "the recording to use"),
}


def checked(job: Any, keywords: Mapping[str, Any], **arguments: Any) -> Options:
    """A job's options, read-only and without those that are None or off.

    Args:
        job: the `TypedDict` of the job's keywords. Another job's are left out, with a warning.
        keywords: as they were given.
        arguments: the options that the job's signature names itself.
    """
    own = job.__annotations__.keys()
    if unknown := sorted(keywords.keys() - own - LocateOptions.__annotations__.keys()):
        raise TypeError(f"unknown option {unknown[0]!r}; there are {', '.join(sorted(own))}")
    given = {**keywords, **arguments}
    given = {name: each for name, each in given.items() if each is not None and each is not False}
    _check_values(given)
    _check_combinations(given)
    for name in sorted(given.keys() - own - arguments.keys()):
        warn_unused(name, "it is for another job")
        del given[name]
    if given.get("calibration_elevation") and "calibration_azimuth" not in given:
        warn_unused("calibration_elevation", f"there is no {option('calibration_azimuth')}")
    if "elevations" in given:
        given["elevation"] = True
    return cast(Options, MappingProxyType(given))


def warn_unused(name: str, because: str) -> None:
    """Say that an option has no effect."""
    warnings.warn(f"{option(name)} is not used, as {because}", stacklevel=4)


def _check_values(given: dict[str, Any]) -> None:
    for name in given.keys() & {"num_snapshots", "max_sources", "num_sources"}:
        whole_number(given[name], option(name))
    for name in given.keys() & {"speeds", "distance"}:
        check_range(given[name], option(name))
    for name in given.keys() & {"band", "sector", "elevations"}:
        if np.shape(given[name]) != (2,):
            raise ValueError(f"{option(name)} must be two numbers, got {given[name]}")
        given[name] = tuple(given[name])
    for name in ("heading", "calibration_azimuth", "calibration_elevation", "sector", "band"):
        if not np.isfinite(given.get(name, 0)).all():
            raise ValueError(f"{option(name)} must be finite, got {given[name]}")
    if (band := given.get("band")) and band[0] >= band[1]:
        raise ValueError(f"{option('band')} must be two frequencies that rise, got {band}")
    if (heights := given.get("elevations")) and not -90 <= heights[0] <= heights[1] <= 90:
        raise ValueError(
            f"{option('elevations')} must be two angles that rise within −90 to 90, got {heights}"
        )
    if "count" in given:
        given["count"] = choose("count", given["count"], {name: name for name in COUNT_NAMES})
    if "speed" in given:
        given["speed"] = _metres_per_second(given["speed"])
    check_calibration_error(given.get("calibration_error", 0.0), option("calibration_error"))
    check_reading(cast(Options, given))
    method_of(cast(Options, given))
    refinement_of(cast(Options, given))


def _check_combinations(given: dict[str, Any]) -> None:
    responses = [name for name in _RESPONSES if name in given]
    if len(responses) > 1 or {"speed", "speeds"} <= given.keys():
        first, second = [*responses, "speed"][:2]
        raise ValueError(f"{option(first)} and {option(second)} exclude each other")
    if "noise" in given and (rivals := sorted(given.keys() & {"model", "signals"})):
        raise ValueError(
            f"{option('noise')} cannot go with {option(rivals[0])}: a model has its own weighting, "
            f"and each signal its own noise; drop one, or choose a channel with {option('band')}"
        )
    for name, (needed, meaning) in _NEEDS.items():
        if name in given and needed not in given:
            raise ValueError(f"{option(name)} needs {meaning}, as {option(needed)}")
    if "num_sources" in given and given.keys() & {"count", "max_sources"}:
        raise ValueError(
            f"{option('count')} and {option('max_sources')} are for counting; drop them, or "
            f"{option('num_sources')}"
        )
    if "model" in given and (brought := [name for name in _MODELS_OWN if name in given]):
        raise ValueError(
            f"a model brings its own method, array and grid; drop {option(brought[0])}"
        )
    if isinstance(model := given.get("model"), str | os.PathLike):
        Path(model).expanduser().stat()  # This raises if there is no such file.


def _metres_per_second(given: float | str) -> float:
    try:
        speed = SPEEDS.get(str(given).lower()) or float(given)
    except ValueError:
        speed = math.nan
    if not 0 < speed < math.inf:
        raise ValueError(f"{option('speed')} must be light, sound or a speed in m/s, got {given}")
    return speed
