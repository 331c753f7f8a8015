"""Kernels are compiled once, in the background if need be, and never served stale."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scenes import assert_angles, drawn

import gcb_torch as gt
from gcb_torch.kernels import jobs, runtime
from gcb_torch.kernels.cpu import background, cache

SOURCE = """
from gcb_torch.kernels.cpu.jit import kernel
@kernel
def scale(start, stop, values):
    for index in range(start, stop):
        values[index] *= {}
"""


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Imports a small kernel anew, as a later process would, and gives what runs it."""
    (tmp_path / "small_kernel.py").write_text(SOURCE.format(2))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache.config, "CACHE_DIR", str(tmp_path))

    def load():
        sys.modules.pop("small_kernel", None)
        cache._STAMPS.pop(tmp_path / "small_kernel.py", None)
        kernel = importlib.import_module("small_kernel").scale

        def run():
            runtime.run(kernel, 1, 1, values := np.array([21.0]))
            return values[0]

        return run

    return load


def test_a_kernel_compiles_once_and_survives_a_damaged_cache(afresh, tmp_path, capsys):
    assert afresh()() == 42
    assert "compiling" in capsys.readouterr().err
    assert afresh()() == 42
    assert capsys.readouterr().err == ""
    for damage in (lambda old: old[:20], lambda old: old[:600] + bytes(600) + old[1200:]):
        for file in tmp_path.glob("gcb_torch/*/*/*.nbc"):
            file.write_bytes(damage(file.read_bytes()))
        assert afresh()() == 42
        assert "compiling" in capsys.readouterr().err


def test_a_cache_that_was_built_into_an_image_is_used(afresh, tmp_path, monkeypatch, capsys):
    """There it cannot be written, and it belongs to another user."""
    tmp_path.joinpath("gcb_torch").mkdir(0o755)
    assert afresh()() == 42
    capsys.readouterr()
    assert all(each.stat().st_mode & 0o004 for each in tmp_path.glob("gcb_torch/*"))
    monkeypatch.setattr(cache, "_is_writable", lambda _: False)
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK and Path(path).exists())
    assert afresh()() == 42
    assert capsys.readouterr().err == ""


def test_an_upgrade_under_an_open_process_leaves_no_stale_code(afresh, tmp_path):
    old = afresh()
    (tmp_path / "small_kernel.py").write_text(SOURCE.format(10))
    assert old() == 42
    assert afresh()() == 210


def test_a_failed_write_leaves_nothing_behind(afresh, tmp_path, monkeypatch):
    def full_disk(source, target):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert afresh()() == 42
    assert list(tmp_path.glob("gcb_torch/*")) == []


def test_a_kernel_runs_with_nowhere_to_cache(afresh, monkeypatch):
    monkeypatch.setattr(cache, "_root", lambda _: None)
    assert afresh()() == 42


def test_auto_compiles_in_a_child(afresh, tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "always_wait", False)
    run = afresh()
    with pytest.raises(runtime.NotReady):
        run()
    while background.is_busy():
        time.sleep(0.05)
    assert run() == 42
    assert len(list(tmp_path.glob("gcb_torch/*"))) == 1


@pytest.mark.slow
def test_a_program_that_ends_at_once_still_gets_its_kernel(afresh, tmp_path, monkeypatch):
    program = """
import contextlib, numpy, small_kernel
from gcb_torch.kernels import runtime
with contextlib.suppress(runtime.NotReady):
    runtime.run(small_kernel.scale, 1, 1, numpy.ones(1))
"""
    ended = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")
    for _ in range(1200):
        if not list(tmp_path.glob("gcb_torch/*.compiling")):
            break
        time.sleep(0.1)
    monkeypatch.setattr(runtime, "always_wait", False)
    assert afresh()() == 42


def test_only_one_process_compiles_a_kernel_until_its_claim_is_stale(tmp_path):
    claim = tmp_path / "kernel.compiling"
    assert [background._claim(claim), background._claim(claim)] == [True, False]
    os.utime(claim, (0, time.time() - 2 * background.STALE_CLAIM))
    assert background._claim(claim)


@pytest.mark.parametrize("kind", [gt.GCB, gt.Capon, gt.RootMUSIC, gt.IAA])
@pytest.mark.parametrize("likelihood", [False, True])
def test_pytorch_answers_until_a_kernel_is_ready(kind, likelihood, monkeypatch):
    def not_ready(*_):
        raise runtime.NotReady

    monkeypatch.setattr(cache.Kernel, "code_for", not_ready)
    gridded = likelihood and kind is not gt.RootMUSIC
    options = {"refine": gt.LikelihoodRefinement()} if gridded else {}
    covariance = drawn(gt.ULA(8), [-24.0, 31.0], 10.0, 500, (3,))
    assert_angles(kind(gt.ULA(8), 2, **options)(covariance), [-24, 31], 0.5)


@pytest.mark.parametrize(("sensors", "length"), [(20, 125), (3, 700), (17, 1)])
def test_the_covariance_kernel_is_the_rounded_exact_product(sensors, length):
    snapshots = torch.randn(2**18 // (sensors * length) + 1, sensors, length, dtype=torch.complex64)
    snapshots = (snapshots + 1e3 * snapshots[:, :1]).conj()
    exact = snapshots[-9:].cdouble() @ snapshots[-9:].cdouble().mH / length
    found = gt.sample_covariance(snapshots)[-9:]
    torch.testing.assert_close(found, exact.cfloat(), rtol=1.3e-7, atol=1e-7)


@pytest.mark.parametrize(("sensors", "length"), [(2, 9), (7, 3), (20, 125)])
def test_the_eigenvalue_and_compression_kernels_agree_with_lapack(sensors, length):
    covariance = gt.sample_covariance(torch.randn(11, 1, sensors, length, dtype=torch.complex128))
    torch.testing.assert_close(jobs.eigenvalues(covariance), torch.linalg.eigvalsh(covariance))
    covariance = covariance / covariance.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
    ceiling = torch.logspace(-5, 15, 11, dtype=torch.float64)[:, None]
    expected = torch.linalg.eigvalsh(covariance)
    expected = expected / (1 + expected / ceiling[..., None])
    found = torch.linalg.eigvals(jobs.compress(covariance, ceiling)).real.sort().values
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-9)
