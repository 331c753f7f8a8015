"""The signal model x = A s + n, drawn in batches."""

from typing import Literal

import torch
from torch import Tensor

from .._utils.devices import on_host
from .._utils.tensors import TensorLike, as_complex, as_real, whole_number
from ..covariance import sample_covariance

Waveform = Literal["gaussian", "constant_modulus"]


def model_covariance(
    steering: TensorLike,
    powers: TensorLike,
    *,
    noise_power: TensorLike = 1.0,
    correlation: TensorLike | None = None,
) -> Tensor:
    """The exact `(..., N, N)` covariance A P Aᴴ + diag(σ²).

    Args:
        steering: `(..., N, K)` A, from `array.steering`. Its device and precision are the result's,
            and a wideband array's bins are one more batch axis. All leading axes broadcast.
        powers: `(..., K)` each source's power at a sensor, linear. 0 switches a source off.
        noise_power: a number, or `(..., N)` for each sensor.
        correlation: `(..., K, K)` of the sources, with 1 on the diagonal; a magnitude of 1
            elsewhere makes two sources coherent. By default they are uncorrelated.
    """
    mixing, noise = _model(steering, powers, noise_power, correlation, ())
    return mixing @ mixing.mH + torch.diag_embed(noise.square())


def simulate_snapshots(
    steering: TensorLike,
    powers: TensorLike,
    num_snapshots: int,
    *,
    noise_power: TensorLike = 1.0,
    correlation: TensorLike | None = None,
    waveform: Waveform = "gaussian",
    batch_shape: tuple[int, ...] = (),
    generator: torch.Generator | None = None,
) -> Tensor:
    """`(..., N, L)` snapshots in circular Gaussian noise.

    Args:
        steering: `(..., N, K)` A, from `array.steering`. Its device and precision are the result's,
            and a wideband array's bins are one more batch axis. All leading axes broadcast.
        powers: `(..., K)` each source's power at a sensor, linear. 0 switches a source off.
        num_snapshots: L.
        noise_power: a number, or `(..., N)` for each sensor.
        correlation: `(..., K, K)` of the sources, with 1 on the diagonal; a magnitude of 1
            elsewhere makes two sources coherent. By default they are uncorrelated.
        waveform: circular Gaussian, or of constant modulus and uniform phase. Sources keep a
            constant modulus where they are uncorrelated or coherent.
        batch_shape: the least batch shape of the result, such as `(trials,)`.
        generator: of the random numbers.
    """
    mixing, noise = _model(steering, powers, noise_power, correlation, batch_shape)
    length = whole_number(num_snapshots, "num_snapshots")
    signals = _waveforms(mixing, length, waveform, generator)
    return mixing @ signals + noise.unsqueeze(-1) * _normal(
        (*noise.shape, length), mixing, generator
    )


def simulate_covariance(
    steering: TensorLike,
    powers: TensorLike,
    num_snapshots: int,
    *,
    noise_power: TensorLike = 1.0,
    correlation: TensorLike | None = None,
    waveform: Waveform = "gaussian",
    batch_shape: tuple[int, ...] = (),
    generator: torch.Generator | None = None,
) -> Tensor:
    """`(..., N, N)` with the law of `sample_covariance(simulate_snapshots(...))`, drawn faster.

    It takes the arguments of `simulate_snapshots`: `(..., N, K)` steering vectors, `(..., K)`
    linear powers, L, and the same keywords.

    White noise looks the same after any rotation of the L snapshots, so they are rotated until the
    signals fill K of them. The others hold noise alone, whose Wishart law has a triangular factor.
    """
    mixing, noise = _model(steering, powers, noise_power, correlation, batch_shape)
    length = whole_number(num_snapshots, "num_snapshots")
    *batch, sensors, sources = mixing.shape
    if waveform == "gaussian":
        signals = _wishart_factor(batch, sources, length, mixing, generator)
    else:
        signals = torch.linalg.qr(_waveforms(mixing, length, waveform, generator).mH, mode="r").R.mH
    filled = signals.shape[-1]
    rest = _wishart_factor(batch, sensors, length - filled, mixing, generator)
    rotated = torch.cat([_normal((*batch, sensors, filled), mixing, generator), rest], dim=-1)
    rotated = rotated * noise.unsqueeze(-1)
    rotated[..., :filled] += mixing @ signals
    return sample_covariance(rotated) * (rotated.shape[-1] / length)


def _model(
    steering: TensorLike,
    powers: TensorLike,
    noise_power: TensorLike,
    correlation: TensorLike | None,
    batch_shape: tuple[int, ...],
) -> tuple[Tensor, Tensor]:
    """The `(..., N, K)` matrix that mixes unit waveforms, and the `(..., N)` noise amplitudes."""
    vectors = as_complex(steering, "steering")
    if vectors.ndim < 2:
        raise ValueError(f"steering must be (..., N, K), got {tuple(vectors.shape)}")
    sensors, sources = vectors.shape[-2:]
    mixing = vectors * amplitudes(powers, "powers", sources, vectors).unsqueeze(-2)
    if correlation is not None:
        mixing = mixing @ correlation_factor(correlation, sources).to(vectors)
    noise = amplitudes(noise_power, "noise_power", sensors, vectors)
    batch = torch.broadcast_shapes(batch_shape, mixing.shape[:-2], noise.shape[:-1])
    return mixing.expand(*batch, sensors, sources), noise.expand(*batch, sensors)


def amplitudes(powers: TensorLike, name: str, count: int, like: Tensor) -> Tensor:
    """The square roots of `(..., count)` powers, checked, in the precision of `like`."""
    values = torch.atleast_1d(as_real(powers, name))
    if values.shape[-1] not in (1, count):
        raise ValueError(f"{name} must be a number or (..., {count}), got {tuple(values.shape)}")
    if on_host(values) and not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be linear, finite and not negative: pass 10 ** (dB / 10)")
    return values.sqrt().to(like.real)


def correlation_factor(correlation: TensorLike, sources: int) -> Tensor:
    """A Cholesky factor that allows a singular matrix, so coherent sources are exact copies."""
    matrix = as_complex(correlation, "correlation").to(torch.complex128)
    if matrix.shape[-2:] != (sources, sources):
        raise ValueError(
            f"correlation must be (..., {sources}, {sources}), got {tuple(matrix.shape)}"
        )
    rest, columns = matrix, []
    for index in range(sources):
        pivot = rest[..., index, index].real.unsqueeze(-1)
        column = rest[..., index] * torch.where(pivot > 1e-6, pivot.clamp_min(1e-6).rsqrt(), 0)
        rest = rest - column.unsqueeze(-1) * column.conj().unsqueeze(-2)
        columns.append(column)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if on_host(rest) and not ((rest.abs() < 1e-2).all() and ((diagonal - 1).abs() < 1e-5).all()):
        raise ValueError(
            "correlation must be Hermitian and positive semidefinite, with a unit diagonal"
        )
    return torch.stack(columns, dim=-1) if columns else matrix


def _normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def _waveforms(
    mixing: Tensor, length: int, waveform: str, generator: torch.Generator | None
) -> Tensor:
    """`(..., K, L)` independent waveforms of unit power."""
    if waveform not in ("gaussian", "constant_modulus"):
        raise ValueError(f'waveform must be "gaussian" or "constant_modulus", got {waveform!r}')
    signals = _normal((*mixing.shape[:-2], mixing.shape[-1], length), mixing, generator)
    return signals if waveform == "gaussian" else signals.sgn()


def _wishart_factor(
    batch: list[int], size: int, length: int, like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """T with T Tᴴ distributed as Z Zᴴ, for `(size, length)` white Z: Bartlett's decomposition."""
    rank = min(size, length)
    factor = _normal((*batch, size, rank), like, generator).tril()
    shapes = length - torch.arange(rank, dtype=like.real.dtype, device=like.device)
    # The public Gamma distribution takes no generator.
    squares = torch._standard_gamma(shapes.expand(*batch, rank), generator=generator)
    factor.diagonal(dim1=-2, dim2=-1).copy_(squares.sqrt())
    return factor
