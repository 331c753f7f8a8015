"""Multi-channel WAV, FLAC and the other formats of libsndfile."""

import re
from pathlib import Path

import numpy as np

from .recording import SPEEDS, Recording
from .support import import_extra, parsing

AUDIO_SUFFIXES = (".wav", ".wave", ".flac", ".rf64", ".w64", ".aif", ".aiff", ".caf", ".ogg")
# Recorders that write to a pipe cannot know the length, and put about 2 or 4 GiB in its place.
_UNKNOWN_LENGTHS = (range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))


def open_audio(path: Path) -> Recording:
    """Open an audio file."""
    soundfile = import_extra("soundfile", "audio files")
    with parsing(path, "an audio file"), path.open("rb") as file:
        info = soundfile.info(file)
    # libsndfile reads a cut file without complaint, and only notes the fact in its log.
    cut = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
    if cut:
        promised, held = int(cut[1]), int(cut[2])
        if held < promised and not any(promised in each for each in _UNKNOWN_LENGTHS):
            raise ValueError(
                f"{path} is truncated: its header promises {promised} bytes of audio, it has {held}"
            )
    cut = re.search(r"frame count (\d+) does not match .* of (\d+)", info.extra_info)
    if cut and int(cut[1]) < int(cut[2]):
        raise ValueError(f"{path} is truncated: it has {cut[1]} of its {cut[2]} samples")
    dtype = "float64" if info.subtype == "DOUBLE" else "float32"

    def read(start: int, stop: int) -> np.ndarray:
        with parsing(path, "an audio file"):
            data, _ = soundfile.read(path, start=start, stop=stop, dtype=dtype, always_2d=True)
        if len(data) < stop - start:
            raise ValueError(
                f"{path} is truncated: it has {start + len(data)} of its {info.frames} samples"
            )
        return np.asarray(data)

    return Recording(
        name=str(path),
        num_channels=info.channels,
        length=info.frames,
        is_complex=False,
        sample_rate=float(info.samplerate),
        speed=SPEEDS["sound"],
        full_scale=None if info.subtype in ("FLOAT", "DOUBLE") else 1.0,
        _read=read,
    )
