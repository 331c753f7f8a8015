"""The warning that the array does not fit the data, with the cause that the data support."""

import math
import statistics
import warnings

import torch

from ..._utils.messages import option
from ...geometry.angles import wrap_azimuth
from ...inference.causes import cause_of, cause_of_incoherence
from ...inference.diagnosis import Examiner, Fault
from ..plan.tuning import Tuning
from ..stage import Answer, Watcher
from .channels import ChannelCheck, check_positions, leaving_out, numbers_of
from .kept import KeptBlock

# This many blocks with a signal are kept, evenly spaced and at most so many blocks apart. A fault
# of the array is in most of them, which a passing shadow or echo is not.
_KEPT, _WIDEST_STRIDE = 8, 256
# They are judged after this many blocks, then after four times as many, or this many more.
_FIRST_CHECK, _LONGEST_WAIT = 16, 1024
# A fault is named if chance supports it as well at most this often: on an array that passes
# otherwise, and on one that does not.
_SURE, _LIKELY = math.log(0.003), math.log(0.03)
# Faults that are at most this many times less likely than the best one are its rivals. On a
# square, four exchanges give turned or mirrored copies of one array.
_RIVAL_ODDS, _MOST_RIVALS = 5.0, 4
# An answer is misled if it is more than this many degrees from the fit without the fault.
_MISLED_DEGREES = 5.0
# Delays under this share of the expected ones are no delays.
_AT_ONCE = 0.1


class FitCheck(Watcher[Answer]):
    """Keeps a few of a recording's blocks, and warns once if the array cannot have heard them."""

    def __init__(self, channels: ChannelCheck) -> None:
        self._channels, self._warned = channels, False
        self._kept: list[KeptBlock] = []
        self._examiners: dict[object, Examiner] = {}
        self._blocks, self._with_signal, self._stride, self._next_check = 0, 0, 1, _FIRST_CHECK

    def see(self, item: Answer) -> None:
        if self._blocks == 0:
            check_positions(item.batch.tuning)
        self._blocks += 1
        if self._warned:
            return
        if any(math.isfinite(share) for share, _ in item.fits):
            self._kept = self._kept if self._with_signal else []
            if self._with_signal % self._stride == 0:
                if len(self._kept) == _KEPT and self._stride < _WIDEST_STRIDE:
                    self._kept, self._stride = self._kept[::2], 2 * self._stride
                self._keep(item)
            self._with_signal += 1
        # A wrong array may hide every source, so some blocks with none stand in until one is heard.
        elif not self._with_signal and self._blocks.bit_count() == 1:
            self._keep(item)
        if self._blocks == self._next_check:
            self._next_check += min(3 * self._blocks, _LONGEST_WAIT)
            self.end()

    def _keep(self, item: Answer) -> None:
        self._kept = [*self._kept[1 - _KEPT :], KeptBlock.of(item, self._examiners)]

    @torch.no_grad()
    def end(self) -> None:
        # A dead channel spoils the fit too, and has had its own warning.
        if self._warned or self._channels.found_dead:
            return
        passed = 0
        for report in (block.diagnosis for block in self._kept):
            passed += report.excess <= 1 and min(report.chances.values(), default=0) >= _SURE
            if 2 * passed >= len(self._kept):
                return
        if self._kept and (finding := self._finding()):
            self._warned = True
            name = self._channels.recording.name
            warnings.warn(f"{name}: the array does not fit the data: {finding}", stacklevel=2)

    abort = end

    def _finding(self) -> str | None:
        """What most of the blocks show to be wrong, and the remedy."""
        reports, tuning = [block.diagnosis for block in self._kept], self._kept[-1].tuning
        is_poor = statistics.median_low(each.excess for each in reports) > 1
        chances = {
            fault: statistics.median_high(each.chances.get(fault, 0.0) for each in reports)
            for report in reports
            for fault in report.chances
        }
        ranked = sorted(chances, key=chances.__getitem__)
        if ranked and (least := chances[best := ranked[0]]) < (_LIKELY if is_poor else _SURE):
            rivals = [each for each in ranked if chances[each] <= least + math.log(_RIVAL_ODDS)]
            suspects = list(dict.fromkeys(each.sensors for each in rivals if each.sensors))
            if best.kind == "echoes":
                # In sound, no assessment has tried them. Elsewhere, `is_poor` allows for them.
                is_poor &= not (tuning.front_end.sound and least < _SURE)
            elif not best.sensors:
                if least < _SURE:
                    return self._wavefront_finding(best, is_poor)
            elif len(suspects) == 1:
                return self._channel_finding(best, tuning)
            elif len(suspects) <= _MOST_RIVALS:
                return _rivals_finding(suspects, tuning)
        if not is_poor:
            return None
        share = statistics.median(each.explained for each in reports if each.excess > 1)
        return (
            f"the phases match no direction ({share:.0%} at best), and no one channel stands out; "
            f"check {option('array')}, {option('channels')} and {option('calibration')}"
        )

    def _channel_finding(self, fault: Fault, tuning: Tuning) -> str:
        recording, sensor = tuning.recording, fault.sensors[0]
        numbers = numbers_of(recording)
        if fault.kind == "swapped":
            first, second = sorted(numbers[each] for each in fault.sensors)
            order = [{first: second, second: first}.get(each, each) for each in numbers]
            # Sensors follow their channels if the file places them, or if some are left out.
            follow = recording.positions is not None or len(numbers) < tuning.all_sensors
            remedy = "exchange their positions" if follow else f"pass {option('channels', order)}"
            return f"it would with channels {first} and {second} (from 0) exchanged; {remedy}"
        if fault.kind == "incoherent":
            crossing = tuning.geometry.crossing_time(tuning.speed) * (recording.sample_rate or 0)
            cause = cause_of_incoherence(self._channels.opening, sensor, crossing)
        else:
            compared = [each for block in self._kept if (each := block.compared(sensor))]
            cause = cause_of(compared) if compared else "is reversed"
        return f"channel {numbers[sensor]} (from 0) {cause}; {leaving_out(tuning, [sensor])}"

    def _wavefront_finding(self, fault: Fault, is_poor: bool) -> str | None:
        """A wavefront that is curved, or crosses the array at another speed, if that matters."""
        values, errors = [], []
        for block in self._kept:
            if (fit := block.diagnosis.fits.get(fault)) is not None:
                gaps = wrap_azimuth(block.directions[:, :1] - fit.directions[:, 0]).abs()
                errors.append(float(gaps.amin(-1).max()) if len(gaps) else math.inf)
                values.append(float(fit.directions[:, -1].max()))
        value, is_misled = statistics.median(values), statistics.median(errors) > _MISLED_DEGREES
        tuning = self._kept[-1].tuning
        if fault.kind == "near":
            # Talkers are often near, and the search for sound is not split by that.
            if not (is_misled or (is_poor and not tuning.front_end.sound)):
                return None
            unit = "" if tuning.geometry.in_metres else f", with {option('array')} in metres"
            return (
                f"the wavefront is curved, as from a near source; pass {option('distance')}{unit}"
            )
        if value < _AT_ONCE:
            return (
                "the signal reaches all channels at once, as electrical pickup does; for a source "
                f"overhead, pass {option('elevation', True)}"
            )
        if not is_misled and (value < 1 or not is_poor):
            return None
        may_be_above = value < 1 and not tuning.options.get("elevation")
        above = f", or pass {option('elevation', True)} for a source above the array" * may_be_above
        return (
            f"the delays are {value:.2g} times those expected; check {option('array')}, "
            f"{option('frequency')} and {option('speed')}{above}"
        )


def _rivals_finding(suspects: list[tuple[int, ...]], tuning: Tuning) -> str:
    numbers = numbers_of(tuning.recording)
    faults = [
        " and ".join(map(str, sorted(numbers[sensor] for sensor in each)))
        + " (from 0)" * (index == 0)
        + (" exchanged" if len(each) > 1 else " left out")
        for index, each in enumerate(suspects)
    ]
    return (
        f"it would with channel{'s' * (len(suspects[0]) > 1)} {', or '.join(faults)}; these data "
        f"cannot tell which (see {option('channels')})"
    )
