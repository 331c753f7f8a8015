"""Trials of which only the data and the angles are known: a user's batches, and stored files."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._utils.devices import on_host
from .._utils.tensors import as_complex, as_real, as_tensor, whole_number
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
    """The fields of `simulation.Trials` that measured data have too.

    Attributes:
        angles: `(B, 0)` for trials with no labels.
        num_sources: −1 where a file with no labels does not say.
        snapshots: `(B, [F,] N, L)`, if they are known.
        inputs: `(B, ...)` by name, whatever else a batch holds for each trial.
    """

    covariance: Tensor
    angles: Tensor
    num_sources: Tensor
    snapshots: Tensor | None = None
    inputs: dict[str, Tensor] | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "LabelledTrials":
        """The trials with a function applied to each tensor."""
        return pytree.tree_map_only(Tensor, function, self)


AnyTrials = SimulatedTrials | LabelledTrials


def as_trials(batch: Any, num_bins: int | None, num_sources: int = 0) -> AnyTrials:
    """A loader's batch: trials, the data, `(data, angles)`, or a dictionary of these and more.

    Trials with no angles have the batch's `num_sources`, or else the given one.
    """
    if isinstance(batch, LabelledTrials) and not batch.angles.shape[1]:
        return batch._replace(
            num_sources=batch.num_sources.where(batch.num_sources >= 0, num_sources)
        )
    if isinstance(batch, AnyTrials):
        return batch
    batch = [batch] if isinstance(batch, Tensor) else batch
    if isinstance(batch, tuple | list) and len(batch) in (1, 2):
        batch = dict(zip(("snapshots", "angles"), batch, strict=False))
    named = dict(batch) if isinstance(batch, Mapping) else {}
    given = [named.pop(name) for name in ("covariance", "snapshots") if name in named]
    if not given:
        raise TypeError(
            "a batch must be snapshots or covariances, a pair of those and angles, or a dictionary "
            "with 'snapshots' or 'covariance', and any 'angles' and side inputs"
        )
    data, last = (as_complex(each, "the batch's data") for each in (given[0], given[-1]))
    unlabelled = data.real.new_empty((*data.shape[:1], 0))
    angles = as_real(named.pop("angles", unlabelled), "the batch's angles")
    angles = angles.unsqueeze(-1) if angles.ndim == 1 else angles
    if data.ndim != 3 + bool(num_bins) or angles.shape[:1] != data.shape[:1]:
        raise ValueError(
            f"a batch must hold complex (B, {'F, ' * bool(num_bins)}N, L) snapshots or covariances "
            f"and (B, K) angles, got {tuple(data.shape)} and {tuple(angles.shape)}"
        )
    _check_angles(angles, "the batch's angles")
    if _are_covariances(data):
        trials = _labelled(data, angles)._replace(snapshots=last if len(given) > 1 else None)
    else:
        trials = _labelled(sample_covariance(data), angles)._replace(snapshots=data)
    counts = as_tensor(named.pop("num_sources", num_sources), "the batch's num_sources")
    if not angles.shape[1]:
        trials = trials._replace(num_sources=counts.to(data.device).expand(len(data)))
    inputs = {
        name: values
        for name, values in named.items()
        if isinstance(values, Tensor) and values.shape[:1] == data.shape[:1]
    }
    return trials._replace(inputs=inputs)


class StoredTrials:
    """The trials of a file, split at random into parts, and read as they are needed.

    Args:
        array: the sensors that recorded them.
        path: a .npz, .mat, .pt or HDF5 file.
        variable: the name of the snapshots or covariances, where the file leaves a doubt.
        labels: the same for the angles.
        labelled: false for a file with no angles.
        snapshots: whether to read the snapshots beside their covariances.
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
        labelled: bool = True,
        snapshots: bool = False,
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
        self._opening = (self.path, array.num_sensors, array.num_bins, variable, labels, labelled)
        self.angles = torch.from_numpy(self._file.angles)
        _check_angles(self.angles, f"the angles in {self.path}")
        self.max_sources, count = self.angles.shape[1], len(self.angles)
        self._step = max(READ_NUMBERS * count // max(self._file.data.size, 1), 1)
        first = torch.from_numpy(self._file.read(0, self._step))
        #: L, or None for a file of covariances.
        self.num_snapshots = None if _are_covariances(first) else first.shape[-1]
        if snapshots and self.num_snapshots is None:
            raise ValueError(f"{self.path} holds covariances, but snapshots were asked for")
        self.snapshots = snapshots
        self._fits = count * (array.num_bins or 1) * array.num_sensors**2 <= KEPT_NUMBERS

        order = np.random.default_rng(whole_number(split_seed, "split_seed", 0)).permutation(count)
        sizes = [math.ceil(round(share * count, 6)) for share in (test_share, validation_share)]
        test, validation, train = map(np.sort, np.split(order, np.cumsum(sizes)))
        #: The rising numbers of each part's trials.
        self.parts = {"all": np.arange(count), "train": train, "validation": validation}
        self.parts["test"] = test

    def read(self, numbers: np.ndarray) -> LabelledTrials:
        """The trials with these numbers, in the file's precision."""
        angles = self.angles[numbers]
        if self.snapshots:
            samples = torch.cat(list(self._runs(numbers)))
            return _labelled(sample_covariance(samples), angles)._replace(snapshots=samples)
        return _labelled(self._kept[numbers] if self._fits else self._covariances(numbers), angles)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_file"}

    @cached_property
    def _file(self) -> DatasetFile:
        return open_dataset(*self._opening)

    @cached_property
    def _kept(self) -> Tensor:
        return self._covariances(self.parts["all"])

    def _covariances(self, numbers: np.ndarray) -> Tensor:
        """Snapshots become covariances before more are read."""
        runs = self._runs(numbers)
        return torch.cat(list(runs if self.num_snapshots is None else map(sample_covariance, runs)))

    def _runs(self, numbers: np.ndarray) -> Iterator[Tensor]:
        """The data of these trials, of which consecutive ones are read together."""
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
            for start in run[:: self._step].tolist():
                stop = min(start + self._step, int(run[-1]) + 1)
                data = torch.from_numpy(self._file.read(start, stop))
                yield data.conj_physical() if self.conjugate else data


def _labelled(covariance: Tensor, angles: Tensor) -> LabelledTrials:
    counts = torch.atleast_3d(angles).isfinite().all(-1).sum(-1)
    return LabelledTrials(covariance, angles, counts if angles.shape[1] else counts - 1)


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
