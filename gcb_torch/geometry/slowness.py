"""Plane waves whose speed is searched too, as in seismology and infrasound."""

import torch
from torch import Tensor

from .._utils.devices import working_real
from .._utils.tensors import TensorLike, as_real, real_like
from .angles import allows_padding, stack_angles, unit_vectors
from .arrays import SensorArray, as_steering, phase_positions_like
from .grids import check_range


class SlownessArray(SensorArray):
    """An array for waves of unknown speed c. A sensor at p answers with exp(+j 2π f p·u / c).

    On a flat array, c is the apparent speed along the ground, so search azimuth and no elevation.
    Estimates have a `speed`.

    Args:
        positions: `(N, 2)` or `(N, 3)` in metres, not all on one line.
        frequency: in hertz: a number, or `(F,)` for wideband covariances.
        speeds: the slowest and the fastest that the default grid searches, in m/s. A `SpeedGrid`
            takes their place.
    """

    extra_axis = "speed"

    def __init__(
        self, positions: TensorLike, frequency: TensorLike, *, speeds: tuple[float, float]
    ) -> None:
        limits = check_range(speeds, "speeds")
        hertz = as_real(frequency, "frequency").detach().to("cpu", torch.float64, copy=True)
        if not (hertz.isfinite() & (hertz > 0)).all():
            raise ValueError("frequency must be positive and finite: leave out the bin at 0 Hz")
        super().__init__(positions, limits[0] / hertz)
        points = self.positions.detach()
        if torch.linalg.matrix_rank(points - points.mean(0), rtol=1e-6) < 2:
            raise ValueError("sensors on one line cannot tell a wave's speed from its direction")
        self.frequency, self.speeds = hertz, limits

    @allows_padding
    def steering(
        self,
        angles: TensorLike,
        elevation: TensorLike | None = None,
        speed: TensorLike | None = None,
    ) -> Tensor:
        """`SensorArray.steering`, for waves of `(..., K)` speeds; by default of mean slowness."""
        directions = stack_angles(angles, elevation)
        wide = directions.to(working_real(directions))
        given = 2 / sum(1 / limit for limit in self.speeds) if speed is None else speed
        shares = self.speeds[0] / real_like(given, "speed", wide)
        vectors = unit_vectors(wide) * shares.unsqueeze(-1)
        phase = phase_positions_like(self, wide) @ vectors.mT.unsqueeze(-3)
        return as_steering(self, torch.complex(phase.cos(), phase.sin()), directions)
