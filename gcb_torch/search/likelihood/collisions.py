"""Pairs of sources that a fit has put in one direction.

Two steering vectors that nearly coincide span a steering vector and its derivative. Such a pair can
imitate one distorted wavefront, which is one source. It can also stand for two real sources that
noise has pulled together, and it then has two eigenvalues above the noise.
"""

import torch
from torch import Tensor

from ..._utils.devices import may_be_any
from ..._utils.tensors import squared_magnitude
from ...geometry.axes import wrapped
from ..observation import Observation
from ..projection import project, similarities

# A pair has collided if the cos² of its steering vectors is above `IDENTICAL`, or if that is above
# `CLOSE` and its correlation is under −`CANCELLING`, so that it has huge powers that cancel. Two
# uncorrelated sources have that correlation when fitted at a third of their true distance.
IDENTICAL, CLOSE, CANCELLING = 0.9995, 0.95, 0.8
# It is two sources if its second eigenvalue exceeds the noise power by this share of it.
MIN_SECOND_EIGENVALUE = 0.4


@torch.no_grad()
def collisions(
    observation: Observation, directions: Tensor, found: Tensor, noise_power: Tensor
) -> tuple[Tensor, Tensor]:
    """What to do about collided pairs.

    The covariance must have its true eigenvalues: compressed ones look like a wider pair's.

    Returns:
        The `(B, K)` mask of the sources that repeat an earlier one, and `(B, K, D)` moves in
        degrees that part real pairs. These go as far as two equal, uncorrelated sources with the
        same eigenvalues would be apart.
    """
    steering = observation.steering_towards(directions) * found[:, None, :, None]
    similarity = similarities(steering, steering)
    if not may_be_any(similarity.tril(-1) > CLOSE):
        return torch.zeros_like(found), torch.zeros_like(directions)

    fit = project(observation, directions, found)
    gram, beams = fit.filters @ fit.steering.mT, fit.sources()
    # The eigenvalues overstate the noise if the pair's second is among them, and the residual if
    # the array has errors.
    sensors, noise = fit.steering.shape[-1], noise_power.minimum(fit.noise)[..., None, None]
    signal = beams - noise * fit.inverse
    outputs = beams.diagonal(dim1=-2, dim2=-1).real.sum(1).sqrt()
    cancelling = beams.real.sum(1) < -CANCELLING * outputs.unsqueeze(-1) * outputs.unsqueeze(-2)
    collided = similarity > torch.where(cancelling, CLOSE, IDENTICAL)
    collided = collided & ~torch.eye(gram.shape[-1], dtype=torch.bool, device=gram.device)

    # The sum and the product of the eigenvalues of each pair's 2 × 2 block of S Aᴴ A.
    powers = signal.diagonal(dim1=-2, dim2=-1).real
    rows, columns = powers.unsqueeze(-1), powers.unsqueeze(-2)
    total = (sensors * (rows + columns) + 2 * (signal * gram.conj()).real).clamp_min(noise)
    product = (rows * columns - squared_magnitude(signal)) * (sensors**2 - squared_magnitude(gram))
    two = (product / (total * noise)).mean(1) > MIN_SECOND_EIGENVALUE
    stretch = ((4 * product / total.square()).mean(1) / (1 - similarity)).clamp_min(1).sqrt()
    apart = wrapped(
        observation.grid.axes, fit.directions.unsqueeze(2) - fit.directions.unsqueeze(1)
    )
    moves = torch.where((collided & two).unsqueeze(-1), apart * (stretch.unsqueeze(-1) - 1) / 2, 0)
    return (collided & ~two).tril(-1).any(-1), moves.sum(2).nan_to_num(0, 0, 0)
