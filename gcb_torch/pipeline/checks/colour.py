"""The warning that power comes from a whole sector: coloured noise, or a spread source."""

import warnings

import torch
from torch import Tensor

from ..._utils.messages import log, option
from ...inference.counting import source_test
from ...inference.noise_field import noise_field
from ...refinement.leakage import ImperfectData
from ...refinement.robust import polish
from ...refinement.spread import may_be_spread, with_widths
from ...search.noise import USUAL_SNAPSHOTS
from ...search.observation import Observation
from ...search.projection import similarities
from ..plan.gains import DOMINANCE
from ..plan.method import assumed_error
from ..stage import Answer, Watcher


class ColourCheck(Watcher[Answer]):
    """Judges the 1st, 4th, 16th … narrowband block that holds a signal. Half of them must agree."""

    def __init__(self) -> None:
        self._seen = self._judged = 0
        # The sector's ends, and whether it is reported as one source.
        self._fields: list[tuple[float, float, bool]] = []
        self._name, self._warned, self._noted = "", False, False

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
            sector, is_wide = _joined_parts(data, directions, found) if has_fewer else (None, False)
            directions = directions[0, found[0]]
            directions = directions[directions[:, 0].argsort()]
            field = noise_field(observation, directions, length or USUAL_SNAPSHOTS)
            if sector and not is_wide and (field is None or field[1] - field[0] < 360):
                self._note(*sector)
            elif field := field or sector:
                self._fields.append((*field, sector is not None))
            return found

        with torch.inference_mode():
            counter.map(work, covariance[item.index].cpu())
        if len(self._fields) > 1:
            self.end()

    def _note(self, first: float, last: float) -> None:
        if not self._noted:
            self._noted = True
            log.info(
                f"what comes from {first:z.0f}° to {last:z.0f}° is one spread or moving source"
            )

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
) -> tuple[tuple[float, float] | None, bool]:
    """The azimuths between which the widest spread source lies, and whether it is very wide.

    That is an RMS width beyond the beam's half-power point. Such a source may as well be noise
    from a sector.
    """
    if not may_be_spread(data, directions, found):
        return None, False
    whole, widths = with_widths(data, polish(data, directions, found))
    if not widths.any():
        return None, False
    centres, observation = whole.directions, data.measured
    edges = observation.grid.confined(centres + widths)
    overlaps = similarities(*map(observation.steering_towards, (centres, edges)))[0].diagonal()
    widest = int(overlaps.masked_fill(~widths[0].any(-1), torch.inf).argmin())
    # An even sector reaches √3 of its RMS width to each side.
    centre, half = float(centres[0, widest, 0]), 3**0.5 * float(widths[0, widest, 0])
    return (centre - half, centre + half), bool(overlaps[widest] < 0.5)
