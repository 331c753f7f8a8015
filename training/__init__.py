"""Losses for any training loop, and the Lightning parts behind `gcb-torch train`."""

import importlib
from typing import TYPE_CHECKING, Any

from .gradients import clip_item_gradients
from .losses import (
    huber_angle_loss,
    likelihood_loss,
    rms_angle_loss,
    spectrum_loss,
    spurious_loss,
    subspace_loss,
)
from .objective import LossWeights
from .picks import pick_loss

if TYPE_CHECKING:
    from .callbacks import TensorBoardReport
    from .data import SceneDataModule
    from .module import EstimatorModule
    from .stored_data import StoredDataModule

__all__ = [
    "EstimatorModule",
    "LossWeights",
    "SceneDataModule",
    "StoredDataModule",
    "TensorBoardReport",
    "clip_item_gradients",
    "huber_angle_loss",
    "likelihood_loss",
    "pick_loss",
    "rms_angle_loss",
    "spectrum_loss",
    "spurious_loss",
    "subspace_loss",
]

# Lightning takes seconds to import, and the losses do not need it.
_NEED_LIGHTNING = {
    "EstimatorModule": "module",
    "SceneDataModule": "data",
    "StoredDataModule": "stored_data",
    "TensorBoardReport": "callbacks",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_LIGHTNING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_NEED_LIGHTNING[name]}"), name)
