"""Raw samples from standard input, taken as they come and kept only until they are used."""

import contextlib
import dataclasses
import io
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from .._utils.messages import option
from .raw import raw_recording, sample_bytes
from .recording import SPEEDS, Recording
from .support import SIGNATURES, warn

NAME = "standard input"
#: The length of a stream, whose end is not known.
ENDLESS = 2**60
# The most bytes that are read at once, and that are read ahead of what has been asked for.
_READ_BYTES, _AHEAD_BYTES = 2**20, 2**25
_FASTEST_AUDIO = 768e3


class Pipe:
    """The samples of a stream, of `stride` bytes each, numbered from 0.

    A thread reads ahead, because a receiver drops samples when its pipe is full.
    """

    def __init__(self, receive: Callable[[int], bytes], stride: int) -> None:
        self._stride = stride
        self._chunks: deque[tuple[int, bytes]] = deque()
        self._received = self._wanted = self._released = 0
        self._ended = False
        self._error: Exception | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fill, args=(receive,), daemon=True).start()

    @property
    def arrived(self) -> int:
        """The number of samples so far."""
        return self._received // self._stride

    def wait(self, stop: int) -> int:
        """Wait for the samples before `stop`, and return `stop`, or less if the stream ends."""
        with self._changed:
            self._wanted = max(self._wanted, stop * self._stride)
            self._changed.notify_all()
            while self.arrived < stop and not self._ended:
                self._changed.wait(0.2)  # On Windows, Ctrl-C cannot break an endless wait.
            if self.arrived >= stop:
                return stop
        if self._error is not None:
            raise self._error
        if self._received % self._stride:
            warn(f"{NAME} ends within a sample; check its number of channels and its datatype")
        return self.arrived

    def take(self, start: int, stop: int) -> bytearray:
        """The bytes of these samples, once they are there. `EOFError` if the stream ends first."""
        low, high = start * self._stride, stop * self._stride
        if low < self._released:
            raise ValueError(f"{NAME} cannot be read twice; save it to a file")
        if self.wait(stop) < stop:
            raise EOFError(f"{NAME} ended after {self.arrived} samples")
        with self._changed:
            chunks = list(self._chunks)
        return bytearray().join(
            memoryview(chunk)[max(low - first, 0) : high - first]
            for first, chunk in chunks
            if low < first + len(chunk) and first < high
        )

    def release(self, start: int) -> None:
        """Forget the samples before `start`, including those that are still to come."""
        with self._changed:
            self._released = max(self._released, start * self._stride)
            self._drop()

    def close(self) -> None:
        """Stop reading, and forget everything."""
        with self._changed:
            self._ended = True
            self._chunks.clear()
            self._changed.notify_all()

    def _drop(self) -> None:
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= self._released:
            self._chunks.popleft()

    def _fill(self, receive: Callable[[int], bytes]) -> None:
        while not self._ended:
            try:
                chunk = receive(_READ_BYTES)
            except (OSError, ValueError, MemoryError) as error:
                chunk, self._error = b"", error
            with self._changed:
                self._chunks.append((self._received, chunk))
                self._received += len(chunk)
                self._ended |= not chunk
                self._drop()
                self._changed.notify_all()
                self._changed.wait_for(
                    lambda: self._ended or self._received < self._wanted + _AHEAD_BYTES
                )


def open_pipe(datatype: str | None, num_channels: int | None, rate: float | None) -> Recording:
    """Standard input as a recording of `ENDLESS` length. This waits for its first samples."""
    if datatype is None:
        raise ValueError(
            f"{NAME} is raw: say how its samples are stored with {option('datatype')} (cu8, ci16, "
            "cf32, or s16le for PCM)"
        )
    if num_channels is None:
        raise ValueError(f"{NAME} is raw: give its number of channels with {option('interleaved')}")
    stride = sample_bytes(datatype, NAME) * num_channels
    pipe = Pipe(_receiver(), stride)
    try:
        head = pipe.take(0, pipe.wait(8))
        if not head:
            raise ValueError(f"{NAME} holds no samples")
        if head.startswith(SIGNATURES):
            raise ValueError(
                f"{NAME} starts with a file's header; send bare samples (sox and arecord: -t raw), "
                "or name the file"
            )
    except BaseException:
        pipe.close()
        raise

    def stored(start: int, stop: int, dtype: np.dtype) -> np.ndarray:
        if stop == ENDLESS:
            raise ValueError(f"{NAME} has no known end, so it can only be read in parts")
        return np.frombuffer(pipe.take(start, stop), dtype)

    recording = raw_recording(stored, datatype, num_channels, ENDLESS, NAME)
    is_audio = not recording.is_complex and rate is not None and rate <= _FASTEST_AUDIO
    speed = SPEEDS["sound"] if is_audio else recording.speed
    return dataclasses.replace(recording, speed=speed, _pipe=pipe)


def _receiver() -> Callable[[int], bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError(f"nothing is piped to {NAME}; pipe the samples in, or name a file")
    try:
        descriptor = sys.stdin.fileno()
    except io.UnsupportedOperation:
        return sys.stdin.buffer.read
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):  # A larger pipe takes fewer reads; a file has no size.
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)
    # A thread that waits in the buffered reader would hold its lock when Python exits.
    return partial(os.read, descriptor)
