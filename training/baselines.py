"""The classical methods that a model is scored beside."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..estimators.base.estimator import Estimator
from ..estimators.capon import Capon
from ..estimators.cyclic import CyclicGCB
from ..estimators.gcb import GCB
from ..estimators.iterative.sbl import SBL
from ..estimators.music import MUSIC
from ..evaluation.datasets import AnyTrials
from ..geometry.arrays import SensorArray, has_plane_waves
from ..impulses import robust_covariance
from ..layers.chain import split_chain
from ..layers.coarray import Coarray
from ..layers.smoothing import SpatialSmoothing
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..simulation.trials import SimulatedTrials
from .feeding import feed_trials, named_input
from .scores import bound_rows, error_rows

PLAIN, BOUND = "plain_gcb", "bound"
# With its own defaults, SBL would take longer on the test set than a shipped config trains.
SBL_STEP, SBL_ITERATIONS = 1.0, 200


class RobustCovariance(nn.Module):
    """`robust_covariance` as a layer."""

    def forward(self, snapshots: Tensor) -> Tensor:
        return robust_covariance(snapshots)


def classical_methods(array: SensorArray, like: Estimator) -> dict[str, nn.Module]:
    """The untrained methods that suit this array, with the grid and the count of an estimator.

    They also get its weighting if that is fixed, since it is then knowledge that needs no training.
    """
    count, sensors, weighting = like.num_sources, array.num_sensors, like.weighting
    is_known = isinstance(weighting, nn.Module) and like.array.num_sensors == sensors
    if is_known and weighting is not None:
        is_known = not any(each.requires_grad for each in weighting.parameters())
    shared: dict[str, Any] = {"grid": like.grid, "weighting": weighting if is_known else None}
    parabolic: dict[str, Any] = shared | {"refine": ParabolicRefinement()}

    def likelihood(on: SensorArray = array) -> nn.Module:
        options = shared if on is array else {"grid": like.grid}
        return GCB(on, count, refine=LikelihoodRefinement(), **options)

    def smoothed() -> nn.Module:
        if not has_plane_waves(array) or not array.is_uniform_line():
            raise ValueError("smoothing needs a uniform line")
        size = min(max(2 * sensors // 3, count + 1), sensors)
        line = SensorArray(array.positions[:size], array.wavelength)
        music = MUSIC(line, count, grid=like.grid, refine=ParabolicRefinement())
        return nn.Sequential(SpatialSmoothing(size), music)

    def on_coarray() -> nn.Module:
        coarray = Coarray(array)
        if coarray.virtual_array.num_sensors <= sensors:
            raise ValueError("the line is not sparse")
        return nn.Sequential(coarray, likelihood(coarray.virtual_array))

    def sparse_bayes() -> nn.Module:
        grid = like.grid.coarser(SBL_STEP)
        if len(grid.shape) > 1:
            raise ValueError("on two axes it would take longer than the training")
        options: dict[str, Any] = parabolic | {"grid": grid, "max_iterations": SBL_ITERATIONS}
        return SBL(array, count, **options)

    recipes: dict[str, Callable[[], nn.Module]] = {
        "likelihood": likelihood,
        "cyclic": lambda: CyclicGCB(array, count, **parabolic),
        "music": lambda: MUSIC(array, count, **parabolic),
        "capon": lambda: Capon(array, count, loading="auto", **parabolic),
        "sbl": sparse_bayes,
        "smoothed_music": smoothed,
        "coarray_likelihood": on_coarray,
        "robust_likelihood": lambda: nn.Sequential(RobustCovariance(), likelihood()),
        "robust_cyclic": lambda: nn.Sequential(RobustCovariance(), recipes["cyclic"]()),
    }
    methods = {}
    for name, build in recipes.items():
        # Each constructor refuses the arrays, grids and counts that its method cannot take.
        with suppress(ValueError, TypeError):
            methods[name] = build()
    return methods


class Baselines:
    """Scores the classical methods and the bound, once for each batch of a fixed set.

    It is no `nn.Module`, so its methods stay on the CPU, and out of checkpoints and optimizers.
    """

    def __init__(self, given: Mapping[str, nn.Module] | None) -> None:
        for name, method in (given or {}).items():
            if name in (PLAIN, BOUND) or not isinstance(split_chain(method)[1], Estimator):
                raise ValueError(
                    f"baselines must be estimators, by names other than {PLAIN!r} and {BOUND!r}, "
                    f"got {name!r}: {type(method).__name__}"
                )
        self.given = given
        self._methods: dict[str, nn.Module] | None = None
        self._known: dict[object, tuple[Tensor, dict[str, Tensor]]] = {}

    def rows(
        self,
        place: object,
        trials: AnyTrials,
        model: nn.Module,
        arrays: tuple[SensorArray, SensorArray],
        period: float,
    ) -> dict[str, Tensor]:
        """`scores.error_rows` by method, for the batch at this place of its set.

        The arrays are the nominal one, which the methods get, and the true one, for the bound.
        """
        trials = trials.map(Tensor.cpu)
        parts = trials.covariance[..., 0, :].sum(-1).abs(), trials.angles.nan_to_num()
        mark = torch.cat([part.flatten().double() for part in parts]).nan_to_num()
        if place not in self._known or not torch.equal(self._known[place][0], mark):
            self._known[place] = mark, self._score(trials, model, *arrays, period)
        return self._known[place][1]

    def _score(
        self,
        trials: AnyTrials,
        model: nn.Module,
        nominal: SensorArray,
        true: SensorArray,
        period: float,
    ) -> dict[str, Tensor]:
        sensors, rows = trials.covariance.shape[-1], {}
        if self._methods is None:
            self._methods = dict(self.given or {})
            if self.given is None and nominal.num_sensors == sensors:
                self._methods = classical_methods(nominal, split_chain(model)[1])
        for name, method in self._methods.items():
            takes = named_input(method)
            if self.given is None and takes == "snapshots" and not hasattr(trials, takes):
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    angles = feed_trials(method.eval(), trials, takes).estimate().angles
            except ValueError:
                if self.given is None:
                    continue  # It cannot take these trials, as with a mask or without snapshots.
                raise
            rows[name] = error_rows(angles, trials.angles, period)
        if (
            isinstance(trials, SimulatedTrials)
            and trials.angles.shape[1] < sensors == true.num_sensors
        ):
            rows[BOUND] = bound_rows(true, trials)
        return rows
