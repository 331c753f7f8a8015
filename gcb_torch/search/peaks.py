"""Peak search on a grid, which every estimator shares."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils.devices import on_host
from .._utils.tensors import squared_magnitude

# A peak must clear the spectrum's lowest point by this many rounding errors.
FLAT_ROUNDINGS = 256
# Steering vectors this many rounding errors apart, in 1 − cos², are one direction.
DUPLICATE_ROUNDINGS = 16384
# Of so many highest peaks, the distinct ones are kept: on a line, and on a grid of more axes, where
# a pole or a ridge has many peaks that are one.
CANDIDATES = (32, 256)
# However coarse the grid, directions further apart than this stay two.
MAX_DUPLICATE_DISTANCE = 0.05


@dataclass(frozen=True)
class Topology:
    """Which points of a grid touch, and which are one direction.

    Attributes:
        shape: the grid's shape.
        ends: `(2,)` the columns that lie before the first and after the last, along the last
            axis. An open end has its one real neighbour there again.
        poles: whether the first and the last row each are a single direction.
        unit_steering: `(M, S)` the steering vectors, scaled to unit length.
        duplicate_distance: `()` the 1 − cos² up to which two peaks count as one. Rounding
            splits a peak where the grid is crowded, as at endfire, and a lattice splits an oblique
            ridge; neither may take a second source's place.
        duplicate_cosine: `()` the same as |cos|.
        visible: `(M,)` false where the array has a null, and so can have no peak; or None.
        row_period: after how many points the second to last axis comes round, or 0 if it is open.
    """

    shape: tuple[int, ...]
    ends: Tensor
    poles: tuple[bool, bool]
    unit_steering: Tensor
    duplicate_distance: Tensor
    duplicate_cosine: Tensor
    visible: Tensor | None = None
    row_period: int = 0


def find_topology(
    steering: Tensor,
    shape: tuple[int, ...],
    *,
    circular: bool = False,
    poles: tuple[bool, bool] = (False, False),
) -> Topology:
    """The topology of `(M, S)` steering vectors, with no wait for the device.

    The two ends of the last axis touch if the grid is `circular`, or if the steering vectors come
    back to where they began, as they do between −90° and 90° on a half-wavelength line.
    """
    rounding = torch.finfo(steering.real.dtype)
    lengths = squared_magnitude(steering).sum(-1, keepdim=True).sqrt()
    unit_steering = steering / lengths.clamp_min(rounding.tiny)
    lattice = unit_steering.reshape(*shape, -1)

    widest_step = steering.real.new_zeros(())
    for axis, size in enumerate(shape):
        if size > 1:
            steps = _distance(lattice.narrow(axis, 0, size - 1), lattice.narrow(axis, 1, size - 1))
            widest_step = widest_step + steps.max()
    duplicate_distance = widest_step.clamp(
        DUPLICATE_ROUNDINGS * rounding.eps, MAX_DUPLICATE_DISTANCE
    )

    last = shape[-1] - 1
    outer = torch.arange(2, device=steering.device).flip(0) * last
    inward = 1 - 2 * torch.arange(2, device=steering.device)
    ends = (outer.flip(0) + inward).clamp(0, last)
    if last >= 3:
        gap, step, middle = (
            _distance(lattice[..., 0, :], lattice[..., column, :]).max()
            for column in (last, 1, last // 2)
        )
        repeated = gap <= 0.1 * step + (FLAT_ROUNDINGS * rounding.eps) ** 2
        joined = ((gap < 0.5) & (gap < middle)) | circular
        ends = torch.where(joined, outer - inward * repeated, ends)
    cosine = (1 - duplicate_distance).sqrt()
    return Topology(shape, ends, poles, unit_steering, duplicate_distance, cosine)


def peak_heights(spectrum: Tensor, topology: Topology) -> Tensor:
    """A `(B, M)` spectrum where no neighbour beats it, and at most 0 elsewhere.

    Of equal neighbours, the earlier one wins. Masks are floats and are made in place, which on a
    CPU is several times faster than booleans.
    """
    values = spectrum.reshape(spectrum.shape[0], *topology.shape)
    before, after = values[..., topology.ends].split(1, dim=-1)
    first, last = values[..., :1] >= before, after > values[..., -1:]
    if on_host(values):
        rising = values.new_empty(*values.shape[:-1], values.shape[-1] + 1)
        rising[..., :1], rising[..., -1:] = first, last
        torch.gt(values[..., 1:], values[..., :-1], out=rising[..., 1:-1])
        heights = (rising[..., :-1] - rising[..., 1:]).mul_(values)
    else:
        rising = torch.cat([first, values[..., 1:] > values[..., :-1], last], dim=-1)
        heights = values * (rising[..., :-1] > rising[..., 1:])
    if len(topology.shape) == 1:
        return heights

    padded = torch.cat([before, values, after], dim=-1)
    nearby = torch.maximum(values, torch.maximum(padded[..., :-2], padded[..., 2:]))
    for axis in range(len(topology.shape) - 1, 0, -1):
        inner = values.shape[axis] - 1
        for start, beats in ((1, Tensor.gt_), (0, Tensor.ge_)):
            mask = beats(
                values.narrow(axis, start, inner).clone(), nearby.narrow(axis, 1 - start, inner)
            )
            heights.narrow(axis, start, inner).mul_(mask)
        if topology.row_period and axis == values.ndim - 2:
            rows = torch.arange(inner + 1, device=values.device)
            earlier, later = (nearby[..., (rows + way) % topology.row_period, :] for way in (-1, 1))
            heights.mul_((values > earlier) & (values >= later))
            nearby = nearby.maximum(earlier).maximum(later)
        elif axis > 1:
            padding = (0, 0) * (values.ndim - 1 - axis) + (1, 1)
            nearby = nn.functional.pad(nearby, padding).unfold(axis, 3, 1).amax(-1)
    for is_pole, row, ring in zip(topology.poles, (0, -1), (1, -2), strict=True):
        if is_pole:
            heights[:, row] *= values[:, row] >= values[:, ring].amax(-1, keepdim=True)
    return heights.flatten(1)


def highest_peaks(spectrum: Tensor, topology: Topology, count: int) -> Tensor:
    """`(B, count)` indices of the highest peaks of a `(B, M)` spectrum that is nowhere negative.

    The highest comes first, and −1 fills in for missing ones. A flat spectrum has no peak.
    """
    spectrum = spectrum.detach()
    # The 0 at a null of the array would make peaks of a spectrum that is flat elsewhere.
    seen = spectrum
    if topology.visible is not None:
        seen = spectrum.masked_fill(~topology.visible, torch.inf)
        spectrum = spectrum * topology.visible
    floor = seen.amin(-1, keepdim=True).clamp_min(0)
    floor = floor * (1 + FLAT_ROUNDINGS * torch.finfo(spectrum.dtype).eps)
    if count == 1:
        heights, indices = _largest(spectrum, 1)
        return indices.masked_fill(heights <= floor, -1)

    scores = peak_heights(spectrum, topology)
    if not on_host(scores):
        return _highest_distinct(scores, floor, topology, count)

    # Duplicates are rare. On the host it costs nothing to check, so only the items that have some
    # take the slow path.
    heights, indices = _largest(scores, count)
    real = heights > floor
    indices = torch.where(real, indices, -1)
    unit_steering = nn.functional.embedding(indices.clamp_min(0), topology.unit_steering)
    earlier = torch.ones(count, count, dtype=torch.bool).triu(1)
    similarity = squared_magnitude(unit_steering @ unit_steering.mH) * (earlier & real.unsqueeze(1))
    similarity = similarity.flatten(1).amax(-1)
    with_duplicates = (similarity >= 1 - topology.duplicate_distance).nonzero().squeeze(1)
    if len(with_duplicates):
        indices[with_duplicates] = _highest_distinct(
            scores[with_duplicates], floor[with_duplicates], topology, count
        )
    return indices


def patch_indices(indices: Tensor, topology: Topology, radius: int) -> Tensor:
    """The points within `radius` steps of each of the `(B, K)` points.

    Returns:
        `(B, K, W, …)` indices, with W = 2 radius + 1 along each axis. They wrap round a seam and
        are mirrored at an open edge, so that a peak on the edge looks symmetric.
    """
    offsets = torch.arange(-radius, radius + 1, device=indices.device)
    width = topology.shape[-1]
    points = indices.clamp_min(0).unsqueeze(-1)
    columns = points % width + offsets
    before = topology.ends[:1]
    period = before + 1
    wrapped = torch.where((columns < 0) | (columns >= width), columns % period, columns)
    columns = torch.where(before > 1, wrapped, _mirror(columns, width))
    patch, stride = columns, width
    for size in topology.shape[-2::-1]:
        rows, circular = points // stride % size + offsets, topology.row_period and patch.ndim == 3
        rows = rows % topology.row_period if circular else _mirror(rows, size)
        patch = rows[(..., *[None] * (patch.ndim - 2))] * stride + patch.unsqueeze(2)
        stride *= size
    return patch


def _highest_distinct(scores: Tensor, floor: Tensor, topology: Topology, count: int) -> Tensor:
    """The highest scores that are no duplicate of a higher one."""
    several = len(topology.shape) > 1
    heights, indices = scores.topk(min(CANDIDATES[several] + 2 * count, scores.shape[1]))
    rows = topology.unit_steering[indices]
    if not several:
        repeats = (torch.bmm(rows, rows.mH).abs() >= topology.duplicate_cosine).tril(-1).any(-1)
        heights, ranks = heights.masked_fill(repeats, 0).topk(count)
        return indices.gather(1, ranks).masked_fill(heights <= floor, -1)
    found = []
    for place in range(count):
        height, rank = heights.max(-1, keepdim=True)
        found.append(indices.gather(1, rank).masked_fill(height <= floor, -1))
        if place + 1 < count:
            overlaps = rows @ topology.unit_steering[found[-1]].mH
            heights = heights * (overlaps[..., 0].abs() < topology.duplicate_cosine)
    return torch.cat(found, dim=-1)


def _largest(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Two-stage top-k: take each block's maximum, then rank the points of the best blocks.

    On a CPU this is faster than `topk` over whole rows. A block holds evenly spaced points, so
    that the maxima take one vectorised pass.
    """
    size = scores.shape[1]
    num_blocks = math.isqrt(size * count) // 32 * 32
    if not on_host(scores) or num_blocks < 2 * count:
        heights, indices = scores.topk(count)
        return heights, indices
    whole = size // num_blocks * num_blocks
    blocks = scores[:, :whole].unflatten(1, (-1, num_blocks))
    best = blocks.amax(1)
    best[:, : size - whole].clamp_min_(scores[:, whole:])
    offsets = torch.arange(0, size, num_blocks).unsqueeze(-1)
    members = (best.topk(count, sorted=False).indices.unsqueeze(1) + offsets).flatten(1)
    heights, places = (scores.gather(1, members.clamp_max(size - 1)) * (members < size)).topk(count)
    return heights, members.gather(1, places)


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """1 − cos² between unit vectors, from their difference, which keeps small values exact."""
    overlap = (first.conj() * second).sum(-1, keepdim=True)
    return squared_magnitude(second - overlap * first).sum(-1)


def _mirror(index: Tensor, size: int) -> Tensor:
    return (size - 1 - (size - 1 - index.abs()).abs()).clamp_min(0)
