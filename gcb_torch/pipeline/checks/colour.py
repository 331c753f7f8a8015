"""The warning that power comes from a whole sector: coloured noise, or a spread source."""

import warnings

import torch
from torch import Tensor

from ..._utils.messages import option
from ...geometry.angles import wrap_azimuth
from ...inference.counting import source_test
from ...inference.noise_field import noise_field
from ...refinement.robust import polish
from ...refinement.spread import may_be_spread, with_widths
from ...search.leakage import ImperfectData
from ...search.noise import USUAL_SNAPSHOTS
from ...search.observation import Observation
from ..plan.gains import DOMINANCE
from ..plan.method import assumed_error
from ..stage import Answer, Watcher


class ColourCheck(Watcher[Answer]):
    """Judges the 1st, 4th, 16th … narrowband block that holds a signal. Half of them must agree."""

    def __init__(self) -> None:
        self._seen = self._judged = 0
        # The sector's ends, and whether it is reported as one source.
        self._fields: list[tuple[float, float, bool]] = []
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
            has_fewer = len(item.bearings.azimuth) < found.sum()
            parts = _joined_parts(data, directions, found) if has_fewer else None
            directions = directions[0, found[0]]
            directions = directions[directions[:, 0].argsort()]
            if field := noise_field(observation, directions, length or USUAL_SNAPSHOTS) or parts:
                self._fields.append((*field, parts is not None))
            return found

        with torch.inference_mode():
            counter.map(work, covariance[item.index].cpu())
        if len(self._fields) > 1:
            self.end()

    def end(self) -> None:
        if self._warned or not self._fields or 2 * len(self._fields) < self._judged:
            return
        self._warned, (first, last, is_joined) = True, self._fields[-1]
        origin = "all round" if last - first >= 360 else f"{first:z.0f}° to {last:z.0f}°"
        cause = f"the noise is not white: it seems to come from {origin}, and passes for sources;"
        if is_joined:
            cause = (
                f"what comes from {origin} is reported as one source, spread or moving. If it is "
                f"several close ones, pass {option('num_sources')}. If the noise is not white,"
            )
        warnings.warn(
            f"{self._name}: {cause} record it alone, and pass that as {option('noise')}",
            stacklevel=2,
        )

    abort = end


def _joined_parts(
    data: ImperfectData, directions: Tensor, found: Tensor
) -> tuple[float, float] | None:
    """The azimuths of the first and the last of the parts that are taken for a spread source."""
    if not may_be_spread(data, directions, found):
        return None
    parts = polish(data, directions, found)
    whole, widths = with_widths(data, parts)
    # A spread source takes the place of its first part, and the other parts are dropped.
    is_part = parts.found & (~whole.found | widths.any(-1))
    if not len(azimuths := parts.directions[is_part][:, 0]):
        return None
    # Offsets from one of them keep a sector that crosses ±180° in one piece.
    unwrapped = azimuths[0] + wrap_azimuth(azimuths - azimuths[0])
    return float(unwrapped.min()), float(unwrapped.max())
