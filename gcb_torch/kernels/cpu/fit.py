"""The powers of sources in known directions, and their order: `search/sources.py`, compiled."""

import math

from numpy import ndarray

from ...estimate import Status
from ...search.projection import RIDGE_ROUNDINGS
from ...search.sources import COLLISION_INFLATION
from .algebra import dot, multiply
from .jit import subroutine

TOO_FEW_PEAKS, TOO_FEW_SENSORS = Status.TOO_FEW_PEAKS.value, Status.TOO_FEW_SENSORS.value


@subroutine
def wrapped(angle: float) -> float:
    """The same angle in (−180, 180]."""
    return angle - 360 * math.ceil((angle - 180) / 360)


@subroutine
def steer(
    target: ndarray, positions: ndarray, direction: ndarray, taper: ndarray, line: bool
) -> None:
    """target = the tapered steering vector towards a `(D,)` direction in degrees."""
    azimuth = direction[0] * (math.pi / 180)
    elevation = direction[-1] * (math.pi / 180) * (len(direction) - 1)
    level, up = math.cos(elevation), math.sin(elevation)
    east, north = math.cos(azimuth) * level, math.sin(azimuth) * level
    value = turn = 1 + 0j
    for sensor in range(len(positions)):
        if line and sensor > 1:  # Each sensor is one more turn ahead, so no sine is needed.
            value *= turn
        else:
            at = positions[sensor]
            phase = at[0] * east + at[1] * north + at[2] * up
            previous, value = value, complex(math.cos(phase), math.sin(phase))
            turn = value * previous.conjugate()
        target[0, sensor], target[1, sensor] = (
            value.real * taper[sensor],
            value.imag * taper[sensor],
        )


@subroutine
def invert(matrix: ndarray, size: int, measure: bool) -> float:
    """Invert a Hermitian leading block in place, by Gauss–Jordan.

    Returns its log-determinant if asked, else 0; and NaN or −inf unless it is positive definite.
    """
    volume = 0.0
    for pivot in range(size):
        if measure or not matrix[pivot, pivot].real > 0:
            volume += math.log(matrix[pivot, pivot].real)
        inverse = 1 / matrix[pivot, pivot].real
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= inverse
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
    return volume


@subroutine
def project(
    small: ndarray,
    products: ndarray,
    matrix: ndarray,
    vectors: ndarray,
    count: int,
    rounding: float,
) -> float:
    """Set products = R A, small[0] = (Aᴴ A)⁻¹ and small[1] = Aᴴ R A. Returns the fit, tr(P_A R)."""
    inverse, captured = small[0], small[1]
    for column in range(count):
        multiply(products[column], matrix, vectors[column])
        for row in range(column + 1):
            inverse[row, column] = dot(vectors[row], vectors[column])
            captured[row, column] = dot(vectors[row], products[column])
            inverse[column, row] = inverse[row, column].conjugate()
            captured[column, row] = captured[row, column].conjugate()
        inverse[column, column] += RIDGE_ROUNDINGS * rounding * matrix.shape[1]
    invert(inverse, count, False)
    fit = 0.0
    for row in range(count):
        for column in range(count):
            fit += (inverse[row, column] * captured[column, row]).real
    return fit


@subroutine
def fit_powers(
    powers: ndarray, small: ndarray, count: int, fit: float, sensors: int, live: int
) -> float:
    """Fill in the sources' powers after `project`, and return the noise power at `live` sensors."""
    inverse, captured = small[0], small[1]
    noise = max(sensors - fit, 0.0) / max(live - count, 1)
    for source in range(count):
        power = -noise * inverse[source, source].real
        for row in range(count):
            total = 0j
            for column in range(count):
                total += captured[row, column] * inverse[column, source]
            power += (inverse[source, row] * total).real
        if inverse[source, source].real * sensors > COLLISION_INFLATION:
            power = min(power, captured[source, source].real / (sensors * sensors))
        powers[source] = max(power, 0.0)
    return noise


@subroutine
def write_sorted(
    angles: ndarray,
    powers: ndarray,
    found: ndarray,
    directions: ndarray,
    points: ndarray,
    fitted: ndarray,
    scale: float,
) -> None:
    """Write one item's `directions[points]` and their `fitted` powers, by rising azimuth."""
    for place in range(len(found)):
        rank = place
        found[place] = place < len(points)
        if found[place]:
            azimuth, rank = directions[points[place], 0], 0
            for other in range(len(points)):
                rival = directions[points[other], 0]
                rank += (rival < azimuth) | ((rival == azimuth) & (other < place))
        powers[rank] = fitted[place] * scale if found[place] else 0.0
        for axis in range(angles.shape[1]):
            angles[rank, axis] = directions[points[place], axis] if found[place] else math.nan
