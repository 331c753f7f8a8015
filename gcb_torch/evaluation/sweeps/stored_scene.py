"""A stored dataset in the place of a sweep's scene."""

import functools
import hashlib
from pathlib import Path
from typing import Any, get_args

from ..._utils.building import argument_names
from ..._utils.configs import beside
from ...geometry.arrays import SensorArray
from ..datasets import LabelledTrials, Part, StoredTrials
from .parsing import check_keys, parse_arguments


class StoredScene:
    """One part of a file's trials, from the config's `dataset`: a path, or keys with `path`."""

    def __init__(self, config: Any, array: SensorArray, folder: Path) -> None:
        config = {"path": config} if isinstance(config, str) else config
        check_keys(config, ("part", *argument_names(StoredTrials)[1:]), required=("path",))
        options = {key: value for key, value in config.items() if key != "part"}
        options["path"] = str(beside(folder, str(config["path"])))
        self.trials = StoredTrials(
            array, **parse_arguments(StoredTrials, options, frozenset({"array"}))
        )
        part = config.get("part", "all")
        if part not in get_args(Part) or not len(self.trials.parts[part]):
            raise ValueError(
                f"part must be one of {', '.join(get_args(Part))}, and hold trials; got {part!r}"
            )
        self.numbers, self.max_sources = self.trials.parts[part], self.trials.max_sources
        status = self.trials.path.stat()
        digest = _digest(self.trials.path.resolve(), status.st_mtime_ns, status.st_size)
        #: All that decides the trials.
        self.identity = {**config, "path": digest}

    def read(self, start: int, size: int) -> LabelledTrials:
        """So many of the part's trials, in the file's order."""
        return self.trials.read(self.numbers[start : start + size])


@functools.cache
def _digest(path: Path, *version: int) -> str:
    """Cached, so that a large file is not read again for each point."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
