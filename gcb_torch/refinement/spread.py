"""Sources that are spread in angle, or that move within a block.

Point sources that are fitted to such a source fall on the nodes of a quadrature rule for its
angular power density. They form a chain that is denser than the array's beams, with an eigenvalue
for each. `humps.py` tells such a chain from close point sources.
"""

import math

import torch
from torch import Tensor

from .._utils.devices import may_wait
from .._utils.tensors import squared_magnitude
from ..geometry.axes import wrapped
from ..search.iteration import take
from ..search.observation import Observation
from ..search.projection import project
from ..search.sources import Sources
from .humps import fit_hump
from .leakage import ImperfectData

# Neighbours have at least this cos² with the direction between them, which puts them within 1.2
# Rayleigh distances. Errors of the array scatter the nodes that far.
MIN_MIDWAY_SIMILARITY = 0.25
# The parts inflate each other's variances by at least this, in the geometric mean. Sources that are
# a Rayleigh distance apart have 1, and equal ones at 0.7 of it about 2.
MIN_INFLATION = 2.0
# Before they are polished, two of the parts have at least this. It allows for a tenth of a beam.
MIN_ROUGH_INFLATION = 1.4
# A chain takes about 0.3 MB in each bin.
CHAINS_AT_ONCE = 256


def may_be_spread(data: ImperfectData, directions: Tensor, found: Tensor) -> bool:
    """Whether any item has the eigenvalues and the chain for a spread source. This waits.

    An array that is said to be exact keeps all its point sources, as does work that may not wait.
    """
    if data.all_points or not (data.calibration_error > 0 and may_wait(found)):
        return False
    found = found & _has_parts(data, found)
    if not (used := found.any(0)).any():
        return False
    return bool(neighbours(data.measured, directions[:, used], found[:, used]).tril(-1).any())


@torch.no_grad()
def are_crowded(data: ImperfectData, directions: Tensor, found: Tensor) -> Tensor:
    """`(B,)` mask of the items whose rough directions may hold a dense chain, with no wait."""
    inflation = project(data.measured, directions, found).inflation()
    dense = found & _has_parts(data, found) & (inflation > MIN_ROUGH_INFLATION)
    return neighbours(data.measured, directions, dense).tril(-1).flatten(1).any(1)


def _has_parts(data: ImperfectData, found: Tensor) -> Tensor:
    """`(B, 1)` mask of the items with several sources, and several eigenvalues."""
    return found.sum(-1, keepdim=True).minimum(data.floor.rank.amax(1, keepdim=True)) > 1


def joined(data: ImperfectData, sources: Sources) -> Sources:
    """The sources, with the parts of each spread one replaced by their centre and their sum."""
    may_be = may_be_spread(data, sources.directions, sources.found)
    return with_widths(data, sources)[0] if may_be else sources


def with_widths(data: ImperfectData, sources: Sources) -> tuple[Sources, Tensor]:
    """The same, and their `(B, K, D)` RMS widths, which are 0 for point sources."""
    directions, powers, found = sources.directions, sources.powers, sources.found
    widths, chains = torch.zeros_like(directions), _dense_chains(data, sources)
    items, firsts = chains.any(-1).nonzero(as_tuple=True)
    chains = chains[items, firsts]
    # Absent sources come first, and the chain's own parts last. Equal sizes are fitted together.
    order = (found[items].int() + chains).argsort(stable=True)
    ordered = directions[items].take_along_dim(order.unsqueeze(-1), dim=1)
    sizes = torch.stack([found[items].sum(-1), chains.sum(-1)], -1)
    for count, parts in set(map(tuple, sizes.tolist())):
        alike = (sizes[:, 0] == count) & (sizes[:, 1] == parts)
        for some in alike.nonzero()[:, 0].split(max(CHAINS_AT_ONCE // powers.shape[1], 1)):
            noise = data.floor.eigenvalues[items[some], :, count:].detach()
            hump = fit_hump(
                data.equalized.select(items[some]), noise, ordered[some, -count:], parts
            )
            humps = (hump.evidence > 0).nonzero()[:, 0]
            hump, some = take(hump, humps), some[humps]
            # The first part stands for the whole, and the others are dropped.
            place, (rows, columns) = (items[some], firsts[some]), chains[some].nonzero().T
            found = found.index_put((items[some][rows], columns), columns == place[1][rows])
            directions = directions.index_put(place, hump.centre.to(directions))
            powers = powers.mT.index_put(place, hump.power.to(powers)).mT
            widths = widths.index_put(place, hump.width.to(widths))
    return Sources(directions, found, powers * found.unsqueeze(1), sources.noise_power), widths


@torch.no_grad()
def _dense_chains(data: ImperfectData, sources: Sources) -> Tensor:
    """`(B, K, K)` mask whose row i has the parts of the chain that begins with source i."""
    found = sources.found & _has_parts(data, sources.found)
    links, count = neighbours(data.measured, sources.directions, found).float(), found.shape[-1]
    for _ in range((count - 1).bit_length()):
        links = (links @ links).clamp_max(1)
    chains, fit = links > 0, project(data.measured, sources.directions, sources.found)
    inflation = (chains * fit.inflation().clamp_min(1).log().unsqueeze(1)).sum(-1)
    parts, is_first = chains.sum(-1), ~chains.tril(-1).any(-1)
    return (
        chains & (is_first & (parts > 1) & (inflation > parts * math.log(MIN_INFLATION)))[..., None]
    )


@torch.no_grad()
def neighbours(observation: Observation, directions: Tensor, found: Tensor) -> Tensor:
    """`(B, K, K)` mask of the pairs of sources that are about a beam apart or less."""
    offsets = wrapped(observation.grid.axes, directions.unsqueeze(1) - directions.unsqueeze(2))
    midway = observation.steering_towards((directions.unsqueeze(2) + offsets / 2).flatten(1, 2))
    own = observation.steering_towards(directions).conj().unsqueeze(-1)
    overlaps = (midway.unflatten(2, offsets.shape[1:3]) @ own)[..., 0] / own.shape[-2]
    near = squared_magnitude(overlaps).mean(1) > MIN_MIDWAY_SIMILARITY
    return near & near.mT & found.unsqueeze(1) & found.unsqueeze(2)
