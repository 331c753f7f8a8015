"""Every option of every job, declared once: its keyword, its type and its flag.

docs/command.md describes each. This file loads no numerical library, so that the command's help is
quick. `plan/checking.py` checks the values.
"""

from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Annotated, TypedDict

from .._utils.flags import Flag, hertz
from ..readers.options import ReadingOptions, SampleOptions

if TYPE_CHECKING:
    import torch

    from ..readers.sources import Source
    from ..refinement.base import Refinement
    from .plan.geometry import ArraySpec

# A number of samples, of seconds, or either as text: 4096, 0.01, "10ms".
Duration = int | float | str
Range = tuple[float, float]

# A test holds these equal to the exported estimators.
METHOD_NAMES = "gcb, cyclic, bartlett, capon, music, root-music, esprit, iaa, spice, sbl, cgdp"
REFINEMENT_NAMES = ("none", "parabolic", "likelihood")
COUNT_NAMES = ("greedy", "mdl", "aic")

_waves = partial(Flag, "the array and the waves")
_method = partial(Flag, "the method")
_time = partial(Flag, "time, in samples (4096) or with a unit (10ms, 0.5s)")
_output = partial(Flag, "output")
_LIMITS, _ENDS = ("MIN", "MAX"), ("FROM", "TO")


class WaveOptions(TypedDict, total=False):
    """Which waves a recording holds, and which part of it is used."""

    speed: Annotated[
        float | str | None,
        _waves("default: sound for audio, light for radio", "light|sound|M_PER_S"),
    ]
    band: Annotated[
        Range | None,
        _waves("the frequencies to use; for IQ, absolute or offsets", ("LOW", "HIGH"), hertz),
    ]
    conjugate: Annotated[bool, _waves("for data whose phase has the opposite sign")]
    remove_dc: Annotated[bool, _waves("subtract each IQ channel's mean")]
    robust: Annotated[bool, _waves("leave out impulses and bursts")]
    num_snapshots: Annotated[
        int | None, _waves("behind a covariance; it helps to count weak sources", "L", int)
    ]
    start: Annotated[Duration, _time("skip this much", "LENGTH")]
    duration: Annotated[Duration | None, _time("use at most this much", "LENGTH")]


class BlockOptions(TypedDict, total=False):
    """How a recording is cut."""

    block: Annotated[Duration | None, _time("cut into blocks of this length", "LENGTH")]
    hop: Annotated[Duration | None, _time("between their starts; default: their length", "LENGTH")]


class GainOptions(TypedDict, total=False):
    """The channels' gains, which are divided out."""

    calibration: Annotated[
        "Source | None", _waves("each channel's gain and phase, or a recording", "FILE")
    ]
    calibration_azimuth: Annotated[
        float | None, _waves("of the one source in that recording", "DEG", float)
    ]
    calibration_elevation: Annotated[float, _waves("the same; default: 0", "DEG", float)]


class GridOptions(TypedDict, total=False):
    """The directions that are searched."""

    elevation: Annotated[bool, _method("search elevation as well as azimuth")]
    elevations: Annotated[Range | None, _method("the elevations to search", _ENDS, float)]
    sector: Annotated[Range | None, _method("the azimuths to search", _ENDS, float)]
    step: Annotated[float | None, _method("of the grid", "DEG", float)]


class StreamOptions(SampleOptions, WaveOptions, GainOptions, GridOptions, total=False):
    """The further keywords of `Stream`."""

    speeds: Annotated[Range | None, _waves("search the waves' speed too, in m/s", _LIMITS, float)]
    distance: Annotated[Range | None, _waves("search distance too, in metres", _LIMITS, float)]
    manifold: Annotated[
        str | PathLike[str] | None, _waves("the measured responses: .npz, .mat or CSV", "FILE")
    ]
    noise: Annotated[
        "Source | tuple[Duration, Duration] | None",
        _waves("the noise alone, if it is not white: a recording, or a span", "FILE|FROM:TO"),
    ]
    signals: Annotated[bool, _waves("find every occupied channel of an IQ capture")]
    calibration_error: Annotated[
        float | None,
        _waves("RMS error of a sensor; default: 0.1, or 0.5 dB and 5 degrees", "FRACTION", float),
    ]
    count: Annotated[str | None, _method("how to count; default: greedy", choices=COUNT_NAMES)]
    max_sources: Annotated[int | None, _method("to count; default: 16, or 4 for audio", "K", int)]
    method: Annotated[str | None, _method(f"{METHOD_NAMES}; default: gcb", "NAME")]
    refine: Annotated[
        "str | Refinement | None", _method("default: likelihood", choices=REFINEMENT_NAMES)
    ]
    model: Annotated[
        "str | PathLike[str] | torch.nn.Module | None",
        _method("a trained estimator, which brings its array and grid", "FILE"),
    ]
    device: Annotated["str | torch.device", _method("cpu (default), cuda, cuda:1, ...", "DEVICE")]
    compass: Annotated[bool, _output("add bearings, clockwise from north")]
    heading: Annotated[float | None, _output("the bearing of the array's +x axis", "DEG", float)]


class LocateOptions(StreamOptions, ReadingOptions, total=False):
    """The further keywords of `locate` and `track`."""


class ManifoldOptions(ReadingOptions, WaveOptions, GainOptions, total=False):
    """The further keywords of `measure_manifold`."""


class CalibrateOptions(ReadingOptions, WaveOptions, GridOptions, BlockOptions, total=False):
    """The options that `gcb-torch calibrate` shares with the other jobs."""


class Options(LocateOptions, BlockOptions, total=False):
    """All that a plan is made from, beside the recording: the flags of `gcb-torch estimate`."""

    array: Annotated[
        "ArraySpec | None",
        _waves(
            "ula:N[:SPACING], uca:N:RADIUS or ura:RxC[:SPACING], in wavelengths or with a unit "
            "(42mm), or a file of positions in metres",
            "SPEC",
        ),
    ]
    num_sources: Annotated[int | None, _method("default: counted", "K", int)]
    plot: Annotated[
        str | PathLike[str] | None,
        _output("the spectrum, or the directions against time or frequency", "FILE"),
    ]
