"""The checks of each covariance, and its scaling: `search/screening.py`, in Triton."""

import triton
import triton.language as tl

from ...estimate import Status
from ...search import screening
from .algebra import INFINITY, TINY, Complex, diagonal, on_diagonal
from .launch import kernel

HERMITIAN_TOLERANCE = tl.constexpr(screening.HERMITIAN_TOLERANCE)
NOT_FINITE = tl.constexpr(Status.NOT_FINITE.value)
NOT_HERMITIAN = tl.constexpr(Status.NOT_HERMITIAN.value)
NO_POWER = tl.constexpr(Status.NO_POWER.value)


@kernel
def screen(
    covariance: tl.tensor,
    scales: tl.tensor,
    counts: tl.tensor,
    status: tl.tensor,
    most: int,
    sensors: int,
    SIDE: tl.constexpr,
) -> None:
    """Write each item's status, its scale and its count of sources. A bad one has 0 for both."""
    item = tl.program_id(0).to(tl.int64)
    real, imag = _load(covariance, item, sensors, SIDE)
    scale = tl.sum(diagonal(real) / sensors)
    real_skew, imag_skew = tl.abs(real - tl.trans(real)), tl.abs(imag + tl.trans(imag))
    # A maximum may pass NaN over, so it becomes infinite first.
    finite = (real_skew < INFINITY) & (imag_skew < INFINITY)
    skew = tl.max(tl.where(finite, tl.maximum(real_skew, imag_skew), INFINITY))

    outcome = tl.where(scale >= TINY, 0, NO_POWER)
    outcome = tl.where(skew > tl.abs(scale) * HERMITIAN_TOLERANCE, NOT_HERMITIAN, outcome)
    outcome = tl.where(skew < INFINITY, outcome, NOT_FINITE)
    tl.store(status + item, outcome)
    tl.store(scales + item, tl.where(outcome == 0, scale, 0.0))
    tl.store(counts + item, tl.where(outcome == 0, most, 0))


@triton.jit
def load_scaled(
    covariance: tl.tensor, scales: tl.tensor, item: tl.tensor, sensors: int, SIDE: tl.constexpr
) -> Complex:
    """R with a mean diagonal of 1. The identity stands in for a bad item."""
    real, imag = _load(covariance, item, sensors, SIDE)
    scale = tl.load(scales + item)
    identity = on_diagonal(SIDE) & (tl.arange(0, SIDE) < sensors)[:, None]
    return Complex(
        tl.where(scale > 0, real / scale, identity.to(tl.float32)),
        tl.where(scale > 0, imag / scale, 0.0),
    )


@triton.jit
def _load(covariance: tl.tensor, item: tl.tensor, sensors: int, SIDE: tl.constexpr) -> Complex:
    rows, columns = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    inside = (rows < sensors) & (columns < sensors)
    entries = covariance + item * sensors * sensors * 2 + (rows * sensors + columns) * 2
    return Complex(tl.load(entries, inside, 0.0), tl.load(entries + 1, inside, 0.0))
