"""Layers from covariance to covariance, followed by an estimator."""

from typing import Any

from torch import nn


def split_chain(model: Any) -> tuple[list[nn.Module], Any]:
    """The layers of an `nn.Sequential`, nested or not, and its last module; else the model."""
    layers: list[nn.Module] = []
    while isinstance(model, nn.Sequential) and len(model):
        *first, model = model
        layers += first
    return layers, model
