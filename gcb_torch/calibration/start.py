"""First gains for an array whose phases may be anything, as after a receiver's restart."""

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..geometry.grids import Grid
from ..geometry.response import steering_rows
from .faults import Faults
from .fit import Scene

# The most blocks that propose gains (anchors), and the most that score them (witnesses).
ANCHORS, WITNESSES = 8, 48
# The most multiply-adds for one anchor, and the most points of the search.
MAX_WORK, MAX_POINTS = 2**26, 1500
# Among gains that fit alike, prefer those that agree with the known directions, and then those
# nearest the nominal ones. These are the weights of the two, beside a fit of at most 1.
KNOWN_WEIGHT, NOMINAL_WEIGHT = 0.2, 0.02


def coarse_directions(grid: Grid, step: float) -> Tensor:
    """`(M, D)` points of the grid that are about `step` degrees apart, or further if too many."""
    stride, points = max(int(step / grid.step), 1), grid.coordinates()
    while True:
        some = points[(slice(None, None, stride),) * len(grid.shape)].flatten(0, -2)
        if len(some) <= MAX_POINTS:
            return some
        stride += 1


def anchored_gains(faults: Faults, scene: Scene, grid: Grid, scale: float) -> Tensor:
    """`(N,)` the best of the gains that turn one block's eigenvector into a steering vector.

    A few blocks with one clear source serve as anchors. Each direction that an anchor could have
    fixes all the gains, which are judged by how well they focus the other blocks.
    """
    vectors = scene.subspaces.vectors
    weights = squared_magnitude(vectors).sum(1)
    order = (2 * weights[:, 0] - weights.sum(-1)).argsort(descending=True, stable=True)
    strongest = vectors[..., 0] * faults.noise.sqrt()
    anchors = strongest[_evenly(order[: max(len(order) // 5, ANCHORS)], ANCHORS)]
    witnesses = strongest[_evenly(order[: max(len(order) // 2, WITNESSES)], WITNESSES)].sgn()
    table = steering_rows(faults.nominal, coarse_directions(grid, scale / 4))[0]
    blocks, places = (
        _evenly(each, WITNESSES) for each in scene.known[..., 0].isfinite().nonzero().T
    )
    known = steering_rows(faults.nominal, scene.known[blocks, places])[0].sgn()
    known = strongest[blocks].sgn() * known.conj()

    size, phases = table.shape[-1], table.sgn()
    count = max(MAX_WORK // (len(witnesses) * table.numel()), 1)
    candidates, scores = [], []
    for anchor in anchors:
        ratios = anchor.sgn() * phases.conj()
        nearness = squared_magnitude(ratios.mean(-1))
        agreement = (squared_magnitude(ratios.conj() @ known.T) / size**2).sum(-1)
        preference = NOMINAL_WEIGHT * nearness + KNOWN_WEIGHT * agreement / max(len(known), 1)
        preference, tried = preference.topk(min(count, len(table)))
        corrected = witnesses * ratios[tried].conj().unsqueeze(1)
        beams = corrected.to(torch.complex64) @ phases.mH.to(torch.complex64)
        score, best = (squared_magnitude(beams).amax(-1).mean(-1) / size**2 + preference).max(0)
        candidates.append(ratios[tried[best]])
        scores.append(score)
    gains = candidates[int(torch.stack(scores).argmax())]
    return torch.where(gains != 0, gains, 1) * faults.gains.abs()


def _evenly(items: Tensor, most: int) -> Tensor:
    return items[:: max(-(-len(items) // most), 1)]
