"""Fast, differentiable direction-of-arrival estimation with the Greedy Capon Beamformer."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._utils.imports import when_imported

# PyTorch takes seconds to import, and the command's help does without it. So the exports are loaded
# on first use. Only `Estimate` comes along with PyTorch, since `torch.load` must know it.
when_imported("torch", lambda: import_module(".estimate", __name__))

if TYPE_CHECKING:
    from . import functional
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "functional":
            return import_module(".functional", __name__)
        return globals().setdefault(name, getattr(import_module("._public", __name__), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "1.1.0"

__all__ = [
    "CGDP",
    "ESPRIT",
    "GCB",
    "IAA",
    "MUSIC",
    "SBL",
    "SPICE",
    "UCA",
    "ULA",
    "URA",
    "AudioGCB",
    "AzimuthGrid",
    "Bartlett",
    "Calibration",
    "Capon",
    "Coarray",
    "CoupledArray",
    "CovarianceNetwork",
    "CyclicGCB",
    "DiagonalWeighting",
    "DistanceGrid",
    "Estimate",
    "Estimator",
    "GridlessEstimator",
    "LearnedRefinement",
    "LearnedScore",
    "LikelihoodRefinement",
    "MeasuredArray",
    "NearFieldArray",
    "NoiseWeighting",
    "Observation",
    "ParabolicRefinement",
    "PatternedArray",
    "Peaks",
    "Refinement",
    "RootMUSIC",
    "SensorArray",
    "SlownessArray",
    "SnapshotMask",
    "SoundSummary",
    "Sources",
    "SpatialSmoothing",
    "SpeedGrid",
    "SphereGrid",
    "Status",
    "UnrolledGCB",
    "UnrolledLikelihood",
    "WidebandCovariance",
    "audio_grid",
    "beamformer_weights",
    "calibrate",
    "count_sources",
    "device_limits",
    "find_sources",
    "functional",
    "load",
    "robust_covariance",
    "sample_covariance",
    "save",
]
