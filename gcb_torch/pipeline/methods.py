"""The estimator, the refinement and the grid that the options ask for."""

import copy
from collections.abc import Callable
from typing import Any

import torch

from .._utils.messages import log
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
from .options import Settings, choose, flag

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
    settings: Settings,
    num_snapshots: int | None,
    backend: str,
) -> Estimator:
    """The classical estimator that `--method` and `--refine` name."""
    method = choose("method", settings.method or "gcb", METHODS)
    if method is RootMUSIC:
        if settings.refine not in (None, "none") or settings.sector or settings.step:
            raise ValueError("root-music has no grid, and so no --refine, --sector or --step")
        return RootMUSIC(array, num_sources, backend=backend)
    refine = _refinement(settings.refine or "likelihood")
    if method is GCB and array.num_bins:
        return AudioGCB(array, num_sources, grid=grid, refine=refine)
    options: dict[str, Any] = {"backend": backend}
    if method is Capon:
        options["loading"] = "auto"
    elif method is CGDP:
        if num_snapshots is None:
            raise ValueError("cgdp needs the number of snapshots: pass --snapshots L")
        options["num_snapshots"] = num_snapshots
    return method(array, num_sources, grid=grid, refine=refine, **options)


def _refinement(wanted: str | Refinement) -> Refinement | None:
    return wanted if isinstance(wanted, Refinement) else choose("refine", wanted, REFINEMENTS)()


def build_grid(array: SensorArray, settings: Settings) -> Grid:
    """What the array can tell apart, or the `--sector` and `--step` that were given."""
    if array.num_bins and settings.step is None:
        grid = audio_grid(array, elevation=settings.elevation)
    else:
        grid = default_grid(array, elevation=settings.elevation, step=settings.step)
    if settings.sector is not None:
        first, last = settings.sector
        last += 360 * (last < first)
        if settings.elevation:
            grid = SphereGrid(grid.step, *grid.ranges()[1], min_azimuth=first, max_azimuth=last)
        else:
            grid = AzimuthGrid(first, last, grid.step)
    spans = [
        f"{name} {first:g}° to {last:g}°"
        for name, (first, last) in zip(("azimuth", "elevation"), grid.ranges(), strict=False)
    ]
    log.info("searching %s, in steps of %g°", " and ".join(spans), grid.step)
    first, last = grid.ranges()[0]
    if settings.sector is None and 0 < last - first < 179:
        log.info(
            "the spacing is over half a wavelength, so sources outside that range fold into it"
        )
    return grid


def load_model(settings: Settings) -> Estimator | None:
    """The estimator that `--model` gives, with `--refine` in place of its own refinement."""
    model = settings.model
    if model is None:
        return None
    for option in ("method", "sector", "step"):
        if getattr(settings, option) is not None:
            raise ValueError(f"a --model brings its own method and grid; drop {flag(option)}")
    # A caller's own module must not be moved to another device, or lose its refinement.
    model = copy.deepcopy(model) if isinstance(model, torch.nn.Module) else load(model)
    if not isinstance(model, Estimator):
        raise ValueError(f"--model must hold an estimator, got a {type(model).__name__}")
    if settings.elevation and len(model.grid.shape) == 1:
        raise ValueError("the --model searches azimuth alone; drop --elevation")
    if settings.refine is not None:
        model.refine = _refinement(settings.refine)
    return model.eval()


def check_model(model: Estimator, array: SensorArray) -> None:
    """What a model has learned holds only for the array that it was trained on."""
    ours, theirs = (each.phase_positions().detach().cpu() for each in (array, model.array))
    if ours.shape == theirs.shape:
        shift = ours - theirs
        if model.array.learnable or (shift - shift.mean(1, keepdim=True)).abs().max() < _SAME_PLACE:
            return
    raise ValueError(
        f"the --model is for {model.array}, whose geometry in wavelengths is not that of this "
        f"recording ({array.extra_repr()}); check --array, --channels and --frequency"
    )
