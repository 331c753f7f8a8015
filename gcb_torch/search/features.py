"""What a learned score sees: the greedy loop's quadratic forms, on a lattice in beamwidths.

Neighbours on the lattice are equally far apart as steering vectors, so a beam has the same width
at any direction and on any array, and one convolution serves them all.
"""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.devices import resident
from .._utils.tensors import squared_magnitude
from ..geometry.axes import Axis
from ..geometry.grids import Grid
from .hermitian import inverse_root, loaded, trace
from .observation import Observation
from .tables import SearchSpace
from .uncorrelated import fit_model, form_rounding

# The angle between neighbouring steering vectors, in radians. A line's beam is 1.8 of them from its
# top to its first null.
LATTICE_STEP = 0.2
# To null a source whatever its fitted power, it gets this much more, over the noise in its beam.
NULL_DEPTH = 300.0
# The loading of the covariance that is inverted, in noise powers.
LOADING = 0.05
# The features, and how many of the first ones are spectra over their highest value, less 1.
NUM_FEATURES, NUM_SPECTRA = 18, 4


@dataclass(frozen=True)
class UnevenGrid(Grid):
    """The axes of another grid, with points of its own on each."""

    even: Grid
    points: tuple[tuple[float, ...], ...]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(
            replace(axis, step=(axis.last - axis.first) / (len(points) - 1)) if points[1:] else axis
            for axis, points in zip(self.even.axes, self.points, strict=True)
        )

    def coordinates(self) -> Tensor:
        lines = [torch.tensor(points, dtype=torch.float64) for points in self.points[::-1]]
        return torch.stack(torch.meshgrid(lines, indexing="ij")[::-1], dim=-1)


class Lattice:
    """Points `LATTICE_STEP` apart over a grid's range, and the way from them back to the grid."""

    def __init__(self, space: SearchSpace) -> None:
        from scipy.interpolate import CubicSpline, make_interp_spline

        grid, points = space.grid, []
        with torch.no_grad():
            vectors = space.tables(torch.empty(0, dtype=torch.complex128)).topology.unit_steering
        vectors = vectors.reshape(*grid.shape, -1)
        splines = []
        for number, axis in enumerate(grid.axes):
            if axis.size == 1:
                points.append((axis.first,))
                splines.append(torch.ones(1, 1, dtype=torch.float64))
                continue
            line = vectors.movedim(-2 - number, 0).reshape(axis.size, -1, vectors.shape[-1])
            # Rounding would stall the way along the axis where a line looks end-on.
            steps = torch.linalg.vecdot(line[1:], line[:-1]).abs().clamp_max(1 - 1e-14).acos()
            way = torch.nn.functional.pad(steps.mean(1).cumsum(0), (1, 0))
            count = max(round(float(way[-1]) / LATTICE_STEP), 2) + 1
            nodes = torch.linspace(0, way[-1], count, dtype=torch.float64)
            points.append(tuple(make_interp_spline(way, axis.points(), 1)(nodes).tolist()))
            weights = torch.from_numpy(CubicSpline(nodes, torch.eye(count))(way)).T
            # Far from its node a weight becomes subnormal, which is slow.
            splines.append((weights * (weights.abs() > 1e-9)).contiguous())
        with warnings.catch_warnings(action="ignore"):  # The grid itself has given any.
            self.space = SearchSpace(space.array, UnevenGrid(grid, tuple(points)))
        self._splines = splines

    def observed(self, observation: Observation) -> Observation:
        """The observation with the lattice for its grid."""
        return replace(observation, tables=self.space.tables(observation.covariance))

    def on_grid(self, values: Tensor) -> Tensor:
        """`(B, M)` on the grid, by cubic splines through `(B, P)` values on the lattice."""
        values = values.unflatten(1, self.space.grid.shape)
        for spline in self._splines:
            values = (values @ resident(spline, values.device, values.dtype)).movedim(-1, 1)
        return values.flatten(1)


def pick_features(
    observation: Observation, directions: Tensor, given: Tensor, missing: Tensor
) -> tuple[Tensor, Tensor]:
    """The features of each point, with the `(B, K, D)` directions that are `given` in Q.

    `missing` is the `(B,)` number of sources yet to be picked, or 0 where that is not known.

    Returns:
        `(B, NUM_FEATURES, P)` features, and the `(B, P)` `likelihood_ratio`.
    """
    covariance, rounding = observation.covariance, form_rounding(observation)
    size = covariance.shape[-1]
    model = fit_model(observation, directions, given)
    noise, damping = model.noise, model.nulling(observation)
    deep = 10 * model.powers + NULL_DEPTH / size * noise * given.unsqueeze(1)
    nulling = model._replace(powers=deep).nulling(observation)
    nulled = covariance @ nulling
    passed, residual = nulling @ nulling, nulling @ nulled

    # The part of the residual that the given sources' own beams predict. It comes from a source
    # that is coherent with them, or from their leak on an imperfect array.
    rows = model.steering.conj() * given[:, None, :, None]
    beams = loaded(rows @ covariance @ rows.mH, LOADING * size * noise[..., 0])
    predictors = inverse_root(beams)[0] @ rows @ nulled
    incoherent = residual - predictors.mH @ predictors
    root = inverse_root(loaded(covariance, LOADING * noise[..., 0]))[0]
    inverse = root.mH @ root

    matrices = [damping, damping @ covariance @ damping, passed, residual, incoherent]
    matrices += [covariance, inverse, nulling @ inverse @ nulling]
    forms = observation.quadratic_form(torch.cat(matrices, 1)).abs()
    gain, output, outside, left, unrelated, bartlett, capon, nulled_capon = forms.unbind(1)
    noise, room = noise[:, 0], trace(passed) + rounding
    level = trace(residual).abs() / room + rounding
    own_level = trace(incoherent).abs() / room + rounding
    ratio = output / (noise * gain + rounding)
    spectra = torch.stack(
        [
            ratio,
            left / (level * outside + rounding),
            unrelated / (own_level * outside + rounding),
            (outside + rounding) / (own_level * nulled_capon + rounding),
        ],
        dim=1,
    )
    levels = torch.stack([gain / size, bartlett / size, size / (noise * capon + rounding)], 1)
    shares = torch.stack([outside / size, (left - unrelated).abs() / (left + rounding)], 1)

    # In white noise the scatter is about 1 / L, so the score need not be told the snapshots.
    scatter = squared_magnitude(residual - level[..., None, None] * passed).sum((-2, -1))
    scatter = scatter / (level * room).square()
    sensors = observation.num_sensors + torch.zeros_like(noise)
    overall = torch.cat([noise * sensors / size, own_level / level, scatter, sensors / 10], 1)
    missing = missing.to(noise.dtype).unsqueeze(-1)
    overall = torch.cat([_squashed(overall), missing.sign() / missing.clamp_min(1)], 1)
    features = [
        spectra / spectra.amax(-1, keepdim=True).clamp_min(rounding) - 1,
        _squashed(torch.cat([spectra, levels], 1)),
        (shares.clamp_max(1) + 1e-6).sqrt(),
        overall.unsqueeze(-1).expand(-1, -1, ratio.shape[-1]),
    ]
    return torch.cat(features, 1), ratio


def _squashed(values: Tensor) -> Tensor:
    """A logarithm that grows slower still beyond a few decibels, so that 60 dB is about 3."""
    return (values + 1e-7).log().asinh()
