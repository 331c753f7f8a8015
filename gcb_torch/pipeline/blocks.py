"""A recording as a stream of covariances, in memory that does not grow with the file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..readers.pipes import ENDLESS
from ..readers.recording import Recording
from .health import ChannelMonitor
from .statistics import FrontEnd, Statistics

# A number of samples, of seconds, or either as text: 4096, 0.01, "10ms".
Duration = int | float | str

_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}
# Numbers of all channels that are in memory at once: 2 MB, which the allocator can use again.
_PIECE = 2**19
# Covariances go to the estimator in batches, which spreads the cost of a call.
_BATCH_BLOCKS, _BATCH_ENTRIES = 256, 2**20
# Bins are solved channel by channel, so a batch of them needs more blocks to be worth its calls.
_BATCH_ENTRIES_IN_BINS = 2**22


@dataclass(frozen=True)
class Blocks:
    """`count` blocks of `length` samples (or stored covariances), `hop` apart from `start`."""

    start: int
    length: int
    hop: int
    count: int

    @property
    def span(self) -> int:
        """The number of samples from the first block's start to the last one's end."""
        return (self.count - 1) * self.hop + self.length

    @property
    def stop(self) -> int:
        """The sample after the last block's end."""
        return self.start + self.span

    def part(self, first: int, count: int) -> "Blocks":
        """At most `count` of these blocks, from the one numbered `first`."""
        count = min(count, self.count - first)
        return Blocks(self.start + first * self.hop, self.length, self.hop, count)


def to_samples(duration: Duration, recording: Recording, name: str, minimum: int = 1) -> int:
    """A whole number counts samples; anything with a decimal point or a unit is a time."""
    if isinstance(duration, Integral) or str(duration).isdecimal():
        samples = int(duration)
    else:
        match = re.fullmatch(r"(\d*\.?\d+(?:e-\d+)?)\s*(\w*)", str(duration).lower())
        if match is None or match[2] not in _SECONDS:
            raise ValueError(
                f"{option(name, duration)}: expected a number of samples, or a time such as 10ms "
                "or 0.5s"
            )
        if recording.is_covariance:
            raise ValueError(
                f"{option(name)} counts covariances in {recording.name}: give a whole number"
            )
        if recording.sample_rate is None:
            raise ValueError(
                f"{option(name, duration)} is a time, but {recording.name} does not give its "
                f"sample rate: pass {option('sample_rate')}, or a whole number of samples"
            )
        samples = round(float(match[1]) * _SECONDS[match[2]] * recording.sample_rate)
    if samples < minimum:
        raise ValueError(
            f"{option(name, duration)} is {samples} samples; expected at least {minimum}"
        )
    return samples


def plan_blocks(
    recording: Recording,
    *,
    block: Duration | None = None,
    hop: Duration | None = None,
    start: Duration = 0,
    duration: Duration | None = None,
) -> Blocks:
    """Cut a part of a recording into whole blocks; without a `block`, into one."""
    first = to_samples(start, recording, "start", 0)
    available = recording.length - first
    if available < 1:
        raise ValueError(
            f"{option('start', start)} is beyond the {recording.length} samples of the file"
        )
    if duration is not None:
        available = min(available, to_samples(duration, recording, "duration"))
    length = available if block is None else to_samples(block, recording, "block")
    step = length if hop is None else to_samples(hop, recording, "hop")
    if length > available:
        raise ValueError(
            f"{option('block', block)} is {length} samples, but there are only {available}"
        )
    blocks = Blocks(first, length, step, (available - length) // step + 1)
    if blocks.count * step < available > blocks.span and available < ENDLESS // 2:
        log.info("leaving out the last %d samples, less than a block", available - blocks.span)
    return blocks


def count_snapshots(recording: Recording, front_end: FrontEnd, blocks: Blocks) -> int | None:
    """L, the number of snapshots behind each block's covariance, if it is known."""
    if not recording.is_covariance:
        return max(round(front_end.num_frames(blocks.length) * front_end.snapshots), 1)
    return recording.num_snapshots and recording.num_snapshots * blocks.length


def summarize_blocks(
    monitor: ChannelMonitor, front_end: FrontEnd, blocks: Blocks, *, in_blocks: bool
) -> Iterator[Statistics]:
    """The statistics of all the blocks, a batch at a time.

    From a pipe, a batch holds the blocks that are there, so none waits for a later one. A block
    that the stream's end cuts short is left out, unless the stream is not taken `in_blocks`.
    """
    recording, pipe = monitor.recording, monitor.recording._pipe
    size = recording.num_channels * (1 + recording.is_complex)
    piece = max(_PIECE // (recording.num_channels**2 if recording.is_covariance else size), 1)

    def read(start: int, stop: int) -> Tensor:
        data = monitor.read(start, stop)
        return data.movedim(0, -1) if recording.is_covariance else data

    def pieces(group: Blocks) -> Iterator[Tensor]:
        if group.count > 1:
            yield read(group.start, group.stop).unfold(-1, group.length, group.hop).movedim(-2, 0)
            return
        for start in range(group.start, group.stop, piece):
            stop = min(start + piece, group.stop)
            if pipe is not None:
                pipe.release(min(start, group.start + group.hop))
                if not in_blocks and (stop := pipe.wait(stop)) <= start:
                    return
            yield read(start, stop).unsqueeze(0)

    entries = _BATCH_ENTRIES_IN_BINS // front_end.bins if front_end.bins > 1 else _BATCH_ENTRIES
    most = max(min(_BATCH_BLOCKS, entries // recording.num_channels**2), 1)
    group_size = max(min(piece // max(blocks.length, blocks.hop), most), 1)
    waiting: list[Tensor] = []
    first = 0
    while first < blocks.count:
        group, is_ready = blocks.part(first, group_size), True
        if pipe is not None:
            pipe.release(group.start)
            arrived = (pipe.arrived - group.start - group.length) // group.hop + 1
            group, is_ready = group.part(0, max(arrived, 1)), arrived > 0
        if waiting and (not is_ready or sum(map(len, waiting)) + group.count > most):
            batch, waiting = torch.cat(waiting), []
            yield batch
            continue
        try:
            statistics = front_end.summarize(pieces(group))
        except EOFError:
            assert pipe is not None
            if (left := pipe.arrived - group.start) > 0:
                log.info("leaving out the last %d samples, less than a block", left)
            if first == 0:
                raise ValueError(
                    f"{option('block')} is {blocks.length} samples, but {recording.name} ended "
                    f"after {left}"
                ) from None
            break
        first += group.count
        if isinstance(statistics, Tensor):
            waiting.append(statistics)
        else:
            yield statistics
    if waiting:
        yield torch.cat(waiting)
