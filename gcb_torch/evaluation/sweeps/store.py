"""The tallies of finished blocks on disk, so that no run repeats what an earlier one did."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._utils.files import atomic_path
from .tally import Tally

RESULT_VERSION = 1


class Store:
    """A folder with one small file for each estimator and block of trials.

    A file's name is a digest of all that decides its content, the package's code included. So
    configs can share a folder, and no change finds a stale result. A `fresh` store reads nothing.
    """

    def __init__(self, folder: Path, *, fresh: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.fresh = folder, fresh
        self._code = code_digest(Path(__file__).parents[2])

    def read(self, key: Any) -> Tally | None:
        """The tally written under the key, or None if there is none or it is damaged."""
        if self.fresh:
            return None
        path = self._path(key)
        try:
            content = json.loads(path.read_bytes())
            if content["version"] <= RESULT_VERSION:
                sums = content["counts"], content["moments"], content.get("rms", [0, 0, 0])
                return Tally(*map(np.array, sums))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        raise ValueError(
            f"{path} has result version {content['version']}, but this release reads up to "
            f"{RESULT_VERSION}: upgrade gcb-torch, or choose another output folder"
        )

    def write(self, key: Any, method: str, tally: Tally) -> None:
        """Keep the tally. The method's name is only there for whoever opens the file."""
        content = {name: sums.tolist() for name, sums in vars(tally).items()}
        with atomic_path(self._path(key)) as path:
            path.write_text(json.dumps({"version": RESULT_VERSION, "method": method, **content}))

    def _path(self, key: Any) -> Path:
        text = json.dumps([self._code, key], sort_keys=True, default=repr)
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.json"


def code_digest(package: Path) -> str:
    """A hash of PyTorch's version and the package's source, but for the parts no sweep runs."""
    digest = hashlib.sha256(torch.__version__.encode())
    for file in sorted(package.rglob("*.py")):
        place = file.relative_to(package)
        if place.parts[0] not in ("cli", "pipeline", "training"):
            digest.update(place.as_posix().encode() + file.read_bytes())
    return digest.hexdigest()
