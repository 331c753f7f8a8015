"""The kernels among threads, workers and broken installations; and graph capture."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scenes import PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn

from gcb_torch import (
    GCB,
    ULA,
    DiagonalWeighting,
    LikelihoodRefinement,
    ParabolicRefinement,
    UnrolledGCB,
)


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


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    program = """
import threading, torch, gcb_torch as gt
torch.set_num_threads(2)
steering = gt.ULA(20).steering([-20.0, 30.0]).cfloat()
batch = (steering @ steering.mH + torch.eye(20)).expand(500, -1, -1)
gcb = gt.GCB(gt.ULA(20), 2, backend="numba")
gcb(batch)
def later():
    threading.main_thread().join()
    print(gcb(batch).angles[-1].round().tolist())
threading.Thread(target=later).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[-20.0, 30.0]\n", done.stderr


@pytest.mark.parametrize(
    "gcb",
    [
        GCB(ULA(8), 2, refine=LikelihoodRefinement()),
        UnrolledGCB(ULA(8), 2, refine=ParabolicRefinement(), weighting=DiagonalWeighting(8)),
    ],
    ids=["likelihood", "learnable"],
)
@pytest.mark.slow
def test_compile_and_export_capture_the_whole_graph(gcb):
    covariance = drawn(ULA(8), [-24.0, 31.0], 10.0, 50, (6,)).to(torch.complex64)
    covariance[1] = torch.nan
    expected = gcb(covariance).angles
    assert_angles(torch.compile(gcb, fullgraph=True, backend="eager")(covariance), expected, 1e-3)
    batch = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(gcb, (covariance[:3],), dynamic_shapes=batch).module()
    assert_angles(exported(covariance), expected, 1e-3)
