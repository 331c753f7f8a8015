"""From the statistics of blocks to their bearings: counting, estimating and assessing."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...audio.gcb import AudioGCB, hear_and_assess
from ...estimate import Estimate
from ...inference.assessment import assess_with, find_and_assess
from ...inference.counting import source_test
from ..bearings import Bearings, bearings_of, joined, rejected, selected
from ..front_ends.base import covariance_of, move
from ..plan.method import Estimators, assumed_error
from ..plan.outside import outside_by
from ..plan.plan import Plan
from ..stage import Answer, Batch, Stage

# The answer to one problem, with the share that it explains and whether the array fits.
Solved = tuple[Bearings, tuple[float, bool]]


class Estimation(Stage[Batch, Answer]):
    """Finds K sources in each block, or as many as it counts there."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._reached_limit = plan, False

    def take(self, item: Batch) -> Iterator[Answer]:
        for index, (bearings, fits) in enumerate(self.solve(item)):
            yield Answer(self._placed(bearings, item, index), item, index, fits)

    def solve(self, batch: Batch) -> Iterator[tuple[Bearings, list[tuple[float, bool]]]]:
        """Each block's bearings, and its `Answer.fits`."""
        return ((each, [fit]) for each, fit in self.solve_with(batch.tuning.estimators, batch))

    def solve_with(self, estimators: Estimators, batch: Batch) -> list[Solved]:
        """The same for one problem in each block."""
        solved, method = self._solved(estimators, batch), estimators.method
        if estimators.wider is not None:
            pairs = zip(solved, self._solved(estimators.wider, batch), strict=True)
            solved = [_within_range(estimators, *pair) for pair in pairs]
        if method.num_sources is None and not self._reached_limit:
            self._note_limit(max(len(each.azimuth) for each, _ in solved), method.most_sources)
        return solved

    @torch.inference_mode()
    def _solved(self, estimators: Estimators, batch: Batch) -> list[Solved]:
        method = estimators.method
        statistics, counting = move(batch.statistics, method.device), method.num_sources is None

        def estimated(counts: Tensor) -> Estimate:
            estimator = estimators.estimator(max(int(counts.max()), 1), batch.num_snapshots)
            return estimator(*_arguments(estimator, statistics, counts))

        if isinstance(statistics, Tensor):
            test = source_test(batch.independent_snapshots, assumed_error(method.options))
            counter, criterion = estimators.counter, method.options.get("count") or "greedy"
            if method.counts_and_finds:
                estimate, assessment = find_and_assess(counter, statistics, test)
            else:
                counts = counter.count(statistics, test, criterion) if counting else None
                estimate = estimated(torch.tensor(method.num_sources) if counts is None else counts)
                assessment = assess_with(counter, statistics, estimate, test)
        else:
            other = None if method.listens else estimated
            estimate, assessment = hear_and_assess(
                estimators.listener, statistics, counting=counting, other=other
            )
        fits = zip(assessment.explained.tolist(), assessment.fits.tolist(), strict=True)
        return list(zip(bearings_of(estimate, assessment, batch.tuning.heading), fits, strict=True))

    def _note_limit(self, count: int, limit: int) -> None:
        self._reached_limit = count == limit
        if self._reached_limit:
            log.info(
                f"the count reached its limit of {limit}: there may be more sources (see "
                f"{option('max_sources')}), or echoes look like them (pass {option('num_sources')})"
            )

    def _placed(self, bearings: Bearings, batch: Batch, index: int) -> Bearings:
        """With the block's number and time, and its frequency if that changes."""
        plan, tuning = self._plan, batch.tuning
        if plan.is_retuned and bearings.frequency is None and plan.recording.is_complex:
            used = np.asarray(tuning.front_end.frequency, float)
            bearings = replace(bearings, frequency=np.full_like(bearings.azimuth, used.mean()))
        if not plan.in_blocks:
            return bearings
        rate = None if plan.recording.is_covariance else plan.recording.sample_rate
        time = rate and (batch.start + index * tuning.blocks.hop) / rate
        return replace(bearings, block=batch.number + index, time=time)


def _within_range(estimators: Estimators, narrow: Solved, wide: Solved) -> Solved:
    """The narrow search's answer, unless the wide one has a source over two error bars outside.

    The narrow one has then fitted that source with false ones, so the wide one's others are taken.
    """
    (bearings, fit), method = wide, estimators.method
    outside = np.max([*outside_by(bearings, estimators.space.grid).values()], axis=0) > 2
    if not outside.any():
        return narrow
    inside = np.flatnonzero(~outside)
    inside = np.sort(inside[np.argsort(-bearings.power[inside])[: method.most_sources]])
    parts, own = [selected(bearings, inside)], narrow[0]
    if spare := max((method.num_sources or 0) - len(inside), 0):
        # The rest of those asked for are the narrow search's that lie farthest from these.
        turns = (own.azimuth[:, None] - parts[0].azimuth + 180) % 360 - 180
        parts.append(rejected(selected(own, np.argsort(-abs(turns).min(1, initial=180))[:spare])))
    whole = joined(parts)
    whole = selected(whole, np.argsort(whole.azimuth))
    return replace(whole, outside=selected(bearings, outside)), fit


@torch.no_grad()
def spectrum_of(answer: Answer) -> np.ndarray:
    """The method's spectrum on its grid, for the one block of a whole recording."""
    batch, estimators = answer.batch, answer.batch.tuning.estimators
    method = estimators.method
    count = method.num_sources or max(len(answer.bearings.azimuth), 1)
    size = method.most_sources if method.listens else count
    estimator = estimators.estimator(size, None if method.listens else batch.num_snapshots)
    arguments = _arguments(estimator, move(batch.statistics, method.device), torch.tensor(count))
    return estimator.spectrum(*arguments)[0].cpu().double().numpy()


def _arguments(estimator: Any, statistics: Any, counts: Tensor) -> tuple[Any, Tensor | None]:
    data = statistics if isinstance(estimator, AudioGCB) else covariance_of(statistics)
    return data, None if (counts == estimator.num_sources).all() else counts
