"""How far an answer on sound can be trusted, judged by what `AudioGCB` hears in the same block."""

from dataclasses import replace

import torch
from torch import Tensor

from .._utils import linalg
from ..estimate import Assessment, Estimate
from ..geometry.axes import wrapped
from ..search.screening import mean_diagonal, screen
from ..search.sources import directions_in, pair_up, to_assessment
from .candidates import Candidates, Resolution


def assess_sound(
    covariance: Tensor, estimate: Estimate, candidates: Candidates, resolution: Resolution
) -> Assessment:
    """The assessment of any method's estimate from `(B, F, N, N)` covariances.

    A direction is significant if it is the nearest to a source that counting accepts. It takes that
    source's error bars, widened by how far the two are apart.
    """
    heard, errors, grid = candidates.directions, candidates.error_bars, resolution.reported
    if resolution.azimuth_only:
        heard, errors = map(resolution.without_elevation, (heard, errors))
    directions, resolution = directions_in(estimate, grid), replace(resolution, grid=grid)
    steps = wrapped(grid.axes, directions.unsqueeze(2) - heard.unsqueeze(1))
    close = resolution.close(directions, heard) & (candidates.evidence > 1).unsqueeze(1)
    scores = torch.where(close & estimate.found.unsqueeze(2), -steps.norm(dim=-1), -torch.inf)
    pairs = pair_up(scores, rounds=1)
    significant = pairs.any(2)
    widened = torch.hypot(errors.unsqueeze(1), steps)
    errors = torch.where(pairs.unsqueeze(-1), widened, torch.inf).amin(2)
    errors = torch.where(estimate.found.unsqueeze(-1), errors, torch.nan)

    safe, active, _ = screen(covariance)
    above_noise = (
        mean_diagonal(safe) - linalg.decompose(torch.linalg.eigvalsh, safe)[..., 0]
    ) * active
    explained = ((estimate.powers * significant).sum(-1) / above_noise.sum(-1)).clamp(0, 1)
    explained = torch.where((candidates.evidence > 1).any(-1), explained, torch.nan)
    fits = torch.ones_like(estimate.status, dtype=torch.bool)
    return to_assessment(estimate, grid, errors, 1.0, significant, explained, fits)
