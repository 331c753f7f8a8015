"""How work runs on a device: whether the host may wait for it, its memory, and its precision."""

import contextvars
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .messages import option

# The kinds of device that have no float64.
SINGLE_PRECISION_DEVICES = {"mps"}
# The kinds that are known to solve complex systems. Apple's GPUs do not.
COMPLEX_SOLVER_DEVICES = {"cpu", "cuda"}
# A chunk of the batch takes at most this many bytes, and this share of a device's free memory.
DEVICE_MEMORY, FREE_SHARE = 2**31, 0.5

_PRODUCTS = {torch.matmul, torch.mm, torch.bmm, torch.baddbmm, Tensor.matmul, Tensor.__matmul__}
_REAL_VIEWS = (torch.view_as_real, Tensor.real.__get__, Tensor.imag.__get__)  # type: ignore[attr-defined]


class _Limits(NamedTuple):
    wait: bool = True
    memory: int | None = None
    exhaustive: bool | None = None


_limits = contextvars.ContextVar("limits", default=_Limits())  # noqa: B039
# For each constant that is alive, by device and type: the values that were uploaded, and the copy.
_copies = WeakIdKeyDictionary()


@contextmanager
def device_limits(
    *, wait: bool | None = None, memory: int | None = None, exhaustive: bool | None = None
) -> Iterator[None]:
    """Limit what estimators may do within a `with` block, in this thread.

    Args:
        wait: whether the host may wait for the device, to learn which items need more work. With
            `False` every call does a fixed amount of work, as in an exported graph: the likelihood
            has no restarts, and iterative methods take all their steps. CPU tensors are then
            treated in the same way, which shows what that costs on your data.
        memory: about how many bytes each chunk of a batch may take. By default 2 GiB or half of a
            device's free memory, whichever is less, and what suits the cache on a CPU.
        exhaustive: whether the likelihood and counting search until each item is settled, in double
            precision, as they do by default on the CPU. That waits at every step. By default any
            other device takes a search of bounded depth, in the input's precision. With `False`
            CPU tensors take that one too.
    """
    if memory is not None and not 1 <= memory < math.inf:
        raise ValueError(f"memory must be a positive, finite number of bytes, got {memory}")
    old = _limits.get()
    wait = old.wait if wait is None else wait
    if exhaustive and not wait:
        raise ValueError("the exhaustive search must wait for the device: pass wait=True with it")
    exhaustive = old.exhaustive if exhaustive is None else exhaustive
    token = _limits.set(_Limits(wait, int(memory or 0) or old.memory, exhaustive))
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
    return tensor.is_cpu and may_wait(tensor) and _limits.get().exhaustive is not False


def is_exhaustive(tensor: Tensor) -> bool:
    """Whether the values may steer every step. A bounded search reads them at most twice."""
    return on_host(tensor) or (may_wait(tensor) and asks_for_exhaustive())


def asks_for_exhaustive() -> bool:
    """Whether the user has asked for that search, whatever the device."""
    return bool(_limits.get().exhaustive)


def may_be_any(mask: Tensor) -> bool:
    """Whether work is due for a mask's items: always, unless the search is exhaustive."""
    return not is_exhaustive(mask) or bool(mask.any())


def any_of_each(*masks: Tensor) -> list[bool]:
    """Whether each of the `(B,)` masks has any item. This waits once."""
    return torch.stack(masks).any(-1).tolist()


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


def working_real(like: Tensor) -> torch.dtype:
    """The precision for work on a tensor: its own, or the widest if the search is exhaustive."""
    if like.dtype in (torch.float64, torch.complex128):
        return torch.float64
    asked = None if torch.compiler.is_compiling() else _limits.get().exhaustive
    is_wide = like.is_cpu if asked is None else asked
    return widest_real(like.device) if is_wide else torch.float32


def moved(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values.to(device, dtype)`, with any cast done on the host, which has every precision."""
    return values.to(dtype).to(device) if values.is_cpu else values.to(device).to(dtype)


def resident(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The same, where a constant on the host is uploaded only when it changes."""
    if (
        device.type == "cpu"
        or not values.is_cpu
        or torch.compiler.is_compiling()
        # Under a mode that makes fake tensors, a view of a real one is fake too.
        or {type(values), type(values.detach())} != {Tensor}
        or values.requires_grad
        or torch.func.debug_unwrap(values) is not values
    ):
        return moved(values, device, dtype)
    copies = _copies.setdefault(values, {})
    if (kept := copies.get((device, dtype))) is None or not torch.equal(kept[0], values):
        # A copy made in inference mode could never be used for training.
        with torch.inference_mode(False):
            kept = (values.clone(), moved(values, device, dtype))
        # One that was made inside a transform of `torch.func` belongs to it.
        copies[device, dtype] = kept = tuple(map(torch.func.debug_unwrap, kept))
    return kept[1]


def has_complex_solvers(device: torch.device) -> bool:
    """Whether the device inverts and factors complex matrices."""
    return device.type in COMPLEX_SOLVER_DEVICES


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep autocast and TF32, which cost the digits that nulling needs, from this thread's work."""
    with ExitStack() as stack:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if torch.compiler.is_compiling() and torch.is_grad_enabled():
            stack.enter_context(_SeparateViews())
        if not torch.compiler.is_dynamo_compiling() and device.type in ("cpu", "cuda"):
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


class _SeparateViews(TorchFunctionMode):
    """Keeps real and complex tensors from sharing memory, in a graph that Inductor may get.

    It would overwrite the one for a gradient while the other is still needed.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # Inductor drops a clone, but leaves a complex product alone.
        if func in _REAL_VIEWS and args[0].is_complex() and torch.is_grad_enabled():
            return func(args[0] * 1)
        result = func(*args, **(kwargs or {}))
        return result * 1 if func is torch.view_as_complex and torch.is_grad_enabled() else result


def working_device(name: str | torch.device) -> torch.device:
    """The device, once it is known to work."""
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(f"{option('device', name)} is not available: {cause}") from None
    return torch.device(name)
