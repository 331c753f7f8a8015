"""Building objects from parts of a config with jsonargparse, with errors that name the key."""

import argparse
import dataclasses
import difflib
import functools
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from jsonargparse import ArgumentParser
from jsonargparse.typing import register_type

Built = TypeVar("Built")


def _to_tensor(values: Any) -> torch.Tensor:
    """Nested lists of numbers, with any complex ones as text such as 0.2-0.1j."""
    array = np.asarray(values)
    return torch.from_numpy(array.astype(complex if array.dtype.kind in "cU" else float))


def _to_lists(tensor: torch.Tensor) -> Any:
    return (
        np.char.strip(tensor.numpy(force=True).astype(str), "()").tolist()
        if tensor.is_complex()
        else tensor.tolist()
    )


# Lets a list in YAML fill an argument that takes a tensor, such as an array's positions.
register_type(
    torch.Tensor,
    serializer=_to_lists,
    deserializer=_to_tensor,
    fail_already_registered=False,
)


def build(kind: type[Built], config: Any, key: str) -> Built:
    """A dataclass from its fields, or any subclass of `kind` from `class_path` and `init_args`."""
    with naming(key):
        if dataclasses.is_dataclass(kind):
            return kind(**parse_arguments(kind, config))
        if not isinstance(config, str):
            check_keys(config, ("class_path", "init_args"), required=("class_path",))
        parser = ArgumentParser(exit_on_error=False)
        parser.add_subclass_arguments(kind, "object", fail_untyped=False)
        return parser.instantiate(parser.parse_object({"object": config})).object


def parse_arguments(target: Any, config: Any, skip: frozenset[str] = frozenset()) -> dict[str, Any]:
    """The keyword arguments of a class, checked against its signature, with objects built."""
    parser, known = _parser(target, skip)
    check_keys(config, known)
    return parser.instantiate(parser.parse_object(config)).as_dict()


def check_keys(config: Any, known: Collection[str], required: Collection[str] = ()) -> None:
    """Refuse anything but a mapping with the required keys, and with no others than the known."""
    if not isinstance(config, dict):
        raise ValueError(f"expected keys with values, got {config!r:.60}")
    for key in config:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            advice = (
                f"did you mean {close[0]!r}?" if close else f"known: {', '.join(sorted(known))}"
            )
            raise ValueError(f"unknown key {key!r}; {advice}")
    for key in required:
        if key not in config:
            raise ValueError(f"the key {key!r} is missing")


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Turn an error in a part of the config into one line that begins with the part's key."""
    try:
        yield
    except (argparse.ArgumentError, ValueError, TypeError, ImportError) as error:
        noise = ("Subtypes:", "Errors:", "Does not validate", "Given value type:", "NoneType")
        lines = [line.strip(" -") for line in str(error).splitlines()]
        message = " ".join(line for line in lines if not any(word in line for word in noise))
        message = message.replace('Parser key "object": ', "").replace("Parser key", "key")
        raise ValueError(f"{key}: {message}" if key else message) from error


@functools.cache
def _parser(target: Any, skip: frozenset[str]) -> tuple[ArgumentParser, set[str]]:
    """The parser of a class's arguments, and their names."""
    parser = ArgumentParser(exit_on_error=False, add_help=False)
    added = parser.add_class_arguments(
        target, skip=set(skip), fail_untyped=False, instantiate=False
    )
    return parser, {name.split(".")[0] for name in added}
