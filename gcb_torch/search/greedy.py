"""The greedy loop in PyTorch, which both `GCB` and `UnrolledGCB` run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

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
    """One of the K stages.

    Attributes:
        observation: what the stage works on.
        picks: `(B, J)` the grid points in Q so far, with −1 where an item needed no more.
        spectrum: `(B, M)`. The highest peaks of the last stage's are the answer.
    """

    observation: Observation
    picks: Tensor
    spectrum: Tensor


PAPER = StageParameters()


def greedy_stages(observation: Observation, parameters: StageParameters = PAPER) -> Iterator[Stage]:
    """Run GCB, and give each of its stages."""
    scales, weights = parameters.power_scales, parameters.height_weights
    interference = Interference(observation, parameters.loading)
    forms = NodeForms.initial(interference)
    picks = observation.counts.new_empty(observation.counts.shape[0], 0)
    added: list[tuple[Tensor, Tensor]] = []
    for number in range(observation.num_sources - 1):
        stage = Stage(observation, picks, forms.spectrum())
        yield stage
        weight = None if weights is None else weights[number]
        peaks, shares = pick_next(stage, weight, parameters.temperature)
        peaks = peaks.masked_fill(observation.counts.unsqueeze(-1) <= number + 1, -1)
        best = peaks if shares is None else peaks.gather(1, shares.argmax(1, keepdim=True))
        picks = torch.cat([picks, best], dim=1) if number else best
        shares = peaks >= 0 if shares is None else shares * (peaks >= 0)
        shares = shares if scales is None else shares * scales[number]
        for peak, share in zip(peaks.split(1, dim=1), shares.unbind(1), strict=True):
            added.append((observation.steering_at(peak), share))
            interference = interference.add(*added[-1])
            forms = forms.after(interference.updates[-1])
        if parameters.between is not None:
            # The covariance changes, so the powers of the sources in Q are estimated again.
            observation = parameters.between(number, interference)
            interference = Interference(observation, parameters.loading)
            for source in added:
                interference = interference.add(*source)
            forms = NodeForms.of(interference)
    yield Stage(observation, picks, forms.spectrum())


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
