"""From the statistics of blocks to `Bearings`: counting, estimating and assessing."""

import functools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._utils.building import argument_names, construct
from .._utils.devices import working_device
from .._utils.messages import log, option
from .._utils.tensors import whole_number
from ..audio.assessment import assess_sound
from ..audio.gcb import AudioGCB
from ..audio.onsets import SoundSummary
from ..counting import DEFAULT_MOST, Counter, source_test
from ..estimate import Estimate
from ..estimators.base.estimator import Estimator
from ..estimators.gcb import GCB
from ..evaluation.assessment import Assessment, assess_with
from ..geometry.arrays import SensorArray
from ..refinement.detection import SourceTest
from ..refinement.parabolic import ParabolicRefinement
from ..search.tables import SearchSpace
from .bearings import Bearings, bearings_of
from .fit import FitMonitor
from .methods import build_estimator, build_grid, method_of
from .options import Options
from .statistics import Statistics, covariance_of, move

_MOST_TALKERS, _MOST_ONSET_SOURCES = 4, 8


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
        self._listener_answers = (
            bool(array.num_bins) and model is None and method_of(options) is GCB
        )
        self.most_sources = self._most_sources()
        self._space = (
            SearchSpace(array, build_grid(array, options)) if model is None else model._space
        )
        self.grid = self._space.grid
        # Counts differ between batches, and an estimator's work grows with its largest one.
        self._estimator = functools.lru_cache(maxsize=3)(self._build)
        self._reached_limit = False
        method = method_of(options)
        if options.refine is None and method is not GCB and "refine" in argument_names(method):
            log.info(
                f"refining {method.__name__}'s peaks by likelihood; {option('refine', 'none')} "
                "gives its own"
            )
        if options.calibration_error is None:
            log.info(
                "assuming an ordinary real array, with errors of about 0.5 dB and 5° (see "
                f"{option('calibration_error')})"
            )
        # PyTorch has finished one block long before a kernel is loaded, let alone compiled.
        self._backend = "torch" if num_blocks == 1 else "auto"
        #: How many independent snapshots one snapshot is worth, or None if that is unknown.
        self.independence: float | None = 1.0
        # Counting finds directions as it goes, and these are the default method's.
        self._counts_and_finds = (
            (num_sources, model, options.refine) == (None, None, None)
            and options.count in (None, "greedy")
            and method is GCB
        )

    @torch.no_grad()
    def solve(self, statistics: Statistics, monitor: FitMonitor) -> Iterator[Bearings]:
        """The answer for each block of a batch."""
        statistics = move(statistics, self.device)
        if not isinstance(statistics, Tensor):
            monitor.add_sound(statistics.covariance)
            return bearings_of(*self._solve_sound(statistics), self.heading)
        if self._counts_and_finds:
            estimate = self._counter.find(statistics, self._test())
            self._note_limit(estimate.found.sum(-1))
        else:
            estimate = self._estimate(statistics)
        # Judging an answer must see all the sources, however few were asked for.
        counted = self._counts_and_finds and self._counter.limit == self._counter.num_sources
        assessment = assess_with(self._counter, statistics, estimate, self._test(), counted=counted)
        monitor.add(assessment)
        return bearings_of(estimate, assessment, self.heading)

    @torch.no_grad()
    def spectrum(self, statistics: Statistics, num_found: int) -> np.ndarray:
        """The method's spectrum on `self.grid`, for a batch of one block."""
        count = self.num_sources or max(num_found, 1)
        estimator = self._listener if self._listener_answers else self._estimator(count)
        arguments = _arguments(estimator, move(statistics, self.device), torch.tensor(count))
        return estimator.spectrum(*arguments)[0].cpu().double().numpy()

    def _solve_sound(self, summary: SoundSummary) -> tuple[Estimate, Assessment]:
        """`AudioGCB` counts and judges for every method, and for the default it also answers."""
        listener, counting = self._listener, self.num_sources is None
        estimate, candidates = listener._find(summary, None, counting=counting)
        counts = estimate.found.sum(-1) if counting else torch.tensor(self.most_sources)
        if counting:
            self._note_limit(counts)
        if not self._listener_answers:
            estimator = self._estimator(max(int(counts.max()), 1))
            estimate = estimator(*_arguments(estimator, summary, counts))
        judged = assess_sound(summary.covariance, estimate, candidates, listener._resolution)
        return estimate, judged

    def _most_sources(self) -> int:
        sensors, wideband = self.array.num_sensors, bool(self.array.num_bins)
        limit = sensors - 1 if self.model is None else self.model.num_sources
        usual = min(limit, _MOST_TALKERS if wideband else DEFAULT_MOST)
        if self._listener_answers:
            # Talkers seldom share a bin at the same moment, so they may outnumber the sensors.
            limit, usual = max(limit, _MOST_ONSET_SOURCES), max(usual, 2)
        asked = self.options.max_sources
        if self.num_sources is not None:
            asked = whole_number(self.num_sources, option("num_sources"))
        if asked is not None and asked > limit:
            what = f"{sensors} sensors" if self.model is None else "the model"
            raise ValueError(f"{what} can find at most {limit} source(s), not {asked}")
        return asked or usual

    def _build(self, num_sources: int) -> Estimator:
        if self.model is not None:
            return self.model.to(self.device)
        return build_estimator(
            self.array, num_sources, self._space, self.options, self.num_snapshots, self._backend
        )

    @functools.cached_property
    def _listener(self) -> AudioGCB:
        if self._listener_answers:
            return cast(AudioGCB, self._estimator(self.most_sources))
        model = self.model and self.model.to(self.device)
        shared = {"array": self._space.array, "grid": self._space, "refine": ParabolicRefinement()}
        return construct(
            AudioGCB,
            {**shared, "num_sources": self.most_sources, "weighting": model and model.weighting},
        )

    @functools.cached_property
    def _counter(self) -> Counter:
        model = self.model and self.model.to(self.device)
        shared = {"array": self._space.array, "grid": self._space, "backend": self._backend}
        weighting = model and model.weighting
        return construct(
            Counter, {**shared, "num_sources": self.most_sources, "weighting": weighting}
        )

    def _test(self) -> SourceTest:
        length = None
        if self.num_snapshots is not None and self.independence is not None:
            length = max(self.num_snapshots * self.independence, 1)
        return source_test(length, self.options.assumed_error)

    def _estimate(self, statistics: Tensor) -> Estimate:
        counts = self._count(statistics)
        estimator = self._estimator(max(int(counts.max()), 1))
        return estimator(*_arguments(estimator, statistics, counts))

    def _count(self, statistics: Tensor) -> Tensor:
        if self.num_sources is not None:
            return torch.tensor(self.num_sources)
        counts = self._counter.count(statistics, self._test(), self.options.count or "greedy")
        self._note_limit(counts)
        return counts

    def _note_limit(self, counts: Tensor) -> None:
        if not self._reached_limit and counts.max() == self.most_sources:
            self._reached_limit = True
            log.info(
                f"the count reached its limit of {self.most_sources}: there may be more sources "
                f"(see {option('max_sources')}), or echoes look like them (pass "
                f"{option('num_sources')})"
            )


def _arguments(
    estimator: Estimator, statistics: Statistics, counts: Tensor
) -> tuple[Any, Tensor | None]:
    data = statistics if isinstance(estimator, AudioGCB) else covariance_of(statistics)
    return data, None if (counts == estimator.num_sources).all() else counts
