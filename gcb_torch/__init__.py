"""Fast, differentiable direction-of-arrival estimation with the Greedy Capon Beamformer."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING


def _is_the_command() -> bool:
    program = Path(*getattr(sys, "argv", [])[:1]).name.removesuffix(".exe")
    return program == "gcb-torch" or (program == "-m" and "gcb_torch" in sys.orig_argv)


# The command prints its help without PyTorch, which takes seconds to import. It gets these names
# when it first asks for one. Any other program gets them now, since `torch.load` needs `Estimate`.
if TYPE_CHECKING or "__version__" in globals() or not _is_the_command():
    from . import functional
    from ._utils.devices import device_limits
    from .audio.front_end import WidebandCovariance
    from .audio.gcb import AudioGCB
    from .audio.grids import audio_grid
    from .audio.onsets import SoundSummary
    from .beamforming import beamformer_weights
    from .calibration.procedure import calibrate
    from .calibration.verdict import Calibration
    from .counting import count_sources, find_sources
    from .covariance import sample_covariance
    from .estimate import Estimate, Status
    from .estimators.bartlett import Bartlett
    from .estimators.base.estimator import Estimator
    from .estimators.base.gridless import GridlessEstimator
    from .estimators.capon import Capon
    from .estimators.esprit import ESPRIT
    from .estimators.gcb import GCB
    from .estimators.iterative.cgdp import CGDP
    from .estimators.iterative.iaa import IAA
    from .estimators.iterative.sbl import SBL
    from .estimators.iterative.spice import SPICE
    from .estimators.music import MUSIC
    from .estimators.root_music import RootMUSIC
    from .estimators.unrolled import UnrolledGCB
    from .geometry.arrays import UCA, ULA, URA, SensorArray
    from .geometry.elements import CoupledArray, PatternedArray
    from .geometry.grids import AzimuthGrid, DistanceGrid, SpeedGrid, SphereGrid
    from .geometry.measured import MeasuredArray
    from .geometry.near_field import NearFieldArray
    from .geometry.slowness import SlownessArray
    from .layers.coarray import Coarray
    from .layers.network import CovarianceNetwork
    from .layers.smoothing import SpatialSmoothing
    from .layers.weighting import DiagonalWeighting
    from .refinement.base import Refinement
    from .refinement.learned import LearnedRefinement
    from .refinement.likelihood import LikelihoodRefinement
    from .refinement.parabolic import ParabolicRefinement
    from .refinement.unrolled import UnrolledLikelihood
    from .saving import load, save
    from .search.observation import Observation
    from .search.sources import Peaks, Sources
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        del globals()["__getattr__"]
        return getattr(importlib.reload(sys.modules[__name__]), name)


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
    "DiagonalWeighting",
    "DistanceGrid",
    "Estimate",
    "Estimator",
    "GridlessEstimator",
    "LearnedRefinement",
    "LikelihoodRefinement",
    "MeasuredArray",
    "NearFieldArray",
    "Observation",
    "ParabolicRefinement",
    "PatternedArray",
    "Peaks",
    "Refinement",
    "RootMUSIC",
    "SensorArray",
    "SlownessArray",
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
    "sample_covariance",
    "save",
]
