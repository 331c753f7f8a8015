"""Simulated array data, for tests, evaluation and training."""

from .faults import ArrayFaults, FaultyArray
from .fixed_scene import FixedScene
from .random_scenes import RandomScenes
from .signals import model_covariance, simulate_covariance, simulate_snapshots
from .trials import Trials

__all__ = [
    "ArrayFaults",
    "FaultyArray",
    "FixedScene",
    "RandomScenes",
    "Trials",
    "model_covariance",
    "simulate_covariance",
    "simulate_snapshots",
]
