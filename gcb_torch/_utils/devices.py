"""How work runs on a device: whether the host may wait for it, its memory, and its precision."""

import contextvars
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .messages import option

# The kinds of device that have no float64.
SINGLE_PRECISION_DEVICES = {"mps"}
# A chunk of the batch takes at most this many bytes, and this share of a device's free memory.
DEVICE_MEMORY, FREE_SHARE = 2**31, 0.5

_PRODUCTS = {torch.matmul, torch.mm, torch.bmm, torch.baddbmm, Tensor.matmul, Tensor.__matmul__}


class _Limits(NamedTuple):
    wait: bool = True
    memory: int | None = None


_limits = contextvars.ContextVar("limits", default=_Limits())  # noqa: B039


@contextmanager
def device_limits(*, wait: bool | None = None, memory: int | None = None) -> Iterator[None]:
    """Limit what estimators may do within a `with` block, in this thread.

    Args:
        wait: whether the host may wait for the device, to learn which items need more work. With
            `False` every call does a fixed amount of work, as under `torch.compile`: the likelihood
            has no restarts, and iterative methods take all their steps. CPU tensors are then
            treated in the same way, which shows what that costs on your data.
        memory: about how many bytes each chunk of a batch may take. By default 2 GiB or half of a
            device's free memory, whichever is less, and what suits the cache on a CPU.
    """
    if memory is not None and not 1 <= memory < math.inf:
        raise ValueError(f"memory must be a positive, finite number of bytes, got {memory}")
    old = _limits.get()
    token = _limits.set(_Limits(old.wait if wait is None else wait, int(memory or 0) or old.memory))
    try:
        yield
    finally:
        _limits.reset(token)


def may_wait(tensor: Tensor) -> bool:
    """Whether the values may steer the work: they exist, and no graph is being captured."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not (tensor.is_meta or torch.jit.is_tracing())
        and torch.func.debug_unwrap(tensor) is tensor
        and not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
        and _limits.get().wait
    )


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at no cost."""
    return may_wait(tensor) and tensor.is_cpu


def may_be_any(mask: Tensor) -> bool:
    """Whether work is due for a mask's items: always, if the mask cannot be read."""
    return not may_wait(mask) or bool(mask.any())


def memory_budget(device: torch.device, on_cpu: int) -> int:
    """The bytes that one chunk of a batch may take."""
    if (given := _limits.get().memory) is not None:
        return given
    if device.type == "cpu":
        return on_cpu
    module: Any = getattr(torch, device.type, None)
    if not (hasattr(module, "mem_get_info") and module.is_available()):
        return DEVICE_MEMORY
    # What the allocator holds in reserve is free too, though the driver counts it as used.
    spare = module.memory_reserved(device) - module.memory_allocated(device)
    return min(DEVICE_MEMORY, int(FREE_SHARE * (module.mem_get_info(device)[0] + spare)))


def widest_real(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type in SINGLE_PRECISION_DEVICES else torch.float64


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep autocast and TF32, which cost the digits that nulling needs, from this thread's work."""
    with ExitStack() as stack:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if not torch.compiler.is_compiling() and device.type in ("cpu", "cuda"):
            backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
            if backend.matmul.fp32_precision in ("tf32", "bf16"):
                stack.enter_context(_DoubleProducts())
        yield


class _DoubleProducts(TorchFunctionMode):
    """Takes matrix products in double precision, which TF32 leaves alone.

    PyTorch's own switch belongs to the whole process, so flipping it would reach other threads.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (
            func not in _PRODUCTS
            or "out" in (kwargs or {})
            or args[0].dtype not in (torch.float32, torch.complex64)
        ):
            return func(*args, **(kwargs or {}))
        wide = torch.promote_types(args[0].dtype, torch.float64)
        return func(*(each.to(wide) for each in args), **(kwargs or {})).to(args[0].dtype)


def working_device(name: str | torch.device) -> torch.device:
    """The device, once it is known to work."""
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(f"{option('device', name)} is not available: {cause}") from None
    return torch.device(name)
