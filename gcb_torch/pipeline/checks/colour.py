"""The warning that the noise is not white."""

import warnings

import torch
from torch import Tensor

from ..._utils.messages import option
from ...inference.counting import source_test
from ...inference.noise_field import noise_field
from ...search.noise import USUAL_SNAPSHOTS
from ...search.observation import Observation
from ..plan.gains import DOMINANCE
from ..plan.method import assumed_error
from ..stage import Answer, Watcher


class ColourCheck(Watcher[Answer]):
    """Judges the 1st, 4th, 16th … narrowband block that holds a signal. Half of them must agree."""

    def __init__(self) -> None:
        self._seen = self._judged = 0
        self._fields: list[tuple[float, float]] = []
        self._name, self._warned = "", False

    def see(self, item: Answer) -> None:
        batch, covariance = item.batch, item.batch.statistics
        if self._warned or not isinstance(covariance, Tensor) or covariance.ndim != 3:
            return
        self._seen += bool(len(item.bearings.azimuth))
        if self._seen < 4**self._judged:
            return
        self._judged, self._name = self._judged + 1, batch.tuning.recording.name
        estimators, length = batch.tuning.estimators, batch.independent_snapshots
        counter = (estimators.wider or estimators).counter
        test = source_test(length, assumed_error(batch.tuning.options))

        def work(observation: Observation) -> Tensor:
            data, directions, found = counter.detect(observation, test)
            first, second = data.floor.eigenvalues[0, 0, :2]
            if data.floor.rank.max() == 1 and first > DOMINANCE * second:  # Echoes are no noise.
                return found
            directions = directions[0, found[0]]
            directions = directions[directions[:, 0].argsort()]
            if field := noise_field(observation, directions, length or USUAL_SNAPSHOTS):
                self._fields.append(field)
            return found

        with torch.inference_mode():
            counter.map(work, covariance[item.index].cpu())
        if len(self._fields) > 1:
            self.end()

    def end(self) -> None:
        if self._warned or not self._fields or 2 * len(self._fields) < self._judged:
            return
        self._warned, (first, last) = True, self._fields[-1]
        origin = "all round" if last - first >= 360 else f"{first:z.0f}° to {last:z.0f}°"
        warnings.warn(
            f"{self._name}: the noise is not white: it seems to come from {origin}, and passes for "
            f"sources; record it alone, and pass that as {option('noise')}",
            stacklevel=2,
        )

    abort = end
