"""From a source and a job's options to a plan."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from ..._utils.messages import log, option
from ...estimators.gcb import GCB
from ...readers.feeds import ENDLESS, Chunks, LiveRecording
from ...readers.recording import Recording
from ...readers.sources import Source, with_chunks
from ..front_ends.base import opening_length
from ..memory import memory_errors
from ..options import Options
from .blocks import Blocks, holding_band, plan_blocks, plan_parts, to_samples
from .checking import warn_unused
from .geometry import Geometry, given_geometry, open_inputs
from .method import check_wavelength, load_model, method_of, plan_method
from .noise import noise_span, open_noise
from .notes import without_notes
from .tuning import Tuning

# Carriers within this share of each other have the same wavelength, for an array given in those.
_SAME_CARRIER = 0.01


@dataclass(frozen=True)
class Plan:
    """What a job will do.

    Attributes:
        options: the job's.
        recording: all of it.
        geometry: the sensors, unless the recording places them.
        parts: the blocks at each carrier. Most recordings have one.
        first: the tuning of the first part.
        in_blocks: whether the answers are numbered, or there is one for the whole recording.
        is_retuned: whether the carrier changes.
    """

    options: Options
    recording: Recording
    geometry: Geometry | None
    parts: tuple[Blocks, ...]
    first: Tuning
    in_blocks: bool
    is_retuned: bool

    @property
    def most_sources(self) -> int | None:
        """The most sources that a block can have, or None if there is no limit."""
        method = self.first.method
        return None if self.options.get("signals") or method is None else method.most_sources

    @property
    def judges_band(self) -> bool:
        """Whether the data choose the bins of sound. A model or a response has bins of its own."""
        bins, has_own = self.first.front_end.sound, self.first.geometry.given is not None
        if bins is None or has_own or "model" in self.options:
            return False
        return "band" not in self.options or not bins.fit_in_memory

    def tuning(self, blocks: Blocks) -> Tuning:
        """That of any part."""
        if blocks == self.first.blocks:
            return self.first
        with without_notes():
            tuning = Tuning.of(self.options, self.recording, self.geometry, blocks)
            method, noise = self.first.method, self.first.noise_recording
            return dataclasses.replace(tuning, method=method, noise_recording=noise).settled()


@memory_errors()
def make_plan(
    source: Source, options: Options, *, whole: bool = False, solves: bool = True
) -> Plan:
    """Open a source, and settle all that does not depend on its samples.

    Args:
        source: the recording.
        options: from `checked`.
        whole: take it as one block, even where the file itself is cut into blocks.
        solves: whether the job wants directions, or covariances alone. Those must all have one
            carrier.
    """
    model, array, block = load_model(options), options.get("array"), options.get("block")
    source = with_chunks(source, options.get("sensor_axis"))
    spec = model.array if array is None and model is not None else array
    recording, geometry = open_inputs(source, spec, options)
    recording = _with_snapshots(recording, options)
    noise = open_noise(recording, geometry.num_sensors if geometry else None, options)
    if isinstance(recording, LiveRecording) and block is None:
        recording = _after_opening(recording, options)

    segments = plan_parts(recording, options, split=solves and not whole)
    is_split, is_retuned = len(segments) > 1, len({each.frequency for each in segments}) > 1
    if is_retuned:
        if recording.frequency is not None:
            warn_unused("frequency", f"each capture of {recording.name} has its own")
        recording = dataclasses.replace(recording, frequency=None)
        segments = holding_band(segments, recording, options)
    own_block = 1 if recording.is_covariance else recording.num_snapshots
    length = own_block if block is None and not whole else block
    parts = plan_blocks(recording, segments, length, options.get("hop"))
    if block is None and isinstance(length, int) and parts[0].start % length:
        warnings.warn(
            f"{option('start')} counts snapshots, and {parts[0].start} is no multiple of the "
            f"{length} in each block of {recording.name}, so each answer mixes two blocks",
            stacklevel=2,
        )

    first = Tuning.of(options, recording, geometry, parts[0])
    if is_retuned and first.geometry.is_plain and not first.geometry.in_metres:
        _warn_of_one_wavelength(recording, [each.frequency for each in segments])
    _check_elevation(first.geometry, options, solves)
    _warn_of_unused(first, solves)
    if solves:
        method = plan_method(
            options,
            model,
            sensors=first.geometry.num_sensors,
            wideband=first.is_wideband,
            num_snapshots=first.front_end.num_snapshots(recording, parts[0].length),
            # Each signal is a problem of its own.
            one_problem=len(parts) == parts[0].count == 1 and not options.get("signals"),
        )
        first = dataclasses.replace(first, method=method, noise_recording=noise)
        frequency, speed = first.front_end.frequency, first.speed or recording.speed
        if model and array is None and speed and isinstance(frequency, int | float):
            check_wavelength(model, speed / frequency)
    in_blocks = block is not None or parts[0].count > 1 or is_split
    plan = Plan(options, recording, geometry, tuple(parts), first, in_blocks, is_retuned)
    if not plan.judges_band:
        if bins := first.front_end.sound:
            bins.describe()
        first.settled()
    return plan


def check_stream(options: Options) -> int:
    """Refuse what no samples could suit, and tell how many must be there for a plan."""
    if "block" not in options:
        raise ValueError(f"a stream needs the length of a block, as {option('block')}")
    if "model" not in options:
        given_geometry(options.get("array"), options)
    timed = Recording(
        name=Chunks.name,
        num_channels=0,
        length=ENDLESS,
        is_complex=False,
        sample_rate=options.get("sample_rate"),
        _read=lambda *_: np.empty(0),
    )
    parts = plan_parts(timed, options, split=False)
    with without_notes():
        plan_blocks(timed, parts, options.get("block"), options.get("hop"))
    return (noise_span(timed, options) or (0, 0))[1]


def _with_snapshots(recording: Recording, options: Options) -> Recording:
    if (count := options.get("num_snapshots")) is None:
        return recording
    if not recording.is_covariance:
        raise ValueError(
            f"{option('num_snapshots')} is for covariances; {recording.name} holds samples"
        )
    return dataclasses.replace(recording, num_snapshots=count)


def _after_opening(recording: LiveRecording, options: Options) -> Recording:
    """A stream that is taken whole. If it ends within its opening, it is planned as a file is."""
    start, feed = to_samples(options.get("start", 0), recording, "start", 0), recording.feed
    wanted = opening_length(recording)
    if (duration := options.get("duration")) is None:
        log.info(f"one answer will follow at the end of the stream (see {option('block')})")
    else:
        wanted = min(wanted, to_samples(duration, recording, "duration"))
    feed.release(start)
    if feed.wait(start + wanted) <= start:
        raise ValueError(
            f"{recording.name} ended after {feed.arrived} samples, which is too soon for "
            f"{option('start')}"
        )
    return dataclasses.replace(recording, length=feed.arrived) if feed.ended else recording


def _check_elevation(geometry: Geometry, options: Options, solves: bool) -> None:
    if not geometry.is_plain:
        return
    if options.get("elevation") and geometry.is_line() and not geometry.is_mast():
        raise ValueError(
            f"sensors on one line cannot tell elevation from azimuth; drop {option('elevation')}"
        )
    if solves and geometry.is_mast() and not options.get("elevation"):
        raise ValueError(
            f"sensors one above another measure elevation alone; add {option('elevation', True)}"
        )


def _warn_of_unused(tuning: Tuning, solves: bool) -> None:
    """Name each option that this recording and this array leave without effect."""
    options, recording, geometry = tuning.options, tuning.recording, tuning.geometry
    is_sound, has_model = tuning.front_end.sound is not None, "model" in options
    in_wavelengths = geometry.is_plain and not (geometry.in_metres or has_model)
    # On sound, only the likelihood after another method than `AudioGCB` allows for errors.
    refines = options.get("refine", None if has_model else "likelihood") == "likelihood"
    allows = refines and (has_model or method_of(options) is not GCB)
    has_wavelength = geometry.given is not None and not (has_model or is_sound)
    in_units = "the array is in wavelengths; give it a unit, as in ula:8:62mm"
    reasons = [
        ("speed", in_wavelengths, in_units),
        ("speed", has_wavelength, "the array has a wavelength of its own"),
        ("frequency", in_wavelengths and solves and not recording.sample_rate, in_units),
        ("frequency", is_sound, f"{option('band')} chooses the frequencies of real samples"),
        ("sample_rate", recording.is_covariance, f"{recording.name} holds covariances"),
        ("robust", recording.is_covariance, f"{recording.name} holds covariances"),
        ("remove_dc", recording.is_covariance, f"{recording.name} holds covariances"),
        (
            "remove_dc",
            not (recording.is_covariance or tuning.front_end.hears_dc),
            "the frequencies in use leave out the offset already",
        ),
        ("calibration_error", is_sound and not allows, "sound is counted and judged without it"),
    ]
    for name, applies, because in reasons:
        if applies and name in options:
            warn_unused(name, because)


def _warn_of_one_wavelength(recording: Recording, frequencies: list[float | None]) -> None:
    carriers = sorted(filter(None, frequencies))
    if carriers and carriers[-1] > (1 + _SAME_CARRIER) * carriers[0]:
        warnings.warn(
            f"{recording.name} is tuned from {carriers[0]:.12g} to {carriers[-1]:.12g} Hz, but the "
            "array is in wavelengths, so the directions are right at one carrier at most; give "
            f"{option('array')} in metres, as in ula:8:62mm",
            stacklevel=2,
        )
