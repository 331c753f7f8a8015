"""From pieces of blocks to batches of their calibrated statistics."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..front_ends.base import BlockSum, without_gains
from ..plan.tuning import Tuning
from ..stage import Batch, Piece, Stage
from .levels import unquantised

# Covariances go to the estimator in batches, which spreads the cost of a call.
_BATCH_BLOCKS, _BATCH_ENTRIES = 256, 2**20
# Bins are solved channel by channel, so a batch of them needs more blocks to be worth its calls.
_BATCH_ENTRIES_IN_BINS = 2**22


def batch_size(tuning: Tuning) -> int:
    """The most blocks that are solved together."""
    bins = tuning.front_end.bins
    entries = _BATCH_ENTRIES_IN_BINS // bins if bins > 1 else _BATCH_ENTRIES
    return max(min(_BATCH_BLOCKS, entries // tuning.recording.num_channels**2), 1)


class Summing(Stage[Piece, Batch]):
    """Adds up each block with its front end, and divides out the channels' gains."""

    def __init__(self) -> None:
        self._sum: BlockSum | None = None

    def take(self, item: Piece) -> Iterator[Batch]:
        tuning = item.tuning
        total = self._sum or BlockSum(tuning.front_end, tuning.options)
        self._sum = None if item.is_last else total
        total.push(item.samples)
        if not item.is_last:
            return
        statistics = total.result()
        if item.levels is not None and isinstance(statistics, Tensor):
            statistics = unquantised(statistics, item.levels)
        statistics = without_gains(statistics, tuning.gains)
        count = tuning.front_end.num_snapshots(tuning.recording, total.length)
        yield Batch(tuning, item.number, item.start, statistics, count, item.independence)


class Batching(Stage[Batch, Batch]):
    """Joins the covariances that are at hand. None waits for samples that are yet to come."""

    def push(self, items: Iterable[Batch]) -> Iterator[Batch]:
        first: Batch | None = None
        waiting: list[Tensor] = []
        for batch in items:
            if not isinstance(batch.statistics, Tensor):  # Summaries of sound are large already.
                yield batch
                continue
            if first is not None and not (
                first.tuning is batch.tuning
                and first.independence == batch.independence
                and batch.number + len(batch.statistics) - first.number <= batch_size(batch.tuning)
            ):
                yield replace(first, statistics=torch.cat(waiting))
                first, waiting = None, []
            first, waiting = first or batch, [*waiting, batch.statistics]
        if first is not None:
            yield replace(first, statistics=torch.cat(waiting))
