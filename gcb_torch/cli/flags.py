"""A job's flags, from the declaration of its options."""

import re
from typing import Any, get_args

from .._utils.flags import Flag
from .console import Parser, as_flag

_SECTIONS = ("the array", "the method", "reading", "time", "output")


def add_flags(parser: Parser, *jobs: Any) -> dict[str, Any]:
    """Add a flag for each key of these `TypedDict`s, and return the help's sections by heading."""
    flags: dict[str, Flag] = {
        name: get_args(kind)[1] for job in jobs for name, kind in job.__annotations__.items()
    }
    headings = dict.fromkeys(flag.section for flag in flags.values())
    sections = {
        heading: parser.add_argument_group(heading)
        for start in _SECTIONS
        for heading in headings
        if heading.startswith(start)
    }
    # The array and K head their sections.
    for name, flag in sorted(
        flags.items(), key=lambda each: each[0] not in ("array", "num_sources")
    ):
        value: dict[str, Any] = {"action": "store_true"}
        if flag.metavar or flag.choices:
            nargs = len(flag.metavar) if isinstance(flag.metavar, tuple) else None
            value = {
                "type": flag.parse,
                "nargs": nargs,
                "metavar": flag.metavar,
                "choices": flag.choices,
            }
        sections[flag.section].add_argument(as_flag(name, None), dest=name, help=flag.help, **value)
    return sections


def parsed(parser: Parser, argv: list[str]) -> dict[str, Any]:
    """The values of the flags that were given."""
    # argparse takes -300k or -3e5 for a flag, but not once it starts with a space.
    words = [
        f" {word}" if re.match(r"-[\d.]", word) and "--band" in argv[max(n - 2, 0) : n] else word
        for n, word in enumerate(argv)
    ]
    return vars(parser.parse_intermixed_args(words))
