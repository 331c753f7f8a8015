"""What an estimator that reaches the Cramér–Rao bound would score on simulated trials."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry.arrays import SensorArray
from ..inference.bounds import cramer_rao_bound
from ..search.sensors import zeroed
from ..simulation.trials import NoisyTrials, SimulatedTrials, extra_arguments
from .metrics import MISSING_ERROR


def efficient_errors(array: SensorArray, trials: SimulatedTrials) -> tuple[Tensor, Tensor]:
    """The `(B, K)` bound on each source's error, and the `(B,)` mean of each trial's RMS error.

    Both are in degrees, with gains, coupling and noise covariance known, the positions nominal, and
    no heavy tails, impulses or quantisation. The mean of a root is less than the root of the mean,
    so the second is not the RMS of the first: it is the expectation for independent Gaussian errors
    of those sizes.

    The bound describes small errors. One above the error of a blind guess says nothing, and is
    given as infinite. Sources and trials that do not exist are NaN.
    """

    def for_bins(values: Tensor | None) -> Tensor | None:
        return values.unsqueeze(1) if values is not None and array.num_bins else values

    elevation, extra = trials.angles.ndim == 3, extra_arguments(array, trials)
    noise: dict[str, Any] = {"noise_power": for_bins(trials.noise_power)}
    coupling = trials.coupling
    if isinstance(trials, NoisyTrials):
        # A dead sensor tells nothing, of the signals or of its neighbours' noise.
        alive = trials.sensors
        coupling = alive.diag_embed().float() if coupling is None else coupling * alive[..., None]
        if trials.noise_covariance is not None:
            alive = alive.unsqueeze(1) if array.num_bins else alive
            noise = {
                "noise_covariance": zeroed(trials.noise_covariance, alive) + (~alive).diag_embed()
            }
    bound = cramer_rao_bound(
        array,
        trials.angles,
        trials.powers.unsqueeze(1) if array.num_bins else trials.powers,
        trials.num_snapshots,
        elevation=elevation,
        correlation=for_bins(trials.correlation),
        gains=for_bins(trials.gains),
        coupling=for_bins(coupling),
        **noise,
        **extra,
    ).detach()
    bound = torch.atleast_3d(bound)[..., : 1 + elevation].clone()
    if elevation:
        # Along a great circle, a degree of azimuth shrinks towards the poles.
        bound[..., 0] *= trials.angles[..., 1].deg2rad().cos()
    errors = bound.norm(dim=-1)
    errors = errors.masked_fill(errors > MISSING_ERROR, math.inf)
    variances = bound.square().nan_to_num(0, 0).flatten(1)
    rms = _expected_norm(variances) / (~errors.isnan()).sum(-1).sqrt()
    return errors, rms.masked_fill(errors.isinf().any(-1), math.inf)


def _expected_norm(variances: Tensor) -> Tensor:
    """E‖e‖ for independent Gaussians of `(B, D)` variances v.

    It is ∫ (1 − Π (1 + 2 t v)^(−1/2)) t^(−3/2) dt / (2 √π), summed here at even steps of ln t.
    """
    total = variances.sum(-1, keepdim=True)
    shares = variances / total.clamp_min(torch.finfo(total.dtype).tiny)
    points = torch.arange(-30, 31).to(shares).exp()
    rest = -(-(2 * points * shares.unsqueeze(-1)).log1p().sum(-2) / 2).expm1()
    return (rest * points.rsqrt()).sum(-1) * (total.squeeze(-1) / (4 * math.pi)).sqrt()
