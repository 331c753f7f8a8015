"""The greedy choice of the next source, with a learnable preference and a soft form."""

import torch
from torch import Tensor, nn

from .greedy import coherence
from .observation import Observation
from .peaks import highest_peaks


def select(
    spectrum: Tensor,
    observation: Observation,
    picks: Tensor,
    height_weight: Tensor | float,
    temperature: float,
) -> tuple[Tensor, Tensor]:
    """The peaks that the next source is shared between.

    After J picks, each of the J + 1 highest peaks scores w ln P − c, where P is its height and c
    its coherence with the picks. With w = 0, the best score is the paper's choice.

    At a temperature T above 0 the shares are a softmax of score / T. The cut after J + 1 peaks is
    soft as well, so one more peak competes: a sigmoid of ln(P / cut) / T² weighs each. The square
    makes the cut harden first, so that the limit T → 0 is the hard choice.

    Args:
        spectrum: `(B, M)`.
        observation: what the spectrum is of.
        picks: `(B, J)` the grid points chosen so far.
        height_weight: w.
        temperature: T.

    Returns:
        `(B, C)` grid points, and their shares, which sum to 1 (to 0 if there is no peak).
    """
    allowed = picks.shape[1] + 1
    count = min(allowed + (temperature > 0), spectrum.shape[-1])
    peaks = highest_peaks(spectrum, observation.tables.topology, count)
    found = peaks >= 0
    rounding = torch.finfo(spectrum.dtype)
    heights = (spectrum.gather(1, peaks.clamp_min(0)) * found).clamp_min(rounding.eps).log()
    scores = height_weight * heights
    if picks.shape[1]:
        similarity = coherence(observation, peaks, picks)
        scores = scores - similarity / observation.covariance.shape[-1]
    if temperature == 0:
        best = torch.where(found, scores.detach(), -torch.inf).argmax(1, keepdim=True)
        return peaks.gather(1, best), found.gather(1, best).to(spectrum.dtype)

    scores = scores / temperature
    if count > allowed:
        cut = heights[:, -2:].mean(1, keepdim=True)
        scores = scores + nn.functional.logsigmoid((heights - cut) / temperature**2)
    return peaks, torch.where(found, scores, rounding.min).softmax(1) * found
