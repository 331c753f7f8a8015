"""The way of the data, from a recording's samples to its bearings.

    options ─► Plan                      every default, note and refusal (plan/)
    samples ─► Piece ─► Batch ─► Answer  through the stages below (stage.py has these types)

`locate`, `track`, `Stream` and the commands all push samples through the same stages. A file has
all its samples at hand, so it is one push, whose answers are made as they are asked for.
"""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from .._utils.messages import option
from ..readers.feeds import LiveRecording
from .bearings import Bearings
from .checks.answers import RangeCheck, StatusCheck
from .checks.channels import ChannelCheck
from .checks.colour import ColourCheck
from .checks.fit import FitCheck
from .checks.impulses import ImpulseCheck
from .checks.samples import SampleCheck
from .memory import memory_errors
from .outputs.stages import Plotting, Progress
from .plan.plan import Plan
from .stage import Stage
from .stages.band import BandChoice
from .stages.cutting import Cutting
from .stages.estimating import Estimation
from .stages.levels import LevelCheck
from .stages.signals import SignalEstimation
from .stages.summing import Batching, Summing


class Flow:
    """A plan's stages, in order. It gives `Answer`s, or `Batch`es if the plan has no method."""

    def __init__(self, plan: Plan, progress: bool | None) -> None:
        options, self._plan, self._cutting = plan.options, plan, Cutting(plan)
        plot, channels = options.get("plot"), ChannelCheck(plan.recording, not plan.in_blocks)
        stages: list[Stage[Any, Any] | None] = [
            self._cutting,  # Samples become pieces of blocks.
            Progress(plan, progress),
            channels,  # Are any dead or clipped, or not finite?
            LevelCheck(),  # Have they only one or two bits?
            None if options.get("robust") else ImpulseCheck(),  # Do a few outweigh the rest?
            BandChoice() if plan.judges_band else None,  # Which bins hold the sound?
            SampleCheck(),  # Is there a DC spike, a duplicated channel, or oversampling?
            Summing(),  # Pieces become covariances, through the front end.
            Batching(),
        ]
        if plan.first.method is not None:
            stages += [
                # Covariances become bearings, with their count and their error bars.
                SignalEstimation(plan) if options.get("signals") else Estimation(plan),
                FitCheck(channels),  # Can the array have received this?
                None if "noise" in options else ColourCheck(),  # Is noise taken for sources?
                RangeCheck(),
                StatusCheck(),
                Plotting(plan, plot) if plot is not None else None,
            ]
        self._stages = [stage for stage in stages if stage is not None]
        self._is_empty = True

    def push(self, arrivals: Iterable[int]) -> Iterator[Any]:
        """The results that are complete once the recording has so many samples."""
        items: Iterable[Any] = itertools.takewhile(lambda _: not self._cutting.is_done, arrivals)
        for stage in self._stages:
            items = stage.push(items)
        return self._results(items)

    def flush(self) -> Iterator[Any]:
        """The rest, at the recording's end."""
        items: Iterable[Any] = ()
        for stage in self._stages:
            items = _to_the_end(stage, items)
        return self._results(items)

    def shortfall(self) -> str | None:
        """What to say at the end of a stream that has given no result."""
        if not (self._is_empty and isinstance(recording := self._plan.recording, LiveRecording)):
            return None
        return (
            f"{recording.name} ended after {recording.feed.arrived} samples, which is too soon "
            f"for {option('block')}"
        )

    def _results(self, items: Iterable[Any]) -> Iterator[Any]:
        with memory_errors():
            for item in items:
                self._is_empty = False
                yield item

    def run(self) -> Generator[Any, None, None]:
        """All the results, from a recording whose samples are there or can be waited for."""
        recording = self._plan.recording
        try:
            yield from itertools.chain.from_iterable(self._pushes())
        except BaseException:
            for stage in self._stages:
                stage.abort()
            raise
        finally:
            if isinstance(recording, LiveRecording):
                recording.feed.close()
        if shortfall := self.shortfall():
            raise ValueError(shortfall)

    def _pushes(self) -> Iterator[Iterator[Any]]:
        if isinstance(recording := self._plan.recording, LiveRecording):
            yield self.push(recording.feed.at_hand())
            while not self._cutting.is_done and recording.feed.pull(wait=True):
                yield self.push(recording.feed.at_hand())
        else:
            yield self.push([recording.length])
        yield self.flush()


def bearings_from(plan: Plan, progress: bool | None) -> Generator[Bearings, None, None]:
    """Each block's answer, made as it is asked for. `progress=None` shows a bar on a terminal."""
    with contextlib.closing(Flow(plan, progress).run()) as answers:
        yield from (answer.bearings for answer in answers)


def _to_the_end(stage: Stage[Any, Any], items: Iterable[Any]) -> Iterator[Any]:
    yield from stage.push(items)
    yield from stage.flush()
