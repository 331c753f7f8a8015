"""Compiling all the CPU kernels ahead of their first use."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import torch

from ..covariance import sample_covariance
from ..estimators.iterative.iaa import IAA
from ..geometry.arrays import UCA
from ..kernels import runtime
from ..kernels.jobs import KERNEL_SAMPLES, eigenvalues
from .device_check import ARRAY, METHODS, paper_scene

# Methods that share compiled parts go to one process. The slowest groups come first.
GROUPS = (
    ("GCB, likelihood",),
    ("IAA", "SPICE", "RootMUSIC", "Capon"),
    ("GCB",),
)


def compile_kernels() -> None:
    """Run each method once in both precisions, on several processes."""
    workers = min(len(GROUPS), os.cpu_count() or 1)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_run, GROUPS))


def _run(names: tuple[str, ...]) -> None:
    covariances = paper_scene(2)[0]
    for dtype in (torch.complex64, torch.complex128):
        for name in names:
            method = METHODS[name](ARRAY, 4, backend="numba")
            # UnrolledGCB compiles the refinement without GCB's kernel, which is another group's.
            if getattr(method, "refine", None) is not None:
                method = METHODS["UnrolledGCB"](ARRAY, 4, refine=method.refine, backend="numba")
            with torch.no_grad():
                method(covariances.to(dtype))
        if "IAA" in names:
            with runtime.using("numba"):
                eigenvalues(covariances.to(torch.complex128))
            IAA(UCA(ARRAY.num_sensors, 2.0), 4, max_iterations=1, backend="numba")(covariances)
        if "GCB" in names:
            with runtime.using("numba"):
                sample_covariance(torch.ones(2, 2, KERNEL_SAMPLES, dtype=dtype))
