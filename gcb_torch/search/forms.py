"""Quadratic forms aᴴ H a over a grid of steering vectors: the primitive that every method shares.

A form is first found at an evaluator's *nodes*, where rank-one updates are cheap, and `expand`
takes it from there to the grid. On a uniform line the form is a trigonometric polynomial of degree
N − 1, so 2N − 1 nodes fix it. A small array's nodes are its sensor pairs. Otherwise they are the
grid.

Here B is the batch, F the bins (1 for narrowband), N the sensors, M the grid and Q the nodes.
Steering vectors are rows.
"""

import math

import torch
from torch import Tensor, nn

from .._utils.tensors import squared_magnitude
from ..geometry.taper import as_matrix, is_full

# Above this many numbers, a table of all sensor pairs costs more in memory than it saves in time.
MAX_PAIR_TABLE = 2**25
# Up to this many sensors, one real product with that table beats complex updates on the grid.
MAX_PAIR_SENSORS = 16
# Tables are computed this many numbers at a time.
PIECE = 2**18


class FormEvaluator:
    """Evaluates forms at any `(F, M, N)` steering vectors, on one device and in one precision."""

    def __init__(self, steering: Tensor, *, reused: bool = True) -> None:
        self.steering = steering
        self.nodes = steering
        sensors = steering.shape[-1]
        self._pairs = torch.triu_indices(sensors, sensors, device=steering.device)
        self._table: Tensor | None = None
        if reused and _pair_table_fits(steering):
            first, second = self._pairs
            twice = 2 - (first == second).to(steering.real.dtype)
            pieces = steering.flatten(0, 1).split(max(PIECE // len(first), 1))
            products = [(rows[:, first] * twice) * rows.conj()[:, second] for rows in pieces]
            table = torch.view_as_real(torch.cat(products))
            self._table = table.reshape(*steering.shape[:2], -1)

    def form(self, matrices: Tensor) -> Tensor:
        """`(B, F, M)` real aᴴ H a of `(B, F, N, N)` Hermitian matrices."""
        return self.expand(self.form_at_nodes(matrices))

    def form_at_nodes(self, matrices: Tensor) -> Tensor:
        """`(B, F, Q)` real aᴴ H a of `(B, F, N, N)` Hermitian matrices."""
        if self._table is not None:
            return _by_bin(self._upper_triangle(matrices), self._table.mT)
        # Row by row of the upper triangle, so that nothing of size (B, N, M) is ever held.
        upper = matrices.triu() + matrices.triu(1)
        total = torch.zeros((), dtype=matrices.real.dtype, device=matrices.device)
        for row in range(matrices.shape[-1]):
            product = _by_bin(upper[..., row, row:], self.nodes[..., row:].mT)
            total = total + (product * self.nodes[..., row].conj()).real
        return total

    def norms_at_nodes(self, taper: Tensor | None) -> Tensor:
        """`(B or 1, F or 1, Q)` squared lengths of the steering vectors, after any taper."""
        if taper is not None and is_full(taper):
            return self._norms_as_form(taper)
        squares = squared_magnitude(self.nodes)
        if taper is None:
            return squares.sum(-1).unsqueeze(0)
        return (squares @ taper.square().reshape(-1, taper.shape[-1]).mT).permute(2, 0, 1)

    def rank_one_forms(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, F, Q)` |uᴴ a|² and Re(aᴴ u vᴴ a), of `(B, F, N)` vectors u and v."""
        one, other = (_by_bin(vectors.conj(), self.nodes.mT) for vectors in (first, second))
        return squared_magnitude(one), torch.addcmul(one.real * other.real, one.imag, other.imag)

    def expand(self, values: Tensor) -> Tensor:
        """`(B, F, M)` values on the grid of a form that has the `(B, F, Q)` values at the nodes."""
        return values

    def synthesize(self, powers: Tensor) -> Tensor:
        """`(B, F, N, N)` A diag(p) Aᴴ of `(B, F, M)` real powers."""
        sensors = self.steering.shape[-1]
        if self._table is None:
            rows = [
                _by_bin(powers * self.steering[..., row], self.steering.conj())
                for row in range(sensors)
            ]
            return torch.stack(rows, dim=-2)
        sums = _by_bin(powers, self._table).unflatten(-1, (-1, 2))
        upper = self.steering.new_zeros(*powers.shape[:2], sensors, sensors)
        upper[..., self._pairs[0], self._pairs[1]] = torch.complex(sums[..., 0], sums[..., 1])
        return (upper + upper.mH) / 2

    def _norms_as_form(self, taper: Tensor) -> Tensor:
        matrices = as_matrix(taper)
        gram = matrices.mH @ matrices if is_full(taper) else matrices.square()
        return self.form_at_nodes(gram.expand(-1, len(self.steering), -1, -1))

    def _upper_triangle(self, matrices: Tensor) -> Tensor:
        upper = matrices[..., self._pairs[0], self._pairs[1]]
        return torch.view_as_real(upper.resolve_conj()).flatten(-2)


class PairEvaluator(FormEvaluator):
    """For a small array, on which a form's nodes are its matrix's upper triangle."""

    def form_at_nodes(self, matrices: Tensor) -> Tensor:
        return self._upper_triangle(matrices)

    def norms_at_nodes(self, taper: Tensor | None) -> Tensor:
        if taper is not None:
            return self._norms_as_form(taper)
        return self._upper_triangle(torch.diag_embed(torch.ones_like(self.steering[:1, :1])))

    def rank_one_forms(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        square, cross = (first.unsqueeze(-1) * row.conj().unsqueeze(-2) for row in (first, second))
        return self._upper_triangle(square), self._upper_triangle(cross + cross.mH) / 2

    def expand(self, values: Tensor) -> Tensor:
        assert self._table is not None
        return _by_bin(values, self._table.mT)


class LineEvaluator(FormEvaluator):
    """For a uniform line, whose sensor n answers with exp(j n ψ) up to a common phase.

    Args:
        steering: `(F, M, N)`, on the device and in the precision wanted.
        phase_step: `(F, M)` ψ, in float64.

    Attributes:
        interpolation: `(F, Q, M)` the Dirichlet kernel from the nodes ψ = 2πq / Q to the grid.
    """

    def __init__(self, steering: Tensor, phase_step: Tensor) -> None:
        super().__init__(steering, reused=False)
        self.phase_step = phase_step
        sensors = steering.shape[-1]
        count = 2 * sensors - 1
        index = torch.arange(count, dtype=torch.float64, device=phase_step.device)
        node_steps = index * (2 * math.pi / count)
        phase = torch.outer(node_steps, index[:sensors])
        self.nodes = torch.complex(phase.cos(), phase.sin()).to(steering).unsqueeze(0)

        bins, size = phase_step.shape
        # BLAS is up to twice as fast when the rows of its result start on cache lines.
        self._padded = steering.real.new_zeros(bins, count, size + -size % 16)
        self.interpolation = self._padded[..., :size]
        width = max(PIECE // (bins * count), 1)
        for start in range(0, size, width):
            points = slice(start, start + width)
            turns = (phase_step[:, None, points] - node_steps.unsqueeze(-1)) / (2 * math.pi)
            turns = turns - turns.round()
            kernel = torch.sinc(count * turns) / torch.sinc(turns)
            self.interpolation[..., points] = kernel.to(steering.real)
        self._lag_weights = (2 - (index[:sensors] == 0).int()).to(steering.real)
        self._lags = (
            (index[:sensors] - index[:sensors, None] + sensors - 1).long().to(steering.device)
        )

    def form_at_nodes(self, matrices: Tensor) -> Tensor:
        return _by_bin(diagonal_sums(matrices) * self._lag_weights, self.nodes.mT).real

    def expand(self, values: Tensor) -> Tensor:
        return _by_bin(values, self._padded)[..., : self.interpolation.shape[-1]]

    def synthesize(self, powers: Tensor) -> Tensor:
        at_nodes = _by_bin(powers, self.interpolation.mT)
        row = _by_bin(at_nodes.to(self.nodes.dtype), self.nodes.conj())
        return torch.cat([row[..., 1:].flip(-1).conj(), row], dim=-1)[..., self._lags]


def general_evaluator(steering: Tensor, *, reused: bool) -> FormEvaluator:
    """The evaluator that suits `(F, M, N)` steering vectors. A table pays only if `reused`."""
    small = steering.shape[-1] <= MAX_PAIR_SENSORS and _pair_table_fits(steering)
    return (PairEvaluator if small and reused else FormEvaluator)(steering, reused=reused)


def diagonal_sums(matrices: Tensor) -> Tensor:
    """`(..., N)` sums of the main and the upper diagonals of `(..., N, N)` matrices."""
    size = matrices.shape[-1]
    # Read in rows one longer than they are, each diagonal becomes a column.
    flat = nn.functional.pad(matrices.triu().flatten(-2), (0, size))
    return flat.unflatten(-1, (size, size + 1)).sum(-2)[..., :size]


def _pair_table_fits(steering: Tensor) -> bool:
    return steering.numel() * steering.shape[-1] <= MAX_PAIR_TABLE


def _by_bin(rows: Tensor, tables: Tensor) -> Tensor:
    """`(B, F, X)` times `(F or 1, X, Y)`: one matrix product a bin for the whole batch."""
    if len(tables) == 1:
        return (rows.flatten(0, 1) @ tables[0]).unflatten(0, rows.shape[:2])
    return (rows.transpose(0, 1) @ tables).transpose(0, 1)
