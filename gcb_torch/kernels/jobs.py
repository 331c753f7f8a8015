"""The table of compiled jobs: which back end takes which problem, and what runs otherwise.

A job is called like a function. It runs in the first back end that the caller allows (see
`runtime.using`), that suits the device, and whose conditions all hold. Otherwise, and while that
code is still being compiled, it runs in PyTorch. Where PyTorch's way belongs to a layer above this
one, the job returns None, and the caller goes on as the row's comment says.

A new back end is one entry in `runtime.BACKENDS`, and one more keyword in each row that it serves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.devices import asks_for_exhaustive
from .._utils.tensors import needs_gradient
from ..geometry.axes import ANGLES
from ..geometry.grids import Grid
from ..geometry.taper import is_full
from ..search import hermitian, roots
from ..search.forms import LineEvaluator
from ..search.likelihood.search import Depth
from ..search.observation import Observation
from ..search.peaks import Topology
from ..search.tables import SearchSpace
from . import pytorch
from .runtime import MAX_GPU_SENSORS, MAX_GPU_SOURCES, MAX_GRID_AXES, Job

# The kernels hold many matrices at once. Larger ones outgrow the cache, and LAPACK is faster.
MAX_KERNEL_SIZE = 96
# A kernel is worth loading for so many samples, and beats BLAS up to so many sensors.
KERNEL_SAMPLES, KERNEL_SENSORS = 2**18, 64

# From covariances, counts and any mask of sensors: H for the spectrum 1 / aᴴ H a, or None for the
# spectrum aᴴ R a; and the mask of the items that have an H, or None if all have.
NullMatrix = Callable[[Tensor, Tensor, Tensor | None], tuple[Tensor | None, Tensor | None]]


class Call(NamedTuple):
    """A whole call of an estimator, with `(..., N, N)` covariances as the user gave them."""

    covariance: Tensor
    space: SearchSpace
    num_sources: int
    counts: Any
    weighting: Any
    refine: Any
    sensors: Tensor | None = None

    @property
    def grid(self) -> Grid:
        return self.space.grid


# The conditions. Each gets the arguments of its job.


def small(problem: Tensor | Observation | Call, *_: Any) -> bool:
    """The matrices fit the cache."""
    matrices = problem if isinstance(problem, Tensor) else problem.covariance
    return matrices.shape[-1] <= MAX_KERNEL_SIZE


def no_gradient(problem: Tensor | Observation, *_: Any) -> bool:
    """Autograd is not following the input."""
    return not (needs_gradient(problem) if isinstance(problem, Tensor) else problem.needs_gradient)


def double(values: Tensor, *_: Any) -> bool:
    return values.dtype == torch.complex128


def many_samples(snapshots: Tensor) -> bool:
    items, sensors, _ = snapshots.shape
    return items > 1 and snapshots.numel() >= KERNEL_SAMPLES and sensors <= KERNEL_SENSORS


def plain_call(call: Call, *_: Any) -> bool:
    """Nothing needs a step in PyTorch: K plane waves, fixed narrowband sensors, and no gradient."""
    space = call.space
    fixed = space.plane and not (space.learnable or space.array.num_bins)
    return fixed and call.counts is None and call.weighting is None and no_gradient(call.covariance)


def unrefined(call: Call, *_: Any) -> bool:
    return call.refine is None


def at_most_parabolic(call: Call, parabolic: bool) -> bool:
    return parabolic or call.refine is None


def narrowband(observation: Observation, *_: Any) -> bool:
    space = observation.tables.space
    return space is None or not space.array.num_bins


def plane_waves(observation: Observation, *_: Any) -> bool:
    return observation.tables.response.plane


def fixed_array(observation: Observation, *_: Any) -> bool:
    """Nothing in the response is being learned."""
    space = observation.tables.space
    return space is None or not space.learnable


def bare_steering(observation: Observation, *_: Any) -> bool:
    """The tables' steering vectors hold as they are: there is no taper, and no null."""
    return observation.taper is None and observation.tables.topology.visible is None


def known_steering(observation: Observation, *_: Any) -> bool:
    """The kernels apply a taper of any shape, but only to plane waves."""
    return plane_waves(observation) or bare_steering(observation)


def diagonal_taper(observation: Observation, *_: Any) -> bool:
    return not is_full(observation.taper)


def uniform_line(observation: Observation, *_: Any) -> bool:
    return isinstance(observation.tables.evaluator, LineEvaluator)


def known_step(_: Observation, rule: Any, *__: Any) -> bool:
    """The method is IAA, SPICE, SBL or CGDP."""
    return rule is not None


def no_patches(_: Observation, radius: int, *__: Any) -> bool:
    """The refinement needs only the peaks, and not the spectrum round them."""
    return radius == 0


def few_axes(_: Tensor, topology: Topology, *__: Any) -> bool:
    return len(topology.shape) <= MAX_GRID_AXES


def fits_gpu(problem: Observation | Call, *_: Any) -> bool:
    """Some items in single precision, on a grid of angles, with few sensors and sources."""
    covariance = problem.covariance
    return (
        covariance.dtype == torch.complex64
        and covariance.numel() > 0
        and tuple(axis.name for axis in problem.grid.axes) in (ANGLES[:1], ANGLES)
        and covariance.shape[-1] <= MAX_GPU_SENSORS
        and problem.num_sources <= MAX_GPU_SOURCES
    )


def fixed_depth(problem: Observation | Call, *_: Any) -> bool:
    """The search of fixed depth will do, and the GPU's kernels have a place for each angle."""
    angles = problem.num_sources * len(problem.grid.axes)
    return angles <= MAX_GPU_SOURCES and not asks_for_exhaustive()


def everywhere(_: Observation, start: Tensor, present: Tensor, depth: Depth) -> bool:
    return depth == Depth.GLOBAL


def unmasked(call: Call, *_: Any) -> bool:
    return call.sensors is None


# What the GPU's kernels need of a whole call, and of an observation.
GPU_CALL = (plain_call, unmasked, fits_gpu)
GPU_OBSERVATION = (narrowband, plane_waves, fixed_array, bare_steering, fits_gpu)

# The table. Each row gives the function in PyTorch, and then each back end's function and its
# conditions. The functions of a row take the same arguments.

mean_products = Job(
    pytorch.mean_products, numba=("products.mean_products", many_samples, no_gradient)
)
invert = Job(hermitian.invert, numba=("cholesky.invert", small, no_gradient))
whiten = Job(pytorch.whiten, numba=("cholesky.whiten", small, no_gradient))
compress = Job(hermitian.compress, numba=("cholesky.compress", small, double, no_gradient))
eigenvalues = Job(hermitian.eigvalsh, numba=("eigen.eigenvalues", small, double, no_gradient))
noise_level = Job(hermitian.noise_level, numba=("eigen.noise_level", small, no_gradient))
noise_projector = Job(
    hermitian.noise_projector, numba=("eigen.noise_projector", small, no_gradient)
)
polish_roots = Job(roots.polish_roots, numba=("roots.polish", double))
greedy_peaks = Job(
    pytorch.greedy_peaks,
    numba=("api.greedy_peaks", narrowband, known_steering),
    triton=("api.greedy_peaks", *GPU_OBSERVATION),
)

# Otherwise the estimator takes its steps one by one, in `Estimator._map`.
greedy_estimate = Job(
    None,
    numba=("api.greedy_estimate", plain_call, at_most_parabolic),
    triton=("api.greedy_estimate", *GPU_CALL, at_most_parabolic),
)
likelihood_estimate = Job(None, triton=("api.likelihood_estimate", *GPU_CALL, fixed_depth))
spectral_estimate = Job(None, numba=("api.spectral_estimate", plain_call, unrefined, small))
# Otherwise the peaks of the estimator's `scan`, in `Estimator._search`.
spectral_peaks = Job(
    None, numba=("api.spectral_peaks", narrowband, known_steering, fixed_array, no_patches)
)
# Otherwise `functional.gcb` screens the covariances, and takes `pytorch.greedy_peaks`.
greedy_points = Job(None, numba=("api.greedy_points", few_axes))
# Otherwise the estimator's `step` is repeated by `search.iteration.iterate`.
iterative_fit = Job(
    None, numba=("iterative.iterate", known_step, uniform_line, diagonal_taper, small, no_gradient)
)
# Otherwise the search of `search/likelihood`, from `refinement/optimum.py`. On a GPU it is the one
# of fixed depth.
refine_likelihood = Job(
    None,
    numba=("likelihood.refine", narrowband, plane_waves),
    triton=("api.refine_likelihood", *GPU_OBSERVATION, fixed_depth, everywhere),
)
grow_likelihood = Job(None, numba=("likelihood.grow", narrowband, plane_waves))
