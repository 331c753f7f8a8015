"""Warnings that the array does not fit the data, each given once."""

import math
import warnings

import torch
from torch import Tensor

from ..._utils.messages import option
from ...audio.grids import audio_grid
from ...geometry.angles import unit_vectors
from ...geometry.arrays import SensorArray, has_plane_waves
from ...search.bins import mean_coherence
from ...search.screening import mean_diagonal
from ..stage import Answer, Watcher
from .channels import ChannelCheck

# In a long recording, a few blocks fit badly by chance. This share of those with a signal must.
_POOR_SHARE = 0.3
# The blocks so far are judged after each of these counts, after every last-named number from then
# on, and at the end. Sound is judged by the loudest block, in at most this many bins.
_CHECKPOINTS, _MOST_BINS = (16, 64, 256), 48
# Directions are tried this many at a time, which keeps their phases in the cache.
_PIECE = 256
# The mean squared coherence between microphones under which there is no source to check, and over
# which there is little but one wavefront in each bin.
_SOME_COHERENCE, _HIGH_COHERENCE = 0.08, 0.7
# Such wavefronts must match some direction this well.
_MIN_PHASE_FIT = 0.8
# Two channels are swapped if exchanging them improves the match by this factor, to at least this.
_SWAP_GAIN, _MIN_SWAPPED_FIT, _MOST_SWAPPED_SENSORS = 1.3, 0.4, 16
# Microphones of one array hear the same level to within this many dB.
_LEVEL_RANGE_DB = 6.0


class FitCheck(Watcher[Answer]):
    """Watches the blocks of a recording for signals that the array cannot have received."""

    def __init__(self, channels: ChannelCheck) -> None:
        recording, self._channels = channels.recording, channels
        self.name, self._numbers = (
            recording.name,
            recording.channels or range(recording.num_channels),
        )
        self._blocks = self._with_signal = self._poor = self._sound_checks = 0
        self._poor_shares: list[float] = []
        self._loudest: tuple[float, Tensor, SensorArray] | None = None
        self._warned = False

    def see(self, item: Answer) -> None:
        if self._warned:
            return
        self._blocks += 1
        self._with_signal += sum(math.isfinite(share) for share, _ in item.fits)
        self._poor_shares += [share for share, fits in item.fits if not fits]
        sound = item.batch.statistics
        if not isinstance(sound, Tensor) and self._sound_checks < len(_CHECKPOINTS):
            covariance = sound.covariance[item.index].nan_to_num(0, 0, 0)
            power = float(mean_diagonal(covariance).sum())
            if self._loudest is None or power > self._loudest[0]:
                array = item.batch.tuning.estimators.space.array
                self._loudest = power, covariance.to(torch.complex64), array
        if self._blocks in _CHECKPOINTS or self._blocks % _CHECKPOINTS[-1] == 0:
            self.end()

    def end(self) -> None:
        shares, loudest = self._poor_shares, self._loudest
        self._poor, self._poor_shares, self._loudest = self._poor + len(shares), [], None
        if loudest is not None:
            self._check_sound(*loudest[1:])
        if shares and self._poor >= _POOR_SHARE * self._with_signal:
            share = float(torch.tensor(shares).nanmedian())
            finding = f"the answer explains {share:.0%} of the signal's power"
            self._warn(
                finding if share < 0.95 else "one signal seems to come from several directions",
                f"swapped, duplicated or uncalibrated channels (see {option('channels')}, "
                f"{option('calibration')}), a near source, strong echoes, or more sources than "
                "were asked for",
            )

    abort = end

    def _check_sound(self, loudest: Tensor, array: SensorArray) -> None:
        """Judge a block's `(F, N, N)` covariances."""
        levels = loudest.diagonal(dim1=-2, dim2=-1).real
        if not levels.sum(0).all():
            return
        self._sound_checks += 1
        decibels = 10 * levels.sum(0).log10()
        odd = int((decibels - decibels.median()).abs().argmax())
        if abs(excess := float(decibels[odd] - decibels.median())) > _LEVEL_RANGE_DB:
            self._warn(
                f"channel {self._numbers[odd]} (from 0) is {excess:+.0f} dB from the others",
                f"a channel that is no raw sensor (see {option('channels')}), or unequal gains "
                f"(see {option('calibration')})",
            )
        if not has_plane_waves(array):
            return
        scales = torch.where(levels > 0, levels.rsqrt(), 0)
        self._check_phases(loudest * scales.unsqueeze(-1) * scales.unsqueeze(-2), array)

    def _check_phases(self, coherence: Tensor, array: SensorArray) -> None:
        """Match the phases between the channels to the best direction, and to its bins' own."""
        bins = torch.linspace(0, len(coherence) - 1, min(len(coherence), _MOST_BINS)).round().long()
        coherence, wavelengths = coherence[bins], array.wavelength[bins]
        strength, sensors = mean_coherence(coherence), array.num_sensors
        # High bins tell more of a direction than low ones.
        weights = strength.sqrt() / wavelengths.float()
        weights = weights / weights.sum()
        if not weights @ strength > _SOME_COHERENCE or sensors > _MOST_SWAPPED_SENSORS:
            return
        array = SensorArray(array.positions.detach(), wavelengths)
        pairs = torch.triu_indices(sensors, sensors, 1)
        orders = torch.arange(sensors).repeat(1 + pairs.shape[1], 1)
        orders[1:].scatter_(1, pairs.T, pairs.T.flip(1))
        phases = coherence.sgn()[:, orders[:, pairs[0]], orders[:, pairs[1]]] / pairs.shape[1]
        fits, by_bin = _best_matches(array, pairs, phases, weights)
        if fits[1:].max() > max(_SWAP_GAIN * float(fits[0]), _MIN_SWAPPED_FIT):
            pair = pairs[:, fits[1:].argmax()].tolist()
            first, second = (self._numbers[index] for index in pair)
            self._warn(
                f"it would fit far better with channels {first} and {second} (from 0) exchanged",
                f"swapped channels, or positions in another order (see {option('channels')})",
            )
        elif weights @ strength > _HIGH_COHERENCE and weights @ by_bin < _MIN_PHASE_FIT:
            self._warn(
                "the channels are coherent, but their phases match no direction",
                f"wrong positions, swapped or uncalibrated channels (see {option('calibration')}), "
                "or a near source",
            )

    def _warn(self, finding: str, causes: str) -> None:
        # A dead channel spoils the fit too, and has had its own warning.
        if not (self._warned or self._channels.found_dead):
            self._warned = True
            warnings.warn(
                f"{self.name}: the array does not fit the data, so the directions may be wrong: "
                f"{finding}. Likely causes: {causes}",
                stacklevel=2,
            )


def _best_matches(
    array: SensorArray, pairs: Tensor, phases: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """How well the `(F, O, P)` phases of the `(2, P)` pairs, in O orders, match any direction.

    Returns the `(O,)` matches of the weighted bins together, and the `(F,)` of each bin alone in
    the first order.
    """
    points = array.phase_positions().float()
    baselines = points[:, pairs[0]] - points[:, pairs[1]]
    angles = audio_grid(array, elevation=True).angles.reshape(-1, 2).float()
    together, alone = [], []
    for directions in unit_vectors(angles).split(_PIECE):
        turns = baselines @ directions.T
        matches = phases.real @ turns.cos() + phases.imag @ turns.sin()
        together.append(torch.tensordot(weights, matches, 1).amax(-1))
        alone.append(matches[:, 0].amax(-1))
    return torch.stack(together).amax(0), torch.stack(alone).amax(0)
