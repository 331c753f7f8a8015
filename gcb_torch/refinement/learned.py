"""Refinement by a small network that reads the spectrum round each peak."""

from typing import Any

import torch
from torch import Tensor

from .._utils.perceptron import Perceptron
from .._utils.tensors import squared_magnitude, whole_number
from ..geometry.angles import unit_vectors
from ..geometry.axes import split
from ..search.bins import combine_bins
from ..search.observation import Observation
from ..search.parabola import FLAT_BEND, axis_lines, parabolic_offsets
from ..search.peaks import patch_indices
from ..search.projection import project
from ..search.sources import Peaks, Sources
from .base import Refinement

# Relative to the peak. It keeps a deep null from swamping the other features.
SPECTRUM_FLOOR = 1e-3
# Added to ‖P⊥ a‖², which vanishes where two peaks touch.
MIN_LENGTH = 1e-3


class LearnedRefinement(Refinement):
    """Moves each peak off the grid by what a network has learned, starting from no move at all.

    The network sees one peak at a time, so it serves any number of sources. It gets the peak's
    direction and two local spectra: the estimator's, within `radius` steps, and one with the other
    peaks nulled, within one step. From these it undoes both the grid's rounding and the bias that a
    parabola keeps. With two angles it runs once along each. What it learns holds for one array,
    grid step and estimator.

    Args:
        radius: grid steps on each side of a peak. No peak moves further.
        width: of the hidden layers.
        depth: the number of residual blocks.
    """

    def __init__(self, radius: int = 3, *, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.radius, self.width, self.depth = whole_number(radius, "radius"), width, depth
        self.perceptron = Perceptron(2 * self.radius + 12, 3, width, depth)
        self.perceptron.silence()

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        assert peaks.patches is not None
        tables, radius = observation.tables, self.radius
        near: tuple[Any, ...] = (..., *[slice(radius - 1, radius + 2)] * len(tables.grid.shape))
        parabolic = parabolic_offsets(peaks.patches[near])
        steps = tables.grid.steps_like(tables.directions)
        directions = tables.directions[peaks.indices]
        rough = directions + parabolic * steps
        shape, height = _logs(axis_lines(peaks.patches))
        nulled_shape, nulled_height = _logs(_nulled_spectrum(observation, peaks.indices, rough))
        before, _, after = nulled_shape.unbind(-1)
        bend = (-before - after).clamp_min(FLAT_BEND * torch.finfo(after.dtype).eps)
        nulled = ((after - before) / (2 * bend)).clamp(-radius, radius)

        axis = torch.arange(nulled.shape[-1], dtype=nulled.dtype, device=nulled.device)
        scalars = [height, nulled_height, 2 * parabolic, 2 * nulled, axis.expand_as(nulled)]
        vectors = unit_vectors(split(tables.grid.axes, directions)[0])
        towards = 2 * vectors.unsqueeze(-2).expand(*nulled.shape, 3)
        features = torch.cat([shape, nulled_shape, torch.stack(scalars, dim=-1), towards], dim=-1)
        moves = torch.stack([nulled, nulled - parabolic, torch.ones_like(nulled)], dim=-1)
        offsets = radius * ((self.perceptron(features) * moves).sum(-1) / radius).tanh()
        moved = tables.grid.confined(directions + offsets * steps)
        return Sources.towards(observation, moved, peaks.indices >= 0)

    def extra_repr(self) -> str:
        return f"radius={self.radius}, width={self.width}, depth={self.depth}"


def _logs(lines: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of each line over its middle value, and that of the middle value."""
    lines = lines.clamp_min(torch.finfo(lines.dtype).eps)
    middle = lines[..., lines.shape[-1] // 2]
    ratios = (lines / middle.unsqueeze(-1) + SPECTRUM_FLOOR) / (1 + SPECTRUM_FLOOR)
    return ratios.log(), middle.log()


def _nulled_spectrum(observation: Observation, indices: Tensor, directions: Tensor) -> Tensor:
    """`(B, K, D, 3)` aᴴ P⊥ R P⊥ a / aᴴ P⊥ a round each peak, with P⊥ off the other directions.

    With W = A (Aᴴ A)⁻¹, P⊥ is I − A Wᴴ, which nulls all K, plus the projector on the peak's own w.
    """
    points = axis_lines(patch_indices(indices, observation.tables.topology, 1))
    fit = project(observation, directions, indices >= 0)
    steering = observation.steering_at(points.flatten(1))
    shares = steering @ fit.steering.mH @ fit.inverse.mT
    place = torch.arange(points.shape[1:].numel(), device=points.device) // points.shape[2:].numel()
    own = place.unsqueeze(-1) == torch.arange(points.shape[1], device=points.device)
    pivots = fit.variances()[..., place]
    shares = (
        shares - ((shares * own).sum(-1) / pivots).unsqueeze(-1) * fit.inverse.mT[..., place, :]
    )
    nulled = steering - shares @ fit.steering
    output = torch.linalg.vecdot(nulled, nulled @ observation.covariance.mT).real
    length = squared_magnitude(nulled).sum(-1) + MIN_LENGTH
    return combine_bins(output / (length * nulled.shape[-1]), observation).reshape(points.shape)
