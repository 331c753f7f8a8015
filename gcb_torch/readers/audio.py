"""Multi-channel WAV, FLAC and the other formats of libsndfile."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.messages import log, option
from .audio_headers import FlacWithLength, check_ogg, find_samples
from .recording import SPEEDS, Recording
from .support import import_extra, parsing, warn

AUDIO_SUFFIXES = (".wav", ".wave", ".flac", ".rf64", ".w64", ".aif", ".aiff", ".caf", ".ogg")
_SAMPLE_BYTES = {"PCM_S8": 1, "PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}
_SAMPLE_BYTES |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}

Reader = Callable[[int, int], np.ndarray]


def open_audio(path: Path) -> Recording:
    """Open an audio file. libsndfile trusts a header's length, so that is checked here."""
    soundfile = import_extra("soundfile", "audio files")
    with parsing(path, "an audio file"), path.open("rb") as file:
        info = soundfile.info(file)
    length = info.frames
    decode = _decoder(info, lambda: path)
    if info.format == "OGG":
        check_ogg(path)
        if info.channels > 2:
            warn(
                f"{path}: Ogg has its own order of channels, so an encoder may have moved them; "
                f"check the order, and set it with {option('channels')}"
            )
    elif info.format == "FLAC":
        if (length := _flac_length(path, info.frames)) != info.frames:
            _report_length(path, info.frames if info.frames < length else None, length)
            decode = _decoder(info, lambda: FlacWithLength(path, length))
    elif (samples := find_samples(path)) and samples.size != samples.stated:
        if info.subtype not in _SAMPLE_BYTES:
            raise ValueError(f"{path}: its header lacks the true length; save it again as PCM")
        stride = info.channels * _SAMPLE_BYTES[info.subtype]
        length = samples.size // stride
        _report_length(path, samples.stated and samples.stated // stride, length)
        decode = _raw_decoder(path, info, samples.offset, stride, samples.endian)

    def read(start: int, stop: int) -> np.ndarray:
        with parsing(path, "an audio file"):
            data = decode(start, stop)
        if len(data) < stop - start:
            raise ValueError(
                f"{path} is truncated: it has {start + len(data)} of its {length} samples"
            )
        return data

    return Recording(
        name=str(path),
        num_channels=info.channels,
        length=length,
        is_complex=False,
        sample_rate=float(info.samplerate),
        speed=SPEEDS["sound"],
        full_scale=None if info.subtype in ("FLOAT", "DOUBLE") else 1.0,
        _read=read,
    )


def _report_length(path: Path, stated: int | None, length: int) -> None:
    if not stated:
        log.info("%s: its header gives no length, so reading to the end of the file", path)
    elif stated != length:
        warn(f"{path}: its header says {stated} samples, but it holds {length}; using them all")


def _decode(file: Any, info: Any, **keywords: Any) -> np.ndarray:
    soundfile = import_extra("soundfile", "audio files")
    dtype = "float64" if info.subtype == "DOUBLE" else "float32"
    try:
        return np.asarray(soundfile.read(file, dtype=dtype, always_2d=True, **keywords)[0])
    finally:
        if isinstance(file, io.IOBase):
            file.close()


def _decoder(info: Any, file: Callable[[], Any]) -> Reader:
    return lambda start, stop: _decode(file(), info, start=start, stop=stop)


def _raw_decoder(path: Path, info: Any, offset: int, stride: int, endian: str) -> Reader:
    """Read the samples without their header, which cannot even state a length beyond 4 GiB."""
    layout = {"channels": info.channels, "samplerate": info.samplerate, "subtype": info.subtype}
    layout["endian"] = endian if info.endian == "FILE" else info.endian

    def decode(start: int, stop: int) -> np.ndarray:
        with path.open("rb") as file:
            file.seek(offset + start * stride)
            stored = file.read((stop - start) * stride)
        return _decode(io.BytesIO(stored), info, format="RAW", **layout)

    return decode


def _flac_length(path: Path, stated: int) -> int:
    """The stated length, or where there is more or none is stated, the end found by bisection."""
    soundfile = import_extra("soundfile", "audio files")

    def holds(sample: int) -> bool:
        try:
            with FlacWithLength(path, 0) as file, soundfile.SoundFile(file) as sound:
                sound.seek(sample)
        except soundfile.LibsndfileError:
            return False
        return True

    low = stated if stated < FlacWithLength.LONGEST else 0
    if not holds(low):
        return low
    high = 2 * low + 4096
    while high < FlacWithLength.LONGEST and holds(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high
