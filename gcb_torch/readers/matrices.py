"""Recordings in NumPy and MATLAB files: which variable, which axis, snapshots or a covariance."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._utils.messages import log, option
from .recording import Recording, as_complex, as_floats
from .variables import Index, Variable, read_variables

_FACTS = {
    "sample_rate": ("sample_rate", "samplerate", "sampling_rate", "samp_rate", "fs"),
    "frequency": ("frequency", "freq", "fc", "carrier", "carrier_frequency", "center_frequency"),
    "num_snapshots": ("num_snapshots",),
}
# An axis this long, and several times the other, is time even where the array's size cannot tell.
_SURELY_TIME = 256
# How far from Hermitian a covariance may be, for rounding, relative to its largest entry.
_SKEW = 1e-3


def open_matrices(
    path: Path,
    *,
    num_sensors: int | None,
    channels: Sequence[int] | None,
    variable: str | None,
    sensor_axis: int | None,
) -> Recording:
    """Open the one variable of a file that fits an array of `num_sensors`."""
    variables = read_variables(path)
    name = _choose_variable(path, variables, variable, num_sensors, channels)
    label = f"{path}: `{name}`" if len(variables) > 1 else str(path)
    recording = open_variable(
        variables[name],
        label,
        num_sensors=num_sensors,
        channels=channels,
        sensor_axis=sensor_axis,
        blocks_last=path.suffix.lower() == ".mat",
    )
    scalars = {
        key.rpartition(".")[2].lower(): each
        for key, each in variables.items()
        if each.size == 1 and not each.is_complex
    }
    facts = {}
    for fact, keys in _FACTS.items():
        key = next((key for key in keys if key in scalars), None)
        if key is not None and 0 < (value := float(scalars[key].read().item())) < math.inf:
            facts[fact] = value
    if recording.is_covariance and "num_snapshots" in facts:
        recording = dataclasses.replace(recording, num_snapshots=round(facts["num_snapshots"]))
    return dataclasses.replace(
        recording, sample_rate=facts.get("sample_rate"), frequency=facts.get("frequency")
    )


def _choose_variable(
    path: Path,
    variables: dict[str, Variable],
    chosen: str | None,
    num_sensors: int | None,
    channels: Sequence[int] | None,
) -> str:
    def listed(names: Sequence[str]) -> str:
        return ", ".join(f"{name} {variables[name].shape}" for name in names) or "no numeric array"

    if chosen is not None:
        if chosen not in variables:
            raise ValueError(f"{path} has no variable {chosen!r}; it has {listed(list(variables))}")
        return chosen
    arrays = [name for name, each in variables.items() if each.size > 1]
    if len(arrays) == 1:
        return arrays[0]
    fitting = [
        name
        for name in arrays
        if num_sensors in (None, *variables[name].shape)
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
    return fitting[0]


def open_variable(
    variable: Variable,
    name: str,
    *,
    num_sensors: int | None,
    channels: Sequence[int] | None,
    sensor_axis: int | None,
    blocks_last: bool = False,
) -> Recording:
    """Interpret an array as snapshots or a covariance, or as a stack of either.

    A stack's blocks run along the first axis that is left, or with `blocks_last` along the last.
    """
    shape = variable.shape
    if variable.size < 2:
        raise ValueError(f"{name} has shape {shape}: there is nothing to estimate from")
    if sensor_axis is not None and not -len(shape) <= sensor_axis < len(shape):
        raise ValueError(
            f"{option('sensor_axis', sensor_axis)} is not an axis of {name}, of shape {shape}"
        )
    if not variable.is_complex and len(shape) > 2 and shape[-1] == 2 != num_sensors:
        log.info("%s: taking the last axis of %s as I and Q", name, shape)
        variable = _pair_last_axis(variable)
        shape = variable.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) > 3:
        raise ValueError(f"{name} has shape {shape}; expected at most blocks, sensors and samples")

    if sensor_axis is None and (square := _covariance_axes(variable, axes, blocks_last)):
        blocks = [axis for axis in axes if axis not in square]
        return _covariances(variable, name, [*blocks, *square])
    if num_sensors == 1 and len(axes) == 1:
        return _snapshots(variable, name, None, axes[0], None)
    if sensor_axis is None:
        sensor_axis = _find_sensor_axis(name, shape, axes, num_sensors, channels)
    sensor_axis %= len(shape)
    others: list[int | None] = [axis for axis in axes if axis != sensor_axis]
    if len(others) > 2:
        raise ValueError(
            f"{option('sensor_axis', sensor_axis)} of {name}, of shape {shape}, has one sensor"
        )
    if len(others) == 2 and not blocks_last:
        others.reverse()
    time_axis, block_axis = [*others, None, None][:2]
    log.info("%s: snapshots of shape %s, with the sensors along axis %d", name, shape, sensor_axis)
    return _snapshots(variable, name, sensor_axis, time_axis, block_axis)


def _pair_last_axis(pairs: Variable) -> Variable:
    def read_part(index: Index) -> np.ndarray:
        return as_complex(as_floats(pairs.read_part((*index, slice(None)))))[..., 0]

    return Variable(pairs.shape[:-1], True, read_part)


def _read(
    variable: Variable, order: Sequence[int | None], parts: dict[int | None, slice]
) -> np.ndarray:
    """Read slices along some axes, with the axes in `order` and a new one for each None."""
    index = tuple(parts.get(axis, slice(None)) for axis in range(len(variable.shape)))
    data = as_floats(variable.read_part(index))
    present = [axis for axis in order if axis is not None]
    sizes = [1 if axis is None else data.shape[axis] for axis in order]
    return np.moveaxis(data, present, range(len(present))).reshape(sizes)


def _covariance_axes(variable: Variable, axes: list[int], blocks_last: bool) -> list[int] | None:
    """The two axes in which the variable is Hermitian, judged by its first and last matrix."""
    for pair in (axes[:2], axes[-2:]) if blocks_last else (axes[-2:], axes[:2]):
        if len(pair) < 2 or variable.shape[pair[0]] != variable.shape[pair[1]]:
            continue
        block = next((axis for axis in axes if axis not in pair), None)
        ends = [
            _read(variable, [block, *pair], {block: end}) for end in (slice(1), slice(-1, None))
        ]
        matrices = np.nan_to_num(np.concatenate(ends), posinf=0, neginf=0)
        mirrored = matrices.conj().swapaxes(-1, -2)
        # A NaN may have replaced just one of two mirrored entries.
        paired = (matrices != 0) & (mirrored != 0)
        difference = np.where(paired, matrices - mirrored, 0)
        hermitian = np.abs(difference).max() <= _SKEW * np.abs(matrices).max()
        both_halves = 2 * np.count_nonzero(paired) >= np.count_nonzero(matrices)
        if hermitian and both_halves:
            return pair
    return None


def _find_sensor_axis(
    name: str,
    shape: tuple[int, ...],
    axes: list[int],
    num_sensors: int | None,
    channels: Sequence[int] | None,
) -> int:
    fitting = [axis for axis in axes if shape[axis] == num_sensors]
    if channels is not None:
        fitting = [axis for axis in fitting if shape[axis] > max(channels)]
    if num_sensors is None or (channels is not None and len(channels) == num_sensors):
        # The file may have more channels than the array has sensors.
        fitting = [axis for axis in axes if shape[axis] > max(channels or [0])]
        shortest = min((shape[axis] for axis in fitting), default=0)
        fitting = [axis for axis in fitting if shape[axis] < max(_SURELY_TIME, 4 * shortest)]
        exact = [axis for axis in fitting if shape[axis] == num_sensors]
        if exact and list(channels or []) != sorted(channels or []):
            fitting = exact
    if not fitting:
        wanted = f"{num_sensors} sensors" if channels is None else f"channel {max(channels)}"
        raise ValueError(
            f"{name} has shape {shape}, with no axis for {wanted}; check {option('array')}, or "
            "choose some "
            f"of the file's channels with {option('channels')}"
        )
    if len(fitting) > 1:
        square = " and is no covariance (not Hermitian)" if len({*shape} - {1}) == 1 else ""
        options = " or ".join(option("sensor_axis", axis) for axis in fitting)
        raise ValueError(
            f"{name} has shape {shape}{square}: say where its sensors are with {options}"
        )
    return fitting[0]


def _covariances(variable: Variable, name: str, axes: list[int]) -> Recording:
    block_axis = axes[0] if len(axes) == 3 else None
    count = 1 if block_axis is None else variable.shape[block_axis]
    size = variable.shape[axes[-1]]
    what = "a covariance" if count == 1 else f"{count} covariances"
    log.info("%s: Hermitian, so taken as %s of %d sensors", name, what, size)
    return Recording(
        name=name,
        num_channels=size,
        length=count,
        is_complex=variable.is_complex,
        is_covariance=True,
        _read=lambda start, stop: _read(
            variable, [block_axis, *axes[-2:]], {block_axis: slice(start, stop)}
        )[: stop - start],
    )


def _snapshots(
    variable: Variable,
    name: str,
    sensor_axis: int | None,
    time_axis: int | None,
    block_axis: int | None,
) -> Recording:
    order = [block_axis, time_axis, sensor_axis]
    count, length, size = (1 if axis is None else variable.shape[axis] for axis in order)

    def read(start: int, stop: int) -> np.ndarray:
        if block_axis is None:
            return _read(variable, order, {time_axis: slice(start, stop)})[0, : stop - start]
        first = start // length
        blocks = _read(variable, order, {block_axis: slice(first, math.ceil(stop / length))})
        return blocks.reshape(-1, size)[start - first * length : stop - first * length]

    if count > 1:
        log.info("%s: %d blocks of %d snapshots along axis %s", name, count, length, block_axis)
    return Recording(
        name=name,
        num_channels=size,
        length=count * length,
        is_complex=variable.is_complex,
        num_snapshots=length if count > 1 else None,
        _read=read,
    )
