"""A source outside the range that was asked for is reported as such, and gives no false ones."""

import warnings

import numpy as np
import pytest
from released.answers import AUDIO, MICROPHONES, RADIO, RING, STATIONS, capture, snapshots, sound

from gcb_torch import UCA, ULA, NearFieldArray
from gcb_torch.cli import main
from gcb_torch.io import locate, track

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CIRCLE = UCA(6, 0.4)


def blocks(array, azimuths, decibels):
    return np.stack(
        [
            snapshots(array.steering(each), decibels, error=0.1, seed=seed)
            for seed, each in enumerate(azimuths)
        ]
    )


@pytest.mark.parametrize("options", [{}, {"num_sources": 1}, {"num_sources": 1, "method": "music"}])
def test_a_stronger_source_behind_is_listed_apart_and_the_one_in_front_is_found(options):
    behind = np.linspace(100, 260, 30)
    data = blocks(CIRCLE, [[10.0, each] for each in behind], [5, 20])
    with pytest.warns(UserWarning, match=r"azimuth \d+\.?\d*° is outside `sector`"):
        found = list(track(data, CIRCLE, sector=(-60, 60), **options))
    assert np.concatenate([each.azimuth for each in found]) == pytest.approx([10] * 30, abs=4)
    outside = np.concatenate([each.outside.azimuth for each in found])
    assert outside % 360 == pytest.approx(behind, abs=4)


def test_sources_inside_are_the_narrow_searchs_own():
    data = blocks(CIRCLE, [[each] for each in np.linspace(-59, 59, 40)], 10)
    found = list(track(data, CIRCLE, sector=(-60, 60), refine="none", step=1))
    assert all(each.outside is None and each.azimuth % 1 == 0 for each in found)


def test_a_sector_still_settles_aliases():
    data = blocks(UCA(4, 0.35), [[each] for each in np.linspace(-40, 40, 100)], 10)
    found = list(track(data, "uca:4:0.35", 1, sector=(-45, 45)))
    assert [each.azimuth[0] for each in found] == pytest.approx(np.linspace(-40, 40, 100), abs=8)


def test_behind_a_line_the_mirrored_half_is_searched():
    data = snapshots(ULA(8).steering([10.0, -50.0]), 10)
    with pytest.warns(UserWarning, match="outside `sector`"):
        found = locate(data, "ula:8", sector=(150, 200))
    assert (*found.azimuth, *found.outside.azimuth) == pytest.approx((170, -130), abs=0.5)


@pytest.mark.parametrize("azimuth", [90, 135, 180, -110])
def test_a_television_behind_the_microphones(azimuth):
    samples = sound([(azimuth, 3)], length=8000)
    with pytest.warns(UserWarning) as said:
        found = locate(samples, MICROPHONES, 1, sector=(-60, 60), **AUDIO)
    assert "outside `sector`" in str(said[0].message)
    assert (*found.significant, *found.azimuth_std) == (False, np.inf)
    assert found.outside.azimuth % 360 == pytest.approx([azimuth % 360], abs=2)


@pytest.mark.parametrize(
    ("speed", "words"),
    [(200, "speed (199|200)"), (3500, "speed 3"), (np.inf, "too great to measure")],
)
def test_a_wave_at_another_speed(speed, words):
    samples = sound([(132, 0)], STATIONS, 50, speed, (1, 5), 1500)
    with pytest.warns(UserWarning, match=f"{words}.* outside `speeds`"):
        found = locate(samples, STATIONS, sample_rate=50, band=(1, 5), speeds=(250, 700))
    assert len(found.azimuth) == 0
    assert 1 / found.outside.speed == pytest.approx([1 / speed], abs=3e-5)


@pytest.mark.parametrize("distance", [0.7, 10.0])
def test_a_source_at_another_distance(distance):
    array = NearFieldArray(ULA(12, 0.05).positions, 0.1, distances=(1, 2))
    data = snapshots(array.steering([20.0], distance=[distance]), 15)
    with pytest.warns(UserWarning, match="outside `distance`"):
        found = locate(data, "ula:12:50mm", frequency=3430, speed=343, distance=(1, 2))
    assert len(found.azimuth) == 0
    assert 1 / found.outside.distance == pytest.approx([1 / distance], abs=0.02)


def test_a_source_above_the_elevations():
    data = snapshots(UCA(8, 0.6).steering([40.0], [65.0]), 15)
    with pytest.warns(UserWarning, match="outside `elevations`"):
        found = locate(data, "uca:8:0.6", elevations=(0, 30))
    assert (len(found.azimuth), *found.outside.elevation) == pytest.approx((0, 65), abs=1)


def test_each_signal_outside_has_its_frequency():
    samples = capture([(-3e5, 6e4, 20, 30), (5e5, 2e5, 15, -140)])
    with pytest.warns(UserWarning, match="outside `sector`"):
        found = locate(samples, RING, signals=True, sector=(-60, 60), **RADIO)
    assert (*found.azimuth, *found.outside.azimuth) == pytest.approx((30, -140), abs=1)
    assert found.outside.frequency == pytest.approx([RADIO["frequency"] + 5e5], abs=1e4)


def test_the_command_prints_them(tmp_path, capsys):
    warnings.simplefilter("always")
    np.save(path := tmp_path / "a.npy", snapshots(CIRCLE.steering([150.0]), 40))
    line = ["estimate", str(path), "--array", "uca:6:0.4", "--sector", "-60", "60"]
    assert main(line) == main([*line, "--json"]) == 0
    printed = capsys.readouterr()
    assert "outside the range, at azimuth_deg: 150.0" in printed.out
    assert '"sources": [], "outside": [{"azimuth_deg": 1' in printed.out
    assert "is outside --sector" in printed.err
