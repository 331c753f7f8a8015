"""What eigenvectors say with no model of the array: signal subspaces and noise levels."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..search.hermitian import eigh, eigvalsh, identity_like
from ..search.screening import divide, mean_diagonal

# Eigenvalues under this share of the mean may be the rounding of single precision.
LEAST_EIGENVALUE = 2e-6
# Faults that the model lacks do not shrink with the noise. So no eigenvector is trusted more than
# one with this share of the typical block's sampling variance.
LEAST_VARIANCE_SHARE = 0.3
# A block whose squared error is this many times the median gets half the weight.
OUTLIER_RATIO = 4.0
NOISE_STEPS = 5


class Subspaces(NamedTuple):
    """The weighted signal eigenvectors of whitened covariances (Viberg and Ottersten, 1991).

    Attributes:
        vectors: `(B, N, K)` each of a squared length that is its weight, from 0 to 1.
        variances: `(B,)` the weighted mean variance of their entries, times L.
    """

    vectors: Tensor
    variances: Tensor

    @classmethod
    def of(cls, covariance: Tensor, noise: Tensor, counts: Tensor, most: int) -> "Subspaces":
        """For blocks with `(B,)` counts of sources, from 1 to `most`."""
        values, vectors = (each.flip(-1) for each in eigh(whitened(covariance, noise)))
        signal = torch.arange(len(noise)) < counts.unsqueeze(-1)
        floor = ((values * ~signal).sum(-1) / (len(noise) - counts)).clamp_min(0).unsqueeze(-1)
        excess = (values - floor).clamp_min(LEAST_EIGENVALUE)
        variances = values.clamp_min(0) * floor / excess.square()
        least = LEAST_VARIANCE_SHARE * variances[:, 0].median() + LEAST_EIGENVALUE
        weights = least / (variances + least) * (signal & (excess > LEAST_EIGENVALUE))
        mean = (weights * variances).sum(-1) / weights.sum(-1).clamp_min(1e-300)
        return cls((vectors * weights.sqrt().unsqueeze(1))[..., :most], mean)


def whitened(covariance: Tensor, noise: Tensor) -> Tensor:
    """The covariances with equal noise at all sensors, and a mean diagonal of 1."""
    scaled = covariance * torch.outer(noise, noise).rsqrt()
    return divide(scaled, mean_diagonal(scaled))


def is_singular(covariance: Tensor) -> Tensor:
    """`(B,)` whether each has too few snapshots, or too little noise, to have an inverse."""
    return eigvalsh(covariance)[:, 0] < LEAST_EIGENVALUE * mean_diagonal(covariance)


def robust_weights(errors: Tensor) -> Tensor:
    """`(B,)` from 1 down to 0, for blocks with these squared errors."""
    return 1 / (1 + (errors / (OUTLIER_RATIO * errors.median() + 1e-12)).square())


def rough_noise(covariance: Tensor) -> Tensor:
    """`(N,)` noise levels that need no count: what the other sensors cannot predict of each.

    Without them, one noisy sensor would pass for a source in every block.
    """
    regular = covariance[~is_singular(covariance)]
    if 2 * len(regular) < len(covariance):
        return torch.ones(covariance.shape[-1], dtype=torch.float64)
    logs = -torch.linalg.inv(regular).diagonal(dim1=-2, dim2=-1).real.log()
    return (logs - logs.mean(-1, keepdim=True)).median(0).values.exp()


def fitted_noise(covariance: Tensor, counts: Tensor, noise: Tensor) -> Tensor:
    """`(N,)` the noise levels that make all blocks' noise subspaces white, from a first guess.

    This is Fisher scoring for factor analysis. Blocks with no source take part too.
    """
    size = len(noise)
    for _ in range(NOISE_STEPS):
        values, vectors = eigh(whitened(covariance, noise))
        inside = torch.arange(size) < (size - counts).unsqueeze(-1)
        floor = (values * inside).sum(-1) / (size - counts)
        telling = (floor > LEAST_EIGENVALUE) & (size - counts > 1)
        if not telling.any():
            break
        values, vectors, inside, floor = (x[telling] for x in (values, vectors, inside, floor))
        vectors = vectors * inside.unsqueeze(1)
        excess = (values / floor.unsqueeze(-1) - 1) * inside
        weights = robust_weights(excess.square().sum(-1) / (inside.sum(-1).square() - 1))
        shares = squared_magnitude(vectors)
        gradient = weights @ (shares @ excess.unsqueeze(-1))[..., 0]
        diagonal = shares.sum(-1) * inside.sum(-1, keepdim=True).double().rsqrt()
        information = squared_magnitude(vectors @ vectors.mH)
        information = information - diagonal.unsqueeze(-1) * diagonal.unsqueeze(-2)
        information = torch.tensordot(weights, information, dims=1)
        damping = 0.01 * weights.sum() * identity_like(information)
        noise = noise * torch.linalg.solve(information + damping, gradient).clamp(-1, 1).exp()
    return noise / noise.median()
