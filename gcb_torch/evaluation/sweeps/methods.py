"""The estimators of a sweep: any class, or a trained model's file."""

import hashlib
import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.building import argument_names, construct
from ..._utils.configs import beside
from ..._utils.tensors import as_complex, as_real
from ...estimate import Estimate
from ...estimators.base.estimator import Estimator
from ...geometry.arrays import SensorArray
from ...layers.chain import split_chain, through
from ...saving import load
from ..datasets import AnyTrials
from .parsing import build, check_keys, naming, parse_arguments

#: The name under which the Cramér–Rao bound stands among the estimators.
BOUND = "CRB"


@dataclass(frozen=True)
class Method:
    """A named estimator, after any layers. `identity` holds all that decides its answers."""

    name: str
    layers: list[nn.Module]
    estimator: Callable[..., Any]
    identity: dict[str, Any]

    def to(self, device: torch.device) -> None:
        """Move any parameters to the device, and leave training mode."""
        for part in (*self.layers, self.estimator):
            if isinstance(part, nn.Module):
                part.to(device).eval()

    def __call__(self, covariance: Tensor, counts: Tensor) -> Any:
        """What the estimator returns. Those of this package are told each trial's count."""
        covariance, last = through(self.layers, covariance), self.estimator
        if isinstance(last, Estimator) and (counts < last.num_sources).any():
            return last(covariance, counts.clamp_max(last.num_sources))
        return last(covariance)

    @torch.no_grad()
    def estimate(self, trials: AnyTrials, device: torch.device) -> tuple[Tensor, Tensor]:
        """The angles found and the `(B,)` mask of trials with a bad status, on the CPU."""
        with naming(f"estimators.{self.name}"):
            # A copy, so that an estimator which writes to its input cannot spoil the next one's.
            result = self(trials.covariance.to(device, copy=True), trials.num_sources)
            angles = as_real(getattr(result, "angles", result), "its result").cpu()
            truth = trials.angles
            if angles.shape[:1] + angles.shape[2:] != truth.shape[:1] + truth.shape[2:] or (
                angles.ndim < 2
            ):
                raise ValueError(
                    f"expected an Estimate or angles of shape {tuple(truth.shape)}, got "
                    f"{tuple(angles.shape)}; a scene with elevations needs a SphereGrid, and "
                    "one without an AzimuthGrid"
                )
        if isinstance(result, Estimate):
            return angles, result.status.cpu() != 0
        return angles, torch.zeros(len(angles), dtype=torch.bool)


def build_method(name: str, entry: Any, facts: dict[str, Any], folder: Path) -> Method:
    """The method of one entry under `estimators`, given the facts of the scene."""
    entry = {"class_path": entry} if isinstance(entry, str) else entry
    with naming(f"estimators.{name}"), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        check_keys(entry, ("class_path", "init_args", "model", "modules", "preprocess"))
        if ("model" in entry) == ("class_path" in entry) or {"model", "init_args"} <= set(entry):
            raise ValueError("give either 'class_path', with any 'init_args', or 'model'")
        if "modules" in entry and not ("model" in entry and isinstance(entry["modules"], dict)):
            raise ValueError("'modules' goes with 'model', as in modules: {front: mine.Network}")
        if "model" in entry:
            path = beside(folder, entry["model"])
            own = {
                str(place): build(nn.Module, module, f"modules.{place}")
                for place, module in entry.get("modules", {}).items()
            }
            estimator, files = load(path, modules=own), [path]
        else:
            estimator = _construct(entry["class_path"], entry.get("init_args"), facts)
            files = []
        layers, last = split_chain(estimator)
        if entry.get("preprocess") is not None:
            layers.insert(0, build(nn.Module, entry["preprocess"], "preprocess"))
    digests = [*map(_digest, files), *map(source_digests, (*layers, last))]
    if isinstance(array := getattr(last, "array", None), SensorArray):
        digests.append(fingerprint(array))
    return Method(name, layers, last, {**entry, "files": digests})


def _construct(class_path: str, given: Any, facts: dict[str, Any]) -> Any:
    """The class's instance, given those of the scene's facts that its constructor asks for."""
    try:
        kind = pkgutil.resolve_name(class_path if "." in class_path else f"gcb_torch.{class_path}")
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import the class_path {class_path!r}: {error}") from error
    if not (inspect.isclass(kind) and any("__call__" in vars(base) for base in kind.__mro__)):
        raise ValueError(f"the class_path {class_path!r} must be a class with callable instances")
    given = {} if given is None else given
    supplied = frozenset((facts.keys() & argument_names(kind)) - set(given))
    with naming("init_args"):
        options = parse_arguments(kind, given, supplied)
    return construct(kind, options, facts)


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def fingerprint(array: SensorArray) -> str:
    """A hash of some steering vectors, which changes with any file that the array was read from."""
    probes = array.steering(torch.linspace(-179.3, 178.1, 37, dtype=torch.float64))
    return hashlib.sha256(as_complex(probes, "steering").numpy(force=True).tobytes()).hexdigest()


def source_digests(part: Any) -> list[str]:
    """Hashes of the files that define an object's user classes, as edits outdate results."""
    objects = part.modules() if isinstance(part, nn.Module) else [part]
    modules = {inspect.getmodule(base) for one in objects for base in type(one).__mro__}
    files = [
        getattr(module, "__file__", None)
        for module in modules
        if module and module.__name__.split(".")[0] not in ("gcb_torch", "torch")
    ]
    return sorted(_digest(Path(file)) for file in files if file and Path(file).is_file())
