"""Sources that are spread in angle, or that move within a block.

Point sources that are fitted to such a source fall on the nodes of a quadrature rule for its
angular power density. They form a chain that is denser than the array's beams, with an eigenvalue
for each. Three or more such parts are taken for one source if their powers have the moments of one
hump. So are three that are not resolved, and more whose eigenvalues fade into the noise. Two have
the same covariance as two sources, so they stay two.
"""

import math

import torch
from torch import Tensor

from .._utils.devices import may_wait
from ..geometry.axes import wrapped
from ..search.leakage import ImperfectData
from ..search.observation import Observation
from ..search.projection import project, similarities
from ..search.sources import Sources

FEWEST_PARTS = 3
# Neighbours have at least this cos² with the direction between them, which puts them within 1.2
# Rayleigh distances. Errors of the array scatter the nodes that far.
MIN_MIDWAY_SIMILARITY = 0.25
# The parts inflate each other's variances by at least this, in the geometric mean. Sources that are
# a Rayleigh distance apart have 1, and equal ones at 0.7 of it about 2.
MIN_INFLATION = 2.0
# Beyond this inflation, errors of 0.1 move a part by its distance from the next: its moments say
# nothing.
MAX_RESOLVED_INFLATION = 30.0
# Kurtosis less squared skewness is 1 for any two points, 1.8 for a uniform density, 3 for a
# Gaussian and 6 for a Laplacian. The squared skewness of these densities is 0.
UNIFORM_KURTOSIS, MAX_KURTOSIS, MAX_SQUARED_SKEWNESS = 1.8, 6.0, 1.0
# n equal points in a row fall short of a uniform density's kurtosis by 2.4 / (n² − 1). A spread
# source may fall short by this over n² − 1.
KURTOSIS_MARGIN = 2.0
# The eigenvalues of a spread source fall steadily into the noise. If the next one should be over
# this many noise powers, and is missing, the sources are points. A last one under it has faded.
# The value is empirical, from simulated lines of 8: a lower one splits moving sources.
MAX_NEXT_EIGENVALUE = 5.0


def may_be_spread(data: ImperfectData, directions: Tensor, found: Tensor) -> bool:
    """Whether any item has the eigenvalues and the chain for a spread source. This waits.

    An array that is said to be exact keeps all its point sources, as does work that may not wait.
    """
    if not (data.calibration_error > 0 and may_wait(found) and _has_parts(data, found).any()):
        return False
    # The directions may be rough, so the links are looser. A chain's middle has two, and itself.
    used = found.any(0)
    links = neighbours(
        data.measured, directions[:, used], found[:, used], MIN_MIDWAY_SIMILARITY / 2
    )
    return bool((links.sum(-1) >= FEWEST_PARTS).any())


def _has_parts(data: ImperfectData, found: Tensor) -> Tensor:
    return found.sum(-1).minimum(data.floor.rank.amax(1)) >= FEWEST_PARTS


def joined(data: ImperfectData, sources: Sources) -> Sources:
    """The sources, with the parts of each spread one replaced by their centre and their sum."""
    may_be = may_be_spread(data, sources.directions, sources.found)
    return with_widths(data, sources)[0] if may_be else sources


def with_widths(data: ImperfectData, sources: Sources) -> tuple[Sources, Tensor]:
    """The same, and their `(B, K, D)` RMS widths, which are 0 for point sources."""
    observation, directions = data.measured, sources.directions
    # With its cross terms, a part's share stays right where close parts have powers that cancel.
    fit = project(observation, directions, sources.found)
    shares = (fit.heard * fit.steering).sum(-1).real - fit.noise.unsqueeze(-1)
    shares = shares * sources.found.unsqueeze(1) / observation.covariance.shape[-1]
    powers = shares.mean(1)
    # Row i describes the chain that holds source i, with offsets from that source.
    offsets = wrapped(observation.grid.axes, directions.unsqueeze(1) - directions.unsqueeze(2))
    chains = _chains(neighbours(observation, directions, sources.found))
    weights = chains * powers.unsqueeze(1)
    totals = weights.sum(-1)
    weights = weights / totals.clamp_min(1e-12).unsqueeze(-1)
    centres = (weights.unsqueeze(-1) * offsets).sum(2)

    with torch.no_grad():
        parts = chains.sum(-1)
        spread = _has_parts(data, sources.found).unsqueeze(-1) & (parts >= FEWEST_PARTS)
        inflation = fit.inflation().clamp_min(1)
        unresolved = (chains & (inflation > MAX_RESOLVED_INFLATION).unsqueeze(1)).any(-1)
        # N − 1 sources are often unresolved on a small array, whatever they are.
        unresolved &= parts < observation.covariance.shape[-1] - 1
        kurtosis, skew = _moments(weights, offsets - centres.unsqueeze(2))
        flattest = UNIFORM_KURTOSIS - KURTOSIS_MARGIN / (parts.square() - 1)
        hump = (
            (kurtosis - skew > flattest) & (kurtosis < MAX_KURTOSIS) & (skew < MAX_SQUARED_SKEWNESS)
        )
        spread &= (chains * inflation.log().unsqueeze(1)).sum(-1) > parts * math.log(MIN_INFLATION)
        # What no other source can explain of a part's power is about its eigenvalue.
        own = sources.powers.mean(1) / inflation
        least = own.unsqueeze(1).masked_fill(~chains, torch.inf).amin(-1)
        following = least * (least / totals) ** (1 / (parts - 1))
        noise = sources.noise_power.mean(1, keepdim=True) / observation.covariance.shape[-1]
        spread &= following < MAX_NEXT_EIGENVALUE * noise
        fades = (least < MAX_NEXT_EIGENVALUE * noise) | (kurtosis > flattest)
        spread &= torch.where(parts > FEWEST_PARTS, fades, unresolved | hump)
        # The first part stands for the whole, and decides for it.
        later = chains.tril(-1)
        first = spread & ~later.any(-1)
        found = sources.found & ~(later & first.unsqueeze(1)).any(-1)

    sums = (shares @ chains.mT.to(shares)).clamp_min(0)
    whole = Sources(
        wrapped(observation.grid.axes, directions + centres * first.unsqueeze(-1)),
        found,
        torch.where(first.unsqueeze(1), sums, sources.powers * found.unsqueeze(1)),
        sources.noise_power,
    )
    squares = (weights.unsqueeze(-1) * (offsets - centres.unsqueeze(2)).square()).sum(2)
    return whole, torch.where(first.unsqueeze(-1), squares.detach().relu().sqrt(), 0)


@torch.no_grad()
def neighbours(
    observation: Observation,
    directions: Tensor,
    found: Tensor,
    least: float = MIN_MIDWAY_SIMILARITY,
) -> Tensor:
    """`(B, K, K)` mask of the pairs of sources that are about a beam apart or less."""
    offsets = wrapped(observation.grid.axes, directions.unsqueeze(1) - directions.unsqueeze(2))
    midway = observation.steering_towards((directions.unsqueeze(2) + offsets / 2).flatten(1, 2))
    similarity = similarities(midway, observation.steering_towards(directions))
    similarity = similarity.unflatten(1, offsets.shape[1:3]).diagonal(dim1=1, dim2=3)
    near = similarity > least
    return near & near.mT & found.unsqueeze(1) & found.unsqueeze(2)


def _chains(pairs: Tensor) -> Tensor:
    """`(B, K, K)` mask of the pairs that are linked through others."""
    links, count = pairs.float(), pairs.shape[-1]
    for _ in range((count - 1).bit_length()):
        links = (links @ links).clamp_max(1)
    return links > 0


def _moments(weights: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The `(B, K)` kurtosis and squared skewness of `(B, K, K)` weights at centred offsets."""
    squares = offsets.square().sum(-1)
    variance = (weights * squares).sum(-1)
    kurtosis = (weights * squares.square()).sum(-1) / variance.square()
    skew = ((weights * squares).unsqueeze(-1) * offsets).sum(2).square().sum(-1) / variance**3
    return kurtosis, skew
