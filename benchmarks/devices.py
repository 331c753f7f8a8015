"""The bounded search that devices take: its accuracy beside the exhaustive one's, and its work."""

import argparse
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from accuracy import LINE, Scene, four_sources, interfered, pair
from torch import Tensor

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors, misdetected, pair_optimally, rmse
from gcb_torch.geometry.grids import Grid

SEARCHES = ({"exhaustive": True}, {"exhaustive": False}, {"wait": False})


def scenes() -> list[Scene]:
    return [
        *(four_sources(snr) for snr in (-13, -8.5, 0, 20, 40, 50)),
        *(four_sources(snr, coherent=True) for snr in (-8.5, 40)),
        four_sources(5, snapshots=10),
        four_sources(20, snapshots=1),
        *(pair(*each) for each in ((2, -3), (3, -6), (1, 18.5))),
        *map(interfered, (40, 50, 60)),
        Scene("circle of 12", [-100.03, 20.04, 179.98], [0, -2, -4], gt.UCA(12, 0.9)),
        Scene(
            "4 × 5 rectangle, both angles",
            [[-60.3, 35.4], [70.6, 60.2]],
            [0, -3],
            gt.URA(4, 5),
            grid=gt.SphereGrid(3),
        ),
    ]


def echoes(array: gt.SensorArray, count: int, span: float, trials: int) -> tuple[Tensor, Tensor]:
    """Covariances of copies of one 10 dB signal with random phases, and their random azimuths."""
    torch.manual_seed(1000)
    gap = span / 8
    places = torch.rand(trials, count).sort(-1).values * (span - gap * (count - 1))
    truth = (places + gap * torch.arange(count) - span / 2).double()
    gains = 10 ** (0.35 + 0.3 * torch.rand(trials, count, 1))
    gains = torch.polar(gains, 2 * math.pi * torch.rand_like(gains))
    signal, noise = (
        torch.randn(trials, n, 100, dtype=torch.cfloat) for n in (1, array.num_sensors)
    )
    return gt.sample_covariance(array.steering(truth).cfloat() @ gains @ signal + noise), truth


def accuracy_table(trials: int) -> None:
    print("Each cell: exhaustive / bounded / with no waits.\n")
    print("| scene | lost (%) | RMSE of the rest (°) | counted right (%) |")
    print("| --- | --- | --- | --- |")
    for scene in scenes():
        truth = scene.truth.expand(trials, *scene.truth.shape)
        covariance = scene.draw(trials, torch.complex64)
        accuracy_row(scene.name, scene.array, scene.grid, covariance, truth, scene.snapshots)
    for name, array, count, span in (
        ("line of 8", gt.ULA(8), 4, 120),
        ("circle of 6", gt.UCA(6, 0.45), 2, 300),
        ("circle of 8", gt.UCA(8, 0.6), 3, 300),
    ):
        drawn = echoes(array, count, span, trials)
        accuracy_row(f"{name}, {count} coherent, anywhere", array, None, *drawn, 100)


def accuracy_row(
    name: str,
    array: gt.SensorArray,
    grid: Grid | None,
    covariance: Tensor,
    truth: Tensor,
    snapshots: int,
) -> None:
    count, options = truth.shape[1], {"elevation": truth.ndim == 3}
    gcb, cells = gt.GCB(array, count, grid=grid, refine=gt.LikelihoodRefinement()), []
    for limits in SEARCHES:
        with gt.device_limits(**limits):
            angles = gcb(covariance).angles.double()
            counts = gt.count_sources(covariance, array, snapshots, max_sources=5, grid=grid)
        lost = misdetected(angles, truth, **options)
        errors = angle_errors(angles, truth, pair_optimally(angles, truth, **options), **options)
        shares = [f"{100 * each.double().mean():.1f}" for each in (lost, counts == count)]
        cells.append((shares[0], f"{rmse(errors[~lost]):.3g}", shares[1]))
    print(f"| {name} | {' | '.join(map(' / '.join, zip(*cells, strict=True)))} |", flush=True)


def work_table() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from stand_in import stand_in

    def refined(scene: Scene, error: float = 0.0) -> gt.GCB:
        refine = gt.LikelihoodRefinement(error)
        return gt.GCB(scene.array, len(scene.truth), grid=scene.grid, refine=refine)

    def row(
        name: str, work: Callable[[Tensor], object], scene: Scene, dtype: torch.dtype = torch.cfloat
    ) -> None:
        cells = []
        for apple in (False, True)[: 1 + (dtype == torch.cfloat)]:
            with stand_in(apple) as device:
                seen = device.watch(work, scene.draw(16, dtype))[1]
            cells.append(f"{seen.calls.total():,} | {seen.waits.total()}")
        print(f"| {name} | {scene.name} | {' | '.join(cells)} |", flush=True)

    usual, single = four_sources(0), four_sources(20, snapshots=1)
    eight = Scene("eight sources", torch.linspace(-55, 55, 8), [5] * 8)
    print("\n| call | scene | calls with CUDA's operators | waits | with Apple's | waits |")
    print("| --- | --- | --- | --- | --- | --- |")
    rectangle, long = (
        scenes()[-1],
        replace(usual, name="four sources, 32 sensors", array=gt.ULA(32)),
    )
    for scene in (usual, single, rectangle, eight):
        row("refined", refined(scene), scene)
    row("refined, complex128", refined(usual), usual, torch.cdouble)
    for scene in (usual, single, rectangle, long, eight, pair(2, 10)):
        row("count_sources", partial(gt.count_sources, array=scene.array, grid=scene.grid), scene)
    row("find_sources", lambda each: gt.find_sources(each, LINE), usual)
    for scene in (usual, single):
        row("refined, calibration_error=0.1", refined(scene, 0.1), scene)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["accuracy", "work"])
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    accuracy_table(arguments.trials) if arguments.table == "accuracy" else work_table()
