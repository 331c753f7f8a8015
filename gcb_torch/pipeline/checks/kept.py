"""A block that is kept for the check of the fit, in the same form from every front end."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.angles import unit_vectors
from ...geometry.axes import RECIPROCALS, split
from ...geometry.taper import is_full
from ...inference.causes import Comparison
from ...inference.diagnosis import Diagnosis, Examiner, Fault, incoherent_sensor
from ...inference.fit import SLIGHT
from ...inference.wavefronts import Wavefronts
from ...search.tables import SearchSpace
from ..bearings import Bearings
from ..front_ends.base import covariance_of
from ..plan.tuning import Tuning
from ..stage import Answer

# Stored covariances that do not give their snapshots are taken to have this many.
_MANY_SNAPSHOTS = 1e4


class _Problem(NamedTuple):
    """`(F, N, N)` covariances with even noise, their taper, and a signal's own frequency."""

    covariance: Tensor
    taper: Tensor | None
    num_snapshots: float
    frequency: float | None


@dataclass
class KeptBlock:
    """It is examined only if that is needed, and only once.

    Attributes:
        fits: what its `Assessment` said.
        examiners: the last one that was built, which the next block may be able to use.
    """

    tuning: Tuning
    bearings: Bearings
    covariance: Tensor
    num_snapshots: float
    fits: bool
    examiners: dict[object, Examiner]

    @classmethod
    def of(cls, answer: Answer, examiners: dict[object, Examiner]) -> "KeptBlock":
        """With a copy of the block's covariances, so that its batch is not kept too."""
        batch, fits = answer.batch, all(fit for _, fit in answer.fits)
        covariance = covariance_of(batch.statistics)[answer.index].to("cpu", copy=True)
        snapshots = batch.independent_snapshots or _MANY_SNAPSHOTS
        return cls(batch.tuning, answer.bearings, covariance, snapshots, fits, examiners)

    @property
    def _space(self) -> SearchSpace:
        """A source outside the range that was asked for is no fault of the array."""
        estimators = self.tuning.estimators
        return (estimators.wider or estimators).space

    @cached_property
    def _problem(self) -> _Problem:
        tuning, snapshots, frequency = self.tuning, self.num_snapshots, None
        covariance, recording = self.covariance.nan_to_num(0, 0, 0), tuning.recording
        if tuning.options.get("signals"):
            bins = self._strongest_signal(covariance)
            if recording.frequency and recording.sample_rate:
                offset = float(bins.double().mean()) / len(covariance) - 0.5
                frequency = max(recording.frequency + offset * recording.sample_rate, 0) or None
            covariance, snapshots = covariance[bins].sum(0), snapshots * (len(bins) + 1) / 2
        covariance, taper = covariance.reshape(-1, *covariance.shape[-2:]), None
        if (method := tuning.estimators.method).weighting is not None:
            weighted = method.weighting(covariance[None].to(method.device))
            covariance, taper = weighted[0][0].cpu(), weighted[1].cpu()
        return _Problem(covariance.to(torch.complex128), taper, snapshots, frequency)

    def _strongest_signal(self, covariance: Tensor) -> Tensor:
        """The places of its bins among all of a capture's; those at the peak if none is listed."""
        bearings, recording = self.bearings, self.tuning.recording
        places = torch.arange(len(covariance))
        offsets = places - len(places) // 2
        if len(bearings.power) and bearings.frequency is not None:
            assert bearings.bandwidth is not None and recording.sample_rate is not None
            index, spacing = bearings.power.argmax(), recording.sample_rate / len(places)
            centre = (bearings.frequency[index] - (recording.frequency or 0)) / spacing
            reach = max(bearings.bandwidth[index] / spacing / 2, 1)
            return places[(offsets - centre).abs() <= reach]
        powers = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        peak = (powers * (offsets.abs() > 3)).argmax()  # The DC spike is no signal.
        return places[(places - peak).abs() <= 1]

    @cached_property
    def waves(self) -> Wavefronts | None:
        """Its strongest wavefronts, if it has any."""
        covariance, taper, snapshots, _ = self._problem
        waves = Wavefronts.of(covariance, snapshots, is_heard=len(self.directions) > 0)
        if waves is None or taper is None or not is_full(taper):
            return waves
        # Whitening has mixed the sensors, which must be apart for one to be left out.
        mixing = taper[0].expand_as(covariance)[waves.bins].to(waves.signal)
        return replace(waves, signal=torch.linalg.pinv(mixing) @ waves.signal)

    @cached_property
    def directions(self) -> Tensor:
        """`(K, D)` those of the significant sources, in the grid's coordinates."""
        bearings, names = self.bearings, [axis.name for axis in self._space.grid.axes]
        if not all(hasattr(bearings, name) for name in names):
            return torch.empty(0, len(names), dtype=torch.float64)
        columns = [getattr(bearings, name) ** (-1 if name in RECIPROCALS else 1) for name in names]
        return torch.from_numpy(np.stack(columns, -1)[bearings.significant])

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """How well the array fits, and which faults the block supports."""
        if (waves := self.waves) is None:
            return Diagnosis(0.0, math.nan)
        if (lost := incoherent_sensor(waves, self._problem.num_snapshots)) is not None:
            return Diagnosis(0.0, math.nan, {Fault("incoherent", (lost,)): -math.inf})
        explained = self.bearings.explained or 0.0
        is_sound = self.tuning.front_end.sound is not None
        is_close = explained > 1 - SLIGHT and len(self.directions) <= waves.signal.shape[-1]
        if waves.is_crowded or (is_close and not is_sound):
            return Diagnosis(0.0 if self.fits else math.inf, explained)
        found = self._examiner(waves.bins).examine(waves, self.directions)
        # Except in sound, the assessment has tried as many echoes as counting finds.
        return replace(found, excess=0.0) if self.fits and not is_sound else found

    def _examiner(self, bins: Tensor) -> Examiner:
        space, (_, taper, _, frequency) = self._space, self._problem
        if (key := (space, frequency, *bins.tolist())) not in self.examiners:
            array = space.array if frequency is None else self.tuning.array_at(frequency)
            taper = None if taper is None or is_full(taper) else taper.flatten()
            self.examiners.clear()
            self.examiners[key] = Examiner(array, space.grid.axes, bins, taper)
        return self.examiners[key]

    def compared(self, sensor: int) -> Comparison | None:
        """The sensor beside what the others predict for it, if they fit better without it."""
        fit = self.diagnosis.fits.get(Fault("channel", (sensor,)))
        if fit is None or self.waves is None:
            return None
        hertz, axes = self.tuning.front_end.frequency, self._space.grid.axes
        used = hertz[self.waves.bins].double() if isinstance(hertz, Tensor) else None
        directions = unit_vectors(split(axes, fit.directions[:, : len(axes)])[0])
        return Comparison.of(self.waves.signal, fit, sensor, used, directions)
