"""Sparse Bayesian learning with a complex generalised double Pareto prior."""

import torch
from torch import Tensor, nn

from ..._utils.building import overrides
from ..._utils.tensors import whole_number
from ...estimate import Estimate
from ...geometry.arrays import SensorArray
from ...geometry.axes import wrapped
from ...geometry.grids import Grid
from ...refinement.base import Refinement
from ...search.hermitian import inverse_root, trace
from ...search.observation import Observation, in_widest_precision, white_level
from ...search.peaks import Topology, patch_indices
from ...search.sensors import zeroed
from ...search.sources import Sources, peaks_of, to_estimate
from ...search.tables import Tables
from .base import IterativeEstimator
from .model import Fit, model_forms, model_of, residual_noise

# The prior's shape h, and its first rate ξ.
SHAPE, FIRST_RATE = 0.1, 1e-3
# The off-grid search tries this many points, then as many again round the best of them.
SEARCH_POINTS, SEARCH_ROUNDS = 17, 2
# The prior keeps every γ above about 0.005, so the result depends on the unit of power. We choose
# the unit in which this floor, summed over the grid, equals the noise power. The noise power is
# taken to be at least 1 / `MAX_RANGE` of the mean power.
NOISE_PER_POINT, MAX_RANGE = 0.005, 1e6


class CGDP(IterativeEstimator):
    """CGDP-SBL1 (Wang et al., 2021), with its off-grid search.

    Each peak and its larger neighbour are taken out of Σ, and one source of their joint power is
    put back between them, where the posterior is highest. The search resolves 1/128 of a grid step
    and is piecewise constant. A `refine` module takes its place.

    Args:
        array: the sensors, narrowband.
        num_sources: K, with 1 ≤ K < N.
        num_snapshots: L, which weighs the data against the prior.
        grid: the directions to search; by default, those that the array can tell apart.
        refine: a module that moves the peaks off the grid.
        max_iterations: an item that needs more steps gets `Status.NOT_CONVERGED`.
        tolerance: an item stops once a step changes its spectrum by this fraction, in the 1-norm.
        weighting: a `DiagonalWeighting` for unequal sensors, or a `NoiseWeighting`.
        backend: `"numba"` for the CPU kernels, `"torch"`, or `"auto"` for the kernels if possible.
    """

    def __init__(
        self,
        array: SensorArray,
        num_sources: int,
        *,
        num_snapshots: int,
        grid: Grid | None = None,
        refine: Refinement | None = None,
        max_iterations: int = 500,
        tolerance: float = 1e-3,
        weighting: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            array,
            num_sources,
            grid=grid,
            refine=refine,
            max_iterations=max_iterations,
            tolerance=tolerance,
            weighting=weighting,
            backend=backend,
        )
        self.num_snapshots = whole_number(num_snapshots, "num_snapshots")
        if len(self.grid.shape) > 2 and refine is None:
            raise ValueError(
                "CGDP's own search takes at most two axes: pass a refinement as refine"
            )

    def start(self, bartlett: Fit, observation: Observation) -> Fit:
        noise = residual_noise(bartlett, observation.counts.unsqueeze(-1), observation)
        at_sensor = noise / white_level(observation)
        unit = NOISE_PER_POINT * self.grid.size / at_sensor.clamp_min(1 / MAX_RANGE)
        # Instead of R and γ, the prior is rescaled: each point's penalty is ξ² times the unit.
        penalties = (FIRST_RATE**2 * unit).unsqueeze(-1).expand_as(bartlett.powers)
        return bartlett._replace(noise=noise, point_terms=penalties, item_term=unit)

    def step(self, fit: Fit, observation: Observation) -> Fit:
        penalties, unit = fit.point_terms, fit.item_term.unsqueeze(-1)
        forms = model_forms(fit, observation)
        weighted = self.num_snapshots * fit.powers
        linear_term = 0.5 - weighted * forms.gain()
        data_term = weighted * fit.powers * forms.output()
        # u + √(u² + x) loses its digits where u < 0, and there it equals x / (|u| + √(u² + x)).
        root_sum = (
            linear_term.abs() + torch.addcmul(linear_term.square(), penalties, data_term).sqrt()
        )
        powers = 2 * torch.where(linear_term < 0, data_term / root_sum, root_sum / penalties)
        rates = 2 * (SHAPE + 2) / ((SHAPE**2 + 2 * (SHAPE + 2) * unit * powers).sqrt() + SHAPE)

        # tr(B − B Σ⁻¹ B) = N σ² − σ⁴ tr(Σ⁻¹), for B = Σ − σ² I.
        inverse, mask = forms.inverse, observation.sensors
        inverse = inverse if mask is None else zeroed(inverse, mask.unsqueeze(1))
        excess = (forms.noise_output() - trace(inverse)) / observation.num_sensors
        noise = forms.noise + forms.noise.square() * excess
        return fit.moved_to(powers, noise)._replace(point_terms=unit * rates.square())

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_snapshots={self.num_snapshots}"

    def _rule(self) -> tuple[str, float, float]:
        return "CGDP", float(self.num_snapshots), SHAPE

    def _estimate(self, observation: Observation) -> Estimate:
        if self.refine is not None:
            return super()._estimate(observation)
        with torch.no_grad():
            wide = in_widest_precision(observation)
            status: Tensor | None
            fit, status = self._fit(wide)
            spectrum = fit.powers[:, 0].to(observation.scale.dtype)
            if overrides(self, "scan"):
                spectrum, status = self._checked_scan(observation)
            peaks = peaks_of(spectrum, observation, 0).indices
            directions = search_off_grid(fit, wide, peaks)
        sources = Sources.towards(observation, directions, peaks >= 0)
        return to_estimate(observation, sources, status)


def search_off_grid(fit: Fit, observation: Observation, peaks: Tensor) -> Tensor:
    """`(B, K, D)` the most probable directions near the `(B, K)` peaks, one angle after another."""
    tables = observation.tables
    spectrum = _pool_seam(fit.powers[:, 0], tables.topology)
    points, far_corner = _cells(spectrum, tables, peaks)
    powers = spectrum.gather(1, points.flatten(1)).reshape(points.shape)
    # On an open edge a peak may be its own neighbour.
    powers = powers * ~(points.unsqueeze(-1) == points.unsqueeze(-2)).tril(-1).any(-1)
    vectors = observation.steering_at(points.flatten(1))[:, 0].unflatten(1, points.shape[1:])
    taken_out = (vectors.mT * powers.unsqueeze(-2)) @ vectors.conj()
    root, _ = inverse_root(model_of(fit, observation)[0] - taken_out)
    whitened = root @ fit.covariance @ root.mH
    power = powers.sum(-1, keepdim=True)

    def log_posterior(directions: Tensor) -> Tensor:
        steering = observation.steering_towards(directions.flatten(1, 2))[:, 0]
        steering = steering.unflatten(1, directions.shape[1:3]) @ root.mT
        gain = power * torch.linalg.vecdot(steering, steering).real
        output = power * torch.linalg.vecdot(steering, steering @ whitened.mT).real
        return output / (1 + gain) - gain.log1p()

    corner = tables.directions[peaks].unsqueeze(-2)
    side = wrapped(tables.grid.axes, far_corner.unsqueeze(-2) - corner)
    axes = torch.eye(corner.shape[-1], dtype=corner.dtype, device=corner.device)
    trials = torch.linspace(-0.5, 0.5, SEARCH_POINTS, dtype=corner.dtype, device=corner.device)
    best = torch.full_like(corner, 0.5)
    for _ in range(SEARCH_ROUNDS):
        for axis in axes:
            tried = (best + trials.unsqueeze(-1) * axis).clamp(0, 1)
            winner = log_posterior(corner + tried * side).argmax(-1)
            best = tried.take_along_dim(winner[..., None, None], dim=-2)
        trials = trials * (2 / (SEARCH_POINTS - 1))
    return (corner + best * side).squeeze(-2)


def _pool_seam(powers: Tensor, topology: Topology) -> Tensor:
    """Where the first and the last column are one direction, give each the power of both."""
    width = topology.shape[-1]
    rows = powers.unflatten(-1, topology.shape).clone()
    repeated = (topology.ends[0] == width - 2) & (width > 3)
    rows[..., :: max(width - 1, 1)] += rows[..., :: max(width - 1, 1)].flip(-1) * repeated
    return rows.flatten(1)


def _cells(powers: Tensor, tables: Tables, peaks: Tensor) -> tuple[Tensor, Tensor]:
    """Each peak with its larger neighbour along each axis.

    Returns:
        The `(B, K, 2 or 4)` corners of that grid cell, and the `(B, K, D)` direction of the corner
        that is opposite the peak.
    """
    patch = patch_indices(peaks, tables.topology, 1)
    for axis in range(2, patch.ndim):
        values = powers.gather(1, patch.flatten(1)).reshape(patch.shape).movedim(axis, -1)
        values = values.sum(2) if values.ndim == 4 else values
        larger = 2 * (values[..., 2] > values[..., 0])
        pair = torch.stack([torch.ones_like(larger), larger], dim=-1)
        pair = pair.unsqueeze(5 - axis) if patch.ndim == 4 else pair
        patch = patch.take_along_dim(pair, dim=axis)
    points = patch.flatten(2)
    return points, tables.directions[points[..., -1]]
