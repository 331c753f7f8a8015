"""From the sources in each channel of a capture to transmitters, which may span several."""

import math
from dataclasses import dataclass

import numpy as np

from ..bearings import Bearings

# The bandwidth holds all of a source's power but this share at each end.
_TAIL = 0.005
# Two sources are one if they are within this many of their errors, and so many degrees more: if
# their channels adjoin, if one of those holds other sources too, or if there is a gap between.
_ERRORS, _MOST_ERROR = 4.0, 5.0
_SAME_ADJOINING, _SAME_SHARED, _SAME_APART = 2.0, 6.0, 0.2
# A sidelobe has at most these shares of the main lobe's density and of its width, and lies beyond a
# null of at most this share of that width.
_SIDELOBE_DENSITY, _SIDELOBE_WIDTH, _NULL_WIDTH = 0.1, 0.6, 0.5
# A signal under this share of the noise may be detected in pieces, up to this many bins apart.
_FAINT, _FAINT_GAP = 0.5, 12


@dataclass(frozen=True)
class Part:
    """Source number `index` of the `answer` for some `bins`.

    Attributes:
        spectrum: its power in each of the bins.
        noise: the noise's power in one bin.
        error: of its direction in degrees, from noise alone. The answer's own error bar includes
            the array's errors, which are the same for all the parts of a transmitter.
    """

    answer: Bearings
    index: int
    bins: range
    spectrum: np.ndarray
    noise: float
    error: float

    @property
    def power(self) -> float:
        """Its power in all the bins."""
        return float(self.answer.power[self.index])

    def degrees_from(self, other: "Part") -> float:
        """The angle between two directions that are near each other."""
        turn = self.answer.azimuth[self.index] - other.answer.azimuth[other.index]
        turn, rise = (turn + 180) % 360 - 180, 0.0
        if self.answer.elevation is not None and other.answer.elevation is not None:
            rise = self.answer.elevation[self.index] - other.answer.elevation[other.index]
            turn *= math.cos(math.radians(self.answer.elevation[self.index]))
        return math.hypot(turn, rise)


def join_parts(parts: list[Part]) -> list[list[Part]]:
    """Join the parts that are one transmitter, which another's band or a null has cut."""
    signals = [[part] for part in sorted(parts, key=lambda part: -part.power)]
    index = 0
    while index < len(signals):
        signal = signals[index]
        # Each part that joins may bring the next within reach, so the search starts again.
        for other in range(index + 1, len(signals)):
            if _belongs(signals[other][0], signal):
                signal += signals.pop(other)
                break
        else:
            index += 1
    return signals


def _gap(part: Part, signal: list[Part]) -> int:
    """The bins between a part and the nearest of a signal's; negative if they share a channel."""
    bins = part.bins
    return min(max(bins.start - each.bins.stop, each.bins.start - bins.stop) for each in signal)


def _belongs(part: Part, signal: list[Part]) -> bool:
    gap, main = _gap(part, signal), signal[0]
    width = len(main.bins)
    if gap < 0 or gap > max(_NULL_WIDTH * width, _FAINT_GAP):
        return False
    error = min(math.hypot(part.error, main.error), _MOST_ERROR)
    distance = part.degrees_from(main) - _ERRORS * error
    if gap == 0:
        is_shared = max(len(part.answer.azimuth), len(main.answer.azimuth)) > 1
        return distance < (_SAME_SHARED if is_shared else _SAME_ADJOINING)
    is_sidelobe = (
        gap <= _NULL_WIDTH * width
        and len(part.bins) <= _SIDELOBE_WIDTH * width
        and part.spectrum.max() < _SIDELOBE_DENSITY * main.spectrum.max()
    )
    is_piece = gap <= _FAINT_GAP and part.spectrum.mean() < _FAINT * part.noise
    return distance < _SAME_APART and (is_sidelobe or is_piece)


def occupied_band(parts: list[Part]) -> tuple[float, float]:
    """The edges, in bins, between which a transmitter has 99% of its power."""
    first = min(part.bins.start for part in parts)
    spectrum = np.zeros(max(part.bins.stop for part in parts) - first + 1)
    for part in parts:
        spectrum[part.bins.start - first + 1 : part.bins.stop - first + 1] += part.spectrum
    shares = spectrum.cumsum() / spectrum.sum()
    low, high = np.interp([_TAIL, 1 - _TAIL], shares, np.arange(len(shares))) + first - 0.5
    return float(low), float(high)
