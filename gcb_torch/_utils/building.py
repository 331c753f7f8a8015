"""Building the package's classes from a name and options.

The command, sweeps and model files all come here, so a class that `gcb_torch` exports is known to
all three.
"""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import nn

_OPEN_ENDED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
Built = TypeVar("Built")


def exported_classes(*bases: type) -> dict[str, type]:
    """The subclasses of these bases that `gcb_torch` exports, by their public names."""
    package = importlib.import_module("gcb_torch")
    exported = {name: getattr(package, name) for name in package.__all__}
    return {
        name: kind
        for name, kind in exported.items()
        if isinstance(kind, type) and issubclass(kind, bases)
    }


def overrides(instance: object, *hooks: str) -> bool:
    """Whether a subclass, a mixin or the instance itself replaces any of these methods.

    They are compared with those of the nearest base that is one of the package's own classes.
    """
    kind, own = type(instance), instance.__dict__
    for ours in kind.__mro__:
        if ours.__module__.startswith("gcb_torch."):
            break
    for hook in hooks:
        if hook in own or kind is not ours:
            stock = getattr(ours, hook, None)
            if stock is not None and (hook in own or getattr(kind, hook) is not stock):
                return True
    return False


def argument_names(kind: type) -> list[str]:
    """The named arguments of a class. One that takes `**kwargs` also has those of its base."""
    names: dict[str, None] = {}
    for base in kind.__mro__:
        if base in (nn.Module, object):
            break
        parameters = inspect.signature(base).parameters.values()
        names |= {one.name: None for one in parameters if one.kind not in _OPEN_ENDED}
        if not any(one.kind in _OPEN_ENDED for one in parameters):
            break
    return list(names)


def construct(
    kind: type[Built], options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> Built:
    """An instance with all these options, and with those of the defaults that it takes."""
    taken = argument_names(kind)
    known = {name: value for name, value in (defaults or {}).items() if name in taken}
    return kind(**{**known, **options})
