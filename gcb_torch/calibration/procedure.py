"""The steps of a calibration: screen, count, start, fit, and check on blocks that were held out."""

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.messages import option
from .._utils.tensors import TensorLike, as_real, positive_number
from ..estimate import Status
from ..estimators.gcb import GCB
from ..geometry.angles import wrap_directions
from ..geometry.arrays import SensorArray, frozen_copy, has_parameters, has_plane_waves
from ..geometry.default_grids import angular_scale, default_grid
from ..geometry.grids import AzimuthGrid, Grid, SphereGrid
from ..refinement.leakage import ORDINARY_ERROR
from ..refinement.likelihood import LikelihoodRefinement
from ..search.hermitian import hermitian_part
from ..search.observation import check_num_sources
from ..search.screening import as_covariance, divide, mean_diagonal, screen
from .blocks import Blocks
from .faults import Faults
from .subspaces import is_singular, rough_noise
from .verdict import Calibration, what_is_settled

DEFAULT_MOST, LEAST_BLOCKS, HELD_OUT_SHARE = 6, 5, 0.2
# The error of a sensor's response that counting allows for after the first fit.
SECOND_ERROR = 0.15
# A channel with less than this share of the median one's power is dead.
DEAD_SHARE = 1e-4


def calibrate(
    covariance: TensorLike,
    array: SensorArray,
    num_sources: int | None = None,
    *,
    num_snapshots: float | None = None,
    coupling: bool = False,
    positions: bool = False,
    known: TensorLike | None = None,
    grid: Grid | None = None,
) -> Calibration:
    """Learn an array's faults from blocks of data whose sources lie in unknown directions.

    Each sensor's gain, phase and noise level are fitted together with the directions in every
    block, by weighted subspace fitting. The phases may be anything. The faults must be the same in
    all blocks, and the sources should cover many directions. Blocks that are empty, not finite or
    unlike the rest do no harm, while most of those with a source are sound.

    A fifth of the blocks is held out to measure the fit, and then joins the final one. Whatever the
    data cannot settle stays nearest the nominal array, and gets a warning. The work is done on the
    CPU in double precision, with no gradient.

    Args:
        covariance: `(..., N, N)`, one for each block.
        array: the nominal, narrowband array, with any response.
        num_sources: the most that a block holds, and the K of the model. The sources in each block
            are counted. By default up to 6 are, and K is the largest count that is not rare.
        num_snapshots: L, the independent snapshots in each block, if known. It helps to count.
        coupling: whether to fit the whole matrix of mutual coupling too.
        positions: whether to fit the sensors' x and y too, and z if the grid has elevations.
        known: `(...)` the azimuth of each block's strongest source in degrees, or `(..., 2)` with
            elevations; NaN where it is unknown. One is enough to fix a line's phase ramp.
        grid: where the sources may be; by default as for `GCB`. Pass a `SphereGrid` unless they are
            all at elevation 0.

    Returns:
        A `Calibration`, whose `model` is an estimator for the array as it really is.
    """
    _check_array(array, positions)
    original, array = array, frozen_copy(array) if has_parameters(array) else array
    grid, size = grid or default_grid(array), array.num_sensors
    most = min(size - 1, DEFAULT_MOST) if num_sources is None else num_sources
    most = check_num_sources(most, size, grid.size)
    if num_snapshots is not None:
        positive_number(num_snapshots, "num_snapshots")
    matrices = as_covariance(covariance, size).detach().to("cpu", torch.complex128)
    batch, axes = matrices.shape[:-2], len(grid.shape)
    given = _known_directions(known, batch, grid)
    matrices, sound = _screened(matrices.reshape(-1, size, size))
    scale = angular_scale(array)
    blocks = Blocks(matrices, given[sound], most, num_snapshots, _coarser(grid, scale), scale)
    if (given[~sound].isfinite()).any():
        raise ValueError(f"a block in {option('known')} is empty or not finite: name another")

    with torch.no_grad():
        nominal = Faults.none(array, coupling, (axes + 1) * positions)
        faults = replace(nominal, noise=rough_noise(matrices))
        ranks = blocks.ranks(faults)
        held = _held_out(ranks, blocks.known)
        if num_sources is None:  # Coherent sources share an eigenvalue, so allow for one more.
            blocks = replace(blocks, most=min(most, _usual_most(ranks[ranks > 0]) + 1))
            ranks = ranks.clamp_max(blocks.most)
        faults = blocks.select(~held).first_fit(faults, ranks[~held])
        faults = blocks.select(~held).refit(faults, SECOND_ERROR)[0].faults
        before, after = blocks.select(held).check(nominal, faults, ranks[held])
        fit, occupied = blocks.refit(faults, ORDINARY_ERROR)
        angle_error, unsettled = what_is_settled(fit, grid, scale)
        blocks.check_known(fit.faults)
    if (fit.faults.noise == 1).all():
        unsettled += (
            "the blocks have too few snapshots, or too little noise, to show the noise levels, "
            "which were left equal",
        )
    for sentence in unsettled:
        warnings.warn(sentence, stacklevel=2)

    counts = fit.scene.found.sum(-1)[fit.agreeing]
    # A frozen response's arguments and weights disagree, so a file of it could not be loaded.
    kept = array if array is original or has_plane_waves(array) else copy.deepcopy(original)
    model = GCB(
        replace(fit.faults, nominal=kept).array(learnable=True),
        num_sources or _usual_most(counts),
        grid=grid,
        refine=LikelihoodRefinement(ORDINARY_ERROR),
        weighting=fit.faults.weighting(),
    )
    agreeing = occupied.masked_scatter(occupied, fit.agreeing)
    foreign = (occupied | ((ranks > 0) & ~is_singular(matrices))) & ~agreeing
    used, outliers = (sound.masked_scatter(sound, x).reshape(batch) for x in (agreeing, foreign))
    model = model.requires_grad_(False).eval()
    return Calibration(model, before, after, angle_error, unsettled, used, outliers)


def _check_array(array: SensorArray, positions: bool) -> None:
    if not isinstance(array, SensorArray):
        raise TypeError(f"array must be a SensorArray, got {type(array).__name__}")
    if array.num_bins:
        raise ValueError(
            f"calibration is narrowband, but the array has {array.num_bins} wavelengths: calibrate "
            "one bin at a time"
        )
    if array.extra_axis:
        raise ValueError(
            f"calibration searches angles alone, but this array also has a {array.extra_axis}: "
            "calibrate a SensorArray on distant sources of known speed, and use its weighting"
        )
    if positions and not has_plane_waves(array):
        raise ValueError(
            f"{option('positions', True)} needs plane waves, which {type(array).__name__} lacks"
        )


def _coarser(grid: Grid, scale: float) -> Grid:
    """The same range in steps that are just fine enough for the likelihood to start from."""
    if not isinstance(grid, AzimuthGrid | SphereGrid):
        raise TypeError(f"grid must be an AzimuthGrid or a SphereGrid, got {grid!r}")
    span = max(last - first for first, last in grid.ranges())
    return replace(grid, step=grid.step * max(min(scale / 6, span / 60) // grid.step, 1))


def _known_directions(known: TensorLike | None, batch: torch.Size, grid: Grid) -> Tensor:
    """`(B, D)` on the grid's own turn, with NaN where nothing is known."""
    axes = len(grid.shape)
    if known is None:
        return torch.full((batch.numel(), axes), torch.nan, dtype=torch.float64)
    given = as_real(known, "known").detach().to("cpu", torch.float64)
    if given.shape != (shape := (*batch, 2) if axes == 2 else tuple(batch)):
        raise ValueError(
            f"known must have the shape {shape}, with NaN for the blocks whose direction is "
            f"unknown, got {tuple(given.shape)}"
        )
    given = given.reshape(-1, axes)
    confined = grid.confined(given)
    wrong = ~(wrap_directions(confined - given).abs() < 0.01).all(-1) & ~given.isnan().all(-1)
    if wrong.any():
        raise ValueError(
            f"{option('known')} must lie among the directions that are searched, {grid}; got "
            f"{given[wrong][0].tolist()}"
        )
    return confined


def _screened(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The usable covariances, each with a mean diagonal of 1, and their `(B,)` mask."""
    status = screen(matrices.unsqueeze(1))[2]
    sound = status == Status.OK
    if len(status) and not sound.any():
        raise ValueError(f"no block is usable: {Status(int(status.mode().values)).cause}")
    _require_blocks(int(sound.sum()), "blocks")
    matrices = hermitian_part(divide(matrices[sound], mean_diagonal(matrices[sound])))
    levels = matrices.diagonal(dim1=-2, dim2=-1).real.median(0).values
    if (dead := levels <= DEAD_SHARE * levels.quantile(0.5)).any():
        raise ValueError(
            f"sensors {dead.nonzero()[:, 0].tolist()} (from 0) are dead, and have no gain to find: "
            "leave them out of the data and the array"
        )
    return matrices, sound


def _held_out(ranks: Tensor, known: Tensor) -> Tensor:
    """`(B,)` a fixed, random choice among the blocks that hold a source in an unknown direction."""
    _require_blocks(int((ranks > 0).sum()), "blocks with a source")
    eligible = (ranks > 0) & known[:, 0].isnan()
    # Where nearly all directions are known, some of those can be spared.
    places = (eligible if 2 * eligible.sum() > (ranks > 0).sum() else ranks > 0).nonzero()[:, 0]
    order = torch.randperm(len(places), generator=torch.Generator().manual_seed(0))
    chosen = places[order[: max(round(HELD_OUT_SHARE * len(places)), 1)]]
    return torch.zeros_like(eligible).index_fill(0, chosen, True)


def _usual_most(counts: Tensor) -> int:
    """The largest count that is not rare."""
    return int(counts.double().quantile(0.97, interpolation="higher"))


def _require_blocks(count: int, what: str) -> None:
    if count < LEAST_BLOCKS:
        raise ValueError(
            f"calibration needs at least {LEAST_BLOCKS} {what}, and does best with hundreds from "
            f"many directions; got {count}"
        )
