"""The words of a column's heading or a variable's name, however they are joined."""

import functools
import re

# Words that people run together, as in `Xmm` or `PhaseDeg`: what is measured, then its unit.
_STEMS = (
    "x|y|z|east|north|up|height|depth|elevation|elev|altitude|alt|latitude|lat|longitude|lon|"
    "position|pos|coord|phase|angle|phi|gain|amplitude|ampl|amp|magnitude|mag|real|imag|"
    "channel|chan|ch|mic|antenna|ant|sensor|element|rx"
)
_ENDINGS = (
    f"{_STEMS}|offset|error|correction|part|index|idx|id|number|num|no|"
    "degrees|deg|radians|rad|db|linear|lin|inches|inch|in|ft|mm|cm|km|um|meters|metres|m"
)
_PLURALS = {"phases", "angles", "gains", "amplitudes", "magnitudes", "channels", "positions"}


@functools.lru_cache(maxsize=1024)
def split_words(heading: str) -> tuple[str, ...]:
    """`X-Pos (mm)` and `XPosMM` give x, pos, mm. A last `in` is the inch; any other is dropped."""
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|[°#]", heading.lower()):
        word = word.removesuffix("s") if word in _PLURALS else word
        words += _unglued(word, _STEMS) or [word]
    if len(words) > 1 and words[-1] == "in":
        words[-1] = "inch"
    return tuple(word for word in words if word != "in")


def _unglued(word: str, firsts: str) -> list[str] | None:
    if re.fullmatch(firsts, word):
        return [word]
    for first in firsts.split("|"):
        if word.startswith(first) and (rest := _unglued(word.removeprefix(first), _ENDINGS)):
            return [first, *rest]
    return None
