"""The least-squares fit of K sources, on which every likelihood search and test is built.

The sources' steering vectors are A, and the noise has the covariance σ² C. With A projected out,

    P⊥ = C⁻¹ − C⁻¹ A W Aᴴ C⁻¹,  where W = (Aᴴ C⁻¹ A)⁻¹,

what is left of R is tr(P⊥ R), in N − K dimensions. C is the identity, unless its inverse is given
as the `precision`. Vectors are rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils import linalg
from .._utils.tensors import product, real_inner, squared_magnitude
from .hermitian import identity_like, trace
from .observation import Observation

# Added to the Gram matrix's diagonal, in rounding errors, so that sources may collide.
RIDGE_ROUNDINGS = 16


class Projection(NamedTuple):
    """The fit. `project` makes one from directions.

    Attributes:
        directions: `(B, K, D)`.
        found: `(B, K)`.
        steering: `(B, F, K, N)` A, and 0 where not found.
        ridge: what is added to Aᴴ C⁻¹ A before it is inverted.
        dimension: `(B, 1)` N − K, where N counts only the sensors that the item has.
        covariance: `(B, F, N, N)` R.
        precision: `(B, F, N, N)` C⁻¹, or None for white noise.
        filters: `(B, F, K, N)` Aᴴ C⁻¹.
        inverse: `(B, F, K, K)` W.
        beams: `(B, F, K, N)` A⁺ = W Aᴴ C⁻¹, which gives the sources' signals.
        heard: `(B, F, K, N)` A⁺ R.
        residual: `(B, F)` tr(P⊥ R).
        noise: `(B, F)` σ², the same over N − K.
    """

    directions: Tensor
    found: Tensor
    steering: Tensor
    ridge: Tensor
    dimension: Tensor
    covariance: Tensor
    precision: Tensor | None
    filters: Tensor
    inverse: Tensor
    beams: Tensor
    heard: Tensor
    residual: Tensor
    noise: Tensor

    @staticmethod
    def of(
        covariance: Tensor,
        directions: Tensor,
        found: Tensor,
        steering: Tensor,
        ridge: Tensor,
        dimension: Tensor,
        precision: Tensor | None = None,
    ) -> "Projection":
        """The fit of given steering vectors. In white noise, R must have a mean diagonal of 1."""
        conjugate = filters = steering.conj().resolve_conj()
        total: Tensor | int = steering.shape[-1]
        if precision is not None:
            filters = product(conjugate, precision)
            total = real_inner(precision.flatten(-2), covariance.flatten(-2))
        inverse = linalg.inverse(product(filters, steering.mT) + ridge)
        beams = product(inverse, filters)
        heard = product(beams, covariance)
        residual = total - real_inner(heard.flatten(-2), filters.flatten(-2))
        given = (directions, found, steering, ridge, dimension, covariance, precision)
        noise = residual.clamp_min(0) / dimension
        return Projection(*given, filters, inverse, beams, heard, residual, noise)

    def sources(self) -> Tensor:
        """`(B, F, K, K)` S = A⁺ R A⁺ᴴ, the covariance of the amplitudes with their noise."""
        return product(self.heard, self.beams.mH)

    def variances(self) -> Tensor:
        """`(B, F, K)` W's diagonal: how much of σ² each source's amplitude holds."""
        return self.inverse.diagonal(dim1=-2, dim2=-1).real

    def inflation(self) -> Tensor:
        """`(B, K)` the factor by which the others inflate the variance of a source's amplitude.

        It is taken in the bin where it is least, and is 0 where not found.
        """
        return self.variances().amin(1).abs() * self.steering.shape[-1] * self.found

    def projector(self) -> Tensor:
        """`(B, F, N, N)` P⊥."""
        whole = identity_like(self.covariance) if self.precision is None else self.precision
        return whole - product(self.filters.mH, self.beams)

    def nulled(self, vectors: Tensor) -> Tensor:
        """P⊥ a of `(B, F, P, N)` vectors a."""
        rest = product(product(vectors, self.beams.mT), self.steering, taken_from=vectors)
        return rest if self.precision is None else product(rest, self.precision.mT)

    def remainder(self) -> Tensor:
        """`(B, F, N, N)` E = P⊥ R P⊥, in white noise."""
        columns = self.steering.mT
        half = product(columns, self.heard, taken_from=self.covariance)
        return product(product(half, columns), self.beams, taken_from=half)

    def moments(self) -> tuple[Tensor, Tensor]:
        """`(B, F)` tr E and ‖E − σ² P⊥‖², in white noise and for E's mean eigenvalue σ²."""
        matrix = self.remainder()
        residual, energy = trace(matrix), real_inner(matrix.flatten(-2), matrix.flatten(-2))
        return residual, (energy - residual.square() / self.dimension).clamp_min(0)


def project(observation: Observation, directions: Tensor, found: Tensor | Projection) -> Projection:
    """The fit of the found ones of `(B, K, D)` directions.

    An earlier fit with the same sources may stand for `found`.
    """
    mask = found if isinstance(found, Tensor) else found.found
    steering = observation.steering_towards(directions) * mask[:, None, :, None]
    if isinstance(found, Tensor):
        ridge = gram_ridge(steering, mask)
        dimension = observation.num_sensors - mask.sum(-1, keepdim=True)
    else:
        ridge, dimension = found.ridge, found.dimension
    return Projection.of(observation.covariance, directions, mask, steering, ridge, dimension)


def residual_of(observation: Observation, directions: Tensor) -> Tensor:
    """`(B, F)` the `residual` alone, of all the `(B, K, D)` directions."""
    steering = observation.steering_towards(directions)
    filters = steering.conj().resolve_conj()
    gram = product(filters, steering.mT)
    gram.diagonal(dim1=-2, dim2=-1).add_(_ridge(steering))
    heard = product(product(linalg.inverse(gram), filters), observation.covariance)
    return steering.shape[-1] - real_inner(heard.flatten(-2), filters.flatten(-2))


def _ridge(steering: Tensor) -> float:
    return RIDGE_ROUNDINGS * torch.finfo(steering.real.dtype).eps * steering.shape[-1]


def gram_ridge(steering: Tensor, found: Tensor) -> Tensor:
    """`(B, 1, K, K)` what keeps Aᴴ A regular where sources collide or are absent."""
    ones = torch.ones_like(found, dtype=steering.real.dtype)
    return torch.diag_embed(ones.masked_fill(found, _ridge(steering))).unsqueeze(1)


def similarities(first: Tensor, second: Tensor, shares: Tensor | None = None) -> Tensor:
    """`(B, P, Q)` the cos² between `(B, F, P, N)` and `(B, F, Q, N)` steering vectors.

    It is the mean over the bins, or their sum with `(B, F)` shares.
    """
    squares = squared_magnitude(first @ second.mH)
    mean = squares.mean(1) if shares is None else (squares * shares[..., None, None]).sum(1)
    return mean / first.shape[-1] ** 2
