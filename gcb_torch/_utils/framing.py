"""The one loop over samples that come in pieces: it adds them up, a run of frames at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


@dataclass
class Fold(Generic[Result]):
    """Takes `(..., L)` pieces of any lengths. The result does not depend on where they were cut.

    Attributes:
        frame: the samples in a frame.
        hop: from one frame to the next, at most `frame`.
        run: how many frames `add` gets at once, except at the end.
        add: from the total so far, at first None, and the samples of a run to the new total.
        finish: from the total and the number of frames to the result.
    """

    frame: int
    hop: int
    run: int
    add: Callable[[Any, Tensor], Any]
    finish: Callable[[Any, int], Result]
    _total: Any = None
    _frames: int = 0
    _rest: Tensor | None = None

    def push(self, samples: Tensor) -> None:
        """Take in the next samples."""
        advance = self.run * self.hop
        needed = advance + self.frame - self.hop
        rest = samples[..., :0] if self._rest is None else self._rest
        while (held := rest.shape[-1]) + samples.shape[-1] >= needed:
            self._add(_joined(rest, samples[..., : needed - held]))
            rest, samples = rest[..., advance:], samples[..., max(advance - held, 0) :]
        self._rest = _joined(rest, samples)

    def result(self) -> Result:
        """The result for all the whole frames, after the last `push`."""
        if self._rest is not None and self._rest.shape[-1] >= self.frame:
            self._add(self._rest)
        return self.finish(self._total, self._frames)

    def _add(self, samples: Tensor) -> None:
        self._total = self.add(self._total, samples)
        self._frames += (samples.shape[-1] - self.frame) // self.hop + 1


def _joined(first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([first, second], dim=-1) if first.shape[-1] else second
