"""One SigMF recording's metadata: its captures, and what the spatial extension says of them."""

import dataclasses
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..._utils.messages import log
from ..recording import Recording
from ..support import import_extra, parsing, read_bytes, warn
from .raw import open_raw, sample_bytes

META, DATA = ".sigmf-meta", ".sigmf-data"
# The spatial extension is used; the others only describe the signals or the equipment.
_KNOWN_EXTENSIONS = {"spatial", "antenna", "signal", "adsb", "wifi", "traceability"}
_KNOWN_EXTENSIONS |= {"capture_details"}

# A file's bytes: the file that holds them, how many there are, and where they start.
Extent = tuple[os.PathLike[str], int, int]
# From the name that metadata gives a file to its full name and its bytes.
Finder = Callable[[str], tuple[str, Extent]]


@dataclass(frozen=True)
class Capture:
    """A run of samples, the first of which has number `start` in the receiver's own count."""

    start: int
    samples: Recording
    frequency: float | None
    phase_offset: np.ndarray  # In degrees: one value, or one for each channel.
    is_calibration: bool
    heading: float | None
    tilt: float
    geometry: np.ndarray | None  # (elements, 3) in metres, with NaN for an unknown point.

    @property
    def stop(self) -> int:
        """The number of the sample after its last."""
        return self.start + self.samples.length


@dataclass(frozen=True)
class Stream:
    """One recording of a collection. `whole` has its name, length and sample rate."""

    whole: Recording
    captures: list[Capture]
    channel_index: int | None
    start_time: np.datetime64 | None


def check_extensions(facts: dict[str, Any], label: str) -> None:
    """Refuse a file that cannot be understood without an extension that is unknown here."""
    with parsing(Path(label), "SigMF metadata"):
        listed = facts.get("core:extensions") or []
        if isinstance(listed, dict):  # Before SigMF 1.0, each name had a version or "optional".
            listed = [{"name": name, "optional": listed[name] == "optional"} for name in listed]
        optional = {str(each["name"]): each.get("optional", True) for each in listed}
    for name in sorted(optional.keys() - _KNOWN_EXTENSIONS):
        if not optional[name]:
            raise ValueError(
                f"{label} requires the SigMF extension {name!r}, which is not supported; if it "
                'does not change what the samples mean, mark it "optional": true'
            )
        log.info("%s: its optional extension %r is not used", label, name)


def read_stream(name: str, prefix: str, find: Finder, collection_geometry: Any) -> Stream:
    """Interpret the metadata file of this name. `prefix` comes before the name in messages."""
    sigmf = import_extra("sigmf", "SigMF files")
    name, extent = find(name)
    label = prefix + name
    with parsing(Path(label), "SigMF metadata"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About deprecated keys, which do not change the samples.
        metadata = sigmf.SigMFFile(metadata=json.loads(read_bytes(*extent)))
        facts, entries = metadata.get_global_info(), metadata.get_captures() or [{}]
        entries = sorted(entries, key=lambda each: each.get("core:sample_start", 0))
        datatype = str(facts["core:datatype"])
        num_channels = int(facts.get("core:num_channels", 1))
        sample_rate = float(facts.get("core:sample_rate") or 0) or None
        first_index = int(facts.get("core:offset", 0))
        starts = [int(each.get("core:sample_start", 0)) for each in entries]
        # Indices should include core:offset, but many writers count from the file's start.
        origin = first_index if starts[0] >= first_index else 0
        starts = [0, *(start - origin for start in starts[1:])]
        headers = [int(each.get("core:header_bytes", 0)) for each in entries]
        trailer = int(facts.get("core:trailing_bytes", 0))
        dataset = PurePosixPath(facts.get("core:dataset") or name.removesuffix(META) + DATA).name
        ends = [
            int(each["core:sample_start"]) + int(each.get("core:sample_count", 0)) - origin
            for each in metadata.get_annotations()
        ]
        index = None if (index := facts.get("spatial:channel_index")) is None else int(index)
    check_extensions(facts, label)
    if num_channels < 1:
        raise ValueError(f"{label}: core:num_channels must be at least 1, got {num_channels}")
    if sample_rate is not None and not 0 < sample_rate < np.inf:
        raise ValueError(f"{label}: core:sample_rate must be positive, got {sample_rate}")
    if facts.get("core:metadata_only"):
        raise ValueError(f"{label} is metadata only: it comes without samples")

    data, size, place = find(str(PurePosixPath(name).with_name(dataset)))[1]
    size -= sum(headers) + trailer
    whole = open_raw(data, datatype, num_channels, name=label, offset=place, size=size)
    if (described := max([*ends, starts[-1]])) > whole.length:
        warn(
            f"{label} may be truncated: it has {whole.length} samples, but captures or "
            f"annotations up to sample {described}"
        )
    stride = num_channels * sample_bytes(datatype, label)
    bounds = np.minimum([*starts, whole.length], whole.length)
    captures: list[Capture] = []
    with parsing(Path(label), "SigMF metadata"):
        for entry, header, count in zip(entries, headers, np.diff(bounds).tolist(), strict=True):
            place += header
            samples = open_raw(
                data, datatype, num_channels, name=label, offset=place, size=count * stride
            )
            place += count * stride
            # core:global_index jumps ahead where the receiver dropped samples.
            stated = entry.get("core:global_index")
            if captures:
                start = max(captures[-1].stop, int(stated or 0))
            else:
                start = first_index if stated is None else int(stated)
            geometry = facts.get("spatial:element_geometry", collection_geometry)
            captures.append(_capture(entry, start, samples, geometry))
    whole = dataclasses.replace(whole, sample_rate=sample_rate)
    return Stream(whole, captures, index, _time(entries[0].get("core:datetime")))


def _time(text: object) -> np.datetime64 | None:
    try:
        return np.datetime64(text.removesuffix("Z"), "ns") if isinstance(text, str) else None
    except ValueError:
        return None


def _capture(entry: dict[str, Any], start: int, samples: Recording, geometry: Any) -> Capture:
    bearing = entry.get("spatial:aperture_bearing") or {}
    heading = bearing.get("azimuth", entry.get("spatial:aperture_azimuth"))
    if points := entry.get("spatial:element_geometry") or geometry:
        rows = [p.get("point", [np.nan] * 3) if isinstance(p, dict) else p for p in points]
        points = np.array(rows, dtype=float).reshape(len(rows), 3)
    else:
        points = None
    phase_offset = np.array(entry.get("spatial:phase_offset") or 0, dtype=float)
    return Capture(
        start=start,
        samples=samples,
        frequency=float(entry.get("core:frequency") or 0) or None,
        phase_offset=np.broadcast_to(phase_offset, samples.num_channels),
        is_calibration=entry.get("spatial:calibration") is not None,
        heading=None if heading is None else float(heading),
        tilt=float(bearing.get("elevation") or entry.get("spatial:aperture_rotation") or 0),
        geometry=points,
    )
