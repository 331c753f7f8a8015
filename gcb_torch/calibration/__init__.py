"""Self-calibration: an array's faults, from covariances of sources in unknown directions."""

from .procedure import calibrate
from .verdict import Calibration

__all__ = ["Calibration", "calibrate"]
