"""The noise's covariance, measured from a recording of it or from a span of the job's own."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...layers.weighting import NoiseWeighting
from ...readers.feeds import LiveRecording
from ...readers.opening import open_reference
from ...readers.recording import Recording
from ..front_ends.base import covariance_of, without_gains
from ..options import Duration, Options
from .blocks import to_samples
from .gains import reference_covariance

if TYPE_CHECKING:
    from .tuning import Tuning

# No eigenvalue is taken to be less than this share of the largest, which single precision can hold.
_DYNAMIC_RANGE = 1e-6


class Noise(NamedTuple):
    """The weighting for the noise, and the independent snapshots behind it, if those are known."""

    weighting: NoiseWeighting
    num_snapshots: int | None


def noise_span(recording: Recording, options: Options) -> tuple[int, int] | None:
    """The first sample of `noise` and the one after its last, unless it is another recording."""
    given: Any = options.get("noise")
    if isinstance(given, str) and given.count(":") == 1 and not Path(given).exists():
        ends: list[Duration] = [end.strip() for end in given.split(":")]
    elif isinstance(given, tuple | list) and len(given) == 2 and all(map(_is_duration, given)):
        ends = list(given)
    else:
        return None
    start = to_samples(ends[0] or 0, recording, "noise", 0)
    stop = recording.length if ends[1] == "" else to_samples(ends[1], recording, "noise", 0)
    if not start < stop <= recording.length or (
        ends[1] == "" and isinstance(recording, LiveRecording)
    ):
        raise ValueError(
            f"{option('noise', given)} must be a recording, or FROM:TO with times that rise "
            f"within {recording.name}"
        )
    return start, stop


def open_noise(recording: Recording, sensors: int | None, options: Options) -> Recording | None:
    """The samples of the noise alone. Those of a stream are waited for, and kept."""
    if (given := options.get("noise")) is None:
        return None
    if (span := noise_span(recording, options)) is None:
        noise = open_reference(given, sensors, options, calibration=False)  # type: ignore[arg-type]
        return noise.during(0, noise.length)
    start, stop = span
    if isinstance(recording, LiveRecording) and recording.feed.wait(stop) < stop:
        raise ValueError(f"{recording.name} ended within the span of {option('noise')}")
    kept = recording.read(start, stop) if isinstance(recording, LiveRecording) else None

    def read(first: int, last: int) -> Any:
        part = recording.read(start + first, start + last) if kept is None else kept[:, first:last]
        return (part if recording.is_covariance else part.T).numpy()

    name = f"the noise of {recording.name}"
    return dataclasses.replace(recording.during(*span), name=name, length=stop - start, _read=read)


def plan_noise(tuning: "Tuning") -> Noise | None:
    """The noise as the tuning's front end hears it, after the channels' gains are divided out."""
    if tuning.noise_recording is None:
        return None
    measured, length = reference_covariance(tuning, tuning.noise_recording)
    covariance = covariance_of(without_gains(measured, tuning.gains))
    if not covariance.any():
        raise ValueError(
            f"{tuning.noise_recording.name} is silent, so it cannot be {option('noise')}"
        )
    if length is None:  # A stored covariance is taken as it is, and refused if it is singular.
        return Noise(NoiseWeighting.known(covariance), None)
    is_short = length < 10 * covariance.shape[-1]
    if covariance.ndim > 2 and not is_short:
        # Over many bins, chance averages out, but a faint feature that is smoothed away adds up.
        return Noise(NoiseWeighting.known(_shrunk(covariance, math.inf)), length)
    # From 2N snapshots on, whitening loses under 3 dB, by Reed, Mallett and Brennan's rule.
    if length < 2 * covariance.shape[-1]:
        warnings.warn(
            f"{option('noise')} has only {length} snapshots, so what they miss of the noise may "
            f"pass for sources; give it {10 * covariance.shape[-1]} or more",
            stacklevel=2,
        )
    elif is_short:
        log.info(
            f"{option('noise')} has only {length} snapshots, so its weaker features are smoothed "
            "away, and weak sources may be missed"
        )
    return Noise(NoiseWeighting.known(_shrunk(covariance, length)), length)


def _shrunk(covariance: Tensor, length: float) -> Tensor:
    """The same, with one value for all the small eigenvalues that white noise could have spread.

    L snapshots spread m equal eigenvalues up to (1 + √(m / L))² times their mean, by Marchenko and
    Pastur. Shrinking towards the mean of all, as Ledoit and Wolf do, would leave a strong
    interferer unsuppressed.
    """
    values, vectors = torch.linalg.eigh(covariance.to(torch.complex128))
    sensors = values.shape[-1]
    sizes = torch.arange(1, sensors + 1, dtype=values.dtype)
    means = values.clamp_min(0).cumsum(-1) / sizes
    # Each larger eigenvalue has used up a snapshot. The 2 allows for the edge's own scatter.
    left = (length - (sensors - sizes)).clamp_min(1)
    is_white = values <= means * (1 + ((sizes + 2) / left).sqrt()).square()
    last = torch.where(is_white, sizes - 1, 0).amax(-1, keepdim=True).long()
    level = (means * (1 + (sensors - sizes) / left)).gather(-1, last)
    values = torch.where(sizes - 1 <= last, level, values.maximum(level))
    floor = (_DYNAMIC_RANGE * values[..., -1:]).clamp_min(math.sqrt(torch.finfo().tiny))
    return (vectors * values.maximum(floor).unsqueeze(-2)) @ vectors.mH


def _is_duration(value: object) -> bool:
    is_name = isinstance(value, str | os.PathLike) and Path(value).exists()
    return isinstance(value, int | float | str) and not is_name
