"""The errors to expect of one source's direction, from noise and from an array's calibration.

Both disturb the unit steering vector a that the data show. With a source of power p in noise of
power 1, and a response of squared length n, L snapshots add a circular error of variance
(1 + p n) / (L p² n²) to each element. Calibration errors multiply each element by 1 + g + jφ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..geometry.angles import angle_rates
from .array_lobes import FieldOfView, arc_to_reach, separation

# A calibration error is divided between gain and phase as 0.5 dB is to 5°.
PHASE_SHARE = 1 / (1 + (0.5 * math.log(10) / 20 / math.radians(5)) ** 2)


@dataclass(frozen=True)
class Conditions:
    """The source's SNR at a sensor, the snapshots, and a sensor's RMS error as a fraction."""

    snr_db: float
    num_snapshots: int
    calibration_error: float

    def variances(self, weights: Tensor, vectors: Tensor, lengths: Tensor) -> Tensor:
        """`(P, S)` the variances of Re(wᴴ δa), for `(P, S, N)` weights w.

        `vectors` are the `(P, N)` unit a, and `lengths` the `(P,)` n.
        """
        power = 10 ** (self.snr_db / 10) * lengths.unsqueeze(-1).clamp_min(1e-30)
        noise = (1 + power) / (self.num_snapshots * power.square())
        terms = weights.conj() * vectors.unsqueeze(1)
        calibration = torch.lerp(terms.real.square(), terms.imag.square(), PHASE_SHARE).sum(-1)
        return (
            noise / 2 * squared_magnitude(weights).sum(-1) + self.calibration_error**2 * calibration
        )


def local_errors(
    field: FieldOfView, sources: Tensor, lengths: Tensor, conditions: Conditions
) -> Tensor:
    """`(P,)` RMS degrees along the great circle, of the estimates that stay in the right lobe.

    With the derivatives D of a, less their parts along a, an estimate moves by
    Re(Dᴴ D)⁻¹ Re(Dᴴ δa). For noise alone, its covariance is the stochastic Cramér–Rao bound. Along
    each principal axis of D, with the unit derivative u, it follows a move of a by Re(uᴴ δa).
    """
    # At endfire and at a pole a derivative is 0, so it is taken just beside them.
    sources = field.grid.confined(sources - 1e-3)
    vectors = field.vectors(sources)
    slopes = field.array.steering_derivatives(*sources.unbind(-1)) / angle_rates(sources)
    slopes = slopes[..., field.free_axes].permute(1, 2, 0)
    slopes = slopes - (slopes @ vectors.conj().unsqueeze(-1)) * vectors.unsqueeze(1)
    axes, _, units = torch.linalg.svd(
        torch.cat([slopes.real, slopes.imag], -1), full_matrices=False
    )
    shifts = conditions.variances(torch.complex(*units.chunk(2, -1)), vectors, lengths).sqrt()
    return _mean_square_errors(field, sources, axes.mT, shifts).sum(1).sqrt()


def _mean_square_errors(
    field: FieldOfView, sources: Tensor, axes: Tensor, shifts: Tensor
) -> Tensor:
    """`(P, A)` along each of the `(P, A, A)` principal axes, on which a moves by RMS `shifts`.

    Near endfire an angle is far from linear in a, and its first-order error grows without limit.
    But the distance that a moves along the manifold stays normal. So each axis is walked both
    ways, up to the edge of the field of view, until that distance reaches each of its quantiles.
    """
    arcs = torch.cat([torch.zeros(1), torch.logspace(-5, 0, 80) * 180]).double()
    offsets = torch.stack([axes, -axes], dim=2).unsqueeze(-2) * arcs.unsqueeze(-1)
    start = sources[:, None, None, None]
    walks = field.grid.confined(field.moved(start, offsets))
    vectors = field.vectors(walks)
    here, ahead = vectors[..., :-1, :], vectors[..., 1:, :]
    sines = (ahead - here * torch.linalg.vecdot(here, ahead).unsqueeze(-1)).norm(dim=-1)
    # A walk ends where an edge holds it nearly still, or where it jumps round to the other edge.
    pace = separation(walks[..., 1:, :], walks[..., :-1, :]) / arcs.diff()
    going = ((pace > 0.01) & (pace < 2)).cummin(-1).values
    distances = torch.nn.functional.pad((sines.clamp_max(1).asin() * going).cumsum(-1), (1, 0))
    angles = (separation(start, walks) * torch.nn.functional.pad(going, (1, 0))).cummax(-1).values
    quantiles = torch.special.ndtri(0.5 + (torch.arange(200).double() + 0.5) / 400)
    levels = shifts[..., None, None] * quantiles / quantiles.square().mean().sqrt()
    return arc_to_reach(distances, angles, levels).square().mean((-2, -1))


def gross_error_rates(
    field: FieldOfView,
    sources: Tensor,
    lengths: Tensor,
    conditions: Conditions,
    lobes: Tensor,
    real: Tensor,
) -> Tensor:
    """`(P,)` the chance that one of the `(P, S, D)` side lobes that are `real` beats the main one.

    Turn a lobe's vector b so that bᴴ a = ρ is real. The main lobe leads by 1 − ρ + Re((a − b)ᴴ δa),
    which is normal to first order. The lobes are taken to be independent.
    """
    vectors, rivals = field.vectors(sources), field.vectors(lobes)
    products = torch.linalg.vecdot(rivals, vectors.unsqueeze(1))
    differences = vectors.unsqueeze(1) - rivals * products.sgn().unsqueeze(-1)
    variances = conditions.variances(differences, vectors, lengths)
    leads = squared_magnitude(differences).sum(-1) / 2
    wins = torch.special.ndtr(leads / variances.sqrt().clamp_min(1e-300))
    return 1 - torch.where(real, wins, 1).prod(1)
