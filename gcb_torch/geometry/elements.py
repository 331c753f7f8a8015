"""What real elements add to any array: their patterns, and the coupling between them."""

from typing import Any

import torch
from torch import Tensor, nn

from .._utils.devices import resident, working_real
from .._utils.tensors import TensorLike, as_complex, as_real
from .angles import allows_padding, stack_angles, unit_vectors
from .arrays import SensorArray, has_plane_waves
from .response import partial_rows


class _WrappedArray(SensorArray):
    """Another array's geometry, with complex values of its own that are fixed or learnable."""

    def __init__(self, array: SensorArray, learnable: bool) -> None:
        if not isinstance(array, SensorArray):
            raise TypeError(f"array must be a SensorArray, got {type(array).__name__}")
        super().__init__(array.positions.detach(), array.wavelength)
        self.array, self.extra_axis, self.learnable = array, array.extra_axis, bool(learnable)

    def _hold(self, values: Tensor, name: str, shape: tuple[int, ...]) -> None:
        """Keep `shape` values, or `(F, *shape)`, as real pairs that no cast can spoil."""
        if values.shape not in (shape, (self.num_bins, *shape)):
            raise ValueError(
                f"{name} must have the shape {shape}, or one such for each bin, got "
                f"{tuple(values.shape)}"
            )
        if not values.isfinite().all():
            raise ValueError(f"{name} must be finite, got NaN or Inf")
        if values.requires_grad and not self.learnable:
            raise ValueError(
                f"{name} requires a gradient, but the array keeps a copy: pass learnable=True and "
                f"train the array's own parameters, or pass {name}.detach()"
            )
        parts = torch.view_as_real(
            values.detach().to("cpu", torch.complex128).resolve_conj()
        ).clone()
        self.parts = nn.Parameter(parts.float()) if self.learnable else parts

    def _values(self, like: Tensor | None = None) -> Tensor:
        parts = self.parts if like is None else resident(self.parts, like.device, like.real.dtype)
        return torch.complex(parts[..., 0], parts[..., 1])


class CoupledArray(_WrappedArray):
    """An array whose sensors leak into each other: its steering vectors are C a.

    Args:
        array: any array, which gives a.
        coupling: `(N, N)` complex C, or `(F, N, N)` for each bin. By default the identity. Its
            diagonal holds the channels' gains and phases.
        learnable: whether C is a parameter of the array, which starts as a copy of `coupling`.
    """

    def __init__(
        self, array: SensorArray, coupling: TensorLike | None = None, *, learnable: bool = False
    ) -> None:
        super().__init__(array, learnable)
        size = self.num_sensors
        matrix = as_complex(torch.eye(size) if coupling is None else coupling, "coupling")
        self._hold(matrix, "coupling", (size, size))

    @property
    def coupling(self) -> Tensor:
        """C, as it is now."""
        return self._values()

    @allows_padding
    def steering(
        self, angles: TensorLike, elevation: TensorLike | None = None, **extra: Any
    ) -> Tensor:
        nominal = self.array.steering(angles, elevation, **extra)
        return self._values(nominal) @ nominal

    def steering_derivatives(
        self, angles: TensorLike, elevation: TensorLike | None = None, **extra: TensorLike
    ) -> Tensor:
        overridden = type(self).steering is not CoupledArray.steering or "steering" in self.__dict__
        if overridden or not has_plane_waves(self.array):
            return super().steering_derivatives(angles, elevation, **extra)
        directions = stack_angles(angles, elevation)
        rows = partial_rows(self.array, directions.to(working_real(directions)))
        nominal = (
            rows.movedim(-1, -3)
            .flatten(-2)
            .to(torch.promote_types(directions.dtype, torch.complex64))
        )
        partials = (self._values(nominal) @ nominal).unflatten(-1, directions.shape[-2:])
        return partials if self.num_bins else partials.squeeze(-4)


class PatternedArray(_WrappedArray):
    """An array of directional elements: sensor n has the gain g(ψ) = Σ cₘ cosᵐ ψ.

    Here ψ is the angle between the source and the direction that the element faces. The
    coefficients `[0.5, 0.5]` make a cardioid, `[0, 1]` a figure of eight, and `[0.25, 0.5, 0.25]`
    roughly a patch antenna. For a pattern with no axis of symmetry, use a `MeasuredArray`.

    Args:
        array: any array.
        coefficients: `(M,)` complex c₀, c₁, … for all elements, `(N, M)` for each, or `(F, N, M)`.
        facing: each element's azimuth in degrees, as a number or `(N,)`; or `(N, 2)` azimuths and
            elevations. For a `UCA` whose elements face outwards, pass `360 * arange(N) / N`.
        learnable: whether the coefficients are parameters, of each element on its own.
    """

    def __init__(
        self,
        array: SensorArray,
        coefficients: TensorLike,
        facing: TensorLike = 0.0,
        *,
        learnable: bool = False,
    ) -> None:
        super().__init__(array, learnable)
        values, size = torch.atleast_1d(as_complex(coefficients, "coefficients")), self.num_sensors
        self._hold(
            values.expand(size, -1) if values.ndim == 1 else values,
            "coefficients",
            (size, values.shape[-1]),
        )
        self.facing = as_real(facing, "facing").detach().to("cpu", torch.float64, copy=True)
        if self.facing.shape not in ((), (size,), (size, 2)) or not self.facing.isfinite().all():
            raise ValueError(
                f"facing must be finite degrees: a number, ({size},) or ({size}, 2), got "
                f"{tuple(self.facing.shape)}"
            )

    @property
    def coefficients(self) -> Tensor:
        """`(N, M)` or `(F, N, M)`, as they are now."""
        return self._values()

    @allows_padding
    def steering(
        self, angles: TensorLike, elevation: TensorLike | None = None, **extra: Any
    ) -> Tensor:
        nominal = self.array.steering(angles, elevation, **extra)
        axes = resident(self.facing, nominal.device, nominal.real.dtype)
        axes = axes if axes.ndim == 2 else axes.reshape(-1, 1)
        cosines = unit_vectors(axes) @ unit_vectors(stack_angles(angles, elevation)).mT
        cosines = cosines.unsqueeze(-3) if self.num_bins else cosines
        gains = torch.zeros_like(nominal)
        for coefficient in self._values(nominal).flip(-1).split(1, dim=-1):
            gains = gains * cosines + coefficient
        return gains * nominal
