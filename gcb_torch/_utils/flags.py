"""How an option is written on the command line, and the parsers of such values."""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from dataclasses import dataclass

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


@dataclass(frozen=True)
class Flag:
    """What the command needs to know of an option, beside its name.

    Attributes:
        section: the heading in the help.
        help: one line.
        metavar: the name of its value, or of each of several. A switch has none.
        parse: from one word to one value.
        choices: the words that are allowed.
    """

    section: str
    help: str
    metavar: str | tuple[str, ...] | None = None
    parse: Callable[[str], object] = str
    choices: tuple[str, ...] | None = None


def hertz(text: str) -> float:
    """68359375, 2.4e9, 433.92MHz or -16k."""
    match = re.fullmatch(r"([+-]?[\d.]+(?:e[+-]?\d+)?)\s*([kmg]?)(?:hz)?", text.strip().lower())
    if match is None:
        raise ArgumentTypeError(f"expected Hz, as in 2.4e9 or 433.92MHz, got {text!r}")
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
            raise ArgumentTypeError(f"expected numbers from 0, as in 0,2,5-7, got {text!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        step = 1 if last >= first else -1
        channels += range(first, last + step, step)
    return channels
