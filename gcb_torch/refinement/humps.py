"""Whether a chain of point sources is one hump of power over angle, or really so many points.

The two differ in how their power falls from mode to mode: the beam at the centre, its derivative,
and so on. p points fill p modes with any powers, and leave the next one to the noise. A hump fills
them all, at a rate that its width and its shape settle. Each mode's power is taken given the modes
before it, which cancels what those leak through the errors of the array.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._utils import linalg
from ..geometry.axes import wrapped
from ..search.hermitian import batched_eigh, identity_like, loaded
from ..search.likelihood.cost import resolution
from ..search.observation import Observation
from ..search.orthogonal import thin_qr
from ..search.projection import Projection, project

# The humps are exp(−|x / w|^β), from nearly uniform through Gaussian to sharper than Laplacian.
SHAPES = (16.0, 3.5, 2.0, 1.2, 0.7)
# Their widths, over the parts' RMS width, which errors of the array can put off by a factor of two.
WIDTHS = (0.45, 0.59, 0.77, 1.0, 1.3, 1.7, 2.2)
# They are sampled out to this many of the parts' widths, with a dozen nodes in the narrowest.
NODES, REACH = 81, 5.0
# The misfit is interpolated to so many shapes and widths, between which a mode changes by 10%.
FINE = (33, 73)
# The error of a mode's power, times its order: that of gains of 0.5 dB, averaged over 4 sensors.
MODE_ERROR = 0.06
# Twice the prior log-odds of a hump against p points are the first plus the second times ln(p − 1).
# They are empirical, from simulated lines and circles, and keep 99% of close pairs apart. Higher
# ones join more spread sources, and more close points: `benchmarks/spread.py` gives both rates.
PAIR_ODDS, MORE_ODDS = -6.0, 13.0
# Another source's beam holds the chain's side lobes too, at up to −13 dB. It is loaded by twice
# that share of the chain's power, so that only a source that outweighs them is cancelled.
LOADING = 0.1


class Hump(NamedTuple):
    """A chain as one source.

    Attributes:
        centre: `(B, D)` the mean direction of its power.
        width: `(B, D)` its RMS width along each axis.
        power: `(B, F)`.
        evidence: `(B,)` twice the log-odds that it is one source.
    """

    centre: Tensor
    width: Tensor
    power: Tensor
    evidence: Tensor


def fit_hump(observation: Observation, noise: Tensor, directions: Tensor, parts: int) -> Hump:
    """The hump for the last `parts` of `(B, K, D)` directions.

    `noise` is `(B, F, N − K)` the smallest eigenvalues of the covariances, falling.
    """
    grid, others = observation.grid, directions.shape[1] - parts
    fit = project(observation, directions, torch.ones_like(directions[..., 0], dtype=torch.bool))
    # What a part shares with a source outside the chain is that source's leak.
    signals = fit.sources() - noise.mean(-1)[..., None, None] * fit.inverse
    shared, chain = signals[..., :others, others:], fit.steering[:, :, others:]
    gram, sensors = chain @ chain.mH, chain.shape[-1]
    loading = LOADING * (signals[..., others:, others:] * gram).sum((-2, -1)).real.relu()
    outside = loaded(fit.sources()[..., :others, :others], loading / sensors)
    leaks = shared.mH @ linalg.solve(outside, shared)
    # With its cross terms, a part's share stays right where close parts have powers that cancel.
    shares = ((signals[..., others:, others:] - leaks) * gram).sum(-1).real
    weights = (shares * observation.scale.unsqueeze(-1)).sum(1).unsqueeze(-1)
    weights = weights / weights.sum(1, keepdim=True)
    offsets = wrapped(grid.axes, directions[:, others:] - directions[:, -1:])
    middle = (weights * offsets).sum(1, keepdim=True).nan_to_num(0, 0, 0)
    centre = wrapped(grid.axes, directions[:, -1:] + middle)

    with torch.no_grad():
        # The hump lies along the parts' longest axis.
        steps, weights = grid.steps_like(centre), weights.nan_to_num(0, 0, 0).clamp(0, 1)
        offsets = (offsets - middle) / steps
        variances, axes = batched_eigh(offsets.mT @ (offsets * weights))
        width = axes[:, None, :, -1] * variances[:, -1, None, None].relu().sqrt() * steps
        places = torch.linspace(-REACH, REACH, NODES).to(width).unsqueeze(-1)
        nodes = observation.steering_towards(grid.confined(centre + places * width))
        gain, factor = _hump_against_points(observation, fit, noise, nodes, others, loading)
    evidence = gain + PAIR_ODDS + MORE_ODDS * math.log(parts - 1)
    power = shares.sum(-1).relu() / sensors
    return Hump(centre[:, 0], width[:, 0].abs() * factor.unsqueeze(-1), power, evidence)


def _hump_against_points(
    observation: Observation,
    fit: Projection,
    rest: Tensor,
    nodes: Tensor,
    others: int,
    loading: Tensor,
) -> tuple[Tensor, Tensor]:
    """`(B,)` by how much the best hump's χ² is under the points', and its one of the `WIDTHS`."""
    count, sensors = fit.steering.shape[-2:]
    size, least = min(count + 1, sensors - 1), resolution(observation)
    densities = _densities().to(nodes.dtype).to(nodes.device)
    # An orthonormal basis: the other sources first, then the modes of a Gaussian hump.
    usual = densities[SHAPES.index(2.0), WIDTHS.index(1.0)]
    modes = batched_eigh((nodes.mT * usual) @ nodes.conj())[1].flip(-1)
    basis = torch.cat([fit.steering[:, :, :others].mT, modes[..., : size - others]], -1)
    basis = (torch.linalg.qr(basis) if basis.is_cpu else thin_qr(basis))[0]
    measured, steering = basis.mH @ fit.covariance @ basis, basis.mH @ fit.steering.mT

    is_other = torch.arange(size, device=loading.device) < others
    ridge = (least + loading.unsqueeze(-1) * is_other).diag_embed()

    def mode_powers(matrices: Tensor) -> Tensor:
        factor = linalg.cholesky(matrices + ridge)[0]
        return factor.diagonal(0, -2, -1).real[..., others:].square().clamp_min(least)

    # The noise is what the parts leave, less the next mode, if the array has room for one.
    heard, rest, spare = mode_powers(measured), rest.clamp_min(least), size - count
    noise = (rest.sum(-1) - spare * heard[..., -1].minimum(rest[..., 0])) / (sensors - size)
    variance = (rest / rest.mean(-1, True) - 1).square().sum(-1) / max(rest.shape[-1] ** 2 - 1, 1)
    variance = (variance * (1 + 1 / (sensors - size))).clamp_min(least)

    white = noise[..., None, None] * identity_like(measured)
    signals = fit.sources() - noise[..., None, None] * fit.inverse
    points = mode_powers(steering @ signals @ steering.mH + white)
    points = spare * (heard / points)[..., -1].log().relu().square() / variance

    strengths = signals.diagonal(0, -2, -1).real[..., None, :others].relu()
    known = (steering[..., :others] * strengths) @ steering[..., :others].mH + white
    nodes = nodes @ basis.conj()
    humps = torch.einsum(
        "swn,bfnij->swbfij", densities, nodes[..., None] * nodes[..., None, :].conj()
    )
    # Each hump gets the power that the modes hold above the noise.
    total = (heard - mode_powers(known)).sum(-1).relu()
    own = humps.diagonal(0, -2, -1).real[..., others:].sum(-1).clamp_min(least)
    model = mode_powers(humps * (total / own)[..., None, None] + known)
    order = torch.arange(size - others, device=model.device).clamp_min(1)
    errors = MODE_ERROR * order * (1 - noise.unsqueeze(-1) / model.maximum(heard))
    residuals = (heard / model).log() / (variance.unsqueeze(-1) + errors.square()).sqrt()

    bins = observation.scale / observation.scale.sum(1, keepdim=True)
    residuals = (residuals * bins.sqrt().unsqueeze(-1)).flatten(3).permute(2, 3, 0, 1)
    fine = nn.functional.interpolate(residuals, FINE, mode="bilinear", align_corners=True)
    misfit, place = fine.square().sum(1).amin(1).min(-1)
    factor = WIDTHS[0] * (WIDTHS[-1] / WIDTHS[0]) ** (place / (FINE[1] - 1))
    return (points * bins).sum(1) - misfit, factor


def _densities() -> Tensor:
    """`(shapes, widths, nodes)` the humps, each with a sum of 1."""
    shapes = torch.tensor(SHAPES, dtype=torch.float64)[:, None, None]
    scales = (((1 / shapes).lgamma() - (3 / shapes).lgamma()) / 2).exp()
    places = torch.linspace(-REACH, REACH, NODES) / torch.tensor(WIDTHS)[:, None]
    return (-((places / scales).abs() ** shapes)).softmax(-1)
