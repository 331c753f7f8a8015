"""Random scenes on arrays with gain and phase errors, for benchmarks and tests."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import gcb_torch as gt
from gcb_torch.simulation import ArrayFaults, simulate_covariance

# Neighbours on the circles are 0.42 to 0.49 wavelengths apart.
ARRAYS = {
    "line of 4": gt.ULA(4),
    "line of 8": gt.ULA(8),
    "line of 20": gt.ULA(20),
    "circle of 4": gt.UCA(4, 0.3),
    "circle of 5": gt.UCA(5, 0.42),
    "circle of 8": gt.UCA(8, 0.6),
    "circle of 20": gt.UCA(20, 1.5),
}
# Each source's SNR in dB, and whether they are coherent.
SOURCES = {
    "noise alone": ([], False),
    "10 dB": ([10], False),
    "5 and 5 dB": ([5, 5], False),
    "40 and 0 dB": ([40, 0], False),
    "45, 25 and 5 dB": ([45, 25, 5], False),
    "coherent, 20 and 14 dB": ([20, 14], True),
}
SNAPSHOTS = (100, 1000, 20000)


@dataclass(frozen=True)
class Trials:
    """`(B, N, N)` covariances, and the `(B, K)` azimuths of their sources in the order given."""

    covariance: Tensor
    angles: Tensor
    beamwidth: float


def draw(
    array: gt.SensorArray,
    decibels: list[float],
    coherent: bool,
    snapshots: int,
    trials: int,
    *,
    errors: float = 1.0,
    seed: int = 0,
) -> Trials:
    """Sources at least a beamwidth apart, with `errors` times 0.5 dB and 5° on each sensor.

    Each trial has its own errors. They act on the signal alone in the even trials, and on the
    signal and the noise alike in the odd ones.
    """
    generator = torch.Generator().manual_seed(seed)
    count, is_line = len(decibels), array.is_uniform_line()
    aperture = float(torch.pdist(array.positions).max()) + 0.5
    beamwidth = math.degrees(1 / aperture)
    span = 120.0 if is_line else 360.0 - beamwidth
    free = span - (count - 1) * beamwidth
    angles = free * torch.rand(trials, count, generator=generator).double().sort().values
    angles += beamwidth * torch.arange(count) - span / 2
    angles = angles.gather(1, torch.rand(trials, count, generator=generator).argsort())

    faults = ArrayFaults(gain_db=0.5 * errors, phase_deg=5 * errors, seed=None)
    faulty = faults.draw(array, batch_shape=(trials,), generator=generator)
    phases = torch.exp(2j * math.pi * torch.rand(trials, count, 1, generator=generator).double())
    covariance = simulate_covariance(
        faulty.steering(angles),
        10 ** (torch.tensor(decibels, dtype=torch.float64) / 10),
        snapshots,
        noise_power=faulty.gains.abs() ** (2 * (torch.arange(trials) % 2)[:, None]),
        correlation=phases @ phases.mH if coherent else None,
        generator=generator,
    )
    return Trials(covariance.to(torch.complex64), angles, beamwidth)
