"""The base classes of the estimators."""

from .estimator import Estimator
from .gridless import GridlessEstimator

__all__ = ["Estimator", "GridlessEstimator"]
