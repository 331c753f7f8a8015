"""The test of one more source, against noise and against the errors of the array.

Both scales come from what the model leaves *with* that source. A source is significant if

- its likelihood ratio exceeds what a search of the whole grid gains on noise. If it has no
  eigenvalue of its own, the power that it takes from the others' eigenvectors counts only where it
  takes nearly all that they left. An echo does that, and an error of the array does not; or
- it explains most of an eigenvalue that noise cannot have made; or
- it is the first, and the channels are plainly coherent.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array
from ..search.likelihood.cost import resolution
from ..search.noise import DEAD_SHARE, USUAL_SNAPSHOTS, least_eigenvalue
from ..search.observation import Observation
from .echoes import Echoes
from .evidence import beam_evidence, eigenvalue_evidence, freedom_left, joint_evidence
from .leakage import ImperfectData

# With L unknown, the prior on the noise's variance in a beam: that of 100 snapshots, with the
# weight of this many degrees of freedom. It decides only where the residual has few of its own.
PRIOR_VARIANCE, PRIOR_FREEDOM = 0.01, 6
# An eigenvalue is trusted only if white noise of so few snapshots would not make it. That takes 7
# to 12 dB, more than uneven noise levels give. With L unknown, the same goes for the coherence.
FEWEST_SNAPSHOTS = 10
# The variance of the sensors' relative noise levels, over ε²: 0.5 dB of gain for ε = 0.1.
NOISE_LEVEL_VARIANCE = 1.3
# A source has an eigenvalue of its own if it explains most of its excess over the noise.
MIN_EXPLAINED = 0.5


@dataclass(frozen=True)
class SourceTest:
    """How an added source is tested.

    Attributes:
        num_snapshots: L, or None to judge the noise's fluctuation by the residual alone.
        calibration_error: ε, which the `ImperfectData` must have been made with.
        false_alarms: about how often noise alone passes for one more source.
        trusts_rank: whether a source with a clear eigenvalue of its own needs no test.
    """

    num_snapshots: float | None
    calibration_error: float
    false_alarms: float
    trusts_rank: bool = False


class Significance:
    """Tests the models of 1, 2, … sources of one batch in turn.

    Attributes:
        counts: `(B,)` the size of the largest model that has passed.
    """

    def __init__(
        self, ops: Arithmetic, data: ImperfectData, searched: Observation, test: SourceTest
    ) -> None:
        self._ops, self._data, self._searched, self._test = ops, data, searched, test
        xp, self._sensors = ops.xp, searched.covariance.shape[-1]
        self._active = ops.array(searched.scale) > 0
        self._bins = self._active.sum(-1)
        self._log_odds = -math.log(test.false_alarms)
        self._log_beams = math.log(searched.tables.beams)

        values, ranks, power, _ = map(ops.array, data.floor)
        self._rank = xp.amin(ranks, 1)
        self._known, self._length = self._snapshots(data.equalized, values)
        self._clear, self._coherent = self._clear_eigenvalues(data, values)
        # The eigenvalues and the noise power as the search sees them.
        if data.ceiling is not None:
            values = values / (1 + values / ops.array(data.ceiling)[..., None])
            values = values / values.mean(-1)[..., None]
        self._values = values
        self._leaking = xp.where(self._coherent, self._rank.clip(1, None), self._rank)
        self._few = self._length < self._sensors
        self._may_leak = (self._leaking > 0) | self._few

        self.counts = xp.zeros_like(self._rank)
        self._residual = xp.full_like(power, self._sensors * (1 + resolution(searched)))
        self._kept: list[Array] = []
        self._models: list[Tensor] = []
        self._echoes: Echoes | None = None

    def judge(
        self, going: Array, directions: Tensor, left: Array, scatter: Array
    ) -> tuple[Array, Array]:
        """Test the next model, for the items that are still `going`.

        Args:
            going: `(B,)` mask.
            directions: `(B, k, D)` the model.
            left: `(B, F)` the power that it leaves.
            scatter: `(B, F)` ‖E − σ² P⊥‖² of its residual E.

        Returns:
            `(B,)` whether the model passes, and `(B,)` how far its failure is from a reason to try
            no larger one: the search may stop once these add up to 1.
        """
        ops, xp, count = self._ops, self._ops.xp, directions.shape[1]
        dimension, before = self._sensors - count, self._residual
        self._residual = left = left.clip(0, None) + resolution(self._searched) * dimension
        self._models.append(directions)
        self._kept.append(self._share(left, before))
        variance, freedom, is_white = self._variance(self._mean(scatter / left**2), count)
        # Student's t asks for more where the variance is itself an estimate.
        penalty = needed = self._log_odds + self._log_beams
        if self._test.num_snapshots is None:
            needed = xp.where(self._known, penalty, freedom / 2 * xp.expm1(2 * penalty / freedom))

        sizes, length = ops.arange(count) + 1, 1 / variance
        spare = freedom_left(self._searched, length[:, None], sizes)
        evidence = beam_evidence(xp, xp.stack(self._kept, -1), length[:, None], spare)
        evidence = evidence * self._bins[:, None]
        # Sources hide each other until all are in the model, so the earlier ones that failed are
        # tested again with this variance.
        vouched = xp.maximum(self.counts, self._rank.clip(None, count - 1))
        places = sizes - vouched[:, None]
        together = joint_evidence(xp, evidence, places, self._log_beams) > self._log_odds
        passes = going & together & (evidence[:, -1] > needed)

        if count > 1 and self._test.calibration_error > 0:
            suspect = passes & self._may_leak & (count > self._leaking)
            if ops.may_be_any(suspect):
                kept = self._share(left, before - self._leak(before))
                rest = beam_evidence(xp, kept, length, spare[:, -1]) * self._bins
                passes = xp.where(suspect, rest > needed, passes)

        if self._test.trusts_rank:
            own = count <= self._rank
        else:
            noise = left / dimension
            least = noise + MIN_EXPLAINED * (self._values[..., count - 1] - noise)
            own = (count <= self._clear) & (self._mean(before - left - least) > 0)
        if count > 1:
            own = own & (self.counts == count - 1)
        else:  # One noisy channel has a clear eigenvalue too, but no coherence.
            own = self._coherent | (own & self._test.trusts_rank)
        passes = passes | (going & own)
        self.counts = xp.where(passes, count, self.counts)

        # With few snapshots, the sources that are not yet in the model hide the first ones longer.
        weight = xp.where(variance > 0.5 / self._sensors, 0.25, 0.5 + 0.5 * is_white)
        return passes | (count < self._rank), weight * (evidence[:, -1] < needed / 2)

    def _snapshots(self, observation: Observation, values: Array) -> tuple[Array, Array]:
        """`(B,)` whether L is known, and L. Two or more eigenvalues of 0 give it away."""
        xp, given = self._ops.xp, self._test.num_snapshots
        if given is not None:
            return self._bins >= 0, xp.full_like(values[:, 0, 0], given)
        levels = self._ops.array(observation.covariance).diagonal(0, -2, -1).real
        nonzero = self._mean((values > least_eigenvalue(observation)).sum(-1))
        known = nonzero <= self._mean((levels > DEAD_SHARE).sum(-1)) - 2
        return known, xp.where(known, nonzero, xp.full_like(values[:, 0, 0], math.inf))

    def _clear_eigenvalues(self, data: ImperfectData, values: Array) -> tuple[Array, Array]:
        """`(B,)` how many eigenvalues are no noise, and whether the channels are coherent.

        Real noise is never quite white, so more snapshots than usual lower neither threshold.
        """
        ops, xp, sensors = self._ops, self._ops.xp, self._sensors
        length = xp.where(self._known, self._length.clip(None, USUAL_SNAPSHOTS), FEWEST_SNAPSHOTS)
        stronger, length = ops.arange(sensors), length[:, None]
        few = length.clip(None, FEWEST_SNAPSHOTS)
        others = (sensors - 1 - stronger).clip(1, None)
        below = ((sensors - values.cumsum(-1)) / others).clip(resolution(data.measured), None)
        each = eigenvalue_evidence(xp, values / below, others, few[..., None] - stronger)
        clear = (xp.amin(each, 1) > self._log_odds) & (stronger < self._rank[:, None])
        largest = ops.array(data.coherence)
        rest = ((sensors - largest) / (sensors - 1)).clip(resolution(data.measured), None)
        first = eigenvalue_evidence(xp, largest / rest, sensors - 1, length)
        return xp.amax(clear * (stronger + 1), -1), self._mean(first) > self._log_odds + 1

    def _variance(self, scatter: Array, count: int) -> tuple[Array, Array, Array]:
        """`(B,)` the variance of the noise in a beam over σ⁴, and its degrees of freedom.

        `scatter` is over (tr E)². Over σ⁴, its mean is ((N − k)² − 1) / L. The last result says
        whether it is no more than L explains, so that the residual is plainly noise.
        """
        xp, error = self._ops.xp, self._test.calibration_error
        entries, scatter = (self._sensors - count) ** 2 - 1, scatter * (self._sensors - count) ** 2
        # Every steering vector sees the same mean of uneven noise levels, until a source is nulled.
        uneven = NOISE_LEVEL_VARIANCE * error**2 / self._sensors * (count > 1)
        freedom = entries * self._bins + PRIOR_FREEDOM
        guessed = (scatter * self._bins + PRIOR_FREEDOM * (PRIOR_VARIANCE + uneven)) / freedom
        given = 1 / self._length + uneven * PRIOR_FREEDOM / freedom
        most = entries + 2 * math.sqrt(2 * entries)  # Two standard deviations over the mean.
        is_white = self._test.num_snapshots is not None and scatter <= given * most
        if error > 0:
            given = xp.maximum(given, scatter / max(entries, 1)).clip(None, 1)
        variance = xp.where(self._known, given, guessed.clip(None, 1))
        return variance, freedom, is_white

    def _leak(self, before: Array) -> Array:
        """`(B, F)` the power that the last source may owe to the errors of the array."""
        xp = self._ops.xp
        if self._echoes is None:
            variance = xp.where(self._known, 1 / self._length, PRIOR_VARIANCE)
            ranks = self._ops.array(self._data.floor.rank)
            ranks = self._leaking[:, None] if ranks.shape[1] == 1 else ranks
            self._echoes = Echoes(
                self._ops, self._data, self._searched, self._values, ranks, variance
            )
        leak = self._echoes.leak(self._models, xp.maximum(self.counts, self._leaking))
        # With fewer snapshots than sensors, the eigenvalues cannot show all that may leak.
        assumed = self._test.calibration_error**2 * (self._sensors - before)
        return xp.maximum(leak, assumed * self._few[:, None])

    def _share(self, left: Array, before: Array) -> Array:
        """`(B,)` the geometric mean over the bins of the share of the residual that is left."""
        xp = self._ops.xp
        shares = left / xp.maximum(before, left)
        return shares[:, 0] if shares.shape[1] == 1 else xp.exp(self._mean(xp.log(shares)))

    def _mean(self, values: Array) -> Array:
        """`(B,)` the mean over the bins that hold anything."""
        if values.shape[1] == 1:
            return values[:, 0]
        return (values * self._active).sum(-1) / self._bins.clip(1, None)
