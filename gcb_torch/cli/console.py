"""Usage errors, notes and warnings, each as one line on standard error."""

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from .._utils.messages import spelling


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, and reports bad usage in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def say(message: str) -> None:
    """Write one line to standard error, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(" ".join(part.strip() for part in message.splitlines()), file=sys.stderr)


def as_flag(keyword: str, value: object) -> str:
    """An option and any value, as they are typed."""
    flag = "--" + keyword.removeprefix("num_").replace("_", "-")
    value = ",".join(map(str, value)) if isinstance(value, list) else value
    words = value if isinstance(value, tuple) else () if value is None or value is True else [value]
    return " ".join([flag, *map(str, words)])


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'warning' if record.levelno > logging.INFO else 'note'}: {record.getMessage()}")


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    """Show the package's log as notes, and each distinct warning once. Both name flags."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    logger, handler = logging.getLogger("gcb_torch"), _Notes()
    level, keywords = logger.level, spelling.set(as_flag)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        spelling.reset(keywords)
