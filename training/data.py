"""Training data, simulated as it is needed."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._utils.tensors import whole_number
from ..geometry.arrays import SensorArray, frozen_copy
from ..simulation import ArrayFaults, RandomScenes
from ..simulation.trials import SimulatedTrials

TRAIN, VALIDATION, TEST, OUTSIDE = range(4)
HELD_OUT_BATCH = 500


class NumberedBatches(LightningDataModule):
    """Training batches that depend only on a seed and their number, so that a run can resume."""

    def __init__(self, batch_size: int, seed: int | None, num_workers: int) -> None:
        super().__init__()
        self.batch_size = whole_number(batch_size, "batch_size")
        self.seed = torch.initial_seed() if seed is None else whole_number(seed, "seed", 0)
        self.num_workers = whole_number(num_workers, "num_workers", 0)
        self.resumed_step = 0

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "step": self.trainer.global_step if self.trainer else 0}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed, self.resumed_step = state_dict["seed"], state_dict["step"]

    def _loader(self, batches: Dataset[Any], steps: int, *, fresh: bool) -> DataLoader[Any]:
        """`fresh` batches differ in each epoch and rank. Of the others, every rank gets all."""
        sampler, workers = _Steps(self, steps, fresh=fresh), self.num_workers * fresh
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=workers)


class SceneDataModule(NumberedBatches):
    """Batches of `Trials`: new ones for each training step, and fixed ones to validate and test.

    Each batch has a random stream of its own, fixed by the seed and its number. No two ranks,
    workers or epochs share one, and a resumed run goes on with the batches that were due.

    Args:
        array: the array to simulate, before any faults.
        scenes: the law of the sources.
        faults: how the true array differs from the nominal one.
        outside: changes to `scenes`, such as `{"power_spread_db": 10}`, for a second validation set
            outside the training range. `val_dataloader` then returns both loaders.
        snapshots: whether batches hold the snapshots too, for a network that takes them.
        batch_size: trials in a step, on each rank.
        steps_per_epoch: steps between validations.
        num_train_trials: if given, training draws its batches from this many fixed trials.
        num_validation_trials: these do not depend on `seed`.
        num_test_trials: nor do these.
        seed: of the training batches; by default PyTorch's, which `seed_everything` sets.
        num_workers: processes that simulate; 0 does it in the training process.
    """

    def __init__(
        self,
        array: SensorArray,
        scenes: RandomScenes,
        faults: ArrayFaults | None = None,
        *,
        outside: dict[str, Any] | None = None,
        snapshots: bool = False,
        batch_size: int = 256,
        steps_per_epoch: int = 100,
        num_train_trials: int | None = None,
        num_validation_trials: int = 1000,
        num_test_trials: int = 5000,
        seed: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        # A copy, so that what is being learned does not change the simulated array.
        self.array = frozen_copy(array)
        self.scenes, self.faults, self.snapshots = scenes, faults, snapshots
        self.outside = _changed(scenes, outside) if outside else None
        self.steps_per_epoch = whole_number(steps_per_epoch, "steps_per_epoch")
        if num_train_trials is not None:
            whole_number(num_train_trials, "num_train_trials")
        self.num_train_trials = num_train_trials
        self.num_validation_trials = whole_number(num_validation_trials, "num_validation_trials")
        self.num_test_trials = whole_number(num_test_trials, "num_test_trials")
        for each in filter(None, (scenes, self.outside)):
            each.draw(self.array, 1, faults=faults, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader[Any]:
        batches = _Batches(
            self, self.scenes, TRAIN, self.seed, self.batch_size, self.num_train_trials
        )
        return self._loader(batches, self.steps_per_epoch, fresh=True)

    def val_dataloader(self) -> Any:
        usual = self._held_out(self.scenes, VALIDATION, self.num_validation_trials)
        if self.outside is None:
            return usual
        return [usual, self._held_out(self.outside, OUTSIDE, self.num_validation_trials)]

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self.scenes, TEST, self.num_test_trials)

    def _held_out(self, scenes: RandomScenes, split: int, trials: int) -> DataLoader[Any]:
        batches = _Batches(self, scenes, split, 0, HELD_OUT_BATCH, trials)
        return self._loader(batches, math.ceil(trials / HELD_OUT_BATCH), fresh=False)


def _changed(scenes: RandomScenes, changes: dict[str, Any]) -> RandomScenes:
    known = [field.name for field in fields(scenes)]
    if unknown := sorted(set(changes) - set(known)):
        raise ValueError(f"outside has no key {unknown[0]!r}: use those of the scenes, {known}")
    values: dict[str, Any] = {
        key: tuple(each) if isinstance(each, list) else each for key, each in changes.items()
    }
    return replace(scenes, **values)


class _Batches(Dataset[SimulatedTrials]):
    """The batch of any number."""

    def __init__(
        self,
        data: SceneDataModule,
        scenes: RandomScenes,
        split: int,
        seed: int,
        size: int,
        total: int | None,
    ) -> None:
        self.array, self.scenes, self.faults = data.array, scenes, data.faults
        # A law of the user's own may not know this keyword.
        self.keywords = {"snapshots": True} if data.snapshots else {}
        self.split, self.seed, self.size, self.total = split, seed, size, total

    def __getitem__(self, index: int) -> SimulatedTrials:
        generator = self._generator(index + 1)
        if self.total is None:
            return self._draw(self.size, generator)
        if self.split != TRAIN:
            return self._draw(min(self.size, self.total - index * self.size), generator)
        chosen = torch.randint(self.total, (self.size,), generator=generator)
        return self._pool.map(lambda part: part[chosen])

    @cached_property
    def _pool(self) -> SimulatedTrials:
        assert self.total is not None
        return self._draw(self.total, self._generator(0))

    def _draw(self, trials: int, generator: torch.Generator) -> SimulatedTrials:
        return self.scenes.draw(
            self.array, trials, faults=self.faults, generator=generator, **self.keywords
        )

    def _generator(self, stream: int) -> torch.Generator:
        # PyTorch keeps 32 bits of a seed. Counting up from a hashed start never repeats one.
        start = np.random.SeedSequence([self.split, self.seed]).generate_state(1)[0]
        return torch.Generator().manual_seed((int(start) + stream) % 2**32)


class _Steps(DistributedSampler[int]):
    """The numbers of an epoch's batches. Lightning leaves a `DistributedSampler` as it is."""

    def __init__(self, data: NumberedBatches, steps: int, *, fresh: bool) -> None:
        trainer = self.trainer = data.trainer if fresh else None
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        super().__init__(range(steps * ranks), ranks, rank, shuffle=False)  # type: ignore[arg-type]
        self.data, self.fresh = data, fresh

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.total_size * self.fresh
        if self.trainer:
            # On resuming, the loader starts before Lightning has restored its own counts.
            step = self.trainer.global_step or self.data.resumed_step
            first = step * self.trainer.accumulate_grad_batches * self.num_replicas
        return (first + index for index in super().__iter__())
