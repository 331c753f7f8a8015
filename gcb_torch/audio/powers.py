"""The powers of sources in a room, of which there may be more than sensors."""

import torch
from torch import Tensor

from .._utils import linalg
from .._utils.tensors import squared_magnitude
from ..search.observation import Observation
from ..search.sources import Sources, fit_powers

# Shares out a bin's power among sources that it cannot tell apart.
RIDGE = 1e-3


def sources_towards(observation: Observation, directions: Tensor, found: Tensor) -> Sources:
    """Sources in the `(B, K, D)` directions where `found`, with least-squares powers."""
    covariance, steering = observation.covariance, observation.steering_towards(directions)
    if found.shape[-1] < covariance.shape[-1]:
        powers, noise = fit_powers(covariance, steering, found)
    else:
        powers, noise = _uncorrelated_powers(covariance, steering, found)
    # Low bins barely tell the sources apart, and there echoes inflate least-squares powers.
    return Sources(directions, found, powers / powers.sum(-1, keepdim=True).clamp_min(1), noise)


def _uncorrelated_powers(
    covariance: Tensor, steering: Tensor, found: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit Σ p a aᴴ + σ² I to each bin, which needs no more sensors than sources."""
    sensors = covariance.shape[-1]
    present = found.unsqueeze(1).to(covariance.real.dtype)
    beams = torch.linalg.vecdot(steering, steering @ covariance.mT).real
    # Taking N from each product leaves out the diagonal, and with it the noise.
    gram = (squared_magnitude(steering @ steering.mH) - sensors) * present.unsqueeze(-1)
    ridge = torch.diag_embed(torch.full_like(beams, RIDGE * sensors**2))
    system = gram * present.unsqueeze(-2) + ridge
    powers = linalg.solve(system, (beams - sensors) * present).clamp_min(0)
    return powers, (1 - powers.sum(-1)).clamp_min(RIDGE)
