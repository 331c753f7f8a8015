"""Warnings about a recording's channels, each given once."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..._utils.messages import option
from ...geometry.arrays import has_plane_waves
from ...geometry.axes import RECIPROCALS
from ...readers.recording import Recording
from ...refinement.leakage import ORDINARY_ERROR
from ..stage import Piece, Watcher

if TYPE_CHECKING:
    from ..plan.tuning import Tuning

_DEAD_BELOW = 1e-4  # Of the typical channel's power: 40 dB down.
_CLIPPED_FROM = 1e-3  # The share of a channel's samples at its extreme value.
_INSPECTED = 4096  # Samples a channel in each piece, so that the check costs little.
# After this many pieces, only one in this many is inspected. All are checked for NaN.
_FIRST_PIECES, _PIECE_STRIDE = 8, 5
_FEWEST = 32  # Fewer snapshots say little about a channel's level.
# A glitch has this many times the median power of the channels' mean, which Gaussian noise never
# reaches, and at least this share of that mean's energy in its block.
_GLITCH_RATIO, _GLITCH_SHARE = 100.0, 0.2
# No wave that a receiver's filters pass is as short as this many samples.
_SHORTEST_PULSE = 4
_OPENING = 2**14  # Samples a channel that are kept, to find by how many one is late.
_PROBED = 256  # Samples of a block that give its usual power and spread.


class ChannelCheck(Watcher[Piece]):
    """Looks at the pieces of a recording as they are read."""

    def __init__(self, recording: Recording, refuse_nan: bool) -> None:
        self.recording, self.refuse_nan = recording, refuse_nan
        self._reported: set[tuple[str, int]] = set()
        self._pieces = 0
        #: `(N, L)` the first samples of the first block, unless it holds covariances.
        self.opening: torch.Tensor | None = None

    @property
    def found_dead(self) -> bool:
        """Whether a dead channel has been reported."""
        return any(fault == "dead" for fault, _ in self._reported)

    def see(self, item: Piece) -> None:
        self.inspect(item.read, item.read_from)
        if self.recording.is_covariance or ("glitch", 0) in self._reported:
            return
        if self.opening is None:
            self.opening = item.samples[0, :, :_OPENING].nan_to_num(0, 0, 0)
        if not item.tuning.options.get("robust") and (place := find_glitch(item.samples.numpy())):
            self._reported.add(("glitch", 0))
            sample = item.read_from + place[0] * item.tuning.blocks.hop + place[1]
            warnings.warn(
                f"{self.recording.name}: a pulse at sample {sample} is the same on all channels, "
                "as electrical pickup is, and may spoil the answer; leave it out with "
                f"{option('start')} or {option('duration')}",
                stacklevel=2,
            )

    def inspect(self, data: torch.Tensor, start: int) -> None:
        """Look at what `Recording.read` gave from `start` on."""
        if self.recording.is_covariance:
            self._inspect_covariances(data.numpy(), start)
        else:
            self._inspect_samples(data.numpy().T, start)

    def _inspect_covariances(self, covariances: np.ndarray, start: int) -> None:
        if not np.isfinite(covariances).all():
            index, row, column = np.argwhere(~np.isfinite(covariances))[0]
            self._not_finite(f"covariance {start + index}, row {row}, column {column}")
        else:
            self._check_levels(np.abs(covariances.diagonal(axis1=1, axis2=2)).mean(axis=0))

    def _inspect_samples(self, samples: np.ndarray, start: int) -> None:
        # A sum is much faster than a test of each value, and is not finite if any value is not.
        may_be_nan = self.recording.full_scale is None  # Only integer formats have one.
        if may_be_nan and not (
            torch.from_numpy(samples).sum().isfinite() or np.isfinite(samples).all()
        ):
            index, channel = np.argwhere(~np.isfinite(samples))[0]
            self._not_finite(f"channel {self._number(channel)}, sample {start + index}")
            return
        self._pieces += 1
        if self._pieces > _FIRST_PIECES and self._pieces % _PIECE_STRIDE:
            return
        # An odd stride does not lock on to the periods that digital signals tend to have.
        some = samples[:: (len(samples) // _INSPECTED) | 1].T
        some = some.astype(np.complex128 if self.recording.is_complex else np.float64, order="C")
        if some.shape[1] < _FEWEST:
            self._check_levels((some != 0).any(axis=1).astype(float))
            return
        # A channel stuck at one value is dead too, unless all are (a tone at the carrier).
        powers = np.array([np.vdot(row, row).real for row in some]) / some.shape[1]
        varying = powers - np.abs(some.mean(axis=1)) ** 2
        self._check_levels(varying if varying.max() > 1e-9 * powers.max() else powers)
        self._check_clipping(some.view(np.float64))

    def _not_finite(self, place: str) -> None:
        message = f"{self.recording.name} has NaN or Inf, first in {place}"
        if self.refuse_nan:
            raise ValueError(
                f"{message}; leave it out with {option('channels')}, {option('start')} or "
                f"{option('duration')}"
            )
        if ("nan", 0) not in self._reported:
            self._reported.add(("nan", 0))
            warnings.warn(f"{message}; the blocks that hold them get no directions", stacklevel=2)

    def _check_levels(self, powers: np.ndarray) -> None:
        live = powers[powers > 1e-12 * powers.max()]
        if live.size:
            dead = powers < _DEAD_BELOW * np.median(live)
            self._report("dead", dead, f"leave out dead channels with {option('channels')}")

    def _check_clipping(self, components: np.ndarray) -> None:
        magnitudes = np.abs(components)
        peaks = magnitudes.max(axis=1, keepdims=True)
        # The two ends of an integer's range differ by one step.
        at_peak = (magnitudes >= peaks * (1 - 1e-3)).sum(axis=1)
        just_below = (magnitudes >= 0.9 * peaks).sum(axis=1) - at_peak
        # A converter may clip below the format's limit (12 bits in 16), leaving a pile at the peak.
        piled = (at_peak > just_below) & (just_below > 0)
        at_limit = peaks[:, 0] >= 0.99 * (self.recording.full_scale or np.inf)
        often = at_peak >= max(_CLIPPED_FROM * components.shape[1], 8)
        self._report("clipped", often & (piled | at_limit), "clipping can add false directions")

    def _report(self, fault: str, faulty: np.ndarray, advice: str) -> None:
        numbers = [self._number(channel) for channel in np.flatnonzero(faulty).tolist()]
        if new := [number for number in numbers if (fault, number) not in self._reported]:
            self._reported.update((fault, number) for number in new)
            listed = ", ".join(map(str, new))
            subject = (
                f"channels {listed} (from 0) are" if new[1:] else f"channel {listed} (from 0) is"
            )
            warnings.warn(f"{self.recording.name}: {subject} {fault}; {advice}", stacklevel=2)

    def _number(self, channel: int) -> int:
        return numbers_of(self.recording)[channel]


def find_glitch(blocks: np.ndarray) -> tuple[int, int] | None:
    """The block and the sample of the first glitch in `(B, N, L)` samples, if there is one.

    A pulse from broadside also reaches all sensors at once. But their gains differ, so it raises
    the spread between the channels, and a glitch does not. Where the pulse is too weak to show
    that, only its shortness can tell.
    """
    if blocks.shape[-1] < _FEWEST:
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        powers = np.abs(blocks.sum(1) / blocks.shape[1]) ** 2
        stride = (blocks.shape[-1] // _PROBED) | 1
        limits = _GLITCH_RATIO * np.median(powers[:, ::stride], axis=1)
        for index in np.flatnonzero((powers.max(1) > limits) & (limits > 0)).tolist():
            power, block = powers[index], blocks[index]
            pulse = np.flatnonzero(power > max(limits[index], power.max() / 10))
            usual, spread = (each.var(0).mean() for each in (block[:, ::stride], block[:, pulse]))
            if power[pulse].sum() < _GLITCH_SHARE * power.sum():
                continue
            # The spread that would come of errors half as large as an ordinary array's.
            least = (ORDINARY_ERROR / 2) ** 2 * power[pulse].mean()
            chance = 1 + 4 * math.sqrt(2 / (len(pulse) * (len(block) - 1)))
            is_short = (power > limits[index]).sum() <= _SHORTEST_PULSE
            if spread < chance * usual and (is_short or least > (chance - 1) * usual):
                return index, int(pulse[0])
    return None


def numbers_of(recording: Recording) -> Sequence[int]:
    """The file's number for each of the channels in use."""
    return recording.channels or range(recording.num_channels)


def leaving_out(tuning: "Tuning", sensors: Sequence[int]) -> str:
    """What a user must do to go on without these of the sensors in use."""
    recording, them = tuning.recording, "them" if len(sensors) > 1 else "it"
    kept = [number for index, number in enumerate(numbers_of(recording)) if index not in sensors]
    if len(kept) < 2 or "model" in tuning.options or tuning.geometry.given is not None:
        return f"mend {them}, as this array cannot do without"
    remedy = f"leave {them} out with {option('channels', list(kept))}"
    # Channels that were chosen one for each sensor do not take their sensors along.
    if recording.channels and len(recording.channels) == tuning.all_sensors:
        return remedy + f", and out of {option('array')}" * (recording.positions is None)
    return remedy


def check_positions(tuning: "Tuning") -> None:
    """Warn of two sensors in one place, unless their patterns may tell them apart."""
    array = tuning.estimators.space.array
    if not (has_plane_waves(array) or array.extra_axis in RECIPROCALS):
        return
    if (pair := coincident_pair(array.positions.numpy(force=True))) is not None:
        first, second = (numbers_of(tuning.recording)[each] for each in pair)
        warnings.warn(
            f"channels {first} and {second} (from 0) have the same position; correct "
            f"{option('array')}, unless their sensors are in one place",
            stacklevel=2,
        )


def coincident_pair(positions: np.ndarray) -> tuple[int, int] | None:
    """The first two of `(N, 2 or 3)` positions that agree to a millionth of the array's size."""
    size = np.ptp(positions, axis=0).max()
    if size == 0:  # The positions are unknown, or the sensors differ only by their patterns.
        return None
    seen: dict[tuple[float, ...], int] = {}
    for index, place in enumerate(((positions - positions[0]) / size).round(6).tolist()):
        if (earlier := seen.setdefault(tuple(place), index)) != index:
            return earlier, index
    return None
