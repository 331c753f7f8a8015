"""Conversions, argument checks and numerical settings that the whole package shares."""

import math
import operator
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .messages import option

TensorLike = Tensor | ArrayLike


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


def widest_real(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def squared_magnitude(values: Tensor) -> Tensor:
    """|z|², with no square root and so with a finite gradient at zero."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at once: no device to wait for, and no graph being traced."""
    return (
        not torch.compiler.is_compiling()
        and tensor.is_cpu
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch.jit.is_tracing()
        and torch.func.debug_unwrap(tensor) is tensor
    )


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is recording what is done with any of the tensors."""
    return torch.is_grad_enabled() and any(
        tensor is not None and tensor.requires_grad for tensor in tensors
    )


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, which cost the digits that nulling needs."""
    with ExitStack() as stack:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if not torch.compiler.is_compiling():
            matmul = (
                torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
            ).matmul
            if matmul.fp32_precision in ("tf32", "bf16"):
                stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        yield


def working_device(name: str | torch.device) -> torch.device:
    """The device, once it is known to work."""
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(f"{option('device', name)} is not available: {cause}") from None
    return torch.device(name)
