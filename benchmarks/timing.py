"""Clocks, counters and scenes that the benchmarks share."""

import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from gcb_torch import ULA
from gcb_torch.kernels import runtime
from gcb_torch.simulation import simulate_covariance

# A benchmark must not time PyTorch in place of a kernel that is still being compiled.
runtime.always_wait = True

PAPER_ANGLES = torch.tensor([-30.1, -20.02, -10.02, 3.02], dtype=torch.float64)
PAPER_DB = torch.tensor([2.0, 1.0, 0.0, -3.0], dtype=torch.float64)


class OperatorCount(TorchDispatchMode):
    """Counts the operators that do work, leaving out views."""

    calls = 0

    def __torch_dispatch__(
        self,
        operator: torch._ops.OpOverload,
        _: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        self.calls += not operator.is_view
        return operator(*args, **(kwargs or {}))


def seconds(work: Callable[[], object], budget: float = 1.0, device: str = "cpu") -> float:
    """The median time of a call, after a warm-up, over `budget` seconds and at least 3 calls."""
    synchronize = torch.get_device_module(device).synchronize
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        synchronize()
        start = time.perf_counter()
        work()
        synchronize()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def paper_covariances(batch: int, snr_db: float = -8.5) -> Tensor:
    """complex64 sample covariances of the paper's four-source scene, with L = 125."""
    steering = ULA(20).steering(PAPER_ANGLES).to(torch.complex64)
    generator = torch.Generator().manual_seed(0)
    powers = 10 ** ((PAPER_DB + snr_db) / 10)
    return simulate_covariance(steering, powers, 125, batch_shape=(batch,), generator=generator)
