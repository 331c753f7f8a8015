"""Raw samples from standard input."""

import contextlib
import io
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from .._utils.messages import option
from .feeds import ENDLESS, PORTION, Feed, LiveRecording
from .formats.raw import raw_recording, sample_bytes
from .support import SIGNATURES

NAME = "standard input"
# The most bytes that are read at once, and that are read ahead of their use.
_READ_BYTES, _AHEAD_BYTES = 2**20, 2**25


class Pipe:
    """Reads ahead in a thread, because a receiver drops samples when its pipe is full."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._chunks: deque[bytes] = deque()
        self._ahead, self._ended = 0, False
        self._error: Exception | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fill, args=(read,), daemon=True).start()

    def receive(self, wait: bool) -> bytes | None:
        """What a `Feed` takes in next."""
        with self._changed:
            while not (self._chunks or self._ended):
                if not wait:
                    return None
                self._changed.wait(0.2)  # On Windows, Ctrl-C cannot break an endless wait.
            if not self._chunks and self._error is not None:
                raise self._error
            taken, goal = [], self._ahead - PORTION
            while self._chunks and self._ahead > goal:
                taken.append(self._chunks.popleft())
                self._ahead -= len(taken[-1])
            self._changed.notify_all()
        return b"".join(taken)

    def close(self) -> None:
        """Stop reading, and forget everything."""
        with self._changed:
            self._ended = True
            self._chunks.clear()
            self._changed.notify_all()

    def _fill(self, read: Callable[[int], bytes]) -> None:
        while not self._ended:
            try:
                chunk = read(_READ_BYTES)
            except (OSError, ValueError, MemoryError) as error:
                chunk, self._error = b"", error
            with self._changed:
                self._chunks += [chunk] if chunk else []
                self._ahead += len(chunk)
                self._ended |= not chunk
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._ended or self._ahead < _AHEAD_BYTES)


def open_pipe(datatype: str | None, num_channels: int | None, rate: float | None) -> LiveRecording:
    """Standard input as a recording of `ENDLESS` length. This waits for its first samples."""
    if datatype is None:
        raise ValueError(
            f"{NAME} is raw: say how its samples are stored with {option('datatype')} (cu8, ci16, "
            "cf32, or s16le for PCM)"
        )
    if num_channels is None:
        raise ValueError(f"{NAME} is raw: give its number of channels with {option('interleaved')}")
    stride = sample_bytes(datatype, NAME) * num_channels
    pipe = Pipe(_receiver())
    feed = Feed(NAME, stride, pipe.receive, pipe.close)
    try:
        head = feed.take(0, feed.wait(8), np.dtype(np.uint8)).tobytes()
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
    recording = raw_recording(feed.take, datatype, num_channels, ENDLESS, NAME)
    return LiveRecording.of(recording, feed, rate)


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
