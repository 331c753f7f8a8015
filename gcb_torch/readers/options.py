"""The options that say how a recording is read. `pipeline/options.py` has the rest."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, TypedDict

from .._utils.flags import Flag, axes, channel_list, hertz

# One axis, or several that count as one, from the slowest to the fastest.
Axes = int | Sequence[int]

_reading = partial(Flag, "reading the samples")


class SampleOptions(TypedDict, total=False):
    """What samples mean, wherever they come from."""

    channels: Annotated[
        Sequence[int] | None, _reading("those to use, from 0: 0-3,7,5", "LIST", channel_list)
    ]
    sensor_axis: Annotated[Axes | None, _reading("of an array of snapshots, from 0", "AXIS", axes)]
    iq: Annotated[bool, _reading("pairs of real channels are I and Q")]
    sample_rate: Annotated[float | None, _reading("default: the file's", "HZ", hertz)]
    frequency: Annotated[
        float | None, _reading("the capture's centre; for audio, one tone to use", "HZ", hertz)
    ]


class ReadingOptions(SampleOptions, total=False):
    """The keywords of `open_recording`."""

    variable: Annotated[str | None, _reading("the data's name in a .mat or .npz file", "NAME")]
    block_axis: Annotated[
        Axes | None, _reading("of a cube, such as its range bins; or two: 2,3", "AXIS", axes)
    ]
    datatype: Annotated[
        str | None, _reading("of a raw file: cf32, ci16, ci8, cu8, ci16_be, s16le, ...", "TYPE")
    ]
    interleaved: Annotated[
        int | None, _reading("channels in a raw file; default: the array's", "N", int)
    ]
