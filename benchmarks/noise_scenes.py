"""Two sources before a line of 8, in noise that is not white or not Gaussian."""

from dataclasses import dataclass

import torch
from torch import Tensor

import gcb_torch as gt
from gcb_torch.simulation import model_covariance

ARRAY = gt.ULA(8)
IMPULSES = ("heavy tails", "spikes", "bursts")
COLOURS = ("a noisy sector", "diffuse noise", "an interferer")


@dataclass(frozen=True)
class Scene:
    """`(B, 2)` azimuths, their `(B, N, L)` signal, and white noise of unit power."""

    angles: Tensor
    signal: Tensor
    noise: Tensor


def gaussian(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.complex64)


def uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(*shape).uniform_(low, high)


def draw(trials: int, length: int, decibels: tuple[float, float] = (0, 0)) -> Scene:
    """One source from −50° to −20°, and one from 30° to 55°."""
    angles = torch.stack([uniform(-50, -20, trials), uniform(30, 55, trials)], -1)
    steering = ARRAY.steering(angles) * 10 ** (torch.tensor(decibels) / 20)
    return Scene(angles, steering @ gaussian(trials, 2, length), gaussian(trials, 8, length))


def with_impulses(scene: Scene, kinds: tuple[str, ...]) -> Tensor:
    """Student's noise with 2 degrees of freedom; 2–15% of the samples 10–30 dB up; or a plane wave
    8–24 dB up in 5–25% of the snapshots."""
    trials, _, length = scene.noise.shape
    noise = scene.noise
    if "heavy tails" in kinds:
        noise = noise * torch.empty(trials, 1, length).exponential_().rsqrt()
    if "spikes" in kinds:
        hit = torch.rand(noise.shape) < uniform(0.02, 0.15, trials, 1, 1)
        noise = noise + hit * gaussian(*noise.shape) * 10 ** uniform(0.5, 1.5, trials, 1, 1)
    if "bursts" in kinds:
        hit = torch.rand(trials, 1, length) < uniform(0.05, 0.25, trials, 1, 1)
        wave = ARRAY.steering(uniform(-60, 60, trials, 1)) * gaussian(trials, 1, length)
        noise = noise + hit * wave * 10 ** uniform(0.4, 1.2, trials, 1, 1)
    return scene.signal + noise


def noise_covariance(colour: str) -> Tensor:
    """Unit white noise, and 10 dB from −10° to 20° or from all round, or 30 dB from 5°."""
    azimuths, power = {
        "a noisy sector": (torch.linspace(-10, 20, 31), 10.0),
        "diffuse noise": (torch.arange(0, 360, 2.0), 10.0),
        "an interferer": (torch.tensor([5.0]), 1000.0),
    }[colour]
    return model_covariance(ARRAY.steering(azimuths), power / len(azimuths))


def coloured(white: Tensor, colour: str) -> Tensor:
    return torch.linalg.cholesky(noise_covariance(colour)) @ white


def quantised(samples: Tensor, bits: int) -> Tensor:
    """Levels of ±1, and for two bits ±3 beyond one standard deviation."""
    parts = torch.view_as_real(samples)
    outer = parts.abs() > parts.std((-3, -2, -1), keepdim=True)
    return torch.view_as_complex(parts.sign() * (1 + 2 * outer * (bits == 2)))
