"""Which directions of the onsets are sources, and which are echoes, wind or chance.

One rule decides: the log odds of a source are linear in the logarithms of a direction's `measures`.
`benchmarks/fit_odds.py` fits the coefficients on simulated scenes, and writes `odds.json`.
"""

import functools
import json
from importlib import resources

import torch
from torch import Tensor

from ..geometry.axes import place_of
from ..search.observation import Observation
from ..search.projection import similarities
from .candidates import Candidates, Resolution
from .climbing import place
from .voters import Voters
from .votes import LEAST_TALLY, Election, says_of, tally
from .weights import LEAST_STRENGTH, Bins

# A segment is clearly won by as much as ln(1 + E / (1 + Σ Eₖ)) exceeds this. The odds are fitted
# to that measure, so a change needs a new fit.
CLEAR_GAIN = 1.5
# A direction with a wider error bar may be wind or a side lobe, and needs this much evidence. Wind
# on measured infrasound reaches 2.1.
VAGUE_DEGREES, CLEAR_ONSETS = 30.0, 3.0
# Keeps zeros from the logarithms.
LEAST_MEASURE = 0.01


def talkers(
    observation: Observation, voters: Voters, election: Election, bins: Bins, resolution: Resolution
) -> Candidates:
    """The elected directions, each judged as if those before it were sources."""
    strength, measured = measures(observation, voters, election, bins, resolution)
    first, later = (
        torch.stack([value * measured[name] for name, value in each.items()]).sum(0)
        for each in _coefficients()
    )
    # The root puts the evidence on about the scale of the covariances'.
    evidence = (torch.cat([first[:, :1], later[:, 1:]], dim=1) / 4).exp() * election.chosen

    counted = evidence.cummin(1).values > 1
    sources = election.odds * counted.unsqueeze(1)
    says = says_of(election.odds, sources.sum(-1, keepdim=True) - sources)
    directions, errors, bars = place(observation, voters, election.directions, says)
    # A side lobe's onsets fit the true source about as well.
    is_vague = bars[..., place_of(resolution.grid.axes, "azimuth")] > VAGUE_DEGREES
    evidence = torch.where(is_vague & (evidence < CLEAR_ONSETS), evidence.clamp_max(1), evidence)
    return Candidates(directions, errors, bars, evidence, strength)


@torch.no_grad()
def measures(
    observation: Observation, voters: Voters, election: Election, bins: Bins, resolution: Resolution
) -> tuple[Tensor, dict[str, Tensor]]:
    """`(B, K)` each direction's strength, and logarithms that tell whether it is a source.

    The strength is about the share of the sound's power that comes from there in bursts.
    """
    odds, excess, sensors = election.odds, election.excess, voters.matrices.shape[-1]
    explained = odds.cumsum(-1) - odds
    votes, says = tally(odds, explained), says_of(odds, explained)
    gains = (odds / (1 + explained)).log1p()
    perfect = voters.weights.sum(-1, keepdim=True) * (sensors - 1)
    # At [j, k], how well direction j fits the segments that direction k won.
    fits = excess.mT @ says / (perfect.mT @ says + 1e-12)
    fit = fits.diagonal(dim1=1, dim2=2).clamp_min(1e-6)
    errors = election.errors[..., place_of(resolution.grid.axes, "azimuth")]
    rows = observation.steering_towards(election.directions)

    # Wind at the microphones is loud and comes in bursts too, but it fits no direction. Steady
    # sound and its echoes fit some, but no better in the onsets than on average.
    usual = Voters.of(observation.covariance.unsqueeze(1), voters.precision).fits(rows)
    usual = 1 / sensors + bins.steadiness[:, None, :, None] * (usual - 1 / sensors).clamp_min(0)
    above = voters.weights.unsqueeze(-1) * (voters.fits(rows) - usual) * sensors
    shares, weights = odds / (1 + odds.cumsum(-1)), voters.weights.sum(1).unsqueeze(-1)
    by_bin = (above * shares.unsqueeze(2)).sum(1).clamp_min(0) / (weights * (sensors - 1) + 1e-12)
    burst_power = bins.shares * (1 - bins.steadiness).clamp_min(LEAST_STRENGTH)
    strength = (burst_power.unsqueeze(1) @ by_bin)[:, 0]

    values = {
        "votes over the first source's": votes / votes[:, :1],
        "votes over the median direction's": votes / election.median,
        "clear wins": (gains - CLEAR_GAIN).clamp_min(0).sum(1) + LEAST_TALLY,
        "the best win, which may be one lucky echo": gains.amax(1) + 2,
        "the fit of the segments won": fit,
        "earlier sources' fit of those segments": 1 + (fits.triu(1).amax(1) / fit).clamp_max(2),
        "distance from earlier sources": 1 - similarities(rows, rows).triu(1).amax(1),
        "the steady sound's fit": sensors * usual[:, 0].mean(1),
        "error bar": 1 + (errors / resolution.degrees).clamp_max(10),
        "strength": 100 * strength,
        "strength over the first source's": 10 * strength / (strength[:, :1] + 1e-6),
        "bins with bursts, in per cent": 100 * bins.bursts.expand_as(votes),
        "segments": torch.full_like(votes, odds.shape[1]),
        "sensors": torch.full_like(votes, sensors),
        "constant": torch.full_like(votes, torch.e),
    }
    return strength, {name: each.clamp_min(LEAST_MEASURE).log() for name, each in values.items()}


@functools.cache
def _coefficients() -> tuple[dict[str, float], dict[str, float]]:
    """Those for the first direction, and those for later ones."""
    stored = json.loads(resources.files(__package__).joinpath("odds.json").read_text())
    return stored["first"], stored["later"]
