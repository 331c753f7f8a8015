"""The public interface as plain data. To record a release: `python interface.py > FILE.json`.

The keywords behind `**options` are added to that file from the manual, under `"keywords"`.
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import tempfile
from unittest import mock

import numpy as np

from gcb_torch.cli import main

PACKAGES = ["", ".functional", ".io", ".simulation", ".evaluation", ".training"]
COMMANDS = ["demo", "estimate", "calibrate", "manifold", "evaluate", "check", "compile"]
# Between them, these print every key and every column. They read the files of `write_recordings`.
ESTIMATES = [
    "iq.npy --array ula:4 --sources 2 --heading 90",
    "iq.npy --array ula:4 --sources 1 --block 512 --sample-rate 1000",
    "iq.npy --array ula:4 --signals --sample-rate 1000",
    "iq.npy --array ura:2x2 --sources 1 --elevation",
    "iq.npy --array ula:4:0.5m --sources 1 --frequency 343 --speed sound --distance 2 20",
    "iq.npy --array uca:4:0.4m --sources 1 --frequency 300 --speeds 250 500",
    "gap.npy --array ula:4 --sources 1 --block 512",
]
PRINTING = [
    *(f"estimate {line} {flag}" for line in ESTIMATES for flag in ("--json", "--csv")),
    "calibrate blocks.npy --array ula:4 --sources 1 --block 50 --output model.pt --json"
    " --coupling --positions",
]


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


def paths(node, prefix=""):
    """The dotted path of every key. The items of a list share theirs."""
    for item in node if isinstance(node, list) else []:
        yield from paths(item, prefix)
    for key, value in node.items() if isinstance(node, dict) else []:
        yield prefix + key
        yield from paths(value, f"{prefix}{key}.")


def training_keys():
    """The keys of a training config, which are also the flags of `gcb-torch train`."""
    import yaml

    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(["train", "--config", "calibration", "--print_config"])

    # The keys under these belong to Lightning.
    config = yaml.safe_load(text.getvalue()) | {"trainer": None}
    return sorted(paths(config))


def write_recordings():
    """A line of four sensors hears a narrow signal, the same with a gap, and one that moves."""
    rng, sensors = np.random.default_rng(0), np.arange(4)[:, None]

    def noise(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j]

    signal = np.fft.ifft(noise(4096) * (abs(np.fft.fftfreq(4096) - 0.2) < 0.03))
    samples = 300 * signal * np.exp(1j * sensors) + noise(4, 4096)
    np.save("iq.npy", samples)
    np.save("gap.npy", samples[:, :1024] * (np.arange(1024) < 512))
    turns = np.linspace(-2, 2, 12).repeat(50)
    np.save("blocks.npy", 10 * noise(600) * np.exp(1j * sensors * turns) + noise(4, 600))


def printed(line):
    """The CSV columns that a command prints, in their order, or the dotted paths of its JSON."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_recordings()
        with contextlib.redirect_stdout(io.StringIO()) as text:
            assert main(line.split()) == 0
    lines = text.getvalue().splitlines()
    if "--csv" in line:
        return lines[0].split(",")
    return sorted(set(paths([json.loads(each) for each in lines])))


if __name__ == "__main__":
    record = {**names(), **{name: flags(name) for name in COMMANDS}, "train": training_keys()}
    record |= {line: printed(line) for line in PRINTING}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    print("{\n" + ",\n".join(lines) + "\n}")
