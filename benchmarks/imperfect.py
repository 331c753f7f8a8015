"""Directions, counts, error bars and warnings on arrays with errors of 0.5 dB and 5°."""

import argparse
from collections import defaultdict

import torch
from imperfect_scenes import ARRAYS, SNAPSHOTS, SOURCES, draw

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors, assess, pair_optimally, rmse
from gcb_torch.geometry.default_grids import default_grid


def measure(
    array: gt.SensorArray, scene: str, trials: int, errors: float = 1.0
) -> dict[str, float]:
    """The figures of one scene, over `trials` trials at each number of snapshots.

    All sources are found if each has an estimate within half a beamwidth. The RMSE is taken over
    the trials in which both methods found all.
    """
    decibels, coherent = SOURCES[scene]
    count, columns = len(decibels), defaultdict(list)
    grid = default_grid(array, step=0.25)
    for seed, snapshots in enumerate(SNAPSHOTS):
        drawn = draw(array, decibels, coherent, snapshots, trials, errors=errors, seed=seed)
        covariance, truth = drawn.covariance, drawn.angles
        for name, length, criterion in (
            ("count", snapshots, "greedy"),
            ("count, no L", None, "greedy"),
            ("MDL", snapshots, "mdl"),
        ):
            counts = gt.count_sources(covariance, array, length, criterion=criterion, grid=grid)
            columns[name].append(counts == count)
        if count == 0:
            continue
        estimate = gt.GCB(array, count, grid=grid, refine=gt.LikelihoodRefinement(0.1))(covariance)
        music = gt.MUSIC(array, count, grid=grid, refine=gt.ParabolicRefinement())(covariance)
        pairing = pair_optimally(estimate.angles, truth)
        ours, theirs = (
            angle_errors(estimate.angles, truth, pairing),
            angle_errors(music.angles, truth),
        )
        found, found_too = (each.amax(1) < drawn.beamwidth / 2 for each in (ours, theirs))
        assessment = assess(covariance, array, estimate, grid=grid)
        columns["found"].append(found)
        columns["MUSIC found"].append(found_too)
        columns["ours"].append(ours[found & found_too])
        columns["theirs"].append(theirs[found & found_too])
        columns["covered"].append(ours <= 2 * assessment.errors.gather(1, pairing.clamp_min(0)))
        columns["warned"].append(~assessment.fits)
    joined = {name: torch.cat(parts) for name, parts in columns.items()}
    ratio = {"RMSE": float(rmse(joined.pop("ours")) / rmse(joined.pop("theirs")))} if count else {}
    return {name: 100 * float(values.double().mean()) for name, values in joined.items()} | ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="at each number of snapshots")
    parser.add_argument("--errors", type=float, default=1.0, help="times 0.5 dB and 5°")
    options = parser.parse_args()
    names = ["found", "MUSIC found", "RMSE", "count", "count, no L", "MDL", "covered", "warned"]
    print("| array | sources | " + " | ".join(names) + " |\n" + "| --- " * (len(names) + 2) + "|")
    for name, array in ARRAYS.items():
        for scene in SOURCES:
            figures = measure(array, scene, options.trials, options.errors)
            cells = [
                format(figures[key], ".2f" if key == "RMSE" else ".1f") if key in figures else ""
                for key in names
            ]
            print(f"| {name} | {scene} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
