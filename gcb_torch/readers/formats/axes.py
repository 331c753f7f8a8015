"""An array as a recording: snapshots or covariances, and the axes of its sensors and blocks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._utils.messages import log, option
from ..options import Axes, ReadingOptions
from ..recording import Recording, as_complex, as_floats
from ..support import warn
from ..variables import Index, Variable

# An axis this long, and several times the other, is time even where the array's size cannot tell.
_SURELY_TIME = 256
# How far from Hermitian a covariance may be, for rounding, relative to its largest entry.
_SKEW = 1e-3


def open_variable(
    variable: Variable,
    name: str,
    num_sensors: int | None,
    reading: ReadingOptions,
    *,
    column_major: bool = False,
) -> Recording:
    """Interpret an array as snapshots or a covariance, or as a stack of either.

    Every axis that counts neither sensors nor blocks counts snapshots. By default the blocks of a
    cube run along its slowest axis: the first that is left, or the last if it is `column_major`.
    """
    shape, channels = variable.shape, reading.get("channels")
    sensor_axis, block_axis = reading.get("sensor_axis"), reading.get("block_axis")
    if variable.size < 2:
        raise ValueError(f"{name} has shape {shape}: there is nothing to estimate from")
    is_pairs = not variable.is_complex and len(shape) > 2 and shape[-1] == 2 != num_sensors
    if is_pairs and len(shape) - 1 not in (*_listed(sensor_axis), *_listed(block_axis)):
        log.info("%s: taking the last axis of %s as I and Q", name, shape)
        variable = _pair_last_axis(_without_offset(variable, name))
        shape = variable.shape
    sensors = _checked("sensor_axis", sensor_axis, name, shape)
    blocks = _checked("block_axis", block_axis, name, shape)
    if set(sensors) & set(blocks):
        raise ValueError(f"{option('sensor_axis')} and {option('block_axis')} name the same axis")
    free = [axis for axis, size in enumerate(shape) if size > 1 and axis not in sensors + blocks]
    if column_major:
        free.reverse()

    if not sensors and (square := _covariance_axes(variable, free, blocks)):
        others = [axis for axis in free if axis not in square]
        if blocks and others:
            raise ValueError(
                f"{name}, of shape {shape}, holds covariances, each of which is a block; name all "
                f"their axes, as in {option('block_axis', (*blocks, *others))}"
            )
        return _covariances(variable, name, blocks + others, square)
    if not sensors and not (num_sensors == 1 and (len(free) == 1 or 1 in shape or blocks)):
        sensors = _sensor_pair(name, shape, free, num_sensors, channels) or [
            _find_sensor_axis(name, shape, sorted(free), num_sensors, channels)
        ]
    times = [axis for axis in free if axis not in sensors]
    if not blocks and len(times) > 2:
        options = " or ".join(option("block_axis", axis) for axis in sorted(times))
        raise ValueError(
            f"{name} has shape {shape}: say which axis counts blocks, such as range bins, with "
            f"{options}; the others then count snapshots"
        )
    if not blocks and len(times) == 2:
        blocks, times = times[:1], times[1:]
    if sensors:
        log.info("%s: snapshots of shape %s, with the sensors along %s", name, shape, _say(sensors))
    return _snapshots(_without_offset(variable, name), name, blocks, times, sensors)


def _listed(axes: Axes | None) -> list[int]:
    return [] if axes is None else np.ravel(axes).tolist()


def _checked(keyword: str, given: Axes | None, name: str, shape: tuple[int, ...]) -> list[int]:
    axes = _listed(given)
    if not all(type(axis) is int for axis in axes):
        raise TypeError(f"{keyword} must be an axis or several, such as 0 or (2, 3), got {given!r}")
    if not all(-len(shape) <= axis < len(shape) for axis in axes):
        raise ValueError(f"{option(keyword, given)} is not an axis of {name}, of shape {shape}")
    axes = [axis % len(shape) for axis in axes]
    if len(set(axes)) < len(axes):
        raise ValueError(f"{option(keyword, given)} names an axis twice")
    return axes


def _say(axes: Sequence[int]) -> str:
    return f"axis {axes[0]}" if len(axes) == 1 else "axes " + " and ".join(map(str, axes))


def _without_offset(variable: Variable, name: str) -> Variable:
    """Centre unsigned samples: their offset would look like a source at broadside.

    A converter may have fewer bits than the type that holds its samples, so the level of the first
    samples tells which mid-scale value stands for zero.
    """
    if variable.kind != "u":
        return variable
    corner = slice(round(2 ** (18 / max(sum(size > 1 for size in variable.shape), 1))))
    level = float(variable.read_part((corner,) * len(variable.shape)).mean())
    half = 2 ** round(math.log2(max(level, 1)))
    if half < 128 or abs(level / half - 1) > 0.25:
        warn(
            f"{name} is unsigned, but its mean of {level:.4g} is no converter's mid-scale, so its "
            f"offset is left in; see {option('remove_dc', True)}"
        )
        return Variable(variable.shape, "i", variable.read_part)
    zero = half - 0.5
    log.info("%s: unsigned samples, so taking %.10g as zero", name, zero)
    return Variable(variable.shape, "f", lambda index: as_floats(variable.read_part(index)) - zero)


def _pair_last_axis(pairs: Variable) -> Variable:
    def read_part(index: Index) -> np.ndarray:
        return as_complex(as_floats(pairs.read_part((*index, slice(None)))))[..., 0]

    return Variable(pairs.shape[:-1], "c", read_part)


def _read(
    variable: Variable, rows: Sequence[int], within: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """Rows `start` to `stop` of the matrix whose rows and columns run over these axes."""
    sizes = [variable.shape[axis] for axis in rows]
    width = math.prod(variable.shape[axis] for axis in within)
    if start == stop:
        return _read(variable, rows, within, 0, 1)[:0]
    index = [slice(None)] * len(variable.shape)
    # Narrow each axis in turn, for as long as the range lies within one of its entries.
    for place, axis in enumerate(rows):
        stride = math.prod(sizes[place + 1 :])
        first, last = start // stride, (stop - 1) // stride
        index[axis] = slice(first, last + 1)
        start, stop = start - first * stride, stop - first * stride
        if last > first:
            break
    data = as_floats(variable.read_part(tuple(index)))
    order = [*rows, *within]
    return np.moveaxis(data, order, range(len(order))).reshape(-1, width)[start:stop]


def _covariance_axes(variable: Variable, free: list[int], blocks: list[int]) -> list[int] | None:
    """The two axes in which the variable is Hermitian, judged by three of its matrices."""
    for pair in map(sorted, (free[-2:], free[:2])):
        if len(pair) < 2 or (size := variable.shape[pair[0]]) != variable.shape[pair[1]]:
            continue
        rows = blocks + [axis for axis in free if axis not in pair]
        count = variable.size // size**2
        some = [_read(variable, rows, pair, row, row + 1) for row in {0, count // 2, count - 1}]
        matrices = np.nan_to_num(np.reshape(some, (-1, size, size)), posinf=0, neginf=0)
        mirrored = matrices.conj().swapaxes(-1, -2)
        # A NaN may have replaced just one of two mirrored entries.
        paired = (matrices != 0) & (mirrored != 0)
        difference = np.where(paired, matrices - mirrored, 0)
        hermitian = np.abs(difference).max() <= _SKEW * np.abs(matrices).max()
        both_halves = 2 * np.count_nonzero(paired) >= np.count_nonzero(matrices)
        if hermitian and both_halves:
            return pair
    return None


def _sensor_pair(
    name: str,
    shape: tuple[int, ...],
    free: list[int],
    num_sensors: int | None,
    channels: Sequence[int] | None,
) -> list[int] | None:
    """The neighbouring axes of a MIMO radar's transmitters and receivers, if no one axis fits."""
    if sum(size > 1 for size in shape) < 3 or any(shape[axis] == num_sensors for axis in free):
        return None
    if channels is not None and num_sensors == len(channels) <= max(channels):
        return None
    pairs = [(a, b) for a, b in itertools.pairwise(free) if shape[a] * shape[b] == num_sensors]
    if len(pairs) != 1:
        return None
    slow, fast = pairs[0]
    warn(
        f"{name} has shape {shape}: taking its sensors as {shape[slow]} groups (axis {slow}) of "
        f"{shape[fast]} (axis {fast}); confirm that with {option('sensor_axis', (slow, fast))}, "
        f"or swap them with {option('sensor_axis', (fast, slow))}"
    )
    return [slow, fast]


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
        # An axis with room for all the channels keeps a long one from passing for the sensors.
        roomy = [shape[axis] for axis in axes if shape[axis] >= max(len(channels or []), 2)]
        shortest = min(roomy or [shape[axis] for axis in fitting], default=0)
        fitting = [axis for axis in fitting if shape[axis] < max(_SURELY_TIME, 4 * shortest)]
        exact = [axis for axis in fitting if shape[axis] == num_sensors]
        if exact and list(channels or []) != sorted(channels or []):
            fitting = exact
    if not fitting:
        wanted = (
            f"{num_sensors} sensors" if channels is None else f"channel {max(channels)} (from 0)"
        )
        raise ValueError(
            f"{name} has shape {shape}, with no axis for {wanted}; check {option('array')}, or "
            f"choose some of the file's channels with {option('channels')}"
        )
    if len(fitting) > 1:
        square = " and is no covariance (not Hermitian)" if len({*shape} - {1}) == 1 else ""
        options = " or ".join(option("sensor_axis", axis) for axis in fitting)
        raise ValueError(
            f"{name} has shape {shape}{square}: say where its sensors are with {options}"
        )
    return fitting[0]


def _covariances(variable: Variable, name: str, blocks: list[int], square: list[int]) -> Recording:
    size = variable.shape[square[0]]
    count = variable.size // size**2
    what = "a covariance" if count == 1 else f"{count} covariances"
    log.info("%s: Hermitian, so taken as %s of %d sensors", name, what, size)
    return Recording(
        name=name,
        num_channels=size,
        length=count,
        is_complex=variable.is_complex,
        is_covariance=True,
        _read=lambda start, stop: _read(variable, blocks, square, start, stop).reshape(
            -1, size, size
        ),
    )


def _snapshots(
    variable: Variable, name: str, blocks: list[int], times: list[int], sensors: list[int]
) -> Recording:
    count, length, size = (
        math.prod(variable.shape[axis] for axis in axes) for axes in (blocks, times, sensors)
    )
    if count > 1:
        along = f"{_say(blocks)} (see {option('block_axis')})"
        log.info("%s: %d blocks of %d snapshots along %s", name, count, length, along)
    return Recording(
        name=name,
        num_channels=size,
        length=count * length,
        is_complex=variable.is_complex,
        num_snapshots=length if count > 1 else None,
        _read=lambda start, stop: _read(variable, blocks + times, sensors, start, stop),
    )
