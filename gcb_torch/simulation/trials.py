"""What a scene's `draw` returns."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.utils import _pytree as pytree

from ..geometry.arrays import SensorArray


class Trials(NamedTuple):
    """B simulated covariances with their truth.

    Sources are by rising azimuth from `RandomScenes`, and in the given order from a `FixedScene`.

    Attributes:
        covariance: `(B, N, N)`, or `(B, F, N, N)` for a wideband array.
        angles: `(B, K)` or `(B, K, 2)` degrees; NaN beyond a trial's count.
        powers: `(B, K)` linear, in each bin; 0 beyond a trial's count.
        num_sources: `(B,)` each trial's count.
        num_snapshots: `(B,)`.
        correlation: `(B, K, K)` of the sources, or None if they are uncorrelated.
        gains: `(B, N)` the sensors' complex gains.
        coupling: `(B, N, N)`, or None.
        noise_power: `(B, N)`.
    """

    covariance: Tensor
    angles: Tensor
    powers: Tensor
    num_sources: Tensor
    num_snapshots: Tensor
    correlation: Tensor | None
    gains: Tensor
    coupling: Tensor | None
    noise_power: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Trials":
        """The trials with a function applied to each tensor, as to pick some or move them."""
        return pytree.tree_map_only(Tensor, function, self)


class ExtendedTrials(NamedTuple):
    """The fields of `Trials`, and in `extra` the sources' `(B, K)` distances or speeds.

    It is a class of its own because one more field would change the length of the tuple `Trials`.
    """

    covariance: Tensor
    angles: Tensor
    powers: Tensor
    num_sources: Tensor
    num_snapshots: Tensor
    correlation: Tensor | None
    gains: Tensor
    coupling: Tensor | None
    noise_power: Tensor
    extra: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "ExtendedTrials":
        """The trials with a function applied to each tensor."""
        return pytree.tree_map_only(Tensor, function, self)


class NoisyTrials(NamedTuple):
    """The fields of `ExtendedTrials`, for scenes that were drawn sample by sample.

    Attributes:
        extra: None unless the sources have a distance or a speed.
        noise_covariance: `(B, [F,] N, N)` of the Gaussian noise, with the sensors' own, before any
            tails or impulses. None if there is no field of noise.
        snapshots: `(B, [F,] N, L)` the samples, with zeros beyond a trial's `num_snapshots`.
        sensors: `(B, N)` false for the dead ones.
    """

    covariance: Tensor
    angles: Tensor
    powers: Tensor
    num_sources: Tensor
    num_snapshots: Tensor
    correlation: Tensor | None
    gains: Tensor
    coupling: Tensor | None
    noise_power: Tensor
    extra: Tensor | None
    noise_covariance: Tensor | None
    snapshots: Tensor
    sensors: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "NoisyTrials":
        """The trials with a function applied to each tensor."""
        return pytree.tree_map_only(Tensor, function, self)


SimulatedTrials = Trials | ExtendedTrials | NoisyTrials


def with_extra(trials: Trials, extra: dict[str, Tensor]) -> SimulatedTrials:
    """The trials with the distances or speeds that were passed to `steering`, if any were."""
    for values in extra.values():
        return ExtendedTrials(*trials, values.expand_as(trials.powers))
    return trials


def extra_arguments(array: SensorArray, trials: object) -> dict[str, Tensor]:
    """The trials' distances or speeds, as keywords for the array's `steering` and its bound."""
    if array.extra_axis is None:
        return {}
    if not isinstance(trials, ExtendedTrials | NoisyTrials) or trials.extra is None:
        raise ValueError(
            f"steering vectors of a {type(array).__name__} need each source's "
            f"{array.extra_axis}, which these trials lack: use an angle or a spectrum loss"
        )
    return {array.extra_axis: trials.extra}
