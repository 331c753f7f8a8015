"""The PyTorch side of the jobs in `jobs.py` that have no function of their own in `search/`."""

import torch
from torch import Tensor

from .._utils.devices import full_precision, on_host
from ..search.greedy import last_stage
from ..search.hermitian import inverse_root
from ..search.observation import Observation
from ..search.sources import peaks_of


def mean_products(snapshots: Tensor) -> Tensor:
    """X Xᴴ / L of `(B, N, L)` complex snapshots, summed in double precision on a CPU."""
    _, sensors, length = snapshots.shape

    def mean(some: Tensor) -> Tensor:
        return (some @ some.mH).mul_(1 / length).to(snapshots.dtype)

    with full_precision(snapshots.device):
        if not on_host(snapshots):
            return mean(snapshots)
        # The product makes copies, which had better stay in the cache.
        pieces = snapshots.split(max(2**15 // max(sensors * length, 1), 1))
        return torch.cat([mean(piece.cdouble()) for piece in pieces])


def whiten(model: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Σ⁻¹ and Σ⁻¹ R Σ⁻¹, for `(B, 1, N, N)` Hermitian Σ and R."""
    # In this order, rounding errors grow as the condition number, and not as its square.
    root, _ = inverse_root(model)
    return root.mH @ root, root.mH @ (root @ covariance @ root.mH) @ root


def greedy_peaks(observation: Observation, keep_spectrum: bool) -> tuple[Tensor, Tensor, Tensor]:
    """With no gradient: the picks that make up Q, the last spectrum's peaks, and that spectrum.

    They are `(B, K − 1)`, `(B, K)` and `(B, M)`. A kernel gives the last only on `keep_spectrum`.
    """
    with torch.no_grad():
        _, picks, spectrum = last_stage(observation.detach())
    return picks, peaks_of(spectrum, observation, 0).indices, spectrum
