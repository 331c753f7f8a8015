"""The loops of IAA, SPICE, SBL and CGDP on a uniform line: their `step`s, compiled.

Σ is Toeplitz there, and a quadratic form needs only the sums of a matrix's diagonals. Each lane
iterates on its own item, and takes the next one as soon as it has converged.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...search.forms import LineEvaluator
from ...search.observation import Observation
from ..runtime import run, to_numpy
from . import simd
from .algebra import apply_taper, fill
from .cholesky import whiten_pack
from .fit import project
from .jit import inline, kernel, subroutine
from .lanes import conjugate, get, new_pack, plus, put, scaled, sqrt, where
from .layout import Layout, layout_of
from .peaks import highest_peaks
from .taper import Tapers, load_diagonal, tapers_of

IAA, SPICE, SBL, CGDP = range(4)
RULES = {"IAA": IAA, "SPICE": SPICE, "SBL": SBL, "CGDP": CGDP}
# Grid points whose powers and table stay in the nearest cache while the lags are summed.
BLOCK = 32


class LoopConstants(NamedTuple):
    """What all items share.

    Attributes:
        rule: the method, from `RULES`.
        constant: CGDP's number of snapshots.
        shape: that of CGDP's prior.
        least_power, least_noise: the floors of `estimators/iterative/model.py`.
    """

    rule: int
    constant: float
    shape: float
    least_power: float
    least_noise: float
    num_sources: int
    max_iterations: int
    tolerance: float


def iterate(
    observation: Observation, rule: tuple[str, float, float], fit: Any, done: Tensor, **limits: Any
) -> tuple[Any, Tensor]:
    """The last state of a `Fit` in double precision, and the mask of the items that converged.

    `rule` and `limits` are the `LoopConstants`. The fit's own powers may be overwritten.
    """
    tables, constants = observation.tables, LoopConstants(RULES[rule[0]], *rule[1:], **limits)
    layout = layout_of(tables)
    if "lags" not in tables.kernel_tables:
        assert isinstance(tables.evaluator, LineEvaluator)
        steps, (points, sensors) = to_numpy(tables.evaluator.phase_step[0]), layout.steering.shape
        steps = steps[: (points + 1) // 2] if layout.mirrored else steps
        phase = np.outer(steps, np.arange(sensors + sensors % 2))
        tables.kernel_tables["lags"] = np.stack([np.cos(phase), -np.sin(phase)], axis=-1)
    table = tables.kernel_tables["lags"]
    covariance, powers, noise, point_terms, item_terms = (to_numpy(part[:, 0]) for part in fit)
    noise, converged = noise.copy(), to_numpy(done).copy()
    state = (covariance, powers, noise, point_terms, item_terms, converged)
    given = (state, table, layout, constants, tapers_of(observation, tables))
    run(covariance_fitting, len(powers), 32 * table.size, *given)
    last = {"powers": torch.from_numpy(powers[:, None]), "noise": torch.from_numpy(noise[:, None])}
    return fit._replace(**last), torch.from_numpy(converged)


@kernel
def covariance_fitting(
    start: int,
    stop: int,
    state: tuple[ndarray, ...],
    table: ndarray,
    layout: Layout,
    constants: LoopConstants,
    tapers: Tapers,
) -> None:
    covariance, powers, noise, _, item_terms, converged = state
    lanes, most = simd.lanes(powers), constants.num_sources
    size, sensors = layout.steering.shape
    data, inverse = new_pack(sensors, sensors, powers), new_pack(sensors, sensors, powers)
    whitened, scratch = new_pack(sensors, sensors, powers), new_pack(sensors, sensors, powers)
    # Planes: γ with its next value; and the point terms. The extra point is an absent mirror image.
    grid = new_pack(2, size + 1, powers)
    lags = new_pack(1, table.shape[1], powers)
    # Rows: σ², the item term, the least γ, the step's relative change, the number of sensors, and
    # the traces over those of Σ⁻¹ and of Σ⁻¹ R Σ⁻¹.
    scalars = np.zeros((7, lanes))
    items, steps = np.full(lanes, -1), np.zeros(lanes, np.int64)

    tiles = (sensors + lanes - 1) // lanes
    # Each lane's diagonal taper, as a vector of its own and in a pack.
    diagonals, taper = np.zeros((lanes, tiles * lanes)), new_pack(1, sensors, powers)
    matrices = np.zeros((lanes, tiles, sensors, 2, lanes))
    vectors, products = np.zeros((most, 2, tiles * lanes)), np.zeros((most, 2, tiles * lanes))
    small, spectrum = np.zeros((2, most, most), np.complex128), np.zeros(size + 6 * lanes)
    peaks, candidates = np.empty(most, np.int64), np.empty(len(spectrum), np.int64)

    waiting = start
    while True:
        busy = False
        for lane in range(lanes):
            while items[lane] < 0 and waiting < stop:
                if not converged[waiting]:
                    items[lane], steps[lane] = waiting, 0
                    _enter(data, grid, scalars, lane, state, waiting)
                    fill(matrices[lane], covariance[waiting], 1.0)
                    scalars[4, lane] = load_diagonal(diagonals[lane], tapers, waiting)
                    for sensor in range(sensors):
                        taper[0, sensor, 0, lane] = diagonals[lane, sensor]
                waiting += 1
            busy |= items[lane] >= 0
        if not busy:
            return

        _synthesize(lags, grid, table, layout.mirrored)
        _build_model(inverse, lags, taper, scalars, constants)
        whiten_pack(inverse, whitened, data, scratch)
        simd.store(scalars, (5, 0), _trace(inverse, taper))
        simd.store(scalars, (6, 0), _trace(whitened, taper))
        _sum_diagonals(inverse, taper)
        _sum_diagonals(whitened, taper)
        _propose(grid, inverse, whitened, scalars, table, layout.mirrored, constants)
        _accept(grid, scalars, constants)

        for lane in range(lanes):
            item = items[lane]
            if item < 0:
                continue
            if constants.rule == SBL:
                for point in range(size):
                    spectrum[2 * lanes + point] = grid[0, point, 0, lane]
                wanted = peaks[: int(item_terms[item])]
                count = highest_peaks(wanted, vectors, spectrum, layout, candidates)
                for peak in range(count):
                    apply_taper(vectors[peak], vectors[peak], diagonals[lane])
                fit = project(small, products, matrices[lane], vectors, count, layout.rounding)
                scalars[0, lane] = max(sensors - fit, 0.0) / (scalars[4, lane] - count)
            steps[lane] += 1
            converged[item] = scalars[3, lane] <= constants.tolerance
            if converged[item] or steps[lane] == constants.max_iterations:
                for point in range(size):
                    powers[item, point] = grid[0, point, 0, lane]
                noise[item], items[lane] = scalars[0, lane], -1


@subroutine
def _enter(
    data: ndarray, grid: ndarray, scalars: ndarray, lane: int, state: tuple[ndarray, ...], item: int
) -> None:
    covariance, powers, noise, point_terms, item_terms, _ = state
    for row in range(len(data)):
        for column in range(len(data)):
            data[row, column, 0, lane] = covariance[item, row, column].real
            data[row, column, 1, lane] = covariance[item, row, column].imag
    least = np.inf
    for point in range(powers.shape[1]):
        grid[0, point, 0, lane] = powers[item, point]
        least = min(least, powers[item, point])
    for point in range(point_terms.shape[1]):
        grid[1, point, 0, lane] = point_terms[item, point]
    scalars[0, lane], scalars[1, lane], scalars[2, lane] = noise[item], item_terms[item], least


@inline
def _image(point: int, grid: ndarray, mirrored: bool) -> int:
    """The point with the opposite phase step, or else the extra one, whose power is 0."""
    size = grid.shape[1] - 1
    return size - 1 - point if mirrored and 2 * point + 1 != size else size


@subroutine
def _synthesize(lags: ndarray, grid: ndarray, table: ndarray, mirrored: bool) -> None:
    """lags = the first row of A diag(γ) Aᴴ, two lags at a time."""
    zero = simd.zeros(grid)
    for lag in range(table.shape[1]):
        put(lags, 0, lag, (zero, zero))
    for block in range(0, len(table), BLOCK):
        for lag in range(0, table.shape[1], 2):
            (real, imag), (next_real, next_imag) = get(lags, 0, lag), get(lags, 0, lag + 1)
            for point in range(block, min(block + BLOCK, len(table))):
                here, there = get(grid, 0, point)[0], get(grid, 0, _image(point, grid, mirrored))[0]
                even, odd = here + there, here - there
                real += even * table[point, lag, 0]
                imag += odd * table[point, lag, 1]
                next_real += even * table[point, lag + 1, 0]
                next_imag += odd * table[point, lag + 1, 1]
            put(lags, 0, lag, (real, imag))
            put(lags, 0, lag + 1, (next_real, next_imag))


@subroutine
def _build_model(
    model: ndarray, lags: ndarray, taper: ndarray, scalars: ndarray, constants: LoopConstants
) -> None:
    """Set the lower triangle of Σ, and σ² to what it was given."""
    noise, power = simd.load(scalars, (0, 0)), get(lags, 0, 0)[0]
    if constants.rule == IAA:
        noise = simd.load(scalars, (2, 0)) * simd.load(scalars, (1, 0))
    noise = simd.maximum(noise, power * constants.least_noise)
    simd.store(scalars, (0, 0), noise)
    for row in range(len(model)):
        gain = get(taper, 0, row)[0]
        for column in range(row):
            entry = conjugate(get(lags, 0, row - column))
            put(model, row, column, scaled(entry, gain * get(taper, 0, column)[0]))
        put(model, row, row, (power * gain * gain + noise, simd.zeros(lags)))


@inline
def _trace(pack: ndarray, taper: ndarray) -> Any:
    """The sum of the diagonal over the sensors that each item has."""
    total = zero = simd.zeros(pack)
    for row in range(len(pack)):
        total += where(get(taper, 0, row)[0] > 0, get(pack, row, row)[0], zero)
    return total


@subroutine
def _sum_diagonals(pack: ndarray, taper: ndarray) -> None:
    """Put the coefficients of the matrix's quadratic form in its first row."""
    for lag in range(len(pack)):
        total = (simd.zeros(pack), simd.zeros(pack))
        for row in range(len(pack) - lag):
            gain = get(taper, 0, row)[0] * get(taper, 0, row + lag)[0]
            total = plus(total, scaled(get(pack, row, row + lag), gain))
        put(pack, 0, lag, scaled(total, 2 if lag else 1))


@subroutine
def _propose(
    grid: ndarray,
    inverse: ndarray,
    whitened: ndarray,
    scalars: ndarray,
    table: ndarray,
    mirrored: bool,
    constants: LoopConstants,
) -> None:
    """Find the gain and the output at each point and its mirror image, and from them the next γ."""
    for point in range(len(table)):
        gain_even = gain_odd = output_even = output_odd = simd.zeros(grid)
        for lag in range(len(inverse)):
            gain, output = get(inverse, 0, lag), get(whitened, 0, lag)
            gain_even += gain[0] * table[point, lag, 0]
            gain_odd += gain[1] * table[point, lag, 1]
            output_even += output[0] * table[point, lag, 0]
            output_odd += output[1] * table[point, lag, 1]
        _update(grid, point, gain_even + gain_odd, output_even + output_odd, scalars, constants)
        if mirrored:
            image = _image(point, grid, mirrored)
            _update(grid, image, gain_even - gain_odd, output_even - output_odd, scalars, constants)


@inline
def _update(
    grid: ndarray, point: int, gain: Any, output: Any, scalars: ndarray, constants: LoopConstants
) -> None:
    gain = simd.maximum(gain, constants.least_power)
    output = simd.maximum(output, constants.least_power)
    power = get(grid, 0, point)[0]
    if constants.rule == IAA:
        power = output / (gain * gain)
    elif constants.rule == SPICE:
        power = power * sqrt(output / get(grid, 1, point)[0])
    elif constants.rule == SBL:
        power = power * sqrt(output / gain)
    else:
        penalty, unit, shape = get(grid, 1, point)[0], simd.load(scalars, (1, 0)), constants.shape
        linear_term = 0.5 - constants.constant * power * gain
        data_term = constants.constant * power * power * output
        root_sum = simd.maximum(linear_term, 0 - linear_term) + sqrt(
            linear_term * linear_term + penalty * data_term
        )
        power = (
            2
            * where(linear_term >= 0, root_sum, data_term)
            / where(linear_term >= 0, penalty, root_sum)
        )
        rate = 2 * (shape + 2) / (sqrt(shape * shape + 2 * (shape + 2) * unit * power) + shape)
        simd.store(grid, (1, point, 0, 0), unit * rate * rate)
    simd.store(grid, (0, point, 1, 0), power)


@subroutine
def _accept(grid: ndarray, scalars: ndarray, constants: LoopConstants) -> None:
    """Update σ² (SBL's apart), move γ to its next value, and measure the change."""
    size, zero = grid.shape[1] - 1, simd.zeros(grid)
    noise, factor = simd.load(scalars, (0, 0)), zero + 1
    noise_output = simd.maximum(simd.load(scalars, (6, 0)), constants.least_power)
    if constants.rule == SPICE:
        noise_weight = simd.load(scalars, (1, 0))
        noise = noise * sqrt(noise_output / noise_weight)
        total = noise * noise_weight
        for point in range(size):
            total += get(grid, 0, point)[1] * get(grid, 1, point)[0]
        factor = 1 / total
    elif constants.rule == CGDP:
        excess = (noise_output - simd.load(scalars, (5, 0))) / simd.load(scalars, (4, 0))
        noise = noise + noise * noise * excess

    change, total, least = zero, zero, zero + np.inf
    for point in range(size):
        old, new = get(grid, 0, point)
        new = simd.maximum(new * factor, constants.least_power)
        simd.store(grid, (0, point, 0, 0), new)
        change += simd.maximum(new - old, old - new)
        total += new
        least = simd.minimum(least, new)
    simd.store(scalars, (0, 0), noise * factor)
    simd.store(scalars, (2, 0), least)
    simd.store(scalars, (3, 0), change / total)
