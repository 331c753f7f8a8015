"""Wideband GCB for sound in rooms."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._utils.devices import full_precision
from .._utils.tensors import TensorLike
from ..counting import significant_sources, source_test
from ..covariance import as_covariance, divide, mean_diagonal, screen
from ..estimate import Estimate
from ..estimators.base.estimator import Result
from ..estimators.gcb import GCB
from ..geometry.arrays import SensorArray
from ..geometry.grids import Grid
from ..refinement.base import Refinement
from ..search.bins import mean_coherence
from ..search.observation import Observation, chunk_size, in_widest_precision, observe
from ..search.sources import Sources, to_estimate
from ..search.tables import SearchSpace
from .grids import audio_grid, resample, with_elevation
from .onsets import SoundSummary, above_leakage
from .votes import Voters, climb, count_talkers, elect, gather_voters

# The squared mean amplitude over the mean power: at least this for steady noise, 1 for a tone.
STEADINESS = math.pi / 4
# Steady sound may fall short of that by the larger of `CHANCE_SHORTFALL` / √frames and
# `MIN_SHORTFALL`.
CHANCE_SHORTFALL, MIN_SHORTFALL = 0.25, 0.03
# A syllable is steady too, so a shorter recording cannot show that its sound is.
MIN_STEADY_FRAMES = 48
# Hann frames that overlap by half are worth this many independent ones each.
FRAME_WORTH = 0.95
# How many standard deviations the sensors' coherence must stand above that of noise alone.
COHERENCE_SCORE = 6.0
# With more frames than this, any small fault of the model would be counted as a source.
MAX_COUNTING_FRAMES = 128
# Counting adds white noise: this share of the power, plus this multiple of the spread of the
# steering vectors within a bin.
COUNTING_FLOOR, SMEAR_MARGIN = 0.02, 50.0


class AudioGCB(GCB):
    """Wideband GCB that also finds talkers in reverberant rooms.

    It takes the `SoundSummary` of `WidebandCovariance.summarize`, and treats each item as its
    sound requires, which waits for the device:

    - Steady sound, such as machines, noise or tones, gets `GCB` on the bins' covariances.
    - Speech, and all sound that comes in bursts, gets a greedy search in which each onset votes
      for the directions that its Capon filter favours. Any `refine` moves these sources off the
      grid, to the top of their votes. Talkers are seldom level with the array, so their elevation
      is searched even where only azimuths are returned, unless the array is a line.

    Args:
        array: the microphones, with one wavelength for each of the summary's bins.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default `audio_grid(array)`.
        refine: the refinement for steady sound.
        weighting: a `DiagonalWeighting`, for microphones of unequal gain, phase or noise.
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
        if isinstance(array, SensorArray):
            if not array.num_bins:
                raise ValueError(
                    "AudioGCB needs a wavelength for each bin: pass "
                    "SensorArray(positions, speed / front_end.frequencies)"
                )
            grid = grid or audio_grid(array)
        super().__init__(array, num_sources, grid=grid, refine=refine, weighting=weighting)
        self._talker_space = with_elevation(self._space)

    def forward(
        self, covariance: TensorLike | SoundSummary, num_sources: TensorLike | None = None
    ) -> Estimate:
        """Find the sources of a summary. Plain `(..., F, N, N)` covariances count as steady."""
        if not isinstance(covariance, SoundSummary):
            return super().forward(covariance, num_sources)
        return self._route(covariance, num_sources, self._estimate, self._elect)

    def spectrum(
        self, covariance: TensorLike | SoundSummary, num_sources: TensorLike | None = None
    ) -> Tensor:
        """The `(..., *grid.shape)` spectrum. For speech, the sound's power times its vote share."""
        if not isinstance(covariance, SoundSummary):
            return super().spectrum(covariance, num_sources)
        return self._route(covariance, num_sources, self._spectrum, self._tally)

    @torch.no_grad()
    def count(self, summary: SoundSummary) -> Tensor:
        """`(...)` how many sources each item has, from 0 to K, to pass as `num_sources`."""
        if not isinstance(summary, SoundSummary):
            raise TypeError(
                f"expected a SoundSummary, got {type(summary).__name__}: "
                "pass WidebandCovariance.summarize(samples)"
            )

        def steady(observation: Observation) -> Tensor:
            frames = min(FRAME_WORTH * summary.num_frames, MAX_COUNTING_FRAMES)
            wide = in_widest_precision(_blurred(observation), self._space)
            return significant_sources(wide, source_test(frames, 0.0))[2].sum(-1)

        def bursts(voters: Voters) -> Tensor:
            heard = _is_coherent(voters.observation.covariance, summary.num_frames)
            return count_talkers(elect(voters)) * heard

        return self._route(summary, None, steady, bursts)

    def _elect(self, voters: Voters) -> Estimate:
        observation, election = voters.observation, elect(voters)
        if self.refine is None:
            directions = observation.tables.directions[election.indices]
        else:
            directions = climb(voters, election)
        sources = Sources.towards(observation, directions, election.indices >= 0)
        # Low bins barely tell the sources apart, and there echoes inflate least-squares powers.
        powers = sources.powers / sources.powers.sum(-1, keepdim=True).clamp_min(1)
        estimate = to_estimate(observation, replace(sources, powers=powers), None)
        hidden = observation.grid is not self.grid
        return replace(estimate, angles=estimate.angles[..., 0]) if hidden else estimate

    def _tally(self, voters: Voters) -> Tensor:
        observation = voters.observation
        total = voters.weights.sum(-1).clamp_min(torch.finfo(voters.weights.dtype).eps)
        shares = elect(voters).tallies.amax(1) / total
        searched = self._talker_space.grid
        spectrum = (shares * observation.scale.sum(-1, keepdim=True)).unflatten(-1, searched.shape)
        return (
            spectrum if searched is self.grid else resample(spectrum.amax(-2), searched, self.grid)
        )

    def _route(
        self,
        summary: SoundSummary,
        num_sources: TensorLike | None,
        for_steady: Callable[[Observation], Result],
        for_bursts: Callable[[Voters], Result],
    ) -> Result:
        """Give each item to the work that suits its sound, and put the results back in order."""
        matrices = as_covariance(summary.covariance, self.array.num_sensors, self.array.num_bins)
        batch = matrices.shape[:-3]
        matrices = matrices.reshape(-1, *matrices.shape[-3:])
        own = above_leakage(mean_diagonal(matrices).nan_to_num(0, 0, 0).unsqueeze(-1))
        matrices = matrices * own.unsqueeze(-1)
        onsets = summary.onsets.reshape(-1, *summary.onsets.shape[-4:]).to(matrices.dtype)
        onsets = onsets if self.weighting is None else self.weighting(onsets)[0]
        counts = self._counts(num_sources, batch, matrices.device)

        def observed(items: Tensor, space: SearchSpace = self._space) -> Observation:
            some = None if counts is None else counts[items]
            return observe(
                matrices[items], space.tables(matrices), self.num_sources, some, self.weighting
            )

        with full_precision(matrices.device):
            # The vote has no spectrum to override, so a user's `scan` gets every item.
            steady = _is_steady(matrices.detach(), summary) | self._overrides_scan()
            first, second = steady.nonzero()[:, 0], (~steady).nonzero()[:, 0]
            size = chunk_size(matrices, self.grid.size)
            parts = [for_steady(observed(items)) for items in first.split(size) if len(items)]
            size = chunk_size(matrices, self._talker_space.grid.size * onsets.shape[1])
            parts += [
                for_bursts(gather_voters(observed(items, self._talker_space), onsets[items]))
                for items in second.split(size)
                if len(items)
            ]
            parts = parts or [for_steady(observed(first))]
        order = torch.cat([first, second]).argsort()
        return pytree.tree_map(
            lambda *tensors: torch.cat(tensors)[order].reshape((*batch, *tensors[0].shape[1:])),
            *parts,
        )


def _blurred(observation: Observation) -> Observation:
    """The observation with enough white noise added to hide the width of its bins.

    A bin spans frequencies whose steering vectors differ, with a variance of a third of its
    spacing squared under a Hann window. That smear looks like a weak second source.
    """
    steps = observation.tables.response.phase_positions[:2].diff(dim=0)
    loading = COUNTING_FLOOR + SMEAR_MARGIN * float(steps.square().sum()) / 6
    noise = torch.diag_embed(
        loading * observation.scale.unsqueeze(-1).expand(-1, -1, steps.shape[1])
    )
    loaded = observation.unscaled * (observation.scale > 0)[..., None, None] + noise
    blurred = observe(loaded, observation.tables, observation.num_sources)
    return replace(blurred, taper=observation.taper)


def _is_steady(covariance: Tensor, summary: SoundSummary) -> Tensor:
    """`(B,)` whether there is a source, and the bins that it fills keep their level."""
    safe, active, _ = screen(covariance)
    scale = mean_diagonal(safe)
    scaled = divide(safe, scale)
    steadiness = summary.amplitude.reshape(scale.shape).square() / (scale * covariance.shape[-1])
    allowed = max(CHANCE_SHORTFALL / math.sqrt(summary.num_frames), MIN_SHORTFALL)
    excess = torch.where(active, (STEADINESS - steadiness).clamp_min(0).square() - allowed**2, 0)
    steady = (excess * mean_coherence(scaled)).sum(-1) < 0
    steady &= _is_coherent(scaled, summary.num_frames)
    return steady & (summary.num_frames >= MIN_STEADY_FRAMES)


def _is_coherent(scaled: Tensor, num_frames: int) -> Tensor:
    """`(B,)` whether the sensors share any sound, across the band or in a single bin."""
    bins, sensors = scaled.shape[1:3]
    score = (mean_coherence(scaled) * num_frames * FRAME_WORTH - 1) * math.sqrt(
        math.comb(sensors, 2)
    )
    broad = score.sum(-1) > COHERENCE_SCORE * math.sqrt(1.5 * bins)
    return broad | (score.amax(-1) > 2 * COHERENCE_SCORE)
