"""What a release made public keeps working. The records beside this file are never made again."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from released import interface

import gcb_torch as gt
from gcb_torch import io

HERE = Path(__file__).parent
RECORDS = sorted(HERE.glob("interface_*.json"))
PROGRAMS = sorted(HERE.glob("programs_*/*.txt"))
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")

releases = pytest.mark.parametrize(
    "released", [json.loads(path.read_text()) for path in RECORDS], ids=[p.stem for p in RECORDS]
)
current_names = functools.cache(interface.names)


def breaks(old, new):
    """The parameters for which a call that suited the old signature could fail or change."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        same_call = new_kind == kind and (new_place == place or "POSITIONAL" not in kind)
        widened = (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        if not (same_call or widened) or default not in (None, new_default):
            broken.append(name)
    required = (name for name, (_, kind, default) in now.items() if default is None)
    return broken + [name for name in required if now[name][1] not in OPEN_ENDED]


def test_the_comparison_sees_each_kind_of_break():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([first, second], [first, second, ["c", "KEYWORD_ONLY", "0"]]) == []
    assert breaks([first, second], [first]) == ["b"]
    assert breaks([first, second], [second, first]) == ["a", "b"]
    assert breaks([first, second], [first, ["b", "POSITIONAL_OR_KEYWORD", "2"]]) == ["b"]
    assert breaks([first, second], [first, ["b", "KEYWORD_ONLY", "1"]]) == ["b"]
    assert breaks([first], [first, ["c", "KEYWORD_ONLY", None]]) == ["c"]


@releases
def test_names_and_signatures(released):
    now = current_names()
    old = {name: value for name, value in released.items() if name.startswith("gcb_torch")}
    assert old.keys() - now.keys() == set()
    for name, value in old.items():
        if isinstance(value, list) and [each[0] for each in value] == ["args", "kwargs"]:
            continue  # The signature that `nn.Module` lends, which accepts no argument at all.
        if isinstance(value, list):
            assert breaks(value, now[name]) == [], name
        elif value is not None:
            assert now[name] == value, name


@releases
@pytest.mark.parametrize("command", interface.COMMANDS)
def test_flags(released, command):
    now = interface.flags(command)
    for flag, (count, choices) in released.get(command, {}).items():
        assert now[flag][0] == count, flag
        assert now[flag][1] is None or set(now[flag][1]) >= set(choices), flag


@releases
def test_training_keys(released):
    assert set(released["train"]) - set(interface.training_keys()) == set()


@pytest.mark.parametrize("line", interface.PRINTING)
def test_json_keys_stay_and_csv_columns_keep_their_places(line):
    now = interface.printed(line)
    for old in filter(None, (json.loads(path.read_text()).get(line) for path in RECORDS)):
        if "--csv" in line:
            assert now[: len(old)] == old
        else:
            assert set(old) - set(now) == set()


@releases
def test_keywords_and_their_defaults(released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    interface.write_recordings()
    recordings = np.split(np.load("blocks.npy"), 12, axis=1)
    azimuths = np.degrees(np.arcsin(np.linspace(-2, 2, 12) / np.pi)).tolist()

    def measure_manifold(**keywords):
        return io.measure_manifold(recordings, azimuths, "ula:4", **keywords).steering(9.0).tolist()

    jobs = {
        "locate": lambda **keywords: io.locate("iq.npy", "ula:4", **keywords).as_dict(),
        "track": lambda **keywords: [
            each.as_dict() for each in io.track("iq.npy", "ula:4", block=2048, **keywords)
        ],
        "measure_manifold": measure_manifold,
    }
    for name, defaults in released.get("keywords", {}).items():
        assert jobs[name](**defaults) == jobs[name](), name


@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_programs_of_the_manual(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    exec(compile(path.read_text(), path.name, "exec"), namespace)
    estimates = [value for value in namespace.values() if isinstance(value, gt.Estimate)]
    assert all((estimate.status == 0).all() for estimate in estimates)
