"""The kernels among threads, workers and broken installations; and graph capture."""

import importlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scenes import PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn

from gcb_torch import GCB, ULA, ParabolicRefinement
from gcb_torch.kernels import jit


@pytest.fixture
def covariance():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield drawn(PAPER_ARRAY, PAPER_ANGLES, PAPER_DB, 125, (4, 100)).to(torch.complex64)
    torch.set_num_threads(threads)


def test_threads_may_share_an_estimator(covariance):
    gcb = GCB(PAPER_ARRAY, 4, backend="numba")
    with ThreadPoolExecutor(4) as pool:
        angles = torch.stack([estimate.angles for estimate in pool.map(gcb, covariance)])
    torch.set_num_threads(1)
    assert_angles(gcb(covariance), angles, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")
def test_forked_workers_after_the_parent_used_threads(covariance):
    gcb = GCB(PAPER_ARRAY, 4, backend="numba")
    expected = gcb(covariance)
    loader = torch.utils.data.DataLoader(
        covariance,
        batch_size=None,
        num_workers=2,
        collate_fn=lambda batch: gcb(batch).angles,
        worker_init_fn=lambda _: torch.set_num_threads(2),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_angles(expected, torch.stack(list(loader)), 0)


def test_the_import_is_light_and_all_works_without_numba():
    program = """
import sys, torch, gcb_torch as gt
heavy = {"numba", "lightning", "matplotlib", "scipy"} & set(sys.modules)
sys.modules["numba"] = None
steering = gt.ULA(8).steering([-20.0, 30.0])
covariance = steering @ steering.mH + torch.eye(8)
estimate = gt.GCB(gt.ULA(8), 2, refine=gt.LikelihoodRefinement(), backend="numba")(covariance)
print(sorted(heavy), estimate.angles.round(decimals=3).tolist())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[] [-20.0, 30.0]\n", done.stderr
    assert done.stderr.count("Numba cannot run") == 1


@pytest.fixture
def compile_afresh(tmp_path, monkeypatch):
    """Imports a small kernel anew, as a later process would."""
    source = "from gcb_torch.kernels.jit import kernel\ndouble = kernel(lambda value: 2 * value)\n"
    (tmp_path / "small_kernel.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jit.config, "CACHE_DIR", "")

    def run():
        sys.modules.pop("small_kernel", None)
        return importlib.import_module("small_kernel").double(21)

    return run


def test_a_kernel_compiles_once_and_survives_a_damaged_cache(compile_afresh, tmp_path, capsys):
    assert compile_afresh() == 42
    assert "compiling" in capsys.readouterr().err
    assert compile_afresh() == 42
    assert capsys.readouterr().err == ""
    for file in tmp_path.glob("__pycache__/*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    assert compile_afresh() == 42
    assert "compiling" in capsys.readouterr().err


def test_a_kernel_runs_with_nowhere_to_cache(compile_afresh, tmp_path, monkeypatch):
    # Permissions do not stop root, but a file where a folder is wanted does.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert compile_afresh() == 42


@pytest.mark.parametrize("refine", [None, ParabolicRefinement()])
def test_compile_and_export_capture_the_whole_graph(refine):
    gcb = GCB(ULA(8), 2, refine=refine)
    covariance = drawn(ULA(8), [-24.0, 31.0], 10.0, 50, (6,)).to(torch.complex64)
    covariance[1] = torch.nan
    expected = gcb(covariance).angles
    assert_angles(torch.compile(gcb, fullgraph=True, backend="eager")(covariance), expected, 1e-3)
    batch = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(gcb, (covariance[:3],), dynamic_shapes=batch).module()
    assert_angles(exported(covariance), expected, 1e-3)
