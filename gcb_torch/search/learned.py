"""Picking by a learned score, and that score's say on a refinement's answer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils.tensors import squared_magnitude
from .cyclic import LEAST_RATIO
from .features import LATTICE_STEP, NUM_FEATURES, Lattice, pick_features
from .observation import Observation

# The standard deviation of the bump that stands for a source, in steps of the lattice. The
# logarithm of a Gaussian is a parabola, so its top can be read between the points.
BUMP_WIDTH = 0.6
# Probabilities are kept above e to this power, since subnormal numbers are slow.
LEAST_LOG = -40.0
# In nats: as far as a bump falls in nearly three steps, so that its top keeps its shape.
LOG_RANGE = 10.0
# Picking goes on while one peak, which spreads over about three points, is likelier than stopping.
# The sum over all points would not do: a source that could be anywhere is no answer.
STOP_ODDS = -math.log(3)


@dataclass(frozen=True)
class LearnedScan:
    """The `Scan` of a score: the probability that the next source is at each point.

    Attributes:
        score: from features to log-odds, as `LearnedScore` describes.
        lattice: where it is evaluated.
        stop: whether it is not told the count, and may leave a place empty.
    """

    score: nn.Module
    lattice: Lattice
    stop: bool

    def __call__(
        self, observation: Observation, directions: Tensor, others: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        missing = (observation.counts - others.sum(-1)).clamp_min(0) * (not self.stop)
        seen = self.lattice.observed(observation)
        odds, ratio = self.log_odds(seen, directions, others, missing)
        least = STOP_ODDS if self.stop else -torch.inf
        left = (ratio.amax(-1) > LEAST_RATIO) & (odds.amax(-1) > least)
        logs = log_probabilities(odds).to(ratio.dtype)
        if not self.stop and (confidence := getattr(self.score, "min_confidence", 0)):
            # The missing sources share the probability.
            sure = logs.amax(-1).exp() * missing > confidence
            classical = log_probabilities(ratio.clamp_min(math.exp(LEAST_LOG)).log())
            logs = torch.where(sure.unsqueeze(-1), logs, classical)
        return self.lattice.on_grid(logs).exp(), left

    def log_odds(
        self, seen: Observation, directions: Tensor, given: Tensor, missing: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`(B, P)` the score and the likelihood ratio, for the arguments of `pick_features`."""
        features, ratio = pick_features(seen, directions, given, missing)
        weights = next(self.score.parameters(), features)
        odds = self.score(features.to(weights.dtype).unflatten(-1, seen.grid.shape))
        shape = (len(features), *seen.grid.shape)
        if not isinstance(odds, Tensor) or odds.shape not in (shape, (shape[0], 1, *shape[1:])):
            came = tuple(odds.shape) if isinstance(odds, Tensor) else type(odds).__name__
            raise ValueError(
                f"{type(self.score).__name__} must map {NUM_FEATURES} channels to one number for "
                f"each point, of shape {shape}, got {came}: pad its convolutions"
            )
        return odds.flatten(1).to(torch.promote_types(odds.dtype, torch.float32)), ratio

    def surprise(self, observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
        """`(B,)` the mean cross-entropy of each source beside the others, in nats."""
        seen, parts = self.lattice.observed(observation), []
        places = torch.arange(found.shape[1], device=found.device)
        for place, bump in enumerate(bumps(seen, directions).unbind(1)):
            others = found & (places != place)
            missing = torch.full_like(observation.counts, not self.stop)
            odds = self.log_odds(seen, directions, others, missing)[0]
            parts.append(-(bump * log_probabilities(odds)).sum(-1))
        return (torch.stack(parts, 1) * found).sum(-1) / found.sum(-1).clamp_min(1)


def log_probabilities(odds: Tensor) -> Tensor:
    """`(B, P)` their logarithms, at most `LOG_RANGE` under the highest.

    Training does not care how unlikely a wrong point is, so a score can fall by hundreds from one
    point to the next. A spline through such a cliff would ring, and make a peak of its own.
    """
    logs = odds.log_softmax(-1).nan_to_num(0, 0, LEAST_LOG)
    return logs.maximum(logs.amax(-1, keepdim=True) - LOG_RANGE)


def bumps(seen: Observation, directions: Tensor) -> Tensor:
    """`(B, K, P)` a Gaussian of sum 1 on the lattice, round each of the `(B, K, D)` directions.

    Distances are those between steering vectors, which hold across seams and on any axis.
    """
    tables = seen.tables
    steering = tables.response.vectors(directions)[:, 0].to(seen.covariance.dtype)
    near = squared_magnitude(steering @ tables.topology.unit_steering.mH) / steering.shape[-1]
    exponents = (near - near.amax(-1, keepdim=True)) / (2 * (BUMP_WIDTH * LATTICE_STEP) ** 2)
    return exponents.clamp_min(LEAST_LOG).softmax(-1)
