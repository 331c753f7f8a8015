"""A smooth function of direction through a table of noisy steering vectors.

It is Gaussian-process regression with a Gaussian kernel between unit vectors, which suits a circle,
a sector, a sphere and uneven steps alike. The kernel's width and the table's noise level are those
of the highest marginal likelihood.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.devices import resident
from .._utils.tensors import squared_magnitude

# A larger table is thinned evenly to this many directions: about 5° apart on a whole sphere.
MAX_DIRECTIONS = 1500
# The widths that are tried rise by this factor, from the table's step to `MAX_WIDTH` radians.
WIDTH_FACTOR, MAX_WIDTH = 1.4, 2.0
# The table's noise power over its signal's: the least and the most that are tried.
NOISE_RANGE = (1e-12, 1.0)
# With more noise than this, each direction may have a phase and a scale of its own.
ROUGH = 1e-5
# The least noise for which weights are fitted that are used in single precision, times width².
# Less would make them so large that they magnify the kernel's rounding.
SINGLE_NOISE = 1e-7


class Interpolant(NamedTuple):
    """f(u) = Σ exp((u·cᵢ − 1) / width²) wᵢ.

    Attributes:
        centres: `(T, 3)` the unit vectors c.
        weights: `(F, N, T)` complex w.
        single_weights: the same for single precision.
        width: in radians.
        noise: the share of the table's power that was taken for noise.
    """

    centres: Tensor
    weights: Tensor
    single_weights: Tensor
    width: float
    noise: float

    def __call__(self, vectors: Tensor) -> Tensor:
        """`(..., F, N, K)` at `(..., K, 3)` unit vectors."""
        kind = torch.promote_types(vectors.dtype, torch.complex64)
        weights = self.weights if kind == torch.complex128 else self.single_weights
        weights = resident(weights, vectors.device, kind)
        centres = resident(self.centres, vectors.device, vectors.dtype)
        parts = torch.cat([weights.real, weights.imag]).flatten(0, 1)
        pieces = [
            _kernel(piece, centres, self.width) @ parts.T
            for piece in vectors.split(max(2**22 // len(self.centres), 1), dim=-2)
        ]
        real, imaginary = (
            torch.cat(pieces, dim=-2).mT.unflatten(-2, (2, *weights.shape[:2])).unbind(-4)
        )
        return torch.complex(real, imaginary)


def interpolate_table(vectors: Tensor, values: Tensor) -> Interpolant:
    """The interpolant of `(F, N, T)` values at `(T, 3)` unit vectors."""
    if len(vectors) > MAX_DIRECTIONS:
        kept = _spread_subset(vectors)
        vectors, values = vectors[kept], values[..., kept]
    distances = torch.cdist(vectors, vectors)
    step = float(torch.where(distances > 1e-6, distances, 2).amin(1).quantile(0.9))
    best = _likeliest(vectors, values, step)
    if best.noise > ROUGH:
        lengths = squared_magnitude(values).mean(1, keepdim=True).sqrt().to(values.dtype)
        smooth = _likeliest(vectors, lengths, step)(vectors).real
        columns = _aligned(values, _kernel(vectors, vectors, step))
        aligned = _likeliest(vectors, columns * smooth, step)
        best = aligned if aligned.noise < best.noise / 2 else best
    return best


def _kernel(first: Tensor, second: Tensor, width: float) -> Tensor:
    # The floor keeps exp() away from subnormal numbers, which are slow.
    return ((first @ second.mT - 1) / width**2).clamp_min(-60).exp()


def _likeliest(vectors: Tensor, values: Tensor, step: float) -> Interpolant:
    lowest, highest = map(math.log10, NOISE_RANGE)
    noises = torch.logspace(lowest, highest, 49, dtype=torch.float64).unsqueeze(-1)
    best, least, width = None, math.inf, min(step, MAX_WIDTH)
    while width <= MAX_WIDTH:
        variances, basis = torch.linalg.eigh(_kernel(vectors, vectors, width))
        spectra, totals = values @ basis.to(values.dtype), variances.clamp_min(0) + noises
        # The signal's own power is fitted for each noise level.
        energy = (squared_magnitude(spectra).sum((0, 1)) / totals).mean(-1)
        cost, index = (energy.log() + totals.log().mean(-1)).min(0)
        if cost > least + 0.5:
            break
        if cost < least:
            weights, single = (
                (spectra / each) @ basis.T.to(values.dtype)
                for each in (totals[index], totals[index] + SINGLE_NOISE / width**2)
            )
            noise = float(
                noises[index] * energy[index] / squared_magnitude(values).sum((0, 1)).mean()
            )
            best, least = Interpolant(vectors, weights, single, width, noise), float(cost)
        width *= WIDTH_FACTOR
    assert best is not None
    return best


def _aligned(values: Tensor, neighbours: Tensor) -> Tensor:
    """The values at one length, with the phases that make neighbouring directions agree best.

    A table made from eigenvectors, or with no phase reference, has a random factor in each column.
    """
    columns = values * squared_magnitude(values).mean(1, keepdim=True).clamp_min(1e-300).rsqrt()
    phases = [
        torch.linalg.eigh((each.mH @ each) * neighbours).eigenvectors[:, -1] for each in columns
    ]
    return columns * torch.stack(phases).sgn().unsqueeze(1)


def _spread_subset(vectors: Tensor) -> Tensor:
    """The indices of `MAX_DIRECTIONS` unit vectors, each as far as can be from those before."""
    kept, nearest = [0], vectors @ vectors[0]
    while len(kept) < MAX_DIRECTIONS:
        kept.append(int(nearest.argmin()))
        nearest = nearest.maximum(vectors @ vectors[kept[-1]])
    return torch.tensor(kept)
