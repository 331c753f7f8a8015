"""One way in for every format."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from .._utils.messages import log, option
from .feeds import Chunk, Chunks
from .formats.audio import open_audio
from .formats.axes import open_variable
from .formats.matrices import open_matrices
from .formats.raw import open_raw
from .formats.seismic import open_stream, read_stream
from .formats.sigmf_files import open_sigmf
from .options import Axes, ReadingOptions
from .pipes import open_pipe
from .recording import Recording, pair_iq, side_by_side
from .sources import (
    Source,
    describe_order,
    is_pipe,
    kind_of,
    kinds_of,
    list_paths,
    own_kind,
    with_chunks,
)
from .support import warn
from .variables import Variable, as_array, read_variables

# The keywords that only some kinds of source use.
_KEYWORDS = {
    "array": {"sensor_axis", "block_axis"},
    "variables": {"variable", "sensor_axis", "block_axis"},
    "chunks": {"sensor_axis"},
    "raw": {"datatype", "interleaved"},
    "seismic": {"variable"},
    "sigmf": set(),
    "audio": set(),
}


def open_recording(
    source: Source,
    num_sensors: int | None = None,
    *,
    channels: Sequence[int] | None = None,
    variable: str | None = None,
    sensor_axis: Axes | None = None,
    block_axis: Axes | None = None,
    datatype: str | None = None,
    interleaved: int | None = None,
    iq: bool = False,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> Recording:
    """Open .npy, .npz, .mat, SigMF, raw IQ, audio, SAC or miniSEED files.

    Samples are read when they are asked for, except in seismic files and MATLAB before v7.3. What
    had to be assumed is logged to the `gcb_torch.io` logger. Where a file is ambiguous, the error
    names the keyword that settles it.

    Args:
        source: A file, several files with the channels in their order, an array in memory,
            an ObsPy `Stream`, or `"-"` for raw samples from standard input.
        num_sensors: The array's size, which picks the variable and its sensor axis.
        channels: The channels to keep, from 0, in the order of the array's sensors.
        variable: The data's name in a .mat or .npz file; `struct.field` for a field. In seismic
            data, the channel code to use, such as `BHZ` or `*N`.
        sensor_axis: The axis of the sensors in an array of snapshots, or several that together
            count them, the slowest first: (transmitter, receiver).
        block_axis: The axis that counts blocks, such as a radar's range bins, or several, the
            slowest first. All other axes count snapshots.
        datatype: How a raw file stores its samples, in SigMF's words: `cf32`, `ci16`, `cu8`.
        interleaved: The number of channels in a raw file, if not `num_sensors`.
        iq: Take each two neighbouring real channels as one sensor's I and Q.
        sample_rate: In Hz, in place of the file's.
        frequency: The carrier in Hz, in place of the file's.
    """
    reading = ReadingOptions(
        channels=channels,
        variable=variable,
        sensor_axis=sensor_axis,
        block_axis=block_axis,
        datatype=datatype,
        interleaved=interleaved,
        iq=iq,
        sample_rate=sample_rate,
        frequency=frequency,
    )
    return open_source(with_chunks(source, sensor_axis), num_sensors, reading)


def open_reference(
    source: Source, num_sensors: int | None, reading: ReadingOptions, *, calibration: bool = True
) -> Recording:
    """Open a second recording, with those of the data's options that suit it.

    A file whose name tells its format is read in that format, whatever `datatype` the data has.
    For `calibration`, only the calibration captures of a SigMF recording are read, if it has any.
    """
    if is_pipe(source):
        name = option("calibration" if calibration else "noise")
        raise ValueError(f"{name} must be a file, not standard input")
    paths, suiting = list_paths(source), cast(dict[str, Any], dict(reading))
    if paths and all(own_kind(path) for path in paths):
        suiting["datatype"] = None
    kinds = kinds_of(source, suiting.get("datatype"))
    suiting |= dict.fromkeys(_unused(reading, kinds))
    if kinds <= {"array", "variables"}:
        if paths:
            shapes = {name: each.shape for name, each in read_variables(paths[0]).items()}
        else:
            shapes = {"": tuple(getattr(source, "shape", ()))}
        if reading.get("variable") not in shapes:
            suiting["variable"] = None
        if reading.get("block_axis") is not None and all(len(each) < 3 for each in shapes.values()):
            suiting |= {"block_axis": None, "sensor_axis": None}  # They describe the data's cube.
    return open_source(source, num_sensors, cast(ReadingOptions, suiting), calibration=calibration)


def check_reading(reading: ReadingOptions) -> None:
    """Refuse values that suit no source."""
    rate, frequency = reading.get("sample_rate"), reading.get("frequency")
    for name, value in (("sample_rate", rate), ("frequency", frequency)):
        if isinstance(value, str):
            raise TypeError(f"{name} must be a number of Hz, got {value!r}")
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{option(name)} must be positive, got {value}")
    if (interleaved := reading.get("interleaved")) is not None and interleaved < 1:
        raise ValueError(f"{option('interleaved')} must be at least 1, got {interleaved}")
    if isinstance(channels := reading.get("channels"), str):
        raise TypeError(f"channels must be a list such as [0, 1, 3], got {channels!r}")
    if channels is not None and len(channels) == 0:
        raise ValueError(f"{option('channels')} names no channel")


def open_source(
    source: Source, num_sensors: int | None, reading: ReadingOptions, *, calibration: bool = False
) -> Recording:
    """`open_recording`, with its keywords among any other options."""
    check_reading(reading)
    channels = None if (chosen := reading.get("channels")) is None else [*map(int, chosen)]
    reading = {**reading, "channels": channels}
    datatype, rate = reading.get("datatype"), reading.get("sample_rate")
    paths, kinds = list_paths(source), kinds_of(source, datatype)
    expected = num_sensors and num_sensors * (2 if reading.get("iq") else 1)
    recording: Recording
    if isinstance(source, Chunk):
        recording = open_variable(Variable.of(as_array(source)), "the data", expected, reading)
    elif isinstance(source, Chunks):
        recording = source.open(rate)
    elif is_pipe(source):
        count = _raw_channels(expected, reading)
        recording = open_pipe(datatype, count, rate)
        log.info("%s: taken as %d channel(s) of %s", recording.name, count, datatype)
    elif kinds == {"seismic"}:
        name = " ... ".join(map(str, paths[:1] + paths[1:][-1:])) or "the stream"
        stream = read_stream(paths) if paths else source
        recording = open_stream(stream, name, reading.get("variable"), channels)
    elif kinds == {"sigmf"}:
        recording = open_sigmf(paths, calibration=calibration)
    elif len(paths) == 1:
        recording = _open_file(paths[0], next(iter(kinds)), expected, reading)
    elif len(kinds) > 1 and kinds & {"seismic", "sigmf"}:
        raise ValueError("SigMF and seismic files can be joined only to others of their kind")
    else:
        share = max((expected or 1) // len(paths), 1)
        whole: ReadingOptions = {**reading, "channels": None}
        parts = [_open_file(path, kind_of(path, datatype), share, whole) for path in paths]
        recording = side_by_side(parts)

    if len(paths) > 1 and recording.positions is None:
        describe_order(paths)
    for keyword in _unused(reading, kinds):
        warn(f"{option(keyword)} does not apply to {recording.name}, and is not used")
    if recording.length == 0:
        raise ValueError(f"{recording.name} holds no samples")
    recording = pair_iq(recording) if reading.get("iq") else recording
    if num_sensors is not None:
        _check_channel_count(recording, num_sensors, channels)
    if not calibration:
        _note_other_carrier(recording, reading.get("frequency"))
    return dataclasses.replace(
        recording if channels is None else recording.select(channels),
        sample_rate=rate or recording.sample_rate,
        frequency=reading.get("frequency") or recording.frequency,
    )


def _unused(reading: ReadingOptions, kinds: set[str]) -> list[str]:
    """The keywords that were given, and that none of these kinds of source uses."""
    unused = set().union(*_KEYWORDS.values()).difference(*(_KEYWORDS[kind] for kind in kinds))
    return sorted(name for name in unused if reading.get(name) is not None)


def _open_file(path: Path, kind: str, expected: int | None, reading: ReadingOptions) -> Recording:
    if kind == "audio":
        return open_audio(path)
    if kind == "variables":
        return open_matrices(path, expected, reading)
    if (count := _raw_channels(expected, reading)) is None:
        raise ValueError(f"{path} is raw: give its number of channels with {option('interleaved')}")
    stored = reading.get("datatype") or path.suffix[1:].lower()
    log.info("%s: taken as %d interleaved channel(s) of %s", path, count, stored)
    return open_raw(path, stored, count, name=str(path))


def _raw_channels(expected: int | None, reading: ReadingOptions) -> int | None:
    """The number of channels in raw data, unless the chosen ones show that it has more."""
    enough = expected is not None and max(reading.get("channels") or [0]) < expected
    return reading.get("interleaved") or (expected if enough else None)


def _note_other_carrier(recording: Recording, frequency: float | None) -> None:
    own = [recording.frequency, *(segment.frequency for segment in recording.segments)]
    others = [each for each in own if each and frequency and not math.isclose(each, frequency)]
    if others and recording.is_complex and not recording.is_covariance:
        log.info(
            f"{option('frequency')} replaces the centre of %s, %.12g Hz, and selects no signal; to "
            f"take one channel of the capture, use {option('band')} instead",
            recording.name,
            others[0],
        )


def _check_channel_count(
    recording: Recording, num_sensors: int, channels: Sequence[int] | None
) -> None:
    found = recording.num_channels
    if found == num_sensors or (channels is not None and len(channels) == num_sensors):
        return
    if channels is not None:
        raise ValueError(
            f"{option('channels')} names {len(channels)} of the {found} channels of "
            f"{recording.name}, but the array has {num_sensors} sensors; name one channel for each"
        )
    remedy = f"check {option('array')}, or give one file for each channel"
    if found > num_sensors:
        remedy = f"check {option('array')}, or choose {num_sensors} with {option('channels')}"
    if found == 2 * num_sensors and not recording.is_complex:
        remedy += f", or pass {option('iq', True)} if they are pairs of I and Q"
    raise ValueError(
        f"{recording.name} has {found} channel(s), but the array has {num_sensors} sensors; "
        + remedy
    )
