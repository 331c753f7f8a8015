"""Notes on a recording and its array, by which a wrong reading of either shows."""

import contextlib
import logging
import threading
from collections.abc import Iterator

import torch

from ..._utils.messages import log
from ...geometry.arrays import SensorArray
from ...readers.feeds import LiveRecording
from ...readers.recording import Recording
from .geometry import Geometry


def describe_recording(recording: Recording) -> None:
    """Its size, rate and carrier."""
    kind = "complex" if recording.is_complex else "real"
    what = "covariance" if recording.is_covariance else f"{kind} sample"
    extent = f"{recording.length} {what}{'' if recording.length == 1 else 's'}"
    if isinstance(recording, LiveRecording):
        extent = f"{what}s" + (
            f" at {recording.sample_rate:.10g} Hz" if recording.sample_rate else ""
        )
    elif (rate := recording.sample_rate) is not None and not recording.is_covariance:
        extent += f" at {rate:.10g} Hz ({recording.length / rate:.4g} s)"
    tuning = f", frequency {recording.frequency:.12g} Hz" if recording.frequency else ""
    log.info("%s: %d channels, %s%s", recording.name, recording.num_channels, extent, tuning)


def describe_array(array: SensorArray, geometry: Geometry, assumed: list[str]) -> None:
    """Its size in wavelengths shows up a length in the wrong unit. What is `assumed` follows."""
    notes = []
    if geometry.is_plain:
        width = float(torch.pdist(array.positions).max() / array.wavelength.min())
        notes += [f"the array is {width:.3g} wavelengths across{' at most' * bool(array.num_bins)}"]
    if assumed:
        notes += [f"assuming {' and '.join(assumed)}"]
    if notes:
        log.info("; ".join(notes))


@contextlib.contextmanager
def without_notes() -> Iterator[None]:
    """Drop this thread's notes, which setting up the same recording again would repeat."""
    thread = threading.get_ident()

    def keeps(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    log.addFilter(keeps)
    try:
        yield
    finally:
        log.removeFilter(keeps)
