"""A fresh search for a few sources, made at once for many variants of one block's wavefronts.

An estimator's tables are for one array. Here each variant may lack a sensor, and the response may
have a coordinate that no grid has, so the search needs only a function that gives steering vectors.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude

#: From `(P, D)` directions to their `(F, P, N)` steering vectors, of any length.
Steer = Callable[[Tensor], Tensor]

# Searches start from points that turn the steering vector this many radians RMS apart, so the
# nearest loses about 4% of the power for each axis. The table has at most so many entries.
_START_STEP, _MOST_ENTRIES = 0.7, 2**19
# Gauss-Newton steps after each pick, the damping of each, and the step of finite differences.
_STEPS, _DAMPING, _DIFFERENCE = 3, 1e-3, 1e-3


class Span(NamedTuple):
    """An axis: where starting points lie, and whether a source must stay there too."""

    first: float
    last: float
    is_bounded: bool = True


class Refit(NamedTuple):
    """K sources for each of V variants.

    Attributes:
        directions: `(V, K, D)`.
        amplitudes: `(V, F, K, R)` of each source in each wavefront.
        model: `(V, F, N, R)` the wavefronts that they make, also at a sensor that was left out.
    """

    directions: Tensor
    amplitudes: Tensor
    model: Tensor


class Search:
    """Greedy least squares over a coarse table, with all sources moved off it after each pick.

    Attributes:
        steer: the response.
        beams: about how many independent chances a random wavefront has to match a direction.
    """

    def __init__(self, steer: Steer, spans: Sequence[Span]) -> None:
        self.steer = steer
        first, last, bounded = torch.tensor(spans, dtype=torch.float64).T
        self._limits = (first.where(bounded > 0, -math.inf), last.where(bounded > 0, math.inf))
        # Irrational shares of each axis keep the probes off the axes of symmetry.
        shares = torch.arange(1, 9).outer(torch.tensor([2, 3, 5, 7]).sqrt()[: len(spans)]) % 1
        self._units = (last - first).clamp_min(1e-9) / 100
        rows, slopes = self._with_slopes((first + shares * (last - first)).unsqueeze(0))
        lengths = squared_magnitude(rows).sum(-1, keepdim=True).clamp_min(1e-30)
        along = squared_magnitude(torch.linalg.vecdot(rows.unsqueeze(-2), slopes)) / lengths
        rates = (squared_magnitude(slopes).sum(-1) - along).sum((0, 1, 2)) / lengths.sum()
        radians = (100 * rates.clamp_min(0).sqrt()).double()
        self._units = (last - first).clamp_min(1e-9) / radians.clamp_min(4)
        self.beams = float((1 + radians / 4).prod())
        sizes = (radians / _START_STEP).clamp_min(6).where(last > first, 1)
        room = _MOST_ENTRIES / (rows.shape[1] * rows.shape[-1] * float(sizes.prod()))
        counts = (sizes * min(room, 1) ** (1 / len(spans))).ceil().tolist()
        # The ends are left out: at endfire and on the horizon, every slope is 0.
        lattice = torch.meshgrid([(torch.arange(n) + 0.5) / n for n in counts], indexing="ij")
        self._points = first + torch.stack(lattice, -1).flatten(0, -2) * (last - first)
        self._table = steer(self._points).to(torch.complex64)

    def rows(self, directions: Tensor) -> Tensor:
        """`(V, F, K, N)` steering vectors towards `(V, K, D)` directions."""
        return self.steer(directions.flatten(0, 1)).unflatten(1, directions.shape[:2]).movedim(0, 1)

    def fits(self, signal: Tensor, used: Tensor, hints: Tensor | None = None) -> Iterator[Refit]:
        """The fits of 1, 2, ... sources to `(V, F, N, R)` wavefronts, at `(V, N)` `used` sensors.

        `(P, D)` `hints` are further directions to start from.
        """
        points, table = self._points, self._table
        if hints is not None and len(hints):
            points = torch.cat([points, hints])
            table = torch.cat([table, self.steer(hints).to(table)], 1)
        mask = used[:, None, :, None]
        signal = rest = signal * mask
        free = lengths = (squared_magnitude(table) @ used.T.float()).permute(2, 0, 1)
        directions = points.new_empty(len(signal), 0, points.shape[-1])
        while True:
            gains = _beam_powers(table, rest) / free.maximum(_DAMPING * lengths).clamp_min(1e-30)
            directions = torch.cat([directions, points[gains.sum(1).argmax(-1), None]], 1)
            for _ in range(_STEPS):
                directions = self._improved(directions, signal, mask)
            columns = self.rows(directions).mT
            amplitudes = _least_squares(columns * mask, signal)
            model = columns @ amplitudes
            yield Refit(directions, amplitudes, model)
            rest = signal - model * mask
            free = lengths - _beam_powers(table, torch.linalg.qr(columns * mask).Q)

    def _with_slopes(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """`(V, F, K, N)` steering vectors, and their `(V, F, K, D, N)` slopes by each unit."""
        offsets = torch.cat([0 * self._units[None], _DIFFERENCE * self._units.diag()])
        near = self.rows((directions.unsqueeze(2) + offsets).flatten(1, 2))
        near = near.unflatten(2, (-1, len(offsets)))
        return near[:, :, :, 0], (near[:, :, :, 1:] - near[:, :, :, :1]) / _DIFFERENCE

    def _improved(self, directions: Tensor, signal: Tensor, mask: Tensor) -> Tensor:
        """One Gauss-Newton step, with the amplitudes projected out."""
        rows, slopes = self._with_slopes(directions)
        columns, width = rows.mT * mask, signal.shape[-1]
        both = torch.cat([signal, slopes.flatten(2, 3).mT * mask], -1)
        weights = _least_squares(columns, both)
        left = both - columns @ weights
        amplitudes = weights[..., :width].repeat_interleave(directions.shape[-1], 2).conj()
        products = left[..., width:].mH @ left
        gradient = (products[..., :width] * amplitudes).real.sum((1, 3))
        normal = (products[..., width:] * (amplitudes @ amplitudes.mH)).real.sum(1)
        step = torch.linalg.solve_ex(_damped(normal, _DAMPING), gradient).result
        step = step.nan_to_num(0, 0, 0).clamp(-1, 1).view_as(directions)
        return (directions + step * self._units).clamp(*self._limits)


def _beam_powers(table: Tensor, columns: Tensor) -> Tensor:
    """`(V, F, M)` Σ |aᴴ x|², for an `(F, M, N)` table and `(V, F, N, R)` columns."""
    beams = columns.to(table).permute(1, 0, 3, 2).flatten(1, 2).conj() @ table.mT
    return squared_magnitude(beams).unflatten(1, (len(columns), -1)).sum(2).transpose(0, 1)


def _least_squares(columns: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_ex(_damped(columns.mH @ columns, 1e-9), columns.mH @ values).result


def _damped(matrices: Tensor, share: float) -> Tensor:
    """With a share of the mean diagonal added to the diagonal, in place."""
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    diagonal += share * diagonal.mean(-1, keepdim=True) + 1e-30
    return matrices
