"""The keys of a sweep's config, and its expansion into one checked experiment a point."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from ..._utils.tensors import positive_number, whole_number
from ...geometry.arrays import SensorArray
from ...simulation.faults import ArrayFaults
from ...simulation.fixed_scene import FixedScene
from ...simulation.random_scenes import RandomScenes
from .methods import BOUND, Method, build_method, fingerprint, source_digests
from .parsing import build, check_keys, naming
from .published import published_curves
from .stored_scene import StoredScene

Metric = Literal["rmse", "mean_rms", "source_rmse", "misdetection", "time"]


@dataclass(frozen=True, kw_only=True)
class TrialSettings:
    """How the trials are drawn and scored; docs/evaluation.md describes each key."""

    trials: int = 1000
    seed: int = 0
    dtype: Literal["complex64", "complex128"] = "complex64"
    pairing: Literal["optimal", "greedy"] = "optimal"
    period: float = 360.0
    misdetection_threshold: float | None = None
    bound: Literal["scene", "uncorrelated"] | None = "scene"

    def __post_init__(self) -> None:
        whole_number(self.trials, "trials")
        whole_number(self.seed, "seed", 0)
        positive_number(self.period, "period")
        if self.misdetection_threshold is not None:
            positive_number(self.misdetection_threshold, "misdetection_threshold")


@dataclass(frozen=True, kw_only=True)
class Axis:
    """What is swept: the dotted path of any key of the config, and its values."""

    key: str
    values: list[Any]
    label: str | None = None

    def __post_init__(self) -> None:
        if not self.values:
            raise ValueError("values must not be empty")


@dataclass(frozen=True, kw_only=True)
class Report:
    """What the plot shows. The metric "time" times the estimators instead of scoring them."""

    metric: Metric = "rmse"
    source: int = 0
    title: str = ""
    paper: str | None = None


@dataclass(frozen=True)
class Point:
    """One experiment. `identity` holds all that decides its trials and their scoring."""

    value: Any
    array: SensorArray
    scene: FixedScene | RandomScenes | StoredScene
    faults: ArrayFaults | None
    settings: TrialSettings
    methods: list[Method]
    identity: dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """A whole config. Without a `sweep` key it has no axis, and one point."""

    axis: Axis | None
    points: list[Point]
    report: Report


_SCENES = ("scene", "random_scenes", "dataset")
_SECTIONS = ("array", *_SCENES, "faults", "estimators")
_SETTINGS = tuple(TrialSettings.__dataclass_fields__)


def parse_sweep(config: dict[str, Any], folder: Path) -> Sweep:
    """Check the config and build every point, so that no mistake waits for hours of trials.

    Model files and datasets are looked for in `folder`, and then in the working directory.
    """
    check_keys(config, (*_SECTIONS, *_SETTINGS, "sweep", "report"))
    report = build(Report, config.get("report") or {}, "report")
    base = {key: value for key, value in config.items() if key not in ("sweep", "report")}
    if config.get("sweep") is None:
        axis, points = None, [_point(base, None, folder)]
    else:
        axis = build(Axis, config["sweep"], "sweep")
        values = config["sweep"]["values"]
        points = [_point(_with_value(base, axis.key, value), value, folder) for value in values]
    sources = min(point.scene.max_sources for point in points)
    if not 0 <= report.source < sources:
        raise ValueError(f"report.source must be from 0 to {sources - 1}, got {report.source}")
    if report.paper is not None:
        published_curves(report.paper)
    return Sweep(axis, points, report)


def _point(config: dict[str, Any], value: Any, folder: Path) -> Point:
    check_keys(config, (*_SECTIONS, *_SETTINGS), required=("array", "estimators"))
    given = [key for key in _SCENES if key in config]
    if len(given) != 1:
        raise ValueError("the config needs one of the keys 'scene', 'random_scenes' and 'dataset'")
    array = build(SensorArray, config["array"], "array")
    faults = build(ArrayFaults, config["faults"], "faults") if config.get("faults") else None
    settings = build(TrialSettings, {key: config[key] for key in _SETTINGS if key in config}, "")
    scene: FixedScene | RandomScenes | StoredScene
    with naming(given[0]):
        if "dataset" in config:
            if faults or settings.pairing == "greedy":
                raise ValueError("faults and greedy pairing need simulated trials: leave them out")
            scene = StoredScene(config["dataset"], array, folder)
            trials = min(config.get("trials", len(scene.numbers)), len(scene.numbers))
            settings = replace(settings, trials=trials, bound=None)
            length = scene.trials.num_snapshots
        else:
            if "scene" in config:
                scene = build(FixedScene, config["scene"], "")
            else:
                scene = build(RandomScenes, config["random_scenes"], "")
            scene.draw(array, 1, faults=faults, generator=torch.Generator())  # Only to check it.
            length = round(float(np.mean(scene.num_snapshots)))
        if not scene.max_sources:
            raise ValueError("a sweep scores angles, so some trials must have a source")
    facts = {"array": array, "num_sources": scene.max_sources, "num_snapshots": length}
    facts = {name: fact for name, fact in facts.items() if fact is not None}

    entries = config["estimators"]
    if not isinstance(entries, dict) or not entries:
        raise ValueError("estimators must give each a name, as in 'GCB: gcb_torch.GCB'")
    if BOUND in entries:
        raise ValueError(f"estimators: the name {BOUND!r} is the bound's; choose another")
    methods = [build_method(str(name), entry, facts, folder) for name, entry in entries.items()]
    scoring = {key: item for key, item in vars(settings).items() if key not in ("trials", "bound")}
    identity = {
        "array": [config["array"], fingerprint(array), source_digests(array)],
        "scene": scene.identity if isinstance(scene, StoredScene) else vars(scene),
        "faults": faults and vars(faults),
        **scoring,
    }
    return Point(value, array, scene, faults, settings, methods, identity)


def _with_value(config: dict[str, Any], path: str, value: Any) -> dict[str, Any]:
    """A copy of the config with the value at a dotted path. `*` stands for every key there."""

    def put(node: Any, parts: list[str]) -> Any:
        if not parts:
            return copy.deepcopy(value)
        head, rest = parts[0], parts[1:]
        if isinstance(node, list) and head.isdecimal() and int(head) < len(node):
            return [put(item, rest) if i == int(head) else item for i, item in enumerate(node)]
        if isinstance(node, str) and head == "init_args":
            node = {"class_path": node}
        if node is not None and not isinstance(node, dict):
            raise ValueError(f"sweep.key {path!r}: there is no {head!r} in {node!r}")
        node = node or {}
        keys = list(node) if head == "*" else [head]
        return {**node, **{key: put(node.get(key), rest) for key in keys}}

    parts = path.split(".")
    if parts[0] not in (*_SECTIONS, *_SETTINGS) or parts == ["estimators"]:
        raise ValueError(f"sweep.key must be a path such as scene.snr_db, got {path!r}")
    if parts[0] == "estimators" and parts[1] not in ("*", *(config.get("estimators") or ())):
        raise ValueError(f"sweep.key {path!r}: there is no estimator {parts[1]!r}")
    return put(config, parts)
