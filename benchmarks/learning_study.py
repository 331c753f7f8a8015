"""The study of the learned score, with the tables of the guide to training.

    python benchmarks/learning_study.py [PART ...] [--seeds 0 1 2] [--alone-seeds 0 1 2]

A part is a scene (threshold, coherent, clutter, nested), or pretrained, range, stop or recordings.
A scene trains its config with each seed, and two networks with no loop for the same CPU time.

Errors are the mean over trials of the RMS error in degrees. So that one lost source does not decide
a figure, all answers are kept within the sector, and a missing one counts as broadside.
"""

import argparse
import itertools
import logging
from dataclasses import replace
from typing import Any

import torch
from learning import train
from learning_rivals import GRID, NetworkAlone, angles_of, classical_methods, noise_with_lobe
from torch import Tensor

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors
from gcb_torch.simulation import ArrayFaults, RandomScenes, Trials, simulate_covariance

NESTED = gt.SensorArray([[0, -0.5 * place] for place in (0, 1, 2, 3, 7, 11)])
ORDINARY = ArrayFaults(gain_db=0.5, phase_deg=5, seed=None)
COHERENT = {"coherence": (0.974, 1)}
# Each scene's array, K, SNR in dB, L, and other keys.
SCENES: dict[str, tuple[gt.SensorArray, int, float, int, dict[str, Any]]] = {
    "threshold": (gt.ULA(8), 3, -7, 40, {}),
    "coherent": (gt.ULA(8), 4, 8, 40, COHERENT),
    "clutter": (gt.ULA(12), 2, 0, 50, {}),
    "nested": (NESTED, 7, 8, 100, {"min_separation": 6}),
}
TRIALS, TRIALS_OUTSIDE, TRIALS_IN_CELL = 2000, 400, 60


def law(count: int, snr_db: float, snapshots: int, **keys: Any) -> RandomScenes:
    keys = {"min_separation": 4, "power_spread_db": 3} | keys
    return RandomScenes(num_sources=count, snr_db=snr_db, num_snapshots=snapshots, **keys)


def draw(
    array: gt.SensorArray,
    scenes: RandomScenes,
    size: int,
    *,
    clutter: bool = False,
    faults: ArrayFaults | None = None,
) -> Trials:
    """Test trials. Their clutter is Gaussian in sin θ, which is the law that a rival is told."""
    trials = scenes.draw(array, size, faults=faults)
    if not clutter:
        return trials
    centre, width, level = torch.rand(3, size)
    noise = noise_with_lobe(array.num_sensors, 1.6 * centre - 0.8, 0.1 + 0.2 * width, 10**level)
    white, gains = torch.eye(array.num_sensors), trials.gains.unsqueeze(-1)
    noise = white + gains * (noise - white) * gains.mH
    sources = gains * array.steering(trials.angles.nan_to_num()) * trials.powers.sqrt().unsqueeze(1)
    mixing = torch.cat([sources, torch.linalg.cholesky(noise)], -1)
    covariance = simulate_covariance(mixing, 1.0, scenes.num_snapshots, noise_power=0.0)
    return trials._replace(covariance=covariance)


@torch.no_grad()
def errors(method: Any, trials: Trials) -> Tensor:
    """Each trial's RMS error."""
    angles = method(trials.covariance).nan_to_num().clamp(*GRID.ranges()[0])
    return angle_errors(angles.float(), trials.angles).square().mean(-1).sqrt()


def row(label: str, *cells: object) -> None:
    texts = [f"{cell:.3g}" if isinstance(cell, float | Tensor) else str(cell) for cell in cells]
    print("|", " | ".join([label, *texts]), "|", flush=True)


def scene(name: str, seeds: list[int], alone_seeds: list[int]) -> None:
    array, count, snr_db, snapshots, keys = SCENES[name]
    usual, most = law(count, snr_db, snapshots, **keys), count + 1 + (name in ("clutter", "nested"))
    laws = {
        "as trained": usual,
        "powers ±10 dB": replace(usual, snr_db=snr_db + 5, power_spread_db=10),
        f"{most} sources": replace(usual, num_sources=most),
        "17 dB stronger": replace(usual, snr_db=snr_db + 17),
        "a fifth of the snapshots": replace(usual, num_snapshots=snapshots // 5),
    }
    sizes = [TRIALS] + [TRIALS_OUTSIDE] * (len(laws) - 1)
    tests = [
        draw(array, each, size, clutter=name == "clutter")
        for each, size in zip(laws.values(), sizes, strict=True)
    ]

    def report(label: str, methods: list[Any]) -> None:
        found = [errors(*pair) for pair in zip(methods, tests, strict=True)]
        row(label, *map(Tensor.mean, found), found[0].std() / TRIALS**0.5)

    row(name, *laws, "standard error, as trained")
    counts = [each.max_sources for each in laws.values()]
    rivals = [classical_methods(name, array, each) for each in counts]
    for label in rivals[0]:
        report(label, [each[label] for each in rivals])

    examples: dict[str, list[Tensor]] = {}
    for seed in seeds:
        run, seconds = train(f"score_{name}", seed, "--trainer.limit_val_batches=0")
        trained = run.model.estimator
        refinements = {"": gt.ParabolicRefinement(), ", likelihood": gt.LikelihoodRefinement()}
        for end, refine in list(refinements.items())[: 1 if name == "nested" else 2]:
            options = {"score": trained.score, "grid": trained.grid, "refine": refine}
            models = [gt.CyclicGCB(array, each, **options) for each in counts]
            report(f"seed {seed}, {seconds:.0f} s: score{end}", list(map(angles_of, models)))
        for kind, _ in NetworkAlone.SETTINGS if seed in alone_seeds else ():
            torch.manual_seed(seed)
            alone = NetworkAlone(array, most, trained.grid, kind)
            examples[kind] = examples.get(kind) or alone.examples(run.datamodule.scenes)
            alone.fit(*examples[kind], seconds)
            told = [lambda data, net=alone, k=k: net(data, k).angles[:, :k] for k in counts]
            report(f"seed {seed}: {kind} alone", told)


def compared(array: gt.SensorArray, trials: Trials, imperfect: bool) -> list[Tensor]:
    """Each trial's error with the likelihood, and with the pretrained score before it."""
    count = trials.angles.shape[1]
    options = {"grid": GRID, "refine": gt.LikelihoodRefinement(0.1 * imperfect)}
    learned = gt.CyclicGCB(array, count, score=gt.LearnedScore.pretrained(), **options)
    return [errors(angles_of(each), trials) for each in (gt.GCB(array, count, **options), learned)]


def pretrained() -> None:
    """The scenes of the lines, and the threshold on the shortest and the longest line."""
    scenes = {name: SCENES[name] for name in ("threshold", "coherent", "clutter")}
    scenes["threshold, 6 sensors"] = (gt.ULA(6), 3, -6, 40, {})
    scenes["threshold, 20 sensors"] = (gt.ULA(20), 3, -12, 40, {})
    row("pretrained", "array", "likelihood", "score, then likelihood", "ratio")
    for (name, (array, *numbers, keys)), faults in itertools.product(
        scenes.items(), (None, ORDINARY)
    ):
        trials = draw(array, law(*numbers, **keys), 1000, clutter=name == "clutter", faults=faults)
        plain, learned = map(Tensor.mean, compared(array, trials, bool(faults)))
        row(name, "imperfect" if faults else "exact", plain, learned, learned / plain)


def whole_range() -> None:
    """The ratio of the two errors in each cell, with its standard error if it is over 1.1."""
    kinds = {"plain": {}, "coherent": COHERENT, "±20 dB": {"power_spread_db": 20}, "clutter": {}}
    levels = (-15, 0, 15, 40)
    row("sensors, sources, array, kind", *(f"{level} dB" for level in levels))
    cells = itertools.product((6, 11, 20), (1, 3, 5), (None, ORDINARY), kinds.items())
    for size, count, faults, (kind, keys) in cells:
        array, ratios = gt.ULA(size), []
        for level in levels:
            scenes = law(count, level, 50, **keys)
            trials = draw(array, scenes, TRIALS_IN_CELL, clutter=kind == "clutter", faults=faults)
            plain, learned = compared(array, trials, bool(faults))
            ratio = learned.mean() / plain.mean()
            spread = (learned - ratio * plain).std() / plain.mean() / TRIALS_IN_CELL**0.5
            ratios.append(f"{ratio:.2f}" + f" ± {spread:.2f}" * bool(ratio > 1.1))
        row(f"{size}, {count}, {'imperfect' if faults else 'exact'}, {kind}", *ratios)


@torch.no_grad()
def stop() -> None:
    """How often the count is right, and too high, for 0 to 4 sources on an imperfect line of 10."""
    array, scenes = gt.ULA(10), {"−7 dB": (-7, {}), "10 dB": (10, {}), "30 dB": (30, {})}
    scenes |= {"coherent, 10 dB": (10, COHERENT), "clutter, 0 dB": (0, {})}
    learned = gt.CyclicGCB(array, 5, score=gt.LearnedScore.pretrained(), stop=True, grid=GRID)
    row("right, too high", "count_sources", "MDL", "learned stop")
    for name, (level, keys) in scenes.items():
        scenes_of = replace(law(4, level, 50, **keys), num_sources=(0, 4))
        trials = draw(array, scenes_of, 500, clutter="clutter" in name, faults=ORDINARY)
        given = trials.covariance, array, 50
        counts = [
            gt.count_sources(*given, max_sources=5, grid=GRID, calibration_error=0.1),
            gt.count_sources(*given, max_sources=5, criterion="mdl"),
            learned(trials.covariance).found.sum(-1),
        ]
        signs = [(each - trials.num_sources).sign() for each in counts]
        shares = [[each.eq(sign).float().mean() for sign in (0, 1)] for each in signs]
        row(name, *(f"{right:.0%}, {high:.0%}" for right, high in shares))


def recordings() -> None:
    from learning_recordings import measured_scenes

    row("mean, median", "trials", "likelihood", "cyclic", "score", "score, then likelihood")
    for name, groups in measured_scenes():
        found = []
        for array, covariance, truth in groups:
            count, score = truth.shape[1], gt.LearnedScore.pretrained()
            likelihood, parabolic = gt.LikelihoodRefinement(0.1), gt.ParabolicRefinement()
            methods = [
                gt.GCB(array, count, grid=GRID, refine=likelihood),
                gt.CyclicGCB(array, count, grid=GRID, refine=parabolic),
                gt.CyclicGCB(array, count, grid=GRID, refine=parabolic, score=score),
                gt.CyclicGCB(array, count, grid=GRID, refine=likelihood, score=score),
            ]
            trials = Trials(covariance, truth.float(), *[None] * 7)
            found.append(torch.stack([errors(angles_of(each), trials) for each in methods]))
        table = torch.cat(found, 1)
        row(name, table.shape[1], *(f"{each.mean():.2f}, {each.median():.2f}" for each in table))


if __name__ == "__main__":
    others = {
        "pretrained": pretrained,
        "range": whole_range,
        "stop": stop,
        "recordings": recordings,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the training")
    parser.add_argument("--alone-seeds", type=int, nargs="+", help="of these, the networks alone")
    parser.add_argument("--test-seed", type=int, default=2025)
    chosen = parser.parse_args()
    logging.disable(logging.INFO)  # Lightning's notes would break up the tables.
    if unknown := set(chosen.parts) - {*SCENES, *others}:
        parser.error(f"there is no part {unknown.pop()}: use {', '.join([*SCENES, *others])}")
    for part in chosen.parts or [*SCENES, *others]:
        torch.manual_seed(chosen.test_seed)
        if part in others:
            others[part]()
        else:
            scene(part, chosen.seeds, chosen.alone_seeds or chosen.seeds)
        print()
