"""A recording: what a file says about itself, and a way to read any part of it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import torch

from .._utils.messages import option
from .support import warn

SPEEDS = {"light": 299_792_458.0, "sound": 343.0}
# Receivers that are stopped together still write files that differ by a few buffers.
_SPARE_SAMPLES, _SPARE_SHARE = 16, 0.05


@dataclass(frozen=True)
class Segment:
    """The samples from `start` to `stop`, with the facts of a `Recording` that hold for them."""

    start: int
    stop: int
    frequency: float | None = None
    heading: float | None = None
    positions: torch.Tensor | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Array data in one or more files, from `open_recording`. Nothing is read until asked for.

    Attributes:
        name: The file's name, for messages.
        num_channels: The number of channels, N.
        length: The number of samples in each channel, or of covariances. For standard input, whose
            end is not known, 2⁶⁰; `read` then waits, and raises `EOFError` beyond the end.
        is_complex: Whether the samples are complex (IQ).
        is_covariance: Whether the file holds covariances rather than samples.
        sample_rate: In Hz, where known.
        frequency: The carrier in Hz, where known.
        speed: Of the waves in m/s, where the format implies it.
        num_snapshots: The samples in each of the file's own blocks or covariances, where known.
        full_scale: The magnitude at which the format clips, where it does.
        channels: The file's number for each channel, from 0, if they were chosen.
        positions: `(N, 3)` in metres, where the file says where these channels' sensors are.
        heading: The compass bearing of the +x axis of `positions`, where known: 90 for east, north.
        channel_names: Each channel's name, such as a SEED identifier, where the file has them.
        start_time: Of the first sample, in UTC, for seismic data.
        segments: The parts of a file whose carrier, positions or heading change. That fact is
            then None here, and `during` gives it.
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
    positions: torch.Tensor | None = field(default=None, repr=False, compare=False)
    heading: float | None = None
    channel_names: tuple[str, ...] | None = None
    start_time: datetime | None = None
    segments: tuple[Segment, ...] = field(default=(), repr=False)
    # From (start, stop) to floating-point (samples, N) or (covariances, N, N).
    _read: Callable[[int, int], np.ndarray] = field(repr=False, compare=False)

    def read(self, start: int = 0, stop: int | None = None) -> torch.Tensor:
        """Read the samples from `start` to `stop` as `(N, L)`, or covariances as `(count, N, N)`.

        The precision is the file's; the integers of audio and radio formats are scaled to ±1.
        """
        start, stop, _ = slice(start, stop).indices(self.length)
        data = torch.from_numpy(self._read(start, max(start, stop)))
        return data if self.is_covariance else data.T

    def during(self, start: int, stop: int) -> "Recording":
        """The same recording, with the carrier, positions and heading of these samples.

        Samples keep their numbers. A range in which the carrier or the positions change is refused.
        """
        parts = [each for each in self.segments if each.start < stop and start < each.stop]
        if not parts:
            return self
        first = parts[0]
        for part in parts:
            if part.frequency != first.frequency:
                carriers = (f"{each.frequency or np.nan:.12g} Hz" for each in (first, part))
                change = "is retuned from " + " to ".join(carriers)
            elif not same(part.positions, first.positions):
                change = "changes its sensors' positions"
            else:
                continue
            raise ValueError(
                f"{self.name} {change} at sample {part.start}; take one part at a time, with "
                f"{option('duration', part.start - start)} or {option('start', part.start)}"
            )
        heading = common([part.heading for part in parts])
        if heading is None and any(part.heading is not None for part in parts):
            warn(f"{self.name}: the array turns during these samples, so its heading is not used")
        return dataclasses.replace(
            self,
            frequency=self.frequency or first.frequency,
            positions=first.positions,
            heading=heading,
        )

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

        def rows(positions: torch.Tensor | None) -> torch.Tensor | None:
            return None if positions is None else positions[chosen]

        return dataclasses.replace(
            self,
            num_channels=len(chosen),
            channels=numbers,
            positions=rows(self.positions),
            channel_names=self.channel_names and tuple(self.channel_names[each] for each in chosen),
            segments=tuple(
                dataclasses.replace(each, positions=rows(each.positions)) for each in self.segments
            ),
            _read=read,
        )


def same(first: Any, second: Any) -> bool:
    """Whether two facts, each a number, an array or None, are equal."""
    return bool(np.array_equal(first, second))


def common(facts: Sequence[Any]) -> Any:
    """The value that all the facts share, or else None."""
    return facts[0] if all(same(each, facts[0]) for each in facts) else None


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
        positions=None if recording.positions is None else recording.positions[::2],
        channel_names=None,
        _read=lambda start, stop: as_complex(recording._read(start, stop)),
    )


def nearly_as_long(lengths: Sequence[int]) -> bool:
    """Whether files of these lengths may be the channels of one recording."""
    return max(lengths) - min(lengths) <= max(_SPARE_SAMPLES, _SPARE_SHARE * max(lengths))


def check_alike(parts: Sequence[Recording], facts: Sequence[str]) -> None:
    """Refuse to join recordings that differ in any of these attributes."""
    first = parts[0]
    for part in parts:
        for fact in facts:
            if getattr(part, fact) != getattr(first, fact):
                hint = "one is truncated, or " if fact == "length" else ""
                raise ValueError(
                    f"{first.name} and {part.name} differ in {fact} ({getattr(first, fact)} and "
                    f"{getattr(part, fact)}): {hint}they are not channels of one recording"
                )


def side_by_side(parts: Sequence[Recording]) -> Recording:
    """Join recordings that were made at the same time, one after the other's channels."""
    first = parts[0]
    for part in parts:
        if part.is_covariance:
            raise ValueError(f"{part.name} holds a covariance, which cannot be joined to others")
    check_alike(parts, ("is_complex", "sample_rate", "frequency", "num_snapshots", "segments"))
    name, lengths = f"{first.name} ... {parts[-1].name}", [part.length for part in parts]
    if not nearly_as_long(lengths):
        check_alike(parts, ["length"])
    if min(lengths) < max(lengths):
        warn(
            f"{name}: the files hold {min(lengths)} to {max(lengths)} samples; taking them to "
            f"start together, and using the first {min(lengths)} of each"
        )
    return dataclasses.replace(
        first,
        name=name,
        num_channels=sum(part.num_channels for part in parts),
        length=min(lengths),
        full_scale=common([part.full_scale for part in parts]),
        positions=None,
        _read=lambda start, stop: np.hstack([part._read(start, stop) for part in parts]),
    )
