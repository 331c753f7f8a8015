"""The estimator, the refinement and the grid that the options ask for."""

import copy
from collections.abc import Callable
from typing import Any

import torch

from .._utils.messages import log, option
from ..audio.gcb import AudioGCB
from ..audio.grids import audio_grid
from ..estimators.bartlett import Bartlett
from ..estimators.base.estimator import Estimator
from ..estimators.capon import Capon
from ..estimators.gcb import GCB
from ..estimators.iterative.cgdp import CGDP
from ..estimators.iterative.iaa import IAA
from ..estimators.iterative.sbl import SBL
from ..estimators.iterative.spice import SPICE
from ..estimators.music import MUSIC
from ..estimators.root_music import RootMUSIC
from ..geometry.arrays import SensorArray
from ..geometry.grids import AzimuthGrid, Grid, SphereGrid, default_grid
from ..refinement.base import Refinement
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..saving import load
from .options import Options, choose

METHODS: dict[str, type[Estimator]] = {
    "gcb": GCB,
    "bartlett": Bartlett,
    "capon": Capon,
    "music": MUSIC,
    "root-music": RootMUSIC,
    "iaa": IAA,
    "spice": SPICE,
    "sbl": SBL,
    "cgdp": CGDP,
}
REFINEMENTS: dict[str, Callable[[], Refinement | None]] = {
    "none": lambda: None,
    "parabolic": ParabolicRefinement,
    "likelihood": LikelihoodRefinement,
}
# How far a recording's sensors may be from a model's, in radians of phase: 0.05 wavelengths.
_SAME_PLACE = 0.3


def build_estimator(
    array: SensorArray,
    num_sources: int,
    grid: Grid,
    options: Options,
    num_snapshots: int | None,
    backend: str,
) -> Estimator:
    """The classical estimator that `method` and `refine` name."""
    method = choose("method", options.method or "gcb", METHODS)
    if method is RootMUSIC:
        if options.refine not in (None, "none") or options.sector or options.step:
            raise ValueError(
                f"root-music has no grid, and so no {option('refine')}, {option('sector')} or "
                f"{option('step')}"
            )
        return RootMUSIC(array, num_sources, backend=backend)
    refine = _refinement(options.refine or "likelihood")
    if method is GCB and array.num_bins:
        return AudioGCB(array, num_sources, grid=grid, refine=refine)
    extra: dict[str, Any] = {"backend": backend}
    if method is Capon:
        extra["loading"] = "auto"
    elif method is CGDP:
        if num_snapshots is None:
            raise ValueError(f"cgdp needs the number of snapshots: pass {option('num_snapshots')}")
        extra["num_snapshots"] = num_snapshots
    return method(array, num_sources, grid=grid, refine=refine, **extra)


def _refinement(wanted: str | Refinement) -> Refinement | None:
    return wanted if isinstance(wanted, Refinement) else choose("refine", wanted, REFINEMENTS)()


def build_grid(array: SensorArray, options: Options) -> Grid:
    """What the array can tell apart, or the `sector` and `step` that were given."""
    if array.num_bins and options.step is None:
        grid = audio_grid(array, elevation=options.elevation)
    else:
        grid = default_grid(array, elevation=options.elevation, step=options.step)
    if options.sector is not None:
        first, last = options.sector
        last += 360 * (last < first)
        if options.elevation:
            grid = SphereGrid(grid.step, *grid.ranges()[1], min_azimuth=first, max_azimuth=last)
        else:
            grid = AzimuthGrid(first, last, grid.step)
    spans = [
        f"{name} {first:g}° to {last:g}°"
        for name, (first, last) in zip(("azimuth", "elevation"), grid.ranges(), strict=False)
    ]
    log.info("searching %s, in steps of %g°", " and ".join(spans), grid.step)
    first, last = grid.ranges()[0]
    if options.sector is None and 0 < last - first < 179:
        log.info(
            "the spacing is over half a wavelength, so sources outside that range fold into it"
        )
    return grid


def load_model(options: Options) -> Estimator | None:
    """The estimator that `model` gives, with `refine` in place of its own refinement."""
    model = options.model
    if model is None:
        return None
    for name in ("method", "sector", "step"):
        if getattr(options, name) is not None:
            raise ValueError(f"a model brings its own method and grid; drop {option(name)}")
    # A caller's own module must not be moved to another device, or lose its refinement.
    model = copy.deepcopy(model) if isinstance(model, torch.nn.Module) else load(model)
    if not isinstance(model, Estimator):
        raise ValueError(f"{option('model')} must hold an estimator, got a {type(model).__name__}")
    if options.elevation and len(model.grid.shape) == 1:
        raise ValueError(f"the model searches azimuth alone; drop {option('elevation')}")
    if options.refine is not None:
        model.refine = _refinement(options.refine)
    return model.eval()


def check_model(model: Estimator, array: SensorArray) -> None:
    """What a model has learned holds only for the array that it was trained on."""
    ours, theirs = (each.phase_positions().detach().cpu() for each in (array, model.array))
    if ours.shape == theirs.shape:
        shift = ours - theirs
        if model.array.learnable or (shift - shift.mean(1, keepdim=True)).abs().max() < _SAME_PLACE:
            return
    raise ValueError(
        f"the model is for {model.array}, whose geometry in wavelengths is not that of this "
        f"recording ({array.extra_repr()}); check {option('array')}, {option('channels')} and "
        f"{option('frequency')}"
    )
