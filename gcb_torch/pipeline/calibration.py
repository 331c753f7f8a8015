"""Each channel's complex gain, measured from a recording of one known source."""

import warnings

import torch
from torch import Tensor

from .._utils.messages import log, option

# How far the reference source must stand above all else, as a ratio of eigenvalues.
DOMINANCE = 4.0


def measure_gains(covariance: Tensor, steering: Tensor) -> Tensor:
    """The `(..., N)` gains that turn a steering vector into the strongest eigenvector.

    Args:
        covariance: `(N, N)` or `(F, N, N)`, of one source and noise.
        steering: `(N,)` or `(F, N)`, towards that source.
    """
    values, vectors = torch.linalg.eigh(covariance.to(torch.complex128))
    gains = vectors[..., -1] / steering
    levels = gains.abs()
    alive = (levels > 1e-3 * levels.amax(-1, keepdim=True)) & (values[..., -1:] > 0)
    if not alive.any():
        raise ValueError("the calibration recording is silent")
    # The overall gain and phase are unknown: keep the mean power, and the first channel's phase.
    gains = gains * (-1j * gains[..., :1].angle()).exp() * gains.shape[-1] ** 0.5
    gains = torch.where(alive, gains, 1)
    clear = values[..., -1] > DOMINANCE * values[..., -2]
    if clear.double().mean() < 0.5:
        warnings.warn(
            "no one source dominates the calibration recording, so the gains may be wrong; with "
            f"{option('band')}, it must lie in that band",
            stacklevel=2,
        )
    if gains.ndim == 1:
        log.info(
            "calibration: gain_db %s; phase_deg %s",
            " ".join(f"{level:z.2f}" for level in 20 * gains.abs().log10()),
            " ".join(f"{angle:z.1f}" for angle in gains.angle().rad2deg()),
        )
        return gains
    # A bin that the source left empty borrows from the nearest bin that it filled.
    filled = (clear if clear.any() else alive.any(-1)).nonzero()[:, 0]
    log.info("calibration: measured in %d of %d bins", len(filled), len(gains))
    return gains[filled[(torch.arange(len(gains))[:, None] - filled).abs().argmin(-1)]]
