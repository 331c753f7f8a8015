"""From a recording's files to bearings: what `gcb-torch estimate` does, for Python."""

from .pipeline.bearings import Bearings
from .pipeline.locate import Stream, locate, track
from .pipeline.measuring import measure_manifold
from .pipeline.plan.manifolds import read_manifold
from .readers.opening import open_recording
from .readers.recording import Recording
from .readers.tables.positions import read_positions

__all__ = [
    "Bearings",
    "Recording",
    "Stream",
    "locate",
    "measure_manifold",
    "open_recording",
    "read_manifold",
    "read_positions",
    "track",
]
