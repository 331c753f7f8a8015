"""The blocks of a file whose receiver is retuned, or whose array changes, from part to part."""

import bisect
import dataclasses
import warnings

from .._utils.messages import log, option
from ..readers.recording import Recording, Segment, same
from .blocks import Blocks, Duration, plan_blocks, to_samples
from .options import Options
from .radio import band_offsets

# Carriers within this share of each other have the same wavelength, for an array given in those.
_SAME_CARRIER = 0.01


def plan_tunings(
    recording: Recording,
    options: Options,
    block: Duration | None,
    hop: Duration | None,
    *,
    split: bool,
) -> list[Blocks]:
    """The blocks of each part that has one carrier. Unless it may be `split`, a file is one part.

    Blocks start anew in each part, so that none holds two carriers. Without a `block`, each part
    is one.
    """
    span = plan_blocks(recording, start=options.start, duration=options.duration)
    parts = _parts(recording, span, turns=options.compass and options.heading is None)
    if not split or len(parts) < 2:
        return [
            plan_blocks(
                recording, block=block, hop=hop, start=options.start, duration=options.duration
            )
        ]
    carriers = {part.frequency for part in parts}
    if recording.frequency is not None and len(carriers) > 1:
        warnings.warn(
            f"{option('frequency')} is not used, as each capture of {recording.name} has its own",
            stacklevel=2,
        )
    log.info("%s: taking its %d parts one by one, each as it is tuned", recording.name, len(parts))
    if options.band is not None and recording.is_complex and len(carriers) > 1:
        tuned = [dataclasses.replace(recording, frequency=part.frequency) for part in parts]
        holding = [band_offsets(options.band, each) is not None for each in tuned]
        if any(holding) and not all(holding):
            log.info(f"leaving out {holding.count(False)} part(s) without the {option('band')}")
            parts = [part for part, holds in zip(parts, holding, strict=True) if holds]
    plans = []
    for part in parts:
        available = part.stop - part.start
        length = available if block is None else to_samples(block, recording, "block")
        step = length if hop is None else to_samples(hop, recording, "hop")
        if length <= available:
            plans.append(Blocks(part.start, length, step, (available - length) // step + 1))
    if not plans:
        raise ValueError(
            f"{option('block', block)} is longer than any time for which {recording.name} stays "
            f"tuned: at most {max(part.stop - part.start for part in parts)} samples"
        )
    if len(plans) < len(parts):
        warnings.warn(
            f"{recording.name}: leaving out {len(parts) - len(plans)} part(s) shorter than a block",
            stacklevel=2,
        )
    return plans


def is_retuned(recording: Recording, options: Options) -> bool:
    """Whether the carrier changes within the samples that are used."""
    span = plan_blocks(recording, start=options.start, duration=options.duration)
    return len({part.frequency for part in _parts(recording, span, turns=False)}) > 1


def warn_of_one_wavelength(recording: Recording, plans: list[Blocks]) -> None:
    """Warn if the carriers of these blocks are too far apart for an array in wavelengths."""
    starts = [segment.start for segment in recording.segments]
    used = (recording.segments[bisect.bisect(starts, plan.start) - 1] for plan in plans)
    carriers = sorted(segment.frequency for segment in used if segment.frequency)
    if carriers and carriers[-1] > (1 + _SAME_CARRIER) * carriers[0]:
        warnings.warn(
            f"{recording.name} is tuned from {carriers[0]:.12g} to {carriers[-1]:.12g} Hz, but the "
            "array is in wavelengths, so the directions are right at one carrier at most; give "
            f"{option('array')} in metres, as in ula:8:62mm",
            stacklevel=2,
        )


def _parts(recording: Recording, span: Blocks, *, turns: bool) -> list[Segment]:
    """The segments within a span. Those that differ in heading alone are one, unless it `turns`."""
    facts = ("frequency", "positions", "heading")[: 2 + turns]
    parts: list[Segment] = []
    for segment in recording.segments:
        start, stop = max(segment.start, span.start), min(segment.stop, span.stop)
        if start >= stop:
            continue
        if parts and all(same(getattr(parts[-1], fact), getattr(segment, fact)) for fact in facts):
            start = parts.pop().start
        parts.append(dataclasses.replace(segment, start=start, stop=stop))
    return parts
