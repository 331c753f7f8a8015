"""What validation and testing measure, for the model and for its yardsticks."""

import torch
from torch import Tensor

from ..evaluation import cramer_rao_bound
from ..evaluation.metrics import MISSING_ERROR
from ..geometry.arrays import SensorArray
from ..simulation import Trials
from .losses import mean_rms


def bound_errors(array: SensorArray, trials: Trials) -> Tensor:
    """`(B, K)` the Cramér–Rao bound in degrees, on the CPU, with gains, coupling and noise known.

    It uses the nominal positions. An angle that cannot be identified counts as a missed one.
    """
    trials = trials.map(Tensor.cpu)
    elevation = trials.angles.ndim == 3
    bound = cramer_rao_bound(
        array,
        trials.angles,
        trials.powers,
        trials.num_snapshots,
        elevation=elevation,
        noise_power=trials.noise_power,
        correlation=trials.correlation,
        gains=trials.gains,
        coupling=trials.coupling,
    )
    if elevation:
        across = bound[..., 0] * trials.angles[..., 1].deg2rad().cos()
        bound = torch.hypot(across, bound[..., 1])
    return bound.clamp_max(MISSING_ERROR).float()


def summarize(errors: Tensor) -> dict[str, float]:
    """The RMSE per source, and the mean over trials of the RMS, of `(B, K)` errors in degrees."""
    return {
        "rmse": float(errors.square().nanmean().sqrt()),
        "mean_rms": float(mean_rms(errors)),
    }
