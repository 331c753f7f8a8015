"""Mistakes that would give a wrong direction in silence."""

import logging

import numpy as np
import pytest

from gcb_torch import ULA, ParabolicRefinement, SensorArray
from gcb_torch.io import locate, read_positions
from gcb_torch.simulation import simulate_snapshots

SNAPSHOTS = simulate_snapshots(ULA(8).steering([20.0]), 100.0, 50, noise_power=0.0)


@pytest.mark.parametrize("headings", ["x (yd),y (yd)", "x [furlong],y [furlong]", "r,theta"])
def test_positions_that_are_not_known_lengths_are_refused(tmp_path, headings):
    (tmp_path / "array.csv").write_text(f"{headings}\n1.5,0\n1.5,2\n1.5,4\n1.5,6\n")
    with pytest.raises(ValueError, match=r"in m"):
        read_positions(tmp_path / "array.csv")


def test_a_speed_beside_an_array_in_wavelengths_warns():
    with pytest.warns(UserWarning, match="`speed` is not used"):
        locate(SNAPSHOTS, "ula:8:0.0625", 1, frequency=2.4e9, speed="light")


@pytest.mark.parametrize(
    ("array", "options", "note"),
    [
        ("ula:8", {}, "3.5 wavelengths across"),
        ("ula:8", {}, "ordinary real array"),
        ("uca:8:0.6", {}, "at elevation 0"),
        ("ula:8", {"method": "music"}, "`refine='none'`"),
    ],
)
def test_assumptions_are_noted(caplog, array, options, note):
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        locate(SNAPSHOTS, array, 1, **options)
    assert note in caplog.text


def test_sound_outside_the_band_warns(recwarn):
    time = np.arange(8000) / 16000
    options = {"sample_rate": 16000, "speed": "sound"}
    locate(np.tile(np.sin(2 * np.pi * 1000 * time), (4, 1)), "ula:4:40mm", 1, **options)
    assert not [each for each in recwarn if "outside" in str(each.message)]
    with pytest.warns(UserWarning, match="outside the bins"):
        locate(np.tile(np.sin(2 * np.pi * 60 * time), (4, 1)), "ula:4:40mm", 1, **options)


def test_a_mast_gives_elevations():
    mast = SensorArray([[0, 0, 0.4 * height] for height in range(6)])
    snapshots = simulate_snapshots(mast.steering([70.0, 0.0], [-12.3, 35.4]), 1000.0, 50)
    found = locate(snapshots, mast, 2, elevation=True)
    assert sorted(found.elevation) == pytest.approx([-12.3, 35.4], abs=0.2)
    with pytest.raises(ValueError, match="add `elevation=True`"):
        locate(snapshots, mast, 2)


def test_options_in_python():
    found = locate(SNAPSHOTS, "ula:8", 1, refine=ParabolicRefinement())
    assert found.azimuth == pytest.approx([20], abs=0.01)
    for options in ({"sources": 1}, {"channels": "0-3"}, {"frequency": "2.4GHz"}):
        with pytest.raises(TypeError, match=next(iter(options))):
            locate(SNAPSHOTS, "ula:8", **options)
