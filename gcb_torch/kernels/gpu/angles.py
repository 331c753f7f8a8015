"""Functions of angles in degrees.

Triton's own sine and cosine carry a long branch for huge arguments, which needs local memory and
more registers than the kernels can spare. Its interpreter has no arc tangent.
"""

import math

import triton
import triton.language as tl

from .algebra import TINY, Complex

DEGREE = tl.constexpr(math.pi / 180)


@triton.jit
def wrapped(azimuth: tl.tensor) -> tl.tensor:
    """The same azimuths in (−180, 180]. A GPU's division is too inexact to decide that alone."""
    azimuth -= 360 * tl.floor(azimuth / 360 + 0.5)
    azimuth = tl.where(azimuth > 180, azimuth - 360, azimuth)
    return tl.where(azimuth <= -180, azimuth + 360, azimuth)


@triton.jit
def phasor(angle: tl.tensor) -> Complex:
    """The cosine and the sine, by their series within 45° of the nearest right angle."""
    quarters = tl.floor(angle * (1 / 90) + 0.5)
    rest = (angle - 90 * quarters) * DEGREE
    square = rest * rest
    cosine = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320))))
    sine = 1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040 - square * (1 / 362880))))
    quadrant, sine = quarters.to(tl.int32), sine * rest
    odd, sign = (quadrant & 1) != 0, 1 - (quadrant & 2)
    return Complex(tl.where(odd, -sine, cosine) * sign, tl.where(odd, cosine, sine) * sign)


@triton.jit
def angle_of(y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """atan2(y, x)."""
    tangent = tl.minimum(tl.abs(x), tl.abs(y)) / tl.maximum(tl.maximum(tl.abs(x), tl.abs(y)), TINY)
    # After the angle is halved twice, five terms of its series give all digits.
    for _ in tl.static_range(2):
        tangent /= 1 + tl.sqrt(1 + tangent * tangent)
    square = tangent * tangent
    series = 1 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square / 9)))
    angle = 4 * tangent * series / DEGREE
    angle = tl.where(tl.abs(y) > tl.abs(x), 90 - angle, angle)
    angle = tl.where(x < 0, 180 - angle, angle)
    return tl.where(y < 0, -angle, angle)
