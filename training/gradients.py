"""Keeping a few hard trials from swamping a batch's gradient."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from .._utils.tensors import positive_number


def clip_item_gradients(values: Tensor, limit: float = 3.0) -> Tensor:
    """The same `(B, ...)` values, through which each item's gradient flows back clipped.

    Put it on a network's output. Where two sources nearly merge, an item's gradient can be
    thousands of times the usual one, and clipping the batch's sum would keep only that item's
    direction. An item whose gradient is not finite gives none.

    Args:
        values: real or complex, with the items along the first axis.
        limit: the largest norm of an item's gradient, over the median of those that are not 0.

    Examples:
        >>> import torch
        >>> values = torch.ones(3, requires_grad=True)
        >>> (clip_item_gradients(values, 2) * torch.tensor([1, 2, 1000])).sum().backward()
        >>> values.grad.round().tolist()
        [1.0, 2.0, 4.0]
    """
    limit = positive_number(limit, "limit")
    if not values.requires_grad:
        return values

    def clipped(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        items = gradient.reshape(len(gradient), -1)
        norms = torch.linalg.vector_norm(items, dim=1, keepdim=True)
        usable = norms.isfinite() & (norms > 0)
        factors = (limit * norms.where(usable, math.nan).nanmedian() / norms).clamp_max(1)
        return torch.where(usable, items * factors, 0).reshape(gradient.shape)

    # A copy, so that the hook leaves the other uses of the values alone.
    result = values.clone()
    result.register_hook(clipped)
    return result


@contextmanager
def clipped_outputs(networks: Iterable[nn.Module], limit: float) -> Iterator[None]:
    """Within this, the networks' outputs pass through `clip_item_gradients`."""
    with ExitStack() as stack:
        for network in set(networks):
            hook = network.register_forward_hook(lambda *call: clip_item_gradients(call[2], limit))
            stack.enter_context(hook)
        yield
