"""The estimators that the contract is run on. A new method is one more line."""

from functools import partial

import pytest

import gcb_torch as gt

ESTIMATORS = {
    "gcb": gt.GCB,
    "gcb+parabolic": partial(gt.GCB, refine=gt.ParabolicRefinement()),
    "gcb+likelihood": partial(gt.GCB, refine=gt.LikelihoodRefinement()),
    "gcb+robust": partial(gt.GCB, refine=gt.LikelihoodRefinement(calibration_error=0.1)),
    "gcb+learned": partial(gt.GCB, refine=gt.LearnedRefinement()),
    "bartlett+unrolled": partial(gt.Bartlett, refine=gt.UnrolledLikelihood(7, final_steps=8)),
    "unrolled": gt.UnrolledGCB,
    "cyclic": gt.CyclicGCB,
    "cyclic+parabolic": partial(gt.CyclicGCB, refine=gt.ParabolicRefinement()),
    "bartlett": gt.Bartlett,
    "capon": partial(gt.Capon, loading="auto"),
    "music": gt.MUSIC,
    "root_music": gt.RootMUSIC,
    "esprit": gt.ESPRIT,
    "iaa": gt.IAA,
    "spice": partial(gt.SPICE, max_iterations=8),
    "sbl": partial(gt.SBL, max_iterations=8),
    "cgdp": partial(gt.CGDP, num_snapshots=100, max_iterations=30),
}
CLASSES = {name: getattr(make, "func", make) for name, make in ESTIMATORS.items()}
WITHOUT_GRID = {name for name, kind in CLASSES.items() if issubclass(kind, gt.GridlessEstimator)}
GREEDY = [name for name in ESTIMATORS if name.startswith(("gcb", "unrolled", "cyclic"))]


def subjects(names=ESTIMATORS, backends=("torch", "numba")):
    """Runs a test with `make(array, num_sources, ...)` for each estimator and back end."""
    cases = [
        pytest.param(partial(ESTIMATORS[name], backend=backend), id=f"{name}-{backend}")
        for name in names
        for backend in backends
    ]
    return pytest.mark.parametrize("make", cases)


every = subjects()
gridded = subjects([name for name in ESTIMATORS if name not in WITHOUT_GRID])
greedy = subjects(GREEDY)
