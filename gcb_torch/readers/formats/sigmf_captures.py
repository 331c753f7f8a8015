"""The captures of several SigMF streams, lined up sample by sample as one recording."""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ..._utils.messages import log, option
from ..recording import SPEEDS, Recording, Segment, check_alike, common, nearly_as_long, same
from ..support import warn
from .sigmf_metadata import META, Capture, Stream


@dataclass(frozen=True)
class _Run:
    """Samples, by the receiver's count, that lie within one capture of every stream."""

    start: int
    stop: int
    captures: tuple[Capture, ...]

    @property
    def is_calibration(self) -> bool:
        return any(capture.is_calibration for capture in self.captures)

    def read(self, first: int, count: int) -> np.ndarray:
        parts = []
        for capture in self.captures:
            start = self.start + first - capture.start
            part = capture.samples.read(start, start + count).numpy().T
            if capture.phase_offset.any():
                part *= np.exp(-1j * np.radians(capture.phase_offset)).astype(part.dtype)
            parts.append(part)
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def join_streams(streams: list[Stream], name: str, calibration: bool) -> Recording:
    """The samples that all the streams have, with their phase offsets taken out."""
    streams = _in_channel_order(streams, name)
    check_alike([stream.whole for stream in streams], ("is_complex", "sample_rate"))
    runs = list(_common_runs(streams))
    _check_alignment(streams, runs, name)
    runs = _choose_runs(runs, name, calibration)
    captures = [capture for run in runs for capture in run.captures]
    if any(capture.phase_offset.any() for capture in captures):
        if not streams[0].whole.is_complex:
            raise ValueError(f"{name}: spatial:phase_offset cannot be taken out of real samples")
        log.info("%s: taking out each channel's spatial:phase_offset", name)
    if any(capture.tilt for capture in captures):
        warn(f"{name}: the aperture's tilt is not used; angles are relative to the array")

    bounds = [0, *itertools.accumulate(run.stop - run.start for run in runs)]
    segments = _segments(streams, runs, bounds, name)

    def read(start: int, stop: int) -> np.ndarray:
        first = min(bisect.bisect_right(bounds, start), len(runs)) - 1
        parts = []
        for index in range(first, max(bisect.bisect_left(bounds, stop), first + 1)):
            low, high = max(start, bounds[index]), min(stop, bounds[index + 1])
            parts.append(runs[index].read(low - bounds[index], high - low))
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    return dataclasses.replace(
        streams[0].whole,
        name=name,
        num_channels=sum(stream.whole.num_channels for stream in streams),
        length=bounds[-1],
        speed=SPEEDS["light"],
        frequency=common([segment.frequency for segment in segments]),
        heading=common([segment.heading for segment in segments]),
        positions=common([segment.positions for segment in segments]),
        segments=tuple(segments) if len(segments) > 1 else (),
        _read=read,
    )


def _in_channel_order(streams: list[Stream], name: str) -> list[Stream]:
    if len(streams) == 1:
        return streams
    indices = [stream.channel_index for stream in streams]
    if None not in indices and len(set(indices)) == len(indices):
        streams = sorted(streams, key=lambda stream: stream.channel_index or 0)
    elif any(index is not None for index in indices):
        warn(f"{name}: spatial:channel_index is missing or repeated ({indices}), so it is not used")
        streams = [dataclasses.replace(stream, channel_index=None) for stream in streams]
    order = ", ".join(Path(stream.whole.name).name.removesuffix(META) for stream in streams)
    log.info("%s: channels in the order %s", name, order)
    return streams


def _common_runs(streams: list[Stream]) -> Iterator[_Run]:
    queues = [stream.captures[::-1] for stream in streams]
    while all(queues):
        captures = tuple(queue[-1] for queue in queues)
        start, stop = max(each.start for each in captures), min(each.stop for each in captures)
        if start < stop:
            yield _Run(start, stop, captures)
        for queue in queues:
            if queue[-1].stop == stop:
                queue.pop()


def _check_alignment(streams: list[Stream], runs: list[_Run], name: str) -> None:
    wholes = [stream.whole for stream in streams]
    starts = [stream.captures[0].start for stream in streams]
    lengths = [whole.length for whole in wholes]
    if not nearly_as_long(lengths) and len(set(starts)) == 1:
        check_alike(wholes, ["length"])
    if not runs:
        shared = " at the same core:offset" if min(lengths) else ""
        raise ValueError(f"{name} holds no samples{shared}")
    if len(set(starts)) > 1:
        log.info("%s: lining up streams that start at samples %s", name, starts)
    elif len({each.start_time for each in streams if each.start_time is not None}) > 1:
        warn(f"{name}: the streams' core:datetime differ, but they are taken to start together")
    if (length := sum(run.stop - run.start for run in runs)) < max(lengths):
        warn(f"{name}: using the {length} samples that all its streams have, of {max(lengths)}")
    if lost := runs[-1].stop - runs[0].start - length:
        warn(f"{name}: {lost} samples were dropped between its captures; times do not count them")


def _choose_runs(runs: list[_Run], name: str, calibration: bool) -> list[_Run]:
    marked = [run for run in runs if run.is_calibration]
    count = sum(run.stop - run.start for run in marked)
    if not marked:
        return runs
    if calibration:
        log.info("%s: using the %d samples of its calibration captures", name, count)
        return marked
    if len(marked) == len(runs):
        warn(f"{name} holds only calibration captures")
        return runs
    warn(
        f"{name}: leaving out {count} samples of calibration captures, which sample numbers and "
        f"times do not count; to calibrate with them, give this file as {option('calibration')} "
        f"and their direction as {option('calibration_azimuth')}"
    )
    return [run for run in runs if not run.is_calibration]


def _segments(
    streams: list[Stream], runs: list[_Run], bounds: list[int], name: str
) -> list[Segment]:
    """The facts of each run, with neighbours that agree made one."""
    segments: list[Segment] = []
    for run, (start, stop) in zip(runs, itertools.pairwise(bounds), strict=True):
        carriers = sorted({each.frequency for each in run.captures if each.frequency})
        if len(carriers) > 1:
            raise ValueError(
                f"{name}: its streams differ in frequency ({carriers[0]:.12g} and "
                f"{carriers[-1]:.12g} Hz): they are not channels of one recording"
            )
        heading = next((each.heading for each in run.captures if each.heading is not None), None)
        last = segments[-1] if segments else Segment(0, 0)
        positions = _positions(streams, run)
        # Writers often state a fact in the first capture alone.
        segment = Segment(
            start,
            stop,
            carriers[0] if carriers else last.frequency,
            last.heading if heading is None else heading,
            last.positions if positions is None else positions,
        )
        facts = ("frequency", "heading", "positions")
        if segments and all(same(getattr(last, fact), getattr(segment, fact)) for fact in facts):
            segments[-1] = dataclasses.replace(last, stop=stop)
        else:
            segments.append(segment)
    has_geometry = any(each.geometry is not None for each in runs[0].captures)
    if has_geometry and segments[0].positions is None:
        warn(f"{name}: spatial:element_geometry lacks a point for some channel, so it is not used")
    return segments


def _positions(streams: list[Stream], run: _Run) -> torch.Tensor | None:
    """Each stream's geometry lists its own elements, or those of the whole array."""
    rows: list[np.ndarray] = []
    total = sum(stream.whole.num_channels for stream in streams)
    whole = [
        c.geometry for c in run.captures if c.geometry is not None and len(c.geometry) >= total
    ]
    for stream, capture in zip(streams, run.captures, strict=True):
        count = stream.whole.num_channels
        geometry = next(iter(whole), None) if capture.geometry is None else capture.geometry
        if geometry is None:
            return None
        first = len(rows) if stream.channel_index is None else stream.channel_index
        rows.extend(geometry if len(geometry) == count else geometry[first : first + count])
    if len(rows) != total or not np.isfinite(rows).all():
        return None
    return torch.from_numpy(np.array(rows))
