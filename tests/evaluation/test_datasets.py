"""Stored trials in each format and layout, and sweeps over them and over every response."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.io import savemat

import gcb_torch as gt
from gcb_torch.evaluation import datasets
from gcb_torch.evaluation.datasets import StoredTrials
from gcb_torch.evaluation.efficiency import efficient_errors
from gcb_torch.evaluation.sweeps import runner
from gcb_torch.evaluation.sweeps.config import parse_sweep
from gcb_torch.evaluation.sweeps.results import accuracy_rows
from gcb_torch.evaluation.sweeps.store import Store
from gcb_torch.simulation import FixedScene, simulate_snapshots

ARRAY = gt.ULA(4)
LINE = {"class_path": "gcb_torch.ULA", "init_args": {"n": 4}}
ANGLES = torch.stack([torch.linspace(-50, -10, 11), torch.linspace(20, 60, 11)], 1)
SNAPSHOTS = simulate_snapshots(
    ARRAY.steering(ANGLES), 100.0, 30, generator=torch.Generator().manual_seed(0)
)
COVARIANCE = SNAPSHOTS @ SNAPSHOTS.mH / 30


def hdf5(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["set/x"], file["set/doa"] = SNAPSHOTS.numpy(), ANGLES.numpy()


WRITERS = {
    "snapshots.npz": lambda path: np.savez(path, snapshots=SNAPSHOTS, angles=ANGLES),
    "time_first.npz": lambda path: np.savez_compressed(path, X=SNAPSHOTS.mT, Y=ANGLES),
    "matlab.mat": lambda path: savemat(
        path, {"R": COVARIANCE.permute(1, 2, 0).numpy(), "theta": ANGLES.T.numpy()}
    ),
    "named.pt": lambda path: torch.save({"covariance": COVARIANCE, "angles": ANGLES}, path),
    "pairs.pt": lambda path: torch.save(list(zip(SNAPSHOTS, ANGLES, strict=True)), path),
    "groups.h5": hdf5,
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_trials(name, streamed, tmp_path, monkeypatch):
    if streamed:
        monkeypatch.setattr(datasets, "KEPT_NUMBERS", 0)
        monkeypatch.setattr(datasets, "READ_NUMBERS", 250)
    WRITERS[name](tmp_path / name)
    stored = pickle.loads(pickle.dumps(StoredTrials(ARRAY, tmp_path / name, conjugate=True)))
    numbers = np.array([0, 2, 3, 4, 5, 6, 10])
    trials = stored.read(numbers)
    torch.testing.assert_close(trials.covariance, COVARIANCE[numbers].conj(), atol=1e-3, rtol=1e-5)
    assert trials.angles.tolist() == ANGLES[numbers].tolist()
    assert trials.num_sources.tolist() == [2] * 7


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"a": SNAPSHOTS, "b": SNAPSHOTS, "angles": ANGLES}, "set `variable` to one of a"),
        ({"snapshots": SNAPSHOTS}, "set `labels`"),
        ({"snapshots": SNAPSHOTS[:, :3], "angles": ANGLES}, r"\(B, 4, L\)"),
        ({"snapshots": SNAPSHOTS, "angles": ANGLES[:5]}, r"`angles` \(5, 2\)"),
        (torch.utils.data.TensorDataset(SNAPSHOTS, ANGLES), "pickled objects are never opened"),
    ],
)
def test_a_file_that_does_not_fit_says_why(content, message, tmp_path):
    torch.save(content, tmp_path / "trials.pt")
    with pytest.raises(ValueError, match=message):
        StoredTrials(ARRAY, tmp_path / "trials.pt")


def test_radians_get_a_warning(tmp_path):
    np.savez(tmp_path / "trials.npz", snapshots=SNAPSHOTS, angles=ANGLES.deg2rad())
    with pytest.warns(UserWarning, match="radians"):
        StoredTrials(ARRAY, tmp_path / "trials.npz")


def swept(folder, **config):
    estimators = {"GCB": {"class_path": "GCB", "init_args": {"refine": "LikelihoodRefinement"}}}
    sweep = parse_sweep({"array": LINE, "estimators": estimators} | config, folder)
    tallies = runner.run_points(sweep.points, Store(folder / "blocks"), torch.device("cpu"), int)
    return {row["estimator"]: row for row in accuracy_rows(sweep, tallies)}


def test_a_sweep_scores_a_part_of_a_file_and_sees_it_change(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "BLOCK_TRIALS", 4)
    path, dataset = (
        tmp_path / "trials.npz",
        {"path": "trials.npz", "part": "test", "test_share": 0.5},
    )
    answers = gt.GCB(ARRAY, 2, refine=gt.LikelihoodRefinement())(COVARIANCE).angles
    for truth in (ANGLES, ANGLES + 1):
        np.savez(path, covariance=COVARIANCE, angles=truth)
        errors = (answers - truth)[StoredTrials(ARRAY, path, test_share=0.5).parts["test"]]
        rows = swept(tmp_path, dataset=dataset)
        assert list(rows) == ["GCB"] and rows["GCB"]["trials"] == 6
        expected = errors.square().mean(1).sqrt().mean().item()
        assert rows["GCB"]["mean_rms_deg"] == pytest.approx(expected, rel=1e-3)


def test_a_sweep_sees_an_estimators_own_table_change(tmp_path):
    path, azimuths = tmp_path / "table.npz", torch.arange(-90.0, 91, 5)
    table = {"class_path": "gcb_torch.io.read_manifold", "init_args": {"path": str(path)}}
    estimators = {"own": {"class_path": "GCB", "init_args": {"array": table, "backend": "torch"}}}
    for turn in (0, 10):
        np.savez(path, azimuths=azimuths, responses=ARRAY.steering(azimuths + turn))
        scene = {"angles": [20], "snr_db": 30}
        rows = swept(tmp_path, trials=2, scene=scene, estimators=estimators)
        assert rows["own"]["rmse_deg"] == pytest.approx(turn, abs=0.3)


def test_an_estimator_is_told_the_middle_of_a_range_of_snapshots(tmp_path):
    scenes = {"num_sources": 1, "num_snapshots": [10, 500]}
    config = {"array": LINE, "random_scenes": scenes, "estimators": {"CGDP": "CGDP"}}
    assert parse_sweep(config, tmp_path).points[0].methods[0].estimator.num_snapshots == 255


POSITIONS = gt.UCA(7, 0.5).positions.tolist()
SWEEPS = {
    "gcb_torch.CoupledArray": ({"array": LINE, "coupling": (torch.eye(4) + 0.1).tolist()}, {}),
    "gcb_torch.PatternedArray": ({"array": LINE, "coefficients": [0.5, 0.5]}, {}),
    "gcb_torch.io.read_manifold": ({"path": "manifold.npz"}, {}),
    "gcb_torch.NearFieldArray": (
        {"positions": gt.ULA(8).positions.tolist(), "distances": [3, 20]},
        {"distance": [4, 8]},
    ),
    "gcb_torch.SlownessArray": (
        {"positions": POSITIONS, "frequency": 300, "speeds": [300, 600]},
        {"speed": [350, 450]},
    ),
    "gcb_torch.SensorArray": ({"positions": POSITIONS, "wavelength": [1.0, 1.3]}, {}),
}


@pytest.mark.parametrize("kind", SWEEPS)
def test_a_sweep_of_any_response_reaches_its_bound(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    azimuths = torch.arange(-90.0, 91, 5)
    np.savez("manifold.npz", azimuths=azimuths, responses=ARRAY.steering(azimuths))
    arguments, scene = SWEEPS[kind]
    rows = swept(
        tmp_path,
        trials=150,
        array={"class_path": kind, "init_args": arguments},
        random_scenes={"num_sources": [0, 1], "azimuth": [-40, 40], "snr_db": 10, **scene},
        faults={"noise_db": 0.1},
    )
    for metric in ("rmse_deg", "mean_rms_deg"):
        assert rows["GCB"][metric] == pytest.approx(rows["CRB"][metric], rel=0.25)


def test_a_bound_that_says_nothing_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="bound is left out"):
        rows = swept(tmp_path, trials=4, scene={"angles": [0, 89.99]})
    assert math.isnan(rows["CRB"]["rmse_deg"]) and math.isnan(rows["CRB"]["mean_rms_deg"])
    assert 0 < rows["CRB"]["rmse_source_0_deg"] < 5


@pytest.mark.parametrize(
    ("angles", "mean"), [([10], (2 / math.pi) ** 0.5), ([-30, 30], math.pi**0.5 / 2)]
)
def test_the_mean_rms_at_the_bound_is_that_of_a_chi_distribution(angles, mean):
    errors, rms = efficient_errors(ARRAY, FixedScene(angles=angles).draw(ARRAY, 1))
    assert rms.item() == pytest.approx(mean * errors[0, 0].item(), rel=1e-3)
