"""Multi-channel WAV, FLAC and the other formats of libsndfile."""

import bisect
import io
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.messages import log, option
from ..recording import SPEEDS, Recording
from ..support import import_extra, parsing, read_bytes, warn
from .audio_headers import FlacWithLength, check_ogg, find_samples

AUDIO_SUFFIXES = (".wav", ".wave", ".flac", ".rf64", ".w64", ".aif", ".aiff", ".caf", ".ogg")
_SAMPLE_BYTES = {"PCM_S8": 1, "PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}
_SAMPLE_BYTES |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


def open_audio(path: Path) -> Recording:
    """Open an audio file. libsndfile trusts a header's length, so that is checked here."""
    soundfile = import_extra("soundfile", "audio files")
    with parsing(path, "an audio file"), path.open("rb") as file:
        info = soundfile.info(file)
    length, is_patched = info.frames, False
    bare: dict[str, Any] = {}  # How the samples are stored, where they are read without the header.
    if info.format == "OGG":
        check_ogg(path)
        if info.channels > 2:
            warn(
                f"{path}: Ogg has its own order of channels, so an encoder may have moved them; "
                f"check the order, and set it with {option('channels')}"
            )
    elif info.format == "FLAC":
        length = _flac_length(path, info.frames)
        if is_patched := length != info.frames:
            _report_length(path, info.frames if info.frames < length else None, length)
    elif (samples := find_samples(path)) and samples.size != samples.stated:
        if info.subtype not in _SAMPLE_BYTES:
            raise ValueError(f"{path}: its header lacks the true length; save it again as PCM")
        stride = info.channels * _SAMPLE_BYTES[info.subtype]
        length = samples.size // stride
        _report_length(path, samples.stated and samples.stated // stride, length)
        # A patched header would not do, since it cannot even state a length beyond 4 GiB.
        bare = {"channels": info.channels, "samplerate": info.samplerate, "subtype": info.subtype}
        endian = samples.endian if info.endian == "FILE" else info.endian
        bare |= {"format": "RAW", "endian": endian}
        offset = samples.offset
    wanted = {"dtype": "float64" if info.subtype == "DOUBLE" else "float32", "always_2d": True}

    def read(start: int, stop: int) -> np.ndarray:
        with parsing(path, "an audio file"):
            if bare:
                stored = read_bytes(path, (stop - start) * stride, offset + start * stride)
                data, _ = soundfile.read(io.BytesIO(stored), **bare, **wanted)
            else:
                with FlacWithLength(path, length) if is_patched else nullcontext(path) as file:
                    data, _ = soundfile.read(file, start=start, stop=stop, **wanted)
        if len(data) < stop - start:
            raise ValueError(
                f"{path} is truncated: it has {start + len(data)} of its {length} samples"
            )
        return np.asarray(data)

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
    return bisect.bisect_left(range(high), True, low + 1, key=lambda sample: not holds(sample))
