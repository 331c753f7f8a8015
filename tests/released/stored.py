"""Writes a file in each format, and what it gave. To record a release: `python stored.py FOLDER`.

The folder must already hold `training.yaml` and the configs `sweep_*.yaml`.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import gcb_torch as gt
from gcb_torch import io
from gcb_torch.cli import main
from gcb_torch.simulation import ArrayFaults, simulate_covariance, simulate_snapshots

LINE, CIRCLE, GRID = gt.ULA(6), gt.UCA(6, 0.5), gt.AzimuthGrid(-80, 80, 2)
ANGLES = [-21.0, 33.0]


def models():
    """By name, a model and the `([F,] N, K)` steering vectors of the sources that it is shown."""
    likelihood, line = gt.LikelihoodRefinement, LINE.steering(ANGLES)
    band = gt.SensorArray(LINE.positions, [1.0, 1.5])
    near = gt.NearFieldArray(LINE.positions, distances=(3, 30))
    slow = gt.SlownessArray(100 * CIRCLE.positions, 3.0, speeds=(300, 600))
    sparse = gt.SensorArray(LINE.positions[[0, 1, 3, 5]])
    table = torch.arange(-180.0, 180, 15)
    network = gt.CovarianceNetwork(6, width=2, depth=1)
    arrays = {
        "positions": gt.SensorArray(nn.Parameter(CIRCLE.positions.clone())),
        "coupled": gt.CoupledArray(CIRCLE, learnable=True),
        "patterned": gt.PatternedArray(CIRCLE, [1.0, 0.4], 60.0 * torch.arange(6), learnable=True),
        "measured": gt.MeasuredArray(table, CIRCLE.steering(table), positions=CIRCLE.positions),
    }
    on_the_line = {
        "weighted": gt.GCB(LINE, 2, weighting=gt.DiagonalWeighting(6), refine=likelihood(0.1)),
        "unrolled_likelihood": gt.Bartlett(LINE, 2, refine=gt.UnrolledLikelihood(2, steps=1)),
        "unrolled_gcb": gt.UnrolledGCB(
            LINE,
            2,
            refine=gt.LearnedRefinement(2, width=2),
            front=network,
            between=[nn.Sequential(nn.Identity(), network)],
            temperature=0.3,
        ),
        "capon": gt.Capon(LINE, 2, grid=GRID, loading="auto", refine=gt.ParabolicRefinement()),
        "smoothed_music": nn.Sequential(gt.SpatialSmoothing(4), gt.MUSIC(gt.ULA(4), 2)),
        "root_music": gt.RootMUSIC(LINE, 2),
        "esprit": gt.ESPRIT(LINE, 2),
        "iaa": gt.IAA(LINE, 2, grid=GRID, max_iterations=3),
        "spice": gt.SPICE(LINE, 2, grid=GRID, max_iterations=3),
        "sbl": gt.SBL(LINE, 2, grid=GRID, max_iterations=3),
        "cgdp": gt.CGDP(LINE, 2, grid=GRID, num_snapshots=20, max_iterations=3),
    }
    return {
        **{name: (model, line) for name, model in on_the_line.items()},
        **{
            name: (gt.GCB(array, 2, refine=likelihood()), array.steering(ANGLES).detach())
            for name, array in arrays.items()
        },
        "sphere": (
            gt.GCB(gt.URA(2, 3), 2, grid=gt.SphereGrid(5, 10, min_azimuth=-90)).double(),
            gt.URA(2, 3).steering([-60.0, 70.0], [30.0, 45.0]),
        ),
        "near_field": (
            gt.GCB(near, 2, grid=gt.DistanceGrid(GRID, 3, 30, 8), refine=likelihood()),
            near.steering(ANGLES, distance=[4.0, 8.0]),
        ),
        "slowness": (
            gt.GCB(slow, 1, grid=gt.SpeedGrid(GRID, 300, 600, 8), refine=likelihood()),
            slow.steering([33.0], speed=[400.0]),
        ),
        "wideband": (gt.GCB(band, 2, grid=GRID, backend="torch"), band.steering(ANGLES)),
        "audio": (gt.AudioGCB(band, 2, grid=GRID), band.steering(ANGLES)),
        "coarray": (
            nn.Sequential(gt.Coarray(sparse), gt.MUSIC(LINE, 2)),
            sparse.steering(ANGLES),
        ),
    }


def answer(model, data):
    """What a model makes of the data, as plain tensors."""
    with torch.no_grad():
        result = model(data)
    return {"output": result} if isinstance(result, torch.Tensor) else vars(result)


def write_models():
    """Returns the data that each file is shown."""
    shown = {}
    for name, (model, steering) in models().items():
        with torch.no_grad():
            for weights in model.parameters():
                weights += 0.02 * torch.randn_like(weights)
        gt.save(model, f"{name}.pt")
        shown[f"{name}.pt"] = simulate_covariance(steering, 30.0, 100).to(torch.complex128)
    gt.save(gt.WidebandCovariance(8000, band=(500, 1000), frame_length=64), "front_end.pt")
    torch.save(gt.load("near_field.pt")(shown["near_field.pt"]).detach(), "estimate.torch")
    return shown | {"front_end.pt": torch.randn(2, 256, dtype=torch.float64)}


def write_what_a_faulty_array_gives():
    """A calibration, a manifold table and a dataset. Returns a covariance from that array."""
    azimuths = torch.arange(-180.0, 180, 10).double()
    faulty = ArrayFaults(gain_db=1, phase_deg=15, coupling=0.1).draw(CIRCLE)
    snapshots = simulate_snapshots(faulty.steering(azimuths[:, None]), 100.0, 200)
    covariance = gt.sample_covariance(snapshots)
    gt.save(gt.calibrate(covariance, CIRCLE, 1, coupling=True).model, "calibration.pt")
    io.measure_manifold(list(snapshots), azimuths.tolist(), CIRCLE, output="manifold.npz")
    np.savez("dataset.npz", covariance=covariance.to(torch.complex64), angles=azimuths[:, None])
    return covariance[7]


def write_runs(folder):
    """A checkpoint with its run's full config, and each sweep's table."""
    assert main(["train", "--config", str(folder / "training.yaml")]) == 0
    shutil.copy(next(Path().glob("runs/*/*/checkpoints/*.ckpt")), folder / "checkpoint.ckpt")
    shutil.copy(next(Path().glob("runs/*/*/config.yaml")), folder / "training_in_full.yaml")
    for config in sorted(folder.glob("sweep_*.yaml")):
        assert main(["evaluate", "--config", str(config), "--output", config.stem]) == 0
        shutil.copy(f"{config.stem}/{config.stem}.csv", folder)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    torch.manual_seed(0)
    with contextlib.chdir(target):
        inputs = write_models() | {"calibration.pt": write_what_a_faulty_array_gives().clone()}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_runs(target)
    inputs["checkpoint.ckpt"] = inputs["weighted.pt"]
    record = {name: (data, answer(gt.load(target / name), data)) for name, data in inputs.items()}
    record["manifold.npz"] = io.read_manifold(target / "manifold.npz").steering(ANGLES)
    torch.save(record, target / "expected.torch")
