"""Gauss–Newton steps on the likelihood of `field.py`, summed over the bins, and its error bars."""

from torch import Tensor

from .._utils import linalg
from ..search.likelihood.scoring import Linearised
from ..search.observation import Observation
from ..search.projection import Projection
from ..search.tables import Tables
from .candidates import WIDEST_ERROR, sub_bands, within
from .field import output_snr


def slopes_and_curvatures(
    observation: Observation, fit: Projection, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each bin's `(B, F, K D)` slope of the log-likelihood, and `(B, F, K D, K D)` curvature."""
    linearised, snr = Linearised.of(observation, fit), output_snr(fit)
    # A source has no say in a bin where its beamformer passes only noise.
    trust = (snr / (1 + snr) + 1e-6).unsqueeze(-1)
    slopes = linearised.slope(fit.heard * trust)
    curvatures = linearised.curvature(fit.sources() * (trust * trust.mT))
    scale = (2 * weights / fit.noise).unsqueeze(-1)
    return scale * slopes, scale.unsqueeze(-1) * curvatures


def _inverse(curvatures: Tensor) -> Tensor:
    total = curvatures.sum(1)
    diagonal = total.diagonal(dim1=-2, dim2=-1)
    damping = 1e-3 * diagonal + 1e-5 * diagonal.mean(-1, keepdim=True) + 1e-8
    return linalg.inverse(total + damping.diag_embed())


def newton_step(tables: Tables, directions: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
    """The directions after one Gauss–Newton step."""
    step = (_inverse(curvatures) @ slopes.sum(1).unsqueeze(-1)).reshape(directions.shape)
    limit = tables.longest_step / 2
    return within(tables.grid, tables.response.moved(directions, step.clamp(-limit, limit)))


def standard_errors(
    tables: Tables, directions: Tensor, slopes: Tensor, curvatures: Tensor, variances: Tensor
) -> Tensor:
    """`(B, K, D)` standard errors, from how far the sub-bands disagree and from the bins' noise."""
    parts, inverse = sub_bands(slopes), _inverse(curvatures)
    scatter = parts.mT @ parts + (curvatures * variances[..., None, None]).sum(1)
    local = (inverse @ scatter @ inverse).diagonal(dim1=-2, dim2=-1).clamp_min(1e-12).sqrt()
    errors = local.reshape(directions.shape) * tables.response.units(directions)
    return errors.clamp_max(WIDEST_ERROR * tables.grid.steps_like(directions))
