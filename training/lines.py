"""What trains one score for uniform lines of all sizes: a mixture of scenes, and their loss."""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from .._utils.tensors import whole_number
from ..estimators.cyclic import CyclicGCB
from ..geometry.arrays import ULA, SensorArray
from ..geometry.grids import AzimuthGrid
from ..simulation import ArrayFaults, RandomScenes
from .data import NumberedBatches
from .picks import pick_loss

# Trials that are simulated in one call, and so share their law.
GROUP_SIZE = 64
# The sectors that the score is trained on reach this many degrees to each side.
SECTORS = (30.0, 60.0, 60.0, 90.0, 90.0)


class MixtureDataModule(NumberedBatches):
    """Batches from a fixed set of trials, whose laws take one choice from each of some factors.

    Args:
        array: the array to simulate, before any faults.
        factors: lists of choices. A choice holds keys of `RandomScenes` and of `ArrayFaults`, and
            replaces those of earlier factors. Each trial has faults of its own.
        batch_size: trials in a step, on each rank.
        steps_per_epoch: steps between validations.
        num_train_trials: these are held in memory.
        num_validation_trials: these do not depend on `seed`.
        seed: of the training trials; by default PyTorch's, which `seed_everything` sets.
    """

    def __init__(
        self,
        array: SensorArray,
        factors: list[list[dict[str, Any]]],
        *,
        batch_size: int = 128,
        steps_per_epoch: int = 1000,
        num_train_trials: int = 100_000,
        num_validation_trials: int = 1000,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, seed, 0)
        self.array, self.factors = array, factors
        self.steps_per_epoch = whole_number(steps_per_epoch, "steps_per_epoch")
        self.num_train_trials = whole_number(num_train_trials, "num_train_trials")
        self.num_validation_trials = whole_number(num_validation_trials, "num_validation_trials")

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(_Samples(self), self.steps_per_epoch, fresh=True)

    def val_dataloader(self) -> DataLoader[Any]:
        trials: Any = [self.draw(self.num_validation_trials, 0)]
        return self._loader(trials, 1, fresh=False)

    def draw(self, num_trials: int, seed: int) -> dict[str, Tensor]:
        """The `covariance` and the `angles` of so many trials."""
        generator, covariances = torch.Generator().manual_seed(seed), []
        angles: list[Tensor] = []
        fault_keys = {field.name for field in fields(ArrayFaults)}
        for start in range(0, num_trials, GROUP_SIZE):
            keys: dict[str, Any] = {"seed": None}
            for choices in self.factors:
                keys |= choices[int(torch.randint(len(choices), (), generator=generator))]
            faults = ArrayFaults(**{key: keys.pop(key) for key in fault_keys & set(keys)})
            size = min(GROUP_SIZE, num_trials - start)
            trials = RandomScenes(**keys).draw(self.array, size, faults=faults, generator=generator)
            covariances.append(trials.covariance)
            angles += trials.angles.unbind()
        padded = nn.utils.rnn.pad_sequence(angles, batch_first=True, padding_value=math.nan)
        return {"covariance": torch.cat(covariances), "angles": padded}


class _Samples(Dataset[dict[str, Tensor]]):
    """The batch of any number."""

    def __init__(self, data: MixtureDataModule) -> None:
        self.data = data

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        data = self.data
        generator = torch.Generator().manual_seed(hash((data.seed, index)) % 2**32)
        chosen = torch.randint(data.num_train_trials, (data.batch_size,), generator=generator)
        return {name: values[chosen] for name, values in self._pool.items()}

    @cached_property
    def _pool(self) -> dict[str, Tensor]:
        return self.data.draw(self.data.num_train_trials, self.data.seed + 1)


class AnyLineLoss:
    """`pick_loss` on a random part of a half-wavelength line, in a random sector.

    Some neighbouring sensors of a line are a shorter line, and a phase ramp moves a scene along
    sin θ. So trials on the longest line serve all the `line_sizes` of the model's score.
    """

    def __init__(self) -> None:
        self._estimators: dict[tuple[nn.Module, int, float], CyclicGCB] = {}

    def __call__(self, model: nn.Module, trials: Any) -> Tensor:
        score, longest = getattr(model, "score", None), getattr(model, "array", None)
        sizes: Sequence[int] = getattr(score, "line_sizes", None) or ()
        if not (
            sizes and isinstance(longest, ULA) and (longest.n, longest.spacing) == (sizes[1], 0.5)
        ):
            raise ValueError(
                "AnyLineLoss needs a CyclicGCB whose LearnedScore has line_sizes, on a "
                "half-wavelength ULA of the largest of those"
            )
        assert score is not None
        # Short lines come more often, since they differ more from one another.
        size = int(sizes[0] * ((sizes[1] + 1) / sizes[0]) ** float(torch.rand(())))
        first = int(torch.randint(sizes[1] - size + 1, ()))
        sector = SECTORS[int(torch.randint(len(SECTORS), ()))]
        if (key := (score, size, sector)) not in self._estimators:
            grid = AzimuthGrid(-sector, sector, 0.5)
            self._estimators[key] = CyclicGCB(ULA(size), 1, score=score, grid=grid)

        sines, edge = trials.angles.deg2rad().sin(), math.sin(math.radians(sector))
        least = -edge - sines.nan_to_num(1).amin(1, keepdim=True)
        most = edge - sines.nan_to_num(-1).amax(1, keepdim=True)
        shift = torch.lerp(least, most, torch.rand_like(least))
        ramp = (-1j * math.pi * shift * torch.arange(size, device=shift.device)).exp()
        part = trials.covariance[:, first : first + size, first : first + size]
        part = part * ramp.unsqueeze(2) * ramp.conj().unsqueeze(1)
        angles = (sines + shift).clamp(-1, 1).asin().rad2deg()
        fits = (least <= most)[:, 0]
        return pick_loss(self._estimators[key], part[fits], angles[fits])
