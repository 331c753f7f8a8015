"""Why an array does not fit: each possible fault is undone in turn, and the sources sought anew.

A fault is believed if undoing it removes far more of the misfit than chance would. What remains is
the scale, so no size of error is assumed.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import squared_magnitude
from ..geometry.angles import unit_vectors
from ..geometry.arrays import SensorArray, has_plane_waves
from ..geometry.axes import Axes, split
from ..geometry.response import steering_rows
from ..geometry.taper import tapered
from .causes import LEVEL_DB
from .fit import SLIGHT, Mismatch, log_chance
from .refit import Refit, Search, Span
from .wavefronts import Wavefronts

# On a large array, only this many channels are tried: those that the fit misses most.
_MOST_SUSPECTS = 8
# So many more sources than wavefronts are tried, as echoes.
_MOST_ECHOES = 2
# An error of the array is much the same in all bins, so they count as at most this many.
_MOST_LOOKS = 3.0
# Small steady errors of the channels can raise a match in every bin, but not by this factor.
_CLEAR_GAIN = 1.3
# The odds against an array with exact levels having rough phases.
_EXACT_ODDS = 10.0
# The array's size is searched up to this multiple of the given one.
_LARGEST_SCALE = 2.5


class Fault(NamedTuple):
    """What may be wrong, and with which sensors.

    The kinds are "channel" (it is left out), "reversed", "swapped", "incoherent", "near" (a curved
    wavefront), "scale" (all delays are too long or too short) and "echoes" (more sources).
    """

    kind: str
    sensors: tuple[int, ...] = ()


@dataclass
class Diagnosis:
    """What one block says.

    Attributes:
        excess: `Mismatch.excess` of the array as it is given.
        explained: the share of the wavefronts that it explains.
        chances: for each fault, the log of how often chance would support it so well.
        fits: for each, the fit without the fault, with no axis for variants.
    """

    excess: float
    explained: float
    chances: dict[Fault, float] = field(default_factory=dict)
    fits: dict[Fault, Refit] = field(default_factory=dict)


class Examiner:
    """Examines wavefronts against an array's response in some of its bins.

    Args:
        array: the sensors.
        axes: of the directions that it can tell apart.
        bins: `(F,)` the places of the bins.
        taper: `(N,)` that of a diagonal weighting, if the wavefronts have been weighted.
    """

    def __init__(self, array: SensorArray, axes: Axes, bins: Tensor, taper: Tensor | None) -> None:
        self._array, self._axes, self._bins, self._taper = array, axes, bins, taper
        self._spans = [
            Span(a.first, a.last, a.name != "azimuth" or not self._is_plane) for a in axes
        ]
        if axes[0].limits[0] == -math.inf:
            self._spans[0] = self._spans[0]._replace(is_bounded=False)
        positions = array.phase_positions().detach().cpu()[bins]
        # `(F, N, 3)` in radians, from the array's centre.
        self._positions = positions - positions.mean(1, keepdim=True)
        spread = torch.linalg.svdvals(self._positions[0, :, :2])
        self._is_line = bool(spread[-1] <= 0.05 * spread[0])
        # Sound is seldom level with the array, and its bins leave freedom to spare.
        if self._is_plane and len(bins) > 1 and len(axes) == 1 and not self._is_line:
            self._spans.append(Span(-90.0 * bool(self._positions[..., 2].any()), 90.0))
        self._search = Search(self._steer, self._spans)

    @property
    def _is_plane(self) -> bool:
        return has_plane_waves(self._array)

    def examine(self, waves: Wavefronts, hints: Tensor) -> Diagnosis:
        """Fit the array as it is, also from `(P, D)` `hints`, and try the faults if that misses."""
        signal = waves.signal.unsqueeze(0)
        sensors, count = signal.shape[-2:]
        every = torch.ones(1, sensors, dtype=torch.bool)
        hints = torch.nn.functional.pad(hints, (0, len(self._spans) - len(self._axes)))
        fits = self._search.fits(signal, every, hints)
        plain = _with_sources(fits, count)
        before = Mismatch.of(signal, plain.model)
        beyond_noise = before._replace(phase=before.phase - 2 * waves.sampling)
        spare = torch.tensor(sensors - count - len(self._axes))
        found = Diagnosis(float(beyond_noise.excess(sensors, spare)), 1 - float(before.total))
        if float(before.total) < SLIGHT + 4 * waves.sampling:
            return found

        def record(faults: list[Fault], seen: Tensor, used: Tensor, fit: Refit) -> None:
            chances = self._chances(waves, before, found.excess > 1, faults, seen, used, fit)
            # With more sources than wavefronts, the fit is poor in a way that rewiring may mimic.
            if faults[0].kind in ("reversed", "swapped") and len(hints) <= count:
                chances = chances.minimum(self._chances_by_bin(waves, plain, fit))
            for index, (fault, chance) in enumerate(zip(faults, chances.tolist(), strict=True)):
                if chance < found.chances.get(fault, 0):
                    found.chances[fault] = chance
                    found.fits[fault] = Refit(*(part[index] for part in fit))

        for _ in range(min(_MOST_ECHOES, sensors - 1 - count)):
            record([Fault("echoes")], signal, every, next(fits))
        missed = squared_magnitude(signal - plain.model).sum((0, 1, 3))
        suspects = sorted(missed.topk(min(sensors, _MOST_SUSPECTS)).indices.tolist())
        for faults, seen, used in _rewired(signal[0], suspects) if sensors > 2 else ():
            refits = self._search.fits(seen, used, plain.directions[0])
            record(faults, seen, used, _with_sources(refits, count))
        for kind, search in self._bent.items():
            record([Fault(kind)], signal, every, _with_sources(search.fits(signal, every), count))
        return found

    def _chances(
        self,
        waves: Wavefronts,
        before: Mismatch,
        is_poor: bool,
        faults: list[Fault],
        seen: Tensor,
        used: Tensor,
        fit: Refit,
    ) -> Tensor:
        """`(V,)` the log of how often chance gains as much as the fits to these variants have."""
        mask, kind, count = used[:, None, :, None], faults[0].kind, waves.signal.shape[-1]
        after = Mismatch.of(seen * mask, fit.model * mask)
        sources = fit.directions.shape[1]
        tries = len(faults) * self._search.beams ** (sources - count)
        # Each bin has a phase and a level at each sensor, of which each source takes one.
        spare = int(used[0].sum()) - sources
        parameters = len(self._spans) * (1 + sources - count) + count * (kind in self._bent)
        most_looks = min(1 / float(waves.weights.square().sum()), _MOST_LOOKS)
        # Small errors of every channel can pass for any fault but a reversal.
        looks = most_looks if is_poor or kind == "reversed" else 1
        least = waves.sampling / 4 + 1e-6

        def by_total(looks: float) -> Tensor:
            freedom = max(2 * looks * spare - parameters, 0)
            return log_chance(before.total, after.total + 2 * least, freedom, tries)

        chance = by_total(looks)
        if kind == "echoes":
            return chance
        # A fault of the phases leaves the levels as they were, which blunts that test.
        freedom = max(looks * spare - parameters, 0)
        by_phase = log_chance(before.phase, after.phase + least, freedom, tries)
        if count > 1:  # Among several sources, it disturbs the levels too.
            by_phase = by_phase.minimum(chance)
        elif not is_poor:
            by_phase = by_phase.minimum(chance.maximum(by_phase - math.log(_EXACT_ODDS)))
        chance = torch.where(before.phase > before.level, by_phase, chance)
        heard, due = (squared_magnitude(each * ~mask).sum((1, 2, 3)) for each in (seen, fit.model))
        is_off_level = 10 * (heard / due).log10().abs() > LEVEL_DB
        return torch.where(is_off_level, by_total(most_looks), chance)

    def _chances_by_bin(self, waves: Wavefronts, plain: Refit, fit: Refit) -> Tensor:
        """`(V,)` the same from a paired test over the bins, for variants that use every sensor.

        Reverberation leaves most of the misfit whatever is mended, but differs from bin to bin.
        """
        sensors, count = waves.signal.shape[-2:]
        # High bins tell more of a direction than low ones.
        heights = self._positions.flatten(1).norm(dim=1)
        before, after = (
            (squared_magnitude(each.model).sum((2, 3)) - waves.weights * count / sensors) * heights
            for each in (plain, fit)
        )
        gains = after - before
        shares = torch.nn.functional.normalize(waves.weights * heights, 1, 0)
        scatter = (gains - gains.sum(1, keepdim=True) * shares).square().sum(1)
        # This is the tail of Student's t, as that of a regression on the shares.
        spare = 1 / float(shares.square().sum().clamp_min(1e-12)) - 1
        chance = log_chance(scatter + gains.sum(1) ** 2 / (spare + 1), scatter, spare, 1)
        return chance.where(after.sum(1) > _CLEAR_GAIN * before.sum(1).abs(), 0)

    def _steer(self, directions: Tensor) -> Tensor:
        if self._is_plane:
            return self._waves(self._positions @ unit_vectors(directions).T)
        given = torch.cat(split(self._axes, directions), -1)
        rows = steering_rows(self._array, given)[self._bins].to(torch.complex128).nan_to_num()
        return tapered(rows, self._taper)

    def _waves(self, phases: Tensor) -> Tensor:
        """`(F, P, N)` steering vectors from `(F, N, P)` phases."""
        return tapered(torch.complex(phases.cos(), phases.sin()).mT, self._taper)

    @cached_property
    def _bent(self) -> dict[str, Search]:
        """Searches over plane waves' directions and one more coordinate."""
        if not self._is_plane:
            return {}
        points, angles = self._positions, self._spans[: len(self._axes)]
        squares = points.square().sum(-1, keepdim=True)
        radius = squares.amax(1, keepdim=True).sqrt()

        def near(along: Tensor, closeness: Tensor) -> Tensor:
            """The source is the array's radius over `closeness` from its centre."""
            inverse = closeness / radius
            ratio = (1 - 2 * along * inverse + squares * inverse.square()).sqrt()
            return (2 * along - squares * inverse) / (1 + ratio)

        def search(phases: Callable[[Tensor, Tensor], Tensor], span: Span) -> Search:
            def steer(given: Tensor) -> Tensor:
                return self._waves(phases(points @ unit_vectors(given[:, :-1]).T, given[:, -1]))

            return Search(steer, [*angles, span])

        searches = {"near": search(near, Span(0.0, 0.7))}
        return searches | {"scale": search(torch.mul, Span(0.0, _LARGEST_SCALE))}


def _with_sources(fits: Iterator[Refit], count: int) -> Refit:
    return next(itertools.islice(fits, count - 1, None))


def _rewired(signal: Tensor, suspects: list[int]) -> list[tuple[list[Fault], Tensor, Tensor]]:
    """For each kind of fault in the channels: the faults, `(V, F, N, R)` wavefronts, and masks."""
    sensors = signal.shape[1]
    others = torch.arange(sensors) != torch.tensor(suspects).unsqueeze(-1)
    pairs = list(itertools.combinations(suspects, 2))
    orders, places = torch.arange(sensors).repeat(len(pairs), 1), torch.tensor(pairs)
    orders.scatter_(1, places, places.flip(1))
    variants: list[tuple[str, Iterable[tuple[int, ...]], Tensor, Tensor]] = [
        ("channel", zip(suspects), signal.expand(len(suspects), -1, -1, -1), others),
        ("reversed", zip(suspects), signal * (2 * others - 1)[:, None, :, None], others | True),
        ("swapped", pairs, signal[:, orders].transpose(0, 1), orders >= 0),
    ]
    return [
        ([Fault(kind, each) for each in which], seen, used) for kind, which, seen, used in variants
    ]


def incoherent_sensor(waves: Wavefronts, num_snapshots: float) -> int | None:
    """The sensor, if any, whose power the others cannot predict, though they predict each other's.

    A sensor in a null of its pattern is hard to predict too, but has no more such power than they.
    """
    covariance = waves.covariance
    sensors = covariance.shape[-1]
    if sensors < 3 or num_snapshots < 4 * sensors:
        return None
    levels = covariance.diagonal(dim1=-2, dim2=-1).real + 1e-12
    inverse = torch.linalg.inv_ex(covariance + torch.diag_embed(1e-4 * levels)).inverse
    own = 1 / inverse.diagonal(dim1=-2, dim2=-1).real
    # The ratio of predicted to unpredicted power, and the latter, as means of logs over the bins.
    shared = waves.weights @ (levels / own - 1).clamp_min(sensors / num_snapshots).log()
    alone = waves.weights @ own.log()
    order = shared.argsort()
    worst, usual = int(order[0]), order[1 + (sensors - 2) // 4]
    ratio, usual_ratio = float(shared[worst].exp()), float(shared[usual].exp())
    surplus = float((alone[worst] - alone[order[1:]].median()).exp())
    is_lost = ratio < min(usual_ratio / 8, 4) and surplus > min(1 + usual_ratio / 2, 4)
    return worst if is_lost else None
