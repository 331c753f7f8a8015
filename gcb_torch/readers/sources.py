"""What can be opened, and which kind of file each source is."""

import errno
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, cast

from .._utils.messages import log, option
from .feeds import Chunk, Chunks
from .formats.audio import AUDIO_SUFFIXES
from .formats.raw import is_datatype
from .formats.seismic import is_stream, seismic_format
from .formats.sigmf_files import SIGMF_SUFFIXES
from .options import Axes
from .support import SIGNATURES, natural_key, read_bytes, warn
from .variables import VARIABLE_SUFFIXES


class Stream(Protocol):
    """ObsPy's `Stream`, described without importing it."""

    traces: list[Any]


PathName = str | os.PathLike[str]
Source = PathName | Sequence[PathName] | Chunk | Iterable[Chunk] | Chunks | Stream


def with_chunks(source: Source, sensor_axis: Axes | None) -> Source:
    """The same source, but an iterable of arrays as `Chunks`. This waits for the first."""
    if isinstance(source, str | Chunk) or is_stream(source) or not isinstance(source, Iterable):
        return source
    items: Iterator[Any] = iter(source)
    if (first := next(items, None)) is None:
        raise ValueError("expected at least one file, or one chunk of samples")
    is_name = isinstance(first, str | os.PathLike)
    return [first, *items] if is_name else Chunks(first, sensor_axis, items)


def is_pipe(source: Source) -> bool:
    """Whether a source is `-`, which stands for standard input."""
    names = source if isinstance(source, list | tuple) else [source]
    piped = any(isinstance(name, str) and name == "-" for name in names)
    if piped and len(names) > 1:
        raise ValueError("standard input must hold all the channels, so give no file beside it")
    return piped


def is_seismic(source: Source) -> bool:
    """Whether a source is SAC, miniSEED or a `Stream`, whose channels are named stations."""
    paths = list_paths(source)
    return is_stream(source) or bool(paths and own_kind(paths[0]) == "seismic")


def list_paths(source: Source) -> list[Path]:
    """The files of a source; none for data in memory or from a pipe."""
    if is_pipe(source):
        return []
    if isinstance(source, str | os.PathLike):
        return [Path(source)]
    if isinstance(source, Chunk | Chunks) or is_stream(source):
        return []
    paths = [Path(each) for each in cast(Sequence[PathName], source)]
    if not paths:
        raise ValueError("expected at least one file")
    # A pattern such as `capture*` matches both halves of each SigMF recording, and its collection.
    parts = {path.with_suffix(".sigmf-data") for path in paths if path.suffix == ".sigmf-meta"}
    collections = [path for path in paths if path.suffix == ".sigmf-collection"]
    if len(collections) == 1 and all(path.suffix.startswith(".sigmf-") for path in paths):
        return collections
    return [path for path in paths if path not in parts]


def own_kind(path: Path) -> str | None:
    """The kind of file that its name or its first bytes show it to be, if they do."""
    suffix = path.suffix.lower()
    if suffix in VARIABLE_SUFFIXES:
        return "variables"
    if suffix in AUDIO_SUFFIXES:
        return "audio"
    if path.name.lower().endswith(SIGMF_SUFFIXES):
        return "sigmf"
    if is_datatype(suffix[1:]):
        return "raw"
    return "seismic" if seismic_format(path) else None


def kind_of(path: Path, datatype: str | None) -> str:
    """The kind that a file is read as: with a `datatype`, always "raw"."""
    _check_file(path)
    kind = own_kind(path)
    if datatype is None:
        if kind is None:
            raise ValueError(
                f"{path}: expected .npy, .npz, .mat, SigMF, audio, SAC or miniSEED; for raw "
                f"samples, say how they are stored with {option('datatype')} (cf32, ci16, cu8, ...)"
            )
        return kind
    if kind not in (None, "raw"):
        has_header = read_bytes(path, 8).startswith((*SIGNATURES, b"PK\3\4", b"{"))
        if has_header and path.suffix != ".sigmf-data":
            raise ValueError(f"{path} states its own format; drop {option('datatype')}")
        warn(f"{path} is read as bare samples, as {option('datatype')} is given")
    return "raw"


def kinds_of(source: Source, datatype: str | None) -> set[str]:
    """The kinds of a source's files; "array", "chunks" or "seismic" for data in memory."""
    if is_stream(source):
        return {"seismic"}
    if is_pipe(source):
        return {"raw"}
    if isinstance(source, Chunks):
        return {"chunks"}
    return {kind_of(path, datatype) for path in list_paths(source)} or {"array"}


def describe_order(paths: list[Path]) -> None:
    """Say in which order the files are taken, and warn where a shell has put rx10 before rx2."""
    names = [str(path) for path in paths]
    if twice := [name for name in names if names.count(name) > 1]:
        warn(f"{twice[0]} is given twice")
    listed = ", ".join(path.name for path in paths)
    log.info("files in the order %s", listed)
    # Shells differ in whether they sort punctuation and case.
    alphabetical = (sorted(names), sorted(names, key=lambda n: re.sub(r"[\W_]", "", n.lower())))
    if names in alphabetical and names != sorted(names, key=natural_key):
        warn(
            f"the files are in alphabetical order ({listed}), not in the order of their numbers; "
            "list them in the order of the sensors"
        )


def _check_file(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty" if path.is_file() else f"{path} is not a regular file")
