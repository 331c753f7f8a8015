"""From the samples that have come to pieces of blocks, in memory that does not grow."""

from collections.abc import Iterator

from ..._utils.messages import log
from ...readers.feeds import LiveRecording
from ..front_ends.base import piece_length
from ..plan.plan import Plan
from ..stage import Piece, Stage
from .summing import batch_size


class Cutting(Stage[int, Piece]):
    """Is pushed how many samples there are, and reads those that complete a piece.

    A long block is cut at fixed distances from its start, wherever the samples came apart.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._longest = plan, piece_length(plan.recording)
        self._tunings = map(plan.tuning, plan.parts)
        self._tuning = next(self._tunings, None)
        # The next block's number and first sample, and how much of it has been read.
        self._number, self._start, self._done = 0, plan.parts[0].start, 0
        self._arrived = 0

    def take(self, item: int) -> Iterator[Piece]:
        self._arrived = item
        while (tuning := self._tuning) is not None:
            blocks, first = tuning.blocks, self._start + self._done
            if isinstance(recording := self._plan.recording, LiveRecording):
                recording.feed.release(min(first, self._start + blocks.hop))
            length = min(blocks.length - self._done, self._longest)
            is_last = self._done + length == blocks.length
            # A piece that ends no block waits for one more sample, as it may end the stream.
            count = (min(item, blocks.stop) - first - length - (not is_last)) // blocks.hop + 1
            if count < 1:
                return
            most = min(self._longest // max(blocks.length, blocks.hop), batch_size(tuning))
            count = max(min(count, most), 1)
            yield self._read(count, length, is_last)
            self._done = 0 if is_last else self._done + length
            self._number += count * is_last
            self._start += count * blocks.hop * is_last
            if self._start + blocks.length > blocks.stop:
                self._tuning = next(self._tunings, None)
                self._start = self._tuning.blocks.start if self._tuning else 0

    def flush(self) -> Iterator[Piece]:
        if self._tuning is None or (left := self._arrived - self._start) <= 0:
            return
        if self._plan.in_blocks:
            log.info("leaving out the last %d samples, less than a block", left)
        else:
            yield self._read(1, left - self._done, True)

    @property
    def is_done(self) -> bool:
        """Whether the last block that is wanted has been read."""
        return self._tuning is None

    def _read(self, count: int, length: int, is_last: bool) -> Piece:
        tuning = self._tuning
        assert tuning is not None
        first, hop = self._start + self._done, tuning.blocks.hop
        read = tuning.recording.read(first, first + (count - 1) * hop + length)
        in_time = read.movedim(0, -1) if tuning.recording.is_covariance else read
        samples = in_time.unfold(-1, length, hop if count > 1 else 1).movedim(-2, 0)
        return Piece(tuning, self._number, self._start, samples, is_last, read, first)
