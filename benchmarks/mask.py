"""Train the `impulses` config, and score its mask inside and outside its training range.

`python benchmarks/mask.py [MODEL_FILE]` prints mean RMS errors in degrees. A model file of that
config takes the place of the training.
"""

import sys
from dataclasses import replace
from typing import Any

import torch

import gcb_torch as gt
from gcb_torch.cli.train import TrainingRun
from gcb_torch.training import rms_angle_loss

TRIALS, SEED = 1000, 1234
GAUSSIAN = {"spikes": 0, "bursts": 0, "burst_azimuth": None, "tail_freedom": None}
# The number of sensors, and the changes to the config's scenes.
OUTSIDE: dict[str, tuple[int, dict[str, Any]]] = {
    "4 sources": (8, {"num_sources": 4}),
    "16 sensors": (16, {}),
    "12 snapshots": (8, {"num_snapshots": 12}),
    "Gaussian noise alone": (8, GAUSSIAN),
}
# The fixed rule halves a sample, and a snapshot's weight, at these ratios of power. The second is
# the best of 0.1, 0.15, 0.2 and 0.3 on the config's validation set.
SAMPLE_RATIO, SNAPSHOT_RATIO, LEAST_LEVEL = 6.0, 0.15, 0.7


def shrunk_covariance(snapshots: torch.Tensor) -> torch.Tensor:
    """A rival with no training: shrink samples that stand out, and then loud snapshots."""
    powers = snapshots.abs().square()
    unit = powers.flatten(-2).median(-1).values[..., None, None]
    levels = powers.median(-2, keepdim=True).values.maximum(LEAST_LEVEL * unit)
    samples = snapshots / (1 + (powers / (SAMPLE_RATIO * levels)).square())
    loudness = (samples.abs().square() / unit).mean(-2)
    return gt.sample_covariance(samples, 1 / (1 + (loudness / SNAPSHOT_RATIO).square()))


def main(arguments: list[str]) -> None:
    silent = ["--trainer.logger=false", "--trainer.enable_checkpointing=false"]
    run = TrainingRun(["--config=impulses", "--trainer.limit_val_batches=0", *silent])
    if not arguments:
        run.trainer.fit(run.model, datamodule=run.datamodule)
    mask, trained = gt.load(arguments[0]) if arguments else run.model.estimator.eval()
    sets = {"the config's test set": (8, list(run.datamodule.test_dataloader()))}
    for name, (sensors, changes) in OUTSIDE.items():
        scenes, generator = replace(run.datamodule.scenes, **changes), torch.Generator()
        trials = scenes.draw(
            gt.ULA(sensors), TRIALS, generator=generator.manual_seed(SEED), snapshots=True
        )
        sets[name] = sensors, [trials]

    print(
        "| trials | trained mask | fixed rule | `robust_covariance` | sample covariance |\n"
        + "| --- " * 5
        + "|"
    )
    for name, (sensors, batches) in sets.items():
        count = batches[0].angles.shape[1]
        search = gt.CyclicGCB(
            gt.ULA(sensors), count, grid=trained.grid, refine=gt.ParabolicRefinement()
        )
        truth, errors = torch.cat([each.angles for each in batches]), []
        for front in (mask, shrunk_covariance, gt.robust_covariance, gt.sample_covariance):
            with torch.no_grad():
                found = [search(front(each.snapshots), each.num_sources).angles for each in batches]
            errors.append(f"{rms_angle_loss(torch.cat(found), truth):#.3g}")
        print(f"| {name} | {' | '.join(errors)} |")


if __name__ == "__main__":
    main(sys.argv[1:])
