"""Learnable weightings, which make the noise white: sensor by sensor, or by a full matrix."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.devices import full_precision, widest_real
from .._utils.tensors import TensorLike, as_complex, as_real, squared_magnitude, whole_number
from ..search.hermitian import hermitian_part, inverse_root
from ..search.screening import as_noise_covariance, divide, mean_diagonal

DECIBELS_PER_NEPER = 20 / math.log(10)


class DiagonalWeighting(nn.Module):
    """Each sensor's gain, phase and noise level. Pass it to any estimator as `weighting`.

    Sensor n is taken to give g exp(jφ) times its nominal answer, in noise of amplitude σ. The layer
    multiplies it by exp(−jφ) / σ, which makes the noise white, and tapers the steering vectors by
    g / σ. The usual model then holds again, so every refinement works without bias. It starts as
    the identity, and treats all bins of a wideband covariance alike.

    Only differences between sensors count. The estimate's powers are those at a sensor whose gain,
    in dB, is the mean of all.

    Attributes:
        log_gain: `(N,)` parameter, ln g.
        phase: `(N,)` parameter, φ in radians.
        log_noise: `(N,)` parameter, ln σ.
    """

    def __init__(self, num_sensors: int) -> None:
        super().__init__()
        self.num_sensors = whole_number(num_sensors, "num_sensors", 2)
        self.log_gain = nn.Parameter(torch.zeros(self.num_sensors))
        self.phase = nn.Parameter(torch.zeros(self.num_sensors))
        self.log_noise = nn.Parameter(torch.zeros(self.num_sensors))

    @classmethod
    def known(cls, gains: TensorLike, noise_power: TensorLike = 1.0) -> "DiagonalWeighting":
        """The weighting for measured `(N,)` complex gains and `(N,)` linear noise powers."""
        factors, noise = as_complex(gains, "gains"), as_real(noise_power, "noise_power")
        if factors.ndim != 1 or noise.shape not in ((), factors.shape):
            raise ValueError(
                f"gains and noise_power must be (N,), got {tuple(factors.shape)} and "
                f"{tuple(noise.shape)}"
            )
        log_gain, log_noise = factors.abs().log(), noise.log() / 2
        if not (log_gain.isfinite().all() and log_noise.isfinite().all()):
            raise ValueError(
                "gains must be finite and not 0, and noise_power positive: leave a dead sensor "
                "out of the array"
            )
        weighting = cls(len(factors))
        with torch.no_grad():
            weighting.log_gain.copy_(log_gain)
            weighting.phase.copy_(factors.angle())
            weighting.log_noise.copy_(log_noise)
        return weighting

    @property
    def gain_db(self) -> Tensor:
        """`(N,)` gains in dB about their mean."""
        return (self.log_gain - self.log_gain.mean()) * DECIBELS_PER_NEPER

    @property
    def phase_deg(self) -> Tensor:
        """`(N,)` phases in degrees about their circular mean."""
        phase = self.phase - torch.atan2(self.phase.sin().sum(), self.phase.cos().sum())
        return torch.atan2(phase.sin(), phase.cos()).rad2deg()

    @property
    def noise_db(self) -> Tensor:
        """`(N,)` noise powers in dB about their median."""
        return (self.log_noise - self.log_noise.median()) * DECIBELS_PER_NEPER

    def forward(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened `(..., N, N)` covariance, and the real `(N,)` taper of mean square 1."""
        covariance = as_complex(covariance, "covariance")
        if covariance.shape[-2:] != (self.num_sensors, self.num_sensors):
            raise ValueError(
                f"the weighting is for {self.num_sensors} sensors, but the covariance has shape "
                f"{tuple(covariance.shape)}: pass DiagonalWeighting(array.num_sensors)"
            )
        weights, taper = self._diagonals(covariance.device, covariance.real.dtype)
        return covariance * torch.outer(weights, weights.conj()), taper

    def extra_repr(self) -> str:
        return str(self.num_sensors)

    def _diagonals(self, device: torch.device, real: torch.dtype) -> tuple[Tensor, Tensor]:
        """What the data and the steering vectors are multiplied by."""
        log_gain, phase, log_noise = (
            parameter.to(device, real) for parameter in (self.log_gain, self.phase, self.log_noise)
        )
        log_taper = log_gain - log_gain.mean() - log_noise
        level = (2 * log_taper).exp().mean().log() / 2
        return torch.polar((-log_noise - level).exp(), -phase), (log_taper - level).exp()


class NoiseWeighting(nn.Module):
    """The covariance C of noise that is correlated between the sensors. Pass it as `weighting`.

    The layer multiplies the data and the steering vectors by a triangular T with Tᴴ T ∝ C⁻¹. The
    noise is then white, and every method, refinement and count works as it does in white noise.
    Only C's shape counts: its level is still fitted to each covariance. It starts as the identity,
    and whatever its parameters learn, C stays positive definite.

    The estimate's powers remain those at a sensor. Its `noise_power` is N / tr(C⁻¹) at the fitted
    level: the harmonic mean of C's eigenvalues, which a strong interferer hardly raises. Spectra
    are those of the whitened data, and so are level where there is only noise.

    Args:
        num_sensors: N.
        batch_shape: C's leading axes, which broadcast against those of the covariances. For a
            wideband array the last is the bins': `(F,)` is one C for each bin, `(B, 1)` one for
            each item, and `(B, F)` both. For a narrowband array, `(B,)` is one for each item.

    Attributes:
        log_scale: `(..., N)` parameter, the logarithm of T's diagonal.
        mixing: `(..., N, N)` parameter, the rest of each row of T over its diagonal entry. The real
            parts are below the diagonal, and the imaginary parts are mirrored above it.

    Examples:
        >>> from gcb_torch import GCB, ULA, NoiseWeighting
        >>> from gcb_torch.simulation import model_covariance
        >>> noise = model_covariance(ULA(8).steering([0.0, 5.0, 10.0]), powers=100.0)
        >>> signal = model_covariance(ULA(8).steering([35.0]), powers=2.0, noise_power=0.0)
        >>> estimate = GCB(ULA(8), 1, weighting=NoiseWeighting.known(noise))(signal + noise)
        >>> estimate.angles.round().tolist(), estimate.powers.round().tolist()
        ([35.0], [2.0])
    """

    def __init__(self, num_sensors: int, batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        if getattr(num_sensors, "ndim", 0) > 1:
            raise TypeError("for a covariance of the noise, use NoiseWeighting.known(covariance)")
        self.num_sensors = sensors = whole_number(num_sensors, "num_sensors", 2)
        if not isinstance(batch_shape, Sequence):
            raise TypeError(f"batch_shape must be a tuple such as (F,), got {batch_shape!r}")
        self.batch_shape = tuple(whole_number(size, "batch_shape") for size in batch_shape)
        self.log_scale = nn.Parameter(torch.zeros(*self.batch_shape, sensors))
        self.mixing = nn.Parameter(torch.zeros(*self.batch_shape, sensors, sensors))

    @classmethod
    def known(cls, noise_covariance: TensorLike) -> "NoiseWeighting":
        """The weighting for a measured `(..., N, N)` covariance of the noise alone.

        Its parameters start there, in that precision and on that device.
        """
        noise = as_noise_covariance(noise_covariance).detach()
        wide = noise.to(widest_real(noise.device).to_complex())
        root, _ = inverse_root(hermitian_part(divide(wide, mean_diagonal(wide))))
        diagonal = root.diagonal(dim1=-2, dim2=-1).real
        rest = (root / diagonal.unsqueeze(-1)).tril(-1)
        weighting = cls(noise.shape[-1], noise.shape[:-2]).to(noise.device, noise.real.dtype)
        with torch.no_grad():
            weighting.log_scale.copy_(diagonal.log())
            weighting.mixing.copy_(rest.real + rest.imag.mT)
        return weighting

    @property
    def covariance(self) -> Tensor:
        """`(..., N, N)` C as it is now, with a mean diagonal of 1."""
        factor = linalg.inverse(self._taper(self.mixing.device))
        noise = factor @ factor.mH
        return divide(noise, mean_diagonal(noise))

    def forward(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened `(..., N, N)` covariance, and the complex `(..., N, N)` T, with ‖T‖² = N.

        T is in the device's widest precision.
        """
        covariance = as_complex(covariance, "covariance")
        own, given = self.mixing.shape, covariance.shape
        if given[-2:] != own[-2:]:
            raise ValueError(
                f"the weighting is for {self.num_sensors} sensors, but the covariance is "
                f"{tuple(given[-2:])}: measure the noise with the same array"
            )
        pairs = zip(own[::-1], given[::-1], strict=False)
        if len(own) > len(given) or any(size not in (1, other) for size, other in pairs):
            raise ValueError(
                f"a noise covariance of shape {tuple(own)} does not broadcast to covariances of "
                f"shape {tuple(given)}: pass (N, N), or one for each item. For a wideband array, "
                "pass (F, N, N) for each bin, or (..., 1, N, N) or (..., F, N, N) for each item"
            )
        taper = self._taper(covariance.device)
        with full_precision(covariance.device):
            whitened = (covariance.to(taper.dtype) @ taper.mH).mH @ taper.mH
        return hermitian_part(whitened).to(covariance.dtype), taper

    def extra_repr(self) -> str:
        return f"{self.num_sensors}" + f", batch_shape={self.batch_shape}" * bool(self.batch_shape)

    def _taper(self, device: torch.device) -> Tensor:
        log_scale, mixing = (
            parameter.to(device, widest_real(device)) for parameter in (self.log_scale, self.mixing)
        )
        identity = torch.eye(self.num_sensors, dtype=mixing.dtype, device=device)
        rows = torch.complex(mixing.tril(-1) + identity, mixing.mT.tril(-1))
        taper = rows * (log_scale - log_scale.mean(-1, keepdim=True)).exp().unsqueeze(-1)
        return divide(taper, squared_magnitude(taper).sum(-1).mean(-1).sqrt())


def whitening_of(weighting: nn.Module, like: Tensor) -> tuple[Tensor, Tensor]:
    """The `(..., N, N)` matrices by which a weighting multiplies the data and the steering vectors.

    They suit the complex `(..., N, N)` tensor `like`, whose values do not matter.
    """
    if not isinstance(weighting, DiagonalWeighting | NoiseWeighting):
        raise TypeError(
            f"weighting must be a DiagonalWeighting or a NoiseWeighting, got "
            f"{type(weighting).__name__}: pass NoiseWeighting.known(noise_covariance)"
        )
    taper = weighting(like)[1].to(like.dtype)
    if isinstance(weighting, NoiseWeighting):
        return taper, taper
    return weighting._diagonals(like.device, like.real.dtype)[0].diag_embed(), taper.diag_embed()
