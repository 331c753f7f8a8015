"""Directions from a file in one call, for all of it or block by block."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from ..readers.sources import PathName, Source
from .bearings import Bearings
from .blocks import Duration
from .geometry import ArraySpec
from .run import Pipeline


def locate(
    source: Source,
    array: ArraySpec | None = None,
    num_sources: int | None = None,
    *,
    plot: PathName | None = None,
    progress: bool = False,
    **options: Any,
) -> Bearings:
    """The directions of the sources in a whole recording, read in bounded memory.

    What had to be assumed is logged to the `gcb_torch.io` logger, at level INFO.

    Args:
        source: a file, several files with the channels in their order, an array in memory, or
            `"-"` for raw samples from standard input.
        array: `"ula:8"`, `"uca:5:200mm"`, `"ura:4x4"`, a file of positions, `(N, 2 or 3)` positions
            in metres, or a `SensorArray`. With a `model`, its own array by default.
        num_sources: K; counted if left out.
        plot: a .png, .pdf or .svg file for the spectrum and its peaks.
        progress: whether to show a progress bar.
        **options: the other flags of `gcb-torch estimate`, with underscores for hyphens:
            `elevation=True`, `frequency=433e6`, `channels=[0, 1, 3]`, `band=(500, 4000)`.
            `signals=True` finds every transmitter in IQ, with up to `num_sources` in one channel.
            The number of snapshots is `num_snapshots`. Values are numbers and lists, without units.
            As in the command, `refine` is `"likelihood"` unless it is `"none"`, another name or a
            module.
    """
    pipeline = Pipeline(source, array, num_sources, options, whole=True)
    (bearings,) = pipeline.run(plot=plot, progress=progress)
    return bearings


def track(
    source: Source,
    array: ArraySpec | None = None,
    num_sources: int | None = None,
    *,
    block: Duration | None = None,
    hop: Duration | None = None,
    plot: PathName | None = None,
    progress: bool = False,
    **options: Any,
) -> Iterator[Bearings]:
    """The directions in each block of a recording, read as they are asked for.

    Blocks are independent: the k-th source of one need not be the k-th of the next. Where a
    file is retuned, they start anew, and each is solved at its own carrier. What had to be assumed
    is logged to the `gcb_torch.io` logger, at level INFO.

    Args:
        block: a block's length: an int for samples, a float for seconds, or text such as `"10ms"`.
            By default, the blocks that the file itself is a stack of, or one for each tuning.
        hop: from one block's start to the next one's; `block` by default.
        plot: a file for the directions against time, written after the last block.

    The other arguments are those of `locate`.
    """
    pipeline = Pipeline(source, array, num_sources, options, block=block, hop=hop)
    return pipeline.run(plot=plot, progress=progress)


def _complete(own: str, shared: str) -> str:
    """`track`'s docstring with `locate`'s arguments written out, in place of its last sentence."""
    summary, arguments = own.rpartition("\n\n")[0].split("Args:\n")
    before, after = re.split(r"    plot: .*", shared.partition("Args:\n")[2])
    return f"{summary}Args:\n{before}{arguments}{after}"


if track.__doc__ and locate.__doc__:  # `python -OO` drops them.
    track.__doc__ = _complete(inspect.cleandoc(track.__doc__), inspect.cleandoc(locate.__doc__))
