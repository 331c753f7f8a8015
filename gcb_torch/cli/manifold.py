"""`gcb-torch manifold`: an array's response, from recordings at known directions."""

import argparse

from ..pipeline.options import BlockOptions, ManifoldOptions
from .console import Parser
from .flags import add_flags, parsed

_DESCRIPTION = """\
Measure an array's response from recordings of one source at known directions: a file for each
direction, or a block for each. `gcb-torch estimate --manifold` uses the result."""
_EXAMPLES = """\
examples:
  gcb-torch manifold az000.npy az090.npy az180.npy az270.npy --azimuths 0,90,180,270 \\
      --array uca:5:0.4 --output table.npz
  gcb-torch manifold turntable.sigmf --block 2s --azimuths 0:355:5 --array uca:5:200mm \\
      --output table.npz"""


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    options = parsed(_parser(), argv)
    from ..pipeline.measuring import measure_manifold

    measure_manifold(options.pop("files"), **options)


def angles(text: str) -> list[float]:
    """0,10,25 or FIRST:LAST:STEP, or several of those with commas between."""
    values: list[float] = []
    for part in text.split(","):
        first, *rest = map(float, part.split(":"))
        last, step = rest or (first, 1.0)
        if not (step and 0 <= (last - first) / step < 1e5):
            raise ValueError(text)
        values += [first + step * n for n in range(int((last - first) / step + 1e-6) + 1)]
    return values


def _parser() -> Parser:
    parser = Parser(
        prog="gcb-torch manifold",
        usage="%(prog)s FILE [FILE ...] --azimuths LIST --array SPEC --output TABLE.npz [OPTIONS]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="recordings of all the channels, in order")
    add(
        "--azimuths",
        type=angles,
        required=True,
        metavar="LIST",
        help="0,10,25 or FIRST:LAST:STEP; write --azimuths=-90:90:5 if the first is negative",
    )
    add("--elevations", type=angles, metavar="LIST", help="likewise, for a table over both angles")
    add("--array", required=True, metavar="SPEC", help="the nominal array, as for `estimate`")
    add("--output", required=True, metavar="TABLE.npz", help="the file to write")
    add_flags(parser, ManifoldOptions, BlockOptions)
    return parser
