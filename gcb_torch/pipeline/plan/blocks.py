"""Where a recording's blocks lie. They start anew wherever its receiver is retuned."""

import dataclasses
import re
import warnings
from dataclasses import dataclass
from numbers import Integral

from ..._utils.messages import log, option
from ...readers.feeds import ENDLESS
from ...readers.recording import Recording, Segment, same
from ..front_ends.radio import band_offsets
from ..options import Duration, Options

_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}


@dataclass(frozen=True)
class Blocks:
    """`count` blocks of `length` samples (or stored covariances), `hop` apart from `start`."""

    start: int
    length: int
    hop: int
    count: int

    @property
    def stop(self) -> int:
        """The sample after the last block's end."""
        return self.start + (self.count - 1) * self.hop + self.length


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


def plan_parts(recording: Recording, options: Options, *, split: bool) -> list[Segment]:
    """The samples that are used. If they may be `split`, in parts that each have one tuning.

    Segments that differ in heading alone are one part, unless compass bearings follow it.
    """
    start = to_samples(options.get("start", 0), recording, "start", 0)
    if start >= (stop := recording.length):
        raise ValueError(
            f"{option('start', options.get('start'))} is beyond the {stop} samples of the file"
        )
    if (duration := options.get("duration")) is not None:
        stop = min(stop, start + to_samples(duration, recording, "duration"))
    turns = options.get("compass", False) and "heading" not in options
    facts = ("frequency", "positions", "heading")[: 2 + turns]
    parts: list[Segment] = []
    for segment in recording.segments if split else ():
        first, last = max(segment.start, start), min(segment.stop, stop)
        if first >= last:
            continue
        if parts and all(same(getattr(parts[-1], fact), getattr(segment, fact)) for fact in facts):
            first = parts.pop().start
        parts.append(dataclasses.replace(segment, start=first, stop=last))
    if len(parts) < 2:
        return [Segment(start, stop)]
    log.info("%s: taking its %d parts one by one, each as it is tuned", recording.name, len(parts))
    return parts


def holding_band(parts: list[Segment], recording: Recording, options: Options) -> list[Segment]:
    """Those parts of a retuned file that hold an absolute `band`, if some do."""
    if (band := options.get("band")) is None or not recording.is_complex:
        return parts
    tuned = (dataclasses.replace(recording, frequency=part.frequency) for part in parts)
    kept = [part for part, each in zip(parts, tuned, strict=True) if band_offsets(band, each)]
    if 0 < len(kept) < len(parts):
        log.info(f"leaving out {len(parts) - len(kept)} part(s) without the {option('band')}")
    return kept or parts


def plan_blocks(
    recording: Recording, parts: list[Segment], block: Duration | None, hop: Duration | None
) -> list[Blocks]:
    """The whole blocks of each part. Without a `block`, each part is one."""
    plans = []
    for part in parts:
        available = part.stop - part.start
        length = available if block is None else to_samples(block, recording, "block")
        step = length if hop is None else to_samples(hop, recording, "hop")
        if length <= available:
            plans.append(Blocks(part.start, length, step, (available - length) // step + 1))
    if not plans:
        longest = max(part.stop - part.start for part in parts)
        tuned = f" for which {recording.name} stays tuned" * (len(parts) > 1)
        raise ValueError(
            f"{option('block', block)} is {length} samples, but there are only {longest}{tuned}"
        )
    if len(plans) < len(parts):
        warnings.warn(
            f"{recording.name}: leaving out {len(parts) - len(plans)} part(s) shorter than a block",
            stacklevel=2,
        )
    left = available - plans[-1].count * step
    if len(parts) == 1 and available < ENDLESS // 2 and left > 0 and part.stop > plans[0].stop:
        log.info("leaving out the last %d samples, less than a block", part.stop - plans[0].stop)
    return plans
