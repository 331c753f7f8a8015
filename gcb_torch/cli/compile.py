"""`gcb-torch compile`: the CPU kernels, ahead of their first use."""

from .console import Parser


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    Parser(
        prog="gcb-torch compile",
        description="Compile all the CPU kernels and cache them, which takes a minute or two.\n"
        "Without this, each is compiled in the background while a program uses it, and PyTorch\n"
        "answers, more slowly, until it is ready.",
    ).parse_args(argv)
    from ..evaluation.precompile import compile_kernels

    compile_kernels()
    print("The CPU kernels are ready.")
