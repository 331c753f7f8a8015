"""What a stage is, and the data that stages pass on."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar

from torch import Tensor

from .bearings import Bearings
from .front_ends.base import Statistics

if TYPE_CHECKING:
    from .plan.tuning import Tuning

Given = TypeVar("Given")
Made = TypeVar("Made")


class Stage(Generic[Given, Made]):
    """One step of the flow. It keeps its own state from one push to the next."""

    def push(self, items: Iterable[Given]) -> Iterator[Made]:
        """What the items that are at hand complete. They are taken only as that is asked for."""
        for item in items:
            yield from self.take(item)

    def take(self, item: Given) -> Iterable[Made]:
        """What one more item completes."""
        raise NotImplementedError

    def flush(self) -> Iterable[Made]:
        """What is left when the recording ends."""
        return ()

    def abort(self) -> None:
        """Tidy up, as the job stops before that end."""


class Watcher(Stage[Given, Given]):
    """A stage that passes everything on as it came."""

    def take(self, item: Given) -> Iterable[Given]:
        self.see(item)
        return (item,)

    def flush(self) -> Iterable[Given]:
        self.end()
        return ()

    def see(self, item: Given) -> None:
        """Look at the next item."""
        raise NotImplementedError

    def end(self) -> None:
        """Conclude, after the last."""


@dataclass(frozen=True)
class Piece:
    """B short blocks that follow each other, or some of one long block.

    Attributes:
        tuning: that of these blocks.
        number: the first block's, from 0.
        start: its first sample.
        samples: `(B, N, L)`, or `(B, N, N, L)` stored covariances.
        is_last: whether the blocks end here.
        read: the same samples as `Recording.read` gave them, with any gaps between the blocks.
        read_from: the number of the first of those.
        independence: how many independent snapshots one is worth, or None if that is unknown.
        levels: `(B, 2)` the inner and the outer level of blocks of one or two bits, or else NaN.
    """

    tuning: "Tuning"
    number: int
    start: int
    samples: Tensor
    is_last: bool
    read: Tensor
    read_from: int
    independence: float | None = 1.0
    levels: Tensor | None = None

    def part(self, first: int, stop: int) -> "Piece":
        """Only these of its blocks."""
        return replace(
            self,
            number=self.number + first,
            start=self.start + first * self.tuning.blocks.hop,
            samples=self.samples[first:stop],
            levels=None if self.levels is None else self.levels[first:stop],
        )


@dataclass(frozen=True)
class Batch:
    """The statistics of B blocks, each of `num_snapshots`. The other fields are a `Piece`'s."""

    tuning: "Tuning"
    number: int
    start: int
    statistics: Statistics
    num_snapshots: int | None
    independence: float | None

    @property
    def independent_snapshots(self) -> float | None:
        """What the snapshots are worth, if that is known. The error of a measured noise adds."""
        if not (self.num_snapshots and self.independence):
            return None
        noise = self.tuning.noise and self.tuning.noise.num_snapshots
        return max(self.independence / (1 / self.num_snapshots + 1 / (noise or math.inf)), 1)


@dataclass(frozen=True)
class Answer:
    """The bearings of block `index` of a batch.

    `fits` has two entries for each problem in the block, which is one unless it is cut into
    signals: the share of the power that is explained, and whether the array fits the data.
    """

    bearings: Bearings
    batch: Batch
    index: int
    fits: list[tuple[float, bool]]
