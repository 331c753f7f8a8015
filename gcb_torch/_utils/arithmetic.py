"""Arithmetic on a few numbers for each item, written once for NumPy and PyTorch.

On such small arrays a call costs only its overhead, which in NumPy is a fraction of PyTorch's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .devices import may_be_any, on_host
from .tensors import needs_gradient

#: An `ndarray` or a `Tensor`, of which only what both can do is used.
Array = Any


class Arithmetic(NamedTuple):
    """The library `xp`, which is `numpy` or `torch`, and the few calls in which the two differ."""

    xp: Any
    like: Tensor

    def array(self, tensor: Tensor) -> Array:
        """The tensor's values, without a copy."""
        return tensor.numpy(force=True) if self.xp is np else tensor

    def tensor(self, array: Array) -> Tensor:
        """The way back, to the precision of `like`: NumPy widens what meets an integer."""
        if self.xp is not np:
            return array
        if array.dtype.kind in "fc" and self.like.dtype in (torch.float32, torch.complex64):
            array = array.astype("F" if array.dtype.kind == "c" else "f", copy=False)
        return torch.from_numpy(array)

    def arange(self, size: int) -> Array:
        """0, 1, … `size` − 1."""
        return np.arange(size) if self.xp is np else torch.arange(size, device=self.like.device)

    def may_be_any(self, mask: Array) -> bool:
        """Whether work is due for a mask's items: always, if the mask cannot be read."""
        return bool(mask.any()) if self.xp is np else may_be_any(mask)


@contextmanager
def arithmetic(like: Tensor) -> Iterator[Arithmetic]:
    """NumPy if this tensor is on the host and needs no gradient, and otherwise PyTorch."""
    if on_host(like) and not needs_gradient(like):
        with np.errstate(all="ignore"):  # As in PyTorch, a value that is masked later may be NaN.
            yield Arithmetic(np, like)
    else:
        yield Arithmetic(torch, like)
