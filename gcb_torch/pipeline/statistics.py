"""The statistics of blocks, which estimators take, and what a front end that makes them is."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils.messages import log
from ..audio.onsets import SoundSummary, with_traces_of
from ..search.screening import mean_diagonal

# What an estimator takes for B blocks: (B, N, N), (B, F, N, N) for wide IQ, or a summary of sound.
Statistics = Tensor | SoundSummary

_SHORTEST_BLOCK = 32


@dataclass(frozen=True)
class FrontEnd:
    """Statistics over frames of `frame` samples, `hop` apart.

    Attributes:
        summarize: from the consecutive `(B, N, L)` pieces of B blocks to their statistics.
        frequency: in Hz, the carrier where it is known, or `(F,)` for bins.
        snapshots: the independent snapshots that a frame adds to each covariance.
        bins: the number of covariances in a block, where the statistics are one tensor.
    """

    summarize: Callable[[Iterator[Tensor]], Statistics]
    frequency: float | Tensor | None
    frame: int = 1
    hop: int = 1
    snapshots: float = 1.0
    bins: int = 1

    def num_frames(self, length: int) -> int:
        """The number of whole frames in so many samples."""
        return (length - self.frame) // self.hop + 1


def covariance_of(statistics: Statistics) -> Tensor:
    """The plain `(B, N, N)` or `(B, F, N, N)` covariances."""
    return statistics if isinstance(statistics, Tensor) else statistics.covariance


def map_matrices(function: Callable[[Tensor], Tensor], statistics: Statistics) -> Statistics:
    """Apply a function to each of the tensors that end in `(N, N)`."""
    if isinstance(statistics, Tensor):
        return function(statistics)
    covariance = function(statistics.covariance)
    # The amplitudes are read against the trace, so they follow any change of gain.
    before, after = mean_diagonal(statistics.covariance), mean_diagonal(covariance)
    return dataclasses.replace(
        statistics,
        covariance=covariance,
        onsets=with_traces_of(function(statistics.onsets), statistics.onsets),
        amplitude=statistics.amplitude * torch.where(before > 0, after / before, 1).sqrt(),
    )


def move(statistics: Statistics, device: torch.device) -> Statistics:
    """The same statistics on a device."""
    if isinstance(statistics, Tensor):
        return statistics.to(device)
    fields: dict[str, Any] = {
        name: value.to(device) for name, value in vars(statistics).items() if torch.is_tensor(value)
    }
    return dataclasses.replace(statistics, **fields)


def fit_frame(frame: int, block_length: int) -> int:
    """At most half a block, so that three frames overlap in it: one alone is always coherent."""
    if block_length >= 2 * frame:
        return frame
    if block_length < _SHORTEST_BLOCK:
        raise ValueError(
            f"{block_length} real samples are too few to tell frequencies apart: "
            f"use blocks or a recording of at least {_SHORTEST_BLOCK}"
        )
    log.info("shortening the frames from %d samples to %d", frame, block_length // 2)
    return block_length // 2
