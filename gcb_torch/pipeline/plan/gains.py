"""Each channel's complex gain: from a table, or measured from a recording of one known source."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...readers.opening import open_reference
from ...readers.recording import Recording
from ...readers.tables.gains import read_gains
from ..checks.channels import ChannelCheck
from ..front_ends.base import BlockSum, covariance_of, piece_length

if TYPE_CHECKING:
    from .tuning import Tuning

# How far the reference source must stand above all else, as a ratio of eigenvalues.
DOMINANCE = 4.0


def plan_gains(tuning: "Tuning") -> Tensor | None:
    """The `(N,)` or `(F, N)` gains that `calibration` gives, after any conjugation."""
    options, recording = tuning.options, tuning.recording
    if (source := options.get("calibration")) is None:
        return None
    if (azimuth := options.get("calibration_azimuth")) is None:
        gains = read_gains(source, recording)
        return gains.conj_physical() if options.get("conjugate") else gains
    reference = open_reference(source, tuning.all_sensors, options)
    covariance = reference_covariance(tuning, reference.during(0, reference.length))[0]
    direction = torch.tensor([azimuth], dtype=torch.float64)
    steering = tuning.array.steering(direction, options.get("calibration_elevation", 0.0))
    return _measured(covariance, steering[..., 0])


def reference_covariance(tuning: "Tuning", reference: Recording) -> tuple[Tensor, int | None]:
    """The `(N, N)` or `(F, N, N)` covariance of all of another recording, and its L if known."""
    options, recording, front_end = tuning.options, tuning.recording, tuning.front_end
    if recording.is_complex and reference.is_complex and not tuning.is_wideband:
        # One set of gains serves every signal, and the reference's length sets its own frames.
        band = None if options.get("signals") or reference.is_covariance else options.get("band")
        rate = band and (reference.sample_rate or recording.sample_rate)
        carrier = reference.frequency or recording.frequency
        reference = dataclasses.replace(reference, sample_rate=rate, frequency=carrier)
        front_end = tuning.front_end_for(reference, band)
    else:
        _check_same_kind(reference, recording, front_end.frame)
    _check_reference(reference, recording, front_end.frame)
    total, check = BlockSum(front_end, options), ChannelCheck(reference, refuse_nan=True)
    for start in range(0, reference.length, piece := piece_length(reference)):
        samples = reference.read(start, start + piece)
        check.inspect(samples, start)
        total.push(samples.movedim(0, -1)[None] if reference.is_covariance else samples[None])
    return covariance_of(total.result())[0], front_end.num_snapshots(reference, reference.length)


def _check_same_kind(reference: Recording, recording: Recording, frame: int) -> None:
    """Refuse a reference that the recording's own front end, with this `frame`, cannot take."""
    facts = ["is_covariance"] + ["is_complex", "sample_rate"] * (frame > 1)
    if any(getattr(reference, fact) != getattr(recording, fact) for fact in facts):
        raise ValueError(
            f"{reference.name} must have the sample rate and kind of {recording.name}: real or "
            "complex, and samples or covariances"
        )


def _check_reference(reference: Recording, recording: Recording, frame: int) -> None:
    """Refuse a reference that is at another carrier, or shorter than a `frame`."""
    if reference.frequency and recording.frequency and reference.frequency != recording.frequency:
        raise ValueError(
            f"{reference.name} was recorded at {reference.frequency:.12g} Hz, but "
            f"{recording.name} at {recording.frequency:.12g} Hz; record both at the same carrier"
        )
    if reference.length < frame:
        raise ValueError(f"{reference.name} is shorter than a frame of {frame}")


def _measured(covariance: Tensor, steering: Tensor) -> Tensor:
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
