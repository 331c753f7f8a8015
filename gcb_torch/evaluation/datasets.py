"""Trials of which only the data and the angles are known: a user's batches, and stored files."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import on_host
from .._utils.tensors import as_complex, as_real, whole_number
from ..covariance import sample_covariance
from ..estimate import Status
from ..geometry.arrays import SensorArray
from ..readers.formats.datasets import DatasetFile, open_dataset
from ..search.screening import screen
from ..simulation.trials import SimulatedTrials

Part = Literal["all", "train", "validation", "test"]
# The most numbers in covariances that are kept in memory, and in one read from a file.
KEPT_NUMBERS, READ_NUMBERS = 2**24, 2**21
# Fewer angles than this may well all lie within ±2π degrees.
RADIAN_EVIDENCE = 16


class LabelledTrials(NamedTuple):
    """The fields of `simulation.Trials` that measured data have too."""

    covariance: Tensor
    angles: Tensor
    num_sources: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "LabelledTrials":
        """The trials with a function applied to each tensor."""
        return LabelledTrials(*map(function, self))


AnyTrials = SimulatedTrials | LabelledTrials


def as_trials(batch: Any, num_bins: int | None) -> AnyTrials:
    """A loader's batch: trials, `(data, angles)`, or a dictionary with `angles` and the data."""
    if isinstance(batch, AnyTrials):
        return batch
    if isinstance(batch, Mapping):
        names = [name for name in ("covariance", "snapshots") if name in batch][:1]
        batch = [batch[name] for name in (*names, "angles") if name in batch]
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(
            "a batch must be a pair (snapshots or covariances, angles), or a dictionary with "
            "'angles' and either 'snapshots' or 'covariance'"
        )
    data, angles = as_complex(batch[0], "the batch's data"), as_real(batch[1], "the batch's angles")
    angles = angles.unsqueeze(-1) if angles.ndim == 1 else angles
    if data.ndim != 3 + bool(num_bins) or angles.shape[:1] != data.shape[:1]:
        raise ValueError(
            f"a batch must hold complex (B, {'F, ' * bool(num_bins)}N, L) snapshots or covariances "
            f"and (B, K) angles, got {tuple(data.shape)} and {tuple(angles.shape)}"
        )
    _check_angles(angles, "the batch's angles")
    return _labelled(data if _are_covariances(data) else sample_covariance(data), angles)


class StoredTrials:
    """The trials of a file, split at random into parts, and read as they are needed.

    Args:
        array: the sensors that recorded them.
        path: a .npz, .mat, .pt or HDF5 file.
        variable: the name of the snapshots or covariances, where the file leaves a doubt.
        labels: the same for the angles.
        conjugate: whether the data have the opposite phase sign to this package's.
        validation_share: of the trials.
        test_share: of the trials.
        split_seed: decides which trials go to which part.
    """

    def __init__(
        self,
        array: SensorArray,
        path: str | Path,
        *,
        variable: str | None = None,
        labels: str | None = None,
        conjugate: bool = False,
        validation_share: float = 0.1,
        test_share: float = 0.1,
        split_seed: int = 0,
    ) -> None:
        if not (validation_share >= 0 and test_share >= 0 and validation_share + test_share < 1):
            raise ValueError(
                "validation_share and test_share must not be negative, and must leave trials to "
                f"train on, got {validation_share} and {test_share}"
            )
        self.path, self.conjugate = Path(path).expanduser(), conjugate
        self._opening = (self.path, array.num_sensors, array.num_bins, variable, labels)
        self.angles = torch.from_numpy(self._file.angles)
        _check_angles(self.angles, f"the angles in {self.path}")
        self.max_sources, count = self.angles.shape[1], len(self.angles)
        self._step = max(READ_NUMBERS * count // max(self._file.data.size, 1), 1)
        first = torch.from_numpy(self._file.read(0, self._step))
        #: L, or None for a file of covariances.
        self.num_snapshots = None if _are_covariances(first) else first.shape[-1]
        self._fits = count * (array.num_bins or 1) * array.num_sensors**2 <= KEPT_NUMBERS

        order = np.random.default_rng(whole_number(split_seed, "split_seed", 0)).permutation(count)
        sizes = [math.ceil(round(share * count, 6)) for share in (test_share, validation_share)]
        test, validation, train = map(np.sort, np.split(order, np.cumsum(sizes)))
        #: The rising numbers of each part's trials.
        self.parts = {"all": np.arange(count), "train": train, "validation": validation}
        self.parts["test"] = test

    def read(self, numbers: np.ndarray) -> LabelledTrials:
        """The trials with these numbers, in the file's precision."""
        covariance = self._kept[numbers] if self._fits else self._covariances(numbers)
        return _labelled(covariance, self.angles[numbers])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_file"}

    @cached_property
    def _file(self) -> DatasetFile:
        return open_dataset(*self._opening)

    @cached_property
    def _kept(self) -> Tensor:
        return self._covariances(self.parts["all"])

    def _covariances(self, numbers: np.ndarray) -> Tensor:
        """Consecutive trials are read together, and become covariances before more are read."""
        parts = []
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
            for start in run[:: self._step].tolist():
                stop = min(start + self._step, int(run[-1]) + 1)
                data = torch.from_numpy(self._file.read(start, stop))
                parts.append(data if self.num_snapshots is None else sample_covariance(data))
        covariance = torch.cat(parts)
        return covariance.conj_physical() if self.conjugate else covariance


def _labelled(covariance: Tensor, angles: Tensor) -> LabelledTrials:
    return LabelledTrials(covariance, angles, torch.atleast_3d(angles).isfinite().all(-1).sum(-1))


def _are_covariances(data: Tensor) -> bool:
    """Square data are snapshots only if they show it: some are not Hermitian, and none is."""
    if data.shape[-1] != data.shape[-2]:
        return False
    status = screen(data.reshape(-1, 1, *data.shape[-2:]))[2]
    return bool((status == Status.OK).any() | (status != Status.NOT_HERMITIAN).all())


def _check_angles(angles: Tensor, name: str) -> None:
    if angles.shape[2:] not in ((), (2,)):
        raise ValueError(f"{name} must be (B, K) or (B, K, 2) degrees, got {tuple(angles.shape)}")
    if on_host(angles):
        known = angles[angles.isfinite()].abs()
        if len(known) >= RADIAN_EVIDENCE and 0 < known.max() <= 2 * math.pi:
            warnings.warn(f"{name} look like radians, but are taken as degrees", stacklevel=3)
