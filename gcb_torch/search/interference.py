"""GCB's interference-plus-noise covariance Q, and the spectrum that it gives.

The spectrum is aᴴ Q⁻¹ R Q⁻¹ a / (aᴴ Q⁻¹ a)². Adding a source to Q changes Q⁻¹, and so both
quadratic forms, by rank-one terms.
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.devices import on_host
from .._utils.tensors import needs_gradient, product, real_inner
from ..geometry.taper import pulled_back
from .bins import combine_bins
from .observation import Observation


@dataclass(frozen=True)
class Update:
    """One source added to Q, which takes s u uᴴ from Q⁻¹ and s (u vᴴ + v uᴴ) from Q⁻¹ R Q⁻¹.

    Attributes:
        weights: `(B, F, N)` u = Q⁻¹ a.
        cross: `(B, F, N)` v = Q⁻¹ R u − s (uᴴ R u) u / 2.
        step: `(B, F, 1)` s = γ / (1 + γ aᴴ u), for a source of power γ.
    """

    weights: Tensor
    cross: Tensor
    step: Tensor


@dataclass(frozen=True)
class Interference:
    """Q, as the updates that have been made to `loading` times the identity.

    Attributes:
        factors: `(B, F, J, N)` the updates' u, and their s u*; None before the first.
    """

    observation: Observation
    loading: Tensor | float = 1.0
    updates: tuple[Update, ...] = ()
    factors: tuple[Tensor, Tensor] | None = None

    def solve(self, vectors: Tensor) -> Tensor:
        """Q⁻¹ a for `(B, F, P, N)` vectors a."""
        result = _over(vectors, self.loading)
        if self.factors is None:
            return result
        return product(product(vectors, self.factors[1].mT), self.factors[0], taken_from=result)

    def spectrum_at(self, steering: Tensor) -> Tensor:
        """The `(B, P)` spectrum at `(B, F, P, N)` steering vectors."""
        _, _, output, gain = self._beamform(steering)
        return combine_bins(output / gain.square(), self.observation)

    def add(self, steering: Tensor, power_scale: Tensor) -> "Interference":
        """Q with one more source, at the `(B, F, 1, N)` steering vectors.

        Its power is the paper's estimate times the `(B,)` scale, where 0 leaves Q as it is.
        """
        weights, cross, output, gain = self._beamform(steering)
        # The power times aᴴ Q⁻¹ a.
        ratio, sensors = output / gain, self.observation.num_sensors
        if isinstance(sensors, Tensor):
            # Q should start at the white level. Its scale does not change the spectrum.
            sensors = sensors.unsqueeze(-1)
            ratio = ratio * (sensors / steering.shape[-1])
        snr = (ratio - 1).clamp_min(0) * power_scale[:, None, None]
        if not self.updates:
            snr = snr * (sensors / (sensors - 1))
        return self._updated(weights, cross, output, snr / torch.addcmul(gain, gain, snr))

    def null(self, steering: Tensor, where: Tensor) -> "Interference":
        """Q with an infinitely strong source added where the `(B,)` mask is set.

        With such sources alone, Q⁻¹ is the projector P⊥ off their steering vectors.
        """
        weights, cross, output, gain = self._beamform(steering)
        return self._updated(weights, cross, output, where[:, None, None] / gain)

    def _beamform(self, steering: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """u = Q⁻¹ a, R u, uᴴ R u and aᴴ u."""
        weights = self.solve(steering)
        cross = product(weights, self.observation.covariance.mT)
        gain = real_inner(steering, weights)
        gain = gain.clamp_min(torch.finfo(gain.dtype).eps ** 2)
        return weights, cross, real_inner(weights, cross), gain

    def _updated(
        self, weights: Tensor, cross: Tensor, output: Tensor, step: Tensor
    ) -> "Interference":
        scaled = step.unsqueeze(-1) * weights
        cross = torch.addcmul(self.solve(cross), scaled, output.unsqueeze(-1), value=-0.5)
        rows, duals = weights, scaled.conj_physical()
        if self.factors is not None:
            rows, duals = (
                torch.cat(pair, -2) for pair in zip(self.factors, (rows, duals), strict=True)
            )
        update = Update(weights.squeeze(-2), cross.squeeze(-2), step)
        return replace(self, updates=(*self.updates, update), factors=(rows, duals))


@dataclass(frozen=True)
class NodeForms:
    """The spectrum's two quadratic forms at the evaluator's nodes.

    Attributes:
        output: `(B, F, Q)` aᴴ Q⁻¹ R Q⁻¹ a.
        gain: aᴴ Q⁻¹ a; `(1, F, Q)` at first, if all items share it.
    """

    observation: Observation
    output: Tensor
    gain: Tensor

    @staticmethod
    def initial(interference: Interference) -> "NodeForms":
        """The forms before any source is added."""
        observation, loading = interference.observation, interference.loading
        evaluator = observation.tables.evaluator
        output = evaluator.form_at_nodes(observation.tapered_matrices(observation.covariance))
        gain = evaluator.norms_at_nodes(observation.taper).expand(-1, output.shape[1], -1)
        return NodeForms(observation, _over(output, loading**2), _over(gain, loading))

    @staticmethod
    def of(interference: Interference) -> "NodeForms":
        """The forms after all of Q's updates."""
        return functools.reduce(
            NodeForms.after, interference.updates, NodeForms.initial(interference)
        )

    def after(self, update: Update) -> "NodeForms":
        """The forms once a source is added."""
        vectors, taper = (update.weights, update.cross), self.observation.taper
        if taper is not None:
            first, second = pulled_back(torch.stack(vectors, dim=2), taper).unbind(2)
            vectors = (first, second)
        square, mixed = self.observation.tables.evaluator.rank_one_forms(*vectors)
        output = torch.addcmul(self.output, update.step, mixed, value=-2)
        gain = torch.addcmul(self.gain, update.step, square, value=-1)
        return NodeForms(self.observation, output, gain)

    def on_grid(self) -> tuple[Tensor, Tensor]:
        """Both forms on the grid, `(B, F, M)`, for steering vectors with ‖a‖² = N."""
        evaluator, gains = self.observation.tables.evaluator, self.observation.taper_gains()
        output, gain = evaluator.expand(self.output), evaluator.expand(self.gain)
        return (output, gain) if gains is None else (output / gains, gain / gains)

    def spectrum(self) -> Tensor:
        """The `(B, M)` spectrum on the grid."""
        output, gain = self.on_grid()
        # The floor is for a steering vector of zeros, which a measured manifold may hold.
        floor = torch.finfo(gain.dtype).tiny
        if output is self.output or needs_gradient(output, gain) or not on_host(gain):
            spectra = output / gain.square().clamp_min(floor)
        else:  # In place, since allocating a result takes longer than computing it.
            spectra = output.div_(torch.addcmul(gain.new_tensor(floor), gain, gain, out=gain))
        return combine_bins(spectra, self.observation)


def _over(values: Tensor, divisor: Tensor | float) -> Tensor:
    return values if isinstance(divisor, float) and divisor == 1 else values * (1 / divisor)
