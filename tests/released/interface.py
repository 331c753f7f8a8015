"""The public interface as plain data. To record a release: `python interface.py > FILE.json`."""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
from unittest import mock

from gcb_torch.cli import main

PACKAGES = ["", ".functional", ".io", ".simulation", ".evaluation", ".training"]
COMMANDS = ["demo", "estimate", "calibrate", "manifold", "evaluate", "check", "compile"]


def parameters(function):
    """`[name, kind, default]` of each parameter, with None for a required one."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def members(kind):
    """The public names that this package's own classes give to a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("gcb_torch")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def names():
    """By dotted name: the parameters of a callable, the value of an enum's member, or None."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"gcb_torch{package}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(value, enum.EnumType):
                found |= {f"{path}.{member.name}": member.value for member in value}
                continue
            found[path] = parameters(value) if callable(value) else None
            for member in members(value) if inspect.isclass(value) else []:
                part = getattr(value, member, None)
                found[f"{path}.{member}"] = parameters(part) if inspect.isroutine(part) else None
    return found


def flags(command):
    """`[nargs, choices]` of each flag of a subcommand."""
    parsers = []
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", lambda p: parsers.append(p)),
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    return {
        flag: [action.nargs, action.choices and sorted(action.choices)]
        for action in parsers[0]._actions
        for flag in action.option_strings
    }


def training_keys():
    """The keys of a training config, which are also the flags of `gcb-torch train`."""
    import yaml

    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(["train", "--config", "calibration", "--print_config"])

    def paths(node, prefix):
        for key, value in node.items():
            yield prefix + key
            if isinstance(value, dict):
                yield from paths(value, f"{prefix}{key}.")

    # The keys under these belong to Lightning.
    config = yaml.safe_load(text.getvalue()) | {"trainer": None}
    return sorted(paths(config, ""))


if __name__ == "__main__":
    record = {**names(), **{name: flags(name) for name in COMMANDS}, "train": training_keys()}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    print("{\n" + ",\n".join(lines) + "\n}")
