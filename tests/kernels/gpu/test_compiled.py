"""Every variant of every Triton kernel, compiled for two kinds of GPU with no driver."""

import re
from types import SimpleNamespace

import pytest
import torch

import gcb_torch as gt
from gcb_torch.kernels import runtime

pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(runtime.interpreting(), reason="the interpreter compiles nothing"),
]

KERNELS = {"screen", "greedy_search", "build_rival", "find_optima", "write_estimate"}
# What a program may have on every GPU since sm_70.
SHARED_MEMORY = 64 * 1024


@pytest.fixture(params=[80, 90])
def compiled(request, monkeypatch, tmp_path):
    """The kernels that calls would launch, which Triton's own front end compiles in their place."""
    import triton

    from gcb_torch.kernels.gpu import api, launch

    def compile_only(function, programs, values, **more):
        arguments = [(values | more)[name] for name in function.arg_names]
        kernel = function.warmup(*arguments, grid=(programs,), **launch.OPTIONS)
        kernels[kernel.hash] = kernel

    kernels, target = {}, triton.backends.compiler.GPUTarget("cuda", request.param, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: request.node.name,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("TRITON_DUMP_PTXAS_LOG", "1")
    monkeypatch.setattr(api, "launch", compile_only)
    anywhere = runtime.BACKENDS["triton"]._replace(reads=lambda _: True)
    monkeypatch.setitem(runtime.BACKENDS, "triton", anywhere)
    return kernels


@pytest.mark.parametrize("sensors", [16, 32])
def test_no_kernel_spills_or_uses_tf32(sensors, compiled, capsys):
    for array, count, grid, batch in [
        (gt.ULA(sensors), 1, None, 1),
        (gt.UCA(sensors - 1, 1.0), 4, gt.SphereGrid(5), 17),
    ]:
        # The slice is not aligned as a new tensor is.
        covariance = torch.eye(array.num_sensors).cfloat().repeat(1 + batch, 1, 1)[1:]
        for refine in (None, gt.ParabolicRefinement(), gt.LikelihoodRefinement()):
            gt.GCB(array, count, grid=grid, refine=refine, backend="triton")(covariance)

    # One variant serves all these calls, so no user can meet one that is not tested here.
    assert sorted(kernel.name for kernel in compiled.values()) == sorted(KERNELS)
    local_memory = re.findall(r"(\d+) bytes (?:stack frame|spill)", capsys.readouterr().out)
    assert local_memory == ["0"] * 3 * len(KERNELS)
    for kernel in compiled.values():
        assert not re.search(r"tf32|mma\.|\.b?f16|(sin|cos|lg2)\.approx", kernel.asm["ptx"])
        assert kernel.metadata.shared <= SHARED_MEMORY


def test_a_careless_product_would_be_seen(compiled):
    import triton
    import triton.language as tl

    @triton.jit
    def square(values):
        entries = values + tl.arange(0, 32)[:, None] * 32 + tl.arange(0, 32)[None, :]
        tl.store(entries, tl.dot(tl.load(entries), tl.load(entries)))

    assert "tf32" in square.warmup(torch.ones(32, 32), grid=(1,)).asm["ptx"]
