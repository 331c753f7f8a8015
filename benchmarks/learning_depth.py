"""Accuracy against depth for the `unrolled` config, trained and untrained.

    python benchmarks/learning_depth.py [--seeds 0 1 2] [--plot docs/figures/unrolled.png]

Depth is counted in the PyTorch operators that one call of the whole estimator runs, views aside.
"""

import argparse

import torch
from learning import test_trials, train
from matplotlib.figure import Figure
from timing import OperatorCount
from torch import nn

from gcb_torch import Bartlett, UnrolledLikelihood
from gcb_torch.cli.train import TrainingRun
from gcb_torch.simulation import Trials
from gcb_torch.training.scores import bound_sums, error_sums, summarize

# Steps after each source but the last, and after the last.
TRAINED = [(0, 1), (0, 2), (0, 3), (0, 4)]
UNTRAINED = [(0, 0), *TRAINED, (0, 5), (0, 6), (1, 4), (2, 4), (0, 8), (2, 6)]
METRICS = {"mean_rms": "mean RMS error (°)", "rmse": "RMSE per source (°)"}


@torch.no_grad()
def measure(label: str, model: nn.Module, batches: list[Trials]) -> dict[str, float]:
    sums = [error_sums(model(trials.covariance).angles, trials.angles) for trials in batches]
    with OperatorCount() as counter:
        model(batches[0].covariance[:8])
    scores = {"calls": counter.calls, **summarize(torch.stack(sums).sum(0))}
    print(f"{label:34}", *(f"{name} {value:<8.4g}" for name, value in scores.items()), flush=True)
    return scores


def plot(curves: dict[str, list[dict[str, float]]], bound: dict[str, float], path: str) -> None:
    figure = Figure((7, 2.9), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(1, 2), METRICS.items(), strict=True):
        for (curve, rows), style in zip(curves.items(), ("C1s", "C0o"), strict=True):
            points = [row["calls"] for row in rows], [row[name] for row in rows]
            axes.semilogy(*points, style, markersize=4, fillstyle="none", label=curve)
        axes.axhline(bound[name], color="k", linewidth=1, label="bound")
        axes.set(xlabel="operator calls", ylabel=label)
        axes.grid(which="both", color="0.9")
    figure.axes[0].legend()
    figure.savefig(path, dpi=130)


def main(seeds: list[int], path: str | None) -> None:
    run = TrainingRun(["--config=unrolled", "--trainer.logger=false"])
    array, grid, batches = run.model.plain.array, run.model.plain.grid, test_trials(run.datamodule)
    bound = summarize(torch.stack([bound_sums(array, trials) for trials in batches]).sum(0))
    print("bound", bound)
    measure("Bartlett alone", Bartlett(array, 3, grid=grid, backend="torch"), batches)
    curves: dict[str, list[dict[str, float]]] = {"untrained": [], "trained, each seed": []}
    for steps, final in UNTRAINED:
        refine = UnrolledLikelihood(3, steps=steps, final_steps=final)
        model = Bartlett(array, 3, grid=grid, refine=refine, backend="torch")
        curves["untrained"].append(measure(f"{steps}, {final}: untrained", model, batches))
    part = "--model.estimator.init_args"
    for seed in seeds:
        for steps, final in TRAINED:
            depth = {"steps": steps, "final_steps": final}
            options = [f"{part}.refine.init_args.{key}={value}" for key, value in depth.items()]
            run, seconds = train("unrolled", seed, f"{part}.backend=torch", *options)
            label = f"{steps}, {final}: seed {seed}, {seconds:.0f} s"
            curves["trained, each seed"].append(measure(label, run.model.estimator, batches))
    if path:
        plot(curves, bound, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--plot", metavar="FILE")
    chosen = parser.parse_args()
    main(chosen.seeds, chosen.plot)
