"""An array's response as every search asks for it: normalised steering vectors and derivatives.

Here a direction is `(..., D)` in a grid's coordinates, and steering vectors are rows. They are
scaled to ‖a‖² = N after any taper, so that no method favours a direction for its gain. Derivatives
are by *local coordinates*: radians in the plane tangent to the direction, then any extra axis in a
unit that turns the steering vector about as fast. `steering_rows` and `partial_rows` know no grid,
and take the angles first and any extra coordinate last.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._utils.devices import moved, widest_real
from .._utils.tensors import as_complex, needs_gradient, squared_magnitude
from .angles import angle_rates, angle_units, directions_of, tangents, unit_vectors
from .arrays import (
    SensorArray,
    has_plane_waves,
    is_built_in,
    level_phases,
    phase_positions_like,
    steer,
)
from .axes import RECIPROCALS, Axes, joined, place_of, split
from .taper import is_full, pulled_back, tapered

# Second derivatives are differences of first ones, this many angular scales apart.
CURVATURE_STEP = 1e-3
# The scale, in degrees, that stands in for the azimuth's on a grid that has none.
NOMINAL_SCALE = 10.0
# How PyTorch words its refusals to mix single and double precision.
MIXED_PRECISION = re.compile(r"dtype|scalar type|double|float(32|64)", re.IGNORECASE)


class Response:
    """Plane waves, in closed form.

    Attributes:
        phase_positions: `(F, N, 3)` 2π p / λ from the array's centre, in the widest precision.
        extra_unit: how much the extra axis changes in one unit of its local coordinate.
    """

    #: Whether the closed forms hold, and so the kernels that were written for them.
    plane = True
    extra_unit = 1.0

    def __init__(self, phase_positions: Tensor) -> None:
        self.phase_positions = phase_positions
        # Off the CPU it is operators that cost, not cosines. On the horizon, the phase r cos(θ − φ)
        # takes half as many as x cos θ + y sin θ. These are j r, and −φ and 90° − φ in radians.
        self._polar: tuple[Tensor, ...] = ()
        if self.plane and not (phase_positions.is_cpu or needs_gradient(phase_positions)):
            x, y, _ = phase_positions.unsqueeze(1).unbind(-1)
            self._polar = (torch.hypot(x, y) * 1j, torch.atan2(-y, x), torch.atan2(x, y))

    def vectors(self, directions: Tensor, taper: Tensor | None = None) -> Tensor:
        """`(..., F, K, N)` steering vectors towards `(..., K, D)` directions."""
        rows = tapered(self._plain(directions), taper)
        return rows if self.keeps_lengths(taper) else normalised(rows)

    def keeps_lengths(self, taper: Tensor | None) -> bool:
        """Whether all steering vectors have ‖a‖² = N after this taper, with no scaling."""
        return self.plane and not is_full(taper)

    def gains(self, directions: Tensor, taper: Tensor | None) -> Tensor | None:
        """`(..., F, K)` the mean |a|² that `vectors` divided out, or None if that is always 1."""
        if self.keeps_lengths(taper):
            return None
        return _gains(tapered(self._plain(directions), taper))

    def derivatives(self, directions: Tensor, vectors: Tensor, taper: Tensor | None) -> Tensor:
        """`(..., F, K, D, N)` at directions with these `vectors`, of which some may be zeroed."""
        if directions.shape[-1] > 1:
            rates = self._rates(tangents(directions)) * 1j
        elif self._polar:
            rates = self._level_phases(directions, self._polar[2]).unsqueeze(-2)
        else:
            rates = level_phases(self.phase_positions, directions + 90).unsqueeze(-2) * 1j
        if not is_full(taper):
            return vectors.unsqueeze(-2) * rates
        plain = self._before_taper(directions, vectors, taper)
        return _tapered_partials(plain.unsqueeze(-2) * rates, taper)

    def curvature(
        self, directions: Tensor, vectors: Tensor, taper: Tensor | None, weights: Tensor
    ) -> Tensor:
        """`(..., F, K, D, D)` Re(wᴴ a″), for each source's second derivatives a″ and row w."""
        if is_full(taper):
            vectors = self._before_taper(directions, vectors, taper)
            weights = pulled_back(weights, taper)
        # With tangents t and t′, a″ = −(p·t)(p·t′) a − j (p·u) a.
        products = (weights.conj() * vectors).unsqueeze(-2)
        rates = self._rates(tangents(directions))
        phases = self._rates(unit_vectors(directions).unsqueeze(-2))
        radial = (products.imag * phases).sum(-1, keepdim=True)
        identity = torch.eye(directions.shape[-1], dtype=rates.dtype, device=rates.device)
        return radial * identity - (products.real * rates) @ rates.mT

    def units(self, directions: Tensor) -> Tensor:
        """`(..., K, D)` how much each coordinate changes in one unit of its local coordinate."""
        return angle_units(directions)

    def moved(self, directions: Tensor, step: Tensor) -> Tensor:
        """The directions after a step in local coordinates."""
        if directions.shape[-1] == 1:
            return torch.add(directions, step, alpha=180 / math.pi)
        vectors = unit_vectors(directions) + (step.unsqueeze(-1) * tangents(directions)).sum(-2)
        return directions_of(vectors)[..., : directions.shape[-1]]

    def _plain(self, directions: Tensor) -> Tensor:
        """`(..., F, K, N)` the steering vectors before any taper or scaling."""
        directions = directions.to(self.phase_positions)
        if self._polar and directions.shape[-1] == 1:
            return self._level_phases(directions, self._polar[1]).exp()
        return steer(self.phase_positions, directions)

    def _level_phases(self, azimuths: Tensor, offsets: Tensor) -> Tensor:
        """`(..., F, K, N)` j r cos(θ + offset) at `(..., K, 1)` azimuths θ."""
        radians = torch.add(offsets, azimuths.unsqueeze(-3), alpha=math.pi / 180)
        return self._polar[0] * radians.cos()

    def _before_taper(self, directions: Tensor, vectors: Tensor, taper: Tensor | None) -> Tensor:
        """What the taper turns into these `vectors`."""
        plain = self._plain(directions)
        return plain * _scaling(plain, vectors, taper).unsqueeze(-1)

    def _rates(self, vectors: Tensor) -> Tensor:
        """`(..., F, K, D, N)` the phases along `(..., K, D, 3)` vectors."""
        phases = vectors.flatten(-3, -2).unsqueeze(-3) @ self.phase_positions.mT
        return phases.unflatten(-2, vectors.shape[-3:-1])


class GeneralResponse(Response):
    """Whatever an array's own `steering` gives.

    Args:
        array: the sensors.
        phase_positions: of their nominal geometry, on the device to work on.
        axes: of the directions.
        scales: the `coordinate_scales` of each.
    """

    plane = False

    def __init__(
        self, array: SensorArray, phase_positions: Tensor, axes: Axes, scales: Sequence[float]
    ) -> None:
        super().__init__(phase_positions)
        self.array, self._axes, angular = array, axes, math.radians(azimuth_scale(axes, scales))
        self._step = CURVATURE_STEP * angular
        self.extra_unit = scales[place_of(axes, array.extra_axis or "") or 0] / angular

    def gains(self, directions: Tensor, taper: Tensor | None) -> Tensor:
        return _gains(tapered(self._plain(directions), taper))

    def derivatives(self, directions: Tensor, vectors: Tensor, taper: Tensor | None) -> Tensor:
        local = self._partials(directions, taper) * self.units(directions)[..., None, :, :, None]
        return local * _scaling(self._plain(directions), vectors, taper)[..., None, None]

    def curvature(
        self, directions: Tensor, vectors: Tensor, taper: Tensor | None, weights: Tensor
    ) -> Tensor:
        units, (count, axes) = self.units(directions), directions.shape[-2:]
        offsets = self._step * units.diag_embed()
        points = directions.unsqueeze(-2) + torch.cat([offsets, -offsets], dim=-2)
        partials = self._partials(points.flatten(-3, -2), taper).unflatten(-3, (count, 2, axes))
        change = (partials[..., 0, :, :, :] - partials[..., 1, :, :, :]) / (2 * self._step)
        terms = torch.linalg.vecdot(weights[..., None, None, :], change).real
        terms = terms * units.unsqueeze(-3).unsqueeze(-2)
        return (terms + terms.mT) * (self.gains(directions, taper).rsqrt() / 2)[..., None, None]

    def units(self, directions: Tensor) -> Tensor:
        angles, extra = split(self._axes, directions)
        return joined(self._axes, angle_units(angles), torch.full_like(extra, self.extra_unit))

    def moved(self, directions: Tensor, step: Tensor) -> Tensor:
        (angles, extra), (turn, shift) = split(self._axes, directions), split(self._axes, step)
        return joined(self._axes, super().moved(angles, turn), extra + self.extra_unit * shift)

    def _plain(self, directions: Tensor) -> Tensor:
        given = torch.cat(split(self._axes, directions.to(self.phase_positions)), dim=-1)
        return steering_rows(self.array, given)

    def _partials(self, directions: Tensor, taper: Tensor | None) -> Tensor:
        angles, extra = split(self._axes, directions.to(self.phase_positions))
        partials = partial_rows(self.array, torch.cat([angles, extra], dim=-1))
        partials = joined(self._axes, *partials.mT.tensor_split([angles.shape[-1]], dim=-1)).mT
        return _tapered_partials(partials, taper)


def normalised(rows: Tensor) -> Tensor:
    """`(..., N)` steering vectors scaled to ‖a‖² = N."""
    return rows * _gains(rows).rsqrt().unsqueeze(-1)


def azimuth_scale(axes: Axes, scales: Sequence[float]) -> float:
    """The azimuth's scale in degrees, which is the unit of all local coordinates."""
    place = place_of(axes, "azimuth")
    return NOMINAL_SCALE if place is None else scales[place]


def steering_rows(array: SensorArray, directions: Tensor) -> Tensor:
    """`(..., F, K, N)` the array's own steering vectors, unscaled, towards `(..., K, D)`."""
    columns = _ask(array, array.steering, directions)
    shape = (
        *directions.shape[:-2],
        *array.wavelength.shape,
        array.num_sensors,
        directions.shape[-2],
    )
    if columns.shape != shape:
        raise ValueError(
            f"{type(array).__name__}.steering must return {shape} for angles of shape "
            f"{tuple(directions.shape[:-1])}, got {tuple(columns.shape)}: the sensors come second "
            "to last, after any batch axes and bins"
        )
    return (columns if array.num_bins else columns.unsqueeze(-3)).mT


def partial_rows(array: SensorArray, directions: Tensor) -> Tensor:
    """`(..., F, K, D, N)` their derivatives by each of the grid's coordinates."""
    if has_plane_waves(array):
        response = Response(phase_positions_like(array, directions))
        local = response.derivatives(directions, response.vectors(directions), None)
        return local * angle_rates(directions).unsqueeze(-3).unsqueeze(-1)
    partials = _ask(array, array.steering_derivatives, directions)
    partials = (partials if array.num_bins else partials.unsqueeze(-4)).movedim(-3, -1)
    if array.extra_axis not in RECIPROCALS:
        return partials
    # The grid's coordinate is the reciprocal of the argument.
    factors = torch.cat(
        [torch.ones_like(directions[..., 1:]), -(directions[..., -1:] ** -2)], dim=-1
    )
    return partials * factors.unsqueeze(-3).unsqueeze(-1)


def coordinate_scales(array: SensorArray, directions: Tensor, axes: Axes) -> list[float]:
    """For each axis of `(P, D)` directions, the change that turns the response one radian."""
    angles, extra = split(axes, directions)
    directions = torch.cat([angles, extra], dim=-1)
    with torch.no_grad():
        rows, partials = steering_rows(array, directions), partial_rows(array, directions)
        lengths = squared_magnitude(rows).sum(-1, keepdim=True)
        along = squared_magnitude(torch.linalg.vecdot(rows.unsqueeze(-2), partials))
        across = squared_magnitude(partials).sum(-1) - along / lengths.clamp_min(1e-300)
        # Weighted by the gain, so that a pattern's nulls do not count.
        rates = across.sum(1) / lengths.sum(1).clamp_min(1e-300)
    scales = rates.mean(0).clamp_min(1e-300).rsqrt()
    return joined(axes, *scales.tensor_split([angles.shape[-1]])).tolist()


def _ask(array: SensorArray, method: Callable[..., Tensor], directions: Tensor) -> Tensor:
    """Call `steering` or its derivatives, on the device and in a precision that it can take."""
    held = next(itertools.chain(array.parameters(), array.buffers()), None)
    ours = is_built_in(array)
    device = directions.device if ours or held is None else held.device

    def call(given: Tensor) -> Tensor:
        parts, name = list(given.unbind(-1)), array.extra_axis
        extra = {name: 1 / parts.pop() if name in RECIPROCALS else parts.pop()} if name else {}
        try:
            return as_complex(method(*parts, **extra), "steering")
        except (RuntimeError, TypeError) as error:
            # A user's response may hold a matrix or a network that takes only single precision,
            if given.dtype == torch.float64 and MIXED_PRECISION.search(str(error)):
                return call(given.float())
            # or work in NumPy, or with tensors that stay on the host.
            if not (given.is_cpu or ours) and held is None:
                return call(given.cpu())
            raise

    real = torch.float32 if widest_real(device) == torch.float32 else directions.dtype
    result = call(moved(directions, device, real))
    return moved(result, directions.device, torch.promote_types(directions.dtype, torch.complex64))


def _scaling(plain: Tensor, vectors: Tensor, taper: Tensor | None) -> Tensor:
    """`(..., F, K)` what the tapered `plain` ones were multiplied by to give these `vectors`.

    No fit depends on the length of a steering vector, so derivatives take this as a constant.
    """
    return _gains(tapered(plain, taper)).rsqrt() * (vectors != 0).any(-1)


def _tapered_partials(partials: Tensor, taper: Tensor | None) -> Tensor:
    """T a′, of `(..., F, K, D, N)` derivatives a′."""
    return tapered(partials.flatten(-3, -2), taper).unflatten(-2, partials.shape[-3:-1])


def _gains(rows: Tensor) -> Tensor:
    gains = squared_magnitude(rows).mean(-1)
    return gains.clamp_min(torch.finfo(gains.dtype).tiny ** 0.5)
