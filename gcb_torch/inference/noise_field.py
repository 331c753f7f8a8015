"""Whether some of the counted sources are really noise from a sector, or from all round.

Two models of the covariance are compared. One has the counted sources in white noise. In the other,
some of them give way to a field Γ of even noise over a range of directions. Both are sums of known
matrices with unknown powers, which are fitted by Fisher's scoring, and Schwarz's criterion decides.
"""

import math

import torch
from torch import Tensor

from ..geometry.axes import areas, split
from ..search.observation import Observation, on_coarse_grid
from ..search.projection import project

_STEPS = 8
# Two sources in a sector look like any close pair, so a sector must stand for more.
_FEWEST_IN_SECTOR = 3
# More sources than this make too many models to try.
_MOST_SOURCES = 10
# A source with this many times the weakest one's power is taken for no part of a field.
_STRONG = 10.0


def noise_field(
    observation: Observation, directions: Tensor, length: float
) -> tuple[float, float] | None:
    """The first and the last azimuth of a field that explains some sources better, if one does.

    Args:
        observation: of one narrowband covariance, in double precision.
        directions: `(K, D)` the counted sources, by rising azimuth.
        length: L, its independent snapshots.
    """
    count, covariance = len(directions), observation.covariance[0, 0]
    if not 0 < count <= _MOST_SOURCES:
        return None
    fit = project(observation, directions[None], torch.ones(1, count, dtype=torch.bool))
    strengths = fit.sources()[0, 0].diagonal().real
    # What a strong source leaks through the array's errors would favour any field. So it gets the
    # vector that the data show, P⊥ R A⁺ᴴ / Sₖₖ away from its steering vector.
    is_strong = strengths > _STRONG * strengths.min()
    leaks = fit.nulled(fit.heard.conj())[0, 0] * (is_strong / strengths).unsqueeze(-1)
    steering = fit.steering[0, 0] + leaks
    azimuths = split(observation.grid.axes, directions)[0][:, 0].tolist()
    kept, sectors = zip(*_models(azimuths, strengths.argsort().tolist()), strict=True)

    coarse = on_coarse_grid(observation)
    points, limits = coarse.tables.directions, torch.tensor(sectors).to(strengths)
    turned = (split(coarse.grid.axes, points)[0][:, 0] - limits[:, :1]) % 360
    weights = (turned <= limits.diff()) * areas(coarse.grid.axes, points)
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1e-9)
    fields = coarse.model_covariance(weights[:, None].to(points)).to(covariance)
    shared = torch.cat(
        [
            torch.eye(len(covariance)).to(covariance)[None],
            steering[..., None] * steering[:, None].conj(),
        ]
    )
    parts = torch.cat([fields, shared.expand(len(fields), -1, -1, -1)], dim=1)
    used = torch.tensor(
        [[first < last, True, *mask] for (first, last), mask in zip(sectors, kept, strict=True)]
    )
    powers, costs = _fit(covariance, parts * used[..., None, None])

    # A source has a power and its angles, and a sector has a power and two edges.
    sector_numbers = torch.where(limits.diff()[:, 0] < 360, 3, 1) * used[:, 0]
    numbers = used[:, 2:].sum(-1) * (1 + directions.shape[-1]) + sector_numbers
    scores = length * costs + numbers * math.log(max(length, 2)) / 2
    # A field that is weaker than the white noise may be no more than the array's errors.
    scores[1:] += torch.where(powers[1:, 0] > powers[1:, 1], 0, torch.inf)
    return sectors[best] if (best := int(scores.argmin())) else None


def _models(
    azimuths: list[float], rising: list[int]
) -> list[tuple[list[bool], tuple[float, float]]]:
    """Which sources each model keeps, and its field's azimuths. The first model has no field."""
    count, places, everywhere = len(azimuths), range(len(azimuths)), (-180.0, 180.0)
    models = [([True] * count, (0.0, 0.0))]
    for size in range(1, count + 1):
        models.append(([place not in rising[:size] for place in places], everywhere))
        # Neighbours, also round the back of a circle or through the two ends of a line.
        for first in range(count if size < count else 1):
            mask = [(place - first) % count >= size for place in places]
            models.append((mask, everywhere))
            if size >= _FEWEST_IN_SECTOR:
                span = (azimuths[(first + size - 1) % count] - azimuths[first]) % 360
                # Points that stand for an even field lie about half their spacing within its edges.
                for margin in (span / (size - 1) * share for share in (0.25, 0.4, 0.55)):
                    models.append(
                        (mask, (azimuths[first] - margin, azimuths[first] + span + margin))
                    )
    return models


def _fit(covariance: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """The `(C, P)` powers of `(C, P, N, N)` parts, and the `(C,)` costs log det Q + tr(Q⁻¹ R).

    The second part is the white noise, which keeps each Q positive definite.
    """
    least = torch.linalg.eigvalsh(covariance)[0].clamp_min(1e-9)
    inverse = torch.linalg.inv(covariance + least * parts[:, 1])
    for _ in range(_STEPS):
        whitened = inverse.unsqueeze(1) @ parts
        fisher = (whitened.flatten(2) @ whitened.mT.flatten(2).mT).real
        targets = (whitened * (inverse @ covariance).mT.unsqueeze(1)).sum((-2, -1)).real
        ridge = 1e-9 * fisher.diagonal(dim1=-2, dim2=-1) + 1e-12
        powers = torch.linalg.solve(fisher + ridge.diag_embed(), targets).clamp_min(0)
        powers[:, 1].clamp_(min=least / 10)
        model = (powers[..., None, None] * parts).sum(1)
        inverse = torch.linalg.inv(model)
    return powers, torch.linalg.slogdet(model).logabsdet + (inverse * covariance.mT).sum(
        (-2, -1)
    ).real
