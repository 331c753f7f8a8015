"""Estimation of signal parameters by rotational invariance."""

import torch
from torch import Tensor

from .._utils import linalg
from ..geometry.taper import as_matrix
from ..search.hermitian import identity_like, inverse_root, noise_projector, signal_basis
from ..search.observation import Observation
from .base.gridless import GridlessEstimator

# An eigenvalue of Ψ that is this small belongs to no source, whose own would have a modulus near 1.
MIN_MODULUS = 1e-3


class ESPRIT(GridlessEstimator):
    """Total-least-squares ESPRIT (Roy and Kailath, 1989), for a uniform line.

    Let E span the signal subspace, and let E₁ and E₂ be its first and last N − 1 rows. Then
    E₂ = E₁ Ψ, and each eigenvalue of Ψ is a source's phase step from one sensor to the next.

    It needs at least K snapshots, and sources that are not coherent (or `SpatialSmoothing` in
    front). It is less accurate than `RootMUSIC`. The angles are differentiable in the covariance.

    Args:
        array: a `ULA`, or any evenly spaced line of sensors, in order.
        num_sources: K, with 1 ≤ K < N.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: as for `GCB`. ESPRIT has no kernel, so it always runs in PyTorch.
    """

    precise = True
    _needs_line = True

    def solve(self, observation: Observation) -> tuple[Tensor, None]:
        most, rounding = self.num_sources, torch.finfo(observation.scale.dtype).eps
        basis, present = signal_basis(
            observation.covariance[:, 0], observation.counts, most, rounding
        )
        first, second = basis[:, :-1], basis[:, 1:]
        if observation.taper is not None:
            # Undo the taper, and whiten both subarrays alike, by the mean of their noises.
            undo = linalg.inverse(as_matrix(observation.taper)[:, 0])
            basis, noise = undo @ basis, undo @ undo.mH
            root, _ = inverse_root((noise[:, :-1, :-1] + noise[:, 1:, 1:]) / 2)
            first, second = root @ basis[:, :-1], root @ basis[:, 1:]

        # The rows of the nearest [E₁ E₂] of rank K lie in the span of [I Ψ]. So the projector on
        # that span has the blocks P₁₁ and P₁₁ Ψ in its first K rows.
        both, eps = torch.cat([first, second], dim=-1), torch.finfo(basis.dtype).eps
        gram = both.mH @ both
        span = identity_like(gram) - noise_projector(gram, present.sum(-1), eps)
        leading = span[:, :most, :most] + torch.diag_embed(
            (~present).to(basis.real.dtype) + 16 * eps
        )
        # PyTorch's `solve` has a wrong second derivative in forward mode, and its `inv` has not.
        rotation = linalg.inverse(leading) @ span[:, :most, most:]
        # Distinct offsets keep the eigenvectors independent, which the gradient needs.
        offsets = eps * torch.arange(1, most + 1, dtype=basis.real.dtype, device=basis.device)
        steps = linalg.decompose(torch.linalg.eigvals, rotation + offsets.diag_embed())

        steps = steps.gather(1, steps.detach().abs().argsort(descending=True))
        found = present & (steps.detach().abs() > MIN_MODULUS)
        phases = torch.where(found, steps, 1).angle()
        found = found & self._line.excess(phases, self.array.num_sensors).isfinite()
        return torch.where(found, self._line.azimuths(phases), torch.nan), None
