"""Possible sources, and how those of the onsets and of the covariances become one list."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..geometry.angles import unit_vectors
from ..geometry.arrays import SensorArray
from ..geometry.axes import place_of, split, wrapped
from ..geometry.default_grids import grid_scales
from ..geometry.grids import Grid
from .evidence import EQUAL_EVIDENCE

# Sources are told apart from this many degrees, or from a third of a beam if that is less. This is
# the limit that the manual states.
MIN_SEPARATION = 12.0
# An error bar comes from the scatter between this many parts of the band, whose root is then good
# to a quarter.
SUB_BANDS = 8
# No error bar is wider than this many grid steps, so that all arithmetic on them stays finite.
WIDEST_ERROR = 1e4
# Directions of the two lists are one source up to this many times the resolution, if they are also
# within this many standard errors, as 99% of Gaussian errors are.
MATCH_RANGE = 2.5
# Where its evidence is all from bursts, a source's covariances' direction counts as if its error
# were larger by this multiple. Ablation: at 0, talkers are placed worse.
BURST_ERROR = 6.0
# The onsets' error is divided by the square of their evidence, from this much up to 1. Ablation: at
# 1, pulses are pulled aside and lost.
LEAST_TRUST = 0.03


@dataclass(frozen=True)
class Candidates:
    """C possible sources for each of B items.

    Attributes:
        directions: `(B, C, D)` in the grid's coordinates; finite everywhere.
        errors: `(B, C, D)` their standard errors; finite and positive everywhere.
        error_bars: `(B, C, D)` the same with what `spread.py` adds, which is what is reported.
        evidence: `(B, C)` above 1 for a source, and 0 for an empty place.
        strength: `(B, C)` about the share of the sound's power that each stands for.
    """

    directions: Tensor
    errors: Tensor
    error_bars: Tensor
    evidence: Tensor
    strength: Tensor

    def take(self, places: Tensor) -> "Candidates":
        """Those in the `(B, P)` places."""
        rows = torch.arange(len(places), device=places.device).unsqueeze(1)
        return Candidates(*(values[rows, places] for values in vars(self).values()))


pytree.register_dataclass(Candidates)


@dataclass(frozen=True)
class Resolution:
    """When two directions are one source.

    Attributes:
        grid: the grid that is searched.
        degrees: the least angle between two sources.
        reported: the grid of the answer. It is the same, or lacks the elevation, which then parts
            no two sources.
    """

    grid: Grid
    degrees: float
    reported: Grid

    @classmethod
    def of(cls, array: SensorArray, grid: Grid, reported: Grid) -> "Resolution":
        """What an array tells apart on a grid."""
        if (place := place_of(grid.axes, "azimuth")) is None:
            raise ValueError("AudioGCB tells sources apart by angle: give the grid an azimuth")
        degrees = max(grid_scales(array, reported)[place], 2 * grid.axes[place].step)
        return cls(grid, min(degrees, MIN_SEPARATION), reported)

    @property
    def azimuth_only(self) -> bool:
        """Whether the elevation is searched, but left out of the answer."""
        return self.grid is not self.reported

    def without_elevation(self, values: Tensor) -> Tensor:
        """`(..., D)` values for the searched axes, less that of the elevation."""
        return values[..., [n for n, axis in enumerate(self.grid.axes) if axis.name != "elevation"]]

    def close(self, first: Tensor, second: Tensor, share: float = 1.0) -> Tensor:
        """`(B, P, Q)` which of `(B, P, D)` and `(B, Q, D)` lie within a share of that angle."""
        angles = (split(self.grid.axes, each.detach())[0] for each in (first, second))
        one, other = (unit_vectors(each[..., : 1 if self.azimuth_only else 2]) for each in angles)
        # The chord keeps the digits that a cosine loses at small angles.
        chords = (one.unsqueeze(-2) - other.unsqueeze(-3)).norm(dim=-1)
        return chords < math.radians(share * self.degrees)

    def confused(self, directions: Tensor, errors: Tensor) -> Tensor:
        """`(B,)` whether the error bars of any two of `(B, K, D)` directions overlap."""
        steps = wrapped(self.grid.axes, directions.unsqueeze(2) - directions.unsqueeze(1))
        scores = (steps / torch.hypot(errors.unsqueeze(1), errors.unsqueeze(2))).square()
        distances = (self.without_elevation(scores) if self.azimuth_only else scores).sum(-1)
        return (distances < MATCH_RANGE**2).triu(1).any((1, 2))


def sub_bands(values: Tensor) -> Tensor:
    """`(B, G, …)` sums of `(B, F, …)` values over neighbouring bins, whose errors go together."""
    padding = (0, 0) * (values.ndim - 2) + (0, -values.shape[1] % SUB_BANDS)
    return nn.functional.pad(values, padding).unflatten(1, (SUB_BANDS, -1)).sum(2)


def within(grid: Grid, directions: Tensor) -> Tensor:
    """The nearest directions that the grid covers."""
    return wrapped(grid.axes, grid.confined(directions), to_poles=True)


def merge(
    onsets: Candidates, steady: Candidates, steady_shares: Tensor, resolution: Resolution
) -> Candidates:
    """One list: the sources by strength, then the rest by evidence, and no direction twice.

    A source that is in both lists has the evidence of both, and the mean of their directions by
    inverse variance. An onset candidate is a source only if all before it are. `steady_shares`
    says how much of the covariances' evidence for each source is from steady bins.
    """
    axes = resolution.grid.axes
    azimuth = place_of(axes, "azimuth")
    steps = wrapped(axes, steady.directions.unsqueeze(1) - onsets.directions.unsqueeze(2))
    spreads = torch.hypot(onsets.errors.unsqueeze(2), steady.errors.unsqueeze(1))
    gaps = steps[..., azimuth].detach().abs()
    close = resolution.close(onsets.directions, steady.directions)
    near = resolution.close(onsets.directions, steady.directions, MATCH_RANGE)
    close = close | (near & (gaps < MATCH_RANGE * spreads[..., azimuth]))
    close = close & (onsets.evidence > 0).unsqueeze(2) & (steady.evidence > 0).unsqueeze(1)
    # Each candidate of the covariances goes with the first of the onsets that it is close to.
    pairs = close & (close.cumsum(1) == 1)
    pairs = pairs & (pairs.cumsum(2) == 1)

    def paired(values: Tensor) -> Tensor:
        return (pairs * values.unsqueeze(1)).sum(2)

    support = paired(steady.evidence)
    chain = onsets.evidence.cummin(1).values
    evidence = torch.maximum(chain, support)
    talkers = (evidence > 1).sum(1, keepdim=True)
    # Talkers that the covariances did not resolve pull their directions aside, and make ghosts.
    waves = (steady.evidence > 1).sum(1, keepdim=True)
    resolved = talkers <= waves.clamp_min(1)
    # So bursts need onsets, unless they are several equal ones, too close in time for the segments.
    is_equal = resolved & (waves > 1) & (steady.evidence > EQUAL_EVIDENCE * steady.evidence[:, :1])
    alone = steady.evidence * torch.where((talkers == 0) | is_equal, 1, steady_shares)
    fused = pairs & ((resolved | (chain < 1)) & (support >= evidence.clamp_max(1) / 2)).unsqueeze(2)
    # The error bar of a peak that may be chance tells little.
    trust = chain.clamp(LEAST_TRUST, 1).square()
    doubts = (onsets.errors / trust.unsqueeze(-1)).square().unsqueeze(2)
    # In bursts the covariances hold the onsets too, and add mostly their echoes.
    others = steady.errors * (1 + BURST_ERROR * (1 - steady_shares.unsqueeze(-1)))
    pulls = fused.unsqueeze(-1) * doubts / (doubts + others.square().unsqueeze(1))
    # The two see the same echoes, so their mean is taken to be no surer than the better.
    errors = torch.where(fused.unsqueeze(-1), steady.errors.unsqueeze(1), torch.inf).amin(2)
    bars = torch.where(fused.unsqueeze(-1), steady.error_bars.unsqueeze(1), torch.inf).amin(2)
    # Onsets that may be chance narrow no error bar.
    bars = torch.where(
        (chain.unsqueeze(-1) > 1) | bars.isinf(), bars.minimum(onsets.error_bars), bars
    )
    directions = within(resolution.grid, onsets.directions + (pulls * steps).sum(2))
    pool = Candidates(
        torch.cat([directions, steady.directions], dim=1),
        torch.cat([torch.minimum(onsets.errors, errors), steady.errors], dim=1),
        torch.cat([bars, steady.error_bars], dim=1),
        torch.cat([evidence, alone * ~pairs.any(1)], dim=1),
        torch.cat([onsets.strength + paired(steady.strength), steady.strength], dim=1),
    )
    pool = ranked(pool)
    kept = pool.evidence > 0
    repeats = resolution.close(pool.directions, pool.directions).triu(1)
    for place in range(kept.shape[1] - 1):
        kept = kept & ~(repeats[:, place] & kept[:, place, None])
    return ranked(replace(pool, evidence=pool.evidence * kept))


def ranked(candidates: Candidates) -> Candidates:
    """The sources by strength, then the rest by evidence."""
    keys = torch.where(candidates.evidence > 1, 2 + candidates.strength, candidates.evidence)
    return candidates.take(keys.argsort(descending=True, stable=True))
