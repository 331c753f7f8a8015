"""The `gcb-torch` command. Each subcommand is a module with `main(argv)`, imported when used."""

import importlib
import os
import sys
from collections.abc import Sequence

from .. import __version__
from .console import Parser, messages_on_stderr, say

_COMMANDS = {
    "demo": "simulate the paper's scene, and show the estimate beside the truth",
    "estimate": "find the directions of the sources in a recording",
    "array": "judge an array before it is built: its beam, ambiguities and errors",
    "calibrate": "learn an array's faults from sources in unknown directions",
    "manifold": "measure an array's response from recordings at known directions",
    "evaluate": "compare estimators in a Monte Carlo sweep",
    "train": "train a learnable estimator on simulated scenes or on your own data",
    "check": "hold a device's answers against the CPU's, and measure its speed",
    "compile": "compile the CPU kernels now, and not in the background",
}
_EXAMPLES = """\
examples:
  gcb-torch demo
  gcb-torch estimate snapshots.npy --array ula:8 --sources 2
  gcb-torch estimate talk.wav --array microphones.csv --sources 1 --plot talk.png
  gcb-torch train --config calibration

`gcb-torch COMMAND --help` describes a command."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 for bad input, 2 for bad usage."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        command = _parse_command(arguments[:1])
        if command == "train" and arguments[1:] in (["-h"], ["--help"]):
            command = "train_help"
        with messages_on_stderr():
            importlib.import_module(f"{__name__}.{command}").main(arguments[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has had enough. Without this, Python would fail again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("GCB_TORCH_DEBUG"):
            raise
        say(f"error: {_describe(error)}")
        return 1
    return 0


def _parse_command(arguments: list[str]) -> str:
    listing = "\n".join(f"  {name:10}{summary}" for name, summary in _COMMANDS.items())
    parser = Parser(
        prog="gcb-torch",
        usage="%(prog)s COMMAND [OPTIONS]",
        description=f"Directions of arrival, with the Greedy Capon Beamformer.\n\n{listing}",
        epilog=_EXAMPLES,
    )
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help="one of the above")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    if not arguments:
        parser.exit(2, parser.format_help())
    return str(parser.parse_args(arguments).command)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__
