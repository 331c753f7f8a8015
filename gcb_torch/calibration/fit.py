"""Weighted subspace fitting of the faults and of all blocks' directions at once.

Block b leaves the residual P⊥ E, where E holds its weighted signal eigenvectors and P⊥ projects off
its sources' steering vectors. Each Gauss–Newton step eliminates the directions block by block, so
the matrix that remains is the Fisher information on the faults when the directions are unknown.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..geometry.angles import wrap_directions
from ..geometry.grids import Grid
from ..search.hermitian import eigh, identity_like, trace
from .faults import Faults
from .subspaces import Subspaces, robust_weights

# The fit has converged when a step is this many standard errors long.
MAX_STEPS, CONVERGED = 25, 0.3
# The longest step of a fault, in its prior's standard deviations.
MAX_STEP = 1.0
# Exact data counts as having this variance, which keeps the prior above the rounding errors.
LEAST_VARIANCE = 1e-9
# Information counts only beyond this multiple of the spurious part that `_spurious` measures.
SCATTER_MARGIN = 3.0
# The most entries of the Jacobian that are held at once.
CHUNK = 2**21


@dataclass(frozen=True)
class Scene:
    """The blocks that hold a source.

    Attributes:
        subspaces: of their covariances.
        directions: `(B, K, D)` degrees.
        found: `(B, K)`.
        known: `(B, K, D)` the directions that were given, and NaN for the rest.
    """

    subspaces: Subspaces
    directions: Tensor
    found: Tensor
    known: Tensor


class Fit(NamedTuple):
    """Faults, with how well they are determined.

    Attributes:
        faults: the best fit.
        scene: with the directions that go with them.
        agreeing: `(B,)` whether each block kept at least half its weight, and so is no outlier.
        modes: `(P, P)` orthonormal combinations of faults, as columns, in units of the priors.
        information: `(P,)` on each of those. The prior's is 1.
    """

    faults: Faults
    scene: Scene
    agreeing: Tensor
    modes: Tensor
    information: Tensor


class Linearization:
    """The blocks' real `(B, 2NK)` residuals r, and how the model moves them: r − J step."""

    def __init__(self, faults: Faults, scene: Scene) -> None:
        self.faults, self.scene = faults, scene
        rows, partials = faults.response(scene.directions)
        steering = (rows * scene.found.unsqueeze(-1)).mT
        gram = steering.mH @ steering
        ridge = 1e-12 * trace(gram).unsqueeze(-1) + ~scene.found + 1e-300
        inverse = torch.linalg.solve(gram + ridge.diag_embed(), steering.mH)
        self._projector = torch.eye(rows.shape[-1]) - steering @ inverse
        self._amplitudes = inverse @ scene.subspaces.vectors
        self.residual = _stacked((self._projector @ scene.subspaces.vectors).unsqueeze(-1))
        turns = torch.einsum("bnm,bkdm,bkj->bnjkd", self._projector, partials, self._amplitudes)
        self.by_directions = _stacked(turns.flatten(-2))
        counts = scene.found.sum(-1)
        self.freedom = counts * (2 * (rows.shape[-1] - counts) - scene.directions.shape[-1])
        #: `(B,)` the squared residual for each degree of freedom.
        self.variances = self.residual.square().sum((1, 2)) / self.freedom.clamp_min(1)
        # `(B, 2NK, KD)` J for the unknown directions, and its pseudo-inverse.
        self.free = self.by_directions * scene.known.isnan().flatten(1).unsqueeze(1)
        gram = self.free.mT @ self.free
        self.solver = torch.linalg.solve(gram + 1e-13 * identity_like(gram), self.free.mT)

    def by_faults(self, part: slice) -> Tensor:
        """`(B', 2NK, P)` J for some of the blocks."""
        columns, factors = self.faults.slopes(self.scene.directions[part])
        rows = self._amplitudes[part].mT @ factors
        return _stacked((self._projector[part] @ columns).unsqueeze(2) * rows.unsqueeze(1))

    def normal_equations(self, weights: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Jᵀ W J and Jᵀ W r for the faults, and the `(B, KD, P)` turns that would offset each."""
        size = len(self.faults.values)
        matrix, gradient, turns = weights.new_zeros(size, size), weights.new_zeros(size), []
        length = max(CHUNK // (size * residual.shape[1]), 1)
        for start in range(0, len(weights), length):
            part = slice(start, start + length)
            jacobian, root = self.by_faults(part), weights[part, None, None].sqrt()
            turns.append(self.solver[part] @ jacobian)
            jacobian = ((jacobian - self.free[part] @ turns[-1]) * root).flatten(0, 1)
            matrix += jacobian.T @ jacobian
            gradient += jacobian.T @ (residual[part] * root).flatten()
        return matrix, gradient, torch.cat(turns)


def fit_faults(faults: Faults, scene: Scene, grid: Grid, scale: float) -> Fit:
    """The nearest optimum. `scale` is the array's `angular_scale`, which limits each turn."""
    for _ in range(MAX_STEPS):
        here = Linearization(faults, scene)
        robust = robust_weights(here.variances) * (here.freedom > 0)
        typical = (robust @ here.variances / robust.sum().clamp_min(1e-300)) + LEAST_VARIANCE
        weights = robust / typical
        # A known direction takes no part in the search, but is moved to where it belongs.
        forced = wrap_directions(scene.known - scene.directions).nan_to_num().flatten(1)
        residual = here.residual - here.by_directions @ forced.unsqueeze(-1)
        matrix, gradient, turns = here.normal_equations(weights, residual)

        apparent, modes = eigh(matrix)
        spurious = (modes * (_spurious(here, weights, matrix, scale) @ modes)).sum(0).clamp_min(0)
        information = (apparent - SCATTER_MARGIN * spurious).clamp_min(0)
        pull = (gradient @ modes) * information / apparent.clamp_min(1e-9)
        along = (pull - (faults.values / faults.priors) @ modes) / (information + 1)
        step = modes @ along
        turn = (here.solver @ residual)[..., 0] - turns @ step + forced
        longest = max(
            float(step.abs().max()) / MAX_STEP, float(turn.abs().amax(1).median()) / scale, 1
        )
        turn = (turn / longest).clamp(-scale, scale).reshape(scene.directions.shape)
        faults = faults.moved(step / longest)
        scene = replace(scene, directions=grid.confined(scene.directions + turn))
        if (along.square() * (information + 1)).max() < CONVERGED**2:
            break
    return Fit(faults, scene, robust > 0.5, modes, information)


def misfits(faults: Faults, scene: Scene) -> Tensor:
    """`(B,)` the RMS relative error of a sensor's response that would leave each residual."""
    here = Linearization(faults, replace(scene, known=torch.full_like(scene.known, torch.nan)))
    left = (here.residual - here.free @ (here.solver @ here.residual)).square().sum((1, 2))
    vectors = scene.subspaces.vectors
    share = here.freedom.clamp_min(1) / (2 * vectors.shape[1] * scene.found.sum(-1))
    return (left / (share * squared_magnitude(vectors).sum((1, 2))).clamp_min(1e-300)).sqrt()


def _spurious(here: Linearization, weights: Tensor, matrix: Tensor, scale: float) -> Tensor:
    """`(P, P)` the part of the information that comes from errors in the directions.

    A source that never moves seems to, as its estimates scatter. Scattering them once more, by
    their standard errors, adds as much again.
    """
    scene, solver = here.scene, here.solver
    errors = (solver.square().sum(-1) * here.variances.unsqueeze(-1)).sqrt().clamp_max(scale)
    signs = torch.randint(2, errors.shape, generator=torch.Generator().manual_seed(0)) * 2 - 1
    offsets = (errors * signs).reshape(scene.directions.shape)
    total = -2 * matrix
    for directions in (scene.directions + offsets, scene.directions - offsets):
        there = Linearization(here.faults, replace(scene, directions=directions))
        total = total + there.normal_equations(weights, there.residual)[0]
    return total / 2


def _stacked(values: Tensor) -> Tensor:
    """Real `(B, 2NK, P)` from complex `(B, N, K, P)`."""
    return torch.cat([values.real, values.imag], dim=1).flatten(1, 2)
