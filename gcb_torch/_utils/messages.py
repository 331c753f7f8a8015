"""Notes on what was assumed, and options named as their reader would type them."""

import logging
import os
from collections.abc import Callable
from contextvars import ContextVar

#: Readers and the pipeline log each thing that they had to assume here, at level INFO.
log = logging.getLogger("gcb_torch.io")


def _as_keyword(name: str, value: object) -> str:
    shown = os.fspath(value) if isinstance(value, os.PathLike) else value
    return f"`{name}`" if value is None else f"`{name}={shown!r}`"


#: How options are written. The command sets its own spelling, which gives flags.
spelling: ContextVar[Callable[[str, object], str]] = ContextVar("spelling", default=_as_keyword)


def option(name: str, value: object = None) -> str:
    """An option for a message, from its Python keyword and perhaps a value."""
    return spelling.get()(name, value)
