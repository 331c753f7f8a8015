"""From a recording's files to bearings: what `gcb-torch estimate` does, for Python."""

from .pipeline.bearings import Bearings
from .pipeline.locate import locate, track
from .readers.opening import open_recording
from .readers.positions import read_positions
from .readers.recording import Recording

__all__ = ["Bearings", "Recording", "locate", "open_recording", "read_positions", "track"]
