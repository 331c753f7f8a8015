"""What every estimator returns, and what an assessment of that finds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree


class Status(IntEnum):
    """The values of `Estimate.status`. Later releases may add more."""

    OK = 0
    NOT_FINITE = 1
    NO_POWER = 2
    NOT_HERMITIAN = 3
    BAD_COUNT = 4
    NEEDS_LOADING = 5
    TOO_FEW_PEAKS = 6
    NOT_CONVERGED = 7
    TOO_FEW_SENSORS = 8

    @property
    def cause(self) -> str:
        """What happened, and the remedy."""
        return _CAUSES[self]


_CAUSES = {
    Status.OK: "fine",
    Status.NOT_FINITE: "the covariance is not finite: it holds NaN or Inf",
    Status.NO_POWER: "the covariance has no power: it is all zeros, or its trace is negative",
    Status.NOT_HERMITIAN: (
        "the covariance is not Hermitian; if these are snapshots, pass sample_covariance(snapshots)"
    ),
    Status.BAD_COUNT: "its count of sources is negative, or above the estimator's num_sources",
    Status.NEEDS_LOADING: (
        'the covariance is singular, so the method needs diagonal loading; pass loading="auto"'
    ),
    Status.TOO_FEW_PEAKS: (
        "the spectrum has fewer peaks than sources; ask for fewer, or use LikelihoodRefinement"
    ),
    Status.NOT_CONVERGED: "the iteration did not converge; raise max_iterations",
    Status.TOO_FEW_SENSORS: (
        "it has no more working sensors than sources; ask for fewer with num_sources"
    ),
}


@dataclass(frozen=True)
class Estimate:
    """The directions and powers of K sources, for each item of a batch.

    Attributes:
        angles: `(..., K)` azimuths, or `(..., K, 2)` azimuths and elevations on a `SphereGrid`, in
            degrees and by rising azimuth. NaN, and last, where not found.
        powers: `(..., K)` each source's power at a sensor of gain 1, in the covariance's unit and
            summed over any bins. Never negative; 0 where not found.
        noise_power: `(...)` the same for the noise; 0 for an item that could not be used.
        found: `(..., K)` whether a peak was there. It is no promise that the peak is a source.
        status: `(...)` integers from `Status`: 0 where all is fine.
        distance: `(..., K)` from the array's centre, for a `NearFieldArray`; otherwise None.
        speed: `(..., K)` of each wave, for a `SlownessArray`; otherwise None.

    Examples:
        >>> from gcb_torch import GCB, ULA, Status
        >>> from gcb_torch.simulation import model_covariance
        >>> covariance = model_covariance(ULA(8).steering([30.0]), powers=10.0)
        >>> import torch
        >>> estimate = GCB(ULA(8), 1)(torch.stack([covariance, 0 * covariance]))
        >>> estimate.angles.round().tolist()
        [[30.0], [nan]]
        >>> Status(int(estimate.status[1])).name
        'NO_POWER'
    """

    angles: Tensor
    powers: Tensor
    noise_power: Tensor
    found: Tensor
    status: Tensor
    distance: Tensor | None = None
    speed: Tensor | None = None

    def __getitem__(self, index: Any) -> "Estimate":
        """The estimate of some items. The index applies to the batch axes alone."""
        batch = self.status.shape
        items = torch.arange(batch.numel(), device=self.status.device).reshape(batch)[index]
        return self._map(
            lambda field: field.reshape(batch.numel(), *field.shape[len(batch) :])[items]
        )

    def __iter__(self) -> Iterator["Estimate"]:
        """The estimates along the first batch axis."""
        if self.status.ndim == 0:
            raise TypeError("this estimate is of one covariance, so it has no batch to go through")
        return (self[index] for index in range(len(self.status)))

    def detach(self) -> "Estimate":
        """The same values, cut off from autograd."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Estimate":
        """The estimate on another device or in another precision, with `Tensor.to`'s arguments.

        `found` and `status` keep their types.
        """
        like = self.noise_power.to(*args, **kwargs)
        if not like.is_floating_point():
            raise TypeError(f"an estimate holds real floating-point numbers, got {like.dtype}")
        return self._map(
            lambda field: (
                field.to(*args, **kwargs) if field.is_floating_point() else field.to(like.device)
            )
        )

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Estimate":
        return pytree.tree_map_only(Tensor, function, self)

    def check(self) -> "Estimate":
        """Return this estimate, or raise `ValueError` with the first bad item and its cause.

        This waits for the device.
        """
        bad = self.status.nonzero()
        if len(bad) == 0:
            return self
        item = tuple(bad[0].tolist())
        cause = Status(int(self.status[item])).cause
        if not item:
            raise ValueError(cause)
        others = f" ({len(bad)} of {self.status.numel()} items are bad)" if len(bad) > 1 else ""
        raise ValueError(f"item {item[0] if len(item) == 1 else item}: {cause}{others}")


@dataclass(frozen=True)
class Assessment:
    """What `assess` finds. Later releases may add fields.

    Attributes:
        errors: shaped like `Estimate.angles`, in degrees. Two of them to each side hold the true
            angle about 95% of the time. NaN where nothing was found, and infinite for a source
            that is not significant, or an angle that the data do not settle.
        snr_db: `(..., K)` each source's power over the noise's, at one sensor.
        significant: `(..., K)` whether counting accepts the source.
        explained: `(...)` the share of the signal's power that the significant sources explain,
            from 0 to 1. NaN where no signal stands above the noise.
        fits: `(...)` false where the signal is not made of the array's steering vectors, as with
            swapped or uncalibrated channels, or a near source. The angles may then be far off.
        distance_errors: `(..., K)` like `errors`, if the estimate has distances.
        speed_errors: the same for speeds.
    """

    errors: Tensor
    snr_db: Tensor
    significant: Tensor
    explained: Tensor
    fits: Tensor
    distance_errors: Tensor | None = None
    speed_errors: Tensor | None = None


torch.export.register_dataclass(Estimate, serialized_type_name="gcb_torch.Estimate")
torch.serialization.add_safe_globals([Estimate])
