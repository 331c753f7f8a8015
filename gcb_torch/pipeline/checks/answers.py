"""What is wrong with an answer itself."""

import warnings

import numpy as np

from ..._utils.messages import option
from ...estimate import Status
from ..stage import Answer, Watcher

_SHORTCOMINGS = {
    Status.TOO_FEW_PEAKS: "found fewer sources than were asked for",
    Status.NOT_CONVERGED: "the method stopped before it had converged",
}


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
    """Warns once of a source at the slowest or the fastest speed, or at the nearest distance."""

    _warned = False

    def see(self, item: Answer) -> None:
        grid = item.batch.tuning.estimators.space.grid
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
                f"{option('distance' if axis.name == 'distance' else 'speeds')}",
                stacklevel=2,
            )
