"""`gcb-torch estimate`: directions from a recording."""

import argparse
import contextlib
import logging
import sys

from tqdm import tqdm

from ..pipeline.options import Options
from .console import Parser
from .flags import add_flags, parsed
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


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    options = parsed(_parser(), argv)
    from ..pipeline.flow import bearings_from
    from ..pipeline.plan.checking import checked
    from ..pipeline.plan.plan import make_plan

    files, output = options.pop("files"), options.pop("output", table_lines)
    progress = options.pop("progress", None)
    if options.pop("quiet", False):
        logging.getLogger("gcb_torch").setLevel(logging.WARNING)
        progress = bool(progress)
    plan = make_plan(files, checked(Options, options))
    write = tqdm.write if sys.stdout.isatty() else print
    with contextlib.closing(bearings_from(plan, progress)) as blocks:
        for line in output(blocks, plan.most_sources):
            write(line)
            if files == ["-"]:
                sys.stdout.flush()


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
    group = add_flags(parser, Options)["output"]
    choose, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    choose("--json", dest="output", action="store_const", const=json_lines, help="a line a block")
    choose("--csv", dest="output", action="store_const", const=csv_lines, help="a row a block")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add("--quiet", action="store_true", help="no notes; warnings stay")
    return parser
