"""The roots of a trigonometric polynomial that is positive on the unit circle.

With coefficients c₀ … cₙ, and c₋ₖ the conjugate of cₖ, it is p(z) = Σ cₖ zⁿ⁺ᵏ. Its roots come in
mirror pairs z and 1 / z̄, so Aberth's iteration need follow only the n inside the circle.
"""

import math

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from .hermitian import is_differentiated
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


def root_phases(roots: Tensor, lags: Tensor, found: Tensor) -> Tensor:
    """The angles ψ of the `(B, K)` roots that are `found`, differentiable in the lags.

    A source is nearly a double root, whose own derivatives are lost in rounding. But a mirror pair
    is well determined by ψ and u = (|z| + 1 / |z|) / 2. With wₖ = cₖ exp(jkψ) and the Chebyshev
    polynomials T and U, it solves c₀ / 2 + Σ Re(wₖ) Tₖ(u) = 0 and Σ Im(wₖ) Uₖ₋₁(u) = 0. Two Newton
    steps from the solution change no value, and give exact derivatives up to the third.
    """
    roots = torch.where(found, roots, 0.5).unsqueeze(-1)
    phase, radius = roots.angle(), roots.abs()
    if not is_differentiated(lags):
        return phase.squeeze(-1)
    degree = lags.shape[-1] - 1
    orders = torch.arange(1, degree + 1, device=lags.device)
    # Both equations are multiplied by |z|ⁿ, and u by |z|, so that nothing overflows.
    constant = lags[:, None, :1].real * radius**degree / 2
    scaled, middle = lags[:, None, 1:] * radius ** (degree - orders), (1 + radius.square()) / 2
    for _ in range(2):
        terms = scaled * torch.complex((orders * phase).cos(), (orders * phase).sin())
        first, second, slopes = _chebyshev(middle, radius, degree)
        even, odd, even_by_phase, odd_by_phase, odd_by_middle = (
            (part * weights).sum(-1, keepdim=True)
            for part, weights in (
                (terms.real, first),
                (terms.imag, second),
                (terms.imag, -orders * first),
                (terms.real, orders * second),
                (terms.imag, slopes),
            )
        )
        even, odd = (each - each.detach() for each in (even + constant, odd))
        # The first equation's slope in u is the second's in ψ.
        determinant = even_by_phase * odd_by_middle - odd_by_phase.square()
        determinant = torch.where(found.unsqueeze(-1) & (determinant != 0), determinant, 1)
        phase = phase - (odd_by_middle * even - odd_by_phase * odd) / determinant
        middle = middle - (even_by_phase * odd - odd_by_phase * even) / determinant
    return phase.squeeze(-1)


def _chebyshev(middle: Tensor, radius: Tensor, degree: int) -> tuple[Tensor, Tensor, Tensor]:
    """For k = 1 … n and v = r u: rᵏ Tₖ(u), rᵏ⁻¹ Uₖ₋₁(u), and the latter's derivative by v."""
    zero, square, twice = torch.zeros_like(middle), radius.square(), 2 * middle
    values, slopes = [zero, zero + 1], [zero, zero]
    for _ in range(degree):
        slopes.append(2 * values[-1] + twice * slopes[-1] - square * slopes[-2])
        values.append(twice * values[-1] - square * values[-2])
    second = torch.cat(values[1:], dim=-1)
    first = second[..., 1:] - middle * second[..., :-1]
    return first, second[..., :-1], torch.cat(slopes[1:-1], dim=-1)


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
