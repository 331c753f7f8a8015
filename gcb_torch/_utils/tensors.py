"""Conversions, argument checks and small products that the whole package shares."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree

TensorLike = Tensor | ArrayLike
Tree = TypeVar("Tree")


def as_tensor(values: TensorLike, name: str) -> Tensor:
    """A tensor of the values. Python floats become float64."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {values!r:.60}")
    # PyTorch takes neither foreign byte order, negative strides nor read-only memory.
    if not (array.dtype.isnative and array.flags.writeable and min(array.strides, default=0) >= 0):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_real(values: TensorLike, name: str) -> Tensor:
    """A float32 or float64 tensor of the values. Integers become float64."""
    tensor = as_tensor(values, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if not tensor.is_floating_point():
        return tensor.double()
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def real_like(values: TensorLike, name: str, like: Tensor) -> Tensor:
    """At least `(1,)` reals on the device and in the type of `like`. A number is not uploaded."""
    if isinstance(values, float):
        return like.new_full((1,), values)
    return torch.atleast_1d(as_real(values, name)).to(like)


def as_complex(values: TensorLike, name: str) -> Tensor:
    """A complex64 or complex128 tensor of the values, whichever keeps their digits."""
    tensor = as_tensor(values, name)
    if tensor.dtype in (torch.complex64, torch.complex128):
        return tensor
    wide = tensor.dtype in (torch.float64, torch.int32, torch.int64)
    return tensor.to(torch.complex128 if wide else torch.complex64)


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """The value as an int, or an error that names the argument."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def positive_number(value: float, name: str) -> float:
    """The value as a float, or an error that names the argument."""
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def squared_magnitude(values: Tensor) -> Tensor:
    """|z|², with no square root and so with a finite gradient at zero."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def product(first: Tensor, second: Tensor, *, taken_from: Tensor | None = None) -> Tensor:
    """The product of `(B, F, ·, ·)` matrices, or what is left of `taken_from`, in one operator."""
    if taken_from is None and first.is_cpu:  # There, Python's calls cost more than any view does.
        return first @ second
    left, right = first.flatten(0, 1), second.flatten(0, 1)
    if taken_from is None:
        return torch.bmm(left, right).unflatten(0, first.shape[:2])
    rest = torch.baddbmm(taken_from.flatten(0, 1), left, right, alpha=-1)
    return rest.unflatten(0, first.shape[:2])


def real_inner(first: Tensor, second: Tensor) -> Tensor:
    """Re(uᴴ v) over the last axis, in real arithmetic."""
    one, other = (torch.view_as_real(each.resolve_conj()) for each in (first, second))
    return (one * other).sum((-2, -1))


def joined(parts: Sequence[Tree], batch: Sequence[int]) -> Tree:
    """One result from those of a batch's chunks, with the batch's axes on each of its tensors."""

    def join(*tensors: Tensor) -> Tensor:
        whole = torch.cat(tensors) if len(tensors) > 1 else tensors[0]
        return whole.reshape((*batch, *whole.shape[1:]))

    return pytree.tree_map(join, *parts)


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is following any of the tensors, in reverse or in forward mode."""
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return True
    return not torch.compiler.is_compiling() and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in given
    )


def leaves_behind(*tensors: Tensor) -> list[Tensor]:
    """The leaves of autograd's graph from which any of these tensors was computed."""
    if torch.compiler.is_compiling():
        return []
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]
