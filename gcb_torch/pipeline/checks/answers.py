"""What is wrong with an answer itself."""

import warnings

import numpy as np

from ..._utils.messages import option
from ...estimate import Status
from ..plan.outside import LIMITS, outside_by
from ..stage import Answer, Watcher

_SHORTCOMINGS = {
    Status.TOO_FEW_PEAKS: "found fewer sources than were asked for",
    Status.NOT_CONVERGED: "the method stopped before it had converged",
}
_UNITS = {"speed": " m/s", "distance": " m"}


class StatusCheck(Watcher[Answer]):
    """A bad block is no reason to stop, but a bad answer for a whole recording is."""

    def see(self, item: Answer) -> None:
        if item.bearings.block is not None:
            return
        if (status := item.bearings.status) in _SHORTCOMINGS:
            warnings.warn(_SHORTCOMINGS[status], stacklevel=2)
        elif status:
            raise ValueError(f"{item.batch.tuning.recording.name}: {status.cause}")


class RangeCheck(Watcher[Answer]):
    """Warns once of a source outside the range that is searched, or at a limit of that range."""

    _warned = False

    def see(self, item: Answer) -> None:
        grid = item.batch.tuning.estimators.space.grid
        if (outside := item.bearings.outside) is not None and not self._warned:
            self._warned, strongest = True, int(outside.power.argmax())
            name = max((by := outside_by(outside, grid)), key=lambda axis: by[axis][strongest])
            value, unit = getattr(outside, name)[strongest], _UNITS.get(name, "°")
            # The search stands in a very large number for infinity.
            is_endless = name in _UNITS and getattr(outside, f"{name}_std")[strongest] > value / 2
            place = f"a {name} too great to measure" if is_endless else f"{name} {value:.4g}{unit}"
            wider = item.batch.tuning.estimators.wider
            if (
                name in _UNITS
                and wider
                and np.isclose(value * wider.space.grid.axes[-1].last, 1, 1e-3)
            ):
                place += " or less"
            warnings.warn(
                f"a source at {place} is outside {option(LIMITS[name])}, and is listed apart",
                stacklevel=2,
            )
        if self._warned or grid.extra_axis is None:
            return
        axis, values = grid.axes[-1], getattr(item.bearings, grid.extra_axis)
        # Beyond the farthest distance, directions are still right.
        limits = [axis.last] if axis.name == "distance" else [axis.first, axis.last]
        pressed = values[np.isclose(1 / values[:, None], limits, rtol=1e-3, atol=0).any(1)]
        if len(pressed):
            self._warned = True
            warnings.warn(
                f"a source's {axis.name} of {pressed[0]:.4g} is at the end of the range searched, "
                "so its direction and error bars may be wrong, or it may be a side lobe: widen "
                f"{option(LIMITS[axis.name])}",
                stacklevel=2,
            )
