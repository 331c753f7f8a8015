"""The lobes of a narrowband array's beam pattern, over its field of view.

Directions are `(..., D)` degrees: an azimuth, and with D = 2 an elevation. The pattern is the
correlation |aᴴ b|² of unit steering vectors.
"""

import math

import torch
from torch import Tensor

from .._utils.messages import option
from .._utils.tensors import squared_magnitude
from ..geometry.angles import directions_of, tangents, unit_vectors, wrap_azimuth
from ..geometry.arrays import SensorArray
from ..geometry.default_grids import angular_scale
from ..geometry.grids import Grid

# The most steering values that are held at once: 256 MiB in single precision.
MAX_TABLE = 2**25
# The highest peaks of each pattern that are followed, the main one among them.
NUM_PEAKS = 10
# Two peaks are different lobes if the pattern between them falls under this share of the lower.
DIP = 0.99


class FieldOfView:
    """An array, and the directions in which sources are sought.

    Attributes:
        free_axes: the angles that vary in it. A mast has no azimuth.
        step: the degrees between the points of `lattice`, which miss no lobe.
        lattice: `(elevations, azimuths, D)` the middles of cells that fill it.
    """

    def __init__(self, array: SensorArray, grid: Grid) -> None:
        self.array, self.grid, ranges = array, grid, grid.ranges()
        self.free_axes = [n for n, (first, last) in enumerate(ranges) if last > first]
        if not self.free_axes or ranges[1:] in (((90, 90),), ((-90, -90),)):
            raise ValueError(
                f"the field of view is one direction: widen {option('sector')} or "
                f"{option('elevations')}"
            )
        scale = angular_scale(array)
        self.step = min(scale, 2.0) if len(self.free_axes) > 1 else min(scale / 4, 0.25)
        counts = [max(math.ceil((last - first) / self.step), 1) for first, last in ranges]
        if math.prod(counts) * array.num_sensors > MAX_TABLE:
            raise ValueError(
                f"the array has too many beams to compare, at about {3 * scale:.2g}° each: check "
                f"the unit of its lengths, or narrow the field of view with {option('sector')}"
            )
        edges = [
            torch.linspace(*ends, n + 1).double() for ends, n in zip(ranges, counts, strict=True)
        ]
        self.lattice = lattice_of([(each[1:] + each[:-1]) / 2 for each in edges])
        parts = self.lattice.flatten(0, 1).split(1024)
        self._table = torch.cat([self.vectors(part).to(torch.complex64) for part in parts])

    def steering(self, directions: Tensor) -> Tensor:
        """`(..., N)` steering vectors."""
        columns = self.array.steering(*directions.reshape(-1, directions.shape[-1]).unbind(-1))
        return columns.T.reshape(*directions.shape[:-1], -1)

    def vectors(self, directions: Tensor) -> Tensor:
        """`(..., N)` steering vectors of unit length."""
        return torch.nn.functional.normalize(self.steering(directions), dim=-1)

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """|aᴴ b|² between directions that broadcast."""
        return squared_magnitude(torch.linalg.vecdot(self.vectors(first), self.vectors(second)))

    def patterns(self, looks: Tensor) -> Tensor:
        """`(P, elevations, azimuths)` on the lattice, for beams that are steered at `(P, D)`."""
        products = self.vectors(looks).conj().to(self._table) @ self._table.T
        return squared_magnitude(products).unflatten(1, self.lattice.shape[:2])

    def moved(self, directions: Tensor, offsets: Tensor) -> Tensor:
        """Along a great circle, by `(..., free axes)` degrees towards rising angles."""
        if 0 not in self.free_axes:  # With no other azimuth to go on to, a pole is the end.
            elevation = (directions[..., 1:] + offsets).clamp(-90, 90)
            return torch.cat([directions[..., :1].expand_as(elevation), elevation], dim=-1)
        across = (
            offsets.deg2rad().unsqueeze(-1) * tangents(directions)[..., self.free_axes, :]
        ).sum(-2)
        arc = across.norm(dim=-1, keepdim=True)
        vectors = unit_vectors(directions) * arc.cos() + across * (arc / math.pi).sinc()
        return directions_of(vectors)[..., : directions.shape[-1]]

    def beam_widths(self, look: Tensor) -> list[float]:
        """For each free axis, the degrees between the half-power points; NaN if there are none."""
        arcs = torch.logspace(-4, 0, 1000, dtype=torch.float64) * 180
        axes = torch.eye(len(self.free_axes), dtype=torch.float64)
        walks = self.moved(look, torch.cat([axes, -axes])[:, None] * arcs[:, None])
        halves = arc_to_reach(
            1 - self.correlation(look, walks).cummin(-1).values, arcs, torch.tensor([0.5])
        )
        halves = torch.where(halves < 180, halves, torch.nan)
        return halves.reshape(2, -1).sum(0).tolist()

    def side_lobes(self, looks: Tensor) -> tuple[Tensor, Tensor]:
        """For `(P, D)` looks, `(P, S, D)` peaks and their `(P, S)` correlations.

        The correlation is 0 for a peak that is the main lobe, or that repeats another.
        """
        peaks, looks = self._peaks(looks), looks.unsqueeze(1)
        steps = self._neighbours()
        for halvings in range(1, 9):
            tried = self.grid.confined(
                self.moved(peaks.unsqueeze(-2), steps * self.step / 2**halvings)
            )
            best = self.correlation(looks.unsqueeze(-2), tried).argmax(-1)
            peaks = tried.take_along_dim(best[..., None, None], -2).squeeze(-2)
        repeated = (separation(peaks.unsqueeze(1), peaks.unsqueeze(2)) < self.step).tril(-1).any(-1)
        return peaks, self.correlation(looks, peaks) * (self._are_apart(looks, peaks) & ~repeated)

    def sharpened(self, first: Tensor, second: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """The most alike directions in different lobes, within `reach` degrees of these `(D,)`."""
        steps = self._neighbours() * reach
        for halvings in range(1, 13):
            ones, others = (
                self.grid.confined(self.moved(each, steps / 2**halvings))
                for each in (first, second)
            )
            alike = self.correlation(ones[:, None], others) * self._are_apart(ones[:, None], others)
            row, column = divmod(int(alike.argmax()), len(steps))
            first, second = ones[row], others[column]
        return first, second

    def _neighbours(self) -> Tensor:
        """`(5 or 9, free axes)` offsets from −1 to 1, with 0 among them."""
        count = len(self.free_axes)
        along = torch.linspace(-1, 1, 5 if count == 1 else 3, dtype=torch.float64)
        return lattice_of([along] * count).flatten(0, 1)

    def _peaks(self, looks: Tensor) -> Tensor:
        """`(P, S, D)` the lattice's highest local maxima; the main one fills places left over."""
        patterns = self.patterns(looks)
        padded = torch.nn.functional.pad(
            patterns, (1, 1), "circular" if self.grid.circular else "constant"
        )
        highest = torch.nn.functional.max_pool2d(padded, 3, 1, (1, 0))
        heights = (patterns * (patterns == highest)).flatten(1)
        points, peaks = self.lattice.flatten(0, 1), []
        units = unit_vectors(points)
        for _ in range(NUM_PEAKS):
            height, best = heights.max(1)
            peaks.append(torch.where(height[:, None] > 0, points[best], looks))
            # Round a pole, many points of the lattice are nearly one direction.
            heights *= units[best] @ units.T < math.cos(math.radians(1.5 * self.step))
        return torch.stack(peaks, dim=1)

    def _are_apart(self, first: Tensor, second: Tensor) -> Tensor:
        """Whether the pattern of `first` dips on the way to `second`, within the field of view."""
        first, second = self.grid.confined(first), self.grid.confined(second)
        start, gap = first.unsqueeze(-2), (second - first).unsqueeze(-2)
        shares = torch.linspace(0, 1, 16, dtype=torch.float64).unsqueeze(-1)
        ways = [start + shares * (wrap_azimuth(gap) if self.grid.circular else gap)]
        if len(self.free_axes) > 1:  # Near a pole that way is a detour: try the great circle too.
            east, north = (tangents(first) * unit_vectors(second).unsqueeze(-2)).sum(-1).unbind(-1)
            arc = torch.view_as_real(torch.polar(separation(first, second), north.atan2(east)))
            ways.append(self.grid.confined(self.moved(start, shares * arc.unsqueeze(-2))))
        lowest = torch.stack([self.correlation(start, way).amin(-1) for way in ways])
        return lowest.amax(0) < DIP * self.correlation(first, second)


def lattice_of(axes: list[Tensor]) -> Tensor:
    """`(elevations, azimuths, D)` from the azimuths and any elevations."""
    points = torch.stack(torch.meshgrid(axes[::-1], indexing="ij")[::-1], dim=-1)
    return points.reshape(-1, len(axes[0]), len(axes))


def separation(first: Tensor, second: Tensor) -> Tensor:
    """The degrees along the great circle between directions."""
    chord = (unit_vectors(first) - unit_vectors(second)).norm(dim=-1)
    return 2 * (chord / 2).clamp_max(1).asin().rad2deg()


def arc_to_reach(rising: Tensor, arcs: Tensor, levels: Tensor) -> Tensor:
    """`(..., Q)` where `(..., T)` values at `arcs` reach each level; the last arc if never."""
    levels = levels.to(rising).expand(*rising.shape[:-1], -1).contiguous()
    after = torch.searchsorted(rising.contiguous(), levels).clamp(1, rising.shape[-1] - 1)
    low, high = rising.gather(-1, after - 1), rising.gather(-1, after)
    share = ((levels - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
    arcs = arcs.expand_as(rising)
    return torch.lerp(arcs.gather(-1, after - 1), arcs.gather(-1, after), share)
