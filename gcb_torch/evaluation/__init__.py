"""Bounds, error metrics and Monte Carlo sweeps."""

from ..bounds import cramer_rao_bound, standard_errors
from .metrics import (
    angle_errors,
    misdetected,
    pair_greedily,
    pair_optimally,
    rmse,
    rmse_per_source,
)

__all__ = [
    "angle_errors",
    "cramer_rao_bound",
    "misdetected",
    "pair_greedily",
    "pair_optimally",
    "rmse",
    "rmse_per_source",
    "standard_errors",
]
