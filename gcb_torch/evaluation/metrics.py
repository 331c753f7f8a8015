"""Pairing estimates with the true sources, and measuring their errors."""

import itertools
import math
import warnings

import torch
from torch import Tensor, nn

from .._utils.devices import on_host, widest_real
from .._utils.tensors import TensorLike, as_real, positive_number
from ..geometry.angles import as_directions, unit_vectors

#: The error of a source that was not found: the mean error of a blind guess on a circle or sphere.
MISSING_ERROR = 90.0
# Beyond this many sources, trying every pairing costs more than solving each item on the host.
MAX_ENUMERATED = 6


def pair_optimally(
    estimated: TensorLike, truth: TensorLike, *, elevation: bool = False, period: float = 360.0
) -> Tensor:
    """`(..., K)` index of each source's estimate, or −1, with the least sum of squared errors.

    Args:
        estimated: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees; NaN pads an item that has fewer sources. Leading axes broadcast.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
    """
    distances, present = _distances(estimated, truth, elevation, period)
    sources, size = distances.shape[-2], max(distances.shape[-2:])
    distances = nn.functional.pad(distances, (0, size - distances.shape[-1]), value=math.inf)
    # A missing estimate costs more than any real one, so a source is unpaired only if none is left.
    cost = distances.clamp_max(max(period, 360)).square() * present.unsqueeze(-1)
    if size <= MAX_ENUMERATED:
        orders = torch.tensor(
            list(itertools.permutations(range(size), sources)), dtype=torch.int64
        ).to(cost.device)
        chosen = torch.eye(size, dtype=cost.dtype, device=cost.device)[orders].flatten(1)
        pairing = orders[(cost.flatten(-2) @ chosen.T).argmin(-1, keepdim=True)].squeeze(-2)
    else:
        from scipy.optimize import linear_sum_assignment

        items = cost.reshape(math.prod(cost.shape[:-2]), sources, size).cpu().numpy()
        columns = [linear_sum_assignment(item)[1].tolist() for item in items]
        pairing = torch.tensor(columns, dtype=torch.int64).reshape(cost.shape[:-1]).to(cost.device)
    return torch.where(distances.gather(-1, pairing[..., None])[..., 0].isfinite(), pairing, -1)


def pair_greedily(
    estimated: TensorLike,
    truth: TensorLike,
    powers: TensorLike,
    *,
    elevation: bool = False,
    period: float = 360.0,
) -> Tensor:
    """The paper's pairing: from the strongest down, each source takes its nearest unused estimate.

    Args:
        estimated: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees; NaN pads an item that has fewer sources. Leading axes broadcast.
        powers: `(..., K)` of the sources. Equal ones go in the order of `truth`.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.

    Returns:
        `(..., K)` index of each source's estimate, or −1.
    """
    distances, _ = _distances(estimated, truth, elevation, period)
    strength = as_real(powers, "powers").to(distances.device).expand(distances.shape[:-1])
    order = strength.argsort(dim=-1, descending=True, stable=True)
    pairing = torch.full_like(order, -1)
    for rank in range(order.shape[-1]):
        source = order[..., rank, None]
        distance, nearest = distances.take_along_dim(source[..., None], -2).min(-1)
        taken = torch.where(distance.isfinite(), nearest, -1)
        pairing = pairing.scatter(-1, source, taken)
        used = torch.arange(distances.shape[-1], device=taken.device) == taken
        distances = distances.masked_fill(used.unsqueeze(-2), math.inf)
    return pairing


def angle_errors(
    estimated: TensorLike,
    truth: TensorLike,
    pairing: Tensor | None = None,
    *,
    elevation: bool = False,
    period: float = 360.0,
    missing_error: float = MISSING_ERROR,
) -> Tensor:
    """`(..., K)` degrees from each source to its estimate, differentiable in both.

    The result is NaN only where `truth` is.

    Args:
        estimated: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees; NaN pads an item that has fewer sources. Leading axes broadcast.
        pairing: from `pair_greedily`, or by default from `pair_optimally`.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
        missing_error: the error of a source that has no estimate.
    """
    if not elevation:
        _check_one_angle(as_real(estimated, "estimated"), as_real(truth, "truth"))
    _check_source_axis(estimated, truth, elevation)
    if pairing is None:
        pairing = pair_optimally(estimated, truth, elevation=elevation, period=period)
    distances, present = _distances(estimated, truth, elevation, period, differentiable=True)
    errors = distances.gather(-1, pairing.clamp_min(0).unsqueeze(-1)).squeeze(-1)
    errors = torch.where((pairing >= 0) & errors.isfinite(), errors, missing_error)
    return torch.where(present, errors, torch.nan)


def rmse(errors: TensorLike) -> Tensor:
    """The paper's RMSE of `(..., K)` errors: √(mean over trials of the sum over sources of e²)."""
    return as_real(errors, "errors").nan_to_num(0, math.inf).square().sum(-1).mean().sqrt()


def rmse_per_source(errors: TensorLike) -> Tensor:
    """`(K,)` each source's RMSE, from `(..., K)` errors, over the trials in which it exists."""
    squares = torch.atleast_2d(as_real(errors, "errors")).square()
    return squares.flatten(0, -2).nanmean(0).sqrt()


def misdetected(
    estimated: TensorLike,
    truth: TensorLike,
    *,
    threshold: float | None = None,
    elevation: bool = False,
    period: float = 360.0,
) -> Tensor:
    """`(...)` whether a source lacks an estimate of its own within `threshold` degrees.

    Its mean is the misdetection rate.

    Args:
        estimated: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees; NaN pads an item that has fewer sources. Leading axes broadcast.
        threshold: by default the paper's, which is half the distance between the two closest
            sources. A lone source is then misdetected only if it was not found.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
    """
    limit: Tensor | float
    if threshold is None:
        apart, _ = _distances(truth, truth, elevation, period)
        itself = torch.eye(*apart.shape[-2:], dtype=torch.bool, device=apart.device)
        limit = apart.masked_fill(itself, math.inf).flatten(-2).amin(-1, keepdim=True) / 2
    else:
        limit = positive_number(threshold, "threshold")
    errors = angle_errors(
        estimated, truth, elevation=elevation, period=period, missing_error=math.inf
    )
    return ((errors > limit) | errors.isinf()).any(-1)


def _check_source_axis(estimated: TensorLike, truth: TensorLike, elevation: bool) -> None:
    """Catch one label for each of B items, which would be read as B sources in every item."""
    *batch, estimates = as_directions(estimated, "estimated", elevation).shape[:-1]
    sources = list(as_directions(truth, "truth", elevation).shape[:-1])
    if estimates == 1 and sources == batch and sources[-1] > 1:
        warnings.warn(
            f"truth is taken as {sources[-1]} sources in every item: if it holds one source for "
            f"each item, pass truth.unsqueeze({-2 if elevation else -1})",
            stacklevel=3,
        )


def _check_one_angle(estimated: Tensor, truth: Tensor) -> None:
    """Catch K pairs of angles that would be read as a batch of K items with two sources each.

    The shapes are the same, but an estimate's azimuths rise along its source axis. Values on a GPU
    are not looked at, since that would wait for it.
    """
    if estimated.ndim < 3 or estimated.shape[-1] != 2 or truth.shape[-1:] != (2,):
        return
    message = (
        f"angles of shape {tuple(estimated.shape)} look like azimuths and elevations: pass "
        "elevation=True, or, if they are the azimuths of two sources, flatten the batch axes"
    )
    if on_host(estimated) and on_host(truth):
        half_missing = (each[..., 0].isnan() != each[..., 1].isnan() for each in (estimated, truth))
        if (estimated[..., 1].abs() > 90).any() or any(map(Tensor.any, half_missing)):
            return
        as_sources = not (estimated.diff(dim=-1) < 0).any()
        as_pairs = not (estimated[..., 0].diff(dim=-1) < 0).any()
        if as_pairs and not as_sources:
            raise ValueError(message)
        if as_sources and not as_pairs:
            return
    elif estimated.device.type == "cpu":
        return
    warnings.warn(message, stacklevel=3)


def _distances(
    estimated: TensorLike,
    truth: TensorLike,
    elevation: bool,
    period: float,
    differentiable: bool = False,
) -> tuple[Tensor, Tensor]:
    """`(..., K, E)` degrees, infinite where either angle is missing, and `(..., K)` who exists."""
    guesses = as_directions(estimated, "estimated", elevation)
    sources = as_directions(truth, "truth", elevation).to(guesses.device)
    try:
        torch.broadcast_shapes(guesses.shape[:-2], sources.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"estimated and truth must have the same batch shape, got {tuple(guesses.shape[:-2])} "
            f"and {tuple(sources.shape[:-2])}; for (..., K, 2) angles, pass elevation=True"
        ) from None
    if guesses.shape[-2] == 0:
        guesses = nn.functional.pad(guesses, (0, 0, 0, 1), value=math.nan)
    real = torch.promote_types(guesses.dtype, sources.dtype)
    if not differentiable:
        guesses, sources, real = guesses.detach(), sources.detach(), widest_real(guesses.device)
    found, present = guesses.isfinite().all(-1), sources.isfinite().all(-1)
    # NaN must go before the arithmetic, or it would poison the gradients.
    guesses = guesses.to(real).nan_to_num(0, 0, 0).unsqueeze(-3)
    sources = sources.to(real).nan_to_num(0, 0, 0).unsqueeze(-2)
    if elevation:
        first, second = unit_vectors(guesses), unit_vectors(sources)
        half = torch.atan2((first - second).norm(dim=-1), (first + second).norm(dim=-1))
        distances = 2 * half.rad2deg()
    else:
        offset = (guesses - sources).squeeze(-1)
        distances = (offset - period * (offset / positive_number(period, "period")).round()).abs()
    both = present.unsqueeze(-1) & found.unsqueeze(-2)
    return torch.where(both, distances, math.inf), present
