"""A network from snapshots to their covariance, which learns what to leave out."""

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.devices import full_precision, on_host
from .._utils.perceptron import Perceptron
from .._utils.tensors import TensorLike, squared_magnitude, whole_number
from ..covariance import as_snapshots, sample_covariance
from ..impulses import clean
from ..search.hermitian import loaded

# Of the mean power: the loading of the covariance that predicts a sample from the other sensors.
LOADING = 0.1
# Added to each ratio before its logarithm, so that a tiny sample is no outlier among the features.
FLOOR = 0.05
# The weights start within these, where their log odds are finite.
LEAST_WEIGHT, MOST_WEIGHT = 1e-6, 0.98


class SnapshotMask(nn.Module):
    """The covariance of snapshots with impulses, through a learned mask on samples and snapshots.

    It starts out as `robust_covariance`. In each round, one small network moves every sample
    between its measured value and what the other sensors predict, and a second weighs every
    snapshot. They see only ratios of powers, so one set of weights serves any N, L, scale and
    array. Snapshots of zeros, such as padding, are left out.

    Args:
        width: of the networks' hidden layer.
        rounds: how often the mask is revised.
    """

    def __init__(self, *, width: int = 16, rounds: int = 2) -> None:
        super().__init__()
        self.width, self.rounds = width, whole_number(rounds, "rounds")
        self.revisions = nn.ModuleList(_Revision(width) for _ in range(self.rounds))

    def forward(self, snapshots: TensorLike) -> Tensor:
        """`(..., N, L)` to `(..., N, N)`. An item that is not finite gives NaN."""
        given = as_snapshots(snapshots)
        is_square = given.shape[-1] == given.shape[-2] > 1
        if is_square and on_host(given) and given.any():
            difference = (given - given.mH).nan_to_num().abs().amax()
            if difference <= 1e-4 * given.nan_to_num().abs().amax():
                raise ValueError(
                    "SnapshotMask takes (..., N, L) snapshots, but these are covariances: call the "
                    "model on the snapshots themselves"
                )
        finite = given.isfinite().flatten(-2).all(-1)[..., None, None]
        given = torch.where(finite, given, 0)
        heard = (given != 0).any(-2, keepdim=True)
        samples, weights, _ = clean(given)
        odds = weights.clamp(LEAST_WEIGHT, MOST_WEIGHT).logit()
        peak = samples.detach().abs().amax((-2, -1), keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        level = _typical(squared_magnitude(samples.detach() / peak), weights * heard).sqrt() * peak
        given, samples = given / level, samples / level
        with full_precision(given.device):
            for revision in self.revisions:
                samples, odds = revision(given, samples, odds, heard)
        covariance = sample_covariance(samples * level, odds.sigmoid() * heard)
        return torch.where(finite, covariance, torch.nan)

    def extra_repr(self) -> str:
        return f"width={self.width}, rounds={self.rounds}"


class _Revision(nn.Module):
    """One round: new `(..., N, L)` samples, and new `(..., 1, L)` log odds of their weights."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.of_samples, self.of_snapshots = Perceptron(6, 2, width, 1), Perceptron(8, 1, width, 1)
        self.of_samples.silence()
        self.of_snapshots.silence()

    def forward(
        self, given: Tensor, samples: Tensor, odds: Tensor, heard: Tensor
    ) -> tuple[Tensor, Tensor]:
        weights, rejected = odds.sigmoid() * heard, (-odds).sigmoid() * heard

        def level(powers: Tensor) -> Tensor:
            return (powers / _typical(powers, weights) + FLOOR).log()

        covariance = (samples * weights) @ samples.mH / (weights.sum(-1, keepdim=True) + 1)
        precision = linalg.inverse(loaded(covariance, odds.new_tensor(LOADING)))
        errors = precision @ samples / precision.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
        predicted, noise = samples - errors, _typical(squared_magnitude(errors), weights)
        surprise = (squared_magnitude(given - predicted) / noise + FLOOR).log()
        features = [surprise, surprise.mean(-2, keepdim=True), weights]
        features += [level(squared_magnitude(each)) for each in (errors, predicted)]
        features += [(squared_magnitude(given) + FLOOR).log()]
        restored, removed = self.of_samples(_stacked(features)).tanh().unbind(-1)
        samples = samples + restored * (given - samples) - removed * errors

        whitened = precision @ samples
        distances = (samples.conj() * whitened).real.sum(-2, keepdim=True).relu()

        def likeness(shares: Tensor) -> Tensor:
            """Σ s |xᴴ P y|² over the other snapshots y. Bursts from one direction are alike."""
            spread = (samples * shares) @ samples.mH @ whitened
            total = (whitened.conj() * spread).real.sum(-2, keepdim=True)
            return (total - shares * distances.square()).relu()

        alike = likeness(rejected / (distances + samples.shape[-2])), likeness(weights)
        powers = [squared_magnitude(each).mean(-2, keepdim=True) for each in (samples, whitened)]
        features = [level(each) for each in (*powers, distances, *alike)]
        features += [surprise.mean(-2, keepdim=True), weights]
        features += [rejected.sum(-1, keepdim=True) / heard.sum(-1, keepdim=True).clamp_min(1)]
        return samples, odds + 4 * self.of_snapshots(_stacked(features)).squeeze(-1)


def _typical(powers: Tensor, weights: Tensor) -> Tensor:
    """`(..., 1, 1)` the mean of `(..., N, L)` powers with `(..., 1, L)` weights; 1 if that is 0."""
    total = (powers.mean(-2, keepdim=True) * weights).sum(-1, keepdim=True)
    return torch.where(total > 0, total / weights.sum(-1, keepdim=True).clamp_min(LEAST_WEIGHT), 1)


def _stacked(features: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*features), -1)
