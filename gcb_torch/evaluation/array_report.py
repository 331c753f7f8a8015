"""An array judged before it is built: its beam, its ambiguities, and the errors to expect."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._utils.messages import option
from .._utils.tensors import squared_magnitude
from ..geometry.angles import directions_of, unit_vectors
from ..geometry.arrays import SensorArray, has_plane_waves
from ..geometry.default_grids import mirror_normal
from ..geometry.grids import Grid
from .array_errors import Conditions, gross_error_rates, local_errors
from .array_lobes import MAX_TABLE, FieldOfView, lattice_of, separation

# Gross errors are to be expected where this share of the estimates or more are in a wrong lobe.
GROSS_RATE = 0.01
# About this many sources are tried along the widest angle, if one angle is free or both are.
SOURCES_ACROSS = (360, 72)


@dataclass(frozen=True, kw_only=True)
class ArrayReport:
    """Directions are `(..., D)` degrees, and correlations are |aᴴ b|² of unit steering vectors.

    Attributes:
        look: `(D,)` where the beam is steered: the middle of the field of view, or its zenith.
        beam_widths: between the half-power points, along each free axis.
        side_lobe: the highest correlation of that beam's other lobes, or 0 if it has none.
        mirror_normal: `(3,)` of the line or plane whose two sides look alike, if there is one.
        mirror_in_view: whether the field of view holds a direction and its mirror image.
        worst_pair: `(2, D)` the most alike directions in different lobes, mirror images aside.
        sources: `(elevations, azimuths, D)` the directions for which the next three are given.
        noise_errors: RMS degrees along the great circle, from noise alone.
        errors: the same with the calibration errors. Neither includes gross errors.
        gross_rates: the chance that an estimate is in a wrong lobe.
    """

    field: FieldOfView
    conditions: Conditions
    look: Tensor
    beam_widths: list[float]
    side_lobe: float
    mirror_normal: Tensor | None
    mirror_in_view: bool
    worst_pair: Tensor | None
    sources: Tensor
    noise_errors: Tensor
    errors: Tensor
    gross_rates: Tensor

    def shares(self) -> Tensor:
        """The share of the field of view that each source stands for. One at an edge has half."""
        weights = torch.ones_like(self.errors)
        weights[:, [0, -1]] /= 2
        weights[[0, -1]] /= 2
        if len(self.field.free_axes) > 1:
            weights *= self.sources[..., 1].deg2rad().cos()
        return weights / weights.sum()

    def median(self, errors: Tensor) -> float:
        """Half of the field of view has a smaller error."""
        ranked, order = errors.flatten().sort()
        return float(ranked[self.shares().flatten()[order].cumsum(0) >= 0.5][0])

    def as_dict(self, wavelength: float | None = None) -> dict[str, Any]:
        """What the command prints as JSON. `wavelength` is in metres, if the array is."""
        array, pair, normal = self.field.array, self.worst_pair, self.mirror_normal
        aperture = float(torch.pdist(array.positions).max() / array.wavelength) or None
        widths = dict(zip(self.field.free_axes, self.beam_widths, strict=True))
        gross_rate = float((self.gross_rates * self.shares()).sum())
        columns = {
            "noise_error_deg": self.noise_errors,
            "error_deg": self.errors,
            "gross_error_rate": self.gross_rates,
        }
        report = {
            "num_sensors": array.num_sensors,
            "aperture_wavelengths": aperture,
            "aperture_m": aperture and wavelength and aperture * wavelength,
            "field_of_view": _angles(torch.tensor(self.field.grid.ranges()).T),
            "beam": {
                **_angles(self.look),
                "azimuth_width_deg": widths.get(0),
                "elevation_width_deg": widths.get(1),
                "side_lobe_db": _decibels(self.side_lobe),
            },
            "mirror": None
            if normal is None
            else {"normal": normal.round(decimals=6).tolist(), "in_view": self.mirror_in_view},
            "worst_pair": None
            if pair is None
            else {
                **_angles(pair),
                "correlation_db": _decibels(float(self.field.correlation(*pair))),
            },
            **asdict(self.conditions),
            "median_noise_error_deg": self.median(self.noise_errors),
            "median_error_deg": self.median(self.errors),
            "max_error_deg": float(self.errors.max()),
            "gross_error_rate": gross_rate,
            "gross_errors_expected": gross_rate >= GROSS_RATE,
            "directions": {
                **_angles(self.sources.flatten(0, 1)),
                **{key: values.flatten().tolist() for key, values in columns.items()},
            },
        }
        return dict(_plain(report))


@torch.no_grad()
def judge_array(array: SensorArray, grid: Grid, conditions: Conditions) -> ArrayReport:
    """The report on a narrowband array, for one source anywhere within a grid's ranges."""
    field = FieldOfView(array, grid)
    _check_angles(field)
    ranges = grid.ranges()
    spacing = max(last - first for first, last in ranges) / SOURCES_ACROSS[len(field.free_axes) - 1]
    lattice = lattice_of(
        [torch.linspace(a, b, math.ceil((b - a) / spacing - 1e-9) + 1).double() for a, b in ranges]
    )
    sources = lattice.flatten(0, 1)
    # The SNR is that of a mean sensor and direction, whatever the scale of a measured table.
    lengths = squared_magnitude(field.steering(sources)).sum(-1)
    lengths = lengths * array.num_sensors / lengths.mean()
    normal, perfect = _mirror(field), replace(conditions, calibration_error=0.0)

    def judged(sources: Tensor, lengths: Tensor) -> tuple[Tensor, ...]:
        lobes, heights = field.side_lobes(sources)
        return (
            lobes,
            heights,
            local_errors(field, sources, lengths, perfect),
            local_errors(field, sources, lengths, conditions),
            gross_error_rates(field, sources, lengths, conditions, lobes, heights > 0),
        )

    # Each source needs a pattern, and some hundreds of steering vectors in double precision.
    batch = max(1, MAX_TABLE // (8 * field.lattice[..., 0].numel() + 4096 * array.num_sensors))
    parts = map(judged, sources.split(batch), lengths.split(batch))
    lobes, heights, noise_errors, errors, gross_rates = map(torch.cat, zip(*parts, strict=True))

    mirrored = _are_mirrored(field, normal, sources.unsqueeze(1), lobes) & (heights > 0)
    source, lobe = divmod(int((heights * ~mirrored).argmax()), heights.shape[1])
    pair = None
    if (heights * ~mirrored).any():
        pair = torch.stack(field.sharpened(sources[source], lobes[source, lobe], spacing))

    look = torch.tensor(ranges, dtype=torch.float64).mean(1)
    if grid.circular and len(ranges) > 1 and ranges[1][0] >= 0 and ranges[1][1] == 90:
        look[1] = 90
    own_lobes, own_heights = field.side_lobes(look.unsqueeze(0))
    return ArrayReport(
        field=field,
        conditions=conditions,
        look=look,
        beam_widths=field.beam_widths(look),
        side_lobe=float((own_heights * ~_are_mirrored(field, normal, look, own_lobes)).max()),
        mirror_normal=normal,
        mirror_in_view=bool(mirrored.any()),
        worst_pair=pair,
        sources=lattice,
        noise_errors=noise_errors.reshape(lattice.shape[:2]),
        errors=errors.reshape(lattice.shape[:2]),
        gross_rates=gross_rates.reshape(lattice.shape[:2]),
    )


def _check_angles(field: FieldOfView) -> None:
    """Refuse to judge an angle that the array cannot measure at all."""
    if not has_plane_waves(field.array):
        return
    points = field.array.phase_positions()[0]
    points = points - points.mean(0)
    if 0 in field.free_axes and torch.allclose(points[:, :2], points[:1, :2]):
        raise ValueError(
            f"a vertical line measures elevation alone: pass {option('elevation', True)}, and no "
            f"{option('sector')}"
        )
    if len(field.free_axes) > 1 and torch.linalg.matrix_rank(points, rtol=1e-6) < 2:
        raise ValueError(
            "a line measures one angle, since a whole cone of directions looks alike to it: drop "
            f"{option('elevation', True)}"
        )


def _mirror(field: FieldOfView) -> Tensor | None:
    """The `(3,)` normal of the line or plane of sensors that mirrors the angles in use."""
    if not has_plane_waves(field.array) or 0 not in field.free_axes:
        return None
    points = field.array.phase_positions()[0, :, : len(field.grid.ranges()) + 1] / (2 * math.pi)
    if (normal := mirror_normal(points)) is None:
        return None
    return torch.nn.functional.pad(
        normal * normal[normal.abs().argmax()].sign(), (0, 3 - len(normal))
    )


def _are_mirrored(
    field: FieldOfView, normal: Tensor | None, sources: Tensor, lobes: Tensor
) -> Tensor:
    if normal is None:
        return torch.zeros(lobes.shape[:-1], dtype=torch.bool)
    units = unit_vectors(sources)
    images = directions_of(units - 2 * (units @ normal).unsqueeze(-1) * normal)
    return separation(images, lobes) < field.step


def _angles(directions: Tensor) -> dict[str, Any]:
    azimuth, *elevation = directions.round(decimals=3).movedim(-1, 0).tolist()
    return {"azimuth_deg": azimuth, "elevation_deg": elevation[0] if elevation else None}


def _decibels(correlation: float) -> float | None:
    return round(10 * math.log10(correlation), 3) if correlation else None


def _plain(value: Any) -> Any:
    """Numbers with six digits, and None for NaN and Inf, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") + 0.0 if math.isfinite(value) else None
    return value
