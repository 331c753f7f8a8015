import csv
import io
import json
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from gcb_torch import UCA, ULA
from gcb_torch.cli import estimate, main
from gcb_torch.pipeline.options import METHOD_NAMES, REFINEMENT_NAMES
from gcb_torch.pipeline.plan.method import METHODS, REFINEMENTS
from gcb_torch.readers.pipes import Pipe
from gcb_torch.simulation import simulate_snapshots


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in (("line.npy", ULA(8)), ("ring.npy", UCA(8, 0.6))):
        np.save(name, simulate_snapshots(array.steering(torch.tensor([-20.0, 31.0])), 10.0, 600))

    def run(line, *paths):
        try:
            status = main([*line.split(), *map(str, paths)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def values(output, key="azimuth_deg"):
    return [source[key] for source in json.loads(output)["sources"]]


def test_json_and_table_agree_and_notes_stay_on_stderr(run):
    status, output, notes = run("estimate line.npy --array ula:8 --json")
    assert status == 0
    assert json.loads(output).keys() == {"sources", "noise_power", "explained"}
    assert values(output) == pytest.approx([-20, 31], abs=0.2)
    assert values(output, "elevation_deg") == [None, None]
    assert "sensors along axis 0" in notes
    _, table, notes = run("estimate --array ula:8 line.npy --quiet")
    assert [float(row.split()[1]) for row in table.splitlines()[1:3]] == pytest.approx(
        values(output), abs=1e-3
    )
    assert notes == ""


def test_blocks_as_json_and_csv(run):
    line = "estimate line.npy --array ula:8 --sample-rate 10kHz --block 20ms --hop 100 --heading 0"
    _, output, errors = run(f"{line} --json --progress")
    assert "100%" in errors
    records = output.splitlines()
    assert [json.loads(record)["time_s"] for record in records] == [0, 0.01, 0.02, 0.03, 0.04]
    rows = csv.DictReader(run(f"{line} --csv --max-sources 3")[1].splitlines())
    for row, record in zip(rows, records, strict=True):
        assert float(row["time_s"]) == json.loads(record)["time_s"]
        assert float(row["bearing_deg_2"]) == pytest.approx(329, abs=0.5)
        assert (row["num_sources"], row["azimuth_deg_3"]) == ("2", "")


@pytest.mark.parametrize(
    "options",
    [
        "line.npy --array ula:8",
        "line.npy --array ula:8 --block 50",
        "ring.npy --array uca:8:0.6 --compass",
        "ring.npy --array uca:8:0.6 --elevation --step 5",
    ],
)
def test_plots_mark_the_sources(run, options):
    name, rest = options.split(" ", 1)
    os.link(name, awkward := r"$\cost{$.npy")
    assert run(f"estimate {awkward} {rest} --sources 2 --plot a.png")[0] == 0
    red, green, blue, _ = imread("a.png").T
    marks = (blue - green > 0.2) if "--block" in options else (red - green > 0.5)
    assert marks.sum() > 50


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.npy --array ula:8", "absent.npy: No such file"),
        ("estimate . --array ula:8", "Is a directory"),
        ("estimate line.npy", "--array"),
        ("estimate line.npy --array ula:7", "no axis for 7 sensors"),
        ("estimate line.npy --array uca:8", "uca:N:RADIUS"),
        ("estimate line.npy --array ula:8:3parsec", "with a unit"),
        ("estimate line.npy --array ula:99999999", "at most"),
        ("estimate line.npy --array absent.csv", "no such file"),
        ("estimate line.npy --array ula:8 --sources 8", "at most 7"),
        ("estimate line.npy --array ula:8 --sources 0", "--sources"),
        ("estimate line.npy --array ula:8 --elevation", "one line"),
        ("estimate line.npy --array ula:8 --method oracle", "must be one of"),
        ("estimate ring.npy --array uca:8:0.6 --method root-music", "uniform linear"),
        ("estimate line.npy --array ula:8 --block 10ms", "--sample-rate"),
        ("estimate line.npy --array ula:8 --block 601", "only 600"),
        ("estimate line.npy --array ula:8 --hop 10", "--block"),
        ("estimate line.npy --array ula:8 --speed fast", "light, sound"),
        ("estimate line.npy --array ula:8 --frequency high", "expected Hz"),
        ("estimate line.npy --array ula:8 --channels 0,x", "numbers from 0"),
        ("estimate line.npy --array ula:8 --device abacus", "not available"),
        ("estimate line.npy --array ula:8 --plot a.doc", ".png"),
        ("estimate line.npy --array ula:8 --plot absent/a.png", "folder"),
        ("estimate line.npy --array ula:8 --step 1e-9", "at most"),
        ("estimate line.npy --model ring.npy", "ring.npy"),
        ("estimate line.npy --array ula:8 --json --csv", "not allowed"),
        ("estimate line.npy --array ula:8 --duration 7 --count mdl", "--count greedy"),
        ("guess", "invalid choice"),
    ],
)
def test_bad_input_gets_one_line(run, line, message):
    status, output, errors = run(f"{line} --quiet")
    assert status in (1, 2)
    assert output == ""
    (error,) = errors.splitlines()
    assert error.startswith("error: ")
    assert message in error


def test_a_warning_is_one_line(run):
    np.save("dead.npy", np.load("line.npy") * (np.arange(8) != 5)[:, None])
    status, _, errors = run("estimate dead.npy --array ula:8 --sources 2 --block 100 --quiet")
    assert status == 0
    (warning,) = errors.splitlines()
    assert warning.startswith("warning: dead.npy: channel 5")


def test_help_and_version(run):
    assert run("--version")[:2] == (0, f"gcb-torch {version('gcb-torch')}\n")
    for line in ("--help", "demo --help", "estimate --help"):
        status, output, _ = run(line)
        assert status == 0
        assert "examples:" in output


def test_an_interrupt_leaves_no_traceback(run, monkeypatch):
    def interrupt(argv):
        raise KeyboardInterrupt

    monkeypatch.setattr(estimate, "main", interrupt)
    assert run("estimate") == (130, "", "interrupted\n")


def test_a_closed_pipe_is_silent(run):
    line = "-m gcb_torch estimate line.npy --array ula:8 --sources 1 --refine none --quiet"
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [sys.executable, *line.split()], stdout=writer, stderr=subprocess.PIPE, text=True
    )
    os.close(writer)
    assert result.returncode == 141
    assert "Error" not in result.stderr


def test_help_and_usage_errors_load_no_numerical_library():
    assert set(METHOD_NAMES.split(", ")) == set(METHODS)
    assert set(REFINEMENT_NAMES) == set(REFINEMENTS)
    program = """
import contextlib, sys
from gcb_torch.cli import main
helps = [f"{name} --help" for name in ("estimate", "manifold", "evaluate", "train")]
for line in (*helps, "estimate a.npy --refine best"):
    with contextlib.suppress(SystemExit):
        main(line.split())
sys.exit(len({"torch", "numpy"} & set(sys.modules)))"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stdout.count("examples:")) == (0, 4)
    assert "invalid choice" in result.stderr


def test_a_band_and_signals_in_each_form_of_output(run):
    tones = np.exp(2j * np.pi * np.outer([-0.25, 0.125], np.arange(2048)))
    noise = np.random.default_rng(0).normal(size=(8, 4096)).view(complex)
    np.save("tones.npy", ULA(8).steering([40.0, -10.0]).numpy() @ tones + 0.3 * noise)
    line = "estimate tones.npy --array ula:8 --sample-rate 1MHz --frequency 5.800001GHz"
    assert values(run(f"{line} --band -260k -2.4e5 --json")[1]) == pytest.approx([40], abs=0.3)
    output = run(f"{line} --signals --json --plot a.png")[1]
    assert values(output) == pytest.approx([40, -10], abs=0.3)
    assert values(output, "frequency_hz") == pytest.approx([5799.751e6, 5800.126e6], abs=500)
    assert max(values(output, "bandwidth_hz")) < 30e3
    _, green, blue, _ = imread("a.png")[:, :1000].T  # Without the colour bar.
    assert (blue - green > 0.2).sum() > 50
    rows = list(csv.DictReader(run(f"{line} --signals --csv --block 1024")[1].splitlines()))
    assert [row["block"] for row in rows] == ["0", "0", "1", "1"]
    assert [float(row["azimuth_deg"]) for row in rows] == pytest.approx([40, -10] * 2, abs=0.3)
    table = run(f"{line} --signals --band 0 4e5")[1].splitlines()
    assert float(table[1].split()[1]) == pytest.approx(5800.126e6, abs=500)


def test_a_stream_prints_as_it_goes_and_ends_on_an_interrupt(run, monkeypatch):
    samples, printed = np.load("line.npy").T.astype(np.complex64).tobytes(), io.BytesIO()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(samples)))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed))
    receive = Pipe.receive

    def interrupt_at_the_end(pipe, wait):
        if (data := receive(pipe, wait)) != b"":
            return data
        if wait:
            assert values(printed.getvalue()) == pytest.approx([-20, 31], abs=0.2)
            raise KeyboardInterrupt
        return None

    monkeypatch.setattr(Pipe, "receive", interrupt_at_the_end)
    line = "estimate - --datatype cf32 --array ula:8 --block 600 --json --quiet --plot a.png"
    assert run(line) == (130, "", "interrupted\n")
    assert imread("a.png").std() > 0


def test_demo(run):
    status, output, _ = run("demo")
    assert status == 0
    table = np.array([row.split() for row in output.splitlines()[3:7]], dtype=float)
    assert table[:, 0].tolist() == [-30.1, -20.02, -10.02, 3.02]
    assert abs(table[:, 1:3] - table[:, :1]).max() < 0.5
    assert "estimates per second" in output
    assert imread("gcb_demo.png").std() > 0


def test_radar(run, shared):
    path = shared / "recordings/radar_two_reflectors.mat"
    output = run("estimate --array ula:86 --sources 2 --conjugate --json", path)[1]
    assert values(output) == pytest.approx([0, 7], abs=0.2)
    output = run("estimate --array ula:10 --channels 0-9 --sources 2 --conjugate --json", path)[1]
    assert values(output) == pytest.approx([0, 7], abs=1)


@pytest.mark.slow
def test_lofar(run, shared):
    line = "estimate --frequency 68359375 --speed light --elevation --sources 3 --json --array"
    folder = shared / "recordings"
    _, output, errors = run(line, folder / "lofar_antennas.csv", folder / "lofar_covariance.npy")
    assert values(output) == pytest.approx([-7.63, 150.01, 154.00], abs=1.7)
    assert values(output, "elevation_deg") == pytest.approx([35.16, 68.95, 32.65], abs=1)
    assert "channel 46 (from 0) is dead" in errors


@pytest.mark.parametrize(
    ("name", "truth", "tolerance"),
    [
        ("one_talker_150cm", [180], 3),
        ("two_talkers_150cm", [180, 225], 6),
        ("two_talkers_50cm", [180, 225], 6),
        ("three_talkers_150cm", [180, 225, 270], 8),
    ],
)
def test_speech(run, shared, name, truth, tolerance):
    folder = shared / "recordings/speech"
    line = f"estimate --elevation --sources {len(truth)} --json --array"
    output = run(line, folder / "microphones.csv", folder / f"{name}.wav")[1]
    assert sorted(np.mod(values(output), 360)) == pytest.approx(truth, abs=tolerance)
