"""SigMF recordings, collections of them with one file a channel, and archives of either.

The sigmf library interprets the metadata. The samples go through `raw`, because the library loads a
compressed archive whole, and reads only one recording of an archive that has several.
"""

import dataclasses
import json
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from .._utils.messages import log, option
from .raw import open_raw
from .recording import SPEEDS, Recording, side_by_side
from .support import Unpacked, import_extra, parsing

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SIGMF_SUFFIXES = (_META, _DATA, _COLLECTION, *_ARCHIVES)

# A file's bytes: the file that holds them, where they start, and how many there are.
Extent = tuple[os.PathLike[str], int, int]


def open_sigmf(path: Path, *, frequency: float | None = None) -> Recording:
    """Open any SigMF file; `frequency` replaces the carrier that its captures give."""
    import_extra("sigmf", "SigMF files")
    if path.name.lower().endswith(_ARCHIVES):
        with parsing(path, "a SigMF archive"):
            members = _zip_members(path) if zipfile.is_zipfile(path) else _tar_members(path)
        collections = [name for name in members if name.endswith(_COLLECTION)]
        names = collections or sorted((n for n in members if n.endswith(_META)), key=_natural)
        if not names or len(collections) > 1:
            raise ValueError(f"{path} should hold {_META} files, and at most one {_COLLECTION}")

        def find(name: str) -> Extent:
            if name not in members:
                raise ValueError(f"{path} is truncated or incomplete: it lacks {name}")
            return members[name]

    else:
        names = [path.with_suffix(_META).name if path.suffix == _DATA else path.name]

        def find(name: str) -> Extent:
            return path.parent / name, 0, (path.parent / name).stat().st_size

    if names[0].endswith(_COLLECTION):
        with parsing(path, "a SigMF collection"):
            streams = _read_json(find(names[0]))["collection"]["core:streams"]
            stems = [each["name"] if isinstance(each, dict) else each[0] for each in streams]
            names = [PurePosixPath(stem).name.removesuffix(_META) + _META for stem in stems]
        if not names:
            raise ValueError(f"{path} lists no recordings under core:streams")
    if len(names) > 1:
        log.info("%s: channels in the order %s", path, ", ".join(n[: -len(_META)] for n in names))
    joined = side_by_side([_open_one(path, name, find, frequency) for name in names])
    return dataclasses.replace(joined, name=str(path))


def _natural(name: str) -> list[str]:
    """A sorting key under which ch2 comes before ch10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _by_name(members: Iterable[tuple[str, Extent]]) -> dict[str, Extent]:
    found: dict[str, Extent] = {}
    for full_name, extent in members:
        name = PurePosixPath(full_name).name
        if name in found:
            raise ValueError(f"two of its files are named {name}")
        if not name.startswith("._"):  # macOS adds one of these beside each file.
            found[name] = extent
    return found


def _zip_members(path: Path) -> dict[str, Extent]:
    with zipfile.ZipFile(path) as archive:
        return _by_name(
            (each.filename, (Unpacked(archive.open(each)), 0, each.file_size))
            for each in archive.infolist()
            if not each.is_dir()
        )


def _tar_members(path: Path) -> dict[str, Extent]:
    in_place = path.suffix.lower() == ".sigmf"
    with tarfile.open(path, "r:" if in_place else "r:*") as archive:

        def extent(member: tarfile.TarInfo) -> Extent:
            if (not in_place or member.issparse()) and (file := archive.extractfile(member)):
                return Unpacked(file), 0, member.size
            return path, member.offset_data, member.size

        return _by_name((member.name, extent(member)) for member in archive if member.isfile())


def _read_json(extent: Extent) -> Any:
    path, offset, size = extent
    with Path(path).open("rb") as file:
        file.seek(offset)
        return json.loads(file.read(size))


def _open_one(
    path: Path, name: str, find: Callable[[str], Extent], frequency: float | None
) -> Recording:
    sigmf = import_extra("sigmf", "SigMF files")
    label = f"{path}: {name}" if path.name.lower().endswith(_ARCHIVES) else str(path.parent / name)
    extent = find(name)
    with parsing(Path(label), "SigMF metadata"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About deprecated keys, which do not change the samples.
        metadata = sigmf.SigMFFile(metadata=_read_json(extent))
        facts, captures = metadata.get_global_info(), metadata.get_captures()
        datatype = str(facts["core:datatype"])
        num_channels = int(facts.get("core:num_channels", 1))
        sample_rate = float(facts.get("core:sample_rate") or 0) or None
        carriers = {
            float(each["core:frequency"]) for each in captures if each.get("core:frequency")
        }
        headers = [int(each.get("core:header_bytes", 0)) for each in captures] or [0]
        trailer = int(facts.get("core:trailing_bytes", 0))
        dataset = PurePosixPath(facts.get("core:dataset") or name[: -len(_META)] + _DATA).name
        annotated = max(
            (
                int(each["core:sample_start"]) + int(each.get("core:sample_count", 0))
                for each in metadata.get_annotations()
            ),
            default=0,
        ) - int(facts.get("core:offset", 0))
    if num_channels < 1:
        raise ValueError(f"{label}: core:num_channels must be at least 1, got {num_channels}")
    if any(headers[1:]):
        raise ValueError(f"{label} has headers between its captures; save the samples alone")
    if frequency is None and len(carriers) > 1:
        raise ValueError(
            f"{label} has captures from {min(carriers):g} to {max(carriers):g} Hz; choose one "
            f"with {option('start')} and {option('duration')}, and give its carrier as "
            f"{option('frequency')}"
        )
    data, offset, size = find(dataset)
    size -= headers[0] + trailer
    recording = open_raw(
        data, datatype, num_channels, name=label, offset=offset + headers[0], size=size
    )
    if annotated > recording.length:
        warnings.warn(
            f"{label} may be truncated: it has {recording.length} samples, but annotations up to "
            f"sample {annotated}",
            stacklevel=2,
        )
    return dataclasses.replace(
        recording,
        sample_rate=sample_rate,
        frequency=frequency or next(iter(carriers), None),
        speed=SPEEDS["light"],
    )
