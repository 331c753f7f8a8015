"""The likelihood refinement against the bound, the count of sources, and the output SINR."""

import argparse
import math
from dataclasses import dataclass

import torch
from timing import PAPER_ANGLES, PAPER_DB
from torch import Tensor

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors, cramer_rao_bound, misdetected, pair_optimally, rmse
from gcb_torch.geometry.grids import Grid
from gcb_torch.simulation import model_covariance, simulate_covariance, simulate_snapshots

LINE = gt.ULA(20)
COHERENT = torch.eye(4) + torch.diag(torch.ones(1), 3) + torch.diag(torch.ones(1), -3)


@dataclass(frozen=True)
class Scene:
    """Sources with their SNRs in dB, as an array sees them in L snapshots."""

    name: str
    angles: Tensor | list[float] | list[list[float]]
    decibels: Tensor | list[float]
    array: gt.SensorArray = LINE
    snapshots: int = 125
    correlation: Tensor | None = None
    grid: Grid | None = None

    @property
    def truth(self) -> Tensor:
        return torch.as_tensor(self.angles, dtype=torch.float64)

    @property
    def powers(self) -> Tensor:
        return 10 ** (torch.as_tensor(self.decibels, dtype=torch.float64) / 10)

    @property
    def steering(self) -> Tensor:
        return self.array.steering(*self.truth.reshape(len(self.truth), -1).unbind(-1))

    def draw(self, trials: int, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Sample covariances; in complex64 from snapshots, so that their rounding is included."""
        torch.manual_seed(0)
        options = {"correlation": self.correlation, "batch_shape": (trials,)}
        steering = self.steering.to(dtype)
        if dtype == torch.complex128:
            return simulate_covariance(steering, self.powers, self.snapshots, **options)
        snapshots = simulate_snapshots(steering, self.powers, self.snapshots, **options)
        return gt.sample_covariance(snapshots)


def four_sources(snr: float, coherent: bool = False, snapshots: int = 125) -> Scene:
    name = f"four sources, {snr:g} dB" + ", two coherent" * coherent
    name += f", L = {snapshots}" * (snapshots != 125)
    correlation = COHERENT if coherent else None
    return Scene(name, PAPER_ANGLES, PAPER_DB + snr, snapshots=snapshots, correlation=correlation)


def pair(separation: float, snr: float) -> Scene:
    name = f"{separation:g}° apart, {snr + 1.5:g} and {snr - 1.5:g} dB"
    return Scene(name, [-30.02, -30.02 + separation], [snr + 1.5, snr - 1.5])


def interfered(level: float) -> Scene:
    return Scene(f"0 and −5 dB beside {level:g} dB", [-20.03, 11.04, 40.02], [level, 0, -5])


def refinement_table(trials: int) -> None:
    scenes = [
        *(four_sources(snr, coherent) for coherent in (False, True) for snr in (-8.5, 0, 20, 40)),
        *(pair(separation, -3) for separation in (2, 3, 5)),
        *(pair(separation, -6) for separation in (3, 5)),
        pair(1, 18.5),
        *map(interfered, (40, 50, 60)),
        Scene("circle of 12, 0 to −4 dB", [-100.03, 20.04, 179.98], [0, -2, -4], gt.UCA(12, 0.9)),
        Scene(
            "4 × 5 rectangle, both angles, 0 and −3 dB",
            [[-60.3, 35.4], [70.6, 60.2]],
            [0, -3],
            gt.URA(4, 5),
            grid=gt.SphereGrid(3),
        ),
    ]
    print(
        "| scene | bound (°) | plain GCB (°) | refined, complex64 | complex128 | allowing for "
        "errors |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for scene in scenes:
        options = {"elevation": scene.truth.ndim == 2}
        bound = cramer_rao_bound(
            scene.array,
            scene.truth,
            scene.powers,
            scene.snapshots,
            correlation=scene.correlation,
            **options,
        )
        if scene.truth.ndim == 2:  # Errors are distances on the sphere.
            bound[:, 0] *= scene.truth[:, 1].deg2rad().cos()
        single, double = (
            scene.draw(trials, dtype) for dtype in (torch.complex64, torch.complex128)
        )
        errors, refine, robust = [], gt.LikelihoodRefinement(), gt.LikelihoodRefinement(0.1)
        for each, covariance in (
            (None, single),
            (refine, single),
            (refine, double),
            (robust, single),
        ):
            gcb = gt.GCB(scene.array, len(scene.truth), grid=scene.grid, refine=each)
            angles = gcb(covariance).angles.double()
            truth = scene.truth.expand_as(angles)
            pairing = pair_optimally(angles, truth, **options)
            errors.append(float(rmse(angle_errors(angles, truth, pairing, **options))))
        ratios = " | ".join(f"{error / bound.norm():.3f}×" for error in errors[1:])
        print(f"| {scene.name} | {bound.norm():.3g} | {errors[0]:.3g} | {ratios} |", flush=True)


def counting_table(trials: int) -> None:
    scenes = [four_sources(-8.5), four_sources(-8.5, True), four_sources(30)]
    scenes += [four_sources(5, snapshots=10), Scene("noise alone", [0.0], [-math.inf])]
    print("\n| scene | greedy | with no L | MDL | AIC |\n| --- | --- | --- | --- | --- |")
    for scene in scenes:
        covariance, cells = scene.draw(trials, torch.complex64), []
        for criterion, length in zip(
            ("greedy", "greedy", "mdl", "aic"),
            (scene.snapshots, None, *[scene.snapshots] * 2),
            strict=True,
        ):
            if criterion != "greedy" and scene.snapshots < scene.array.num_sensors:
                cells.append("needs L ≥ N")
                continue
            counts = gt.count_sources(covariance, scene.array, length, criterion=criterion)
            cells.append(f"{(counts == scene.powers.count_nonzero()).double().mean():.1%}")
        print(f"| {scene.name} | {' | '.join(cells)} |", flush=True)


def threshold_table(trials: int) -> None:
    print("\n| scene | trials with a lost source: plain GCB | refined | allowing for errors |")
    print("| --- | --- | --- | --- |")
    for scene in map(four_sources, (-14, -13, -12)):
        covariance, cells = scene.draw(trials), []
        for refine in (None, gt.LikelihoodRefinement(), gt.LikelihoodRefinement(0.1)):
            angles = gt.GCB(LINE, 4, refine=refine)(covariance).angles
            cells.append(f"{misdetected(angles, scene.truth).double().mean():.2%}")
        print(f"| {scene.name} | {' | '.join(cells)} |", flush=True)


def sinr_table(trials: int) -> None:
    print("\n| L | source | optimum (dB) | ours | Capon, sample covariance | the same, loaded |")
    print("| --- | --- | --- | --- | --- | --- |")
    for snapshots in (125, 10):
        scene = Scene("", [-20.03, 11.04, 40.02], [30, 0, -5], snapshots=snapshots)
        covariance, steering = scene.draw(trials), scene.steering
        estimate = gt.GCB(LINE, 3, refine=gt.LikelihoodRefinement())(covariance)
        nearest = (estimate.angles.unsqueeze(1) - scene.truth.unsqueeze(-1)).abs().argmin(-1)
        ours = gt.beamformer_weights(estimate, LINE).take_along_dim(nearest.unsqueeze(1), dim=-1)
        # Capon's weights are given the true directions, and the loading 10 times the true noise.
        sample = torch.linalg.pinv(covariance, hermitian=True) @ steering
        loaded = torch.linalg.inv(covariance + 10 * torch.eye(20)) @ steering
        for source in (1, 2):
            others = model_covariance(steering, scene.powers * (torch.arange(3) != source))
            wanted = steering[:, source]
            candidates = [torch.linalg.solve(others, wanted)]
            candidates += [weights[..., source] for weights in (ours, sample, loaded)]
            cells = []
            for weights in candidates:
                signal = scene.powers[source] * (weights.conj() @ wanted).abs().square()
                rest = torch.linalg.vecdot(weights, weights @ others.mT).real
                cells.append(f"{10 * (signal / rest).mean().log10():.2f}")
            print(f"| {snapshots} | {scene.decibels[source]} dB | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5000)
    trials = parser.parse_args().trials
    refinement_table(trials)
    threshold_table(trials)
    counting_table(trials)
    sinr_table(trials)


if __name__ == "__main__":
    main()
