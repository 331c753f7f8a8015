"""A module's method as one operator in a graph of `torch.compile`.

Inductor makes no code for complex operators, and its gradients through them can be wrong: it
overwrites the real view of a saved tensor while the complex one is still needed. So the operator
runs the method as it runs outside a graph, with any kernel, wait and guard of its own. It keeps
autograd's record of that run for a second operator, which gives the gradients.
"""

import contextvars
import itertools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .tensors import leaves_behind

Result = TypeVar("Result")

_modules: "weakref.WeakValueDictionary[int, nn.Module]" = weakref.WeakValueDictionary()
# By its ticket's number, the inputs and outputs of each run whose gradients may still be wanted.
_records: dict[int, tuple[list[Tensor], list[Tensor]]] = {}
_numbers = itertools.count()


def handle_of(module: nn.Module) -> Tensor:
    """What names the module in a graph. As a tensor, it lets one graph serve many modules."""
    _modules[number := next(_numbers)] = module
    return torch.tensor(number, device="cpu")


def is_compiled() -> bool:
    """Whether `torch.compile` is tracing, and an operator of ours can serve.

    An exported graph must stand without this package, and `torch.func` must see every step.
    PyTorch has no public way to ask for the latter while it traces.
    """
    return (
        torch.compiler.is_dynamo_compiling()
        and not torch.compiler.is_exporting()
        and not torch._C._are_functorch_transforms_active()
    )


def into_export(values: Tensor) -> Tensor:
    """An input, such that an exported graph has the steps that only its gradient needs.

    They are otherwise left out unless the example asks for a gradient, which is then wrong.
    """
    if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
        return values + values.new_zeros((), requires_grad=True)
    return values


def out_of_export(values: Tensor, result: Result) -> Result:
    """The result for that input, with no gradient at all in a graph that lacks those steps."""
    if torch.compiler.is_exporting() and not (torch.is_grad_enabled() and values.requires_grad):
        return pytree.tree_map_only(Tensor, Tensor.detach, result)
    return result


def as_operator(
    module: nn.Module, handle: Tensor, method: str, arguments: dict[str, Tensor], like: list[Tensor]
) -> list[Tensor]:
    """The tensors of `module._uncaptured(method, arguments)`, which are shaped as `like`."""
    named = arguments | {f".{name}": each for name, each in module.named_parameters()}
    call, tensors = " ".join([method, *named]), list(named.values())
    wanted = [torch.is_grad_enabled() and each.requires_grad for each in tensors]
    if any(wanted):
        return list(_Differentiable.apply(handle, call, like, wanted, *tensors))
    return torch.ops.gcb_torch.run(handle, call, tensors, like, wanted, torch.is_grad_enabled())[1:]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, handle: Tensor, call: str, like: list[Tensor], wanted: list[bool], *given: Tensor
    ) -> tuple[Tensor, ...]:
        ticket, *outputs = torch.ops.gcb_torch.run(handle, call, list(given), like, wanted, True)
        ctx.save_for_backward(ticket, *[each for each, w in zip(given, wanted, strict=True) if w])
        ctx.wanted, ctx.is_real = wanted, [each.is_floating_point() for each in like]
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> Any:
        ticket, *inputs = ctx.saved_tensors
        real = [each for each, is_real in zip(slopes, ctx.is_real, strict=True) if is_real]
        found = iter(torch.ops.gcb_torch.gradients(ticket, real, inputs))
        return None, None, None, None, *[next(found) if each else None for each in ctx.wanted]


class _Method(nn.Module):
    """Lets `functional_call` reach a method other than `forward`."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, method: str, arguments: dict[str, Tensor]) -> list[Tensor]:
        return self.module._uncaptured(method, arguments)


def _run(
    handle: Tensor,
    call: str,
    tensors: list[Tensor],
    like: list[Tensor],
    wanted: list[bool],
    follows: bool,
) -> list[Tensor]:
    """A ticket for the gradients, and then the outputs. Autograd `follows` the run, or not."""
    module: Any = _modules[int(handle)]
    (method, *names), is_kept = call.split(" "), any(wanted)

    def work() -> tuple[list[Tensor], list[Tensor]]:
        # The graph may reuse its own tensors' memory before the gradients are taken.
        own = [each.detach().clone() if is_kept else each.detach() for each in tensors]
        leaves = [each.requires_grad_() for each, w in zip(own, wanted, strict=True) if w]
        named = dict(zip(names, own, strict=True))
        parameters = {f"module{name}": named.pop(name) for name in names if name[0] == "."}
        if not parameters:
            return leaves, module._uncaptured(method, named)
        return leaves, torch.func.functional_call(_Method(module), parameters, (method, named))

    with torch.set_grad_enabled(follows):
        leaves, outputs = _with_autograd(work, tensors[0].device) if follows else work()
    if {*map(id, leaves_behind(*outputs))} - {*map(id, leaves)}:
        raise RuntimeError(
            f"{type(module).__name__} uses a tensor that needs a gradient and is none of its "
            "parameters, which torch.compile cannot follow: make it an nn.Parameter of the "
            "estimator or of a part, or leave the estimator out with torch.compiler.disable"
        )
    if [each.shape for each in outputs] != [each.shape for each in like]:
        raise RuntimeError(
            f"the result of {type(module).__name__} is not shaped as its grid says, so "
            "torch.compile cannot capture it: leave it out with torch.compiler.disable"
        )
    ticket = torch.tensor([number := next(_numbers)], device="cpu")
    if is_kept:
        _records[number] = leaves, [each for each in outputs if each.is_floating_point()]
        weakref.finalize(ticket.untyped_storage(), _records.pop, number)
    return [ticket, *map(_copy, outputs, like)]


def _gradients(ticket: Tensor, slopes: list[Tensor], like: list[Tensor]) -> list[Tensor]:
    if torch.is_grad_enabled():
        raise NotImplementedError("a compiled estimator has first derivatives only")
    leaves, outputs = _records[int(ticket)]
    pairs = [pair for pair in zip(outputs, slopes, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [each.new_zeros(each.shape) for each in like]
    followed, given = zip(*pairs, strict=True)
    found = torch.autograd.grad(followed, leaves, given, retain_graph=True, materialize_grads=True)
    return [*map(_copy, found, like)]


def _copy(values: Tensor, like: Tensor) -> Tensor:
    return like.new_empty(like.shape).copy_(values.detach())


def _with_autograd(work: Callable[[], Result], device: torch.device) -> Result:
    """Do the work where autograd records.

    A dispatch mode, such as the one that checks a graph's first run, turns it off in its thread.
    """
    if torch.ones((), device="cpu", requires_grad=True).neg().requires_grad:
        return work()
    stream = None if device.type == "cpu" else torch.accelerator.current_stream(device)

    def on_the_same_stream() -> Result:
        if stream is not None:
            torch.accelerator.set_stream(stream)
        return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(contextvars.copy_context().run, on_the_same_stream).result()


def _empty(like: list[Tensor]) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in like]


def _define(name: str, schema: str, run: Callable[..., Any], shapes: Callable[..., Any]) -> None:
    """`torch.library.custom_op` would turn autograd off within the operator."""
    _library.define(f"{name}({schema}) -> Tensor[]", tags=[torch.Tag.cudagraph_unsafe])
    _library.impl(name, run, "CompositeExplicitAutograd")
    _library.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"gcb_torch::{name}", shapes, lib=_library)


_library = torch.library.Library("gcb_torch", "FRAGMENT")
_define(
    "run",
    "Tensor handle, str call, Tensor[] tensors, Tensor[] like, bool[] wanted, bool follows",
    _run,
    lambda handle, _call, _tensors, like, *_: [handle.new_empty(1), *_empty(like)],
)
_define(
    "gradients",
    "Tensor ticket, Tensor[] slopes, Tensor[] like",
    _gradients,
    lambda _ticket, _slopes, like: _empty(like),
)
