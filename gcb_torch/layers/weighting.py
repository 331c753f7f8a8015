"""Learnable calibration of each sensor."""

import math

import torch
from torch import Tensor, nn

from .._utils.tensors import TensorLike, as_complex, as_real, whole_number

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
        log_gain, phase, log_noise = (
            parameter.to(covariance.device, covariance.real.dtype)
            for parameter in (self.log_gain, self.phase, self.log_noise)
        )
        log_taper = log_gain - log_gain.mean() - log_noise
        level = (2 * log_taper).exp().mean().log() / 2
        weights = torch.polar((-log_noise - level).exp(), -phase)
        return covariance * torch.outer(weights, weights.conj()), (log_taper - level).exp()

    def extra_repr(self) -> str:
        return str(self.num_sensors)
