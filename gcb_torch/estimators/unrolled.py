"""GCB with its stages unrolled, so that each can learn."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._utils import linalg
from .._utils.building import overrides
from .._utils.capture import is_compiled
from .._utils.tensors import TensorLike, positive_number
from ..estimate import Estimate
from ..geometry.arrays import SensorArray
from ..geometry.grids import Grid
from ..refinement.base import Refinement
from ..search.greedy import StageParameters, greedy_stages, last_stage
from ..search.interference import Interference
from ..search.observation import Observation, observe
from ..search.screening import as_covariance
from ..search.sensors import zeroed
from ..search.sources import Sources, directions_in, peaks_of, to_estimate
from .base.captured import captured
from .base.estimator import Estimator, Result


class UnrolledGCB(Estimator):
    """GCB's K stages with parameters of their own, and room for networks. It starts out as GCB.

    A network maps `(B, N, N)` covariances, or `(B, F, N, N)` for a wideband array, to Hermitian
    matrices of that shape. It gets them weighted, with a mean diagonal of 1, in the input's
    precision, with autocast off, and a part of the batch at a time. If its `forward` has an
    argument named `interference`, it also gets the matrix Q of the sources found so far. Its
    other arguments are filled from the call's `inputs`, by name.

    The refinement works on the last network's result. The powers are then fitted to the measured
    covariance, so that they keep their meaning.

    Args:
        array: the sensors.
        num_sources: K, with 1 ≤ K < N.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid.
        weighting: a `DiagonalWeighting` or a `NoiseWeighting`, applied before any network.
        front: a network before the first stage, such as `CovarianceNetwork`.
        between: K − 1 networks, one before each later stage. After each, the powers of the sources
            in Q are estimated afresh.
        loading: the first Q over tr(R) / N · I, before training.
        power_scale: the factor on the power that each stage adds to Q, before training.
        temperature: above 0, and in training mode, each stage shares its source between several
            peaks, so that gradients can change the choice. Try 0.1 to 0.5; it may be changed
            between steps. `eval()` always makes the hard choice.
        backend: what the refinement may use. The stages always run in PyTorch.

    Attributes:
        log_loading: `()` parameter, ln of the loading as it is now.
        log_power_scale: `(K − 1,)` parameter, ln of each stage's power scale.
        height_weight: `(K − 1,)` parameter, how much each stage prefers a high peak to one that is
            unlike the earlier picks. Only the soft choice gives it a gradient.
    """

    wideband = True

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        weighting: nn.Module | None = None,
        front: nn.Module | None = None,
        between: Sequence[nn.Module] | None = None,
        loading: float = 1.0,
        power_scale: float = 1.0,
        temperature: float = 0.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array, num_sources, grid=grid, refine=refine, weighting=weighting, backend=backend
        )
        steps = self.num_sources - 1
        if front is not None and not isinstance(front, nn.Module):
            raise TypeError(f"front must be a module such as CovarianceNetwork(N), got {front!r}")
        if between is not None and not isinstance(between, Sequence | nn.ModuleList):
            raise TypeError(f"between must be a list of {steps} modules, got {between!r:.60}")
        if between is not None and len(between) != steps:
            raise ValueError(
                f"between must hold {steps} modules for {self.num_sources} sources, got "
                f"{len(between)}: put nn.Identity() where a stage needs none"
            )
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature must be finite and not negative, got {temperature}")
        self.front = front
        self.between = None if between is None else nn.ModuleList(between)
        self.loading = positive_number(loading, "loading")
        self.power_scale = positive_number(power_scale, "power_scale")
        self.temperature = float(temperature)
        self.log_loading = nn.Parameter(torch.tensor(math.log(self.loading)))
        self.log_power_scale = nn.Parameter(torch.full((steps,), math.log(self.power_scale)))
        self.height_weight = nn.Parameter(torch.zeros(steps))

    def forward(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
        inputs: Mapping[str, Tensor] | None = None,
    ) -> Estimate:
        """`Estimator.forward`. `inputs` are tensors that start with the batch's axes, by name.

        A network gets those that its `forward` names, for the same items as its covariances.
        """
        if is_compiled():
            return captured(self, "UnrolledGCB.forward", covariance, num_sources, sensors, inputs)
        return self._with_inputs(self._estimate, covariance, num_sources, sensors, inputs)

    def spectrum(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
        inputs: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """`Estimator.spectrum`, with the `inputs` of `forward`."""
        if is_compiled():
            given = covariance, num_sources, sensors, inputs
            return captured(self, "UnrolledGCB.spectrum", *given, self.grid.shape)
        return self._with_inputs(self._spectrum, covariance, num_sources, sensors, inputs)

    def stage_spectra(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
        inputs: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """The `(..., K, *grid.shape)` spectra of all stages, of which the last is `spectrum`."""
        if is_compiled():
            given, shape = (covariance, num_sources, sensors, inputs), self.grid.shape
            return captured(self, "UnrolledGCB.stage_spectra", *given, (self.num_sources, *shape))

        def work(observation: Observation) -> Tensor:
            stages = greedy_stages(*self._first_stage(observation))
            spectra = [self._on_grid(each.observation, each.spectrum) for each in stages]
            return torch.stack(spectra, 1)

        return self._with_inputs(work, covariance, num_sources, sensors, inputs)

    def final_covariance(
        self,
        covariance: TensorLike,
        num_sources: TensorLike | None = None,
        *,
        sensors: TensorLike | None = None,
        inputs: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """What the last stage and the refinement see: the input's shape, with mean diagonal 1."""

        def work(observation: Observation) -> Tensor:
            observation, parameters = self._first_stage(observation)
            if self.between:
                observation = last_stage(observation, parameters).observation
            return self._unbinned(observation.covariance).to(observation.unscaled.dtype)

        return self._with_inputs(work, covariance, num_sources, sensors, inputs)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, temperature={self.temperature:g}"

    def scan(self, observation: Observation) -> tuple[Tensor, None]:
        seen, _, spectrum = last_stage(*self._first_stage(observation))
        if seen is observation:
            return spectrum, None
        # A network may change the covariance's scale, and the spectrum follows it.
        before = observation.scale.sum(-1)
        factor = seen.scale.sum(-1) / torch.where(before > 0, before, 1)
        return spectrum * factor.unsqueeze(-1), None

    def _estimate(self, observation: Observation) -> Estimate:
        seen, _, spectrum = last_stage(*self._first_stage(observation))
        status = None
        if overrides(self, "scan"):
            spectrum, status = self.scan(observation)
        peaks = peaks_of(spectrum, seen, self.refine.radius if self.refine else 0)
        estimate = self._finish(seen, replace(peaks, status=status))
        if seen is observation:
            return estimate
        sources = Sources.towards(
            observation, directions_in(estimate, observation.grid), estimate.found
        )
        return to_estimate(observation, sources, estimate.status)

    def _with_inputs(
        self,
        work: Callable[[Observation], Result],
        covariance: TensorLike,
        num_sources: TensorLike | None,
        sensors: TensorLike | None,
        inputs: Mapping[str, Tensor] | None,
    ) -> Result:
        """Do the work on observations that carry their items' share of the inputs."""
        matrices = as_covariance(covariance, self.array.num_sensors, self.array.num_bins)
        batch, named = matrices.shape[: -3 if self.array.num_bins else -2], dict(inputs or {})
        networks = [each for each in (self.front, *(self.between or ())) if each is not None]
        for name, values in named.items():
            if not any(name in inspect.signature(each.forward).parameters for each in networks):
                raise ValueError(f"no network takes the input {name!r}: name it in its forward")
            if not isinstance(values, Tensor) or values.shape[: len(batch)] != batch:
                raise ValueError(
                    f"the input {name!r} must be a tensor that starts with the batch's axes "
                    f"{tuple(batch)}, got {getattr(values, 'shape', type(values).__name__)}"
                )

        def fed(observation: Observation, *parts: Tensor) -> Result:
            return work(replace(observation, inputs=dict(zip(named, parts, strict=True))))

        return self._map(fed, matrices, num_sources, *named.values(), sensors=sensors, padded=True)

    def _first_stage(self, observation: Observation) -> tuple[Observation, StageParameters]:
        """The observation after any `front` network, and the parameters of all the stages."""
        like, networks = observation.scale, self.between
        parameters = StageParameters(
            self.log_loading.to(like).exp(),
            self.log_power_scale.to(like).exp(),
            self.height_weight.to(like),
            self.temperature if self.training else 0.0,
            (lambda stage, found: self._through(networks[stage], found)) if networks else None,
        )
        return self._through(self.front, Interference(observation, parameters.loading)), parameters

    def _through(self, network: nn.Module | None, interference: Interference) -> Observation:
        """The observation after a network, screened again, since the network may return NaN."""
        before = interference.observation
        if network is None:
            return before
        given = self._unbinned(before.covariance).to(before.unscaled.dtype)
        taken = inspect.signature(network.forward).parameters
        extra = {name: values for name, values in (before.inputs or {}).items() if name in taken}
        if "interference" in taken:
            extra["interference"] = self._unbinned(_as_matrix(interference)).to(given.dtype)
        result = network(given, **extra)
        if not isinstance(result, Tensor) or result.shape != given.shape:
            came = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"{type(network).__name__} must return covariances of its input's shape "
                f"{tuple(given.shape)}, got {came}; to change the size, put it before the estimator"
            )
        result = result.to(before.covariance.dtype).reshape(before.covariance.shape)
        if before.sensors is not None:
            result = zeroed(result, before.sensors.unsqueeze(1))
        after = observe(result, before.tables, before.num_sources, before.counts)
        return replace(
            before,
            covariance=after.covariance,
            unscaled=after.unscaled.to(before.unscaled.dtype),
            scale=before.scale * after.scale.to(before.scale.dtype),
            status=torch.where(before.status != 0, before.status, after.status),
            counts=after.counts,
        )

    def _unbinned(self, matrices: Tensor) -> Tensor:
        return matrices if self.array.num_bins else matrices.squeeze(1)


def _as_matrix(interference: Interference) -> Tensor:
    """`(B, F, N, N)` Q."""
    like = interference.observation.covariance
    identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)
    return linalg.inverse(interference.solve(identity).mT)
