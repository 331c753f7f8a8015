"""A device that is not the CPU but holds real values, and a record of what is asked of it.

Its tensors are ordinary meta tensors. Each one's storage carries a twin on the CPU, on which every
operator is really run. So the package takes the branches that it takes on a GPU, and a tensor on
the wrong device raises as it does there. The arithmetic is the CPU's, and says nothing of speed.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from gcb_torch._utils import devices

DEVICE = torch.device("meta")
DOUBLE = (torch.float64, torch.complex128)
COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
LAZY = (torch.DispatchKey.Conjugate, torch.DispatchKey.Negative)
SHAPES_ONLY = {"_unsafe_view", "_efficientzerotensor", "is_same_size", "_has_same_storage_numel"}
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These check their result on the host.
DECOMPOSITIONS = {"_linalg_eigh", "linalg_eig", "_linalg_eigvals", "linalg_eigvals", "_linalg_svd"}
# The host needs a value from each of these before it can go on.
WAITING = DECOMPOSITIONS | {
    *("_local_scalar_dense", "equal", "allclose", "_linalg_check_errors", "nonzero"),
    *("masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
}
# What Apple's GPUs lack in PyTorch 2.13, by its table of operators, `native_functions.yaml`.
ABSENT = DECOMPOSITIONS | {"linalg_lu_solve"}
# They have these for real matrices only, by `torch/testing/_internal/common_mps.py`.
SOLVERS = {
    *("linalg_inv_ex", "_linalg_solve_ex", "_linalg_slogdet", "_linalg_det", "linalg_qr"),
    *("linalg_cholesky_ex", "linalg_solve_triangular", "cholesky_solve", "cholesky_inverse"),
    "linalg_lu_factor_ex",
}


class Work:
    """What the device was asked for. Each `Counter` is by the line of the package that asked.

    Attributes:
        calls: operators, not counting views.
        waits: times that the host had to wait for a value.
        uploads: copies from the host.
        doubles: operators with a result in double precision.
        operators: all that were used, each with whether it met complex numbers.
    """

    def __init__(self):
        self.calls, self.waits, self.uploads, self.doubles = (Counter() for _ in range(4))
        self.operators = set()


class StandIn(TorchDispatchMode):
    """Runs the operators. With `apple`, it refuses what Apple's GPUs refuse."""

    def __init__(self, apple):
        super().__init__()
        self.apple, self.work = apple, Work()

    def watch(self, function, *args):
        """The result of a call on the CPU, and its `Work` once any tables have been built."""
        args = to_device(args)
        function(*args)
        work = self.work = Work()
        result = function(*args)
        self.work = Work()
        return to_host(result), work

    def __torch_dispatch__(self, operator, _, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled() and _is_composite(operator):
            # No autograd has split it into its parts. They may conjugate lazily, as outside a mode.
            conjugate, negative = (torch._C._SetExcludeDispatchKeyGuard(k, False) for k in LAZY)
            with self, conjugate, negative:
                return operator._op_dk(COMPOSITE, *args, **kwargs)
        leaves, layout = pytree.tree_flatten((args, kwargs))
        given = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        there = [tensor for tensor in given if not tensor.is_cpu]
        target = kwargs.get("device") or (DEVICE if there else None)
        name = operator.overloadpacket.__name__
        if not (there or target == DEVICE) or name in SHAPES_ONLY:
            return operator(*args, **kwargs)
        if operator.is_view or torch.Tag.inplace_view in operator.tags:
            return operator(*args, **kwargs)
        # Forward-mode autograd asks for shapes with meta tensors of its own. They stay empty.
        if not all(hasattr(tensor.untyped_storage(), "twin") for tensor in there):
            return operator(*args, **kwargs)

        self._check(name, given)
        twin_args, twin_kwargs = pytree.tree_unflatten(map(_twin, leaves), layout)
        result = operator(*twin_args, **twin_kwargs)
        made = [leaf for leaf in pytree.tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        stays = args[0].device == DEVICE if name == "copy_" else target == DEVICE
        self._record(operator, given, made, stays)
        if "out" in kwargs:
            return kwargs["out"]
        if name.endswith("_") and made:
            return args[0]
        return pytree.tree_map_only(torch.Tensor, _placed, result) if stays else result

    def _check(self, name, given):
        on_host = [tensor for tensor in given if tensor.is_cpu and tensor.ndim]
        indices_only = name in INDEXING and not given[0].is_cpu
        if on_host and not (name in COPIES or indices_only):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        lacks = name in ABSENT or (name in SOLVERS and given[0].is_complex())
        if self.apple and lacks:
            raise NotImplementedError(f"Apple's GPUs have no {name} for {given[0].dtype}")

    def _record(self, operator, given, made, stays):
        name, work, line = operator.overloadpacket.__name__, self.work, _caller()
        work.calls[line] += 1
        work.operators.add((operator, any(tensor.is_complex() for tensor in given)))
        masks = name in INDEXING and given[1].dtype == torch.bool
        if name in WAITING or masks or not stays:
            work.waits[line] += 1
        if stays and any(tensor.is_cpu and (tensor.ndim or name in COPIES) for tensor in given):
            work.uploads[line] += 1
        if any(tensor.dtype in DOUBLE for tensor in made):
            if self.apple:
                raise TypeError(f"Apple's GPUs have no double precision, which {name} asked for")
            work.doubles[line] += 1


class _Literals(TorchFunctionMode):
    """Makes tensors from Python's numbers on the host first, as a GPU does. Meta drops them."""

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            like, function, args = args[0], torch.tensor, args[1:]
            kwargs = {"dtype": like.dtype, "device": like.device, **kwargs}
        if function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0]):
            made = function(*args, **{**kwargs, "device": "cpu"})
            return made.to(kwargs.get("device") or "cpu")
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and not args[0].is_cpu:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in index)
            values = [v if torch.is_tensor(v) else args[0].new_full((), v) for v in args[2:]]
            args = (args[0], index, *values)
        return function(*args, **kwargs)


@contextmanager
def stand_in(apple=False):
    """Within this, `DEVICE` holds values. It has CUDA's operators, or with `apple` only Apple's."""
    single = {DEVICE.type} if apple else set()
    complete = {"cpu"} if apple else {"cpu", DEVICE.type}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(torch.Tensor, "is_meta", property(lambda _: False)))
        stack.enter_context(mock.patch.object(devices, "SINGLE_PRECISION_DEVICES", single))
        stack.enter_context(mock.patch.object(devices, "COMPLEX_SOLVER_DEVICES", complete))
        stack.enter_context(_Literals())
        yield stack.enter_context(StandIn(apple))


def to_device(tree):
    return pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.to(DEVICE), tree)


def to_host(tree):
    return pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, tree)


def _is_composite(operator):
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), COMPOSITE)


def _twin(value):
    """What stands for an argument on the CPU."""
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if not isinstance(value, torch.Tensor) or value.is_cpu:
        return value
    storage = value.untyped_storage().twin
    twin = torch.empty(0, dtype=value.dtype)
    twin.set_(storage, value.storage_offset(), value.shape, value.stride())
    # Below a dispatch mode, `conj` would not be lazy, and a write to the twin would be lost.
    torch._C._set_conj(twin, value.is_conj())
    torch._C._set_neg(twin, value.is_neg())
    return twin


def _placed(twin):
    """A tensor on the device that holds these values."""
    if twin.storage_offset() or twin.is_conj() or twin.is_neg():
        twin = twin.clone()
    tensor = torch.empty_strided(twin.shape, twin.stride(), dtype=twin.dtype, device=DEVICE)
    tensor.untyped_storage().twin = twin.untyped_storage()
    return tensor


def _caller():
    """The innermost line of the package that is running, outside its helpers."""
    frame = sys._getframe()
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("gcb_torch.") and "._utils." not in module:
            return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
    return "outside the package"
