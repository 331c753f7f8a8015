"""From directions to signals."""

import torch
from torch import Tensor, nn

from ._utils import linalg
from ._utils.devices import full_precision, widest_real
from .estimate import Estimate
from .geometry.arrays import SensorArray
from .geometry.response import steering_rows
from .layers.weighting import whitening_of
from .search.sources import directions_in


def beamformer_weights(
    estimate: Estimate, array: SensorArray, *, weighting: nn.Module | None = None
) -> Tensor:
    """Weights that pass each source undistorted, and suppress the others and the noise.

    They are w = Q⁻¹ a / (aᴴ Q⁻¹ a), with Q = Σ p a aᴴ + σ² I over the other sources of the
    estimate. As Q holds nothing of the source itself, the source cannot cancel itself, which it
    does with Capon's weights from a sample covariance. Use a `LikelihoodRefinement` estimate: a
    strong interferer is nulled only as well as its direction is known.

    Args:
        estimate: of K sources. For a wideband array its powers are taken to be even over the bins.
        array: the array that it was made with, which is taken to be calibrated.
        weighting: the estimator's, if it has one. Its noise covariance takes the place of I, so
            that the weights also suppress noise that has a direction.

    Returns:
        `(..., N, K)`, or `(..., F, N, K)` for a wideband array, with zeros for sources that were
        not found. The `(..., K, L)` signals are `weights.mH @ snapshots`.

    Examples:
        >>> from gcb_torch import ULA, beamformer_weights, find_sources
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([-20.0, 30.0]), powers=10.0)
        >>> weights = beamformer_weights(find_sources(covariance, ULA(8), max_sources=2), ULA(8))
        >>> (weights.mH @ ULA(8).steering([-20.0, 30.0])).abs().round(decimals=2).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must be what an estimator returned, got {type(estimate).__name__}"
        )
    extras = {"distance": estimate.distance, "speed": estimate.speed}
    extra = next((name for name, values in extras.items() if values is not None), None)
    if extra != array.extra_axis:
        raise ValueError(
            f"{type(array).__name__} takes {array.extra_axis or 'nothing'} beside the angles, but "
            f"the estimate has {f'a {extra}' if extra else 'angles alone'}: pass the array that it "
            "was made with"
        )
    found, real = estimate.found, widest_real(estimate.found.device)
    steering = steering_rows(array, directions_in(estimate).to(real)).mT
    steering = steering if array.num_bins else steering.squeeze(-3)
    powers, noise = estimate.powers.to(real), estimate.noise_power.to(real).unsqueeze(-1)
    total = (powers.sum(-1, keepdim=True) + noise).detach()
    total = torch.where(total > 0, total, 1)
    powers, noise = powers / total, (noise / total).clamp_min(1024 * torch.finfo(real).eps)
    if array.num_bins:
        found, powers, noise = (values.unsqueeze(-2) for values in (found, powers, noise))

    # The source's own term only scales its weights, and (A P Aᴴ + σ² I)⁻¹ A = A (P Aᴴ A + σ² I)⁻¹.
    with full_precision(found.device):
        if weighting is not None:
            like = steering.new_zeros(*steering.shape[:-1], array.num_sensors)
            whitening, taper = whitening_of(weighting, like)
            steering = taper @ steering
        gram = steering.mH @ steering
        small = powers.unsqueeze(-1) * gram + torch.diag_embed(noise.expand_as(powers))
        weights = steering @ linalg.inverse(small)
        gain = torch.linalg.vecdot(steering, weights, dim=-2)
        if weighting is not None:
            weights = whitening.mH @ weights
    weights = weights / torch.where(gain == 0, 1, gain).unsqueeze(-2) * found.unsqueeze(-2)
    return weights.to(estimate.angles.dtype.to_complex())
