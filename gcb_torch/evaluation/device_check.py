"""Each method on a device, held against the CPU in double precision."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import CGDP, ESPRIT, GCB, IAA, MUSIC, SBL, SPICE, ULA, Bartlett, Capon, RootMUSIC
from ..estimate import Estimate
from ..estimators.unrolled import UnrolledGCB
from ..inference.counting import find_sources
from ..kernels import runtime
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..simulation import simulate_covariance

ARRAY, SNAPSHOTS = ULA(20), 125
AZIMUTHS, RELATIVE_DB = (-30.1, -20.02, -10.02, 3.02), (2.0, 1.0, 0.0, -3.0)
# Rounding may move a peak by one step of the grid, which is 0.1°.
ANGLE_TOLERANCE, GRADIENT_TOLERANCE = 0.11, 0.02
COMPARED_ITEMS, TIMED_SECONDS = 16, 0.4


class _Finder(nn.Module):
    def __init__(self, *_: object, **__: object) -> None:
        super().__init__()

    def forward(self, covariance: Tensor) -> Estimate:
        return find_sources(covariance, ARRAY, SNAPSHOTS, max_sources=6)


METHODS: dict[str, Callable[..., nn.Module]] = {
    "GCB": GCB,
    "GCB, parabolic": partial(GCB, refine=ParabolicRefinement()),
    "GCB, likelihood": partial(GCB, refine=LikelihoodRefinement()),
    "GCB, likelihood, imperfect": partial(GCB, refine=LikelihoodRefinement(0.1)),
    "find_sources": _Finder,
    "UnrolledGCB": UnrolledGCB,
    "Bartlett": Bartlett,
    "Capon": partial(Capon, loading="auto"),
    "MUSIC": MUSIC,
    "RootMUSIC": RootMUSIC,
    "ESPRIT": ESPRIT,
    "IAA": IAA,
    "SPICE": partial(SPICE, max_iterations=100),
    "SBL": partial(SBL, max_iterations=100),
    "CGDP": partial(CGDP, num_snapshots=SNAPSHOTS, max_iterations=100),
}
# These have Triton kernels, which are also checked by name: "auto" would hide a failure.
FUSED = ("GCB", "GCB, parabolic", "GCB, likelihood")


class Finding(NamedTuple):
    """How one method did.

    Attributes:
        name: the method's.
        angle_error: the largest difference from the CPU, in degrees.
        gradient_error: the median over the items of the gradient's relative difference.
        rate: estimates per second.
        memory: the peak of bytes allocated, where the device reports it.
        error: the message, if the method raised.
    """

    name: str
    angle_error: float = math.nan
    gradient_error: float = math.nan
    rate: float = math.nan
    memory: int | None = None
    error: str | None = None

    @property
    def passed(self) -> bool:
        """Whether answers and gradients agree."""
        return self.angle_error <= ANGLE_TOLERANCE and self.gradient_error <= GRADIENT_TOLERANCE


def paper_scene(batch: int, snr_db: float = 0.0, seed: int = 0) -> tuple[Tensor, Tensor]:
    """complex64 covariances of the GCB paper's scene, and its sources' powers."""
    powers = 10 ** ((snr_db + torch.tensor(RELATIVE_DB)) / 10)
    steering, generator = (
        ARRAY.steering(torch.tensor(AZIMUTHS)),
        torch.Generator().manual_seed(seed),
    )
    drawn = simulate_covariance(
        steering, powers, SNAPSHOTS, batch_shape=(batch,), generator=generator
    )
    return drawn, powers


def check_device(device: torch.device, batch: int) -> Iterator[Finding]:
    """A finding for each method. Throughput is taken at batches of up to `batch`."""
    covariances = paper_scene(max(batch, COMPARED_ITEMS))[0]
    rows = [(name, make, "auto") for name, make in METHODS.items()]
    if (device.type == "cuda" or runtime.interpreting()) and runtime.BACKENDS["triton"].runs():
        rows += [(f"{name}, Triton", METHODS[name], "triton") for name in FUSED]
    for name, make, backend in rows:
        try:
            yield _check(name, make, backend, covariances, device)
        except Exception as error:  # Whatever a device lacks, the other methods may still work.
            yield Finding(name, error=f"{type(error).__name__}: {error}".splitlines()[0])


def _check(
    name: str,
    make: Callable[..., nn.Module],
    backend: str,
    covariances: Tensor,
    device: torch.device,
) -> Finding:
    reference = make(ARRAY, len(AZIMUTHS), backend="torch")
    method = copy.deepcopy(make(ARRAY, len(AZIMUTHS), backend=backend)).to(device)
    few = covariances[:COMPARED_ITEMS]
    angles, gradient = _answers(reference, few.to(torch.complex128))
    own_angles, own_gradient = _answers(method, few.to(device))
    differences = (own_gradient - gradient).norm(dim=1) / gradient.norm(dim=1)

    module, moved = getattr(torch, device.type), covariances.to(device)
    if hasattr(module, "reset_peak_memory_stats"):
        module.reset_peak_memory_stats(device)
    with torch.no_grad():
        rate = throughput(lambda some: method(some).status.cpu(), moved)
    peak = getattr(module, "max_memory_allocated", lambda _: None)(device)
    error = float((own_angles - angles).abs().max())
    return Finding(name, error, float(differences.median()), rate, peak)


def _answers(method: nn.Module, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The angles, and each item's gradient of the sum of its angles and powers.

    A call with no gradient may take other kernels, so the angles of both kinds are given.
    """
    given = covariances.clone().requires_grad_()
    estimate = method((given + given.mH) / 2)
    (estimate.angles.nan_to_num().sum() + estimate.powers.sum()).backward()
    assert given.grad is not None
    with torch.no_grad():
        angles = torch.stack([estimate.angles, method(covariances).angles])
    return angles.cpu().double().nan_to_num(1e3), given.grad.cpu().flatten(1)


def throughput(work: Callable[[Tensor], object], items: Tensor) -> float:
    """Items per second, at the largest part of the batch that takes a fraction of a second."""
    size = min(COMPARED_ITEMS, len(items))
    work(items[:size])
    while True:
        start = time.perf_counter()
        work(items[:size])
        seconds = time.perf_counter() - start
        if size == len(items) or seconds > TIMED_SECONDS / 2:
            return size / seconds
        size = min(len(items), size * min(max(int(TIMED_SECONDS / seconds), 2), 16))
