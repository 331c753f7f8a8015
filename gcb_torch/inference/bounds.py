"""The stochastic Cramér–Rao bound, and the standard errors that it gives an estimate."""

import math

import torch
from torch import Tensor

from .._utils import linalg
from .._utils.devices import on_host, widest_real
from .._utils.tensors import TensorLike, as_complex, as_real, squared_magnitude
from ..geometry.angles import as_directions
from ..geometry.arrays import SensorArray
from ..geometry.response import partial_rows, steering_rows
from ..search.hermitian import batched_eigh, hermitian_part, inverse_root
from ..search.orthogonal import thin_qr
from ..search.screening import as_covariance, as_noise_covariance, divide, mean_diagonal, screen
from ..simulation.signals import amplitudes, correlation_factor

# An angle whose variance the other angles inflate by more than this cannot be identified.
MAX_INFLATION = 1e11


def cramer_rao_bound(
    array: SensorArray,
    angles: TensorLike,
    powers: TensorLike,
    num_snapshots: TensorLike,
    *,
    elevation: bool = False,
    noise_power: TensorLike = 1.0,
    noise_covariance: TensorLike | None = None,
    correlation: TensorLike | None = None,
    gains: TensorLike | None = None,
    coupling: TensorLike | None = None,
    distance: TensorLike | None = None,
    speed: TensorLike | None = None,
) -> Tensor:
    """The least standard deviation of an unbiased estimate of each angle, in degrees.

    The model is x = C G A s + n, with Gaussian sources. Their covariance P is unknown, and so is
    the noise's overall level. With whitened steering vectors A, their derivatives D and
    R = A P Aᴴ + I, the Fisher information is 2L Re[(Dᴴ P⊥ D) ∘ (P Aᴴ R⁻¹ A P)ᵀ].

    Leading axes broadcast. For a wideband array the bins are independent, and are the last batch
    axis of `powers` and of what follows it, as in `(..., F, K)`.

    Args:
        array: the sensors.
        angles: `(..., K)` azimuths in degrees, or with `elevation` `(..., K, 2)`.
        powers: `(..., K)` linear source powers. A power of 0, or a NaN angle, leaves a source out.
        num_snapshots: L, a number or `(...)`; in each bin, for a wideband array.
        elevation: whether each source has two unknown angles.
        noise_power: a number, or `(..., N)` for each sensor; positive.
        noise_covariance: `(..., N, N)` of noise that is correlated between the sensors, in the
            unit of `powers`. The estimator knows it up to its level. `noise_power` multiplies it.
        correlation: `(..., K, K)` of the sources; by default they are uncorrelated.
        gains: `(..., N)` the sensors' known complex gains G.
        coupling: `(..., N, N)` their known mutual coupling C.
        distance: `(..., K)` for a `NearFieldArray`. It is unknown to the estimator too.
        speed: `(..., K)` the same for a `SlownessArray`.

    Returns:
        float64, shaped like `angles`: NaN for a source that is left out, and infinite for an angle
        that cannot be identified. The bound on the paper's RMSE is its norm over the sources.
        With a distance or a speed it is `(..., K, D)`, and the bound on that comes last.

    Examples:
        >>> from gcb_torch import ULA
        >>> from gcb_torch.evaluation import cramer_rao_bound
        >>> bound = cramer_rao_bound(ULA(8), [0.0], powers=1.0, num_snapshots=100)
        >>> round(bound.item(), 3)
        0.211
    """
    directions = as_directions(angles, "angles", elevation)
    directions = _with_extra(array, directions.to(widest_real(directions.device)), distance, speed)
    steering, derivatives = _response(array, directions)
    sensors, sources = steering.shape[-2:]

    def with_bins(values: Tensor, axes: int) -> Tensor:
        return values if array.num_bins else values.unsqueeze(-axes - 1)

    levels = with_bins(amplitudes(powers, "powers", sources, steering), 1)
    levels = levels.expand(*levels.shape[:-1], sources)
    present = directions.isfinite().all(-1) & (torch.atleast_2d(levels) > 0).any(-2)
    mixing = torch.diag_embed(levels * present.unsqueeze(-2)).to(steering)
    if correlation is not None:
        mixing = mixing @ with_bins(correlation_factor(correlation, sources), 2).to(steering)

    vectors = torch.cat([steering, derivatives], dim=-1)
    if gains is not None:
        vectors = with_bins(_sized(gains, "gains", (sensors,)), 1).to(vectors)[..., None] * vectors
    if coupling is not None:
        matrix = _sized(coupling, "coupling", (sensors, sensors))
        vectors = with_bins(matrix, 2).to(vectors) @ vectors
    noise = with_bins(amplitudes(noise_power, "noise_power", sensors, steering), 1)
    if on_host(noise) and (noise == 0).any():
        raise ValueError("noise_power must be positive: without noise the bound is 0")
    vectors = vectors / noise.unsqueeze(-1)
    if noise_covariance is not None:
        vectors = _whitening(noise_covariance, array, vectors) @ vectors
    steering, derivatives = vectors[..., :sources], vectors[..., sources:]
    bound = _deviations(steering, derivatives, mixing @ mixing.mH, present, num_snapshots)
    return _in_own_units(array, bound, directions).squeeze(-1)


@torch.no_grad()
def standard_errors(
    covariance: TensorLike,
    array: SensorArray,
    angles: TensorLike,
    num_snapshots: TensorLike,
    *,
    noise_covariance: TensorLike | None = None,
    distance: TensorLike | None = None,
    speed: TensorLike | None = None,
) -> Tensor:
    """Each estimated angle's standard error in degrees: the bound, taken at the estimate.

    The sources' covariance and the noise power are fitted to the data. The errors hold for an
    estimator that reaches the bound, such as `LikelihoodRefinement` above its threshold, with
    independent snapshots. They know nothing of bias or of a wrongly chosen peak.

    Args:
        covariance: `(..., N, N)`, or `(..., F, N, N)` for a wideband array.
        array: the sensors.
        angles: `Estimate.angles`, `(..., K)` or `(..., K, 2)`.
        num_snapshots: L, a number or `(...)`; in each bin, for a wideband array.
        noise_covariance: `(..., N, N)` of noise that is not white, at any level. For a wideband
            array the last of its leading axes is the bins'.
        distance: the estimate's, if it has one. The result then has a last axis for all.
        speed: the estimate's, in the same way.

    Returns:
        Shaped like `angles`: NaN where they are or the covariance is bad, and infinite where the
        data do not settle the angle. A 95% interval reaches 1.96 standard errors to each side.
    """
    matrices = as_covariance(covariance, array.num_sensors, array.num_bins)
    matrices = matrices if array.num_bins else matrices.unsqueeze(-3)
    batch, values = matrices.shape[:-3], as_real(angles, "angles")
    if values.shape[: len(batch)] != batch or values.ndim - len(batch) not in (1, 2):
        raise ValueError(
            f"angles must be (..., K) or (..., K, 2) with the covariance's batch shape "
            f"{tuple(batch)}, got {tuple(values.shape)}"
        )
    directions = as_directions(values, "angles", values.ndim - len(batch) == 2)
    directions = _with_extra(
        array, directions.to(matrices.device, widest_real(matrices.device)), distance, speed
    )
    safe, active, status = screen(matrices.to(directions.dtype.to_complex()))
    present = directions.isfinite().all(-1) & (status == 0).unsqueeze(-1)
    steering, derivatives = _response(array, directions)
    if noise_covariance is not None:
        root = _whitening(noise_covariance, array, safe)
        root = divide(root, squared_magnitude(root).sum(-1).mean(-1).sqrt())
        safe, steering, derivatives = root @ safe @ root.mH, root @ steering, root @ derivatives
    safe = divide(safe, mean_diagonal(safe))
    signal = _fit_signal(safe, steering, present) * active[..., None, None]
    errors = _deviations(steering, derivatives, signal, present, num_snapshots)
    return _in_own_units(array, errors, directions).squeeze(-1).to(matrices.real.dtype)


def _sized(values: TensorLike, name: str, shape: tuple[int, ...]) -> Tensor:
    tensor = as_complex(values, name)
    if tensor.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} must end in the shape {shape}, got {tuple(tensor.shape)}")
    return tensor


def _whitening(noise_covariance: TensorLike, array: SensorArray, like: Tensor) -> Tensor:
    """`(..., F, N, N)` T with Tᴴ T = C⁻¹, which must broadcast against `(..., F, N, ·)` `like`."""
    noise = as_noise_covariance(noise_covariance, array.num_sensors).to(like)
    root, _ = inverse_root(hermitian_part(noise if array.num_bins else noise.unsqueeze(-3)))
    pairs = zip(root.shape[-3::-1], like.shape[-3::-1], strict=False)
    if any(own != other and 1 not in (own, other) for own, other in pairs):
        batch = like.shape[: -2 if array.num_bins else -3]
        raise ValueError(
            f"noise_covariance has shape {tuple(noise.shape)}, whose leading axes do not broadcast "
            f"against {tuple(batch)}: pass (N, N), or one for each item and bin"
        )
    return root


def _response(array: SensorArray, directions: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., F, N, K)` steering vectors and their `(..., F, N, K·D)` derivatives per degree."""
    if directions.shape[-2] >= array.num_sensors:
        raise ValueError(
            f"the bound needs fewer sources than the {array.num_sensors} sensors, got "
            f"{directions.shape[-2]}"
        )
    directions = directions.nan_to_num(1, 1, 1)
    steering, partials = steering_rows(array, directions), partial_rows(array, directions)
    # cos 90° comes out as 6e-17, which would hide that endfire carries no information.
    lengths = squared_magnitude(partials).sum(-1, keepdim=True)
    reference = squared_magnitude(steering).sum(-1)[..., None, None]
    partials = partials * (lengths > 1e-28 * reference)
    return steering.mT, partials.flatten(-3, -2).mT


def _with_extra(
    array: SensorArray, angles: Tensor, distance: TensorLike | None, speed: TensorLike | None
) -> Tensor:
    """The `(..., K, D)` angles, followed by the reciprocal of the array's extra coordinate."""
    given = {
        name: value
        for name, value in (("distance", distance), ("speed", speed))
        if value is not None
    }
    if set(given) != {array.extra_axis} - {None}:
        raise ValueError(
            f"{type(array).__name__} takes {array.extra_axis or 'nothing'} beside the angles, got "
            f"{' and '.join(given) or 'nothing'}"
        )
    if array.extra_axis is None:
        return angles
    extra = as_real(given[array.extra_axis], array.extra_axis).to(angles).reciprocal()
    if on_host(extra) and ((extra <= 0) | extra.isinf()).any():
        raise ValueError(
            f"{array.extra_axis} must be positive and finite: a large one stands for infinity"
        )
    return torch.stack(torch.broadcast_tensors(*angles.unbind(-1), extra), dim=-1)


def _in_own_units(array: SensorArray, deviations: Tensor, directions: Tensor) -> Tensor:
    """Deviations of the grid's coordinates, as those of the angles and the distance or speed."""
    if array.extra_axis is None:
        return deviations
    return torch.cat(
        [deviations[..., :-1], deviations[..., -1:] / directions[..., -1:].square()], dim=-1
    )


def _orthogonalise(steering: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Q and T of A = Q T for the sources present. Each other one gets a dummy sensor of its own."""
    columns = steering * present[..., None, None, :]
    dummies = torch.diag_embed(~present).unsqueeze(-3).expand(*columns.shape[:-2], -1, -1)
    basis, triangle = thin_qr(torch.cat([columns, dummies], dim=-2))
    return basis[..., : steering.shape[-2], :], triangle


def _fit_signal(covariance: Tensor, steering: Tensor, present: Tensor) -> Tensor:
    """`(..., F, K, K)` the likeliest source covariance over the noise power, from scaled data."""
    sensors = steering.shape[-2]
    basis, triangle = _orthogonalise(steering, present)
    captured, axes = batched_eigh(basis.mH @ covariance @ basis)
    noise = (sensors - captured.sum(-1)) / (sensors - present.sum(-1, keepdim=True))
    excess = (captured / noise.clamp_min(1e-12).unsqueeze(-1) - 1).clamp_min(0)
    factor = linalg.solve_triangular(triangle, axes * excess.sqrt()[..., None, :], upper=True)
    # Two sources in one direction have no separate powers.
    distinct = triangle.diagonal(dim1=-2, dim2=-1).abs().gt(1e-7).all(-1)
    return torch.where(distinct[..., None, None], factor @ factor.mH, 0)


def _deviations(
    steering: Tensor,
    derivatives: Tensor,
    signal: Tensor,
    present: Tensor,
    num_snapshots: TensorLike,
) -> Tensor:
    """`(..., K, D)` the bound in white noise of power 1, for the source covariance `signal`."""
    length = as_real(num_snapshots, "num_snapshots").to(steering.real)
    if on_host(length) and not (length > 0).all():
        raise ValueError(f"num_snapshots must be positive, got {length.min():g}")
    sources = steering.shape[-1]
    count = derivatives.shape[-1] // max(sources, 1)
    if sources == 0:
        return present.unsqueeze(-1).to(steering.real)
    basis, _ = _orthogonalise(steering, present)
    across = derivatives - basis @ (basis.mH @ derivatives)
    # P Aᴴ R⁻¹ A P, with K × K matrices only.
    product = signal @ (steering.mH @ steering)
    identity = torch.eye(sources, dtype=product.dtype, device=product.device)
    weights = linalg.solve(identity + product, product @ signal)
    weights = weights.repeat_interleave(count, -1).repeat_interleave(count, -2)
    information = 2 * ((across.mH @ across) * weights.mT).real.sum(-3)

    # With a unit diagonal, an angle without information spoils no other angle's bound.
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    informed = (diagonal > 0) & present.repeat_interleave(count, -1)
    unit = torch.where(informed, diagonal.rsqrt(), 0)
    scaled = information * unit.unsqueeze(-1) * unit.unsqueeze(-2) + torch.diag_embed(~informed)
    values, axes = batched_eigh(scaled.nan_to_num(0, 0, 0))
    inflation = (axes.square() / values.clamp_min(1e-15).unsqueeze(-2)).sum(-1)
    deviations = unit * (inflation / length.unsqueeze(-1)).sqrt()
    deviations = torch.where(informed & (inflation < MAX_INFLATION), deviations, math.inf)
    return torch.where(present.unsqueeze(-1), deviations.unflatten(-1, (sources, count)), math.nan)
