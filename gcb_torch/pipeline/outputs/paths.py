"""Checks on a file that is to be written, made before the work is done."""

from collections.abc import Sequence
from pathlib import Path

from ..._utils.messages import option
from ...readers.sources import PathName, Source, list_paths


def check_output(path: PathName, recordings: Sequence[Source] = ()) -> None:
    """Refuse a file that cannot be written, or that is one of the recordings."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    files = (file for source in recordings for file in list_paths(source) if file.exists())
    if target.exists() and any(map(target.samefile, files)):
        raise ValueError(f"{option('output', path)} is the recording itself: name a new file")
