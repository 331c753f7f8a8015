"""Directions that an array cannot tell apart, described for a warning."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.tensors import squared_magnitude
from ..geometry.angles import directions_of, unit_vectors, wrap_azimuth
from ..geometry.arrays import SensorArray, has_plane_waves
from ..geometry.axes import areas, place_of, split
from ..geometry.grids import Grid
from .peaks import Topology, find_topology, peak_heights

# How many directions are tried for a mirror image, and for an alias. More than `TOLERATED` must
# have one: isolated pairs, such as the two ends of a half-wavelength line, do little harm.
MIRROR_PROBES, ALIAS_PROBES, TOLERATED = 128, 20, 2
# Mirror images closer than this many degrees are no different answer.
MIN_MIRROR_DISTANCE = 8.0
# Two peaks are separate lobes if the cos² of the steering vectors falls below this between them.
LOBE_VALLEY = 0.7
# An array is flat if no sensor's phase, in radians RMS, depends more than this on the side.
FLAT_PHASE = 0.05
# A default grid that leaves out less than this many degrees at each end loses only endfire.
MIN_FOLDED = 5.0


def ambiguity(array: SensorArray, grid: Grid, directions: Tensor, topology: Topology) -> str | None:
    """What is ambiguous among the grid's `(M, D)` directions, if much is."""
    axes = grid.axes
    if not grid.ranges():
        return None
    weights = areas(axes, directions.double())
    if (place := place_of(axes, grid.extra_axis or "")) is not None:
        # The angles are judged at the extra axis's end: the nearest distance, or the slowest speed.
        part = torch.arange(grid.size).reshape(grid.shape).select(-1 - place, -1)
        level = find_topology(
            topology.unit_steering[part.flatten()], part.shape, circular=grid.circular
        )
        topology = replace(level, duplicate_distance=topology.duplicate_distance)
        directions, weights = split(axes, directions[part.flatten()])[0], weights[part.flatten()]
    # The golden ratio spreads the probes, and keeps them off the axes of symmetry.
    shares = torch.arange(1, MIRROR_PROBES + 1).double() * 0.618034 % 1
    probes = torch.searchsorted(weights.cumsum(0), shares * weights.cumsum(0)[-1])
    probes = probes.clamp_max(len(directions) - 1)
    mirrored: Any = (
        _mirror_images(array, grid, directions[probes]) if has_plane_waves(array) else ()
    )
    for cause, pairs in (
        ("mirror images in the array's plane", mirrored),
        ("aliases", _aliases(directions, topology, probes[:ALIAS_PROBES])),
    ):
        if len(pairs) > TOLERATED:
            first, second = ("/".join(f"{angle:z.0f}°" for angle in each) for each in pairs[0])
            return (
                f"the grid is ambiguous for this array: {first} and {second} are "
                f"{cause}, with the same steering vector, so either may be reported; narrow the "
                "azimuths or elevations to where the sources can be"
            )
    return None


def folding(array: SensorArray, grid: Grid) -> str | None:
    """What a line's default grid leaves out because of its spacing, if anything."""
    first, last = grid.ranges()[0]
    if (
        len(grid.shape) > 1
        or array.num_bins
        or not array.is_uniform_line()
        or last - first > 180 - 2 * MIN_FOLDED
    ):
        return None
    spacing = float(array.phase_positions()[0, :2, :2].diff(dim=0).norm()) / (2 * math.pi)
    if spacing <= 0.5:
        return None
    return (
        f"the sensors are {spacing:.3g} wavelengths apart, which is over a "
        f"half, so sources outside {first:g}° to {last:g}° fold into that range; if you know where "
        "they can be, search only there"
    )


def _mirror_images(array: SensorArray, grid: Grid, directions: Tensor) -> Tensor:
    """`(P, 2, D)` the directions whose images in a flat array lie on the grid, and the images."""
    positions = array.phase_positions().detach().cpu()[array.wavelength.reshape(-1).argmin()]
    positions = (positions - positions.mean(0))[:, : directions.shape[-1] + 1]
    variances, axes = torch.linalg.eigh(positions.T @ positions / len(positions))
    vectors = unit_vectors(directions.double())
    normal = nn.functional.pad(axes[:, 0], (0, 3 - len(axes)))
    heights = vectors @ normal
    images = directions_of(vectors - 2 * heights.unsqueeze(-1) * normal)[:, : directions.shape[-1]]
    inside = (wrap_azimuth(grid.confined(images) - images).abs() < grid.axes[0].step).all(-1)
    apart = heights.abs() > math.sin(math.radians(MIN_MIRROR_DISTANCE / 2))
    return torch.stack([directions, images], dim=1)[inside & apart & (variances[0] < FLAT_PHASE**2)]


def _aliases(directions: Tensor, topology: Topology, probes: Tensor) -> Tensor:
    """`(P, 2, D)` the probes that have another lobe as high as their own, with its direction."""
    unit, vectors, pairs = topology.unit_steering, unit_vectors(directions), []
    for probe in probes.tolist():
        if topology.visible is not None and not topology.visible[probe]:
            continue
        similarity = squared_magnitude(unit @ unit[probe].conj())
        # A true alias is at most half a step from a grid point.
        peaks = peak_heights(similarity[None], topology)[0] >= 1 - topology.duplicate_distance / 3
        peaks = peaks.nonzero()[:, 0]
        farthest = peaks[(vectors[peaks] @ vectors[probe]).argsort()[:4]]
        middles = ((vectors[farthest] + vectors[probe]) @ vectors.T).argmax(-1)
        separate = farthest[similarity[middles] < LOBE_VALLEY]
        pairs += [directions[[probe, other]] for other in separate[:1].tolist()]
    return torch.stack(pairs) if pairs else directions[:0]
