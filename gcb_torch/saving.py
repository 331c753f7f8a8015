"""Model files: how to build a model, as plain data, beside its weights.

A file names classes only to look them up among those that `gcb_torch` exports. It holds no code,
and opening it imports none.
"""

import numbers
import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ._utils.building import argument_names, construct, exported_classes
from ._utils.files import atomic_path
from .geometry.grids import Grid

FORMAT, VERSION = "gcb_torch.model", 1
#: The key under which a training checkpoint holds what a model file would.
CHECKPOINT_KEY = "gcb_torch"
_CONTAINERS = {"Sequential": nn.Sequential, "ModuleList": nn.ModuleList}


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write an estimator, or a layer, or an `nn.Sequential` of them, to a file for `load`.

    The file holds the array, the grid, the options and the weights. Of a module of your own it
    holds the weights alone. If the write fails, an earlier file stays as it was.
    """
    content = pack(model)
    with atomic_path(Path(path).expanduser()) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def load(path: str | os.PathLike[str], *, modules: Mapping[str, nn.Module] | None = None) -> Any:
    """The model in a file from `save` or a training checkpoint, on the CPU and in `eval()` mode.

    Args:
        path: the file. It is read with `weights_only=True`, so it cannot run code.
        modules: a new instance of each module of your own in the model, by its place as
            `named_modules` gives it, such as `{"front": MyNetwork()}`. They get the saved weights.
    """
    with torch.inference_mode(False):
        content = _read(Path(path).expanduser())
    builder = _Builder(modules or {})
    try:
        # Layers draw their first weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            model = builder.build(content["model"], "")
            model.load_state_dict(content["weights"], assign=True)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise ValueError(f"cannot rebuild the model in {path}: {cause}") from error
    if unused := sorted(set(builder.own) - set(builder.built)):
        raise ValueError(f"the model in {path} has no module of your own at {unused[0]!r}")
    return model.eval()


def pack(model: nn.Module) -> dict[str, Any]:
    """What a model file holds."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"save takes a module and then a path, got {type(model).__name__} for the module"
        )
    # What `torch.compile` returns only wraps the model.
    model = dict(model.named_children()).get("_orig_mod", model)
    weights = {
        name: value.cpu() if isinstance(value, Tensor) else value
        for name, value in model.state_dict().items()
    }
    description = _describe(model, "", {})
    return {"format": FORMAT, "version": VERSION, "model": description, "weights": weights}


def check_version(content: Mapping[str, Any], name: object) -> None:
    """Refuse what `pack` gave in a later release."""
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r:.20}")
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, but this release reads up to {VERSION}: "
            "upgrade gcb-torch"
        )


def read_archive(path: Path) -> Any:
    """What `torch.save` wrote, if the file is whole and holds only tensors and plain data."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a model file: write one with gcb_torch.save")
        try:
            # PyTorch itself does not look at the checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
        except Exception:
            raise ValueError(f"{path} is truncated or damaged: copy or save it again") from None
        file.seek(0)
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                f"{path} holds pickled objects, which are never opened: write it with "
                "gcb_torch.save, not torch.save"
            ) from None
        except RuntimeError:
            raise ValueError(f"{path} is not a model file: write one with gcb_torch.save") from None


def _read(path: Path) -> dict[str, Any]:
    content, state = read_archive(path), {}
    if isinstance(content, dict):
        content, state = content.get(CHECKPOINT_KEY, content), content.get("state_dict", {})
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(
            f"{path} is a PyTorch file, but not a model file: write one with gcb_torch.save"
        )
    check_version(content, path)
    # A callback may have put other weights in a checkpoint's state, such as averaged ones.
    for name in content.get("weights", ()) if state else ():
        if isinstance(saved := state.get(f"estimator.{name}"), Tensor):
            content["weights"][name] = saved
    return content


def _our_classes() -> dict[str, type]:
    """By their public names, which stay the same when a class moves to another file."""
    return {"Identity": nn.Identity} | exported_classes(nn.Module, Grid)


def _inside(place: str, name: str) -> str:
    return f"{place}.{name}" if place else name


def _describe(value: Any, place: str, seen: dict[int, str]) -> Any:
    """The value as plain data. Dictionaries stand for everything that is not its own value."""
    if value is None or type(value) in (bool, str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, tuple | list):
        items = [_describe(item, place, seen) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, Tensor):
        plain = value.detach().cpu()
        return {"parameter": plain} if isinstance(value, nn.Parameter) else plain
    if isinstance(value, nn.Module) and seen.setdefault(id(value), place) != place:
        return {"same_as": seen[id(value)]}

    kind = type(value)
    if _CONTAINERS.get(kind.__name__) is kind:
        parts = {
            name: _describe(child, _inside(place, name), seen) for name, child in _children(value)
        }
        return {"class": kind.__name__, "children": parts}
    if _our_classes().get(kind.__name__) is kind:
        names = argument_names(kind)
        parts = {
            name: _describe(getattr(value, name), _inside(place, name), seen) for name in names
        }
        return {"class": kind.__name__, "arguments": parts}
    if isinstance(value, nn.Module):
        return {"own": kind.__name__}
    raise TypeError(f"cannot save {place}, a {kind.__name__}: make it an nn.Module")


def _children(container: nn.Module) -> list[tuple[str, Any]]:
    """Unlike `named_children`, this keeps a module that appears twice, and a list's gaps."""
    if isinstance(container, nn.ModuleList):
        return [(str(index), child) for index, child in enumerate(container)]
    inside = container.named_modules(remove_duplicate=False)
    return [(name, child) for name, child in inside if name and "." not in name]


class _Builder:
    """Undoes `_describe`."""

    def __init__(self, own: Mapping[str, nn.Module]) -> None:
        self.own = own
        self.built: dict[str, Any] = {}

    def build(self, data: Any, place: str) -> Any:
        if isinstance(data, tuple | list):
            return type(data)(self.build(item, place) for item in data)
        if not isinstance(data, dict):
            return data
        if "parameter" in data:
            return nn.Parameter(data["parameter"])
        if "same_as" in data:
            return self.built[data["same_as"]]
        # A container of the user's own layers may be given whole.
        if "own" in data or ("children" in data and place in self.own):
            if place not in self.own:
                raise ValueError(
                    f"it has a module that is not part of gcb_torch; in Python, pass one with "
                    f"load(path, modules={{{place!r}: {data['own']}(...)}}); in a sweep's config, "
                    f"add modules: {{{place!r}: my_module.{data['own']}}}"
                )
            self.built[place] = self.own[place]
            return self.own[place]

        name = data["class"]
        kind = (_CONTAINERS if "children" in data else _our_classes()).get(name)
        if kind is None:
            raise ValueError(f"this release has no class {name!r}; a later gcb-torch may have it")
        entries = data["children" if "children" in data else "arguments"]
        parts = {key: self.build(part, _inside(place, key)) for key, part in entries.items()}
        if "children" in data:
            result = kind()
            for key, child in parts.items():
                result.add_module(key, child)
        else:
            result = construct(kind, parts)
        if isinstance(result, nn.Module):
            self.built[place] = result
        return result
