"""Options are declared once, and each is used, refused or warned of."""

import inspect
import subprocess
import sys
import typing

import pytest
import torch
from released import interface
from released.answers import AUDIO, MICROPHONES, snapshots, sound

import gcb_torch as gt
from gcb_torch.cli.console import as_flag
from gcb_torch.io import Stream, locate, measure_manifold, open_recording, track
from gcb_torch.pipeline.options import LocateOptions, Options
from gcb_torch.readers.options import ReadingOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = snapshots(gt.ULA(6).steering([20.0]), 10)
TURNS = range(0, 360, 45)


def turned():
    return [snapshots(gt.UCA(5, 0.3).steering([at]), 20) for at in TURNS], list(TURNS), "uca:5:0.3"


def test_keywords_and_flags_come_from_the_declaration():
    for job in (locate, track):
        assert typing.get_args(job.__annotations__["options"]) == (LocateOptions,)
    printing = {"-h", "--help", "--json", "--csv", "--progress", "--no-progress", "--quiet"}
    flags = {as_flag(name, None) for name in Options.__annotations__}
    assert interface.flags("estimate").keys() == flags | printing
    assert (
        inspect.getfullargspec(open_recording).kwonlydefaults.keys()
        == ReadingOptions.__annotations__.keys()
    )


@pytest.mark.parametrize(
    ("data", "array", "options", "unused"),
    [
        (LINE, "ula:6", {}, {"speed": 343}),
        (LINE, "ula:6", {}, {"frequency": 1e9}),
        (LINE, "ula:6", {}, {"calibration_elevation": 10}),
        (LINE, gt.CoupledArray(gt.ULA(6), torch.eye(6)), {}, {"speed": 343}),
        (LINE @ LINE.conj().T, "ula:6", {}, {"remove_dc": True}),
        (LINE @ LINE.conj().T, "ula:6", {}, {"sample_rate": 1e3}),
        (sound([(40, 0)], length=3000), MICROPHONES, AUDIO, {"calibration_error": 0.0}),
        (sound([(40, 0)], length=3000), MICROPHONES, AUDIO, {"remove_dc": True}),
        (
            sound([(40, 0)], length=3000),
            MICROPHONES,
            AUDIO | {"band": (500, 900)},
            {"frequency": 700},
        ),
    ],
    ids=range(9),
)
def test_an_option_that_changes_nothing_is_named(data, array, options, unused):
    with pytest.warns(UserWarning, match=f"`{next(iter(unused))}` is not used"):
        found = locate(data, array, **options, **unused)
    assert found.as_dict() == locate(data, array, **options).as_dict()


def test_another_jobs_option_is_checked_and_named():
    with pytest.raises(ValueError, match="must be one of"):
        measure_manifold(*turned(), method="nonsense")
    with pytest.raises(FileNotFoundError, match=r"missing\.pt"):
        measure_manifold(*turned(), model="missing.pt")
    with pytest.warns(UserWarning, match="`method` is not used"):
        measure_manifold(*turned(), method="music")
    with pytest.warns(UserWarning, match="`datatype` is not used"):
        Stream("ula:6", block=100, datatype="cu8")
    with pytest.raises(TypeError, match="unknown option 'block'"):
        locate(LINE, "ula:6", block=100)


@pytest.mark.parametrize("imports", ["gcb_torch, torch", "torch, gcb_torch"])
def test_importing_the_package_lets_pytorch_load_an_estimate(imports, tmp_path):
    torch.save(gt.GCB(gt.ULA(6), 1)(LINE @ LINE.conj().T), path := tmp_path / "estimate.pt")
    program = f"import sys, {imports}; print(round(torch.load(sys.argv[1]).angles.item()))"
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == "20\n"
