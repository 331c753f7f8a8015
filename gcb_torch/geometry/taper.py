"""The taper T: what making the noise white does to the steering vectors, which become T a.

Its squared entries sum to the number of its rows. It has one of three shapes, in which B and F
are 1 long where all items or all bins share it:

- `(N,)` real: a diagonal T, for sensors of unequal gain or noise;
- `(B, 1, 1, N)` real: the same for each item, with zeros for the sensors that the item lacks;
- `(B, F, N, N)` complex: a full matrix, for noise that is correlated between the sensors.
  It has fewer than N rows where missing sensors have been taken out of the covariance.

A diagonal T leaves all plane waves the same length. A full one shortens those that come from where
the noise does, so they are scaled back to ‖a‖² = N. Vectors are rows, and None is no taper.
"""

import torch
from torch import Tensor


def is_full(taper: Tensor | None) -> bool:
    """Whether the taper mixes the sensors."""
    return taper is not None and taper.ndim > 1 and taper.is_complex()


def is_per_item(taper: Tensor | None) -> bool:
    """Whether the taper differs between the items of a batch."""
    return taper is not None and taper.ndim > 1 and taper.shape[0] != 1


def as_matrix(taper: Tensor) -> Tensor:
    """T as complex `(B, F, N, N)` matrices, whichever shape it has."""
    if is_full(taper):
        return taper
    diagonals = taper.reshape(-1, 1, taper.shape[-1])
    return torch.diag_embed(diagonals.to(torch.promote_types(taper.dtype, torch.complex64)))


def in_precision(taper: Tensor | None, real: torch.dtype) -> Tensor | None:
    """The taper with the digits of this real type."""
    if taper is None:
        return None
    return taper.to(torch.promote_types(real, torch.complex64) if taper.is_complex() else real)


def tapered(vectors: Tensor, taper: Tensor | None) -> Tensor:
    """T a, of `(B, F, P, N)` steering vectors a."""
    if taper is None:
        return vectors
    return _times(vectors, taper.mT) if is_full(taper) else vectors * taper


def pulled_back(weights: Tensor, taper: Tensor | None) -> Tensor:
    """Tᴴ w, of `(B, F, P, N)` weights w: it does to a what w does to T a."""
    if taper is None:
        return weights
    return _times(weights, taper.conj()) if is_full(taper) else weights * taper


def pulled_back_matrices(matrices: Tensor, taper: Tensor | None) -> Tensor:
    """Tᴴ H T, of `(B, F, N, N)` Hermitian H: its form at a is that of H at T a."""
    if taper is None:
        return matrices
    if is_full(taper):
        return _times(_times(matrices, taper).mH, taper)
    return matrices * (taper * (taper.unsqueeze(-1) if taper.ndim == 1 else taper.mT))


def tapered_covariance(matrices: Tensor, taper: Tensor | None) -> Tensor:
    """T R Tᴴ, of `(B, F, N, N)` covariances R."""
    return pulled_back_matrices(
        matrices, taper.mH if taper is not None and is_full(taper) else taper
    )


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    # One matrix for all makes one large product, which is much faster than many small ones.
    shared = matrices.shape[:-2] == (1, 1)
    return rows @ (matrices[0, 0] if shared else matrices).to(rows.dtype)
