"""Each array response's RMSE over its own bound, and more sources than sensors with a coarray.

python benchmarks/responses.py [--trials 500] [--infrasound FOLDER]
"""

import argparse
from pathlib import Path

import torch

import gcb_torch as gt
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.io import locate
from gcb_torch.simulation import simulate_covariance

SNAPSHOTS, POWER = 100, 10**0.5


def antenna() -> gt.SensorArray:
    """A circle of directional elements that face outwards, with strong coupling."""
    elements = gt.PatternedArray(gt.UCA(7, 0.55), [1.2, 0.8], 360 * torch.arange(7) / 7)
    return gt.CoupledArray(elements, torch.eye(7) + 0.2 * torch.randn(7, 7, dtype=torch.cdouble))


def measured(true: gt.SensorArray, snr_db: float) -> gt.MeasuredArray:
    azimuths = torch.arange(0, 360, 5).double()
    table = true.steering(azimuths)
    level = table.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)
    return gt.MeasuredArray(azimuths, table + level * torch.randn_like(table))


def against_bounds(trials: int) -> None:
    def pair(first: float, span: float, apart: float) -> torch.Tensor:
        return first + span * torch.rand(trials, 1).double() + torch.tensor([0, apart])

    true = antenna()
    near = gt.NearFieldArray(gt.ULA(12).positions, distances=(4, 100))
    spiral = gt.UCA(9, 1.2).positions * torch.linspace(0.5, 1, 9)[:, None]
    slow = gt.SlownessArray(spiral, 300.0, speeds=(280, 900))
    # The true array, the estimator's, the azimuths, and any distances or speeds.
    cases = {
        "patterns and coupling": (true, true, pair(-180, 360, 120), {}),
        "the same, from an exact table": (true, measured(true, 300), pair(-180, 360, 120), {}),
        "the same, from a table at 40 dB": (true, measured(true, 40), pair(-180, 360, 120), {}),
        "near field": (near, near, pair(-40, 30, 50), {"distance": [6.0, 14.0]}),
        "unknown speed": (slow, slow, pair(-180, 360, 120), {"speed": [340.0, 610.0]}),
    }
    print("| response | azimuth | distance or speed |\n| --- | --- | --- |")
    for name, (array, assumed, angles, extra) in cases.items():
        covariance = simulate_covariance(array.steering(angles, **extra), POWER, SNAPSHOTS)
        grid = None if extra else gt.AzimuthGrid(-180, 180, 1)
        estimate = gt.GCB(assumed, 2, grid=grid, refine=gt.LikelihoodRefinement())(covariance)
        offsets = (estimate.angles.unsqueeze(1) - angles.unsqueeze(2) + 180) % 360 - 180
        nearest = offsets.abs().argmin(-1)
        errors = [offsets.gather(2, nearest.unsqueeze(-1))[..., 0]]
        errors += [
            getattr(estimate, key).gather(1, nearest) - torch.tensor(values)
            for key, values in extra.items()
        ]
        bound = cramer_rao_bound(array, angles, POWER, SNAPSHOTS, **extra).reshape(trials, 2, -1)
        ratios = torch.stack(errors, dim=-1).norm(dim=(0, 1)) / bound.norm(dim=(0, 1))
        cells = [*(f"{ratio:.2f}×" for ratio in ratios), ""][:2]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def coarray(trials: int) -> None:
    nested = gt.SensorArray([[0, -0.5 * n] for n in (0, 1, 2, 3, 7, 11)])
    angles = torch.linspace(-0.8, 0.8, 8).double().asin().rad2deg() + 0.37
    layer = gt.Coarray(nested)
    full = layer(simulate_covariance(nested.steering(angles), 1.0, 1000, batch_shape=(trials,)))
    line = layer.virtual_array
    methods = {
        "MUSIC": gt.MUSIC(line, 8),
        "root-MUSIC": gt.RootMUSIC(line, 8),
        "GCB with the likelihood": gt.GCB(line, 8, refine=gt.LikelihoodRefinement()),
    }
    print("\n| method after `Coarray` | all 8 within 1° |\n| --- | --- |")
    for name, method in methods.items():
        share = ((method(full).angles - angles).abs().amax(1) < 1).double().mean()
        print(f"| {name} | {share:.1%} |", flush=True)


def infrasound(folder: Path) -> None:
    options = {"band": (1, 5), "speeds": (250, 700), "start": 420.0, "duration": 10.0}
    found = locate(sorted(folder.glob("BRP*.SAC")), None, 1, compass=True, **options)
    print(f"\ninfrasound: back azimuth {found.bearing[0]:.1f}°, {found.speed[0]:.0f} m/s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--infrasound", type=Path, help="a folder with infrapy's BRP*.SAC files")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    against_bounds(arguments.trials)
    coarray(arguments.trials)
    if arguments.infrasound:
        infrasound(arguments.infrasound)


if __name__ == "__main__":
    main()
