"""Model files."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scenes import assert_angles, drawn, exact
from torch import nn

import gcb_torch as gt

FIXTURES = Path(__file__).parent / "fixtures"
ARRAY, GRID = gt.ULA(6, 0.4), gt.AzimuthGrid(-80, 80, 2)
BAND = gt.SensorArray(ARRAY.positions, [1.0, 1.5])


def network():
    return gt.CovarianceNetwork(6, width=4, depth=1)


MODELS = {
    "unrolled search": lambda: gt.Bartlett(ARRAY, 2, refine=gt.UnrolledLikelihood(2, steps=1)),
    "weighted": lambda: gt.GCB(
        gt.UCA(6, 0.5), 2, weighting=gt.DiagonalWeighting(6), refine=gt.LikelihoodRefinement()
    ).double(),
    "whitened": lambda: gt.GCB(ARRAY, 2, weighting=gt.NoiseWeighting(ARRAY.num_sensors)),
    "sphere": lambda: gt.GCB(
        gt.URA(2, 3), 2, grid=gt.SphereGrid(5, 10, min_azimuth=-90), refine=gt.ParabolicRefinement()
    ),
    "positions": lambda: gt.GCB(
        gt.SensorArray(nn.Parameter(ARRAY.positions.clone())), 2, grid=GRID
    ),
    "wideband": lambda: gt.GCB(BAND, 2, grid=GRID, backend="torch"),
    "audio": lambda: gt.AudioGCB(BAND, 2, grid=GRID),
    "unrolled": lambda: gt.UnrolledGCB(
        ARRAY,
        4,
        refine=gt.LearnedRefinement(2, width=4),
        front=(shared := network()),
        between=[shared, nn.Identity(), nn.Sequential(network(), shared)],
        temperature=0.3,
    ),
    "cyclic": lambda: gt.CyclicGCB(
        ARRAY, 2, sweeps=1, score=gt.LearnedScore(4, 1, min_confidence=0.01), grid=GRID
    ),
    "bartlett": lambda: gt.Bartlett(ARRAY, 2, grid=GRID),
    "capon": lambda: gt.Capon(ARRAY, 2, grid=GRID, loading="auto"),
    "smoothed": lambda: nn.Sequential(gt.SpatialSmoothing(4), gt.MUSIC(gt.ULA(4), 2)),
    "root_music": lambda: gt.RootMUSIC(ARRAY, 2),
    "iaa": lambda: gt.IAA(ARRAY, 2, grid=GRID, max_iterations=3),
    "spice": lambda: gt.SPICE(ARRAY, 2, grid=GRID, max_iterations=3),
    "sbl": lambda: gt.SBL(ARRAY, 2, grid=GRID, max_iterations=3),
    "cgdp": lambda: gt.CGDP(ARRAY, 2, grid=GRID, num_snapshots=20, max_iterations=3),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


@pytest.mark.parametrize("name", MODELS)
def test_a_round_trip_changes_nothing(name, path):
    model = MODELS[name]().eval()
    with torch.no_grad():
        for weights in model.parameters():
            weights += 0.01 * torch.randn_like(weights)
    gt.save(model, path)
    state = torch.get_rng_state()
    loaded = gt.load(path)
    assert torch.equal(state, torch.get_rng_state())
    assert repr(loaded) == repr(model) and not loaded.training
    torch.testing.assert_close(dict(loaded.named_parameters()), dict(model.named_parameters()))
    assert all(weights.requires_grad for weights in loaded.parameters())
    covariance = drawn(BAND if name in ("wideband", "audio") else ARRAY, [-20.0, 30.0], 10, 20)
    results = vars(loaded(covariance)), vars(model(covariance))
    torch.testing.assert_close(*results, rtol=0, atol=0, equal_nan=True)


def test_the_round_trips_cover_every_exported_module(path):
    front_end = gt.WidebandCovariance(8000, band=(500, 2000))
    gt.save(front_end, path)
    assert torch.equal(gt.load(path).frequencies, front_end.frequencies)
    covered = {type(part) for make in MODELS.values() for part in make().modules()}
    exported = [getattr(gt, name) for name in gt.__all__]
    modules = {kind for kind in exported if inspect.isclass(kind) and issubclass(kind, nn.Module)}
    # Estimators, responses, the coarray and the mask go through files in their own tests.
    elsewhere = (gt.Estimator, gt.SensorArray, gt.Coarray, gt.SnapshotMask)
    uncovered = {kind for kind in modules - covered if not issubclass(kind, elsewhere)}
    assert uncovered == {gt.WidebandCovariance, gt.Refinement}


class Loader(nn.Module):
    def __init__(self, level=0.0):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(level))

    def forward(self, covariance):
        return covariance + self.level * torch.eye(6)


def test_a_users_own_network_is_passed_in(path):
    gt.save(gt.UnrolledGCB(ARRAY, 2, between=[Loader(3.0)]), path)
    with pytest.raises(ValueError, match=r"modules=\{'between.0': Loader\(...\)\}"):
        gt.load(path)
    assert gt.load(path, modules={"between.0": Loader()}).between[0].level == 3
    with pytest.raises(ValueError, match="no module of your own at 'front'"):
        gt.load(path, modules={"between.0": Loader(), "front": Loader()})
    with pytest.raises(ValueError, match="Missing key"):
        gt.load(path, modules={"between.0": nn.Linear(2, 2)})


def edited(change):
    def spoil(path):
        content = torch.load(path, weights_only=True)
        change(content)
        torch.save(content, path)

    return spoil


def flip_a_weight(path):
    path.write_bytes(path.read_bytes().replace(bytes(24), bytes(23) + b"\x01"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated or damaged"),
        (flip_a_weight, "truncated or damaged"),
        (lambda path: path.write_bytes(b""), "not a model file"),
        (lambda path: path.write_text("x,y\n0,1\n"), "not a model file"),
        (lambda path: torch.save({"weights": torch.ones(2)}, path), "not a model file"),
        (lambda path: torch.save(nn.Linear(2, 2), path), "pickled objects"),
        (edited(lambda content: content.update(version=2)), "version 2.*upgrade"),
        (edited(lambda content: content.pop("weights")), "lacks 'weights'"),
        (edited(lambda content: content["model"].update({"class": "this.Zen"})), "no class"),
    ],
)
def test_a_wrong_file_gets_one_clear_line(spoil, message, path):
    gt.save(gt.GCB(ARRAY, 2, weighting=gt.DiagonalWeighting(6)), path)
    spoil(path)
    with pytest.raises(ValueError, match=message) as caught:
        gt.load(path)
    assert str(path) in str(caught.value) and "\n" not in str(caught.value)
    assert "this" not in sys.modules


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def fail(content, file):
        file.write(b"half")
        raise OSError("no space left")

    gt.save(gt.GCB(ARRAY, 2), path)
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="no space"):
        gt.save(gt.GCB(ARRAY, 3), path)
    assert gt.load(path).num_sources == 2 and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["model_v1.pt", "checkpoint_v1.ckpt"])
def test_files_of_version_1_give_the_answers_that_they_gave(name):
    """Both are from `gcb-torch train --config tests/fixtures/training_v1.yaml`."""
    estimate = gt.load(FIXTURES / name)(exact(gt.ULA(6), [-21.0, 33.0], 10))
    assert_angles(estimate, [-19.5723, 34.5238], 1e-3)


def test_loading_and_the_losses_need_no_lightning():
    code = (
        "import sys, gcb_torch.training; gcb_torch.load(sys.argv[1]); "
        "assert 'lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, FIXTURES / "checkpoint_v1.ckpt"], check=True)


def test_loading_works_in_inference_mode(path):
    gt.save(gt.GCB(gt.ULA(6), 1, weighting=gt.DiagonalWeighting(6)), path)
    with torch.inference_mode():
        model = gt.load(path)
    assert not any(each.is_inference() for each in model.parameters())


def test_a_compiled_model_with_a_gap_in_its_list_is_saved_as_itself(tmp_path):
    model = gt.UnrolledGCB(ARRAY, 3, between=[None, network()])
    gt.save(torch.compile(model, backend="eager"), tmp_path / "model.pt")
    loaded = gt.load(tmp_path / "model.pt")
    assert loaded.between[0] is None
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())
