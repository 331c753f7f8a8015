"""Where one more source goes: the scan of the grid, and the pick from it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.tensors import product
from ..observation import Observation, white_level
from ..projection import Projection, project
from .cost import deterministic_cost, resolution

# A floor on aᴴ P⊥ a / N, so that the scan does not peak on the flank of a source that is nulled.
LEAST_SHARE = 0.02

# From a `(B, M)` scan to its `(B, 1)` greatest height, and the `(B, 1, D)` direction to add.
Pick = Callable[[Observation, Tensor], tuple[Tensor, Tensor]]


def addition_scan(
    observation: Observation, fit: Projection | None, least_share: Tensor | float = LEAST_SHARE
) -> tuple[Tensor, Tensor]:
    """What one more source would explain at each grid point: aᴴ E a / max(aᴴ P⊥ a, share · N).

    Returns that `(B, M)` scan, and the `(B,)` level that the noise has in it.
    """
    sensors, rounding = observation.covariance.shape[-1], resolution(observation)
    if fit is None:
        scan = observation.quadratic_form(observation.covariance) / sensors
        noise = torch.full_like(observation.scale, 1 + rounding)
        level = noise if observation.sensors is None else noise * white_level(observation)
        return over_bins(observation, scan, level, sensors * noise)
    outside = sensors - observation.quadratic_form(product(fit.steering.mT, fit.beams))
    # Rounding is taken off first, since beside a nulled source the division would magnify it.
    scan = observation.quadratic_form(fit.remainder()) - sensors * rounding
    scan = scan / outside.clamp(min=least_share * sensors)
    return over_bins(observation, scan, fit.noise, fit.residual)


def over_bins(
    observation: Observation, scan: Tensor, noise: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """A `(B, F, M)` scan and its `(B, F)` noise in the unit of the cost, summed over the bins."""
    if scan.shape[1] == 1:
        scan, level = scan[:, 0], noise[:, 0]
    else:
        weights = deterministic_cost(observation, residual)[1]
        scan, level = (scan * weights.unsqueeze(-1)).sum(1), (noise * weights).sum(1)
    visible = observation.tables.topology.visible
    return scan if visible is None else scan * visible, level


def highest_point(observation: Observation, scan: Tensor) -> tuple[Tensor, Tensor]:
    """The plain `Pick`."""
    height, point = scan.max(-1, keepdim=True)
    return height, observation.directions_at(point)


def add_source(
    observation: Observation,
    fit: Projection | None,
    least_share: Tensor | float = LEAST_SHARE,
    pick: Pick = highest_point,
) -> Projection:
    """The fit with one more source, which is picked from the `addition_scan`.

    It is found where it stands above the noise, the item wants it, and all before it were found.
    """
    scan, level = addition_scan(observation, fit, least_share)
    height, direction = pick(observation, scan)
    place = 0 if fit is None else fit.found.shape[1]
    directions = observation.grid.confined(direction)
    found = ((height[:, 0] > level) & (place < observation.counts)).unsqueeze(-1)
    if fit is not None:
        directions = torch.cat([fit.directions, directions], dim=1)
        found = torch.cat([fit.found, found & fit.found[:, -1:]], dim=1)
    return project(observation, directions, found)
