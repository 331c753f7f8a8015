"""The import direction, the public names, and the version."""

import ast
import importlib
import inspect
import re
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

import gcb_torch

ROOT = Path(__file__).resolve().parents[1]

# From the bottom up. A part may import its own layer and those below.
LAYERS = [
    "_utils configs estimate",
    "geometry",
    "search",
    "kernels",
    "covariance impulses refinement layers",
    "estimators",
    "beamforming functional",
    "inference calibration readers audio simulation",
    "saving _public __init__",
    "training evaluation pipeline io",
    "cli __main__",
]
TIERS = {part: tier for tier, layer in enumerate(LAYERS) for part in layer.split()}

PUBLIC = {
    "": """AudioGCB AzimuthGrid Bartlett CGDP Capon CovarianceNetwork DiagonalWeighting Estimate GCB
        IAA LearnedRefinement LikelihoodRefinement MUSIC ParabolicRefinement RootMUSIC SBL SPICE
        SensorArray SoundSummary SpatialSmoothing SphereGrid Status UCA ULA URA UnrolledGCB
        WidebandCovariance audio_grid beamformer_weights count_sources functional load
        sample_covariance
        robust_covariance save ESPRIT Estimator GridlessEstimator Observation Peaks
        Refinement Sources find_sources Coarray CoupledArray DistanceGrid MeasuredArray
        NearFieldArray PatternedArray SlownessArray SpeedGrid UnrolledLikelihood
        CyclicGCB LearnedScore
        device_limits Calibration calibrate NoiseWeighting SnapshotMask""",
    ".functional": "gcb",
    ".io": """Bearings Recording Stream locate open_recording read_positions track measure_manifold
        read_manifold""",
    ".simulation": """ArrayFaults FaultyArray FixedScene RandomScenes Trials model_covariance
        simulate_covariance simulate_snapshots""",
    ".evaluation": """angle_errors cramer_rao_bound misdetected pair_greedily pair_optimally rmse
        rmse_per_source standard_errors Assessment assess""",
    ".training": """EstimatorModule LossWeights SceneDataModule StoredDataModule TensorBoardReport
        pick_loss
        huber_angle_loss likelihood_loss rms_angle_loss spectrum_loss subspace_loss
        spurious_loss clip_item_gradients""",
}


def imported_parts(file, package):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("gcb_torch."))


def test_imports_point_one_way():
    upward, checked = [], 0
    for file in [*ROOT.glob("gcb_torch/**/*.py"), *ROOT.glob("training/*.py")]:
        path = file.relative_to(ROOT).with_suffix("").parts
        path = path if path[0] == "gcb_torch" else ("gcb_torch", *path)
        for part in imported_parts(file, ".".join(path[:-1])):
            checked += 1
            if TIERS.get(part, TIERS["__init__"]) > TIERS[path[1]]:
                upward.append(f"{'.'.join(path)} imports {part}")
    assert checked > 100
    assert upward == []


def test_the_readers_know_no_estimator():
    parts = set()
    for file in ROOT.glob("gcb_torch/readers/**/*.py"):
        parts.update(imported_parts(file, ".".join(file.parent.relative_to(ROOT).parts)))
    assert parts <= {"readers", "_utils", "geometry"}


def test_only_the_command_names_flags():
    files = [file for file in ROOT.glob("gcb_torch/**/*.py") if file.parent.name != "cli"]
    naming = [file.name for file in files if re.search(r"--[a-z]", file.read_text("utf-8"))]
    assert len(files) > 100
    assert naming == []


@pytest.mark.parametrize("package", PUBLIC)
def test_the_public_names_are_these_and_are_documented(package):
    module = importlib.import_module(gcb_torch.__name__ + package)
    assert sorted(module.__all__) == sorted(PUBLIC[package].split())
    assert gcb_torch.__version__ == version("gcb-torch")
    assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


@pytest.mark.parametrize("package", PUBLIC)
def test_the_reference_has_every_public_name(package):
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = set(re.findall(r"^::: (?:gcb_torch)?\.?(\S+)$", text, re.MULTILINE))
    wanted = {f"{package}.{name}"[1:] for name in PUBLIC[package].split()}
    assert wanted - listed <= {"functional"}


def test_the_citation_and_the_changelog_name_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == gcb_torch.__version__
    assert f"\n## {gcb_torch.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
