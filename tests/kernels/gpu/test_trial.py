"""How `"auto"` comes to trust the GPU's kernels, with stand-ins for them. No Triton is needed."""

import functools
import subprocess
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from scenes import drawn
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.kernels import runtime
from gcb_torch.kernels.gpu import trial

ARRAY, GRID = gt.ULA(8), gt.AzimuthGrid(-90, 90, 1)
API = "gcb_torch.kernels.gpu.api"


@pytest.fixture
def gpu(monkeypatch):
    """The CPU as a GPU whose kernels are PyTorch's own. Tests set their fault and their time."""
    gpu = SimpleNamespace(fault=lambda result: result, seconds=0.5, calls=[])

    def stand_in(name, reference):
        def kernel(problem, *rest):
            gpu.calls.append(problem.covariance)
            with runtime.using("torch"):
                return gpu.fault(reference(problem, *rest))

        kernel.__name__ = name
        return kernel

    def seconds(work, _):
        before = len(gpu.calls)
        work()
        return gpu.seconds if len(gpu.calls) > before else 1.0

    kernels = {name: stand_in(name, each) for name, each in trial.REFERENCES.items()}
    monkeypatch.setitem(sys.modules, API, SimpleNamespace(**kernels))
    monkeypatch.setattr(runtime, "_load", runtime._load.__wrapped__)
    runs = functools.cache(runtime._triton_runs.__wrapped__)
    for name, changes in (("numba", {"reads": lambda _: False}), ("triton", {"runs": runs})):
        backend = runtime.BACKENDS[name]._replace(**{"reads": lambda _: True} | changes)
        monkeypatch.setitem(runtime.BACKENDS, name, backend)
    for name, fresh in {"_failed": set(), "_agreeing": set(), "_faster": {}}.items():
        monkeypatch.setattr(trial, name, fresh)
    monkeypatch.setattr(trial, "_seconds", seconds)
    return gpu


def kernel_calls(gpu, items=3, backend="auto"):
    """How often a new estimator calls a kernel. Whatever they do, its answer must be right."""
    covariance = drawn(ARRAY, [-20.0, 30.0], 10.0, 100, (items,)).cfloat()
    expected = gt.GCB(ARRAY, 2, grid=GRID, backend="torch")(covariance)
    gpu.calls.clear()
    assert_close(vars(gt.GCB(ARRAY, 2, grid=GRID, backend=backend)(covariance)), vars(expected))
    return len(gpu.calls)


def raising(error):
    def fault(_):
        raise error

    return fault


@pytest.mark.filterwarnings("error")
def test_kernels_that_agree_and_are_faster_are_tried_once_and_kept(gpu):
    # Two scenes, the timing, and the call itself.
    assert kernel_calls(gpu) == 4
    assert kernel_calls(gpu) == 1


@pytest.mark.filterwarnings("error")
def test_slower_kernels_are_left_out_only_for_that_kind_of_call(gpu):
    gpu.seconds = 2.0
    assert kernel_calls(gpu) > 0
    assert kernel_calls(gpu) == 0
    gpu.seconds = 0.5
    assert [kernel_calls(gpu, 40), kernel_calls(gpu, 41), kernel_calls(gpu)] == [2, 1, 0]


@pytest.mark.parametrize(
    "fault",
    [
        lambda result: replace(result, angles=result.angles + 0.02),
        lambda result: replace(result, powers=result.powers * 1.002),
        lambda result: replace(result, noise_power=result.noise_power * torch.nan),
        lambda result: replace(result, status=result.status * 0),
        lambda result: replace(result, found=~result.found),
        raising(RuntimeError("ptxas failed\nwith a long log")),
    ],
)
def test_a_wrong_answer_or_an_error_falls_back_with_one_note(gpu, fault):
    gpu.fault = fault
    with pytest.warns(UserWarning, match=r"Triton kernels failed on cpu \(.*\); using") as notes:
        assert [kernel_calls(gpu), kernel_calls(gpu), kernel_calls(gpu, 40)] == [1, 0, 0]
    assert len(notes) == 1


def test_a_launch_that_fails_after_the_trial_falls_back_too(gpu):
    kernel_calls(gpu)
    gpu.fault = raising(RuntimeError("launch failed"))
    with pytest.warns(UserWarning, match="launch failed") as notes:
        assert [kernel_calls(gpu), kernel_calls(gpu)] == [1, 0]
    assert len(notes) == 1


@pytest.mark.parametrize("backend", ["auto", "triton"])
def test_without_triton_there_is_one_note(gpu, backend, monkeypatch):
    monkeypatch.setitem(sys.modules, API, None)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    with pytest.warns(UserWarning, match="Triton cannot run") as notes:
        assert [kernel_calls(gpu, backend=backend) for _ in range(2)] == [0, 0]
    assert len(notes) == 1


@pytest.mark.filterwarnings("error")
def test_a_lack_of_memory_condemns_no_kernel(gpu):
    harmless, gpu.fault = gpu.fault, raising(torch.OutOfMemoryError())
    kernel_calls(gpu)
    gpu.fault = harmless
    assert kernel_calls(gpu) == 4


def test_a_trial_waits_until_it_may_wait(gpu):
    with gt.device_limits(wait=False):
        assert kernel_calls(gpu) == 0
    kernel_calls(gpu)
    with gt.device_limits(wait=False):
        assert kernel_calls(gpu) == 1


@pytest.mark.parametrize(
    ("refine", "calls"), [(gt.ParabolicRefinement(), 4), (gt.LikelihoodRefinement(), 8)]
)
def test_a_trial_draws_no_random_number_and_leaves_gradients_alone(gpu, refine, calls):
    covariance = drawn(ARRAY, [-20.0, 30.0], 10.0, 100, (3,)).cfloat().requires_grad_()
    state, gradients = torch.get_rng_state(), []
    for backend in ("auto", "torch"):
        method = gt.GCB(ARRAY, 2, grid=GRID, refine=refine, backend=backend)
        with warnings.catch_warnings(action="error"), gt.device_limits(exhaustive=False):
            gradients += torch.autograd.grad(method(covariance).angles.sum(), covariance)
    assert len(gpu.calls) == calls and torch.equal(torch.get_rng_state(), state)
    assert_close(*gradients)


def test_by_name_there_is_no_trial_and_errors_are_raised(gpu):
    assert kernel_calls(gpu, backend="triton") == 1
    gpu.fault = raising(RuntimeError("launch failed"))
    with pytest.raises(RuntimeError, match="launch failed"):
        kernel_calls(gpu, backend="triton")


def test_the_clock_takes_the_best_time_after_the_first(monkeypatch):
    ticks = iter([0, 1, 10, 15, 20, 23, 30, 34])
    monkeypatch.setattr(trial, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    assert trial._seconds(lambda: None, torch.device("cpu")) == 3


def test_by_name_a_cpu_tensor_is_refused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match='needs a CUDA tensor, got one on cpu: use "auto"'):
        gt.GCB(ARRAY, 2, backend="triton")(torch.eye(8))


@pytest.mark.triton
def test_work_on_the_cpu_never_loads_triton():
    program = """
import sys, torch, gcb_torch as gt
with gt.device_limits(wait=False):
    gt.GCB(gt.ULA(8), 2, refine=gt.LikelihoodRefinement())(torch.eye(8))
assert "triton" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
