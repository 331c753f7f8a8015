"""Arrays that are not what their drawing says: x = C G A(p + δp) s + n, with uneven noise."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import TensorLike, whole_number
from ..geometry.angles import stack_angles, unit_vectors
from ..geometry.arrays import SensorArray


@dataclass(frozen=True)
class FaultyArray:
    """One draw of `ArrayFaults`, in double precision. Leading axes are the trials', if any.

    Attributes:
        array: the nominal array. All bins of a wideband one have the same faults.
        gains: `(..., N)` complex G.
        displacements: `(..., N, 3)` δp in wavelengths (the shortest, of several), or None.
        coupling: `(..., N, N)` C, or None.
        noise_power: `(..., N)` of each sensor; 1 for a sound one.
    """

    array: SensorArray
    gains: Tensor
    displacements: Tensor | None
    coupling: Tensor | None
    noise_power: Tensor

    def steering(
        self, angles: TensorLike, elevation: TensorLike | None = None, **extra: Any
    ) -> Tensor:
        """The true steering vectors, with the arguments and the shape of the array's own."""
        nominal = self.array.steering(angles, elevation, **extra).detach()
        vectors = nominal if self.array.num_bins else nominal.unsqueeze(-3)
        vectors = vectors * self.gains.to(vectors)[..., None, :, None]
        if self.displacements is not None:
            towards = unit_vectors(stack_angles(angles, elevation))
            lengths = self.array.wavelength.detach().to(towards).reshape(-1, 1, 1)
            turns = (self.displacements.to(towards) @ towards.mT).unsqueeze(-3)
            vectors = vectors * (2j * math.pi * turns * (lengths.min() / lengths)).exp()
        if self.coupling is not None:
            vectors = self.coupling.to(vectors).unsqueeze(-3) @ vectors
        return vectors if self.array.num_bins else vectors.squeeze(-3)


@dataclass(frozen=True, kw_only=True)
class ArrayFaults:
    """The sizes of an array's errors. All are Gaussian and independent, and none is on by default.

    Attributes:
        gain_db: standard deviation of each sensor's gain. It scales the signal, not the noise.
        phase_deg: standard deviation of its phase.
        position: standard deviation of its position along x, y and z, in wavelengths.
        coupling: magnitude of the mutual coupling between the closest sensors. It falls with the
            square of the distance, and each pair has a uniform random phase.
        noise_db: standard deviation of each sensor's noise power.
        noisy_sensors: how many sensors, chosen at random, have `excess_noise_db` more noise.
        excess_noise_db: see `noisy_sensors`.
        seed: which faulty array this is, the same in every trial. None gives each trial its own.
    """

    gain_db: float = 0.0
    phase_deg: float = 0.0
    position: float = 0.0
    coupling: float = 0.0
    noise_db: float = 0.0
    noisy_sensors: int = 0
    excess_noise_db: float = 20.0
    seed: int | None = 0

    def __post_init__(self) -> None:
        for name in ("gain_db", "phase_deg", "position", "coupling", "noise_db", "excess_noise_db"):
            size = getattr(self, name)
            if not 0 <= size < math.inf:
                raise ValueError(f"{name} must be finite and not negative, got {size}")
        whole_number(self.noisy_sensors, "noisy_sensors", 0)
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)

    def draw(
        self,
        array: SensorArray,
        *,
        batch_shape: tuple[int, ...] = (),
        generator: torch.Generator | None = None,
    ) -> FaultyArray:
        """The array with these faults, on the CPU.

        `batch_shape` and `generator` are those of the trials, and count only if `seed` is None.
        """
        if self.noisy_sensors > array.num_sensors:
            raise ValueError(
                f"noisy_sensors must be at most the array's {array.num_sensors} sensors, "
                f"got {self.noisy_sensors}"
            )
        if self.seed is not None:
            batch_shape, generator = (), torch.Generator().manual_seed(self.seed)
        shape = (*batch_shape, array.num_sensors)

        # These are drawn whether they are on or not, so that one fault never changes another.
        normal = torch.randn((*shape, 7), dtype=torch.float64, generator=generator)
        gain, phase, noise, lottery = normal[..., :4].unbind(-1)
        gains = torch.polar(10 ** (gain * self.gain_db / 20), (phase * self.phase_deg).deg2rad())
        noisy = lottery.argsort(-1).argsort(-1) < self.noisy_sensors
        noise_power = 10 ** ((noise * self.noise_db + noisy * self.excess_noise_db) / 10)
        displacements = normal[..., 4:] * self.position if self.position else None
        coupling = self._coupling(array, shape, generator) if self.coupling else None
        return FaultyArray(array, gains, displacements, coupling, noise_power)

    def _coupling(
        self, array: SensorArray, shape: tuple[int, ...], generator: torch.Generator | None
    ) -> Tensor:
        positions = array.positions.detach().cpu().double()
        distances = (positions - positions.unsqueeze(1)).norm(dim=-1)
        if not distances.any():
            raise ValueError("coupling falls with distance: give the array its sensors' positions")
        closest = distances[distances > 0].min()
        magnitudes = self.coupling * (closest / distances.clamp_min(closest)).square()
        turns = torch.rand((*shape, shape[-1]), dtype=torch.float64, generator=generator)
        upper = (magnitudes * (2j * math.pi * turns).exp()).triu(1)
        return upper + upper.mT + torch.eye(shape[-1])
