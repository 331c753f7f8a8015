"""Each channel's complex gain, measured from a recording of one known source."""

import warnings

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..readers.recording import Recording

# How far the reference source must stand above all else, as a ratio of eigenvalues.
DOMINANCE = 4.0


def check_same_kind(reference: Recording, recording: Recording, frame: int) -> None:
    """Refuse a reference that the recording's own front end, with this `frame`, cannot take."""
    facts = ["is_covariance"] + ["is_complex", "sample_rate"] * (frame > 1)
    if any(getattr(reference, fact) != getattr(recording, fact) for fact in facts):
        raise ValueError(
            f"{reference.name} must have the sample rate and kind of {recording.name}: real or "
            "complex, and samples or covariances"
        )


def check_reference(reference: Recording, recording: Recording, frame: int) -> None:
    """Refuse a reference that is at another carrier, or shorter than a `frame`."""
    if reference.frequency and recording.frequency and reference.frequency != recording.frequency:
        raise ValueError(
            f"{reference.name} was recorded at {reference.frequency:.12g} Hz, but "
            f"{recording.name} at {recording.frequency:.12g} Hz; calibrate at the same carrier"
        )
    if reference.length < frame:
        raise ValueError(f"{reference.name} is shorter than a frame of {frame}")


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
