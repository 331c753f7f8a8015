"""How far an answer on sound can be trusted, judged by what `AudioGCB` hears in the same block."""

import torch
from torch import Tensor

from ..estimate import Assessment, Estimate
from ..search.screening import mean_diagonal, screen
from ..search.sources import directions_in
from .candidates import Candidates, Resolution, offsets


def assess_sound(
    covariance: Tensor, estimate: Estimate, candidates: Candidates, resolution: Resolution
) -> Assessment:
    """The assessment of any method's estimate from `(B, F, N, N)` covariances.

    A direction is significant if it is the nearest to a source that counting accepts. It takes that
    source's error bars, widened by how far the two are apart.
    """
    directions, heard, errors = directions_in(estimate), candidates.directions, candidates.errors
    if resolution.azimuth_only:
        heard, errors = (torch.cat([each[..., :1], each[..., 2:]], -1) for each in (heard, errors))
    steps = offsets(heard.unsqueeze(1), directions.unsqueeze(2))
    close = resolution.close(directions, heard) & (candidates.evidence > 1).unsqueeze(1)
    gaps = torch.where(close & estimate.found.unsqueeze(2), steps.norm(dim=-1), torch.inf)
    pairs = gaps.isfinite() & (gaps == gaps.amin(1, True)) & (gaps == gaps.amin(2, True))
    significant = pairs.any(2)
    widened = torch.hypot(errors.unsqueeze(1), steps)
    errors = torch.where(pairs.unsqueeze(-1), widened, torch.inf).amin(2)
    errors, extra = torch.where(estimate.found.unsqueeze(-1), errors, torch.nan), {}
    if name := resolution.grid.extra_axis:
        extra = {f"{name}_errors": errors[..., -1] / directions[..., -1].square()}
        errors = errors[..., :-1]

    safe, active, _ = screen(covariance)
    above_noise = (mean_diagonal(safe) - torch.linalg.eigvalsh(safe)[..., 0]) * active
    explained = ((estimate.powers * significant).sum(-1) / above_noise.sum(-1)).clamp(0, 1)
    ratios = estimate.powers / estimate.noise_power.unsqueeze(-1)
    return Assessment(
        errors.squeeze(-1),
        torch.where(estimate.found, 10 * ratios.log10(), torch.nan),
        significant,
        torch.where((candidates.evidence > 1).any(-1), explained, torch.nan),
        torch.ones_like(estimate.status, dtype=torch.bool),
        **extra,
    )
