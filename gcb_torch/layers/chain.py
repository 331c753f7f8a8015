"""Layers from covariance to covariance, followed by an estimator."""

from typing import Any

from torch import Tensor, nn


def split_chain(model: Any) -> tuple[list[nn.Module], Any]:
    """The layers of an `nn.Sequential`, nested or not, and its last module; else the model."""
    layers: list[nn.Module] = []
    while isinstance(model, nn.Sequential) and len(model):
        *first, model = model
        layers += first
    return layers, model


def through(layers: list[nn.Module], covariance: Tensor) -> Tensor:
    """The covariance after the layers."""
    for layer in layers:
        covariance = layer(covariance)
    return covariance
