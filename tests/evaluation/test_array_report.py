"""`gcb-torch array`: each figure against a formula, or against a Monte Carlo run in NumPy."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0

from gcb_torch import UCA, ULA, URA
from gcb_torch.cli import main
from gcb_torch.evaluation import cramer_rao_bound


@pytest.fixture
def report(capsys):
    def run(spec, flags=""):
        assert main(["array", str(spec), *flags.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def at(report, key, azimuth, elevation=None):
    table = report["directions"]
    gaps = abs(np.array(table["azimuth_deg"]) - azimuth)
    gaps += 0 if elevation is None else abs(np.array(table["elevation_deg"]) - elevation)
    assert gaps.min() < 1e-3
    return table[key][gaps.argmin()]


def estimates(array, truth, grid, snr_db=10, snapshots=100, error=0.1):
    """The index of the beamformer's peak, which for one source is the likelihood's."""
    rng = np.random.default_rng(0)
    steering = array.steering(*truth).numpy().T
    gain, phase = np.log(10 ** (0.5 / 20)), np.radians(5)
    faults = rng.normal(size=(*steering.shape, 2)) @ [gain, 1j * phase] / np.hypot(gain, phase)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    signals = 10 ** (snr_db / 20) * normal(len(steering), 1, snapshots)
    samples = (steering * np.exp(error * faults))[..., None] * signals
    samples += normal(*samples.shape)
    covariances = (samples @ samples.conj().swapaxes(1, 2)).reshape(len(samples), -1)
    table = array.steering(*grid).numpy()
    outer = (table.conj()[:, None] * table).reshape(-1, table.shape[1])
    return (covariances.real @ outer.real - covariances.imag @ outer.imag).argmax(1)


def test_a_line_has_the_beam_of_the_dirichlet_kernel(report):
    def pattern(sine):
        return (np.sin(8 * 0.4 * np.pi * sine) / (8 * np.sin(0.4 * np.pi * sine))) ** 2

    found = report("ula:8:40mm", "--frequency 3430 --speed 343")
    assert (found["num_sensors"], found["aperture_wavelengths"]) == (8, pytest.approx(2.8))
    assert found["aperture_m"] == pytest.approx(0.28)
    half = np.degrees(np.arcsin(brentq(lambda sine: pattern(sine) - 0.5, 0.01, 0.3)))
    assert found["beam"]["azimuth_width_deg"] == pytest.approx(2 * half, rel=1e-3)
    lobe = 10 * np.log10(pattern(np.linspace(1 / 3.2, 1, 10_000)).max())
    assert found["beam"]["side_lobe_db"] == pytest.approx(lobe, abs=0.01)
    assert found["worst_pair"]["correlation_db"] == pytest.approx(lobe, abs=0.01)
    assert found["mirror"] == {"normal": [1, 0, 0], "in_view": False}
    assert not found["gross_errors_expected"]


def test_a_dense_circle_has_the_beam_of_the_bessel_function(report):
    beam = report("uca:24:1")["beam"]
    half = 2 * np.arcsin(brentq(lambda x: j0(x) ** 2 - 0.5, 0, 2) / (4 * np.pi))
    assert beam["azimuth_width_deg"] == pytest.approx(2 * np.degrees(half), rel=1e-3)
    assert beam["side_lobe_db"] == pytest.approx(20 * np.log10(-j0(3.8317)), abs=0.01)


def test_a_tiny_array_has_no_lobes(report):
    found = report("uca:4:0.02")
    assert found["beam"]["azimuth_width_deg"] is found["beam"]["side_lobe_db"] is None
    assert found["worst_pair"] is None


@pytest.mark.parametrize(
    ("count", "radius", "ambiguous"), [(4, 0.35, True), (6, 0.6, True), (5, 0.4, False)]
)
def test_the_worst_pair_and_the_gross_errors_of_circles(report, count, radius, ambiguous):
    found, array = report(f"uca:{count}:{radius}"), UCA(count, radius)
    grid = np.arange(-180, 180, 0.25)
    table = array.steering(grid).numpy()
    alike = abs(table.conj().T @ table / count) ** 2
    apart = abs((grid[:, None] - grid + 180) % 360 - 180) > found["beam"]["azimuth_width_deg"]
    pair = array.steering(found["worst_pair"]["azimuth_deg"]).numpy().T
    for correlation in (alike[apart].max(), abs(np.vdot(*pair) / count) ** 2):
        decibels = 10 * np.log10(correlation)
        assert found["worst_pair"]["correlation_db"] == pytest.approx(decibels, abs=0.01)
    assert found["mirror"] is None

    truth = np.linspace(-180, 180, 4000)
    errors = abs((grid[estimates(array, [truth], [grid])] - truth + 180) % 360 - 180)
    assert found["gross_errors_expected"] == ambiguous
    assert found["gross_error_rate"] == pytest.approx((errors > 20).mean(), rel=0.2, abs=1e-3)
    rms = np.sqrt(np.mean(errors[errors < 20] ** 2))
    assert found["median_error_deg"] == pytest.approx(rms, rel=0.05)


@pytest.mark.parametrize(
    ("spec", "array", "snr_db"), [("ula:8", ULA(8), 10), ("ula:8:0.4", ULA(8, 0.4), -16)]
)
def test_gross_errors_from_the_ends_of_a_line_or_from_noise(report, spec, array, snr_db):
    truth, grid = np.linspace(-90, 90, 4000), np.arange(-90, 90.1, 0.25)
    found = grid[estimates(array, [truth], [grid], snr_db)]
    beyond_the_first_null = abs(np.sin(np.radians([found, truth])).T @ [1, -1]) > 1 / (
        8 * array.spacing
    )
    stated = report(spec, f"--snr {snr_db}")["gross_error_rate"]
    assert 0.5 < stated / beyond_the_first_null.mean() < 2


def test_mirror_images_are_named_apart(report):
    found = report("ula:8:0.4", "--sector -180 180")
    assert found["mirror"]["in_view"]
    assert found["worst_pair"]["correlation_db"] < -12
    assert at(found, "gross_error_rate", 30) == pytest.approx(0.5, abs=0.01)


def test_with_noise_alone_the_error_is_the_bound(report):
    found = report("ula:6", "--snr -3 --snapshots 500 --calibration-error 0")
    for azimuth in (0, -45):
        bound = cramer_rao_bound(ULA(6), [float(azimuth)], 10**-0.3, 500).item()
        assert at(found, "error_deg", azimuth) == pytest.approx(bound, rel=0.01)
    assert found["directions"]["error_deg"] == found["directions"]["noise_error_deg"]
    assert found["median_error_deg"] == pytest.approx(bound, rel=0.01)


@pytest.mark.parametrize("azimuth", [0, 60, 80, 86, 90])
def test_the_error_holds_up_to_endfire(report, azimuth):
    grid = np.arange(azimuth - 20, min(azimuth + 20, 90.01), 0.02)
    errors = grid[estimates(ULA(6, 0.4), [np.full(2000, float(azimuth))], [grid])] - azimuth
    stated = at(report("ula:6:0.4"), "error_deg", azimuth)
    assert stated == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.06)


@pytest.mark.slow
def test_both_angles_of_a_plane(report, tmp_path):
    array = URA(3, 4, 0.4)
    found = report("ura:3x4:0.4", f"--elevation --plot {tmp_path / 'plane.png'}")
    assert (tmp_path / "plane.png").read_bytes().startswith(b"\x89PNG")
    assert found["mirror"] == {"normal": [0, 0, 1], "in_view": False}
    for key, line in (("azimuth_width_deg", "ula:3:0.4"), ("elevation_width_deg", "ula:4:0.4")):
        assert found["beam"][key] == pytest.approx(report(line)["beam"]["azimuth_width_deg"])
    bound = cramer_rao_bound(array, [[30.0, 60.0]], 10.0, 100, elevation=True)[0].numpy()
    assert at(found, "noise_error_deg", 30, 60) == pytest.approx(
        np.hypot(*bound * [0.5, 1]), rel=0.01
    )
    for elevation in (0, 45):
        heights = np.arange(max(elevation - 5, 0), elevation + (5 if elevation else 20), 0.2)
        grid = np.reshape(np.meshgrid(np.arange(25, 35, 0.2), heights), (2, -1))
        truth = np.tile([[30.0], [elevation]], 2000)
        errors = grid[:, estimates(array, truth, grid)] - truth
        rms = np.sqrt(np.mean(errors.T**2 @ [np.cos(np.radians(elevation)) ** 2, 1]))
        assert at(found, "error_deg", 30, elevation) == pytest.approx(rms, rel=0.06)


@pytest.mark.slow
def test_a_wall_of_sensors_has_no_false_lobes_at_the_poles(report, tmp_path):
    places = [[0, 0.4 * y, 0.4 * z] for y in range(3) for z in range(2)]
    np.savetxt(tmp_path / "wall.csv", places, delimiter=",")
    found = report(tmp_path / "wall.csv", "--frequency 343 --speed 343 --elevation")
    # Two rows 0.4 wavelengths apart are most alike from straight above and straight below.
    alike = 20 * np.log10(abs(np.cos(0.8 * np.pi)))
    assert found["worst_pair"]["correlation_db"] == pytest.approx(alike, abs=0.01)
    assert sorted(found["worst_pair"]["elevation_deg"]) == pytest.approx([-90, 90], abs=0.1)
    assert found["mirror"] == {"normal": [1, 0, 0], "in_view": False}
    assert at(found, "error_deg", 85, 0) == pytest.approx(at(found, "error_deg", 85, 2.5), rel=0.05)


def test_a_mast_is_a_line_in_elevation(report, tmp_path):
    np.savetxt(tmp_path / "mast.csv", np.outer(range(6), [0, 0, 0.4]), delimiter=",")
    mast = report(tmp_path / "mast.csv", "--frequency 343 --speed 343 --elevation")
    line = report("ula:6:0.4")
    assert mast["beam"]["elevation_width_deg"] == pytest.approx(line["beam"]["azimuth_width_deg"])
    assert mast["directions"]["error_deg"] == pytest.approx(
        line["directions"]["error_deg"], rel=0.02
    )


def test_a_manifold_is_judged_as_the_array_that_it_measures(report, tmp_path):
    azimuths = np.arange(0.0, 360, 3)
    responses = 7 * UCA(6, 0.6).steering(azimuths).numpy()
    np.savez(tmp_path / "table.npz", azimuths=azimuths, responses=responses)
    table = report(tmp_path / "table.npz", f"--plot {tmp_path / 'table.svg'}")
    circle = report("uca:6:0.6")
    assert table["aperture_wavelengths"] is None
    for key in ("azimuth_width_deg", "side_lobe_db"):
        assert table["beam"][key] == pytest.approx(circle["beam"][key], rel=0.01)
    for key in ("median_error_deg", "median_noise_error_deg", "gross_error_rate"):
        assert table[key] == pytest.approx(circle[key], rel=0.02)
    assert "no positions" in (tmp_path / "table.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("uca:4:0.35", "gross errors   expected"),
        ("uca:5:0.4", "gross errors   not expected"),
        ("ula:8", "-90.0° and 90.0°: their steering vectors correlate at 0.00 dB"),
        ("uca:5:0.4 --frequency 1GHz", "warning: --frequency is not used"),
    ],
)
def test_the_report_in_words(capsys, arguments, words):
    assert main(["array", *arguments.split()]) == 0
    assert words in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("triangle", "expected ula:N"),
        ("ula:8:40mm", "pass --frequency and --speed"),
        ("ula:8:40mm --frequency 0 --speed sound", "--frequency"),
        ("ula:8 --elevation", "drop --elevation"),
        ("ula:8 --sector 10 10", "widen --sector"),
        ("uca:5:0.4 --elevations 90 90", "one direction"),
        ("ula:8 --snr nan", "--snr must be"),
        ("ula:8 --snapshots 0", "--snapshots"),
        ("ula:8 --calibration-error -1", "--calibration-error"),
        ("ula:8 --plot beam.txt", "ends in .png"),
        ("uca:64:200 --elevation", "too many beams"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    assert main(["array", *arguments.split()]) == 1
    output, error = capsys.readouterr()
    assert (output, error.count("\n")) == ("", 1)
    assert message in error


def test_the_help_loads_no_pytorch():
    command = [sys.executable, "-X", "importtime", "-m", "gcb_torch", "array", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--calibration-error" in done.stdout
    assert not any(line.split("|")[-1].strip() == "torch" for line in done.stderr.splitlines())
