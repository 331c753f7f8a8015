"""Sensor arrays and their steering vectors."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._utils.devices import may_wait, resident, widest_real, working_real
from .._utils.tensors import TensorLike, as_real, leaves_behind, positive_number, whole_number
from .angles import allows_padding, stack_angles, unit_vectors
from .axes import RECIPROCALS
from .derivatives import partial_derivatives

MAX_SENSORS = 8192
# The step of finite differences: in degrees for an angle, and for anything else as a share of its
# value or its range.
ANGLE_STEP, RELATIVE_STEP = 1e-3, 1e-5


class SensorArray(nn.Module):
    """An array of any geometry.

    A sensor at p answers a source in unit direction u with exp(+j 2π p·u / λ).

    For any other response, subclass it and override `steering`. Estimators, counting, error bars,
    bounds, simulation and training all follow. The vectors may have any length, and a source's
    power is the p in p a aᴴ. Parameters of the subclass are learnable. Keep any other value that
    may change in a buffer, since estimators make their tables again only when one of those has.

    Args:
        positions: `(N, 2)` or `(N, 3)`, in the unit of `wavelength`. An `nn.Parameter`, or any
            tensor that requires a gradient, stays live and receives gradients. Anything else is
            copied in float64, where no cast of the module can round it.
        wavelength: a number, or `(F,)` for an array that takes wideband covariances. It stays live
            in the same way.

    A tensor that was computed from a parameter holds for one step of an optimizer. Build the array
    anew in each step, or use `torch.nn.utils.parametrize`.

    Examples:
        >>> from gcb_torch import SensorArray
        >>> array = SensorArray([[0, 0], [0.3, 0], [0, 0.3]], wavelength=0.69)  # metres
        >>> array.steering([-120.0, 35.0]).shape
        torch.Size([3, 2])
    """

    #: The keyword of `steering` for a coordinate that is searched beside the angles, if any.
    extra_axis: str | None = None
    _origins: Sequence[tuple[Tensor, Tensor]] = ()

    def __init__(self, positions: TensorLike, wavelength: TensorLike = 1.0) -> None:
        super().__init__()
        points = as_real(positions, "positions")
        if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 2:
            raise ValueError(
                f"positions must be (N, 2) or (N, 3) with N of at least 2, got "
                f"{tuple(points.shape)}: put each sensor in a row"
            )
        _check_size(len(points))
        if not points.isfinite().all():
            raise ValueError("positions must be finite, got NaN or Inf")
        if (points == points[0]).all() and has_plane_waves(self):
            raise ValueError("positions must not all be one point: such an array has no direction")
        lengths = _live_or_copied(as_real(wavelength, "wavelength"))
        if lengths.ndim > 1 or lengths.numel() == 0:
            raise ValueError(f"wavelength must be a number or (F,), got {tuple(lengths.shape)}")
        if not (lengths.isfinite() & (lengths > 0)).all():
            raise ValueError("wavelength must be positive and finite: leave out the bin at 0 Hz")

        self.learnable = _is_live(points) or _is_live(lengths)
        self.positions = _live_or_copied(points)
        self._origins = [(each, each.detach().clone()) for each in leaves_behind(points, lengths)]
        if not _is_live(points) and points.dtype == torch.float32:
            self.positions = _straightened(self.positions)
        self.wavelength = lengths
        self.num_sensors = len(points)
        self.num_bins = len(lengths) if lengths.ndim else None

    @allows_padding
    def steering(self, angles: TensorLike, elevation: TensorLike | None = None) -> Tensor:
        """Steering vectors, on the device and in the precision of `angles`.

        Args:
            angles: `(..., K)` azimuths in degrees. For an estimate on a `SphereGrid`, pass
                `*estimate.angles.unbind(-1)`.
            elevation: `(..., K)` elevations in degrees; 0 if left out.

        Returns:
            `(..., N, K)`, or `(..., F, N, K)` for a wideband array.
        """
        directions = stack_angles(angles, elevation)
        wide = directions.to(working_real(directions))
        return as_steering(self, steer(phase_positions_like(self, wide), wide).mT, directions)

    def steering_derivatives(
        self, angles: TensorLike, elevation: TensorLike | None = None, **extra: TensorLike
    ) -> Tensor:
        """`(..., N, K, D)` the derivatives of `steering` by each of its arguments that is given.

        Angles count in degrees. The derivatives come from autograd, or from finite differences if
        autograd cannot follow `steering`. Override this if you have them in closed form.
        """
        given = [angles, *([] if elevation is None else [elevation]), *extra.values()]
        first = torch.atleast_1d(as_real(angles, "angles"))
        values = torch.broadcast_tensors(
            *(as_real(each, "angles").to(first) for each in given), first
        )

        def steering(*parts: Tensor) -> Tensor:
            count = len(parts) - len(extra)
            return self.steering(*parts[:count], **dict(zip(extra, parts[count:], strict=True)))

        steps: list[Tensor | float] = [ANGLE_STEP] * (len(given) - len(extra))
        for name, value in zip(extra, values[len(steps) : -1], strict=True):
            if name == self.extra_axis and name not in RECIPROCALS:  # Its value may be 0.
                least, most = extra_range(self)
                steps.append(RELATIVE_STEP * (most - least))
            else:
                steps.append(RELATIVE_STEP * value.detach())
        # In single precision the differences are rough, so they judge only a user's own response.
        trusted = working_real(first) == torch.float32 and is_built_in(self)
        return partial_derivatives(steering, values[:-1], steps, trusted)

    def phase_positions(self) -> Tensor:
        """`(F, N, 3)` positions in radians, 2π p / λ, with F = 1 for a narrowband array."""
        if any(may_wait(now) and not torch.equal(now, then) for now, then in self._origins):
            raise RuntimeError(
                "the array's positions or wavelength were computed from a parameter that has "
                "changed since: build the array in each step, or pass an nn.Parameter and map it "
                "with torch.nn.utils.parametrize.register_parametrization"
            )
        return _in_radians(self, self.positions.device, widest_real(self.positions.device))

    def is_uniform_line(self) -> bool:
        """Whether the sensors are fixed, in order and evenly spaced on a line."""
        if self.learnable:
            return False
        steps = self.positions.diff(dim=0)
        return bool((steps - steps.mean(0)).abs().max() <= 1e-9 * steps.abs().max())

    def extra_repr(self) -> str:
        band = (
            f"{self.num_bins} bins" if self.num_bins else f"wavelength={self.wavelength.detach():g}"
        )
        return f"{self.num_sensors} sensors, {band}"


class ULA(SensorArray):
    """A uniform linear array of `n` sensors along −y, `spacing` wavelengths apart.

    Azimuth is then the angle θ from broadside, and sensor i answers with exp(−j 2π i d sin θ).

    Examples:
        >>> from gcb_torch import ULA
        >>> ULA(2).steering([30.0])[1].angle().rad2deg().round().item()
        -90.0
    """

    def __init__(self, n: int, spacing: float = 0.5) -> None:
        n, spacing = _check_size(whole_number(n, "n", 2)), positive_number(spacing, "spacing")
        along = torch.arange(n, dtype=torch.float64) * spacing
        super().__init__(torch.stack([torch.zeros_like(along), 0 - along], dim=1))
        self.n, self.spacing = n, spacing

    def extra_repr(self) -> str:
        return f"{self.n}, spacing={self.spacing:g}"


class UCA(SensorArray):
    """A uniform circular array of `n` sensors in the xy-plane, with `radius` in wavelengths.

    The first sensor is on +x, and the others follow counter-clockwise.
    """

    def __init__(self, n: int, radius: float) -> None:
        n, radius = _check_size(whole_number(n, "n", 2)), positive_number(radius, "radius")
        turn = torch.arange(n, dtype=torch.float64) * (2 * math.pi / n)
        super().__init__(radius * torch.stack([turn.cos(), turn.sin()], dim=1))
        self.n, self.radius = n, radius

    def extra_repr(self) -> str:
        return f"{self.n}, radius={self.radius:g}"


class URA(SensorArray):
    """A uniform rectangular array in the xy-plane, with `spacing` in wavelengths.

    Sensor `row * columns + column` is at x = column · spacing, y = row · spacing.
    """

    def __init__(self, rows: int, columns: int, spacing: float = 0.5) -> None:
        rows, columns = whole_number(rows, "rows"), whole_number(columns, "columns")
        spacing = positive_number(spacing, "spacing")
        index = torch.arange(_check_size(rows * columns))
        super().__init__(torch.stack([index % columns, index // columns], dim=1).double() * spacing)
        self.rows, self.columns, self.spacing = rows, columns, spacing

    def extra_repr(self) -> str:
        return f"{self.rows}, {self.columns}, spacing={self.spacing:g}"


def phase_positions_like(array: SensorArray, like: Tensor) -> Tensor:
    """`phase_positions` on the device and in the precision of a real tensor, with no upload."""
    own = type(array).phase_positions is not SensorArray.phase_positions
    if like.is_cpu or own or array._origins:
        return array.phase_positions().to(like)
    return _in_radians(array, like.device, like.dtype)


def _in_radians(array: SensorArray, device: torch.device, real: torch.dtype) -> Tensor:
    points, lengths = (resident(each, device, real) for each in (array.positions, array.wavelength))
    points = nn.functional.pad(points, (0, 3 - points.shape[1]))
    return points * (2 * math.pi / lengths.reshape(-1, 1, 1))


def steer(phase_positions: Tensor, directions: Tensor) -> Tensor:
    """`(..., F, K, N)` steering vectors, as rows, for `(..., K, D)` directions in degrees."""
    if directions.shape[-1] == 1:
        phase = level_phases(phase_positions, directions)
    else:
        phase = unit_vectors(directions).unsqueeze(-3) @ phase_positions.mT
    return torch.complex(phase.cos(), phase.sin())


def as_steering(array: SensorArray, columns: Tensor, directions: Tensor) -> Tensor:
    """`(..., F, N, K)` vectors as `steering` returns them for directions of this precision."""
    columns = columns.to(torch.promote_types(directions.dtype, torch.complex64))
    return columns if array.num_bins else columns.squeeze(-3)


def level_phases(phase_positions: Tensor, azimuths: Tensor) -> Tensor:
    """`(..., F, K, N)` the phases of waves from `(..., K, 1)` azimuths at elevation 0."""
    radians = azimuths.unsqueeze(-3) * (math.pi / 180)
    x, y = phase_positions[:, None, :, 0], phase_positions[:, None, :, 1]
    return torch.addcmul(x * radians.cos(), y, radians.sin())


def _is_live(values: Tensor) -> bool:
    return isinstance(values, nn.Parameter) or values.requires_grad


def _live_or_copied(values: Tensor) -> Tensor:
    return values if _is_live(values) else values.to("cpu", torch.float64, copy=True)


def _straightened(points: Tensor) -> Tensor:
    """An exactly uniform line, if the points are one to within float32's rounding."""
    along = torch.linspace(0, 1, len(points), dtype=points.dtype).unsqueeze(1)
    line = torch.lerp(points[0], points[-1], along)
    rounding = 4 * torch.finfo(torch.float32).eps * points.abs().max()
    return line if (line - points).abs().max() <= rounding else points


def _check_size(num_sensors: int) -> int:
    if num_sensors > MAX_SENSORS:
        raise ValueError(f"an array may have at most {MAX_SENSORS} sensors, got {num_sensors}")
    return num_sensors


def extra_range(array: SensorArray) -> tuple[float, float]:
    """The least and the greatest value on the array's extra axis, such as its `distances`."""
    name = f"{array.extra_axis}s"
    for part in array.modules():
        if hasattr(part, name):
            return getattr(part, name)
    raise ValueError(
        f"{type(array).__name__} must give the range of its extra axis: set {name} = (least, most)"
    )


def has_plane_waves(array: SensorArray) -> bool:
    """Whether the response is the built-in one, for which closed forms and kernels exist."""
    return type(array).steering is SensorArray.steering and "steering" not in array.__dict__


def is_built_in(array: SensorArray) -> bool:
    """Whether all of the response is this package's, which runs on any device and in autograd."""
    return all(
        type(part).steering.__module__.startswith("gcb_torch.") and "steering" not in part.__dict__
        for part in array.modules()
        if isinstance(part, SensorArray)
    )


def has_parameters(array: SensorArray) -> bool:
    """Whether anything in the response is being learned."""
    if has_plane_waves(array):
        return array.learnable
    parts = (part for part in array.modules() if isinstance(part, SensorArray))
    return any(part.learnable for part in parts) or any(
        each.requires_grad for each in array.parameters()
    )


def frozen_copy(array: SensorArray) -> SensorArray:
    """The response as it is now, which no training will change."""
    if has_plane_waves(array):
        return SensorArray(array.positions.detach(), array.wavelength.detach())
    frozen = copy.deepcopy(array).requires_grad_(False)
    for part in frozen.modules():
        if isinstance(part, SensorArray):
            part.learnable = False
    return frozen
