"""A recording: what a file says about itself, and a way to read any part of it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from .._utils.messages import option

SPEEDS = {"light": 299_792_458.0, "sound": 343.0}


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Array data in one or more files, from `open_recording`. Nothing is read until asked for.

    Attributes:
        name: The file's name, for messages.
        num_channels: The number of channels, N.
        length: The number of samples in each channel, or of covariances.
        is_complex: Whether the samples are complex (IQ).
        is_covariance: Whether the file holds covariances rather than samples.
        sample_rate: In Hz, where known.
        frequency: The carrier in Hz, where known.
        speed: Of the waves in m/s, where the format implies it.
        num_snapshots: The samples in each of the file's own blocks or covariances, where known.
        full_scale: The magnitude at which the format clips, where it does.
        channels: The file's number for each channel, from 0, if they were chosen.
    """

    name: str
    num_channels: int
    length: int
    is_complex: bool
    is_covariance: bool = False
    sample_rate: float | None = None
    frequency: float | None = None
    speed: float | None = None
    num_snapshots: int | None = None
    full_scale: float | None = None
    channels: tuple[int, ...] | None = None
    # From (start, stop) to floating-point (samples, N) or (covariances, N, N).
    _read: Callable[[int, int], np.ndarray] = field(repr=False, compare=False)

    def read(self, start: int = 0, stop: int | None = None) -> torch.Tensor:
        """Read the samples from `start` to `stop` as `(N, L)`, or covariances as `(count, N, N)`.

        The precision is the file's; the integers of audio and radio formats are scaled to ±1.
        """
        start, stop, _ = slice(start, stop).indices(self.length)
        data = torch.from_numpy(self._read(start, max(start, stop)))
        return data if self.is_covariance else data.T

    def select(self, channels: Sequence[int]) -> "Recording":
        """The same recording with only these channels, counted from 0, in this order."""
        chosen = list(channels)
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"{option('channels')} names a channel twice: {chosen}")
        if outside := [channel for channel in chosen if not 0 <= channel < self.num_channels]:
            raise ValueError(
                f"{option('channels')} names channel {outside[0]}, but {self.name} has channels "
                f"0 to {self.num_channels - 1}"
            )

        def read(start: int, stop: int) -> np.ndarray:
            data = self._read(start, stop).take(chosen, axis=-1)
            return data.take(chosen, axis=-2) if self.is_covariance else data

        numbers = tuple(self.channels[each] if self.channels else each for each in chosen)
        return dataclasses.replace(self, num_channels=len(chosen), channels=numbers, _read=read)


def as_floats(data: np.ndarray) -> np.ndarray:
    """The data in single or double precision and this machine's byte order, as PyTorch needs."""
    is_double = data.dtype.kind in "fc" and np.finfo(data.dtype).bits > 32
    if data.dtype.kind == "c":
        return data.astype(np.complex128 if is_double else np.complex64, copy=False)
    return data.astype(np.float64 if is_double or data.itemsize > 4 else np.float32, copy=False)


def as_complex(pairs: np.ndarray) -> np.ndarray:
    """View floats that alternate between I and Q along the last axis as complex numbers."""
    return np.ascontiguousarray(pairs).view(f"c{2 * pairs.itemsize}")


def pair_iq(recording: Recording) -> Recording:
    """Take each two neighbouring real channels as the I and Q of one sensor."""
    if recording.is_complex or recording.is_covariance or recording.num_channels % 2:
        raise ValueError(
            f"{option('iq', True)} needs an even number of real channels, which {recording.name} "
            "lacks"
        )
    return dataclasses.replace(
        recording,
        num_channels=recording.num_channels // 2,
        is_complex=True,
        speed=None,
        _read=lambda start, stop: as_complex(recording._read(start, stop)),
    )


def side_by_side(parts: Sequence[Recording]) -> Recording:
    """Join recordings that were made at the same time, one after the other's channels."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        if part.is_covariance:
            raise ValueError(f"{part.name} holds a covariance, which cannot be joined to others")
        for fact in ("length", "is_complex", "sample_rate", "frequency"):
            if getattr(part, fact) != getattr(first, fact):
                hint = "one is truncated, or " if fact == "length" else ""
                raise ValueError(
                    f"{first.name} and {part.name} differ in {fact} ({getattr(first, fact)} and "
                    f"{getattr(part, fact)}): {hint}they are not channels of one recording"
                )
    return dataclasses.replace(
        first,
        name=f"{first.name} ... {parts[-1].name}",
        num_channels=sum(part.num_channels for part in parts),
        _read=lambda start, stop: np.hstack([part._read(start, stop) for part in parts]),
    )
