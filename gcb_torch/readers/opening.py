"""One way in for every format."""

import dataclasses
import errno
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .._utils.messages import log, option
from .audio import AUDIO_SUFFIXES, open_audio
from .matrices import open_matrices, open_variable
from .raw import is_datatype, open_raw
from .recording import Recording, pair_iq, side_by_side
from .sigmf_files import SIGMF_SUFFIXES, open_sigmf
from .variables import VARIABLE_SUFFIXES, Variable

PathName = str | os.PathLike[str]
Source = PathName | Sequence[PathName] | np.ndarray | torch.Tensor


def open_recording(
    source: Source,
    num_sensors: int | None = None,
    *,
    channels: Sequence[int] | None = None,
    variable: str | None = None,
    sensor_axis: int | None = None,
    datatype: str | None = None,
    interleaved: int | None = None,
    iq: bool = False,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> Recording:
    """Open .npy, .npz, .mat, SigMF, raw IQ or audio files, without reading their samples.

    What had to be assumed is logged to the `gcb_torch.io` logger. Where a file is ambiguous, the
    error names the keyword that settles it.

    Args:
        source: A file, several files with the channels in their order, or an array in memory.
        num_sensors: The array's size, which picks the variable and its sensor axis.
        channels: The channels to keep, from 0, in the order of the array's sensors.
        variable: The data's name in a .mat or .npz file; `struct.field` for a field.
        sensor_axis: The axis of the sensors in an array of snapshots.
        datatype: How a raw file stores its samples, in SigMF's words: `cf32`, `ci16`, `cu8`.
        interleaved: The number of channels in a raw file, if not `num_sensors`.
        iq: Take each two neighbouring real channels as one sensor's I and Q.
        sample_rate: In Hz, in place of the file's.
        frequency: The carrier in Hz, in place of the file's.
    """
    for name, value in (("sample_rate", sample_rate), ("frequency", frequency)):
        if isinstance(value, str):
            raise TypeError(f"{name} must be a number of Hz, got {value!r}")
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{option(name)} must be positive, got {value}")
    if interleaved is not None and interleaved < 1:
        raise ValueError(f"{option('interleaved')} must be at least 1, got {interleaved}")
    if isinstance(channels, str):
        raise TypeError(f"channels must be a list such as [0, 1, 3], got {channels!r}")
    if channels is not None and len(channels) == 0:
        raise ValueError(f"{option('channels')} names no channel")
    channels = None if channels is None else [int(channel) for channel in channels]

    def open_file(path: Path, expected: int | None, chosen: Sequence[int] | None) -> Recording:
        _check_file(path)
        name, suffix = path.name.lower(), path.suffix.lower()
        if datatype is not None or (suffix not in AUDIO_SUFFIXES and is_datatype(suffix[1:])):
            if (count := interleaved or expected) is None:
                raise ValueError(
                    f"{path} is raw: give its number of channels with {option('interleaved')}"
                )
            if interleaved is None and chosen is not None and max(chosen) >= count:
                raise ValueError(
                    f"{path} is raw: give its number of channels with {option('interleaved')}"
                )
            stored = datatype or suffix[1:]
            log.info("%s: taken as %d interleaved channel(s) of %s", path, count, stored)
            return open_raw(path, stored, count, name=str(path))
        if suffix in VARIABLE_SUFFIXES:
            return open_matrices(
                path,
                num_sensors=expected,
                channels=chosen,
                variable=variable,
                sensor_axis=sensor_axis,
            )
        if name.endswith(SIGMF_SUFFIXES):
            return open_sigmf(path, frequency=frequency)
        if suffix in AUDIO_SUFFIXES:
            return open_audio(path)
        raise ValueError(
            f"{path}: expected .npy, .npz, .mat, SigMF, .wav or .flac; for raw samples, say how "
            f"they are stored with {option('datatype')} (cf32, ci16, cu8, ...)"
        )

    expected = num_sensors and num_sensors * (2 if iq else 1)
    if isinstance(source, np.ndarray | torch.Tensor):
        data = source.numpy(force=True) if isinstance(source, torch.Tensor) else source
        if data.dtype.kind not in "iufc":
            raise TypeError(f"expected an array of numbers, got one of {data.dtype}")
        recording = open_variable(
            Variable.of(data),
            "the data",
            num_sensors=expected,
            channels=channels,
            sensor_axis=sensor_axis,
        )
    else:
        paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
        if not paths:
            raise ValueError("expected at least one file")
        if len(paths) == 1:
            recording = open_file(paths[0], expected, channels)
        else:
            # A pattern such as `capture*` matches both halves of each SigMF recording.
            halves = {
                path.with_suffix(".sigmf-data") for path in paths if path.suffix == ".sigmf-meta"
            }
            paths = [path for path in paths if path not in halves]
            log.info("channels in the order %s", ", ".join(path.name for path in paths))
            share = max((expected or 1) // len(paths), 1)
            recording = side_by_side([open_file(path, share, None) for path in paths])

    if recording.length == 0:
        raise ValueError(f"{recording.name} holds no samples")
    recording = pair_iq(recording) if iq else recording
    if num_sensors is not None:
        _check_channel_count(recording, num_sensors, channels)
    return dataclasses.replace(
        recording if channels is None else recording.select(channels),
        sample_rate=sample_rate or recording.sample_rate,
        frequency=frequency or recording.frequency,
    )


def _check_file(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty" if path.is_file() else f"{path} is not a regular file")


def _check_channel_count(
    recording: Recording, num_sensors: int, channels: Sequence[int] | None
) -> None:
    found = recording.num_channels
    if found == num_sensors or (channels is not None and len(channels) == num_sensors):
        return
    if channels is not None:
        raise ValueError(
            f"{option('channels')} names {len(channels)} of the {found} channels of "
            f"{recording.name}, but "
            f"the array has {num_sensors} sensors; name one channel for each"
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
