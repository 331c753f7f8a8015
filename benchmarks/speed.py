"""GCB's time for each estimate, beside the plain NumPy method at its best thread count."""

import argparse
import itertools
import os
from collections.abc import Callable

import numpy as np
import torch
from baseline_gcb import baseline_gcb
from threadpoolctl import threadpool_limits
from timing import PAPER_ANGLES, OperatorCount, paper_covariances, seconds
from torch import Tensor

import gcb_torch as gt
from gcb_torch.simulation import simulate_covariance

BATCH = 4096
# The baseline and the rest take turns, so that a change in the machine's load meets them alike.
ROUNDS, BUDGET = 5, 0.2


class EmptySubclass(gt.GCB):
    """It replaces no hook, so it should be as fast as its base."""


def baseline_seconds(covariances: Tensor, steering: Tensor, count: int) -> float:
    """The baseline's best time. It computes in complex128, so it is spared the conversion."""
    items = itertools.cycle(covariances.numpy().astype(np.complex128))
    columns = np.ascontiguousarray(steering.numpy())
    times = []
    for threads in range(1, min(os.cpu_count() or 1, 8) + 1):
        with threadpool_limits(threads, "blas"):
            times.append(seconds(lambda: baseline_gcb(next(items), columns, count), BUDGET))
    return min(times)


def training_step(covariances: Tensor, backend: str) -> Callable[[], None]:
    """Forward, backward and Adam's update, for a weighting and an angle loss."""
    layer = gt.GCB(
        gt.ULA(20),
        4,
        refine=gt.ParabolicRefinement(),
        weighting=gt.DiagonalWeighting(20),
        backend=backend,
    ).to(covariances.device)
    optimizer = torch.optim.Adam(layer.parameters(), 1e-4, fused=True)
    truth = PAPER_ANGLES.to(covariances.real)

    def step() -> None:
        optimizer.zero_grad()
        (layer(covariances).angles.nan_to_num() - truth).square().mean().backward()
        optimizer.step()

    return step


def station(path: str | None) -> gt.SensorArray:
    """LOFAR's antennas from a CSV file, or as many scattered over the same area."""
    if path:
        positions = np.loadtxt(path, delimiter=",", skiprows=1)
    else:
        positions = np.random.default_rng(0).uniform(-40, 40, (48, 2))
    return gt.SensorArray(positions, wavelength=299_792_458 / 68_359_375)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--antennas", help="LOFAR's positions; by default 48 random ones")
    parser.add_argument("--compile", action="store_true", help="time torch.compile too")
    options = parser.parse_args()
    device = options.device

    def compare(baseline: Callable[[], float], rows: dict[str, tuple[Callable, int]]) -> None:
        """Print the median time of each row's items, and its speed-up's median and range."""
        times = np.array(
            [
                [
                    baseline(),
                    *(seconds(work, BUDGET, device) / size for work, size in rows.values()),
                ]
                for _ in range(ROUNDS)
            ]
        )
        print(f"| plain NumPy | {np.median(times[:, 0]) * 1e6:.0f} | | |")
        for name, each in zip(rows, times.T[1:], strict=True):
            low, middle, high = np.percentile(times[:, 0] / each, [0, 50, 100])
            print(
                f"| {name} | {np.median(each) * 1e6:.1f} | {middle:.0f}× | {low:.0f}–{high:.0f} |"
            )

    array, on_cpu = gt.ULA(20), paper_covariances(BATCH)
    plain, pure = gt.GCB(array, 4), gt.GCB(array, 4, backend="torch")
    subclass = EmptySubclass(array, 4)
    parabolic = gt.GCB(array, 4, refine=gt.ParabolicRefinement())
    likelihood = gt.GCB(array, 4, refine=gt.LikelihoodRefinement())
    pure_likelihood = gt.GCB(array, 4, refine=gt.LikelihoodRefinement(), backend="torch")
    imperfect = gt.GCB(array, 4, refine=gt.LikelihoodRefinement(calibration_error=0.1))
    columns, batch = array.steering(plain.grid.angles), on_cpu.to(device)
    singles = itertools.cycle(batch.unbind())
    print(f"| work on {device} | µs an estimate | speed-up | range |\n| --- | --- | --- | --- |")
    rows: dict[str, tuple[Callable, int]] = {
        "batch of 4096, default back end": (lambda: plain(batch), BATCH),
        "batch of 4096, PyTorch back end": (lambda: pure(batch), BATCH),
        "batch of 4096, an empty subclass of GCB": (lambda: subclass(batch), BATCH),
        "one covariance a call": (lambda: plain(next(singles)), 1),
        "batch with ParabolicRefinement": (lambda: parabolic(batch), BATCH),
        "batch with LikelihoodRefinement": (lambda: likelihood(batch), BATCH),
        "the same, PyTorch back end": (lambda: pure_likelihood(batch), BATCH),
        "the same, with calibration_error=0.1": (lambda: imperfect(batch), BATCH),
        "count_sources": (lambda: gt.count_sources(batch, array, 125), BATCH),
        "find_sources": (lambda: gt.find_sources(batch, array, 125), BATCH),
    }
    if options.compile:
        compiled = torch.compile(plain, fullgraph=True)
        rows["GCB under torch.compile"] = (lambda: compiled(batch), BATCH)
    compare(lambda: baseline_seconds(on_cpu, columns, 4), rows)

    antennas, sky = station(options.antennas), gt.SphereGrid(1.0)
    steering = antennas.steering([150.0, 154.0, -7.6], [69.0, 32.7, 35.2]).to(torch.complex64)
    generator = torch.Generator().manual_seed(0)
    views = simulate_covariance(steering, 0.1, 1000, batch_shape=(64,), generator=generator)
    everywhere = antennas.steering(*sky.angles.flatten(0, 1).unbind(-1))
    imager, moved = gt.GCB(antennas, 3, grid=sky), views.to(device)
    rows = {"48 antennas, 1° sky grid, batch of 64": (lambda: imager(moved), 64)}
    compare(lambda: baseline_seconds(views, everywhere, 3), rows)

    snapshots = torch.randn(BATCH, 20, 125, dtype=torch.complex64, device=device)
    ratios = [
        seconds(lambda: gt.sample_covariance(snapshots), BUDGET, device)
        / seconds(lambda: snapshots @ snapshots.mH, BUDGET, device)
        for _ in range(ROUNDS)
    ]
    print(f"\nsample_covariance takes {np.median(ratios):.2f}× the time of x @ x.mH.")

    small = batch[:256]
    forward = seconds(lambda: pure(small), device=device)
    print(f"\nBatch of 256: the PyTorch back end's forward pass takes {forward * 1e3:.1f} ms.")
    for backend in ("auto", "torch"):
        step = seconds(training_step(small, backend), device=device)
        print(
            f"A training step on {backend!r} takes {step * 1e3:.1f} ms, {step / forward:.1f}× that."
        )

    empty = torch.empty(BATCH, 20, 20, dtype=torch.complex64, device="meta")
    for name, work in {
        "GCB": pure,
        "GCB with LikelihoodRefinement": pure_likelihood,
        "the same, with calibration_error=0.1": imperfect,
        "count_sources, up to 6": lambda each: gt.count_sources(each, array, 125, max_sources=6),
    }.items():
        work(empty)
        with OperatorCount() as count:
            work(empty)
        print(f"Operator calls off the CPU, {name}: {count.calls}")


if __name__ == "__main__":
    main()
