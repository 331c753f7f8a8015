"""Giving a model its batch: snapshots or covariances first, and any side inputs by name."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from ..estimate import Estimate
from ..estimators.unrolled import UnrolledGCB
from ..evaluation.datasets import AnyTrials, LabelledTrials
from ..layers.chain import split_chain

# The fields of simulated trials that a receiver could know. The others would give the answer away.
OBSERVABLE = ("snapshots", "num_sources", "num_snapshots", "noise_covariance", "sensors")


@dataclass(frozen=True)
class Fed:
    """A model's last module, and what it is given once the layers before it have run."""

    estimator: Any
    covariance: Tensor
    counts: Tensor | None
    inputs: Mapping[str, Tensor]
    # Whether the estimator gets the input `sensors`, as its mask.
    masked: bool = True

    def estimate(self) -> Estimate:
        """The estimator's answer."""
        return self.estimator(
            self.covariance, self.counts, **self._keywords(self.estimator.forward)
        )

    def call(self, method: Callable[..., Tensor]) -> Tensor:
        """The result of a method of the estimator that takes the same arguments, as `spectrum`."""
        return method(self.covariance, self.counts, **self._keywords(method))

    def _keywords(self, method: Callable[..., Any]) -> dict[str, Any]:
        keywords: dict[str, Any] = _named(method, self.inputs, 2)
        mask = keywords.pop("sensors", None)
        # A layer may have made another array of the sensors.
        if self.masked and mask is not None and mask.shape[-1] == self.covariance.shape[-1]:
            keywords["sensors"] = mask
        inside = {
            name: values
            for network in _inner_networks(self.estimator)
            for name, values in _named(network.forward, self.inputs, 1).items()
        }
        return keywords | ({"inputs": inside} if inside else {})


def feed(
    model: nn.Module, data: Tensor, counts: Tensor | None, inputs: Mapping[str, Tensor]
) -> Fed:
    """Run the layers. Each gets the side inputs that its `forward` names."""
    for layer in layers_of(model):
        data = layer(data, **_named(layer.forward, inputs, 1))
    return Fed(split_chain(model)[1], data, counts, inputs)


def feed_trials(model: nn.Module, trials: AnyTrials, takes: str | None) -> Fed:
    """`feed`, with the trials' snapshots if the model `takes` those, and else their covariances."""
    data = getattr(trials, "snapshots", None) if takes == "snapshots" else trials.covariance
    if data is None:
        raise ValueError(
            f"{type(layers_of(model)[0]).__name__} takes snapshots, but the batch holds only "
            "covariances: give the data module snapshots=True, or load (B, N, L) snapshots"
        )
    known = {name: getattr(trials, name, None) for name in OBSERVABLE}
    inputs = {name: values for name, values in known.items() if values is not None}
    if isinstance(trials, LabelledTrials):
        return feed(model, data, trials.num_sources, inputs | (trials.inputs or {}))
    # A simulated dead sensor gives zeros, which an estimator notices. Not all of them take a mask.
    return replace(feed(model, data, trials.num_sources, inputs), masked=False)


def named_input(model: nn.Module) -> str | None:
    """Which of "snapshots" and "covariance" the first layer's first argument is named for."""
    layers = [each for each in layers_of(model) if not isinstance(each, nn.Identity)]
    if not layers:
        return "covariance"
    name = next(iter(inspect.signature(layers[0].forward).parameters), "")
    return "snapshots" if "snapshot" in name else "covariance" if "cov" in name else None


def layers_of(model: nn.Module) -> list[nn.Module]:
    """The layers before the estimator, with any plain `nn.Sequential` among them opened."""

    def opened(layer: nn.Module) -> list[nn.Module]:
        if type(layer) is not nn.Sequential:
            return [layer]
        return [each for child in layer for each in opened(child)]

    return [each for layer in split_chain(model)[0] for each in opened(layer)]


def networks_of(model: nn.Module) -> list[nn.Module]:
    """The modules whose output the search takes as covariances."""
    return [*layers_of(model)[-1:], *_inner_networks(split_chain(model)[1])]


def _inner_networks(estimator: nn.Module) -> list[nn.Module]:
    if not isinstance(estimator, UnrolledGCB):
        return []
    return [each for each in (estimator.front, *(estimator.between or ())) if each is not None]


def _named(
    method: Callable[..., Any], inputs: Mapping[str, Tensor], positional: int
) -> dict[str, Tensor]:
    """The inputs that the method names, after so many arguments that are passed by position."""
    names = list(inspect.signature(method).parameters)[positional:]
    return {name: inputs[name] for name in names if name in inputs}
