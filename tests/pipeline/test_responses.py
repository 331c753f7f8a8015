"""Files whose array has a response of its own, or whose distances or speeds are searched."""

import json

import numpy as np
import pytest
import scipy.io
import torch

import gcb_torch as gt
from gcb_torch.cli import main
from gcb_torch.io import locate, measure_manifold, read_manifold, track
from gcb_torch.simulation import simulate_snapshots

AZIMUTHS = np.arange(0.0, 360, 5)
TRUTH = [-70.3, 41.7]


def antenna(wavelength=1.0):
    mixing = torch.randn(6, 6, dtype=torch.complex128, generator=torch.Generator().manual_seed(2))
    bare = gt.SensorArray(gt.UCA(6, 0.4).positions, wavelength)
    return gt.CoupledArray(bare, torch.eye(6) + 0.3 * mixing)


def heard(array, angles, snapshots=500, **extra):
    steering = array.steering(torch.tensor(angles, dtype=torch.float64), **extra)
    return simulate_snapshots(steering, torch.full((len(angles),), 100.0), snapshots).numpy()


def wide(path, table):
    head = "Azimuth (deg);" + ";".join(f"re{n};im{n}" for n in range(1, 7))
    rows = np.c_[AZIMUTHS, np.ascontiguousarray(table.T).view(float)]
    np.savetxt(path, rows[::-1], delimiter=";", header=head, comments="")


def long(path, table):
    lines = [
        f"{n},{azimuth},{20 * np.log10(abs(value))},{np.angle(value, deg=True)}"
        for n, row in enumerate(table)
        for azimuth, value in zip(AZIMUTHS, row, strict=True)
    ]
    path.write_text("\n".join(["antenna,az,gain_db,phase_deg", *lines]), encoding="utf-8-sig")


WRITERS = {
    "a.npz": lambda path, table: np.savez(path, azimuths=AZIMUTHS, responses=table),
    "b.npz": lambda path, table: np.savez(path, az_rad=np.deg2rad(AZIMUTHS), A=table.T),
    "c.mat": lambda path, table: scipy.io.savemat(path, {"theta": AZIMUTHS, "manifold": table}),
    "wide.csv": wide,
    "long.csv": long,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_table_in_each_form_gives_the_true_bearings(name, tmp_path):
    WRITERS[name](path := tmp_path / name, antenna().steering(AZIMUTHS).numpy())
    samples = heard(antenna(), TRUTH)
    assert locate(samples, manifold=path).azimuth == pytest.approx(TRUTH, abs=0.15)
    assert locate(samples, path, 2).azimuth == pytest.approx(TRUTH, abs=0.15)
    assert locate(samples, read_manifold(path), 2).azimuth == pytest.approx(TRUTH, abs=0.15)


def test_a_table_is_interpolated_in_frequency_and_refused_beyond_its_own(tmp_path):
    frequencies = np.array([280e6, 320e6])
    table = antenna(299792458 / frequencies).steering(AZIMUTHS).numpy()
    table = table * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 1, len(AZIMUTHS))))
    path = tmp_path / "table.npz"
    np.savez(path, azimuths=AZIMUTHS, responses=table, frequency_mhz=frequencies / 1e6)
    samples, options = heard(antenna(0.99931), TRUTH), {"manifold": path, "speed": "light"}
    found = locate(samples, "uca:6:400mm", 2, frequency=300e6, **options)
    assert found.azimuth == pytest.approx(TRUTH, abs=0.3)
    with pytest.raises(ValueError, match="covers 280000000 to 320000000 Hz"):
        locate(samples, None, 2, frequency=433e6, **options)


def test_a_lattice_of_both_angles(tmp_path):
    azimuths, elevations = np.arange(0.0, 360, 10), np.arange(0.0, 81, 10)
    table = antenna().steering(*map(np.ravel, np.meshgrid(azimuths, elevations))).numpy()
    table = table.reshape(6, 9, 36).transpose(2, 1, 0)
    np.savez(tmp_path / "both.npz", az=azimuths, el=elevations, steering=table)
    samples = heard(antenna(), [41.7], elevation=33.0)
    found = locate(samples, tmp_path / "both.npz", 1, elevation=True)
    assert [*found.azimuth, *found.elevation] == pytest.approx([41.7, 33], abs=0.5)


def test_the_command_builds_a_table_from_a_turntable(tmp_path, capsys):
    turn, table, scene = (str(tmp_path / name) for name in ("turn.npy", "table.npz", "scene.npy"))
    np.save(turn, np.hstack([heard(antenna(), [each], 200) for each in range(0, 360, 10)]))
    np.save(scene, heard(antenna(), TRUTH))
    flags = ["--block", "200", "--azimuths", "0:350:10", "--array", "uca:6:0.4", "--output", table]
    assert main(["manifold", turn, *flags]) == 0
    assert np.load(table)["version"] == 1
    assert main(["estimate", scene, "--manifold", table, "--json"]) == 0
    sources = json.loads(capsys.readouterr().out)["sources"]
    assert [each["azimuth_deg"] for each in sources] == pytest.approx(TRUTH, abs=0.4)


def sound(array_at, angles, rate=8000, length=8000, **extra):
    """Independent white sources through a wideband response."""
    frequencies = np.fft.rfftfreq(length, 1 / rate)[1:]
    steering = array_at(torch.tensor(343 / frequencies)).steering(angles, **extra)
    spectra = (steering @ torch.randn(len(steering), len(angles), 1, dtype=steering.dtype))[..., 0]
    samples = torch.fft.irfft(torch.nn.functional.pad(spectra.T, (1, 0)))
    return (samples + 0.05 * samples.std() * torch.randn_like(samples)).numpy()


def test_a_wideband_table_from_recordings():
    steps, options = (
        np.arange(0.0, 360, 10),
        {"sample_rate": 8000, "band": (300, 700), "speed": 343},
    )
    recordings = [sound(antenna, [each], length=4000) for each in steps]
    measured = measure_manifold(recordings, steps, "uca:6:400mm", **options)
    found = locate(sound(antenna, TRUTH), measured, 2, **options)
    assert found.azimuth == pytest.approx(TRUTH, abs=1)


@pytest.mark.slow
def test_near_talkers_at_a_long_line(tmp_path):
    positions = gt.ULA(32, 0.03).positions

    def line(wavelength):
        return gt.NearFieldArray(positions, wavelength, distances=(0.3, 10))

    samples = sound(line, [-30.0, 30.0], distance=[0.7, 0.9])
    plot = tmp_path / "near.png"
    found = locate(samples, positions, 2, sample_rate=8000, speed=343, distance=(0.3, 5), plot=plot)
    assert found.azimuth == pytest.approx([-30, 30], abs=0.5)
    assert found.distance == pytest.approx([0.7, 0.9], abs=0.03)
    assert plot.stat().st_size > 10_000


def test_a_distance_has_error_bars_in_json(tmp_path, capsys):
    array = gt.NearFieldArray(gt.ULA(16, 0.05).positions, 0.1, distances=(1, 50))
    np.save(tmp_path / "near.npy", heard(array, [20.0], distance=2.5))
    flags = "--array ula:16:50mm --frequency 3430 --speed 343 --distance 1 50 --json"
    assert main(["estimate", str(tmp_path / "near.npy"), *flags.split()]) == 0
    (source,) = json.loads(capsys.readouterr().out)["sources"]
    assert abs(source["distance_m"] - 2.5) < 3 * source["distance_std_m"] < 0.5


def test_a_source_nearer_than_the_range_searched_gets_a_warning():
    array = gt.NearFieldArray(gt.ULA(16, 0.05).positions, 0.1, distances=(1, 50))
    samples, options = heard(array, [20.0], distance=2.5), {"frequency": 3430, "speed": 343}
    with pytest.warns(UserWarning, match=r"distance 2\.\d+ m is outside `distance`"):
        locate(samples, "ula:16:50mm", distance=(2.8, 50), **options)


def test_infrasound_gives_its_bearing_and_speed(shared, tmp_path):
    pytest.importorskip("obspy")
    files = sorted((shared / "recordings" / "infrasound").glob("BRP*.SAC"))
    options = {"band": (1, 5), "speeds": (250, 700), "compass": True, "start": 420.0}
    found = locate(files, None, 1, duration=10.0, plot=tmp_path / "map.png", **options)
    assert found.bearing == pytest.approx([318], abs=1.5)
    assert found.speed == pytest.approx([371], abs=15)
    blocks = track(files, None, 1, duration=20.0, block=10.0, plot=tmp_path / "t.png", **options)
    assert next(iter(list(blocks))).speed == pytest.approx(found.speed, abs=0.1)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        ("ula:6", {"distance": (1, 5)}, "positions in metres"),
        ("ula:6", {"distance": (5, 1)}, "two positive numbers that rise"),
        ("ula:6", {"speeds": (1, 5), "speed": 3}, "exclude each other"),
        (antenna(), {"channels": [0, 1, 2]}, "must name as many"),
        (antenna([1.0, 2.0]), {}, "not for this recording"),
    ],
)
def test_options_that_cannot_hold_say_why(array, options, message):
    with pytest.raises(ValueError, match=message):
        locate(heard(antenna(), TRUTH), array, 1, **options)


def test_a_table_with_a_hole_or_from_the_future_is_refused(tmp_path):
    long(path := tmp_path / "long.csv", table := antenna().steering(AZIMUTHS).numpy())
    path.write_text(path.read_text("utf-8").rpartition("\n")[0], "utf-8")
    with pytest.raises(ValueError, match="missing or repeated"):
        read_manifold(path)
    np.savez(tmp_path / "new.npz", azimuths=AZIMUTHS, responses=table, version=2)
    with pytest.raises(ValueError, match="newer gcb_torch"):
        read_manifold(tmp_path / "new.npz")
