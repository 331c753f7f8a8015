"""Losses that do not depend on the order of the sources."""

import warnings

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.devices import full_precision, on_host, widest_real
from .._utils.tensors import positive_number
from ..evaluation.metrics import angle_errors, pair_optimally
from ..geometry.angles import as_directions, unit_vectors
from ..geometry.grids import Grid
from ..geometry.taper import is_full, tapered
from ..search.screening import divide, mean_diagonal, screen

# Of the mean diagonal. It keeps the likelihood finite without noise, or with few snapshots.
LIKELIHOOD_LOADING = 1e-6
_NO_GRADIENT = (
    "no source was found in a whole batch, so the loss has no gradient: see Estimate.check() for "
    "the cause, such as a network whose output is not Hermitian"
)


def huber_angle_loss(
    angles: Tensor,
    truth: Tensor,
    *,
    delta: float = 1.0,
    elevation: bool = False,
    period: float = 360.0,
) -> Tensor:
    """The mean over sources of e² / 2, which grows only linearly beyond `delta` degrees.

    It trains for RMSE, and a wrong peak does not swamp the gradient. Errors e follow the best
    pairing. A source that was not found counts as 90°, and gives no gradient.

    Args:
        angles: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees, with NaN where a trial has fewer sources.
        delta: in degrees.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
    """
    errors = _errors(angles, truth, elevation, period)
    known = errors.nan_to_num()
    losses = nn.functional.huber_loss(known, torch.zeros_like(known), reduction="sum", delta=delta)
    return losses / errors.isfinite().sum().clamp_min(1)


def rms_angle_loss(
    angles: Tensor, truth: Tensor, *, elevation: bool = False, period: float = 360.0
) -> Tensor:
    """The mean over trials of each trial's RMS error in degrees, under the best pairing.

    A source that was not found counts as 90°, and gives no gradient.

    Args:
        angles: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        truth: `(..., K)` degrees, with NaN where a trial has fewer sources.
        elevation: whether both have a last axis of 2, for azimuth and elevation. Distances then
            follow great circles.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
    """
    return mean_rms(_errors(angles, truth, elevation, period))


def mean_rms(errors: Tensor) -> Tensor:
    """The mean over trials of the RMS of `(..., K)` errors, of which NaN ones do not count."""
    counts = errors.isfinite().sum(-1)
    trials = errors.nan_to_num().norm(dim=-1) / counts.clamp_min(1).sqrt()
    return trials.sum() / (counts > 0).sum().clamp_min(1)


def spurious_loss(
    angles: Tensor,
    strengths: Tensor,
    truth: Tensor,
    *,
    elevation: bool = False,
    period: float = 360.0,
) -> Tensor:
    """The mean over trials of the summed strength of the estimates that no source is paired with.

    The angle losses ignore such an estimate, so a model that decides the count itself needs this
    one beside them. The gradient goes to the strengths alone.

    Args:
        angles: `(..., E)` degrees, as in `Estimate.angles`; NaN where nothing was found.
        strengths: `(..., E)` not negative, such as probabilities, or shares of the power.
        truth: `(..., K)` degrees, with NaN where a trial has fewer sources.
        elevation: whether both have a last axis of 2, for azimuth and elevation.
        period: of the azimuth, when it is the only angle. 180 wraps errors to ±90°.
    """
    found = as_directions(angles, "angles", elevation).isfinite().all(-1)
    if strengths.shape != found.shape:
        raise ValueError(
            f"strengths must be {tuple(found.shape)}, one for each estimate, got "
            f"{tuple(strengths.shape)}"
        )
    pairing = pair_optimally(angles, truth, elevation=elevation, period=period)
    paired = (pairing.unsqueeze(-1) == torch.arange(found.shape[-1], device=found.device)).any(-2)
    return torch.where(found & ~paired, strengths, 0).sum(-1).mean()


def spectrum_loss(spectrum: Tensor, truth: Tensor, grid: Grid, *, width: float = 1.0) -> Tensor:
    """Cross-entropy of the spectrum, scaled to sum to 1, against a bump at each source.

    Unlike an angle loss it raises peaks that were not chosen, and needs no refinement. The bumps
    are Gaussian, with a standard deviation of `width` degrees. A grid's distances or speeds are
    summed over.

    Args:
        spectrum: `(..., *grid.shape)`, or `(..., S, *grid.shape)` to average over S stages.
        truth: `(..., K)` or `(..., K, 2)` degrees, with NaN where a trial has fewer sources.
        grid: the spectrum's.
        width: in degrees.
    """
    axes = len(grid.shape)
    directions = as_directions(truth, "truth", len(grid.ranges()) == 2).to(spectrum)
    batch = directions.shape[:-2]
    extra = spectrum.ndim - axes - len(batch)
    if extra not in (0, 1) or spectrum.shape[: len(batch)] + spectrum.shape[-axes:] != (
        batch + grid.shape
    ):
        raise ValueError(
            f"spectrum must have the shape {(*batch, *grid.shape)} of the truth's batch and the "
            f"grid, got {tuple(spectrum.shape)}"
        )
    present = directions.isfinite().all(-1, keepdim=True)
    angles, values = grid.angles, spectrum.flatten(-axes)
    if grid.extra_axis:
        angles, values = angles[0], values.unflatten(-1, (grid.shape[0], -1)).sum(-2)
    if values.requires_grad and on_host(values) and present.any() and not values.any():
        warnings.warn(_NO_GRADIENT, stacklevel=2)
    points = unit_vectors(angles.reshape(values.shape[-1], -1)).to(spectrum)
    with full_precision(spectrum.device):
        nearness = unit_vectors(directions.nan_to_num()) @ points.T
    sharpness = (180 / torch.pi / positive_number(width, "width")) ** 2
    # The floor keeps the exponentials clear of subnormal numbers, which are slow.
    exponents = ((nearness - nearness.amax(-1, keepdim=True)) * sharpness).clamp_min(-30)
    target = (exponents.softmax(-1) * present).sum(-2) / present.sum(-2).clamp_min(1)

    rounding = torch.finfo(values.dtype)
    total = values.sum(-1, keepdim=True)
    shares = values / torch.where(total > 0, total, 1)
    logs = (shares + rounding.eps / grid.size).log()
    return -((target.unsqueeze(-2) if extra else target) * logs).sum(-1).mean()


def subspace_loss(covariance: Tensor, steering: Tensor) -> Tensor:
    """The mean Frobenius distance of a network's covariance from the sources' projector.

    The projector is the covariance in which the sources are easiest to find: it has no noise, and
    no source is weak or coherent. The loss needs no search, so its steps are cheap. Both matrices
    are scaled to the same trace.

    Args:
        covariance: `(B, N, N)`, or `(B, F, N, N)`.
        steering: `(B, N, K)` or `(B, F, N, K)` towards the true directions; 0 or NaN where a trial
            has fewer sources.
    """
    with torch.no_grad(), full_precision(covariance.device):
        basis = _basis(steering)
        projector = (basis @ basis.mH).to(covariance.dtype)
    scale = mean_diagonal(covariance) / mean_diagonal(projector).clamp_min(1e-6)
    difference = divide(covariance, torch.where(scale > 0, scale, 1)) - projector
    return torch.view_as_real(difference).flatten(-3).norm(dim=-1).mean()


def likelihood_loss(
    covariance: Tensor, steering: Tensor, weighting: nn.Module | None = None
) -> Tensor:
    """The negative log-likelihood of a snapshot, up to a constant, given the true directions.

    The sources are Gaussian, and their covariance and the noise's level are fitted in each trial.
    The minimum is at the array's true gains, phases, noise levels and positions, which an angle
    loss pins down only loosely. It needs no search. A trial that is no covariance counts as 0.

    Args:
        covariance: `(B, N, N)` as measured, or `(B, F, N, N)` to average over the bins.
        steering: `(B, N, K)` or `(B, F, N, K)` towards the true directions; 0 or NaN where a trial
            has fewer sources.
        weighting: the `DiagonalWeighting` or `NoiseWeighting` to learn, if any.
    """
    measured, usable, _ = screen(covariance.reshape(-1, 1, *covariance.shape[-2:]))
    measured = measured.reshape(covariance.shape).to(widest_real(measured.device).to_complex())
    identity = torch.eye(measured.shape[-1], dtype=measured.dtype, device=measured.device)
    whitened = measured = divide(measured, mean_diagonal(measured)) + LIKELIHOOD_LOADING * identity
    # Whitening changes the density by its Jacobian.
    jacobian: Tensor | float = 0.0
    if weighting is not None:
        whitened, taper = weighting(measured)
        steering = tapered(steering.masked_fill(steering.isnan(), 0).mT.to(measured), taper).mT
        if is_full(taper):
            jacobian = 2 * linalg.log_determinant(taper)
        else:
            jacobian = (_diagonal(whitened) / _diagonal(measured)).log().sum(-1)
    with full_precision(measured.device):
        basis = _basis(steering)
        inside = basis.mH @ whitened @ basis
    absent = _diagonal(inside) == 0
    room = measured.shape[-1] - (~absent).sum(-1)
    noise = (_diagonal(whitened).sum(-1) - _diagonal(inside).sum(-1)) / room
    signal = _diagonal(linalg.cholesky(inside + torch.diag_embed(absent))[0])
    losses = 2 * signal.log().sum(-1) + room * noise.log() - jacobian
    return (losses * usable.reshape(losses.shape)).mean().to(covariance.dtype.to_real())


def _errors(angles: Tensor, truth: Tensor, elevation: bool, period: float) -> Tensor:
    errors = angle_errors(angles, truth, elevation=elevation, period=period)
    training = isinstance(angles, Tensor) and angles.requires_grad and on_host(angles)
    if training and angles.isnan().all() and errors.isfinite().any():
        warnings.warn(_NO_GRADIENT, stacklevel=3)
    return errors


def _basis(steering: Tensor) -> Tensor:
    """`(B, N, K)` orthonormal columns that span the steering vectors; 0 where one is absent."""
    columns = steering.masked_fill(steering.isnan(), 0)
    columns = columns.to(widest_real(steering.device).to_complex())
    absent = (columns == 0).all(-2)
    # The ridge lets two sources coincide.
    ridge = 16 * torch.finfo(columns.real.dtype).eps * columns.shape[-2]
    gram = columns.mH @ columns + torch.diag_embed(absent.to(columns.real.dtype) + ridge)
    factor = linalg.cholesky(gram)[0]
    return linalg.solve_triangular(factor, columns.mH, upper=False).mH


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real
