"""Which frequencies of a recording hold waves that its array can place."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils.tensors import squared_magnitude
from .onsets import above_leakage, outer_sum

# The array is between these many wavelengths across. Below, all directions look alike; above, the
# beams fall between a grid's points.
LEAST_WAVELENGTHS, MOST_WAVELENGTHS = 0.05, 120.0
# Coherence counts as far as it exceeds that of noise by this many standard deviations.
CHANCE_MARGIN = 3.0
# The band leaves out this share of the coherence, and of the coherent power, at each end. Ablation:
# at 0.1, pings are lost.
TAIL = 0.03
# One for each of the parts that give the error bars.
FEWEST_BINS = 8
# A burst is this many times the usual power, over `FEWEST_BINS` bins. Those hold about four
# independent values, so Gaussian noise passes in two channels at once with a chance of 1e-10.
BURST_RISE = 5.0


@dataclass(frozen=True)
class Survey:
    """What each bin of a recording holds, as `(F,)` tensors.

    Attributes:
        frequencies: in hertz.
        coherence: the square of the mean squared coherence beyond chance.
        coherent_power: the power times that mean squared coherence.
        burst_power: how far the loudest moments rise above the usual power, in every channel.
        power: without what the window leaked into the bin.
    """

    frequencies: Tensor
    coherence: Tensor
    coherent_power: Tensor
    burst_power: Tensor
    power: Tensor

    @classmethod
    def of(cls, frames: Tensor, loudest: Tensor, frequencies: Tensor) -> "Survey":
        """From the `(W, F, N, T)` frames of W windows, and the `(P, F, N)` loudest of all frames.

        The sources must keep still within a window. A ping or a click may fall between the windows,
        and is too brief to be coherent over one, so it is judged by its power alone.
        """
        frames = frames.nan_to_num(0, 0, 0).to(torch.complex128)
        levels = squared_magnitude(frames)
        tiny = torch.finfo(levels.dtype).tiny ** 0.25
        units = frames / levels.sum(-1, keepdim=True).sqrt().clamp_min(tiny)
        pairs = math.comb(frames.shape[-2], 2)
        measured = squared_magnitude(outer_sum(units, units).triu(1)).sum((-2, -1)) / pairs
        # Noise whose level varies is worth fewer frames, and so more coherent by chance.
        shares = squared_magnitude(units)
        chance = (shares @ shares.mT).triu(1).sum((-2, -1)) / pairs
        power = levels.mean((-2, -1))
        own = above_leakage(power.unsqueeze(-1))[..., 0]
        excess = (measured - chance * (1 + CHANCE_MARGIN / math.sqrt(pairs))).clamp_min(0) * own
        peaks = squared_magnitude(loudest.nan_to_num(0, 0, 0).to(frames.dtype)).mT
        peaks, usual = _smoothed(peaks), _smoothed(levels.mean((0, -1)).mT)
        bursts = (peaks - BURST_RISE * usual).amin(1).clamp_min(0).sum(0)
        coherence, coherent_power = excess.square().mean(0), (excess * power).mean(0)
        return cls(frequencies, coherence, coherent_power, bursts, (power * own).mean(0))

    def __add__(self, other: "Survey") -> "Survey":
        """That of two stretches. Only the shares of its measures matter, so they are summed."""
        pairs = zip(self.measures, other.measures, strict=True)
        return Survey(self.frequencies, *(ours + theirs for ours, theirs in pairs))

    @property
    def measures(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The coherence, the coherent power, the power of bursts, and the power."""
        return self.coherence, self.coherent_power, self.burst_power, self.power

    def between(self, low: float, high: float) -> "Survey":
        """The same, with nothing outside a band."""
        inside = (self.frequencies >= low) & (self.frequencies <= high)
        return Survey(self.frequencies, *(each * inside for each in self.measures))

    def usable(self, crossing: float) -> "Survey":
        """Only what suits an array that a wave crosses in these seconds, if anything does."""
        if not crossing:
            return self
        above = self.between(LEAST_WAVELENGTHS / crossing, math.inf)
        below = above.between(0, MOST_WAVELENGTHS / crossing)
        return below if below.coherence.sum() > TAIL * above.coherence.sum() else above

    def share_between(self, low: float, high: float) -> list[float]:
        """The share of each of the `measures` that lies in a band; 1 if there is none of it."""
        pairs = zip(self.between(low, high).measures, self.measures, strict=True)
        return [float(some.sum() / whole.sum()) if whole.any() else 1.0 for some, whole in pairs]

    def band(self) -> tuple[float, float]:
        """The band that holds nearly all the coherent sound, or else nearly all the power."""
        coherent = self.coherence, self.coherent_power
        return self.band_of(*(coherent if self.coherence.any() else [self.power]))

    def band_of(self, *measures: Tensor) -> tuple[float, float]:
        """The band that holds nearly all of each of these."""
        totals = torch.stack(measures).cumsum(-1)
        first = int((totals < TAIL * totals[:, -1:]).sum(-1).min())
        last = int((totals < (1 - TAIL) * totals[:, -1:]).sum(-1).max())
        spare = max((FEWEST_BINS - (last - first)) // 2, 1)
        edges = self.frequencies[[max(first - spare, 0), min(last + spare, totals.shape[-1] - 1)]]
        return float(edges[0]), float(edges[1])

    def at(self, frequencies: Tensor) -> "Survey":
        """The same in the nearest bins at or above these frequencies."""
        places = torch.searchsorted(self.frequencies, frequencies * (1 - 1e-9))
        places = places.clamp_max(len(self.power) - 1)
        return Survey(frequencies, *(each[places] for each in self.measures))

    def best_bins(self, count: int) -> Tensor:
        """The indices of the best bin in each of `count` parts of the band."""
        merit = self.coherent_power + self.burst_power + TAIL * self.power
        parts = torch.arange(len(merit)).tensor_split(count)
        return torch.stack([part[merit[part].argmax()] for part in parts])


def _smoothed(powers: Tensor) -> Tensor:
    """The mean of `(..., N, F)` powers over neighbouring bins."""
    means = nn.functional.avg_pool1d(powers, FEWEST_BINS, 1, FEWEST_BINS // 2, False, False)
    return means[..., 1:]
