"""The greedy loop in PyTorch, which `GCB`, `UnrolledGCB` and `CyclicGCB` run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from .._utils.tensors import product
from .interference import Interference, NodeForms
from .observation import Observation
from .peaks import highest_peaks

# On a symmetric array, two peaks can be equally coherent with the earlier picks. So that the higher
# one wins, and not rounding, each step down in rank adds this many rounding errors of coherence.
TIE_ROUNDINGS = 16


@dataclass(frozen=True)
class StageParameters:
    """What unrolling can change. The defaults are the paper's method.

    Attributes:
        loading: the first Q, as a multiple of the identity.
        power_scales: `(K − 1,)` factors on the power that each stage adds to Q.
        height_weights: `(K − 1,)` each stage's w in `pick_next`.
        temperature: T in `pick_next`.
        between: from a stage's number and its Q to the observation for the next stage.
    """

    loading: Tensor | float = 1.0
    power_scales: Tensor | None = None
    height_weights: Tensor | None = None
    temperature: float = 0.0
    between: Callable[[int, Interference], Observation] | None = None


class Stage(NamedTuple):
    """What the loop sees before a pick.

    Attributes:
        observation: what the stage works on.
        picks: `(B, J)` the grid points in Q so far, with −1 where an item needed no more.
        spectrum: `(B, M)`. In GCB, the highest peaks of the last stage's are the answer.
    """

    observation: Observation
    picks: Tensor
    spectrum: Tensor


PAPER = StageParameters()


class Filling(Protocol):
    """Q while it is being filled, with the rule by which a source is picked."""

    def stage(self, place: int) -> Stage:
        """What is seen when the source in this place is to be picked."""

    def pick(self, stage: Stage, place: int) -> None:
        """Put a source in that place."""


def fill(filling: Filling, num_sources: int, sweeps: int = 0) -> Iterator[Stage]:
    """Pick K sources in turn, then all of them again in each sweep, and give each stage."""
    for place in list(range(num_sources)) * (1 + sweeps):
        stage = filling.stage(place)
        yield stage
        filling.pick(stage, place)


class PaperFilling:
    """The paper's rule: a source stays where it was picked, with the power that it had then."""

    def __init__(self, observation: Observation, parameters: StageParameters) -> None:
        self.parameters = parameters
        self.interference = Interference(observation, parameters.loading)
        self.forms = NodeForms.initial(self.interference)
        self.picks = observation.counts.new_empty(observation.counts.shape[0], 0)
        self.added: list[tuple[Tensor, Tensor]] = []

    def stage(self, place: int) -> Stage:
        return Stage(self.interference.observation, self.picks, self.forms.spectrum())

    def pick(self, stage: Stage, place: int) -> None:
        observation, parameters = stage.observation, self.parameters
        if place == observation.num_sources - 1:
            return  # The last spectrum is the answer.
        scales, weights = parameters.power_scales, parameters.height_weights
        weight = None if weights is None else weights[place]
        peaks, shares = pick_next(stage, weight, parameters.temperature)
        peaks = peaks.masked_fill(observation.counts.unsqueeze(-1) <= place + 1, -1)
        best = peaks if shares is None else peaks.gather(1, shares.argmax(1, keepdim=True))
        self.picks = torch.cat([self.picks, best], dim=1) if place else best
        shares = peaks >= 0 if shares is None else shares * (peaks >= 0)
        shares = shares if scales is None else shares * scales[place]
        for peak, share in zip(peaks.split(1, dim=1), shares.unbind(1), strict=True):
            self.added.append((observation.steering_at(peak), share))
            self.interference = self.interference.add(*self.added[-1])
            self.forms = self.forms.after(self.interference.updates[-1])
        if parameters.between is not None:
            # The covariance changes, so the powers of the sources in Q are estimated again.
            observation = parameters.between(place, self.interference)
            self.interference = Interference(observation, parameters.loading)
            for source in self.added:
                self.interference = self.interference.add(*source)
            self.forms = NodeForms.of(self.interference)


def greedy_stages(observation: Observation, parameters: StageParameters = PAPER) -> Iterator[Stage]:
    """Run GCB, and give each of its stages."""
    return fill(PaperFilling(observation, parameters), observation.num_sources)


def last_stage(observation: Observation, parameters: StageParameters = PAPER) -> Stage:
    """Run GCB, and keep only its last stage."""
    for stage in greedy_stages(observation, parameters):
        last = stage
    return last


def pick_next(
    stage: Stage, height_weight: Tensor | None, temperature: float
) -> tuple[Tensor, Tensor | None]:
    """Where the next source goes.

    After J picks, each of the J + 1 highest peaks scores w ln P − c, where P is its height and c
    is its largest coherence with a pick. With no w, the best score is the paper's choice.

    At a temperature T above 0, the peaks share the source by a softmax of score / T. The cut after
    J + 1 peaks is then soft too, so one more peak competes: each is weighted by a sigmoid of
    ln(P / cut) / T². The square makes the cut harden first, so that T → 0 gives the hard choice.

    Returns:
        `(B, C)` grid points, with −1 for none, and their shares. A hard choice has C = 1, and None
        for the shares.
    """
    observation, picks, spectrum = stage
    allowed = picks.shape[1] + 1
    count = min(allowed + (temperature > 0), spectrum.shape[-1])
    peaks = highest_peaks(spectrum, observation.tables.topology, count)
    if count == 1:
        return peaks, None
    missing, rounding = peaks < 0, torch.finfo(spectrum.dtype)
    lowest = -TIE_ROUNDINGS * rounding.eps * (count - 1)
    scores = torch.linspace(0, lowest, count, dtype=spectrum.dtype, device=peaks.device)
    if picks.shape[1]:
        products = product(observation.steering_at(peaks), observation.steering_at(picks).mH)
        coherences = products.abs()
        coherences = coherences.mean(1) if coherences.shape[1] > 1 else coherences[:, 0]
        scores = torch.sub(scores, coherences.amax(-1), alpha=1 / observation.covariance.shape[-1])
    if height_weight is not None or temperature > 0:
        heights = (spectrum.gather(1, peaks.clamp_min(0)) * ~missing).clamp_min(rounding.eps).log()
        scores = scores if height_weight is None else scores + height_weight * heights
    if temperature == 0:
        best = scores.detach().masked_fill(missing, -torch.inf).argmax(1, keepdim=True)
        return peaks.gather(1, best), None

    scores = scores / temperature
    if count > allowed:
        cut = heights[:, -2:].mean(1, keepdim=True)
        scores = scores + nn.functional.logsigmoid((heights - cut) / temperature**2)
    return peaks, scores.masked_fill(missing, rounding.min).softmax(1)


def replay(observation: Observation, picks: Tensor) -> Interference:
    """Q after the given picks, with gradients. Choosing them needed none."""
    interference = Interference(observation)
    for stage in range(picks.shape[1]):
        steering = observation.steering_at(picks[:, stage : stage + 1])
        interference = interference.add(steering, picks[:, stage] >= 0)
    return interference
