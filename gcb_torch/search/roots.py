"""The roots of a trigonometric polynomial that is positive on the unit circle.

With coefficients c₀ … cₙ, and c₋ₖ the conjugate of cₖ, it is p(z) = Σ cₖ zⁿ⁺ᵏ. Its roots come in
mirror pairs z and 1 / z̄, so Aberth's iteration need follow only the n inside the circle.
"""

import math

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from .iteration import iterate

# A root has converged when p there is this many rounding errors of the coefficients.
ROOT_ROUNDINGS = 4


def start_roots(lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of `polish_roots` for `(B, n + 1)` lags c₀ … cₙ, with no gradient."""
    lags = lags.detach()
    degree = lags.shape[-1] - 1
    turns = (torch.arange(degree, dtype=lags.real.dtype, device=lags.device) + 0.3) / degree
    # Noise alone puts the roots near this radius.
    radius = torch.full_like(turns, (2 * degree) ** (-1 / degree))
    start = torch.polar(radius, 2 * math.pi * turns).expand(len(lags), -1)
    tolerance = ROOT_ROUNDINGS * torch.finfo(lags.dtype).eps * lags.abs().sum(-1, keepdim=True)
    return start, _coefficients(lags), tolerance


def polish_roots(
    start: Tensor, coefficients: Tensor, tolerance: Tensor, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The `(B, n)` roots inside the unit circle, and the `(B,)` mask of the items that converged.

    Args:
        start: `(B, n)` first guesses.
        coefficients: `(B, 2n + 1)`, the constant first.
        tolerance: `(B, 1)` the size of the polynomial at which a root has converged.
        max_iterations: the most steps to take.
    """
    state: tuple[Tensor, ...] = (start, coefficients, tolerance)
    done = torch.zeros_like(tolerance[:, 0], dtype=torch.bool)
    (roots, _, _), converged = iterate(_aberth_step, state, done, max_iterations)
    return roots, converged


def roots_with_gradient(roots: Tensor, lags: Tensor) -> Tensor:
    """The same `(B, K)` roots, with their first derivative in the `(B, n + 1)` lags."""
    if not lags.requires_grad:
        return roots
    value, slope = _evaluate(_coefficients(lags), roots)
    return roots - (value - value.detach()) * _reciprocal(slope.detach())


def _aberth_step(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor]:
    """A Newton step on p with all the other roots, and every mirror image, divided out."""
    roots, coefficients, tolerance = state
    value, slope = _evaluate(coefficients, roots)
    settled = value.abs() <= tolerance
    rows, columns = roots.unsqueeze(-1), roots.unsqueeze(-2)
    mirrors = columns.conj() * _reciprocal(rows * columns.conj() - 1)
    repulsion = (_reciprocal(rows - columns) + mirrors).sum(-1)
    moved = roots - value * _reciprocal(slope - value * repulsion)
    moved = moved / squared_magnitude(moved).clamp_min(1)
    return (torch.where(settled, roots, moved), coefficients, tolerance), settled.all(-1)


def _coefficients(lags: Tensor) -> Tensor:
    return torch.cat([lags[:, 1:].flip(-1).conj(), lags], dim=-1)


def _evaluate(coefficients: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """p and its derivative at `(B, K)` points."""
    degree = coefficients.shape[-1] - 1
    powers = points.unsqueeze(-1).expand(-1, -1, degree).cumprod(-1)
    orders = torch.arange(2, degree + 1, device=points.device)
    value = powers @ coefficients[:, 1:, None]
    slope = powers[..., :-1] @ (coefficients[:, 2:] * orders).unsqueeze(-1)
    return coefficients[:, :1] + value[..., 0], coefficients[:, 1:2] + slope[..., 0]


def _reciprocal(values: Tensor) -> Tensor:
    """1 / z, and 0 at 0."""
    return values.conj() * (squared_magnitude(values) + torch.finfo(values.dtype).tiny).reciprocal()
