"""What `gcb_torch` exports. It is imported when the first of these names is asked for."""

# ruff: noqa: F401

from ._utils.devices import device_limits
from .audio.front_end import WidebandCovariance
from .audio.gcb import AudioGCB
from .audio.grids import audio_grid
from .audio.onsets import SoundSummary
from .beamforming import beamformer_weights
from .calibration.procedure import calibrate
from .calibration.verdict import Calibration
from .covariance import sample_covariance
from .estimate import Estimate, Status
from .estimators.bartlett import Bartlett
from .estimators.base.estimator import Estimator
from .estimators.base.gridless import GridlessEstimator
from .estimators.capon import Capon
from .estimators.cyclic import CyclicGCB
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
from .impulses import robust_covariance
from .inference.counting import count_sources, find_sources
from .layers.coarray import Coarray
from .layers.mask import SnapshotMask
from .layers.network import CovarianceNetwork
from .layers.score import LearnedScore
from .layers.smoothing import SpatialSmoothing
from .layers.weighting import DiagonalWeighting, NoiseWeighting
from .refinement.base import Refinement
from .refinement.learned import LearnedRefinement
from .refinement.likelihood import LikelihoodRefinement
from .refinement.parabolic import ParabolicRefinement
from .refinement.unrolled import UnrolledLikelihood
from .saving import load, save
from .search.observation import Observation
from .search.sources import Peaks, Sources
