"""Recordings in NumPy and MATLAB files: which variable, and what the scalars beside it say."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path

from ..._utils.messages import log, option
from ..options import ReadingOptions
from ..recording import Recording
from ..support import warn
from ..units import HERTZ
from ..variables import Variable, read_variables, with_shapes
from .axes import open_variable

# Names without case or underscores, the most telling first: `freq` is often a signal's.
_FACTS = {
    "sample_rate": "samplerate|samplingrate|samprate|samplingfreq(?:uency)?|fs",
    "frequency": "carrierfreq(?:uency)?|cent[er]{2}freq(?:uency)?|fc|carrier|frequency|freq",
    "num_snapshots": "numsnapshots",
}
# Structs that describe the recording, unlike a filter's or another capture's.
_SETTINGS = re.compile(
    r"(param(eter)?s?|meta(_?data)?|config|cfg|settings|info|header|hdr|setup)", re.IGNORECASE
)


def open_matrices(path: Path, num_sensors: int | None, reading: ReadingOptions) -> Recording:
    """Open the one variable of a file that fits an array of `num_sensors`.

    The facts that the caller has given, such as the frequency, are not looked for.
    """
    variables, channels = read_variables(path), reading.get("channels")
    name = _choose_variable(path, variables, reading.get("variable"), num_sensors, channels)
    shown = f"{path}: `{name}`" if len(variables) > 1 else str(path)
    is_matlab = path.suffix.lower() == ".mat"
    recording = open_variable(variables[name], shown, num_sensors, reading, column_major=is_matlab)

    def find(fact: str) -> float | None:
        is_given = fact != "num_snapshots" and reading.get(fact)
        return None if is_given else _find_fact(path, variables, name, fact)

    if recording.is_covariance and (count := find("num_snapshots")):
        recording = dataclasses.replace(recording, num_snapshots=round(count))
    return dataclasses.replace(
        recording, sample_rate=find("sample_rate"), frequency=find("frequency")
    )


def _distance(scalar: str, data: str) -> int | None:
    """How far out from the data a scalar lies, or None if it belongs to something else."""
    scope, home = scalar.split(".")[:-1], data.split(".")[:-1]
    in_settings = bool(scope and _SETTINGS.fullmatch(scope[-1])) and scope != home[: len(scope)]
    scope = scope[:-1] if in_settings else scope
    return 2 * (len(home) - len(scope)) + in_settings if scope == home[: len(scope)] else None


def _find_fact(path: Path, variables: dict[str, Variable], data: str, fact: str) -> float | None:
    """The value of the scalar that is nearest to the data, and has the most telling name."""
    own, foreign = [], []
    for rank, pattern in enumerate(_FACTS[fact].split("|")):
        for name, variable in variables.items():
            field = name.rpartition(".")[2].lower().replace("_", "")
            match = re.fullmatch(pattern + "([kmg]?hz)?", field)
            if match is None or variable.size != 1 or variable.is_complex:
                continue
            value = float(variable.read().item()) * HERTZ[match[1] or "hz"]
            distance = _distance(name, data)
            if distance is None or not 0 < value < math.inf:
                foreign.append(f"`{name}` = {value:g}")
            else:
                own.append((distance, rank, name, value))
    if not own:
        if foreign:
            warn(
                f"{path}: {', '.join(foreign)} is not used for `{data}`; if it applies, give it "
                f"as {option(fact)}"
            )
        return None
    _, _, name, value = min(own)
    log.info("%s: taking %s from `%s`", path, option(fact), name)
    if rivals := [f"`{other}` = {each:g}" for _, _, other, each in own if each != value]:
        warn(f"{path}: using `{name}` = {value:g}, not {', '.join(rivals)}; see {option(fact)}")
    return value


def _choose_variable(
    path: Path,
    variables: dict[str, Variable],
    chosen: str | None,
    num_sensors: int | None,
    channels: Sequence[int] | None,
) -> str:
    def listed(names: Sequence[str]) -> str:
        return with_shapes(variables, names) or "no numeric array"

    if chosen is not None:
        if chosen not in variables:
            raise ValueError(f"{path} has no variable {chosen!r}; it has {listed(list(variables))}")
        return chosen
    arrays = [name for name, each in variables.items() if each.size > 1]
    if len(arrays) == 1:
        return arrays[0]

    def sizes(name: str) -> list[int]:
        shape = variables[name].shape
        return [*shape, *(a * b for a, b in itertools.pairwise(shape) if len(shape) > 2)]

    fitting = [
        name
        for name in arrays
        if num_sensors in (None, *sizes(name))
        or (channels and max(variables[name].shape) > max(channels))
    ]
    # Real variables beside complex ones are positions, angles or times.
    fitting = [name for name in fitting if variables[name].is_complex] or fitting
    if not fitting:
        raise ValueError(
            f"{path} has no variable with an axis of {num_sensors} sensors; it has {listed(arrays)}"
        )
    if len(fitting) > 1:
        raise ValueError(
            f"{path}: {listed(fitting)} could each be the data; choose with {option('variable')}"
        )
    log.info("%s: taking the data from `%s` (see %s)", path, fitting[0], option("variable"))
    return fitting[0]
