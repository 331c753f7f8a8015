"""Spherical waves, from sources whose distance is searched too."""

import math

import torch
from torch import Tensor, nn

from .._utils.devices import resident, working_real
from .._utils.tensors import TensorLike, real_like
from .angles import allows_padding, stack_angles, unit_vectors
from .arrays import SensorArray, as_steering
from .grids import check_range


class NearFieldArray(SensorArray):
    """An array for sources so close that their wavefronts are curved: within about 2 D² / λ.

    A source lies at the distance r, in its direction, from the mean of the sensors' positions. A
    sensor that is rₙ from it answers with (r / rₙ) exp(−j 2π (rₙ − r) / λ). Estimates have a
    `distance`, and powers are those at the array's centre.

    Args:
        positions: `(N, 2)` or `(N, 3)`, as for `SensorArray`.
        wavelength: a number, or `(F,)`.
        distances: the nearest and the farthest that the default grid searches, in the unit of the
            positions. The farthest may be infinite. A `DistanceGrid` takes their place.
    """

    extra_axis = "distance"

    def __init__(
        self, positions: TensorLike, wavelength: TensorLike = 1.0, *, distances: tuple[float, float]
    ) -> None:
        super().__init__(positions, wavelength)
        self.distances = check_range(distances, "distances")

    @allows_padding
    def steering(
        self,
        angles: TensorLike,
        elevation: TensorLike | None = None,
        distance: TensorLike = math.inf,
    ) -> Tensor:
        """`SensorArray.steering`, for sources at `(..., K)` distances; by default, far away."""
        directions = stack_angles(angles, elevation)
        real = working_real(directions)
        points = resident(self.positions, directions.device, real)
        points = nn.functional.pad(points - points.mean(0), (0, 3 - points.shape[1]))
        # In terms of 1 / r, nothing cancels as the source moves away.
        nearness = real_like(distance, "distance", points).reciprocal().unsqueeze(-2)
        excess = (
            nearness * points.square().sum(-1, keepdim=True)
            - 2 * points @ unit_vectors(directions.to(real)).mT
        )
        ratio = (1 + nearness * excess).clamp_min(1e-12).sqrt().unsqueeze(-3)
        wavenumbers = 2 * math.pi / resident(self.wavelength, points.device, real).reshape(-1, 1, 1)
        phase = -wavenumbers * excess.unsqueeze(-3) / (1 + ratio)
        columns = torch.complex(phase.cos() / ratio, phase.sin() / ratio)
        return as_steering(self, columns, directions)
