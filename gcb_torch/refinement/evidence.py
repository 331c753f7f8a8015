"""The log-likelihood ratios by which sources are tested. `xp` is NumPy or PyTorch."""

from typing import Any

from .._utils.arithmetic import Array
from ..search.observation import Observation


def freedom_left(observation: Observation, num_snapshots: Array, count: Array) -> Array:
    """The complex degrees of freedom that k sources leave. Each angle uses up half of one."""
    sensors, axes = observation.covariance.shape[-1], len(observation.grid.shape)
    return num_snapshots * (sensors - count) - count * (axes / 2)


def beam_evidence(xp: Any, kept: Array, num_snapshots: Array, freedom: Array) -> Array:
    """That of a source which leaves the share `kept` of the residual, with this `freedom_left`.

    In noise alone, the share that one beam takes is Beta(L, freedom).
    """
    freedom = freedom.clip(1e-3, None)
    expected = freedom / (freedom + num_snapshots)
    kept = xp.minimum(kept, expected)
    return num_snapshots * xp.log((1 - expected) / (1 - kept)) + freedom * xp.log(expected / kept)


def joint_evidence(xp: Any, evidence: Array, places: Array, log_beams: float) -> Array:
    """`(B,)` that of the sources with the `(B, k)` places 1 to j, less their chances to fit noise.

    Together they have C(beams, j) chances, since their order does not matter.
    """
    chances = (log_beams - xp.log(places.clip(1, None))).clip(0, None)
    return ((evidence - chances) * (places > 0)).sum(-1)


def eigenvalue_evidence(xp: Any, ratio: Array, others: Array, num_snapshots: Array) -> Array:
    """The log-likelihood ratio of an eigenvalue that is `ratio` times the mean of m `others`.

    It is less what noise gains from a free choice of the eigenvector, so that noise alone exceeds
    x with a chance of about e⁻ˣ or less. For m = 1 that is exact in a coherence matrix. Each
    further dimension adds 2 to the mean, by the Marchenko–Pastur law, and a little to the spread.
    """
    ratio = ratio.clip(1, None)
    gain = (others + 1) * xp.log((ratio + others) / (others + 1)) - xp.log(ratio)
    return (num_snapshots - 1).clip(0, None) * gain - 2.5 * (others - 1)
