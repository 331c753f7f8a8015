"""Training data from a file."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from .._utils.tensors import whole_number
from ..evaluation.datasets import LabelledTrials, StoredTrials
from ..geometry.arrays import SensorArray, frozen_copy
from .data import HELD_OUT_BATCH, NumberedBatches


class StoredDataModule(NumberedBatches):
    """The trials of a file, split at random for training, validation and testing.

    The file holds complex `snapshots` as `(B, N, L)` or `covariance` as `(B, N, N)`, with an axis
    of F bins after B for a wideband array. It also holds `angles` as `(B, K)` or `(B, K, 2)`
    degrees, with NaN where a trial has fewer sources. The trials may be the last axis instead, as
    in MATLAB. Batches are complex64 covariances, and a large file is read one batch at a time.

    Args:
        array: the sensors that recorded the trials.
        path: a .npz, .mat, .pt or HDF5 file.
        test_path: a file to test on, in place of a share of `path`. Use one where trials are not
            independent, such as blocks of one recording.
        variable: the name of the snapshots or covariances, where the file leaves a doubt.
        labels: the same for the angles.
        labelled: false for a file with no angles, and a loss that needs none.
        snapshots: whether batches hold the snapshots too, for a network that takes them.
        conjugate: whether the data have the opposite phase sign to this package's.
        validation_share: of the trials.
        test_share: of the trials.
        split_seed: decides which trials go to which part.
        batch_size: trials in a step, on each rank.
        steps_per_epoch: steps between validations; by default, one pass through the trials.
        seed: of the order of the training trials; by default PyTorch's.
        num_workers: processes that read; 0 does it in the training process.
    """

    def __init__(
        self,
        array: SensorArray,
        path: str | Path,
        *,
        test_path: str | Path | None = None,
        variable: str | None = None,
        labels: str | None = None,
        labelled: bool = True,
        snapshots: bool = False,
        conjugate: bool = False,
        validation_share: float = 0.1,
        test_share: float = 0.1,
        split_seed: int = 0,
        batch_size: int = 256,
        steps_per_epoch: int | None = None,
        seed: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        if steps_per_epoch is not None:
            whole_number(steps_per_epoch, "steps_per_epoch")
        self.array, self.steps_per_epoch = frozen_copy(array), steps_per_epoch
        reading: dict[str, Any] = {"variable": variable, "labels": labels, "conjugate": conjugate}
        reading |= {"labelled": labelled, "snapshots": snapshots}
        self._trials = StoredTrials(
            array,
            path,
            validation_share=validation_share,
            test_share=0 if test_path else test_share,
            split_seed=split_seed,
            **reading,
        )
        self._test = StoredTrials(array, test_path, **reading) if test_path else None
        if not len(self._trials.parts["train"]):
            raise ValueError(f"{path} has too few trials to leave any for training")

    def train_dataloader(self) -> DataLoader[Any]:
        count, ranks = len(self._trials.parts["train"]), getattr(self.trainer, "world_size", 1)
        steps = self.steps_per_epoch or math.ceil(count / (self.batch_size * ranks))
        batches = _Batches(self._trials, "train", min(self.batch_size, count), self.seed)
        return self._loader(batches, steps, fresh=True)

    def val_dataloader(self) -> DataLoader[Any] | list[Any]:
        return self._held_out(self._trials, "validation")

    def test_dataloader(self) -> DataLoader[Any] | list[Any]:
        return self._held_out(self._test or self._trials, "all" if self._test else "test")

    def _held_out(self, trials: StoredTrials, part: str) -> DataLoader[Any] | list[Any]:
        steps = math.ceil(len(trials.parts[part]) / HELD_OUT_BATCH)
        batches = _Batches(trials, part, HELD_OUT_BATCH, None)
        return self._loader(batches, steps, fresh=False) if steps else []


class _Batches(Dataset[LabelledTrials]):
    """The batch of any number. With a seed, they go through the part again and again, shuffled."""

    def __init__(self, trials: StoredTrials, part: str, size: int, seed: int | None) -> None:
        self.trials, self.numbers, self.size, self.seed = trials, trials.parts[part], size, seed

    def __getitem__(self, index: int) -> LabelledTrials:
        start, count = index * self.size, len(self.numbers)
        if self.seed is None:
            chosen = self.numbers[start : start + self.size]
        else:
            turn, start = divmod(start, count)
            first = _order(count, self.seed, turn)[start : start + self.size]
            rest = _order(count, self.seed, turn + 1)[: self.size - len(first)]
            chosen = np.sort(self.numbers[np.concatenate([first, rest])])
        trials = self.trials.read(chosen)
        trials = trials.map(lambda part: part.to(torch.complex64) if part.is_complex() else part)
        return trials._replace(angles=trials.angles.float())


@lru_cache(maxsize=2)
def _order(count: int, seed: int, turn: int) -> np.ndarray:
    return np.random.default_rng([seed, turn]).permutation(count)
