"""Refinement by a parabola through each peak and its neighbours."""

from ..geometry.axes import wrapped
from ..search.observation import Observation
from ..search.parabola import parabolic_offsets
from ..search.sources import Peaks, Sources
from .base import Refinement


class ParabolicRefinement(Refinement):
    """Moves each peak to the top of a parabola, or paraboloid, through the log of the spectrum.

    It removes the grid's rounding at almost no cost, and leaves the spectrum's own bias. A peak on
    an open edge of the grid, or at a pole, does not move across it.
    """

    radius = 1

    def forward(self, observation: Observation, peaks: Peaks) -> Sources:
        assert peaks.patches is not None
        tables = observation.tables
        offsets = parabolic_offsets(peaks.patches) * tables.grid.steps_like(tables.directions)
        moved = wrapped(tables.grid.axes, tables.directions[peaks.indices] + offsets, to_poles=True)
        return Sources.towards(observation, moved, peaks.indices >= 0)
