"""Interleaved binary samples: raw IQ files, and the data of SigMF recordings."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..recording import SPEEDS, Recording, as_complex, as_floats

# The names that GNU Radio, UHD, rtl_sdr and SoapySDR use, and FFmpeg and ALSA for PCM, as
# SigMF's datatypes.
ALIASES = {
    **{"cfile": "cf32", "fc32": "cf32", "complex64": "cf32", "fc64": "cf64", "complex128": "cf64"},
    **{"cs32": "ci32", "cs16": "ci16", "sc16": "ci16", "cs8": "ci8", "sc8": "ci8"},
    **{
        f"{pcm}{joint}{order}": f"{datatype}_{order}"
        for pcm, datatype in (("s16", "ri16"), ("s32", "ri32"), ("f32", "rf32"), ("f64", "rf64"))
        for joint in ("", "_")
        for order in ("le", "be")
    },
}
_CHUNK = 2**16
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb])e)?")


def is_datatype(name: str) -> bool:
    """Whether a name, such as a file's extension, says how the samples are stored."""
    return _DATATYPE.fullmatch(ALIASES.get(name.lower(), name.lower())) is not None


def sample_bytes(datatype: str, name: str) -> int:
    """The size of one channel's sample."""
    dtype, is_complex = _parse(datatype, name)
    return dtype.itemsize * (2 if is_complex else 1)


def _parse(datatype: str, name: str) -> tuple[np.dtype, bool]:
    """The type of each stored number, and whether two of them make a complex sample."""
    match = _DATATYPE.fullmatch(ALIASES.get(datatype.lower(), datatype.lower()))
    if match is None:
        raise ValueError(
            f"unknown datatype {datatype!r} for {name}; expected c (complex) or r (real), then "
            "f32, f64, i8, i16, i32, u8, u16 or u32, then _be if big-endian: cf32, ci16_be, cu8"
        )
    order, size = ">" if match[3] == "b" else "<", int(match[2][1:]) // 8
    return np.dtype(f"{order}{match[2][0]}{size}"), match[1] == "c"


def _scaled(integers: np.ndarray) -> np.ndarray:
    """The integers as floats within ±1, a chunk at a time so that each step works in the cache."""
    floats, bits = np.empty(len(integers), np.float32), 8 * integers.itemsize
    for start in range(0, len(integers), _CHUNK):
        chunk = floats[start : start + _CHUNK]
        chunk[...] = integers[start : start + _CHUNK]
        if integers.dtype.kind == "u":
            chunk -= (2**bits - 1) / 2  # An offset left in would look like a source at broadside.
        chunk *= 2.0 ** (1 - bits)
    return floats


def open_raw(
    path: os.PathLike[str],
    datatype: str,
    num_channels: int,
    *,
    name: str,
    offset: int = 0,
    size: int | None = None,
) -> Recording:
    """Open `size` bytes of a file in which all channels' first samples precede their second."""
    stride = sample_bytes(datatype, name) * num_channels
    size = Path(path).stat().st_size - offset if size is None else size
    if size < 0 or size % stride:
        raise ValueError(
            f"{name} is truncated, or is not {num_channels} channels of {datatype}: its "
            f"{size} bytes are not a multiple of {stride}"
        )

    def stored(start: int, stop: int, dtype: np.dtype) -> np.ndarray:
        count = (stop - start) * stride // dtype.itemsize
        with Path(path).open("rb") as file:
            numbers = np.fromfile(file, dtype, count, offset=offset + start * stride)
        if len(numbers) < count:
            raise ValueError(f"{name} was truncated while it was being read")
        return numbers

    return raw_recording(stored, datatype, num_channels, size // stride, name)


def raw_recording(
    stored: Callable[[int, int, np.dtype], np.ndarray],
    datatype: str,
    num_channels: int,
    length: int,
    name: str,
) -> Recording:
    """A recording whose numbers for the samples from start to stop come from `stored`."""
    dtype, is_complex = _parse(datatype, name)
    width = num_channels * (2 if is_complex else 1)

    def read(start: int, stop: int) -> np.ndarray:
        numbers = stored(start, stop, dtype)
        data = (as_floats(numbers) if dtype.kind == "f" else _scaled(numbers)).reshape(-1, width)
        return as_complex(data) if is_complex else data

    return Recording(
        name=name,
        num_channels=num_channels,
        length=length,
        is_complex=is_complex,
        speed=SPEEDS["light"] if is_complex else None,
        full_scale=None if dtype.kind == "f" else 1.0,
        _read=read,
    )
