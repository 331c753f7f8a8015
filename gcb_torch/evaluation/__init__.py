"""Bounds, error metrics and Monte Carlo sweeps."""

from ..inference.assessment import Assessment, assess
from ..inference.bounds import cramer_rao_bound, standard_errors
from .metrics import (
    angle_errors,
    misdetected,
    pair_greedily,
    pair_optimally,
    rmse,
    rmse_per_source,
)

__all__ = [
    "Assessment",
    "angle_errors",
    "assess",
    "cramer_rao_bound",
    "misdetected",
    "pair_greedily",
    "pair_optimally",
    "rmse",
    "rmse_per_source",
    "standard_errors",
]
