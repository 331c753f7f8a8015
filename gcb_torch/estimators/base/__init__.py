"""The base classes of the estimators."""

from .estimator import Estimator

__all__ = ["Estimator"]
