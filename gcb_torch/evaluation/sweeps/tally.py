"""Sums over trials, whose size does not grow with their number, and the intervals they give."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special


@dataclass(frozen=True)
class Tally:
    """What a block of trials adds up to.

    Attributes:
        counts: the trials, the misdetected ones, the sources not found, and the bad statuses.
        moments: `(2, 3, 1 + K)`. For the detected and the misdetected trials: the sums of x⁰, x and
            x², where x is the squared error, first summed over the sources and then of each.
        rms: the same three sums for x the RMS error of each trial that has sources.
    """

    counts: NDArray[np.int64]
    moments: NDArray[np.float64]
    rms: NDArray[np.float64] = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def of(
        cls,
        errors: NDArray[np.float64],
        missed: NDArray[np.bool_],
        lost: int = 0,
        flagged: int = 0,
        rms: NDArray[np.float64] | None = None,
    ) -> "Tally":
        """From `(B, K)` errors, NaN for a source that does not exist, and `(B,)` misdetections.

        `rms` takes the place of each trial's own RMS error.
        """
        squares = np.column_stack([np.nansum(errors**2, axis=1), errors**2])
        powers = np.stack([~np.isnan(squares), squares, squares**2])
        moments = np.stack([np.nansum(powers[:, part], axis=1) for part in (~missed, missed)])
        sources = (~np.isnan(errors)).sum(1)
        rms = (np.sqrt(squares[:, 0] / sources.clip(1)) if rms is None else rms)[sources > 0]
        sums = np.array([len(rms), rms.sum(), (rms**2).sum()])
        return cls(np.array([len(errors), missed.sum(), lost, flagged]), moments, sums)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.moments + other.moments, self.rms + other.rms)

    def rmse(self, source: int | None = None) -> tuple[float, float, float]:
        """The RMSE of all sources or of one, and its 95% interval.

        A few outliers can outweigh all other trials, and their sum is far from normal. So the
        detected and the misdetected trials each get a gamma interval, and the margins are added in
        quadrature. No interval can allow for outliers that are too rare to have occurred.
        """
        counts, sums, squares = self.moments[:, :, 0 if source is None else source + 1].T
        trials, total = counts.sum(), sums.sum()
        if not (trials and math.isfinite(total)):
            return (math.inf if trials else math.nan,) * 3
        margins = np.array([_margins(*part, trials) for part in zip(sums, squares, strict=True)])
        below, above = np.hypot(*margins)
        value, low, high = np.sqrt(np.array([total, max(total - below, 0), total + above]) / trials)
        return float(value), float(low), float(high)

    def mean_rms(self) -> tuple[float, float, float]:
        """The mean over trials of each trial's RMS error, and its 95% gamma interval."""
        trials, total, squares = self.rms.tolist()
        if not (trials and math.isfinite(total)):
            return (math.inf if trials else math.nan,) * 3
        below, above = _margins(total, squares, trials)
        return total / trials, float(total - below) / trials, float(total + above) / trials

    def rmse_detected(self) -> float:
        """The RMSE of the trials that were not misdetected."""
        count, total, _ = self.moments[0, :, 0]
        return math.sqrt(total / count) if count else math.nan

    def misdetection(self) -> tuple[float, float, float]:
        """The percentage of misdetected trials, and its 95% Clopper–Pearson interval."""
        trials, missed = self.counts[:2].tolist()
        low = special.betaincinv(missed, trials - missed + 1, 0.025) if missed else 0
        high = special.betaincinv(missed + 1, trials - missed, 0.975) if missed < trials else 1
        return 100 * missed / trials, 100 * float(low), 100 * float(high)


def _margins(total: float, squares: float, trials: float) -> tuple[float, float]:
    """How far a sum's expectation may lie below and above it."""
    variance = squares - total**2 / trials
    if variance <= 1e-12 * squares:
        return 0.0, 0.0
    # Few terms seldom show how large one can be: allow for one more, of twice their weighted mean.
    extra = 2 * variance / total
    low = _gamma_quantile(total, variance, 0.025)
    return total - low, _gamma_quantile(total + extra, variance + extra**2, 0.975) - total


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return variance / mean * special.gammaincinv(mean**2 / variance, level)
