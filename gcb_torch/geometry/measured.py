"""An array that is known by a table of its responses."""

import warnings

import torch
from torch import Tensor

from .._utils.devices import resident, working_real
from .._utils.tensors import TensorLike, as_complex, as_real
from .angles import allows_padding, stack_angles, unit_vectors, wrap_azimuth
from .arrays import SensorArray, as_steering, steer
from .grids import AzimuthGrid, Grid, SphereGrid
from .interpolation import ROUGH, interpolate_table

# A table that leaves a gap of more than this many of its usual steps covers only a sector.
MAX_GAP_STEPS = 2.5
# A table with more noise than this, as a share of its power, gets a warning.
MAX_NOISE = 0.05
_NO_ELEVATIONS = "the manifold was measured over azimuth alone, so it has no elevations"


class MeasuredArray(SensorArray):
    """A measured manifold: steering vectors at some directions, interpolated smoothly between them.

    The table may be noisy, as it is smoothed by as much as it needs. Each direction may have an
    unknown phase and scale. The default grid covers the table, and no more.

    Args:
        azimuths: `(T,)` degrees, in any order and with any steps.
        responses: `(N, T)` complex, or `(F, N, T)` for a wideband array.
        elevations: `(T,)` degrees, for a table over both angles.
        positions: `(N, 2 or 3)` roughly where the sensors are, if known. Only the departure from
            their plane waves is then interpolated, so the table can be much coarser.
        wavelength: a number or `(F,)`, in the unit of `positions`.
    """

    def __init__(
        self,
        azimuths: TensorLike,
        responses: TensorLike,
        elevations: TensorLike | None = None,
        *,
        positions: TensorLike | None = None,
        wavelength: TensorLike = 1.0,
    ) -> None:
        table = as_complex(responses, "responses").detach().to("cpu", torch.complex128, copy=True)
        directions = stack_angles(azimuths, elevations).detach().to("cpu", torch.float64)
        bins = as_real(wavelength, "wavelength").shape
        if (
            directions.ndim != 2
            or table.ndim < 2
            or (table.shape[:-2], table.shape[-1]) != (bins, len(directions))
        ):
            raise ValueError(
                "responses must be (N, T) for T azimuths, or (F, N, T) with F wavelengths; got "
                f"{tuple(table.shape)} for azimuths of shape {tuple(directions.shape[:-1])} and "
                f"{bins.numel()} wavelength(s)"
            )
        if not (table.isfinite().all() and directions.isfinite().all() and table.any()):
            raise ValueError(
                "the table must be finite and not all zeros: leave out the directions that are "
                "missing"
            )
        if len(wrap_azimuth(directions[:, 0]).unique()) < 4:
            raise ValueError("the table needs at least 4 different azimuths")
        super().__init__(
            torch.zeros(table.shape[-2], 2) if positions is None else positions, wavelength
        )
        if self.num_sensors != table.shape[-2]:
            raise ValueError(
                f"there are {self.num_sensors} positions, but responses of {table.shape[-2]} "
                "sensors"
            )
        self.azimuths, self.responses = directions[:, 0], table
        self.elevations = None if elevations is None else directions[:, 1]

        values, vectors = table.reshape(-1, *table.shape[-2:]), unit_vectors(directions)
        self._carrier = self.phase_positions().detach()
        self._interpolant = interpolate_table(
            vectors, values * self._plane_waves(directions).conj()
        )
        if positions is not None and self._interpolant.noise > ROUGH:
            # Strong coupling is smoother as it is than as a departure from plane waves.
            bare = interpolate_table(vectors, values)
            if bare.noise < self._interpolant.noise / 2:
                self._interpolant, self._carrier = bare, 0 * self._carrier
        if self._interpolant.noise > MAX_NOISE:
            warnings.warn(
                f"{min(self._interpolant.noise, 1):.0%} of the manifold's power does not vary "
                "smoothly with direction: the table is noisy or too coarse, or its sensors are in "
                "another order than the positions",
                stacklevel=2,
            )

    @allows_padding
    def steering(self, angles: TensorLike, elevation: TensorLike | None = None) -> Tensor:
        if elevation is not None and self.elevations is None:
            raise ValueError(_NO_ELEVATIONS)
        directions = stack_angles(angles, elevation)
        wide = directions.to(working_real(directions))
        columns = self._interpolant(unit_vectors(wide)) * self._plane_waves(wide)
        return as_steering(self, columns, directions)

    def coverage(self, step: float, elevation: bool = False) -> Grid:
        """The grid with this step over the table's azimuths, and on request its elevations."""
        azimuths = wrap_azimuth(self.azimuths).round(decimals=6).unique()
        gaps = azimuths.diff(append=azimuths[:1] + 360)
        first, last = -180.0, 180.0
        # Steps may be finer in one part, so the usual one is taken from among the longer.
        uncovered = gaps > MAX_GAP_STEPS * gaps.quantile(0.9, interpolation="lower")
        if uncovered.sum() > 1:
            width, index = (each[1] for each in gaps.topk(2))
            warnings.warn(
                f"the manifold has no entry for {width:g}° from azimuth {azimuths[index]:g}° on, "
                "so directions there are guesses: measure them, or search one sector at a time",
                stacklevel=2,
            )
        if uncovered.any():
            first = float(azimuths.roll(-1)[gaps.argmax()])
            last = first + 360 - float(gaps.max())
        if self.elevations is None and elevation:
            raise ValueError(_NO_ELEVATIONS)
        if self.elevations is None:
            return AzimuthGrid(first, last, step)
        lowest, highest = map(float, self.elevations.aminmax())
        if not elevation and lowest <= 0 <= highest:
            return AzimuthGrid(first, last, step)
        return SphereGrid(
            max(step, 1.0) if not elevation else step,
            lowest,
            highest,
            min_azimuth=first,
            max_azimuth=last,
        )

    def _plane_waves(self, directions: Tensor) -> Tensor:
        return steer(resident(self._carrier, directions.device, directions.dtype), directions).mT
