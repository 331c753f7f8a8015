"""Wideband GCB for sound in rooms."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._utils.building import overrides
from .._utils.devices import full_precision, widest_real
from .._utils.tensors import TensorLike, joined, whole_number
from ..estimate import Assessment, Estimate
from ..estimators.base.estimator import Result
from ..estimators.gcb import GCB
from ..geometry.arrays import SensorArray
from ..geometry.grids import Grid
from ..geometry.taper import is_full, tapered
from ..layers.weighting import NoiseWeighting
from ..refinement.base import Refinement
from ..refinement.likelihood import LikelihoodRefinement
from ..refinement.parabolic import ParabolicRefinement
from ..search.iteration import put, take
from ..search.observation import Observation, chunk_size, observe
from ..search.screening import as_covariance, mean_diagonal
from ..search.sources import to_estimate
from .assessment import assess_sound
from .candidates import Candidates, Resolution, merge, ranked
from .echoes import without_echoes
from .evidence import BACKGROUND
from .field import Field
from .grids import audio_grid, nearest_points, resample, with_elevation
from .onsets import SoundSummary, above_leakage, steadiness_of, with_traces_of
from .powers import sources_towards
from .steady import COMPLETE, steady_sources
from .talkers import CLEAR_ONSETS, talkers
from .voters import gather_voters
from .votes import elect, vote_shares
from .weights import Bins

# However few sources are asked for, this many are sought, so that the strongest can be chosen.
LEAST_SOUGHT = 3


class AudioGCB(GCB):
    """Wideband GCB for sound in real places: talkers, machines, tones and transients.

    It takes the `SoundSummary` of `WidebandCovariance.summarize`, and weighs two kinds of evidence:

    - The bins' covariances, searched greedily for plane waves in a diffuse field. They show steady
      sound best.
    - The onsets, whose short segments vote for the directions that fit them best. They come by
      the direct path, so they tell talkers from their echoes and from each other.

    The answer holds the strongest of the sources that `count` accepts, and then the likeliest of
    the rest. Sources are seldom level with the array, so their elevation is searched even where
    only azimuths are returned, unless the array is a line. Each call waits for the device.

    Args:
        array: the microphones, with one wavelength for each of the summary's bins.
        num_sources: K ≥ 1. It may reach or pass N for sources that come in bursts, as talkers do.
        grid: the directions to search; by default `audio_grid(array)`.
        refine: without one, the answer stays on the grid. With `LikelihoodRefinement` or
            `ParabolicRefinement`, each source of a summary moves to the top of its evidence. Any
            other gets the peaks of `GCB` where the sound is steady. Plain covariances get `GCB`
            with this refinement.
        weighting: a `DiagonalWeighting`, for microphones of unequal gain, phase or noise; or a
            `NoiseWeighting`, shared or for each bin, for a steady noise that is to be ignored.
    """

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        weighting: nn.Module | None = None,
    ) -> None:
        count = resolvable = whole_number(num_sources, "num_sources")
        if isinstance(array, SensorArray):
            if not array.num_bins:
                raise ValueError(
                    "AudioGCB needs a wavelength for each bin: pass "
                    "SensorArray(positions, speed / front_end.frequencies)"
                )
            grid, resolvable = grid or audio_grid(array), min(count, array.num_sensors - 1)
        super().__init__(array, resolvable, grid=grid, refine=refine, weighting=weighting)
        self.num_sources = count
        self._full_space = with_elevation(self._space)
        self._resolution = Resolution.of(array, self._full_space.grid, self.grid)

    def forward(
        self,
        covariance: TensorLike | SoundSummary,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
    ) -> Estimate:
        """Find the sources of a summary. Plain `(..., F, N, N)` covariances get `GCB`."""
        if not isinstance(covariance, SoundSummary):
            self._check_resolvable()
            return super().forward(covariance, num_sources, sensors=sensors)
        _refuse_mask(sensors)
        return self._find(covariance, num_sources)[0]

    def spectrum(
        self,
        covariance: TensorLike | SoundSummary,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
    ) -> Tensor:
        """The `(..., *grid.shape)` spectrum. For speech, the sound's power times its vote share."""
        if not isinstance(covariance, SoundSummary):
            self._check_resolvable()
            return super().spectrum(covariance, num_sources, sensors=sensors)
        _refuse_mask(sensors)

        def work(observation: Observation, _: Candidates, shares: Tensor, steady: Tensor) -> Tensor:
            searched = observation.grid
            spectrum = (shares * observation.scale.sum(-1, True)).unflatten(-1, searched.shape)
            if searched is not self.grid:
                spectrum = resample(spectrum.amax(-2), searched, self.grid)
            items = (steady | overrides(self, "scan")).nonzero()[:, 0]
            if len(items):
                plain = self._spectrum(self._for_gcb(observation.select(items)))
                spectrum = spectrum.index_put((items,), plain)
            return spectrum

        return self._listen(covariance, num_sources, work, spectrum=True)

    @torch.no_grad()
    def count(self, summary: SoundSummary) -> Tensor:
        """`(...)` how many sources each item has, from 0 to K, to pass as `num_sources`.

        Diffuse noise is no source, and nor is an echo that is much weaker than its source.
        """
        if not isinstance(summary, SoundSummary):
            raise TypeError(
                f"expected a SoundSummary, got {type(summary).__name__}: "
                "pass WidebandCovariance.summarize(samples)"
            )
        return self._find(summary, None, counting=True)[0].found.sum(-1)

    def _find(
        self, summary: SoundSummary, num_sources: TensorLike | None, *, counting: bool = False
    ) -> tuple[Estimate, Candidates]:
        """The estimate, and all the candidates. With `counting`, it holds only what is counted."""

        def work(
            observation: Observation, candidates: Candidates, _: Tensor, steady: Tensor
        ) -> tuple[Estimate, Candidates]:
            if counting:
                counts = observation.counts.minimum((candidates.evidence > 1).sum(-1))
                observation = replace(observation, counts=counts)
            directions = candidates.directions[:, : self.num_sources]
            found = observation.wanted & (candidates.evidence[:, : self.num_sources] > 0)
            if self.refine is None:
                directions = nearest_points(observation.grid, directions.detach())
            sources = sources_towards(observation, directions, found)
            estimate = to_estimate(observation, sources, None)
            if observation.grid is not self.grid:
                estimate = replace(estimate, angles=estimate.angles[..., 0])
            return self._with_own_steps(estimate, observation, steady), candidates

        return self._listen(summary, num_sources, work, counting=counting)

    def _with_own_steps(
        self, estimate: Estimate, observation: Observation, steady: Tensor
    ) -> Estimate:
        """Let `GCB` answer for the items that a user's `scan` or refinement is meant for."""
        known = isinstance(self.refine, LikelihoodRefinement | ParabolicRefinement | None)
        stock = known and (self.refine is None or not overrides(self.refine, "forward"))
        items = ((steady & (not stock)) | overrides(self, "scan")).nonzero()[:, 0]
        if len(items) == 0 or self.num_sources >= self.array.num_sensors:
            return estimate
        own = self._estimate(self._for_gcb(observation.select(items)))
        return put(estimate, items, own)

    def _for_gcb(self, observation: Observation) -> Observation:
        most = min(self.num_sources, self.array.num_sensors - 1)
        tables = self._space.tables(observation.covariance)
        counts = observation.counts.clamp_max(most)
        return replace(observation, tables=tables, num_sources=most, counts=counts)

    def _check_resolvable(self) -> None:
        if self.num_sources >= self.array.num_sensors:
            raise ValueError(
                f"covariances of {self.array.num_sensors} sensors cannot show {self.num_sources} "
                "sources: pass WidebandCovariance.summarize(samples), which has their onsets"
            )

    def _listen(
        self,
        summary: SoundSummary,
        num_sources: TensorLike | None,
        work: Callable[[Observation, Candidates, Tensor, Tensor], Result],
        *,
        counting: bool = False,
        spectrum: bool = False,
    ) -> Result:
        """Do the work on each chunk's observation and what `_weigh` makes of it."""
        matrices = as_covariance(summary.covariance, self.array.num_sensors, self.array.num_bins)
        batch, real = matrices.shape[:-3], matrices.real.dtype
        if isinstance(self.weighting, NoiseWeighting):  # Whitening takes all the digits.
            matrices = matrices.to(widest_real(matrices.device).to_complex())
        matrices = matrices.reshape(-1, *matrices.shape[-3:])
        own = above_leakage(mean_diagonal(matrices).nan_to_num(0, 0, 0).unsqueeze(-1))
        matrices = matrices * own.unsqueeze(-1)
        onsets = summary.onsets.reshape(-1, *summary.onsets.shape[-4:]).to(matrices.dtype)
        steadiness = steadiness_of(summary).reshape(matrices.shape[:2]).to(matrices.real.dtype)
        counts = self._counts(num_sources, batch, matrices.device)
        space, parts = self._full_space, []
        weighting = self.weighting and self._weighted
        size = chunk_size(matrices, math.ceil(space.grid.size / 2))
        with full_precision(matrices.device):
            tables = space.tables(matrices)
            for start in range(0, max(len(matrices), 1), size):
                items = slice(start, start + size)
                some = None if counts is None else counts[items]
                seen = observe(matrices[items], tables, self.num_sources, some, weighting)
                frames, least = summary.num_frames, 1 if counting else self.num_sources
                candidates, *others = self._weigh(
                    seen, onsets[items], steadiness[items], frames, least, spectrum
                )
                if summary.frames is not None:
                    kept = summary.frames.reshape(-1, *summary.frames.shape[-3:])[items]
                    candidates = without_echoes(seen, self._whitened(kept, seen), candidates)
                parts.append(work(seen, candidates, *others))
        narrowed = pytree.tree_map(lambda x: x.to(real) if x.is_floating_point() else x, parts)
        return joined(narrowed, batch)

    def _weighted(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """The weighting's result, with a full taper on the axes `(1, F or 1, N, N)`."""
        assert self.weighting is not None
        whitened, taper = self.weighting(matrices)
        if taper.ndim > 3:
            raise ValueError("a summary of sound takes one noise covariance, or one for each bin")
        return whitened, taper[(None,) * (4 - taper.ndim)] if is_full(taper) else taper

    def _whitened(self, frames: Tensor, observation: Observation) -> Tensor:
        """`(B, F, N, T)` frames, weighted as the observation's covariances have been."""
        frames = frames.to(observation.covariance.dtype)
        if self.weighting is None or is_full(observation.taper):
            return tapered(frames.mT, observation.taper).mT
        # A diagonal weighting w turns a matrix of ones into w wᴴ.
        return frames * self.weighting(torch.ones_like(observation.covariance[:1]))[0][..., :1]

    def _weigh(
        self,
        observation: Observation,
        onsets: Tensor,
        steadiness: Tensor,
        frames: int,
        least: int,
        spectrum: bool,
    ) -> tuple[Candidates, Tensor, Tensor]:
        """The ranked candidates, the `(B, M)` votes for a `spectrum`, and the steady items."""
        sought, resolution = max(self.num_sources, LEAST_SOUGHT), self._resolution
        most = min(sought, self.array.num_sensors - 1)
        field, bins = Field.of(observation, self.array), Bins.of(observation, steadiness)
        steady, steady_shares, is_complete = steady_sources(
            observation, field, bins, frames, resolution, (least, most)
        )
        is_steady = 1 - bins.bursts[:, 0] > COMPLETE
        # Several talkers can pass for fewer plane waves, and a spectrum of bursts needs the votes.
        is_alone = ((steady.evidence > 1).sum(-1) == 1) & (least == 1 and not spectrum)
        settled = is_complete & (is_alone | is_steady) & (self.num_sources <= most)
        places = torch.arange(sought + most, device=onsets.device)
        candidates = steady.take(places.clamp_max(most - 1).expand(len(onsets), -1))
        candidates = ranked(replace(candidates, evidence=candidates.evidence * (places < most)))
        shares = steadiness.new_zeros(len(onsets), observation.grid.size if spectrum else 0)

        size = chunk_size(observation.covariance, onsets.shape[1] * onsets.shape[-1] ** 2)
        for items in filter(len, (~settled).nonzero()[:, 0].split(size)):
            seen, some = observation.select(items), onsets[items]
            if self.weighting is not None:
                some = with_traces_of(self.weighting(some)[0], some)
            voters = gather_voters(seen, field, some, steadiness[items], frames)
            election = elect(seen, voters, resolution, sought)
            heard = talkers(seen, voters, election, take(bins, items), resolution)
            others = take(steady, items)
            # Faint onsets behind a much stronger sound are its background, unless they are clear.
            level = heard.strength / (BACKGROUND * others.strength.amax(1, keepdim=True) + 1e-12)
            level = torch.where(heard.evidence < CLEAR_ONSETS, level.clamp_max(1), 1)
            heard = replace(heard, evidence=heard.evidence * level)
            candidates = put(
                candidates, items, merge(heard, others, steady_shares[items], resolution)
            )
            if spectrum:
                shares[items] = vote_shares(seen, voters, election) * heard.strength[:, :1]
            is_steady[items] = others.strength.amax(1) > 2 * heard.strength.amax(1)
        return candidates, shares, is_steady


def _refuse_mask(sensors: TensorLike | None) -> None:
    if sensors is not None:
        raise ValueError(
            "sensors cannot mask a SoundSummary, whose onsets were weighed on all channels: pass "
            "its covariance, or summarize only the good channels"
        )


def hear_and_assess(
    listener: AudioGCB,
    summary: SoundSummary,
    *,
    counting: bool,
    other: Callable[[Tensor], Estimate] | None = None,
) -> tuple[Estimate, Assessment]:
    """The sources of a `(B,)` batch of summaries, and how far they can be trusted.

    Args:
        listener: finds, counts and judges the sources.
        summary: the sound.
        counting: whether to keep only the sources that are counted, or all the listener's K.
        other: from the counts, `(B,)` or else `()`, to another method's estimate. That is then
            judged and returned in place of the listener's own.
    """
    estimate, candidates = listener._find(summary, None, counting=counting)
    if other is not None:
        estimate = other(estimate.found.sum(-1) if counting else torch.tensor(listener.num_sources))
    return estimate, assess_sound(summary.covariance, estimate, candidates, listener._resolution)
