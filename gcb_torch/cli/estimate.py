"""`gcb-torch estimate`: directions from a recording."""

import argparse
import contextlib
import logging
import re
import sys
from typing import Any

from tqdm import tqdm

from .console import Parser
from .output import csv_lines, json_lines, table_lines

_DESCRIPTION = """\
Find the directions of the sources in a recording. Angles are degrees: azimuth counter-clockwise
from +x (from broadside for a ULA), elevation up from the xy-plane. Results go to standard output,
and what was assumed to standard error."""
_EXAMPLES = """\
examples:
  gcb-torch estimate snapshots.mat --array ula:8 --sources 2
  gcb-torch estimate covariance.npy --array antennas.csv --frequency 68.4MHz --speed light \\
      --elevation --sources 3 --plot sky.png
  gcb-torch estimate talk.wav --array microphones.csv --sources 2 --elevation
  gcb-torch estimate capture.sigmf --array uca:5:200mm --sources 1 --block 10ms --heading 0 --csv
  gcb-torch estimate capture.sigmf --array uca:5:200mm --band 434.214MHz 434.226MHz
  receiver | gcb-torch estimate - --datatype cu8 --sample-rate 2.4MHz --frequency 433.92MHz \\
      --array uca:5:200mm --signals --block 100ms --json
  gcb-torch estimate ch0.cu8 ch1.cu8 ch2.cu8 --array ula:3 \\
      --calibration beacon.npy --calibration-azimuth 20"""
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Written out, so that the help needs no PyTorch. A test holds them equal to the pipeline's.
METHOD_NAMES = (
    "gcb",
    "bartlett",
    "capon",
    "music",
    "root-music",
    "esprit",
    "iaa",
    "spice",
    "sbl",
    "cgdp",
)
REFINEMENT_NAMES = ("none", "parabolic", "likelihood")


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    options = vars(_parser().parse_intermixed_args(with_negative_values(argv)))
    from ..pipeline.run import Pipeline

    files, output = options.pop("files"), options.pop("output", table_lines)
    plot, progress = options.pop("plot", None), options.pop("progress", None)
    if options.pop("quiet", False):
        logging.getLogger("gcb_torch").setLevel(logging.WARNING)
        progress = bool(progress)
    array, num_sources, block, hop = (
        options.pop(name, None) for name in ("array", "num_sources", "block", "hop")
    )
    pipeline = Pipeline(files, array, num_sources, options, block=block, hop=hop)
    write = tqdm.write if sys.stdout.isatty() else print
    with contextlib.closing(pipeline.run(plot=plot, progress=progress)) as blocks:
        for line in output(blocks, pipeline.most_sources):
            write(line)
            if files == ["-"]:
                sys.stdout.flush()


def with_negative_values(argv: list[str]) -> list[str]:
    """argparse takes -300k or -3e5 for a flag, but not once it starts with a space."""
    return [
        f" {word}" if re.match(r"-[\d.]", word) and "--band" in argv[max(n - 2, 0) : n] else word
        for n, word in enumerate(argv)
    ]


def hertz(text: str) -> float:
    """68359375, 2.4e9, 433.92MHz or -16k."""
    match = re.fullmatch(r"([+-]?[\d.]+(?:e[+-]?\d+)?)\s*([kmg]?)(?:hz)?", text.strip().lower())
    if match is None:
        raise argparse.ArgumentTypeError(f"expected Hz, as in 2.4e9 or 433.92MHz, got {text!r}")
    return float(match[1]) * _PREFIXES[match[2]]


def axes(text: str) -> int | tuple[int, ...]:
    """2 or 2,3."""
    numbers = tuple(int(part) for part in text.split(","))
    return numbers if numbers[1:] else numbers[0]


def channel_list(text: str) -> list[int]:
    """0,1,3 or 0-9 or 3-0."""
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})(?:-(\d{1,5}))?\s*", part)
        if match is None:
            raise argparse.ArgumentTypeError(
                f"expected numbers from 0, as in 0,2,5-7, got {text!r}"
            )
        first, last = int(match[1]), int(match[2] or match[1])
        step = 1 if last >= first else -1
        channels += range(first, last + step, step)
    return channels


def _parser() -> Parser:
    # Flags that are not given stay out of the result, so the defaults live in gcb_torch.io alone.
    parser = Parser(
        prog="gcb-torch estimate",
        usage="%(prog)s FILE [FILE ...] --array SPEC [--sources K] [OPTIONS]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help=(
            ".npy, .npz, .mat, SigMF, raw IQ, audio, SAC or miniSEED; several "
            "files are one channel each; - reads raw samples from standard input"
        ),
    )
    _add_scene(parser.add_argument_group("the array and the waves"))
    _add_method(parser.add_argument_group("the method"))
    add_reading(parser.add_argument_group("reading the file"))
    add_time(parser.add_argument_group("time, in samples (4096) or with a unit (10ms, 0.5s)"))
    _add_output(parser.add_argument_group("output"))
    return parser


def _add_scene(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--array",
        metavar="SPEC",
        help="ula:N[:SPACING], uca:N:RADIUS or ura:RxC[:SPACING], in wavelengths or with a unit "
        "(42mm), or a file of positions in metres",
    )
    add_waves(group)
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("MIN", "MAX")}
    add("--speeds", **pair, help="search the waves' speed too, in m/s")
    add("--distance", **pair, help="search the sources' distance too, in metres")
    add("--manifold", metavar="FILE", help="the array's measured responses: .npz, .mat or CSV")
    add("--signals", action="store_true", help="find every occupied channel of an IQ capture")
    add("--calibration", metavar="FILE", help="each channel's gain and phase, or a recording")
    add(
        "--calibration-azimuth",
        type=float,
        metavar="DEG",
        help="of the one source in that recording",
    )
    add("--calibration-elevation", type=float, metavar="DEG", help="the same; default: 0")
    add(
        "--calibration-error",
        type=float,
        metavar="FRACTION",
        help="RMS error of each sensor's response; default: 0.1, about 0.5 dB and 5 degrees",
    )


def add_waves(group: argparse._ArgumentGroup) -> None:
    """The flags that say which waves a recording holds."""
    add = group.add_argument
    add(
        "--frequency",
        type=hertz,
        metavar="HZ",
        help="the capture's centre; for audio, one tone to use",
    )
    add("--speed", metavar="light|sound|M_PER_S", help="default: sound for audio, light for radio")
    add(
        "--band",
        type=hertz,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the frequencies to use; for IQ, absolute or as offsets from the centre",
    )
    add("--conjugate", action="store_true", help="for data whose phase has the opposite sign")


def _add_method(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--sources", dest="num_sources", type=int, metavar="K", help="default: counted")
    add("--count", choices=("greedy", "mdl", "aic"), help="how to count; default: greedy")
    add("--max-sources", type=int, metavar="K", help="the most to count; default: 16; 4 for audio")
    add("--method", metavar="NAME", help=f"{', '.join(METHOD_NAMES)}; default: gcb")
    add("--refine", choices=REFINEMENT_NAMES, help="default: likelihood")
    add("--model", metavar="FILE", help="a trained estimator, which brings its array and grid")
    add("--elevation", action="store_true", help="search elevation as well as azimuth")
    add(
        "--elevations", type=float, nargs=2, metavar=("FROM", "TO"), help="the elevations to search"
    )
    add("--sector", type=float, nargs=2, metavar=("FROM", "TO"), help="the azimuths to search")
    add("--step", type=float, metavar="DEG", help="of the grid")
    add("--device", help="cpu (default), cuda, cuda:1, ...")


def add_reading(group: argparse._ArgumentGroup) -> None:
    """The flags that say how a file is read."""
    add = group.add_argument
    add("--channels", type=channel_list, metavar="LIST", help="those to use, from 0: 0-3,7,5")
    add("--variable", metavar="NAME", help="the data's name in a .mat or .npz file")
    add("--sensor-axis", type=axes, metavar="AXIS", help="of an array of snapshots, from 0")
    add(
        "--block-axis",
        type=axes,
        metavar="AXIS",
        help="of a cube, such as its range bins; or two: 2,3",
    )
    add(
        "--snapshots",
        dest="num_snapshots",
        type=int,
        metavar="L",
        help="behind a covariance; it helps to count weak sources",
    )
    add(
        "--datatype",
        metavar="TYPE",
        help="of a raw file: cf32, ci16, ci8, cu8, ci16_be, s16le, ...",
    )
    add("--interleaved", type=int, metavar="N", help="channels in a raw file; default: the array's")
    add("--iq", action="store_true", help="pairs of real channels are I and Q")
    add("--sample-rate", type=hertz, metavar="HZ", help="default: the file's")
    add("--remove-dc", action="store_true", help="subtract each IQ channel's mean")


def add_time(group: argparse._ArgumentGroup) -> None:
    """The flags that cut a recording into blocks."""
    add = group.add_argument
    add("--block", metavar="LENGTH", help="give an answer for each block of this length")
    add("--hop", metavar="LENGTH", help="between the starts of blocks; default: their length")
    add("--start", metavar="LENGTH", help="skip this much")
    add("--duration", metavar="LENGTH", help="use at most this much")


def _add_output(group: argparse._ArgumentGroup) -> None:
    choose = group.add_mutually_exclusive_group().add_argument
    choose("--json", dest="output", action="store_const", const=json_lines, help="a line a block")
    choose("--csv", dest="output", action="store_const", const=csv_lines, help="a row a block")
    add = group.add_argument
    add("--plot", metavar="FILE", help="the spectrum, or the directions against time or frequency")
    add("--compass", action="store_true", help="add bearings, clockwise from north")
    add("--heading", type=float, metavar="DEG", help="the bearing of the array's +x axis")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add("--quiet", action="store_true", help="no notes; warnings stay")
