"""The blocks that are calibrated on, and each pass of counting, locating and fitting over them."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.messages import option
from ..estimate import Estimate
from ..estimators.gcb import GCB
from ..geometry.angles import unit_vectors
from ..geometry.grids import Grid
from ..inference.counting import Counter, find_sources
from ..refinement.leakage import ORDINARY_ERROR
from ..refinement.likelihood import LikelihoodRefinement
from ..search.noise import noise_floor
from ..search.sources import directions_in
from .faults import Faults
from .fit import Fit, Scene, fit_faults, misfits
from .start import anchored_gains
from .subspaces import Subspaces, fitted_noise, is_singular

# The error of a sensor's response that the search allows for before any fit.
FIRST_ERROR = 0.3
# Two starts fit alike unless one's misfit is under this share of the other's.
CLEARLY_LESS = 0.8
# A misfit is poor if it is above this, and twice what the noise explains.
POOR_MISFIT = 0.12
# A known direction disagrees with the rest of the data if it is this many angular scales off.
DISAGREEMENT = 0.2


@dataclass(frozen=True)
class Blocks:
    """Sound covariances, and how they are searched.

    Attributes:
        covariance: `(B, N, N)`.
        known: `(B, D)` the direction of the strongest source, or NaN.
        most: the most sources in a block.
        num_snapshots: L, if it is known.
        grid: where the sources may be.
        scale: the array's `angular_scale`.
    """

    covariance: Tensor
    known: Tensor
    most: int
    num_snapshots: float | None
    grid: Grid
    scale: float

    def select(self, mask: Tensor) -> "Blocks":
        """Some of the blocks."""
        return replace(self, covariance=self.covariance[mask], known=self.known[mask])

    def ranks(self, faults: Faults) -> Tensor:
        """`(B,)` counts that need no model: of the eigenvalues that stand clear of the noise."""
        counter = Counter(faults.nominal, self.most, grid=self.grid, weighting=faults.weighting())
        ranks = counter.map(
            lambda each: noise_floor(each, self.num_snapshots).rank[:, 0], self.covariance
        )
        # With very few snapshots, the eigenvalues cannot show that a block is empty.
        return ranks.maximum(is_singular(self.covariance) | self.known[:, 0].isfinite())

    def first_fit(self, faults: Faults, ranks: Tensor) -> Faults:
        """The better of the fits from the nominal gains, and from `anchored_gains`."""
        faults = replace(faults, noise=fitted_noise(self.covariance, ranks, faults.noise))
        scene = self._locate(faults, ranks, FIRST_ERROR)
        near = fit_faults(faults, scene, self.grid, self.scale)
        faults = faults.with_gains(anchored_gains(near.faults, scene, self.grid, self.scale))
        scene = self._locate(faults, ranks, FIRST_ERROR)
        far = fit_faults(faults, scene, self.grid, self.scale)
        # Only the second start has allowed for any known directions.
        margin = 1 / CLEARLY_LESS if self.known.isfinite().any() else CLEARLY_LESS
        near_misfit, far_misfit = (misfits(*fit[:2]).quantile(0.75) for fit in (near, far))
        return far.faults if far_misfit < margin * near_misfit else near.faults

    def refit(self, faults: Faults, error: float) -> tuple[Fit, Tensor]:
        """The fit after counting and locating afresh, and the mask of the blocks with a source."""
        estimate = self.find(faults, error)
        counts = estimate.found.sum(-1)
        faults = replace(faults, noise=fitted_noise(self.covariance, counts, faults.noise))
        return fit_faults(faults, self._scene(faults, estimate), self.grid, self.scale), counts > 0

    def check(self, nominal: Faults, faults: Faults, ranks: Tensor) -> tuple[float, float]:
        """The misfit before and after, with a warning if the second is poor."""
        counts = self.find(faults, ORDINARY_ERROR).found.sum(-1)
        # A signal in which no source was found is the worst fit of all, and must count too.
        missed = (counts == 0) & ~(is_singular(self.covariance) & counts.any())
        counts = torch.where(missed, ranks, counts)
        first, second = (self._locate(each, counts, ORDINARY_ERROR) for each in (nominal, faults))
        before = float(misfits(nominal, first).median())
        after = float(misfits(faults, second).median())
        variance = float(second.subspaces.variances.median()) * len(faults.noise)
        noise = (variance / self.num_snapshots) ** 0.5 if self.num_snapshots else 0.0
        if after > max(POOR_MISFIT, 2 * noise):
            warnings.warn(
                f"the calibrated array still misfits by {after:.2f}, so the model may be wrong: "
                "the sources may be weak, have echoes or lie at other elevations, or the array may "
                f"have other faults (see {option('coupling', True)} and "
                f"{option('positions', True)}) or another shape or order of channels",
                stacklevel=3,
            )
        elif after > max(before / CLEARLY_LESS, 0.01):
            warnings.warn(
                "the calibrated array fits new blocks worse than the nominal one: use more blocks, "
                "or fit fewer kinds of fault",
                stacklevel=3,
            )
        return before, after

    def check_known(self, faults: Faults) -> None:
        """Warn if the calibrated array does not find the known directions."""
        named = self.select(self.known[:, 0].isfinite())
        if len(named.known) == 0:
            return
        estimate = named.find(faults, ORDINARY_ERROR)
        if not estimate.found.any():
            raise ValueError(f"no source was found in the blocks in {option('known')}: name others")
        found = directions_in(estimate)[torch.arange(len(named.known)), estimate.powers.argmax(-1)]
        cosines = (unit_vectors(found) * unit_vectors(named.known)).sum(-1)
        gap = float(cosines[estimate.found.any(-1)].clamp(-1, 1).acos().rad2deg().mean())
        if gap > DISAGREEMENT * self.scale:
            warnings.warn(
                f"the other blocks put the known sources {gap:.1f}° from where they were said to "
                f"be, and have outweighed them: check {option('known')}, and which way the array "
                "faces",
                stacklevel=3,
            )

    def find(self, faults: Faults, error: float) -> Estimate:
        """The sources that are counted on an array with these faults, and this further error."""
        return find_sources(
            self.covariance,
            faults.array(),
            self.num_snapshots,
            max_sources=self.most,
            grid=self.grid,
            calibration_error=error,
            weighting=faults.weighting(),
        )

    def _locate(self, faults: Faults, counts: Tensor, error: float) -> Scene:
        estimator = GCB(
            faults.array(),
            max(int(counts.max()), 1),
            grid=self.grid,
            refine=LikelihoodRefinement(error),
            weighting=faults.weighting(),
            backend="torch",
        )
        return self._scene(faults, estimator(self.covariance, counts))

    def _scene(self, faults: Faults, estimate: Estimate) -> Scene:
        counts = estimate.found.sum(-1)
        occupied, width = counts > 0, int(counts.max())
        if width == 0:
            raise ValueError(
                "no block holds a source that the array can locate: use longer blocks or stronger "
                f"sources, and check {option('array')}"
            )
        found = estimate.found[occupied, :width]
        directions = directions_in(estimate)[occupied, :width]
        strongest = torch.where(found, estimate.powers[occupied, :width], -1).argmax(-1)
        known = torch.full_like(directions, torch.nan)
        known[torch.arange(len(known)), strongest] = self.known[occupied]
        subspaces = Subspaces.of(self.covariance[occupied], faults.noise, counts[occupied], width)
        return Scene(subspaces, directions, found, known)
