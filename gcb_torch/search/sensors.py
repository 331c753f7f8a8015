"""Items that lack some sensors, and are to get the answer of their smaller array.

An observation keeps all N rows for them, so that one pass with no wait serves the whole batch. The
rows of the missing sensors are zero, in the covariance and in the taper. The n others are scaled by
√(N / n), which keeps tr R and ‖a‖² at N. White noise of the mean power then has the level N / n,
and a fit of K sources leaves n − K dimensions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._utils import linalg
from .._utils.devices import may_wait, on_host
from .._utils.tensors import TensorLike, joined, squared_magnitude
from ..estimate import Status
from ..geometry.taper import as_matrix, is_full, tapered_covariance
from .hermitian import identity_like, inverse_root
from .iteration import take
from .observation import Observation
from .screening import divide, mean_diagonal

Result = TypeVar("Result")


def as_mask(sensors: TensorLike, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Booleans of this `(..., N)` shape, or an error that says what is wrong."""
    mask = sensors if isinstance(sensors, Tensor) else torch.from_numpy(np.array(sensors))
    if mask.dtype != torch.bool:
        raise TypeError(
            f"sensors must be booleans, true for each sensor that an item has, got {mask.dtype}"
        )
    pairs = zip(mask.shape[::-1], shape[::-1], strict=False)
    fits = mask.ndim <= len(shape) and all(size in (1, due) for size, due in pairs)
    if not fits or mask.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"sensors must have the batch's shape and then the sensors', {shape}, or broadcast to "
            f"that; got {tuple(mask.shape)}"
        )
    return mask.to(device).expand(shape)


def zeroed(matrices: Tensor, sensors: Tensor) -> Tensor:
    """`(..., N, N)` matrices with zeros, whatever they held, outside the `(..., N)` sensors."""
    return torch.where(sensors.unsqueeze(-1) & sensors.unsqueeze(-2), matrices, 0)


def filled(matrices: Tensor, sensors: Tensor) -> Tensor:
    """`zeroed` matrices that can be inverted: the rest has a mean diagonal of 1, beside ones."""
    present = sensors.to(matrices.real.dtype)
    return divide(matrices, mean_diagonal(matrices) / present.mean(-1)) + (1 - present).diag_embed()


def powered(matrices: Tensor, given: Tensor | bool = True) -> Tensor:
    """`(B, N)` the sensors whose row and column of `(B, F, N, N)` matrices are not all zeros.

    An item with no power at all has a status of its own, and keeps the `given` sensors.
    """
    filled = matrices.detach().bool().any(1)
    sensors = filled.any(-1) | filled.any(-2)
    return sensors | (~sensors.any(-1, keepdim=True) & given)


def powered_unless_all(matrices: Tensor) -> Tensor | None:
    """`powered`, or None if all sensors are, or if finding that out would wait for a device."""
    if not on_host(matrices) or matrices.diagonal(dim1=-2, dim2=-1).real.all():
        return None
    sensors = powered(matrices)
    return None if sensors.all() else sensors


def restricted(observation: Observation, sensors: Tensor, *, at_most: bool) -> Observation:
    """The observation of the `(B, N)` sensors alone, from one whose input was `zeroed` elsewhere.

    An item that lacks sensors needs more of them than sources. With `at_most`, its count is lowered
    to allow for that.
    """
    live, counts, status = sensors.sum(-1), observation.counts, observation.status
    counts = counts.minimum((live - 1).clamp_min(1)) if at_most else counts
    few = ((status == 0) & (live <= counts.clamp(1, sensors.shape[-1] - 1))) | (live == 0)
    status = status.masked_fill(few, Status.TOO_FEW_SENSORS.value)
    good = status == 0
    sensors = sensors | ~good.unsqueeze(-1)

    taper, kept = observation.taper, sensors[:, None, None].to(observation.covariance.real.dtype)
    if taper is not None and is_full(taper):
        # The smaller array's noise covariance is a part of the whole one, and is whitened afresh.
        undo = linalg.inverse(taper)
        noise = zeroed(undo @ undo.mH, sensors.unsqueeze(1)) + (1 - kept[:, 0]).diag_embed()
        taper = inverse_root(noise)[0] * kept
        taper = divide(taper, squared_magnitude(taper).sum(-1).mean(-1).sqrt())
        change = taper @ undo
    else:
        taper = kept if taper is None else taper * kept
        change = kept * taper.square().mean(-1, keepdim=True).rsqrt()
        taper = taper * change

    scale = observation.scale * good.unsqueeze(-1)
    covariance = tapered_covariance(observation.covariance, change)
    # Where the identity stands in, it must not be whitened, and it fills the sensors that are left.
    identity = identity_like(covariance) * sensors[:, None, None]
    covariance = torch.where((scale > 0)[..., None, None], covariance, identity)
    level = mean_diagonal(covariance)
    unscaled = covariance * torch.where(scale > 0, scale, 1)[..., None, None]
    return replace(
        observation,
        covariance=divide(covariance, level),
        unscaled=unscaled.to(observation.unscaled.dtype),
        scale=scale * level.to(scale.dtype),
        status=status,
        counts=counts * good,
        taper=taper,
        sensors=sensors,
    )


def in_smaller_arrays(
    work: Callable[..., Result], observation: Observation, *extras: Tensor
) -> Result:
    """`work(observation, *extras)`, with no rows of zeros: for work that reads eigenvalues.

    Items with the same number n of sensors go together, with n × n covariances and an n × N taper.
    Sorting them waits for the device. Where that is not allowed, the work gets all N rows.
    """
    if (
        observation.sensors is None
        or not may_wait(observation.sensors)
        or not len(observation.counts)
    ):
        return work(observation, *extras)
    sizes, order = observation.sensors.sum(-1).sort(stable=True)
    sizes, lengths = sizes.unique_consecutive(return_counts=True)
    parts = [
        work(_packed(observation.select(items), size), *(extra[items] for extra in extras))
        for size, items in zip(sizes.tolist(), order.split(lengths.tolist()), strict=True)
    ]
    return take(joined(parts, order.shape), order.argsort())


def _packed(observation: Observation, size: int) -> Observation:
    """The observation of items that all have `size` sensors, with their rows alone."""
    assert observation.sensors is not None and observation.taper is not None
    rows = observation.sensors.argsort(descending=True, stable=True)[:, None, :size, None]
    share = size / observation.sensors.shape[-1]
    if share == 1:
        return replace(observation, sensors=None)

    def part(matrices: Tensor) -> Tensor:
        return matrices.take_along_dim(rows, -2).take_along_dim(rows.mT, -1) * share

    return replace(
        observation,
        covariance=part(observation.covariance),
        unscaled=part(observation.unscaled),
        taper=as_matrix(observation.taper).take_along_dim(rows, -2) * share**0.5,
        sensors=None,
    )
