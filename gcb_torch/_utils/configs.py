"""Finding a YAML config by its name or its path, and reading it."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

CONFIG_VERSION = 1


def shipped_folder(folder: str) -> Path:
    """Where the package keeps its "paper" or "train" configs."""
    return Path(str(resources.files("gcb_torch.configs"))) / folder


def shipped_configs(folder: str) -> dict[str, Path]:
    """The configs that come with the package in `folder`, by name."""
    return {path.stem: path for path in sorted(shipped_folder(folder).glob("*.yaml"))}


def find_config(name_or_file: str | os.PathLike[str], folder: str) -> Path:
    """The file at that path if there is one, or else the shipped config of that name."""
    path = Path(name_or_file).expanduser()
    if path.is_file():
        return path
    shipped = shipped_configs(folder)
    name = path.as_posix().lower().removesuffix(".yaml").removeprefix(f"{folder}/")
    if name not in shipped:
        raise FileNotFoundError(
            f"no config {os.fspath(name_or_file)!r}: give a YAML file, or one of "
            + ", ".join(shipped)
        )
    return shipped[name]


def read_config(path: Path) -> dict[str, Any]:
    """The file's keys, without `version`, which is checked here and is 1 if left out."""
    try:
        # Given bytes, the parser itself tells UTF-8 from UTF-16 and skips a byte-order mark.
        content = yaml.load(path.read_bytes(), _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold YAML keys with values, got {content!r:.40}")
    version = content.pop("version", CONFIG_VERSION)
    if type(version) is not int or version < 1:
        raise ValueError(f"{path}: version must be {CONFIG_VERSION}, got {version!r}")
    if version > CONFIG_VERSION:
        raise ValueError(
            f"{path} has config version {version}, but this release reads up to "
            f"{CONFIG_VERSION}: upgrade gcb-torch"
        )
    return content


def beside(folder: Path, name: str) -> Path:
    """A file that a config names: in the config's folder, or else from the working directory."""
    path = Path(name).expanduser()
    return folder / path if (folder / path).is_file() else path


@contextmanager
def importable(*folders: Path) -> Iterator[None]:
    """Let a config name the user's own modules. They come last, so that they shadow nothing."""
    added = [entry for folder in folders if (entry := str(folder.resolve())) not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        for entry in added:
            sys.path.remove(entry)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats key {key.value!r}")
        return node


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """YAML 1.1 reads 045 as octal and 10:30 in base 60; people mean 45, and text."""
    text = node.value.replace("_", "")
    if ":" in text:
        return str(node.value)
    return int(text) if text.lstrip("+-").isdecimal() else loader.construct_yaml_int(node)


def _real(loader: _Loader, node: yaml.ScalarNode) -> float | str:
    return str(node.value) if ":" in node.value else loader.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:float", _real)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^[-+]?0\d+$"), "-+0")

# PyYAML follows YAML 1.1, in which 1e-3 is text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
