"""A guard for results whose first derivatives are right, and whose second ones would not be."""

from typing import Any

import torch
from torch import Tensor


def first_order_only(values: Tensor, what: str) -> Tensor:
    """The same values, through which a second derivative raises an error that names `what`."""
    # A compiled graph refuses second derivatives by itself.
    return values if torch.compiler.is_compiling() else _Guard.apply(values, what)


class _Guard(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, what: str) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.what = inputs[1]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return gradient + _Trap.apply(*ctx.saved_tensors, ctx.what), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Any:
        return tangent + _Trap.apply(*ctx.saved_tensors, ctx.what)


class _Trap(torch.autograd.Function):
    """Zeros that tie a first derivative to the values, and raise if that tie is followed."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, what: str) -> Tensor:
        return torch.zeros_like(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.what = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(
            f"{ctx.what} has first derivatives only; for second ones use ParabolicRefinement or "
            "UnrolledLikelihood"
        )

    jvp = backward
