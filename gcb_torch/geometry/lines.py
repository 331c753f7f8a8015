"""From the phase step along a uniform line to an azimuth, for the gridless methods."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .arrays import SensorArray, has_plane_waves
from .default_grids import default_grid


@dataclass(frozen=True)
class UniformLine:
    """A line whose sensor n answers with exp(j n ψ), where ψ = `endfire_step` · sin(θ − broadside).

    Attributes:
        broadside: the azimuth of the line's normal, on the side that the default grid faces.
        endfire_step: ψ for a source 90° counter-clockwise from broadside.
    """

    broadside: float
    endfire_step: float

    @classmethod
    def of(cls, array: SensorArray, method: str) -> "UniformLine":
        """The line that an array is, or an error that says why the method cannot take it."""
        if not has_plane_waves(array):
            raise ValueError(
                f"{method} needs plane waves, which {type(array).__name__} lacks: use MUSIC"
            )
        if not array.is_uniform_line():
            raise ValueError(
                f"{method} needs a uniform linear array (ULA), with fixed and evenly spaced "
                f"sensors in order, got {array}: use MUSIC"
            )
        step_x, step_y, _ = array.phase_positions()[0, :2].diff(dim=0)[0].tolist()
        if step_x == step_y == 0:
            raise ValueError("a vertical line cannot tell azimuths apart: lay it in the xy-plane")
        middle = sum(default_grid(array).ranges()[0]) / 2
        normal = math.degrees(math.atan2(step_x, -step_y))
        broadside = normal + 180 * round((middle - normal) / 180)
        facing = math.radians(broadside)
        return cls(broadside, step_y * math.cos(facing) - step_x * math.sin(facing))

    def azimuths(self, phase_steps: Tensor) -> Tensor:
        """Degrees for each ψ. A step that is longer than any direction's gives endfire."""
        sine = phase_steps / self.endfire_step
        inside = sine.abs() < 1
        radians = torch.where(inside, (sine * inside).asin(), sine.sign() * (math.pi / 2))
        return radians.rad2deg() + self.broadside

    def excess(self, phase_steps: Tensor, num_sensors: int) -> Tensor:
        """How far each ψ lies beyond endfire, or infinity if that is over half a beamwidth.

        Under half a wavelength of spacing, not every ψ is a direction. Noise may carry a source at
        endfire a little beyond it.
        """
        beyond = (phase_steps.abs() - abs(self.endfire_step)).clamp_min(0)
        return torch.where(beyond < math.pi / num_sensors, beyond, torch.inf)
