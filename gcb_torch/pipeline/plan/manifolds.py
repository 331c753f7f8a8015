"""A measured manifold as an array at a recording's frequencies."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import option
from ...geometry.arrays import SensorArray
from ...geometry.measured import MeasuredArray
from ...readers.recording import SPEEDS
from ...readers.sources import PathName
from ...readers.tables.manifolds import Manifold, open_manifold

# A table serves up to this share beyond its lowest and its highest frequency.
_FREQUENCY_MARGIN = 0.02


def read_manifold(
    path: PathName, frequency: float | None = None, speed: float = SPEEDS["light"]
) -> MeasuredArray:
    """The narrowband array that a table of responses in a .npz, .mat or CSV file describes.

    Args:
        path: a .npz or .mat file with `azimuths` in degrees, one complex array of responses, and
            any `elevations`, `frequencies` and `positions`; or a table with the headings
            `azimuth, re0, im0, re1, im1, …` or `azimuth, sensor, re, im`.
        frequency: in hertz; needed if the table has several.
        speed: of the waves in m/s, used only if the file has the sensors' positions.
    """
    manifold = open_manifold(path)
    frequency = frequency or own_frequency(manifold)
    nominal = None
    if manifold.positions is not None and frequency is not None:
        nominal = SensorArray(manifold.positions, speed / frequency)
    return measured_array(manifold, frequency, nominal)


def own_frequency(manifold: Manifold) -> float | None:
    """The table's frequency, if it has just one."""
    known = manifold.frequencies
    return float(known[0]) if known is not None and len(known) == 1 else None


def measured_array(
    manifold: Manifold, frequency: float | Tensor | None, nominal: SensorArray | None
) -> MeasuredArray:
    """The table at a frequency or at `(F,)` of them, with the plane waves that it is close to."""
    is_wideband = isinstance(frequency, Tensor)
    if manifold.frequencies is None and is_wideband:
        raise ValueError(
            "the manifold has no frequencies, but the recording is wideband: add them, or choose "
            f"one tone with {option('frequency')}"
        )
    if len(manifold.responses) > 1 and frequency is None:
        raise ValueError(f"the manifold has several frequencies: pass {option('frequency')}")
    responses = manifold.responses
    if manifold.frequencies is not None and frequency is not None:
        wanted = torch.as_tensor(frequency, dtype=torch.float64).reshape(-1).numpy()
        responses = _at_frequencies(manifold, manifold.frequencies, wanted, nominal)
    # Without positions, wavelengths only tell the bins apart.
    unscaled = 1 / frequency if isinstance(frequency, Tensor) else 1.0
    return MeasuredArray(
        manifold.azimuths,
        responses if is_wideband else responses[0],
        manifold.elevations,
        positions=None if nominal is None else nominal.positions,
        wavelength=unscaled if nominal is None else nominal.wavelength,
    )


def _at_frequencies(
    manifold: Manifold, known: np.ndarray, wanted: np.ndarray, nominal: SensorArray | None
) -> np.ndarray:
    """`(F, N, T)` between the table's two nearest frequencies, whose phases are lined up first."""
    if wanted.min() < known[0] * (1 - _FREQUENCY_MARGIN) or wanted.max() > known[-1] * (
        1 + _FREQUENCY_MARGIN
    ):
        raise ValueError(
            f"the manifold covers {known[0]:.9g} to {known[-1]:.9g} Hz, but the recording needs "
            f"{wanted.min():.9g} to {wanted.max():.9g} Hz (see {option('frequency')}, "
            f"{option('band')})"
        )
    place = np.interp(wanted, known, np.arange(len(known)))

    def shifted(index: np.ndarray) -> np.ndarray:
        """The table's rows, with the plane waves' part moved to the wanted frequencies."""
        if nominal is None:
            return np.asarray(manifold.responses[index])

        def plane_waves(wavelength: Tensor) -> np.ndarray:
            array = SensorArray(nominal.positions, wavelength)
            return array.steering(manifold.azimuths, manifold.elevations).numpy()

        lengths = nominal.wavelength.reshape(-1)
        theirs = plane_waves(lengths * torch.from_numpy(wanted / known[index]))
        return np.asarray(manifold.responses[index] * theirs.conj() * plane_waves(lengths))

    below, above = shifted(np.floor(place).astype(int)), shifted(np.ceil(place).astype(int))
    above = above * np.exp(1j * np.angle((above.conj() * below).sum(1, keepdims=True)))
    return np.asarray(below + (above - below) * (place % 1)[:, None, None])
