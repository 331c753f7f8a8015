"""`gcb-torch train --help`: the main flags, without the seconds that Lightning takes to load."""

import textwrap

from .._utils.configs import shipped_configs
from .console import Parser

_FLAGS = {
    "--config NAME_OR_FILE": "a shipped config or a YAML file; repeatable",
    "--output FILE": "the model file; default: in the run's folder",
    "--ckpt_path FILE": "a checkpoint to resume from",
    "--seed_everything SEED": "default: 0",
    "--print_config": "print the whole config as YAML, and stop",
    "--model.KEY VALUE": "such as --model.estimator or --model.learning_rate",
    "--data.KEY VALUE": "such as --data.path or --data.batch_size",
    "--trainer.KEY VALUE": "any of Lightning's, such as --trainer.max_epochs",
    "--optimizer CLASS": "in place of Adam",
    "--lr_scheduler CLASS": "in place of the falling rate",
}
_EXAMPLES = """\
examples:
  gcb-torch train --config calibration --data.faults.phase_deg 20 --output model.pt
  gcb-torch train --config calibration --print_config > mine.yaml

`gcb-torch train --config NAME_OR_FILE --help` describes every key."""


def description() -> str:
    """What the subcommand does, with the names of the shipped configs."""
    return (
        "Train an estimator, test it, and write a model file. --config takes a YAML file or one of "
        f"{', '.join(shipped_configs('train'))}; later options override it. The trials are "
        "simulated, or come from a file with --data.path FILE, or from your own data module with "
        "--data CLASS."
    )


def main(argv: list[str]) -> None:
    """Print the help that `argv` asks for, and exit."""
    flags = "\n".join(f"  {flag:24}{meaning}" for flag, meaning in _FLAGS.items())
    Parser(
        prog="gcb-torch train",
        usage="%(prog)s --config NAME_OR_FILE [OPTIONS]",
        description=f"{textwrap.fill(description(), 96)}\n\n{flags}",
        epilog=_EXAMPLES,
    ).parse_args(argv)
