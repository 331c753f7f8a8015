"""What a covariance says of its noise, with no knowledge of the array."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array, arithmetic
from .hermitian import eigvalsh
from .likelihood.cost import resolution
from .observation import Observation

# The natural logarithm of a source's eigenvalue is taken to be uniform over this range: 52 dB.
SOURCE_LOG_RANGE = 12.0
# The least standard deviation of the logarithms of the noise's eigenvalues: 0.6 dB, which is how
# much the noise levels of ordinary receivers differ.
MIN_LOG_SPREAD = 0.14
# Unless L is known to be less, it is expected to be at least this. A split that implies fewer
# snapshots loses up to this much log-likelihood.
USUAL_SNAPSHOTS, MAX_SPREAD_PENALTY = 60, 4.0
# A channel with less than this share of the mean power is dead.
DEAD_SHARE = 1e-4
# The channels are scaled to one power if that raises the log-likelihood of the split by this much.
MIN_LEVELLING_GAIN = 1.0


class NoiseFloor(NamedTuple):
    """What the eigenvalues say of the noise.

    Attributes:
        eigenvalues: `(B, F, N)` falling.
        rank: `(B, F)` how many of them stand clear of the rest. Coherent sources share one.
        power: `(B, F)` σ², the mean of the rest.
        variance: `(B, F)` of the noise power in one beam, over σ⁴. It is 1 / L for L independent
            snapshots of white noise, and more where the sensors' noise levels differ.
    """

    eigenvalues: Tensor
    rank: Tensor
    power: Tensor
    variance: Tensor


def noise_floor(observation: Observation, num_snapshots: float | None = None) -> NoiseFloor:
    """Split the eigenvalues into a cluster of noise and the sources above it.

    No more eigenvalues are taken for sources than the observation's counts.
    """
    rising = eigvalsh(observation.covariance)
    with arithmetic(rising) as ops:
        values = ops.array(rising)
        scores = _split_scores(ops, observation, values, num_snapshots)
        return _floor(ops, observation, values, scores)


def equalize(
    observation: Observation, num_snapshots: float | None, eigenvalues: Callable[[Tensor], Tensor]
) -> tuple[Observation, NoiseFloor, Tensor, Tensor]:
    """Scale the channels to one power, if their noise is then whiter.

    It is where the receivers' gains differ. It is not where echoes make the powers uneven.
    `eigenvalues` is `eigvalsh`, or a kernel for it.

    Returns:
        The observation; its noise floor; the `(B, F)` mask of the covariances that were scaled; and
        the `(B, F)` largest eigenvalue of the coherence matrix, which no gain can change.
    """
    with arithmetic(observation.covariance) as ops:
        xp, covariance = ops.xp, ops.array(observation.covariance)
        sensors, levels = covariance.shape[-1], covariance.diagonal(0, -2, -1).real
        live = levels > DEAD_SHARE
        scales = xp.where(live, levels, 1) ** -0.5
        coherence = covariance * (scales[..., None] * scales[..., None, :])
        dead = (ops.arange(sensors)[:, None] == ops.arange(sensors)) & ~live[..., None]
        both = xp.stack([covariance, xp.where(dead, 1, coherence)])

        values = ops.array(eigenvalues(ops.tensor(both)))
        scores = _split_scores(ops, observation, values, num_snapshots)
        best = xp.amax(scores, -1)
        # With fewer snapshots than sensors, chance decides how white the noise looks.
        enough = (values[0] > least_eigenvalue(observation)).sum(-1) >= live.sum(-1)
        if not observation.tables.response.plane:  # It has the gains already, for any source.
            enough = enough & (scores[1].argmax(-1) == covariance.shape[-1] - 1)
        levelled = (enough & (best[1] > best[0] + MIN_LEVELLING_GAIN))[..., None]
        chosen = xp.where(levelled[..., None], both[1], both[0])
        split = (xp.where(levelled, each[1], each[0]) for each in (values, scores))
        return (
            replace(observation, covariance=ops.tensor(chosen)),
            _floor(ops, observation, *split),
            ops.tensor(levelled[..., 0]),
            ops.tensor(values[1, ..., -1]),
        )


def least_eigenvalue(observation: Observation) -> float:
    """Eigenvalues under this are rounding errors."""
    return resolution(observation) * observation.covariance.shape[-1] ** 0.5


def _split_scores(
    ops: Arithmetic, observation: Observation, rising: Array, num_snapshots: float | None
) -> Array:
    """`(..., N)` the log-likelihood that the smallest 1, 2, … N eigenvalues are the noise's.

    The logarithms of the noise's eigenvalues are taken to be Gaussian, and those of the sources
    uniform. Zeros come from few snapshots or a dead channel, and take no part.
    """
    xp, sensors, least = ops.xp, rising.shape[-1], least_eigenvalue(observation)
    nonzero = rising > least
    logs, members = xp.log(rising.clip(least, None)) * nonzero, nonzero.cumsum(-1)
    size = members.clip(1, None)
    variances = (logs**2).cumsum(-1) / size - (logs.cumsum(-1) / size) ** 2
    widths = xp.log(2 * math.pi * math.e * (variances + MIN_LOG_SPREAD**2)) / 2
    scores = (members - 1) * (math.log(SOURCE_LOG_RANGE) - widths)
    # L snapshots spread m eigenvalues by about √(m / L), less one snapshot for each source.
    # A wider cluster is less likely.
    sources = sensors - 1 - ops.arange(sensors)
    length = (((num_snapshots or math.inf) - sources) / 2).clip(0.5, USUAL_SNAPSHOTS)
    usual = size / length + MIN_LOG_SPREAD**2
    excess = (members * variances / (2 * usual) - (members - 1) / 2).clip(0, MAX_SPREAD_PENALTY)
    allowed = nonzero & (sources <= ops.array(observation.counts)[:, None, None])
    return xp.where(allowed, scores - excess, -math.inf)


def _floor(ops: Arithmetic, observation: Observation, rising: Array, scores: Array) -> NoiseFloor:
    sensors, dimension = rising.shape[-1], scores.argmax(-1) + 1
    is_noise = ops.arange(sensors) < dimension[..., None]
    power = (rising * is_noise).sum(-1) / dimension
    power = power.clip(least_eigenvalue(observation) / sensors, None)
    scatter = ((rising / power[..., None] - 1) ** 2 * is_noise).sum(-1)
    variance = scatter / (dimension**2 - 1).clip(1, None)
    falling = rising[..., sensors - 1 - ops.arange(sensors)]
    return NoiseFloor(*map(ops.tensor, (falling, sensors - dimension, power, variance)))
