"""Noise that is not white or not Gaussian: each remedy, beside no remedy and the bound.

    python benchmarks/noise.py [--trials 500] [--seeds 1000 1001 1002]

The constants of `robust_covariance` were chosen with seed 1.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from noise_scenes import (
    ARRAY,
    COLOURS,
    IMPULSES,
    coloured,
    draw,
    gaussian,
    noise_covariance,
    quantised,
    with_impulses,
)
from torch import Tensor

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors, cramer_rao_bound
from gcb_torch.io import track

LENGTH = 200
# Squared errors with K given, and whether the count was right, for each trial.
Outcome = tuple[Tensor, Tensor]


def solved(covariance: Tensor, truth: Tensor, **given: object) -> Outcome:
    mask = {"sensors": given.pop("sensors")} if "sensors" in given else {}
    estimate = gt.GCB(ARRAY, 2, refine=gt.LikelihoodRefinement(), **given)(covariance, **mask)
    counts = gt.count_sources(covariance, ARRAY, LENGTH, **given, **mask)
    return angle_errors(estimate.angles.detach(), truth).square().sum(-1), counts == 2


def tracked(samples: Tensor, truth: Tensor, **options: object) -> Outcome:
    angles = np.array([each.azimuth for each in track(samples, ARRAY, 2, **options)])
    counts = torch.tensor([len(each.azimuth) for each in track(samples, ARRAY, **options)])
    return angle_errors(torch.tensor(angles).float(), truth).square().sum(-1), counts == 2


def cases(trials: int) -> Iterator[tuple[str, Tensor, Outcome, Outcome]]:
    """Each case's name, its bound for each source, and its outcome without and with the remedy."""
    scene = draw(trials, LENGTH)
    truth, bound = scene.angles, cramer_rao_bound(ARRAY, scene.angles, 1.0, LENGTH)
    for kinds in [(), *((kind,) for kind in IMPULSES), IMPULSES]:
        samples = with_impulses(scene, kinds)
        name = "all three" if kinds == IMPULSES else "".join(kinds) or "white noise"
        both = (
            solved(each(samples), truth) for each in (gt.sample_covariance, gt.robust_covariance)
        )
        yield f"{name}: `robust_covariance`", bound, *both

    dead = torch.rand(trials, 8).argsort(-1) < 2
    covariance = gt.sample_covariance(torch.where(dead[..., None], 0, scene.signal) + scene.noise)
    smaller = (gt.SensorArray(ARRAY.positions[~each]) for each in dead)
    bounds = [cramer_rao_bound(*pair, 1.0, LENGTH) for pair in zip(smaller, truth, strict=True)]
    both = solved(covariance, truth), solved(covariance, truth, sensors=~dead)
    yield "two sensors hear only noise: `sensors`", torch.stack(bounds), *both

    scene = draw(trials, LENGTH, (5, 5))
    for colour in COLOURS:
        samples, noise = scene.signal + coloured(scene.noise, colour), noise_covariance(colour)
        bound = cramer_rao_bound(ARRAY, scene.angles, 10**0.5, LENGTH, noise_covariance=noise)
        covariance, weighting = gt.sample_covariance(samples), gt.NoiseWeighting.known(noise)
        plain = solved(covariance, scene.angles)
        yield (
            f"{colour}: its covariance",
            bound,
            plain,
            solved(covariance, scene.angles, weighting=weighting),
        )
        measured = tracked(samples, scene.angles, noise=coloured(gaussian(8, LENGTH), colour))
        yield f"{colour}: `--noise`, {LENGTH} snapshots", bound, plain, measured

    scene = draw(trials, LENGTH, (15, 10))
    bound = cramer_rao_bound(ARRAY, scene.angles, [10**1.5, 10.0], LENGTH)
    for bits, name in ((1, "one bit"), (2, "two bits")):
        samples = quantised(scene.signal + scene.noise, bits)
        plain = solved(gt.sample_covariance(samples), scene.angles)
        yield f"{name}: the command", bound, plain, tracked(samples, scene.angles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=500, help="for each seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1000, 1001, 1002])
    options, rows = parser.parse_args(), defaultdict(list)
    warnings.simplefilter("ignore")
    for seed in options.seeds:
        torch.manual_seed(seed)
        for name, bound, plain, treated in cases(options.trials):
            columns = (bound.square().sum(-1), *plain, *treated)
            rows[name].append([float(each.double().mean()) for each in columns])
    print("| noise: remedy | bound (°) | RMSE without (°) | with (°) | count without | with |")
    print("| --- " * 6 + "|")
    for name, values in rows.items():
        bound, plain, plain_count, treated, count = np.mean(values, axis=0)
        errors = " | ".join(f"{each**0.5:.3g}" for each in (bound, plain, treated))
        print(f"| {name} | {errors} | {plain_count:.1%} | {count:.1%} |")


if __name__ == "__main__":
    main()
