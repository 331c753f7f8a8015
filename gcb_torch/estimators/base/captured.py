"""An estimator's calls as the tensors that go into and come out of `_utils/capture.py`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..._utils.capture import as_operator
from ..._utils.tensors import TensorLike
from ...estimate import Estimate
from ...geometry.axes import RECIPROCALS
from ...search.screening import as_covariance

if TYPE_CHECKING:
    from .estimator import Estimator


def captured(
    estimator: "Estimator",
    method: str,
    covariance: TensorLike,
    num_sources: TensorLike | None,
    sensors: TensorLike | None,
    inputs: Mapping[str, Tensor] | None = None,
    shape: tuple[int, ...] | None = None,
) -> Any:
    """The `Estimate` of a method such as "Estimator.forward", or its tensor of this `shape`."""
    array, grid, count = estimator.array, estimator.grid, estimator.num_sources
    matrices = as_covariance(covariance, array.num_sensors, array.num_bins)
    batch = matrices.shape[: -3 if array.num_bins else -2]
    given = {"covariance": matrices, "num_sources": num_sources, "sensors": sensors}
    given |= {f"inputs:{name}": each for name, each in (inputs or {}).items()}
    arguments = {name: torch.as_tensor(each) for name, each in given.items() if each is not None}

    def like(*shape: int, dtype: torch.dtype = matrices.real.dtype) -> Tensor:
        return matrices.new_empty((*batch, *shape), dtype=dtype)

    if shape is not None:
        return as_operator(estimator, estimator._handle, method, arguments, [like(*shape)])[0]
    extra = [str(grid.extra_axis)] if grid.extra_axis in RECIPROCALS else []
    axes = len(grid.shape) - len(extra)
    angles = like(count, axes) if axes > 1 else like(count)
    fields = [angles, like(count), like(), like(count, dtype=torch.bool), like(dtype=torch.int64)]
    fields += [like(count) for _ in extra]
    fields = as_operator(estimator, estimator._handle, method, arguments, fields)
    return Estimate(*fields[:5], **dict(zip(extra, fields[5:], strict=True)))


def uncaptured(estimator: "Estimator", method: str, arguments: dict[str, Tensor]) -> list[Tensor]:
    """The same call as it runs outside a graph. A subclass's own method has been traced already."""
    owner, name = method.split(".")
    kind = next(each for each in type(estimator).__mro__[::-1] if each.__name__ == owner)
    keywords: dict[str, Any] = {key: each for key, each in arguments.items() if ":" not in key}
    if inputs := {key.split(":")[1]: each for key, each in arguments.items() if ":" in key}:
        keywords["inputs"] = inputs
    result = getattr(kind, name)(estimator, **keywords)
    return [each for each in pytree.tree_leaves(result) if each is not None]
