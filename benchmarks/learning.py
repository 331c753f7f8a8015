"""Trains a shipped config with each seed, and scores it beside the classical methods.

    python benchmarks/learning.py STUDY [--seeds 0 1 2]

Every figure is on the config's 5,000 test trials unless its row says otherwise. Times are CPU
seconds of `Trainer.fit`, validation included.
"""

import argparse
import copy
import tempfile
import time
from dataclasses import replace

import torch
from learning_baseline import best_plain
from torch import nn

from gcb_torch import (
    GCB,
    MUSIC,
    AzimuthGrid,
    Bartlett,
    DiagonalWeighting,
    LikelihoodRefinement,
    ParabolicRefinement,
    SensorArray,
)
from gcb_torch.cli.train import TrainingRun
from gcb_torch.evaluation import angle_errors
from gcb_torch.layers.chain import split_chain, through
from gcb_torch.simulation import Trials
from gcb_torch.training import SceneDataModule
from gcb_torch.training.losses import mean_rms
from gcb_torch.training.scores import bound_sums, summarize

FEW_TRIALS = 1000
# An error above this many degrees is a lost source, in the two scenes with 20 sensors.
LOST = 4.0
QUIET = [
    f"--trainer.{name}=false"
    for name in ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
]


def train(config: str, seed: int, *overrides: str) -> tuple[TrainingRun, float]:
    """A finished run, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:  # Lightning writes its config there.
        options = [f"--seed_everything={seed}", f"--trainer.default_root_dir={folder}", *QUIET]
        run = TrainingRun(["--config", config, *options, *overrides])
        start = time.process_time()
        run.trainer.fit(run.model, datamodule=run.datamodule)
    run.model.eval()
    return run, time.process_time() - start


def test_trials(data: SceneDataModule, count: int = 5000, **changes: object) -> list[Trials]:
    scenes = replace(data.scenes, **changes)  # type: ignore[arg-type]
    changed = SceneDataModule(data.array, scenes, data.faults, num_test_trials=count)
    return list(changed.test_dataloader())


@torch.no_grad()
def report(label: str, model: nn.Module, batches: list[Trials], period: float = 360) -> None:
    def errors_of(trials: Trials) -> torch.Tensor:
        layers, last = split_chain(model)
        answer = last(through(layers, trials.covariance), trials.num_sources)
        return angle_errors(getattr(answer, "angles", answer), trials.angles, period=period)

    errors = torch.cat([errors_of(trials) for trials in batches])
    lost = (errors > LOST).any(-1)
    print(
        f"{label:58} RMSE {errors.square().nanmean().sqrt():7.4f}  mean RMS "
        f"{mean_rms(errors):7.4f}  over {LOST:g}°: {int(lost.sum()):4}  RMSE of the rest "
        f"{errors[~lost].square().nanmean().sqrt():.4f}",
        flush=True,
    )


def report_bound(label: str, array: SensorArray, batches: list[Trials]) -> None:
    scores = summarize(torch.stack([bound_sums(array, trials) for trials in batches]).sum(0))
    print(f"{label:58} RMSE {scores['rmse']:7.4f}  mean RMS {scores['mean_rms']:7.4f}", flush=True)


def calibration(seeds: list[int]) -> None:
    # The shipped array with each seed, then two other draws of its faults.
    for array_seed, seed in [(0, seed) for seed in seeds] + [(1, 0), (2, 0)]:
        run, seconds = train("calibration", seed, f"--data.faults.seed={array_seed}")
        model, batches = run.model.estimator, test_trials(run.datamodule)
        array, name = model.array, f"array {array_seed}"
        if seed == 0:
            known = DiagonalWeighting.known(batches[0].gains[0], batches[0].noise_power[0])
            report_bound(f"{name}: bound", array, batches)
            report(f"{name}: plain GCB", GCB(array, 3), batches)
            report(f"{name}: faults known", GCB(array, 3, weighting=known), batches)
            refined = GCB(array, 3, weighting=known, refine=LikelihoodRefinement())
            report(f"{name}: faults known, likelihood", refined, batches)
        name = f"{name}, seed {seed}, {seconds:.0f} s: learned"
        report(name, GCB(array, 3, weighting=model.weighting), batches)
        report(f"{name}, likelihood", model, batches)


def grid_refinement(seeds: list[int]) -> None:
    for seed in seeds:
        run, seconds = train("grid_refinement", seed)
        model, batches = run.model.estimator, test_trials(run.datamodule)
        report(f"seed {seed}, {seconds:.0f} s", model, batches)
    array, grid = model.array, model.grid
    report_bound("bound", array, batches)
    rivals = {
        "2° grid": GCB(array, 3, grid=grid),
        "2° grid, parabolic": GCB(array, 3, grid=grid, refine=ParabolicRefinement()),
        "0.1° grid": GCB(array, 3),
        "2° grid, likelihood": GCB(array, 3, grid=grid, refine=LikelihoodRefinement()),
    }
    many = test_trials(run.datamodule, 50_000)
    for name, rival in rivals.items():
        report(name, rival, batches)
    for name, each in {**rivals, f"seed {seed}": model}.items():
        report(f"{name}, 50,000 trials", each, many)


def coherent(seeds: list[int]) -> None:
    for seed in seeds[::-1]:
        run, seconds = train("coherent", seed)
        model, data = run.model.estimator, run.datamodule
        batches = test_trials(data)
        report(f"seed {seed}, {seconds:.0f} s", model, batches, 180)
    classical = GCB(model.array, 5, refine=LikelihoodRefinement())
    report("plain GCB", GCB(model.array, 5), batches, 180)
    report("GCB, likelihood", classical, batches, 180)
    unrefined = copy.deepcopy(model)
    unrefined.refine = None
    report(f"seed {seed} without its refinement", unrefined, batches, 180)

    plain = best_plain(data, seconds)
    sizes = [sum(weights.numel() for weights in each.parameters()) for each in (model, plain)]
    report(f"plain MLP, {seconds:.0f} s, {sizes[1]} weights to {sizes[0]}", plain, batches, 180)
    changes: list[dict[str, object]] = [{"snr_db": level} for level in (10, 0, -10)]
    changes += [{"num_sources": count} for count in (4, 3, 2)] + [{"in_phase": False}]
    for change in changes:
        moved = test_trials(data, 2000, **change)  # type: ignore[arg-type]
        for name, each in (("model", model), ("plain MLP", plain), ("GCB, likelihood", classical)):
            report(f"{change}, 2,000 trials: {name}", each, moved, 180)

    few = f"--data.num_train_trials={FEW_TRIALS}", "--trainer.max_epochs=2"
    run, seconds = train("coherent", 0, *few)
    name = f"{FEW_TRIALS} training trials, {seconds:.0f} s"
    report(f"{name}: model", run.model.estimator, batches, 180)
    report(f"{name}: plain MLP", best_plain(run.datamodule, seconds), batches, 180)

    run, seconds = train("coherent", 0, "--data.scenes.num_sources=[2, 5]")
    for count in (5, 4, 3, 2):
        moved = batches if count == 5 else test_trials(data, 2000, num_sources=count)
        report(
            f"trained on 2 to 5 sources, {seconds:.0f} s: {count}", run.model.estimator, moved, 180
        )


def coupling(seeds: list[int]) -> None:
    # The loss does not involve the method, so `coupling_music` learns this very array.
    for seed in seeds:
        run, seconds = train("coupling", seed)
        model, data, name = run.model.estimator, run.datamodule, f"seed {seed}, {seconds:.0f} s"
        music = MUSIC(model.array, 3, refine=ParabolicRefinement())
        for level in (-10, 0, 10):
            batches = test_trials(data, 2000, snr_db=level)
            report_bound(f"{level} dB, 2,000 trials: bound", data.array, batches)
            report(f"{level} dB, 2,000 trials: {name}", model, batches)
            report(f"{level} dB, 2,000 trials: {name}, MUSIC", music, batches)
    weighting = "{class_path: gcb_torch.DiagonalWeighting, init_args: {num_sensors: 16}}"
    options = (
        "--model.estimator.init_args.array.init_args.learnable=false",
        "--trainer.max_epochs=1",
    )
    run, _ = train("coupling", seed, f"--model.estimator.init_args.weighting={weighting}", *options)
    nominal = GCB(model.array.array, 3, refine=LikelihoodRefinement())
    weighted = copy.deepcopy(nominal)
    weighted.weighting = run.model.estimator.weighting
    for level in (-10, 0, 10):
        batches = test_trials(data, 2000, snr_db=level)
        report(f"{level} dB, 2,000 trials: nominal array", nominal, batches)
        report(f"{level} dB, 2,000 trials: DiagonalWeighting", weighted, batches)


def readers(seeds: list[int]) -> None:
    """The network of `coherent`, followed by each method."""
    for seed in seeds:
        run, seconds = train("coherent_root_music", seed)
        (network, roots), batches = run.model.estimator, test_trials(run.datamodule)
        options = {"grid": AzimuthGrid(-90, 90, 0.5), "refine": LikelihoodRefinement()}
        for method in (roots, *(kind(roots.array, 5, **options) for kind in (GCB, Bartlett))):
            name = f"seed {seed}, {seconds:.0f} s: network, {type(method).__name__}"
            report(name, nn.Sequential(network, method), batches, 180)


if __name__ == "__main__":
    every = (calibration, grid_refinement, coherent, coupling, readers)
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    chosen = parser.parse_args()
    studies[chosen.study](chosen.seeds)
