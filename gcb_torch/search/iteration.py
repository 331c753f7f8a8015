"""Work on some items of a batch, and a loop that each item leaves when it has converged."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._utils.devices import may_wait, on_host

State = TypeVar("State")

STEPS_BETWEEN_WAITS = 8


def iterate(
    step: Callable[[State], tuple[State, Tensor]], state: State, done: Tensor, max_iterations: int
) -> tuple[State, Tensor]:
    """Repeat a step, so that no item's result depends on the others.

    Finished items leave the batch: on the host at once, and on a device every few steps, since
    asking it means waiting for it. Until then they are held still. Where there can be no wait, all
    `max_iterations` steps are taken.

    Args:
        step: gives the next state, and the `(B,)` mask of the items that have converged with it.
        state: a tuple of `(B, ...)` tensors.
        done: `(B,)` the items that need no step at all.
        max_iterations: the most steps that an item takes.

    Returns:
        The last state, and the `(B,)` mask of the items that converged.
    """
    places, finished = torch.arange(done.shape[0], device=done.device), []
    for number in range(max_iterations):
        if on_host(done) or (may_wait(done) and number % STEPS_BETWEEN_WAITS == 0):
            going = (~done).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(done):
                finished.append(take((places, state, done), done.nonzero()[:, 0]))
                places, state = take((places, state), going)
            state, done = step(state)
        else:
            following, converged = step(state)
            state, done = choose(done, state, following), done | converged
    if not finished:
        return state, done
    places, state, done = pytree.tree_map(
        lambda *parts: torch.cat(parts), *finished, (places, state, done)
    )
    return take((state, done), places.argsort())


def take(state: State, items: Tensor) -> State:
    """The items with these indices, of any record of `(B, ...)` tensors."""
    return pytree.tree_map(lambda tensor: tensor.index_select(0, items), state)


def put(whole: State, items: Tensor, part: State) -> State:
    """`whole` with the items of these indices replaced, in the precision of `part`."""
    return pytree.tree_map(
        lambda old, new: old.to(new.dtype).index_copy(0, items, new), whole, part
    )


def choose(mask: Tensor, first: State, second: State) -> State:
    """The first for the items in the `(B,)` mask, and the second for the rest."""

    def either(one: Tensor, other: Tensor) -> Tensor:
        if one is other:
            return one
        return torch.where(mask.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return pytree.tree_map(either, first, second)
