"""Launches and bytes moved, with the Triton kernels and without. It needs Triton, but no GPU.

    TRITON_INTERPRET=1 python benchmarks/launches.py

The kernels run in Triton's interpreter, under a `Watch` that the tests use too.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from triton.runtime import interpreter

import gcb_torch as gt
from gcb_torch.evaluation.device_check import ARRAY, paper_scene
from gcb_torch.kernels.gpu import api, launch


class Shadow:
    """For each element of a tensor, when it was last read and last written; −1 for never."""

    def __init__(self, tensor: torch.Tensor) -> None:
        assert tensor.is_contiguous()
        self.start, self.width = tensor.data_ptr(), tensor.element_size()
        self.stop = self.start + tensor.nbytes
        self.read, self.written = np.full((2, tensor.numel()), -1)


@dataclass(eq=False)
class Watch(TorchDispatchMode):
    """Counts what runs, and raises on two faults that the interpreter would let pass.

    One is an access outside the kernel's tensors. The other is a race: an address that is written
    and also used, either by another program or with no barrier in between.

    Attributes:
        operators: PyTorch's calls, with views and allocations.
        computing: those of them that are neither.
        kernels: the names of the Triton kernels that were launched.
        moved: the bytes that each operator or kernel reads plus those it writes, each counted once.
        accessed: the bytes of every load and store in the kernels, however often repeated.
    """

    operators: int = 0
    computing: int = 0
    kernels: tuple[str, ...] = ()
    moved: int = 0
    accessed: int = 0

    def __post_init__(self) -> None:
        super().__init__()
        # Time ticks at each barrier, and as each program begins.
        self._now = self._program_began = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.operators += 1
        if not (func.is_view or "empty" in func.__name__ or "_unsafe_view" in func.__name__):
            self.computing += 1
            read, written = _bytes(args), _bytes(result)
            # A look-up reads only what it returns.
            looks_up = func.__name__.startswith(("index.", "gather", "embedding", "index_select"))
            self.moved += written + (written + _bytes(args[1:]) if looks_up else read)
        return result

    def launch(self, function: Any, programs: int, values: dict[str, Any], **more: Any) -> None:
        """`launch.launch`, with the tiles that a GPU has."""
        values = values | more | {"TILE": launch.GPU_TILE}
        given = [values[name] for name in function.arg_names]
        with _disable_current_modes(), self._hooks():
            self._shadows = [Shadow(each) for each in given if isinstance(each, torch.Tensor)]
            launch.launch(function, programs, values)
        self.kernels += (function.__name__,)
        for each in self._shadows:
            self.moved += each.width * int((each.read >= 0).sum() + (each.written >= 0).sum())

    @contextlib.contextmanager
    def _hooks(self) -> Iterator[None]:
        builder, prepared = interpreter.interpreter_builder, set()
        load, store = builder.create_masked_load, builder.create_masked_store
        begin, prepare = builder.set_grid_idx, interpreter._patch_lang

        def loading(pointers: Any, mask: Any, *rest: Any) -> Any:
            self._access(pointers.data[mask.data], writes=False)
            return load(pointers, mask, *rest)

        def storing(pointers: Any, values: Any, mask: Any, *rest: Any) -> Any:
            self._access(pointers.data[mask.data], writes=True)
            return store(pointers, values, mask, *rest)

        def barrier() -> None:
            self._now += 1

        def beginning(*index: int) -> None:
            self._now = self._program_began = self._now + 1
            begin(*index)

        def prepare_once(function: Any) -> Any:
            # The interpreter would repeat this at every call, which takes most of its time.
            if function.__module__ not in prepared:
                prepared.add(function.__module__)
                return prepare(function)
            return None

        hooks = {"create_masked_load": loading, "create_masked_store": storing}
        with (
            patch.multiple(builder, **hooks, create_barrier=barrier, set_grid_idx=beginning),
            patch.object(interpreter, "_patch_lang", prepare_once),
        ):
            yield

    def _access(self, addresses: np.ndarray, writes: bool) -> None:
        if not addresses.size:
            return
        lowest, highest = int(addresses.min()), int(addresses.max())
        owners = [each for each in self._shadows if each.start <= lowest <= highest < each.stop]
        assert owners, "an access lies outside the kernel's tensors"
        shadow = owners[0]
        elements = np.unique((addresses.astype(np.int64) - shadow.start) // shadow.width)
        assert not writes or len(elements) == addresses.size, "a race within one store"
        for times in (shadow.written, shadow.read) if writes else (shadow.written,):
            last = times[elements]
            assert ((last < 0) | ((last >= self._program_began) & (last < self._now))).all(), (
                "a race"
            )
        (shadow.written if writes else shadow.read)[elements] = self._now
        self.accessed += shadow.width * len(elements)


def _bytes(values: Any) -> int:
    tensors = [each for each in pytree.tree_leaves(values) if isinstance(each, torch.Tensor)]
    return sum(min(each.nbytes, each.untyped_storage().nbytes()) for each in tensors)


@contextlib.contextmanager
def watched() -> Iterator[Watch]:
    """A `Watch` over this block, in which CPU tensors take the way of a GPU's."""
    watch = Watch()
    with (
        gt.device_limits(exhaustive=False, memory=2**31),
        patch.object(api, "launch", watch.launch),
        watch,
    ):
        yield watch


def main() -> None:
    """Print the table for the paper's scene. Bytes are those that one more item adds."""
    covariances = paper_scene(2)[0]
    refinements = {
        "GCB": None,
        "GCB, parabolic": gt.ParabolicRefinement(),
        "GCB, likelihood": gt.LikelihoodRefinement(),
    }
    print("| method | backend | operator calls | that compute | kernels | kB moved | kB accessed |")
    for name, refine in refinements.items():
        for backend in ("torch", "triton"):
            method, watches = gt.GCB(ARRAY, 4, refine=refine, backend=backend), []
            # The first call makes the tables.
            for some in (covariances[:1], covariances[:1], covariances):
                with watched() as watch:
                    method(some)
                watches.append(watch)
            _, one, two = watches
            moved, accessed = (two.moved - one.moved) / 1e3, (two.accessed - one.accessed) / 1e3
            counts = f"{two.operators} | {two.computing} | {len(two.kernels)}"
            print(f"| {name} | {backend} | {counts} | {moved:,.0f} | {accessed:,.0f} |")


if __name__ == "__main__":
    main()
