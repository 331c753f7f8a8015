"""The RMSE of a self-calibrated array, over that of one whose faults are known.

python benchmarks/self_calibration.py [--trials 500]
"""

import argparse
import time

import torch

from gcb_torch import GCB, UCA, ULA, DiagonalWeighting, LikelihoodRefinement, calibrate
from gcb_torch.evaluation import angle_errors, rmse
from gcb_torch.simulation import ArrayFaults, RandomScenes

BLOCKS, SNAPSHOTS = 300, 100
# The array, its phase errors in degrees, and how many blocks have a known direction.
CASES = {
    "circle of 5": (UCA(5, 0.42), 20, 0),
    "circle of 6": (UCA(6, 0.5), 20, 0),
    "circle of 7": (UCA(7, 0.55), 20, 0),
    "circle of 8": (UCA(8, 0.65), 20, 0),
    "circle of 5, random phases": (UCA(5, 0.42), 1000, 0),
    "line of 8, 10 blocks known": (ULA(8), 20, 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=500)
    trials = parser.parse_args().trials
    print("| array | nominal | calibrated | faults known | ratio | misfit | CPU seconds |")
    print("| --- " * 7 + "|")
    for seed, (name, (array, phase_deg, num_known)) in enumerate(CASES.items()):
        torch.manual_seed(seed)
        faults = ArrayFaults(gain_db=1, phase_deg=phase_deg, noise_db=1, seed=seed)
        scenes = RandomScenes(
            num_sources=(1, 2),
            azimuth=(-60, 60) if isinstance(array, ULA) else (-180, 180),
            min_separation=30,
            snr_db=(0, 20),
            power_spread_db=3,
            num_snapshots=SNAPSHOTS,
        )
        blocks, test = (scenes.draw(array, count, faults=faults) for count in (BLOCKS, trials))
        known = blocks.angles[:, 0].clone()
        known[(blocks.num_sources > 1) | ((blocks.num_sources == 1).cumsum(0) > num_known)] = (
            torch.nan
        )
        start = time.process_time()
        result = calibrate(blocks.covariance, array, num_snapshots=SNAPSHOTS, known=known)
        seconds = time.process_time() - start

        true = DiagonalWeighting.known(test.gains[0], test.noise_power[0]).requires_grad_(False)
        models = (
            GCB(array, 2, refine=LikelihoodRefinement(0.1)),
            result.model,
            GCB(array, 2, refine=LikelihoodRefinement(), weighting=true),
        )
        nominal, ours, best = (
            rmse(angle_errors(model(test.covariance, test.num_sources).angles, test.angles))
            for model in models
        )
        print(
            f"| {name} | {nominal:.2f}° | {ours:.3f}° | {best:.3f}° | {ours / best:.2f} | "
            f"{result.misfit_before:.2f} → {result.misfit_after:.2f} | {seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
