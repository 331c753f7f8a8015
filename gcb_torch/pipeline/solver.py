"""From the statistics of blocks to `Bearings`: counting, estimating, and error bars."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.building import argument_names
from .._utils.messages import log, option
from .._utils.tensors import whole_number, working_device
from ..audio.gcb import AudioGCB
from ..bounds import standard_errors
from ..counting import DEFAULT_MOST, count_sources
from ..estimate import Status
from ..estimators.base.estimator import Estimator
from ..estimators.gcb import GCB
from ..geometry.arrays import SensorArray
from .bearings import Bearings
from .front_ends import Statistics, covariance_of, move
from .methods import build_estimator, build_grid, method_of
from .options import Options

_MOST_TALKERS = 4


class Solver:
    """Finds `num_sources` in each block, or as many as it counts there, up to `most_sources`."""

    def __init__(
        self,
        array: SensorArray,
        num_sources: int | None,
        num_snapshots: int | None,
        options: Options,
        *,
        model: Estimator | None,
        heading: float | None,
        num_blocks: int,
    ) -> None:
        if num_sources is not None and (options.count or options.max_sources):
            raise ValueError(
                f"{option('count')} and {option('max_sources')} are for counting; drop them, or "
                f"{option('num_sources')}"
            )
        if model is not None and not (
            num_sources is not None or options.count or options.max_sources
        ):
            num_sources = model.num_sources
            log.info(
                f"looking for the model's %d sources (see {option('num_sources')}, "
                f"{option('count')})",
                num_sources,
            )
        if num_sources is None and num_snapshots is None:
            raise ValueError(
                "counting the sources needs the number of snapshots behind the covariance: "
                f"pass {option('num_snapshots')}, or {option('num_sources')}"
            )
        if array.num_bins and options.count not in (None, "greedy"):
            raise ValueError(
                f"{option('count', options.count)} is for narrowband data; drop it for audio"
            )
        if options.count in ("mdl", "aic") and (num_snapshots or 0) < array.num_sensors:
            raise ValueError(
                f"{option('count', options.count)} needs as many snapshots as the "
                f"{array.num_sensors} "
                f"sensors, got {num_snapshots}: use {option('count', 'greedy')}"
            )

        self.array, self.num_sources, self.num_snapshots = array, num_sources, num_snapshots
        self.options, self.model, self.heading = options, model, heading
        self.device = working_device(options.device)
        self.most_sources = self._most_sources()
        self.grid = build_grid(array, options) if model is None else model.grid
        # Counts differ between batches, and an estimator's work grows with its largest one.
        self._estimator = functools.lru_cache(maxsize=3)(self._build)
        self._reached_limit = False
        method = method_of(options)
        if options.refine is None and method is not GCB and "refine" in argument_names(method):
            log.info(
                f"refining {method.__name__}'s peaks by likelihood; {option('refine', 'none')} "
                "gives its own"
            )
        # PyTorch has finished one block long before a kernel is loaded, let alone compiled.
        self._backend = "torch" if num_blocks == 1 and num_sources is not None else "auto"

    def solve(self, statistics: Statistics) -> Iterator[Bearings]:
        """The answer for each block of a batch."""
        statistics, spreads = move(statistics, self.device), None
        with torch.no_grad():
            counts = self._count(statistics)
            estimator = self._estimator(max(int(counts.max()), 1))
            estimate = estimator(*_arguments(estimator, statistics, counts))
            # The bound knows nothing of a room's echoes, or of the faults that a model has learned.
            ideal = isinstance(statistics, Tensor) and not _corrects_the_data(estimator)
            if self.num_snapshots is not None and ideal:
                errors = standard_errors(
                    covariance_of(statistics), self.array, estimate.angles, self.num_snapshots
                )
                spreads = np.atleast_3d(_doubles(errors))
        angles, found = np.atleast_3d(_doubles(estimate.angles)), estimate.found.numpy(force=True)
        powers, noise = _doubles(estimate.powers), estimate.noise_power.tolist()
        for item, status in enumerate(estimate.status.tolist()):
            azimuth, *elevation = angles[item, found[item]].T
            stds = [None, None] if spreads is None else [*spreads[item, found[item]].T, None]
            yield Bearings(
                azimuth=azimuth,
                elevation=elevation[0] if elevation else None,
                bearing=None if self.heading is None else (self.heading - azimuth).round(9) % 360,
                azimuth_std=stds[0],
                elevation_std=stds[1],
                power=powers[item, found[item]],
                noise_power=noise[item],
                status=Status(status),
            )

    @torch.no_grad()
    def spectrum(self, statistics: Statistics, num_found: int) -> np.ndarray:
        """The method's spectrum on `self.grid`, for a batch of one block."""
        count = self.num_sources or max(num_found, 1)
        estimator = self._estimator(count)
        arguments = _arguments(estimator, move(statistics, self.device), torch.tensor(count))
        return _doubles(estimator.spectrum(*arguments)[0])

    def _most_sources(self) -> int:
        sensors = self.array.num_sensors
        limit = sensors - 1 if self.model is None else self.model.num_sources
        asked = self.options.max_sources
        if self.num_sources is not None:
            asked = whole_number(self.num_sources, option("num_sources"))
        if asked is not None and asked > limit:
            what = f"{sensors} sensors" if self.model is None else "the model"
            raise ValueError(f"{what} can find at most {limit} source(s), not {asked}")
        return asked or min(limit, _MOST_TALKERS if self.array.num_bins else DEFAULT_MOST)

    def _build(self, num_sources: int) -> Estimator:
        if self.model is not None:
            return self.model.to(self.device)
        return build_estimator(
            self.array, num_sources, self.grid, self.options, self.num_snapshots, self._backend
        )

    @functools.cached_property
    def _talker_counter(self) -> AudioGCB:
        return AudioGCB(self.array, self.most_sources, grid=self.grid)

    def _count(self, statistics: Statistics) -> Tensor:
        if self.num_sources is not None:
            return torch.tensor(self.num_sources)
        if isinstance(statistics, Tensor):
            assert self.num_snapshots is not None
            counts = count_sources(
                statistics,
                self.array,
                self.num_snapshots,
                criterion=self.options.count or "greedy",
                max_sources=self.most_sources,
                grid=self.grid,
            )
        else:
            counts = self._talker_counter.count(statistics)
        if not self._reached_limit and counts.max() == self.most_sources:
            self._reached_limit = True
            log.info(
                "the count reached its limit of %d: there may be more sources (see "
                f"{option('max_sources')}), "
                f"or echoes and calibration errors look like them (pass {option('num_sources')})",
                self.most_sources,
            )
        return counts


def _arguments(
    estimator: Estimator, statistics: Statistics, counts: Tensor
) -> tuple[Any, Tensor | None]:
    data = statistics if isinstance(estimator, AudioGCB) else covariance_of(statistics)
    return data, None if (counts == estimator.num_sources).all() else counts


def _corrects_the_data(estimator: Estimator) -> bool:
    return any(getattr(estimator, part, None) for part in ("weighting", "front", "between"))


def _doubles(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
