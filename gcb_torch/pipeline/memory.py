"""Running out of memory, as an error that names the remedies."""

import contextlib
import re
from collections.abc import Iterator

import torch

from .._utils.messages import option

# PyTorch's CPU allocator, its FFT and C++ report the failure as a plain `RuntimeError`.
_FAILURE = re.compile(r"can't allocate memory|not enough memory|bad.alloc", re.IGNORECASE)


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Raise `MemoryError` wherever an allocation fails."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (is_typed or _FAILURE.search(str(error))):
            raise
        size = re.search(r"allocate ([\d.]+ \w+)", str(error))
        raise MemoryError(
            f"out of memory{f' on asking for {size[1]}' if size else ''}; use a coarser "
            f"{option('step')}, a narrower {option('sector')} or {option('band')}, or fewer "
            f"{option('channels')}"
        ) from error
