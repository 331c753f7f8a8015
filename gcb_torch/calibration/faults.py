"""The faults to be fitted, as one real vector. The array's response is G (I + M) a(p + δp)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..geometry.angles import unit_vectors
from ..geometry.arrays import SensorArray
from ..geometry.elements import CoupledArray
from ..geometry.response import partial_rows, steering_rows
from ..layers.weighting import DiagonalWeighting

# Standard deviations of the Gaussian prior, which decides only what the data leaves open: of a gain
# in nepers, a phase in radians, the nearest sensors' coupling, and a position in wavelengths.
PRIOR_GAIN, PRIOR_PHASE, PRIOR_COUPLING, PRIOR_POSITION = 0.5, 1.0, 0.15, 0.05
# The normal equations are dense, so their cost grows with the cube of this.
MAX_UNKNOWNS = 1200


@dataclass(frozen=True)
class Faults:
    """One guess at an array's faults.

    Attributes:
        nominal: the array as it was described.
        pairs: `(Q, 2)` the entries of the coupling matrix M that are fitted.
        position_axes: how many of x, y and z are fitted.
        priors: `(P,)` the standard deviation of each value.
        values: `(P,)` N log gains, N phases, Q real and Q imaginary parts of M, and then N
            displacements in wavelengths along each axis.
        noise: `(N,)` the sensors' relative noise powers.
    """

    nominal: SensorArray
    pairs: Tensor
    position_axes: int
    priors: Tensor
    values: Tensor
    noise: Tensor

    @classmethod
    def none(cls, array: SensorArray, coupling: bool, position_axes: int) -> "Faults":
        """The nominal array, with these unknowns."""
        size = array.num_sensors
        unknowns = size * (2 + position_axes + 2 * (size - 1) * coupling)
        if unknowns > MAX_UNKNOWNS:
            raise ValueError(
                f"calibration fits at most {MAX_UNKNOWNS} unknowns, but these {size} sensors have "
                f"{unknowns}: fit fewer kinds of fault, or a part of the array at a time"
            )
        pairs = (~torch.eye(size, dtype=torch.bool) & coupling).nonzero()
        distances = (array.positions[pairs[:, 0]] - array.positions[pairs[:, 1]]).norm(dim=-1)
        nearest = min(distances[distances > 0].tolist(), default=1.0)
        couplings = PRIOR_COUPLING * nearest / distances.double().clamp_min(nearest)
        ones = torch.ones(size, dtype=torch.float64)
        priors = torch.cat(
            [PRIOR_GAIN * ones, PRIOR_PHASE * ones, couplings, couplings]
            + [PRIOR_POSITION * ones] * position_axes
        )
        return cls(array, pairs, position_axes, priors, torch.zeros_like(priors), ones)

    @property
    def gains(self) -> Tensor:
        """`(N,)` the diagonal of G."""
        return torch.complex(*self._parts()[:2]).exp()

    @property
    def coupling(self) -> Tensor:
        """`(N, N)` I + M."""
        identity = torch.eye(len(self.noise), dtype=torch.complex128)
        return identity.index_put(tuple(self.pairs.T), torch.complex(*self._parts()[2:4]))

    def with_gains(self, gains: Tensor) -> "Faults":
        """The same, with these gains, whose common level and phase are dropped."""
        logs = (gains * gains.sgn().sum().conj()).log()
        values = torch.cat([logs.real - logs.real.mean(), logs.imag, *self._parts()[2:]])
        return replace(self, values=values)

    def moved(self, step: Tensor) -> "Faults":
        """The faults after a `(P,)` step in units of the priors."""
        moved = replace(self, values=self.values + step * self.priors)
        return moved.with_gains(moved.gains)

    def weighting(self) -> DiagonalWeighting:
        """The gains and noise levels."""
        return DiagonalWeighting.known(self.gains, self.noise)

    def array(self, *, learnable: bool = False) -> SensorArray:
        """The array with the coupling and positions, but not the gains."""
        array = self._displaced(learnable)
        return (
            CoupledArray(array, self.coupling, learnable=array.learnable)
            if len(self.pairs)
            else array
        )

    def response(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened `(B, K, N)` steering vectors and their `(B, K, D, N)` slopes per degree."""
        array, mixing = self._displaced(), self._mixing().T
        rows, partials = steering_rows(array, directions), partial_rows(array, directions)
        return rows[:, 0] @ mixing, partials[:, 0] @ mixing

    def slopes(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The `(N, P)` columns c and `(B, K, P)` factors f of the derivatives by the faults.

        One prior's worth of fault p changes whitened steering vector k by cₚ fₖₚ.
        """
        rows, mixing = steering_rows(self._displaced(), directions)[:, 0], self._mixing()
        scaled, (into, out_of) = (self.gains * self.noise.rsqrt()).diag(), self.pairs.T
        coupled = rows @ self.coupling.T
        columns = [scaled, 1j * scaled, scaled[:, into], 1j * scaled[:, into]]
        factors = [coupled, coupled, rows[..., out_of], rows[..., out_of]]
        for component in unit_vectors(directions).split(1, dim=-1)[: self.position_axes]:
            columns.append(2j * math.pi * mixing)
            factors.append(rows * component)
        return torch.cat(columns, dim=-1) * self.priors, torch.cat(factors, dim=-1)

    def _parts(self) -> tuple[Tensor, ...]:
        size, pairs = len(self.noise), len(self.pairs)
        return tuple(self.values.split([size, size, pairs, pairs, size * self.position_axes]))

    def _mixing(self) -> Tensor:
        return (self.gains * self.noise.rsqrt()).unsqueeze(-1) * self.coupling

    def _displaced(self, learnable: bool = False) -> SensorArray:
        if not self.position_axes:
            return self.nominal
        positions, wavelength = self.nominal.positions, self.nominal.wavelength
        shifts = self._parts()[-1].reshape(self.position_axes, -1).T * wavelength
        width = max(positions.shape[1], self.position_axes)
        positions, shifts = (
            nn.functional.pad(each, (0, width - each.shape[1])) for each in (positions, shifts)
        )
        moved = positions + shifts
        return SensorArray(nn.Parameter(moved) if learnable else moved, wavelength)
