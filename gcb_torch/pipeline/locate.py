"""Directions from a recording in one call, block by block, or as its samples are pushed."""

import warnings
from collections.abc import Iterator
from typing import Unpack

from .._utils.messages import option
from ..readers.feeds import Chunk, Chunks, LiveRecording
from ..readers.sources import PathName, Source
from .bearings import Bearings
from .flow import Flow, bearings_from
from .options import Duration, LocateOptions, StreamOptions
from .plan.checking import checked
from .plan.geometry import ArraySpec
from .plan.plan import check_stream, make_plan


def locate(
    source: Source,
    array: ArraySpec | None = None,
    num_sources: int | None = None,
    *,
    plot: PathName | None = None,
    progress: bool = False,
    **options: Unpack[LocateOptions],
) -> Bearings:
    """The directions of the sources in a whole recording, read in bounded memory.

    What had to be assumed is logged to the `gcb_torch.io` logger, at level INFO.

    Args:
        source: a file, several files with the channels in their order, an array in memory, an
            iterable of `(N, any length)` arrays, or `"-"` for raw samples from standard input.
        array: `"ula:8"`, `"uca:5:200mm"`, `"ura:4x4"`, a file of positions, `(N, 2 or 3)` positions
            in metres, or a `SensorArray`. With a `model`, its own array by default.
        num_sources: K; counted if left out.
        plot: a .png, .pdf or .svg file for the spectrum and its peaks.
        progress: whether to show a progress bar.
        **options: the other flags of `gcb-torch estimate`, with underscores for hyphens:
            `elevation=True`, `frequency=433e6`, `channels=[0, 1, 3]`, `band=(500, 4000)`.
            `signals=True` finds every transmitter in IQ, with up to `num_sources` in one channel.
            The number of snapshots is `num_snapshots`. Values are numbers and lists, without units.
            As in the command, `refine` is `"likelihood"` unless it is `"none"`, another name or a
            module.
    """
    given = checked(LocateOptions, options, array=array, num_sources=num_sources, plot=plot)
    (bearings,) = bearings_from(make_plan(source, given, whole=True), progress)
    return bearings


def track(
    source: Source,
    array: ArraySpec | None = None,
    num_sources: int | None = None,
    *,
    block: Duration | None = None,
    hop: Duration | None = None,
    plot: PathName | None = None,
    progress: bool = False,
    **options: Unpack[LocateOptions],
) -> Iterator[Bearings]:
    """The directions in each block of a recording, read as they are asked for.

    Blocks are independent: the k-th source of one need not be the k-th of the next. Where a
    file is retuned, they start anew, and each is solved at its own carrier. What had to be assumed
    is logged to the `gcb_torch.io` logger, at level INFO.

    Args:
        source: a file, several files with the channels in their order, an array in memory, an
            iterable of `(N, any length)` arrays, or `"-"` for raw samples from standard input.
        array: text such as `"ula:8"` or `"uca:5:200mm"`, a file of positions, positions in metres,
            or a `SensorArray`. With a `model`, its own array by default.
        num_sources: K; counted in each block if left out.
        block: a block's length: an int for samples, a float for seconds, or text such as `"10ms"`.
            By default, the blocks that the file itself is a stack of, or one for each tuning.
        hop: from one block's start to the next one's; `block` by default.
        plot: a file for the directions against time, written after the last block.
        progress: whether to show a progress bar.
        **options: the other flags of `gcb-torch estimate`, with underscores for hyphens, and with
            numbers and lists for values: `elevation=True`, `band=(500, 4000)`.
    """
    named = {"array": array, "num_sources": num_sources, "block": block, "hop": hop, "plot": plot}
    return bearings_from(make_plan(source, checked(LocateOptions, options, **named)), progress)


class Stream:
    """The directions in each block of samples that a program pushes, as from a driver's callback.

    The answers are those of `track` for the same samples, however they are cut into chunks. Memory
    stays bounded. The first chunk tells whether the samples are real or complex, so the first
    `push` builds the tables, and takes longer than the rest.

    Args:
        array: text such as `"ula:8"` or `"uca:5:200mm"`, a file of positions, positions in metres,
            or a `SensorArray`. With a `model` or a `manifold`, it may be None.
        num_sources: K; counted in each block if left out.
        block: a block's length: an int for samples, a float for seconds, or text such as `"10ms"`.
        hop: from one block's start to the next one's; `block` by default.
        plot: a file for the directions against time, written by `flush`.
        progress: whether to show a progress bar.
        **options: the other flags of `gcb-torch estimate`, with underscores for hyphens. Sound and
            times need `sample_rate`, and `sensor_axis=1` takes chunks as `(any length, N)`.

    Examples:
        >>> from gcb_torch import ULA
        >>> from gcb_torch.io import Stream
        >>> from gcb_torch.simulation import simulate_snapshots
        >>> samples = simulate_snapshots(ULA(8).steering([30.0]), 100.0, 1000)
        >>> stream = Stream("ula:8", block=400)
        >>> [len(stream.push(chunk)) for chunk in samples.split(300, dim=1)]
        [0, 1, 1, 0]
    """

    def __init__(
        self,
        array: ArraySpec | None = None,
        num_sources: int | None = None,
        *,
        block: Duration,
        hop: Duration | None = None,
        plot: PathName | None = None,
        progress: bool = False,
        **options: Unpack[StreamOptions],
    ) -> None:
        named = {"array": array, "num_sources": num_sources, "block": block, "hop": hop}
        self._options = checked(StreamOptions, options, **named, plot=plot)
        self._needed = check_stream(self._options)
        self._progress, self._ended = progress, False
        self._chunks: Chunks | None = None
        self._running: tuple[LiveRecording, Flow] | None = None

    def push(self, samples: Chunk) -> list[Bearings]:
        """The answers for the blocks that these `(N, any length)` samples complete.

        The samples are copied, so their buffer may be used again. A chunk with other channels or
        of another type raises an error and is left out, and the stream goes on.
        """
        if self._ended:
            raise ValueError("this stream has been flushed: make a new one for further samples")
        if self._chunks is None:
            self._chunks = Chunks(samples, self._options.get("sensor_axis"))
        else:
            self._chunks.put(samples)
        if self._running is None:
            if self._chunks.hold(self._needed):  # The span of the noise has not all come.
                return []
            chunks, self._chunks = self._chunks, None  # Samples that are refused settle nothing.
            plan = make_plan(chunks, self._options)
            assert isinstance(plan.recording, LiveRecording)
            self._chunks, self._running = chunks, (plan.recording, Flow(plan, self._progress))
        recording, flow = self._running
        return [answer.bearings for answer in flow.push(recording.feed.at_hand())]

    def flush(self) -> list[Bearings]:
        """End the stream: return any answers that are left, give its last warnings, and plot.

        As in a file, samples that fill no whole block get no answer.
        """
        running, self._running, self._ended = self._running, None, True
        held, self._chunks = self._chunks, None
        if running is None and held is not None:
            raise ValueError(f"the stream ended within the span of {option('noise')}")
        if running is None:
            return []
        answers = [answer.bearings for answer in running[1].flush()]
        if shortfall := running[1].shortfall():
            warnings.warn(shortfall, stacklevel=2)
        return answers
