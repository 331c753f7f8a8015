"""Which parts of a capture's spectrum hold signals, from the coherence between the sensors.

Receiver noise is independent from sensor to sensor, whatever the shape of its spectrum, so a
signal shows as coherence even where most of the band is occupied. The coherences of a bin are also
its signature, which changes where a neighbouring transmitter takes over.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

# Tests are passed this many standard deviations above the noise.
_DEVIATIONS = 5.0
# Ambient noise is somewhat coherent on a small array. Under this RMS coherence, which a signal at
# −1.8 dB has, the power must also be this share above the floor, and the coherence at least that.
_CLEAR_COHERENCE, _LEAST_RISE = 0.4, 0.1
# Weak, wide signals are sought in sums of this many bins.
_POOLED = 9
# Hann's window spreads a line over this many bins to each side, and less than this share beyond.
_SPREAD, _LEAKAGE = 2, 1e-3
# What is this far under the strongest bin is the rounding of the transform.
_DYNAMIC_RANGE = 1e-9
# Within one signal, a bin's signature may be off by this much. A cut must be this many times more
# significant than a detection, as neighbouring bins are correlated and many cuts are tried.
_SIGNATURE_ERROR, _CUT_MARGIN = 0.1, 3.0
# A part of at most this many bins beside a stronger one is the slope of that one.
_SLOPE_BINS = 3


@dataclass(frozen=True)
class Occupancy:
    """What the bins of one block hold.

    Attributes:
        covariance: `(F, N, N)`, with the DC spike's bins filled in from their neighbours.
        signal: `(F,)` the power at a sensor that is coherent with the other sensors.
        noise_power: of the whole capture, from its typical bin.
        channels: the ranges of bins that are occupied, each with one signature.
    """

    covariance: np.ndarray
    signal: np.ndarray
    noise_power: float
    channels: list[range]


def find_occupancy(covariance: np.ndarray, num_snapshots: float) -> Occupancy:
    """From `(F, N, N)` covariances by rising frequency, each of `num_snapshots` Hann frames."""
    covariance, middle = covariance.copy(order="K"), len(covariance) // 2
    beside = (covariance[middle - _SPREAD] + covariance[middle + _SPREAD]) / 2
    covariance[middle - _SPREAD + 1 : middle + _SPREAD] = beside
    levels = np.einsum("fii->if", covariance).real
    power = levels.mean(0)
    scales = 1 / np.sqrt(levels + _DYNAMIC_RANGE * power.max())
    rows, columns = np.triu_indices(len(levels), 1)
    coherences = covariance.transpose(1, 2, 0)[rows, columns] * (scales[rows] * scales[columns])
    strength = _rms(coherences)

    quiet = strength < _CLEAR_COHERENCE
    floor = np.median(power[quiet]) if quiet.any() else np.inf
    rise = power / max(floor, _DYNAMIC_RANGE * power.max()) - 1
    occupied = _stands_out(strength, rise, num_snapshots, len(levels))
    occupied &= ~quiet | (
        power * strength > _LEAKAGE * _over_nearby(np.maximum, power, _SPREAD + 1)
    )
    # Strong signals stay out of the sums, which would otherwise spread them over their neighbours.
    weak = ~_over_nearby(np.logical_or, occupied & ~quiet, _SPREAD)
    pooled = _rms(_over_nearby(np.add, coherences * weak, _POOLED // 2)) / _POOLED
    pooled_rise = _over_nearby(np.add, rise * weak, _POOLED // 2) / _POOLED
    occupied |= weak & _stands_out(
        pooled, pooled_rise, num_snapshots * (_POOLED + 1) / 2, len(levels)
    )

    signal = power * np.sqrt((strength**2 - 1 / num_snapshots).clip(0))
    edges = np.flatnonzero(np.diff(occupied, prepend=False, append=False)).tolist()
    channels = []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        cuts = _cuts(coherences[:, start:stop], strength[start:stop], num_snapshots)
        bounds = [start, *(start + cut for cut in cuts), stop]
        channels += _without_slopes([range(*pair) for pair in itertools.pairwise(bounds)], signal)
    noise = np.median((power - signal)[quiet] if quiet.any() else power - signal)
    return Occupancy(covariance, signal, max(float(noise), 0.0) * len(power), channels)


def _rms(coherences: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((coherences.real**2 + coherences.imag**2).mean(0)))


def _over_nearby(combine: np.ufunc, values: np.ndarray, reach: int) -> np.ndarray:
    """Each value combined with those up to `reach` away along the last axis."""
    result = values.copy()
    for shift in range(1, reach + 1):
        combine(result[..., shift:], values[..., :-shift], out=result[..., shift:])
        combine(result[..., :-shift], values[..., shift:], out=result[..., :-shift])
    return result


def _threshold(pairs: int) -> float:
    """What L times the mean squared coherence of noise seldom exceeds (Wilson and Hilferty)."""
    return (1 - 1 / (9 * pairs) + _DEVIATIONS / (3 * math.sqrt(pairs))) ** 3


def _stands_out(
    strength: np.ndarray, rise: np.ndarray, num_snapshots: float, sensors: int
) -> np.ndarray:
    coherent = num_snapshots * strength**2 > _threshold(math.comb(sensors, 2))
    least_rise = max(_LEAST_RISE, _DEVIATIONS / math.sqrt(num_snapshots * sensors))
    raised = (rise > least_rise) & (strength > _LEAST_RISE / (1 + _LEAST_RISE))
    return np.asarray(coherent & (raised | (strength >= _CLEAR_COHERENCE)))


def _cuts(coherences: np.ndarray, strength: np.ndarray, num_snapshots: float) -> list[int]:
    """Where the signature of `(pairs, bins)` coherences changes, by binary segmentation."""
    strength = strength.clip(1e-6, 1)
    variance = (1 - strength**2) / (num_snapshots * strength**2) + _SIGNATURE_ERROR**2
    weights = np.cumsum(np.append(0.0, 1 / variance))
    sums = np.zeros((len(coherences), len(weights)), complex)
    np.cumsum(coherences / (strength * variance), axis=1, out=sums[:, 1:])
    least = _CUT_MARGIN * _threshold(len(coherences))
    cuts, pending = [], [(0, len(strength))]
    while pending:
        start, stop = pending.pop()
        if stop - start < 2:
            continue
        whole, left = weights[stop] - weights[start], weights[start + 1 : stop] - weights[start]
        expected = (sums[:, stop] - sums[:, start])[:, None] * (left / whole)
        excess = sums[:, start + 1 : stop] - sums[:, start, None] - expected
        evidence = _rms(excess) ** 2 * whole / (left * (whole - left)).clip(1e-12)
        if evidence.max() > least:
            cuts.append(cut := start + 1 + int(evidence.argmax()))
            pending += [(start, cut), (cut, stop)]
    return sorted(cuts)


def _without_slopes(parts: list[range], signal: np.ndarray) -> list[range]:
    """Join each sliver of these adjoining parts to the stronger of its neighbours."""
    peaks = [float(signal[part.start : part.stop].max()) for part in parts]
    index = 0
    while index < len(parts):
        other = max(range(max(index - 1, 0), min(index + 2, len(parts))), key=peaks.__getitem__)
        if other == index or len(parts[index]) > _SLOPE_BINS:
            index += 1
            continue
        first, second = sorted((index, other))
        parts[first : second + 1] = [range(parts[first].start, parts[second].stop)]
        peaks[first : second + 1] = [peaks[other]]
        index = first
    return parts
