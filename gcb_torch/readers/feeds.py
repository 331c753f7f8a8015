"""Recordings whose samples are still coming: from a pipe, from an iterable, or pushed."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from .._utils.messages import option
from .options import Axes
from .recording import SPEEDS, Recording, as_floats
from .support import warn
from .variables import as_array

#: The length of a stream, whose end is not known.
ENDLESS = 2**60
#: The most bytes that join a feed at once.
PORTION = 2**21
_FASTEST_AUDIO = 768e3

Chunk = np.ndarray | torch.Tensor


class Feed:
    """The samples that have come and are still needed, of `stride` bytes each, numbered from 0.

    `receive(wait)` gives the next bytes. It gives none at the end, and None if there are none at
    hand and it is not to wait.
    """

    def __init__(
        self,
        name: str,
        stride: int,
        receive: Callable[[bool], bytes | None],
        close: Callable[[], None] = lambda: None,
    ) -> None:
        self.name, self.close, self.ended = name, close, False
        self._stride, self._receive = stride, receive
        self._held, self._received, self._released = bytearray(), 0, 0

    @property
    def arrived(self) -> int:
        """The number of samples so far."""
        return self._received // self._stride

    def pull(self, wait: bool) -> bool:
        """Take in more samples, and tell whether there were any."""
        if self.ended or (data := self._receive(wait)) is None:
            return False
        self._held += memoryview(data)[max(self._released - self._received, 0) :]
        self._received, self.ended = self._received + len(data), not data
        if self.ended and self._received % self._stride:
            warn(f"{self.name} ends within a sample; check its number of channels and its datatype")
        return not self.ended

    def at_hand(self) -> Iterator[int]:
        """How many samples there are, and again after each portion that needs no wait."""
        yield self.arrived
        while self.pull(wait=False):
            yield self.arrived

    def wait(self, stop: int) -> int:
        """Wait for the samples before `stop`, and return `stop`, or less if the stream ends."""
        while self.arrived < stop and self.pull(wait=True):
            pass
        return min(self.arrived, stop)

    def take(self, start: int, stop: int, dtype: np.dtype) -> np.ndarray:
        """The numbers in these samples, once they are there. `EOFError` if they never come."""
        if stop == ENDLESS:
            raise ValueError(f"{self.name} has no known end, so it can only be read in parts")
        if (low := start * self._stride - self._released) < 0:
            raise ValueError(f"{self.name} cannot be read twice; save it to a file")
        if self.wait(stop) < stop:
            raise EOFError(f"{self.name} ended after {self.arrived} samples")
        return np.frombuffer(self._held[low : stop * self._stride - self._released], dtype)

    def release(self, start: int) -> None:
        """Forget the samples before `start`, including those that are still to come."""
        if (count := start * self._stride - self._released) > 0:
            del self._held[:count]
            self._released += count


@dataclass(frozen=True, kw_only=True)
class LiveRecording(Recording):
    """A recording that is read from a feed."""

    feed: Feed = field(repr=False, compare=False)

    @classmethod
    def of(cls, recording: Recording, feed: Feed, rate: float | None) -> "LiveRecording":
        """IQ is taken for radio, and real samples at an audio `rate` for sound."""
        is_audio = rate is not None and rate <= _FASTEST_AUDIO
        speed = SPEEDS["light"] if recording.is_complex else SPEEDS["sound"] if is_audio else None
        return cls(**vars(replace(recording, speed=speed)), feed=feed)


class Chunks:
    """Arrays of samples as a source. The first sets the channels and the type of them all.

    They come from `following`, or else are handed to `put`.
    """

    name = "the stream"

    def __init__(
        self, first: Chunk, sensor_axis: Axes | None, following: Iterable[Chunk] | None = None
    ) -> None:
        if sensor_axis not in (None, 0, 1, -1, -2):
            raise ValueError(f"{option('sensor_axis', sensor_axis)} is not an axis of a chunk")
        self._time_axis = 0 if sensor_axis in (1, -1) else 1
        self._following = None if following is None else iter(following)
        samples = self._samples(first)
        self._channels, self._given = samples.shape[1], samples.dtype
        self._dtype = as_floats(samples[:0]).dtype
        self._waiting = samples

    def put(self, chunk: Chunk) -> None:
        """Queue the next chunk. A wrong one raises, and changes nothing."""
        samples = self._samples(chunk)
        if samples.shape[1] != self._channels:
            raise ValueError(
                f"a chunk must have {self._channels} channels along axis {1 - self._time_axis}, as "
                f"the first had; got shape {tuple(chunk.shape)}"
            )
        # Precision may change, but the integers of another width would be on another scale.
        if samples.dtype.kind != self._given.kind or (
            samples.dtype.kind == "i" and samples.itemsize != self._given.itemsize
        ):
            raise TypeError(f"a chunk must be {self._given}, as the first was; got {samples.dtype}")
        self._waiting = np.concatenate([self._waiting, samples]) if len(self._waiting) else samples

    def hold(self, count: int) -> bool:
        """Whether fewer than so many samples are queued. They are then copied, to be kept."""
        if is_short := len(self._waiting) < count:
            self._waiting = self._waiting.copy()
        return is_short

    def open(self, rate: float | None) -> LiveRecording:
        """The chunks as a recording of `ENDLESS` length."""
        channels, dtype = self._channels, self._dtype
        feed = Feed(self.name, channels * dtype.itemsize, self._receive)
        recording = Recording(
            name=self.name,
            num_channels=channels,
            length=ENDLESS,
            is_complex=dtype.kind == "c",
            _read=lambda start, stop: feed.take(start, stop, dtype).reshape(-1, channels),
        )
        return LiveRecording.of(recording, feed, rate)

    def _receive(self, wait: bool) -> bytes | None:
        while not len(self._waiting):
            if not wait or self._following is None:
                return None
            if (chunk := next(self._following, self)) is self:
                return b""
            self.put(chunk)  # type: ignore[arg-type]
        count = max(PORTION // (self._channels * self._dtype.itemsize), 1)
        portion, self._waiting = self._waiting[:count], self._waiting[count:]
        return portion.astype(self._dtype, copy=False).tobytes()

    def _samples(self, chunk: Chunk) -> np.ndarray:
        """`(L, N)`, still in the caller's memory."""
        if not isinstance(chunk, Chunk):
            raise TypeError(f"a chunk must be an array or a tensor, got {type(chunk).__name__}")
        samples = as_array(chunk)
        if samples.dtype.kind == "u":
            raise TypeError(
                f"a chunk of {samples.dtype} has an offset that would look like a source: "
                "subtract the converter's mid-scale value"
            )
        if samples.ndim != 2 or not samples.shape[1 - self._time_axis]:
            raise ValueError(
                f"a chunk must be (channels, samples), or the reverse with "
                f"{option('sensor_axis', 1)}; got shape {samples.shape}"
            )
        return samples.T if self._time_axis else samples
