"""The estimator, the refinement and the grid that the options ask for."""

import copy
import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import torch

from ..._utils.building import argument_names, construct, exported_classes
from ..._utils.devices import working_device
from ..._utils.messages import log, option
from ...audio.gcb import AudioGCB
from ...audio.grids import audio_grid
from ...estimators.base.estimator import Estimator, space_of
from ...estimators.base.gridless import GridlessEstimator
from ...estimators.gcb import GCB
from ...estimators.unrolled import UnrolledGCB
from ...geometry.arrays import SensorArray
from ...geometry.default_grids import default_grid, extended
from ...geometry.grids import AzimuthGrid, Grid, SphereGrid
from ...inference.counting import DEFAULT_MOST, Counter
from ...refinement.base import Refinement
from ...refinement.leakage import ORDINARY_ERROR
from ...refinement.likelihood import LikelihoodRefinement
from ...refinement.parabolic import ParabolicRefinement
from ...saving import load
from ...search.ambiguity import folding
from ...search.tables import SearchSpace
from ..options import Options


def _method_name(kind: type) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower().removesuffix("-gcb")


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
_MOST_TALKERS, _MOST_ONSET_SOURCES = 4, 8


@dataclass(frozen=True)
class Method:
    """How the sources of a block are found.

    Attributes:
        options: the job's.
        model: a trained estimator, on the device, if one takes the place of `method`.
        num_sources: K, or None if it is counted.
        most_sources: K, or the limit of the count.
        listens: whether `AudioGCB` gives the answer.
        device: where the estimators run.
        backend: theirs.
        weighting: for the noise: a model's own, or one that was measured.
    """

    options: Options
    model: Estimator | None
    num_sources: int | None
    most_sources: int
    listens: bool
    device: torch.device
    backend: str
    weighting: torch.nn.Module | None

    @property
    def counts_and_finds(self) -> bool:
        """Whether the directions that counting finds as it goes are the answer."""
        options = self.options
        is_default = self.model is None and "refine" not in options and method_of(options) is GCB
        return is_default and self.num_sources is None and options.get("count") in (None, "greedy")


@dataclass(frozen=True)
class Estimators:
    """A method's estimators for one array. They are built when needed, and share their tables.

    `wider` holds those that look outside the range of `space`, if the options limit that.
    """

    method: Method
    space: SearchSpace
    wider: "Estimators | None" = None
    _built: dict[tuple[int, int | None], Estimator] = field(default_factory=dict)

    @classmethod
    def of(cls, method: Method, array: SensorArray) -> "Estimators":
        """Those for this array, which a model must have been made for."""
        if method.model is None:
            return cls(method, SearchSpace(array, build_grid(array, method.options)))
        _check_model(method.model, array)
        return cls(method, space_of(method.model))

    def estimator(self, num_sources: int, num_snapshots: int | None) -> Estimator:
        """The one that `method` and `refine` name. Its work grows with `num_sources`."""
        if self.method.model is not None:
            return self.method.model
        kind = AudioGCB if self.method.listens else method_of(self.method.options)
        if (key := (num_sources, num_snapshots)) not in self._built:
            own = {"refine": refinement_of(self.method.options), "num_snapshots": num_snapshots}
            self._built[key] = self._build(kind, num_sources, loading="auto", **own)
        return self._built[key]

    @cached_property
    def listener(self) -> AudioGCB:
        """What counts and judges the sources in sound, whichever method gives the answer."""
        if self.method.listens:
            return cast(AudioGCB, self.estimator(self.method.most_sources, None))
        return self._build(AudioGCB, self.method.most_sources, refine=ParabolicRefinement())

    @cached_property
    def counter(self) -> Counter:
        """The same for all other data."""
        return self._build(Counter, self.method.most_sources)

    def _build(self, kind: type, num_sources: int, **own: Any) -> Any:
        shared = {"array": self.space.array, "grid": self.space, "backend": self.method.backend}
        own |= {"num_sources": num_sources, "weighting": self.method.weighting}
        return construct(kind, {}, shared | own)


def plan_method(
    options: Options,
    model: Estimator | None,
    *,
    sensors: int,
    wideband: bool,
    num_snapshots: int | None,
    one_problem: bool,
) -> Method:
    """The method for blocks of `num_snapshots`, with its refusals and its notes."""
    kind, num_sources = method_of(options), options.get("num_sources")
    _check_method(options, sensors, wideband, num_snapshots)
    if model is not None and not options.keys() & {"num_sources", "count", "max_sources"}:
        num_sources = model.num_sources
        log.info(
            f"looking for the model's {num_sources} sources (see {option('num_sources')}, "
            f"{option('count')})"
        )
    listens = wideband and model is None and kind is GCB
    limit = sensors - 1 if model is None else model.num_sources
    usual = min(limit, _MOST_TALKERS if wideband else DEFAULT_MOST)
    if listens:  # Talkers seldom share a bin at the same moment, so they may outnumber the sensors.
        limit, usual = max(limit, _MOST_ONSET_SOURCES), max(usual, 2)
    most = int(num_sources or options.get("max_sources") or usual)
    if most > limit:
        what = f"{sensors} sensors" if model is None else "the model"
        raise ValueError(f"{what} can find at most {limit} source(s), not {most}")
    if "refine" not in options and kind is not GCB and "refine" in argument_names(kind):
        log.info(
            f"refining {kind.__name__}'s peaks by likelihood; {option('refine', 'none')} gives "
            "its own"
        )
    device = working_device(options.get("device", "cpu"))
    # PyTorch has solved one problem long before a kernel is loaded, let alone compiled.
    backend = "torch" if one_problem else "auto"
    model = model and model.to(device)
    weighting: Any = model and model.weighting
    return Method(options, model, num_sources, most, listens, device, backend, weighting)


def _check_method(options: Options, sensors: int, wideband: bool, snapshots: int | None) -> None:
    kind, count = method_of(options), options.get("count", "greedy")
    taken, name = argument_names(kind), _method_name(kind)
    if "grid" not in taken and (
        options.get("refine", "none") != "none" or options.keys() & {"sector", "step"}
    ):
        raise ValueError(
            f"{name} has no grid, and so no {option('refine')}, {option('sector')} or "
            f"{option('step')}"
        )
    if "noise" in options and "grid" not in taken:
        raise ValueError(f"{name} needs white noise: drop {option('noise')}, or use another method")
    if "num_snapshots" in taken and snapshots is None:
        raise ValueError(f"{name} needs the number of snapshots: pass {option('num_snapshots')}")
    if count != "greedy" and wideband:
        raise ValueError(f"{option('count', count)} is for narrowband data; drop it for audio")
    if count != "greedy" and (snapshots or 0) < sensors:
        raise ValueError(
            f"{option('count', count)} needs as many snapshots as the {sensors} sensors, got "
            f"{snapshots}: use {option('count', 'greedy')}"
        )


def choose(keyword: str, value: object, choices: dict[str, Any]) -> Any:
    """Look up an option's value, in any letter case and with or without hyphens."""
    key = str(value).lower().replace("-", "").replace("_", "")
    for name, chosen in choices.items():
        if name.replace("-", "") == key:
            return chosen
    raise ValueError(f"{option(keyword)} must be one of {', '.join(choices)}; got {value}")


def method_of(options: Options) -> type[Estimator]:
    """The class that `method` names."""
    return choose("method", options.get("method", "gcb"), METHODS)


def assumed_error(options: Options) -> float:
    """The calibration error that was given, or else an ordinary real array's."""
    error = options.get("calibration_error")
    return ORDINARY_ERROR if error is None else error


def refinement_of(options: Options) -> Refinement | None:
    """The module that `refine` gives or names."""
    if isinstance(refine := options.get("refine", "likelihood"), Refinement):
        return refine
    kind = choose("refine", refine, REFINEMENTS)
    return kind and construct(kind, {}, {"calibration_error": assumed_error(options)})


def build_grid(array: SensorArray, options: Options) -> Grid:
    """What the array can tell apart, or the `sector` and `step` that were given."""
    elevation, step = options.get("elevation", False), options.get("step")
    if array.num_bins and step is None:
        grid = audio_grid(array, elevation=elevation)
    else:
        grid = default_grid(array, elevation=elevation, step=step)
    if "sector" not in options and (message := folding(array, grid)):
        warnings.warn(f"{message} (see {option('sector')})", stacklevel=2)
    is_round = grid.circular
    first, last = options.get("sector") or grid.ranges()[0]
    last += 360 * (last < first)
    if len(grid.ranges()) > 1:
        lowest, highest = options.get("elevations") or grid.ranges()[1]
        grid = SphereGrid(grid.step, lowest, highest, min_azimuth=first, max_azimuth=last)
    else:
        grid = AzimuthGrid(first, last, grid.step)
    spans = [
        f"{name} {first:g}° to {last:g}°"
        for name, (first, last) in zip(("azimuth", "elevation"), grid.ranges(), strict=False)
    ]
    # Sound is searched in elevation anyway, and on a line or by speed it moves no source.
    is_level = not (elevation or array.num_bins or "speeds" in options) and is_round
    level = f", at elevation 0; others give ghosts (see {option('elevation', True)})" * is_level
    log.info("searching %s in steps of %g°%s", " and ".join(spans), grid.step, level)
    return extended(array, grid)


def load_model(options: Options) -> Estimator | None:
    """The estimator that `model` gives, with `refine` in place of its own refinement."""
    model = options.get("model")
    if model is None:
        return None
    # A caller's own module must not be moved to another device, or lose its refinement.
    model = copy.deepcopy(model) if isinstance(model, torch.nn.Module) else load(model)
    if not isinstance(model, Estimator):
        raise ValueError(f"{option('model')} must hold an estimator, got a {type(model).__name__}")
    if options.get("elevation") and len(model.grid.ranges()) == 1:
        raise ValueError(f"the model searches azimuth alone; drop {option('elevation')}")
    if "refine" in options:
        model.refine = refinement_of(options)
    return model.eval()


def _check_model(model: Estimator, array: SensorArray) -> None:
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
