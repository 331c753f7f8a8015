"""SigMF recordings, collections of them with one file a channel, and archives of either.

The sigmf library interprets the metadata. The samples go through `raw`, because the library loads a
compressed archive whole, and reads only one recording of an archive that has several.
"""

import json
import os
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from ..recording import Recording
from ..support import Unpacked, import_extra, natural_key, parsing, read_bytes
from .sigmf_captures import join_streams
from .sigmf_metadata import DATA, META, Extent, Finder, Stream, check_extensions, read_stream

_COLLECTION = ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SIGMF_SUFFIXES = (META, DATA, _COLLECTION, *_ARCHIVES)


def open_sigmf(paths: Sequence[Path], *, calibration: bool = False) -> Recording:
    """Open SigMF files of any kind as the channels of one recording.

    Calibration captures are left out; with `calibration`, they alone are read if there are any.
    """
    import_extra("sigmf", "SigMF files")
    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} ... {paths[-1]}"
    return join_streams([each for path in paths for each in _streams(path)], name, calibration)


def _streams(path: Path) -> list[Stream]:
    is_archive = path.name.lower().endswith(_ARCHIVES)
    if is_archive:
        with parsing(path, "a SigMF archive"):
            # macOS adds a file whose name starts with ._ beside each one.
            members = {
                posixpath.normpath(name): extent
                for name, extent in _members(path)
                if not posixpath.basename(name).startswith("._")
            }
        collections = [name for name in members if name.endswith(_COLLECTION)]
        names = collections or sorted((n for n in members if n.endswith(META)), key=natural_key)
        if not names or len(collections) > 1:
            raise ValueError(f"{path} should hold {META} files, and at most one {_COLLECTION}")
        find = _in_archive(path, members)
    else:
        names = [path.with_suffix(META).name if path.suffix == DATA else path.name]
        find = _in_folder(path.parent)

    geometry = None
    if names[0].endswith(_COLLECTION):
        folder, extent = PurePosixPath(names[0]).parent, find(names[0])[1]
        with parsing(path, "a SigMF collection"):
            collection = json.loads(read_bytes(*extent))["collection"]
            listed = collection["core:streams"]
            stems = [each["name"] if isinstance(each, dict) else each[0] for each in listed]
            names = [str(folder / (stem.removesuffix(META) + META)) for stem in stems]
            geometry = collection.get("spatial:element_geometry")
        check_extensions(collection, str(path))
        if not names:
            raise ValueError(f"{path} lists no recordings under core:streams")
    prefix = f"{path}: " if is_archive else f"{path.parent}{os.sep}".removeprefix(f".{os.sep}")
    return [read_stream(name, prefix, find, geometry) for name in names]


def _places(name: str) -> list[str]:
    """Where a named file may be: as named, in a folder of its own, or beside the collection."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts:
        path = PurePosixPath(path.name)
    return [str(path), str(path.parent / path.stem / path.name), path.name]


def _in_folder(folder: Path) -> Finder:
    def find(name: str) -> tuple[str, Extent]:
        places = _places(name)
        found = next((each for each in places if (folder / each).is_file()), places[0])
        return found, (folder / found, (folder / found).stat().st_size, 0)

    return find


def _in_archive(path: Path, members: dict[str, Extent]) -> Finder:
    def find(name: str) -> tuple[str, Extent]:
        found = [each for each in _places(name) if each in members][:1] or [
            each for each in members if posixpath.basename(each) == posixpath.basename(name)
        ]
        if len(found) != 1:
            raise ValueError(f"{path} is truncated or incomplete: it lacks {name}")
        return found[0], members[found[0]]

    return find


def _members(path: Path) -> Iterator[tuple[str, Extent]]:
    """An archive's files. Those of a plain tar file are read where they lie."""
    # `zipfile.is_zipfile` also accepts a tar file whose last member is a zip file.
    if read_bytes(path, 4) == b"PK\3\4":
        with zipfile.ZipFile(path) as zipped:
            for each in zipped.infolist():
                if not each.is_dir():
                    yield each.filename, (Unpacked(zipped.open(each)), each.file_size, 0)
        return
    in_place = path.suffix.lower() == ".sigmf"
    with tarfile.open(path, "r:" if in_place else "r:*") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if (not in_place or member.issparse()) and (file := archive.extractfile(member)):
                yield member.name, (Unpacked(file), member.size, 0)
            else:
                yield member.name, (path, member.size, member.offset_data)
