"""How far from a source lie other directions that explain its wavefront about as well.

A source's measured wavefront v differs from its steering vector a. The part of the difference that
lies along a's derivatives has turned the estimate, and cannot be seen. The rest can, and shows how
large that part is likely to be. Noise averages out over the bins, but an echo of a tone, a late
channel or a misplaced microphone does not.

That size, r, is turned into an angle by following the misfit 1 − |aᴴ v|² / (|a|² |v|²) over the
grid. A direction whose misfit is m more than the source's has the weight exp(−m / 2 r²), up to
m = (2 r)², and the error bar is the RMS of their offsets. No derivative is needed, so this holds at
a line's endfire and on a flat array's horizon, where the derivatives vanish.

Some errors leave no trace: the gains, where levels tell the direction, and the delays, where the
direction takes up all of them, as with two microphones. For those, ordinary sizes are assumed.
"""

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..geometry.axes import areas, place_of, wrapped
from ..search.bins import relative_frequency
from ..search.observation import Observation
from .candidates import sub_bands
from .grids import coarse_points, coarse_steps

# r² over what a difference would give that is alike in all dimensions: for the part that varies
# over the band, which echoes concentrate along the derivatives, and for the sensors' delays.
# Ablation: with less, the bars miss hums in rooms, and talkers in a measured office.
SCATTER_FACTOR, DELAY_FACTOR = 4.0, 1.5
# A sensor's ordinary RMS errors: 0.5 dB, and in the highest bin the radians of a microphone that is
# 3.6 mm out of place at 7.5 kHz. Pairs in a measured office need that much.
GAIN_ERROR, PHASE_ERROR = 0.058, 0.5


@torch.no_grad()
def error_bars(
    observation: Observation,
    directions: Tensor,
    errors: Tensor,
    wavefronts: Tensor,
    weights: Tensor,
) -> Tensor:
    """`(B, K, D)` the spread of the directions that fit, or the `errors` if they are more.

    Args:
        observation: for its tables.
        directions: `(B, K, D)` of the sources.
        errors: `(B, K, D)` their standard errors by derivatives, which hold for two coarse steps.
        wavefronts: `(B, F, K, N)` v, of any length.
        weights: `(B, F, K)` how much each bin tells of each source.
    """
    tables, grid, (count, axes) = observation.tables, observation.grid, directions.shape[1:]
    weights = weights / (weights.sum(1, keepdim=True) + 1e-30)
    own, wavefronts = _unit(observation.steering_towards(directions)), _unit(wavefronts)

    def misfits(vectors: Tensor, rows: Tensor) -> Tensor:
        """`(B, K, P)` of `(B, F, K, N)` vectors to `(B, F, K or 1, P, N)` steering vectors."""
        overlaps = torch.einsum("bfkn,bfkpn->bfkp", vectors.conj(), _unit(rows))
        return 1 - (weights.unsqueeze(-1) * squared_magnitude(overlaps)).sum(1)

    misfit = misfits(wavefronts, own.unsqueeze(3))
    variance = _unseen_variance(observation, own, wavefronts, weights, axes).unsqueeze(-1)
    variance = variance / (1 - misfit).clamp_min(1e-3)

    steps = grid.steps_like(directions) * directions.new_tensor(coarse_steps(tables))
    ends = directions.unsqueeze(2) + torch.cat([steps.diag_embed(), -steps.diag_embed()])
    ends = grid.confined(ends) if grid.extra_axis else ends
    lengths = wrapped(grid.axes, ends - directions.unsqueeze(2)).abs().sum(-1)
    beside = observation.steering_towards(ends.flatten(1, 2)).unflatten(2, (count, -1))
    variance = variance + _ordinary_variance(observation, own, _unit(beside), weights, axes)

    points = coarse_points(tables)
    rows, places = observation.steering_at(points[None]).unsqueeze(2), tables.directions[points]
    scores = ((misfits(wavefronts, rows) - misfit) / (variance + 1e-12)).clamp(0, 4)
    chances = (-scores / 2).exp() * (scores < 4) * areas(grid.axes, places)
    offsets = wrapped(grid.axes, places - directions.unsqueeze(2))
    total = chances.sum(-1, keepdim=True) + areas(grid.axes, directions).unsqueeze(-1) + 1e-6
    far = ((chances.unsqueeze(-1) * offsets.square()).sum(2) / total).sqrt()
    # A unit Gaussian that is cut off at ±2 has an RMS of 0.88. Two bars of 90° span all.
    far = (far / 0.88).clamp_max(90)

    # Between the coarse points, the misfit is taken to be a parabola, on its flatter side.
    near = lengths * (variance / misfits(own, beside).clamp_min(1e-7)).sqrt()
    near = near.unflatten(-1, (2, axes)).amax(2).minimum(steps / 2)
    limits = 2 * steps.expand_as(errors)
    if place_of(grid.axes, "elevation") is not None:
        # Towards the pole, the same angle spans more degrees of azimuth.
        cosines = areas(grid.axes, directions).clamp_min(0.1)
        limits[..., place_of(grid.axes, "azimuth")] /= cosines
    return far.maximum(near).maximum(errors.minimum(limits))


def _unseen_variance(
    observation: Observation, own: Tensor, wavefronts: Tensor, weights: Tensor, axes: int
) -> Tensor:
    """`(B, K)` r², from `(B, F, K, N)` unit vectors."""
    overlaps = torch.linalg.vecdot(own, wavefronts).unsqueeze(-1)
    # For each sensor, the real part is its error of gain, and the imaginary part that of phase.
    errors = (wavefronts - overlaps * own) * (overlaps * own).sgn().conj()
    frequencies = relative_frequency(observation).unsqueeze(-1)
    pulls = weights * frequencies * ((weights * frequencies**2).sum(1, True) + 1e-30).rsqrt()
    parts = sub_bands(pulls.unsqueeze(-1) * errors)
    delays, free = parts.imag.sum(1), own.shape[-1] - 1
    scatter = squared_magnitude(parts).sum((1, -1)) / max(2 * free - axes, 1)
    # A delay is what the parts of the band have in common, so one tone shows none.
    # With no freedom left, only a delay too long for the array shows: a part of the whole error.
    shared = (delays.square().sum(-1) - parts.imag.square().sum((1, -1))).clamp_min(0)
    lateness = shared / max(free - axes, 0.5)
    return SCATTER_FACTOR * scatter + DELAY_FACTOR * lateness


def _ordinary_variance(
    observation: Observation, own: Tensor, beside: Tensor, weights: Tensor, axes: int
) -> Tensor:
    """`(B, K, 1)` what ordinary errors add to r², from `(B, F, K, P, N)` unit vectors nearby."""
    own, weights = own.unsqueeze(3), weights[..., None, None]
    turned = beside * torch.linalg.vecdot(beside, own).sgn().unsqueeze(-1)
    changes = turned - own * torch.linalg.vecdot(own, turned).unsqueeze(-1)
    # A sensor's error of gain, or of delay, counts as far as it looks like such a change.
    variances = (GAIN_ERROR * (weights * (beside.abs() - own.abs()) * own.abs()).sum(1)).square()
    if own.shape[-1] - 1 <= axes:
        turns = relative_frequency(observation)[:, None, None, None] * (changes.conj() * own).imag
        variances = variances + (PHASE_ERROR * (weights * turns).sum(1)).square()
    sizes = (weights * squared_magnitude(changes)).sum((1, -1))
    return variances.sum((-2, -1)).unsqueeze(-1) / (sizes.sum(-1, keepdim=True) + 1e-12)


def _unit(vectors: Tensor) -> Tensor:
    return vectors * (squared_magnitude(vectors).sum(-1, keepdim=True) + 1e-30).rsqrt()
