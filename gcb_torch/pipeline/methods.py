"""The estimator, the refinement and the grid that the options ask for."""

import copy
import re
import warnings

import torch

from .._utils.building import argument_names, construct, exported_classes
from .._utils.messages import log, option
from ..audio.gcb import AudioGCB
from ..audio.grids import audio_grid
from ..estimators.base.estimator import Estimator
from ..estimators.base.gridless import GridlessEstimator
from ..estimators.gcb import GCB
from ..estimators.unrolled import UnrolledGCB
from ..geometry.arrays import SensorArray
from ..geometry.default_grids import default_grid, extended
from ..geometry.grids import AzimuthGrid, Grid, SphereGrid
from ..refinement.base import Refinement
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..saving import load
from ..search.ambiguity import folding
from ..search.tables import SearchSpace
from .options import Options, choose


def _method_name(kind: type) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower()


# Every exported method can be chosen by name. `gcb` stands for `AudioGCB` on sound, and an
# `UnrolledGCB` is worth having only once trained, as a model.
METHODS: dict[str, type[Estimator]] = {
    _method_name(kind): kind
    for kind in exported_classes(Estimator).values()
    if kind not in (Estimator, GridlessEstimator, AudioGCB, UnrolledGCB)
}
REFINEMENTS: dict[str, type[Refinement] | None] = {
    "none": None,
    "parabolic": ParabolicRefinement,
    "likelihood": LikelihoodRefinement,
}
# How far a recording's sensors may be from a model's, in radians of phase: 0.05 wavelengths.
_SAME_PLACE = 0.3
# Fitted positions may be farther from the nominal ones: by an RMS of 0.1 wavelengths, or of this
# share of the array's RMS radius.
_FITTED_PLACE, _FITTED_SHARE = 0.63, 0.25
_SAME_WAVELENGTH = 0.02


def build_estimator(
    array: SensorArray,
    num_sources: int,
    space: SearchSpace,
    options: Options,
    num_snapshots: int | None,
    backend: str,
) -> Estimator:
    """The classical estimator that `method` and `refine` name."""
    method = method_of(options)
    taken, name = argument_names(method), _method_name(method)
    if "grid" not in taken and (
        options.refine not in (None, "none") or options.sector or options.step
    ):
        raise ValueError(
            f"{name} has no grid, and so no {option('refine')}, {option('sector')} or "
            f"{option('step')}"
        )
    if "num_snapshots" in taken and num_snapshots is None:
        raise ValueError(f"{name} needs the number of snapshots: pass {option('num_snapshots')}")
    defaults = {
        "array": array,
        "num_sources": num_sources,
        "grid": space,
        "refine": _refinement(options),
        "backend": backend,
        "num_snapshots": num_snapshots,
        "loading": "auto",
    }
    return construct(AudioGCB if method is GCB and array.num_bins else method, {}, defaults)


def method_of(options: Options) -> type[Estimator]:
    """The class that `method` names."""
    return choose("method", options.method or "gcb", METHODS)


def _refinement(options: Options) -> Refinement | None:
    if isinstance(options.refine, Refinement):
        return options.refine
    kind = choose("refine", options.refine or "likelihood", REFINEMENTS)
    return kind and construct(kind, {}, {"calibration_error": options.assumed_error})


def build_grid(array: SensorArray, options: Options) -> Grid:
    """What the array can tell apart, or the `sector` and `step` that were given."""
    if array.num_bins and options.step is None:
        grid = audio_grid(array, elevation=options.elevation)
    else:
        grid = default_grid(array, elevation=options.elevation, step=options.step)
    if options.sector is None and (message := folding(array, grid)):
        warnings.warn(f"{message} (see {option('sector')})", stacklevel=2)
    first, last = options.sector or grid.ranges()[0]
    last += 360 * (last < first)
    if len(grid.ranges()) > 1:
        lowest, highest = options.elevations or grid.ranges()[1]
        grid = SphereGrid(grid.step, lowest, highest, min_azimuth=first, max_azimuth=last)
    else:
        grid = AzimuthGrid(first, last, grid.step)
    spans = [
        f"{name} {first:g}° to {last:g}°"
        for name, (first, last) in zip(("azimuth", "elevation"), grid.ranges(), strict=False)
    ]
    log.info("searching %s, in steps of %g°", " and ".join(spans), grid.step)
    return extended(array, grid)


def load_model(options: Options) -> Estimator | None:
    """The estimator that `model` gives, with `refine` in place of its own refinement."""
    model = options.model
    if model is None:
        return None
    for name in ("method", "sector", "elevations", "step", "distance", "speeds", "manifold"):
        if getattr(options, name) is not None:
            raise ValueError(f"a model brings its own method, array and grid; drop {option(name)}")
    # A caller's own module must not be moved to another device, or lose its refinement.
    model = copy.deepcopy(model) if isinstance(model, torch.nn.Module) else load(model)
    if not isinstance(model, Estimator):
        raise ValueError(f"{option('model')} must hold an estimator, got a {type(model).__name__}")
    if options.elevation and len(model.grid.ranges()) == 1:
        raise ValueError(f"the model searches azimuth alone; drop {option('elevation')}")
    if options.refine is not None:
        model.refine = _refinement(options)
    return model.eval()


def check_model(model: Estimator, array: SensorArray) -> None:
    """What a model has learned holds only for the array that it was trained on."""
    ours, theirs = (each.phase_positions().detach().cpu() for each in (array, model.array))
    if ours.shape == theirs.shape:
        ours, theirs = (each - each.mean(1, keepdim=True) for each in (ours, theirs))
        shift, radius = (each.square().sum(-1).mean(-1).sqrt() for each in (ours - theirs, ours))
        # Coupling and element patterns wrap the array that holds the positions.
        *_, inner = (part for part in model.array.modules() if isinstance(part, SensorArray))
        if inner.learnable and (shift < (_FITTED_SHARE * radius).clamp_min(_FITTED_PLACE)).all():
            return
        if (ours - theirs).abs().max() < _SAME_PLACE:
            return
    raise ValueError(
        f"the model is for {model.array}, whose geometry in wavelengths is not that of this "
        f"recording ({array.extra_repr()}); check {option('array')}, {option('channels')} and "
        f"{option('frequency')}"
    )


def check_wavelength(model: Estimator, wavelength: float) -> None:
    """Warn if a model is for another wavelength in metres. One of 1 stands for any."""
    own = 1.0 if model.array.num_bins else float(model.array.wavelength.detach())
    if own != 1 and abs(own / wavelength - 1) > _SAME_WAVELENGTH:
        warnings.warn(
            f"the model is for a wavelength of {own:.4g}, but the recording's is {wavelength:.4g} "
            "m; unless the model's lengths have another unit, the directions are wrong",
            stacklevel=2,
        )
