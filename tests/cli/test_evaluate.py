import csv
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import gcb_torch
from gcb_torch.cli.evaluate import main
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.evaluation.sweeps import runner, store, sweep

BASE = {
    "trials": 60,
    "array": {"class_path": "gcb_torch.ULA", "init_args": {"n": 8}},
    "scene": {"angles": [-20.03, 15.02], "num_snapshots": 50},
    "sweep": {"key": "scene.snr_db", "values": [-15, 5]},
    "estimators": {"GCB": {"class_path": "gcb_torch.GCB", "init_args": {"backend": "torch"}}},
}
OWN_CLASSES = """
import torch

class Guess:
    def __init__(self, num_sources, angle=0.0):
        self.angles = torch.tensor([angle] + [torch.nan] * (num_sources - 1))

    def __call__(self, covariance):
        covariance.zero_()
        return self.angles.expand(len(covariance), -1)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    sys.modules.pop("own_classes", None)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(sweep, "save_plot", lambda *_: None)


def run(*flags, **changes):
    config = {key: value for key, value in (BASE | changes).items() if value is not None}
    Path("mine.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    main(["--config", "mine.yaml", *flags])
    return list(csv.DictReader(Path("results/mine.csv").read_text("utf-8").splitlines()))


def column(rows, estimator, name="rmse_deg"):
    return [float(row[name]) for row in rows if row["estimator"] == estimator]


def test_a_sweep_writes_csv_plots_and_a_table(capsys):
    name = "=SUM($A$1) \\bad_$"
    rows = run(estimators={name: BASE["estimators"]["GCB"]}, report={"title": "$\\nope$"})
    bounds = [
        cramer_rao_bound(gcb_torch.ULA(8), [-20.03, 15.02], 10 ** (snr / 10), 50).norm().item()
        for snr in (-15, 5)
    ]
    assert column(rows, "CRB") == pytest.approx(bounds)
    assert column(rows, "'" + name)[1] == pytest.approx(bounds[1], rel=0.3)
    assert column(rows, "'" + name, "misdetection_percent")[0] > 0
    assert Path("results/mine.png").read_bytes().startswith(b"\x89PNG")
    assert Path("results/mine.pdf").read_bytes().startswith(b"%PDF")
    output = capsys.readouterr()
    assert name in output.out
    assert "120/120" in output.err


def test_own_classes_and_model_files_get_the_same_trials(no_plots):
    Path("own_classes.py").write_text(OWN_CLASSES)
    gcb_torch.save(gcb_torch.GCB(gcb_torch.ULA(8), 2, backend="torch"), "model.pt")
    guess = {"class_path": "own_classes.Guess", "init_args": {"angle": 14.02}}
    estimators = {"guess": guess, "file": {"model": "model.pt"}, **BASE["estimators"]}
    rows = run(estimators=estimators)
    assert column(rows, "guess") == pytest.approx([(1 + 90**2) ** 0.5] * 2)
    assert column(rows, "guess", "sources_not_found") == [60, 60]
    assert column(rows, "guess", "misdetection_percent") == [100, 100]
    assert column(rows, "file") == column(rows, "GCB") == column(run("--fresh"), "GCB")

    Path("own_classes.py").write_text(OWN_CLASSES.replace("[angle]", "[angle + 1]"))
    del sys.modules["own_classes"]
    gcb_torch.save(gcb_torch.GCB(gcb_torch.ULA(8), 1, backend="torch"), "model.pt")
    edited = run(estimators=estimators)
    assert column(edited, "guess") == pytest.approx([90, 90])
    assert column(edited, "file", "sources_not_found") == [60, 60]


def test_an_interrupted_run_resumes_and_repeats_nothing(no_plots, monkeypatch):
    monkeypatch.setattr(runner, "BLOCK_TRIALS", 25)
    score, calls = runner._score, []

    def counted(point, trials, method, device):
        calls.append(method.name)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return score(point, trials, method, device)

    monkeypatch.setattr(runner, "_score", counted)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert not Path("results/mine.csv").exists()
    resumed = run()
    assert len(calls) == 6 + 1
    run(estimators=BASE["estimators"] | {"new": "gcb_torch.Bartlett"})
    assert calls[7:] == ["new"] * 6
    assert run("--fresh") == resumed != run(seed=1)

    blocks = list(Path("results/blocks").iterdir())
    for path in blocks:
        path.write_text(path.read_text()[:40])
    assert run() == resumed
    for path in blocks:
        path.write_text(json.dumps({"version": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        run()


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(no_plots):
    coarse = {"class_path": "gcb_torch.AzimuthGrid", "init_args": {"start": -60, "stop": 60}}
    coarse["init_args"]["step"] = 1
    entry = {"class_path": "gcb_torch.GCB", "init_args": {"backend": "torch", "grid": coarse}}
    run(trials=5100, estimators={"GCB": entry})
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = "gcb_torch evaluate --config mine.yaml --output two"
    finished = subprocess.run(
        [sys.executable, "-m", *launcher.split(), "-m", *command.split()],
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("mine: RMSE") == 1
    assert Path("two/mine.csv").read_bytes() == Path("results/mine.csv").read_bytes()


def test_any_key_can_be_swept(no_plots):
    scene = BASE["scene"] | {"snr_db": 10}
    sensors = run(scene=scene, sweep={"key": "array.init_args.n", "values": [4, 12]})
    assert column(sensors, "GCB")[0] > 2 * column(sensors, "GCB")[1]
    angles = run(scene=scene, sweep={"key": "scene.angles.1", "values": [10, 70]})
    assert column(angles, "CRB")[1] > 2 * column(angles, "CRB")[0]
    faults = run(scene=scene, sweep={"key": "faults.phase_deg", "values": [0, 30]})
    assert column(faults, "GCB")[1] > 2 * column(faults, "GCB")[0]
    loading = {"key": "estimators.*.init_args.loading", "values": [0, "auto"]}
    few = scene | {"num_snapshots": 4}
    rows = run(scene=few, sweep=loading, estimators={"Capon": "gcb_torch.Capon"})
    assert column(rows, "Capon", "bad_statuses") == [60, 0]


def test_a_wideband_array_in_two_angles_comes_near_its_bound():
    positions = gcb_torch.URA(3, 3).positions.tolist()
    grid = {"class_path": "gcb_torch.SphereGrid", "init_args": {"step": 4}}
    arguments = {"grid": grid, "refine": "gcb_torch.ParabolicRefinement", "backend": "torch"}
    rows = run(
        array={
            "class_path": "gcb_torch.SensorArray",
            "init_args": {"positions": positions, "wavelength": [1.0, 1.3]},
        },
        scene={"angles": [[179.5, 55]], "snr_db": -3},
        sweep=None,
        estimators={"GCB": {"class_path": "gcb_torch.GCB", "init_args": arguments}},
    )
    assert column(rows, "GCB") == pytest.approx(column(rows, "CRB"), rel=0.2)


def test_random_scenes_with_differing_counts(no_plots):
    scenes = {"num_sources": [1, 2], "min_separation": 40, "num_snapshots": [20, 40]}
    axis = {"key": "random_scenes.snr_db", "values": [0]}
    rows = run(scene=None, random_scenes=scenes, sweep=axis)
    assert column(rows, "GCB") == pytest.approx(column(rows, "CRB"), rel=0.25)


def test_smoothing_in_front_lets_music_find_coherent_sources(no_plots):
    smoothed = {
        "class_path": "gcb_torch.MUSIC",
        "init_args": {"array": {"class_path": "gcb_torch.ULA", "init_args": {"n": 6}}},
        "preprocess": {
            "class_path": "gcb_torch.SpatialSmoothing",
            "init_args": {"subarray_size": 6},
        },
    }
    rows = run(
        scene={"angles": [0, 12], "correlated": [0, 1]},
        sweep={"key": "scene.snr_db", "values": [15]},
        estimators={"plain": "gcb_torch.MUSIC", "smoothed": smoothed},
    )
    assert column(rows, "smoothed")[0] < 1 < column(rows, "plain")[0]


def test_timing_reports_both_ways_of_calling():
    rows = run("--trials", "2", report={"metric": "time"})
    assert [row["trials"] for row in rows] == ["2", "2"]
    assert all(float(row[f"seconds_{way}"]) > 0 for row in rows for way in ("alone", "batched"))


def estimator(**arguments):
    return {"estimators": {"mine": {"class_path": "gcb_torch.GCB", "init_args": arguments}}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trails": 5}, "'trails'; did you mean 'trials'"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"pairing": "best"}, "pairing"),
        ({"array": None}, "'array' is missing"),
        ({"array": {"class_path": "gcb_torch.ULA", "init_arg": {}}}, "array: .*'init_arg'"),
        ({"array": {"class_path": "ULA", "init_args": {"n": 8, "spaceing": 1}}}, "'spaceing'"),
        ({"scene": {"angles": [0], "snapshots": 5}}, "scene: .*did you mean 'num_snapshots'"),
        ({"scene": {"angles": [0], "num_snapshots": "many"}}, "scene: .*num_snapshots"),
        ({"scene": {"angles": [0], "relative_db": [1, 2]}}, "scene: relative_db"),
        ({"scene": {"snr_db": 0}}, "scene: .*angles"),
        ({"scene": {"angles": [[0, 10]]}}, "estimators.GCB: .*SphereGrid"),
        ({"faults": {"gain": 1}}, "faults: .*'gain'"),
        ({"sweep": {"key": "scene.snr", "values": [1]}}, "'snr'; did you mean 'snr_db'"),
        ({"sweep": {"key": "snr_db", "values": [1]}}, "sweep.key"),
        ({"sweep": {"key": "scene.angles.2", "values": [1]}}, "sweep.key"),
        ({"sweep": {"key": "scene.snr_db", "values": []}}, "sweep: values"),
        ({"report": {"metric": "mse"}}, "report: .*metric"),
        ({"report": {"paper": "9z"}}, "report.paper"),
        ({"estimators": ["gcb_torch.GCB"]}, "estimators must give each a name"),
        ({"estimators": {"mine": "gcb_torch.GBC"}}, "estimators.mine: .*gcb_torch.GBC"),
        (estimator(refin=None), "estimators.mine: .*'refin'; did you mean 'refine'"),
        (estimator(grid={"class_path": "SphereGrid", "init_args": {"stp": 1}}), "grid.*'stp'"),
    ],
)
def test_a_mistake_is_one_line_that_names_its_key(changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(**changes)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "abacus"], "abacus.* not available"),
        (["--estimators", "ESPRIT"], "it has 'GCB'"),
    ],
)
def test_a_wrong_flag_is_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        run(*flags)


def test_an_edit_to_a_method_of_ours_outdates_the_stored_results(no_plots, monkeypatch, tmp_path):
    package = shutil.copytree(
        Path(gcb_torch.__file__).parent,
        tmp_path / "copy",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    monkeypatch.setattr(store, "__file__", str(package / "evaluation/sweeps/store.py"))

    def blocks_after_editing(file):
        with (package / file).open("a") as source:
            source.write("# An edit.\n")
        run()
        return len(list(Path("results/blocks").iterdir()))

    first = blocks_after_editing("cli/demo.py")
    assert blocks_after_editing("pipeline/plots.py") == first
    assert blocks_after_editing("search/greedy.py") == 2 * first


def test_a_new_method_needs_only_its_export(no_plots):
    rows = run(estimators={"ESPRIT": "gcb_torch.ESPRIT"})
    assert column(rows, "ESPRIT")[-1] < 1.5 * column(rows, "CRB")[-1]  # Above the threshold SNR.
