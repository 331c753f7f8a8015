"""Whether a source that shares the others' eigenvectors is an echo, or an error of the array.

The array's error is one draw of noise on those eigenvectors, however many snapshots there are. So
an echo must pass the test of one snapshot, which takes the size of the error from the misfit that
remains. A small array has too few degrees of freedom for that. There it is enough that the misfit
falls to what the calibration error ε explains, and by as large a factor as a strong echo gives.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.arithmetic import Arithmetic, Array
from .._utils.devices import on_host
from ..kernels import jobs
from ..search.bisection import positive_projector
from ..search.hermitian import identity_like
from ..search.likelihood.cost import resolution
from ..search.observation import Observation
from ..search.projection import residual_of
from .evidence import beam_evidence, freedom_left, joint_evidence
from .leakage import ImperfectData

# About how often an error of the array, of whatever size, passes for an echo.
FALSE_ECHOES = 0.01
# The share of the signal that one source misses of a pair 6 dB apart. That is a fifth where their
# steering vectors are orthogonal, and a quarter less where they overlap as a beam's neighbours do.
# In simulations on 4 to 6 sensors, 0.12 keeps more weak echoes, and more ghosts of rough arrays.
STRONG_ECHO = 0.15
# Off the CPU, an eigenvalue within this share of the largest from the noise's is only partly
# told from it. It carries as little of the signal.
LEAST_GAP = 1e-3


class Echoes:
    """Fits the growing models of one batch to its strong eigenvectors alone.

    Args:
        ops: the arithmetic.
        data: the batch.
        searched: its covariances as the search sees them.
        values: `(B, F, N)` their falling eigenvalues.
        rank: `(B, F)` the number of strong eigenvectors.
        variance: `(B,)` 1 / L.
    """

    def __init__(
        self,
        ops: Arithmetic,
        data: ImperfectData,
        searched: Observation,
        values: Array,
        rank: Array,
        variance: Array,
    ) -> None:
        self._ops, self._squared_error = ops, data.calibration_error**2
        values = ops.tensor(values).flip(-1)
        sensors, strong = values.shape[-1], ops.tensor(rank).unsqueeze(-1)
        is_noise = torch.arange(sensors, 0, -1, device=values.device) > strong
        noise = (values * is_noise).sum(-1, keepdim=True) / (sensors - strong)
        excess = ((values - noise) * ~is_noise).clamp_min(resolution(searched) ** 2)
        power = excess.mean(-1, keepdim=True)
        part = _strong_part(searched, values, noise, strong) / power.unsqueeze(-1)
        self._signal, self._power = replace(searched, covariance=part), ops.array(power)[..., 0]
        self._shares = self._power / self._power.sum(1)[:, None]
        self._missed: list[Array] = []

        # Noise turns each eigenvector by a squared relative error of N σ² / (L λ).
        eigenvalues, _, level, _ = map(ops.array, data.floor)
        snr = ((eigenvalues / level[..., None] - 1) * ops.array(~is_noise.flip(-1))).sum(-1)
        sampling = (self._shares * rank / snr.clip(1, None)).sum(1) * sensors * variance
        self._expected = self._squared_error + sampling
        # An echo makes the levels uneven where the noise is not, so levelling would not help.
        self._possible = ~ops.array(data.levelled).all(1)

    def leak(self, models: list[Tensor], base: Array) -> Array:
        """`(B, F)` what the last source takes from the eigenvectors; 0 if it is an echo.

        Args:
            models: the `(B, k, D)` directions for each k from 1 up.
            base: `(B,)` how many sources are already beyond doubt.
        """
        ops, xp, count = self._ops, self._ops.xp, len(models)
        for model in models[len(self._missed) :]:
            left = ops.array(residual_of(self._signal, model))
            self._missed.append(left.clip(resolution(self._signal), None))
        missed = (xp.stack(self._missed, -1) * self._shares[..., None]).sum(1)
        sizes, sensors = ops.arange(count)[1:] + 1, self._signal.covariance.shape[-1]
        kept, places = missed[:, 1:] / missed[:, :-1], sizes - base[:, None]
        evidence = beam_evidence(xp, kept, 1, freedom_left(self._signal, 1, sizes))
        evidence = joint_evidence(xp, evidence, places, math.log(self._signal.tables.beams))

        # Errors of ε leave a gamma variate with ν degrees of freedom, which is under 1 + 3ν in 98%
        # or more. Several echoes at once have many more chances to get there by luck.
        freedom = freedom_left(self._signal, 1, count)
        allowed = self._expected * (1 + 3 * freedom) / places[:, -1].clip(1, None) ** 2
        # An error of a few ε can fall that far too, but not by the same factor.
        fits = missed[:, -1] < allowed * (missed[:, -2] / (STRONG_ECHO * sensors)).clip(None, 1)
        is_echo = (evidence > -math.log(FALSE_ECHOES)) | fits
        # Errors with a pattern can put their whole leak, ε² of the power, in one beam.
        strong = missed[:, -2] - missed[:, -1] > self._squared_error * sensors
        is_echo = is_echo & strong & self._possible & (freedom >= 1)
        # A source that takes most of a bin is that bin's own.
        taken = (self._missed[-2] - self._missed[-1]).clip(0, None)
        return taken * self._power * (~is_echo[:, None] & (taken < sensors / 2))


def _strong_part(searched: Observation, rising: Tensor, noise: Tensor, rank: Tensor) -> Tensor:
    """Σ (λ − σ²) v vᴴ over the `(B, F, 1)` `rank` strongest eigenvectors, with no wait for them."""
    covariance, sensors = searched.covariance, rising.shape[-1]
    identity = identity_like(covariance)
    if on_host(covariance):
        rounding = torch.finfo(rising.dtype).eps
        projector = identity - jobs.noise_projector(covariance, rank[..., 0], rounding)
    else:
        either_side = torch.cat([sensors - 1 - rank, (sensors - rank).clamp_max(sensors - 1)], -1)
        cut = rising.gather(-1, either_side).mean(-1)[..., None, None]
        projector = positive_projector(
            (covariance - cut * identity) / rising[..., -1:, None], LEAST_GAP
        )
    part = projector @ (covariance - noise.unsqueeze(-1) * identity) * (rank > 0).unsqueeze(-1)
    return part + resolution(searched) ** 2 * identity
