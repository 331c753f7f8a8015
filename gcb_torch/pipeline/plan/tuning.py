"""What holds for the blocks at one carrier and in one band: front end, array, gains and grid."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..._utils.messages import log, option
from ...geometry.arrays import SensorArray
from ...geometry.near_field import NearFieldArray
from ...geometry.slowness import SlownessArray
from ...readers.feeds import ENDLESS
from ...readers.recording import SPEEDS, Recording
from ..front_ends.base import FrontEnd, opening_length
from ..front_ends.choice import choose_front_end
from ..front_ends.radio import signals_front_end
from ..options import Options, Range
from .blocks import Blocks
from .gains import plan_gains
from .geometry import Geometry, own_geometry
from .method import Estimators, Method, method_of
from .noise import Noise, plan_noise
from .notes import describe_array, describe_recording
from .outside import wider_search


@dataclass(frozen=True)
class Tuning:
    """Some blocks of a recording, and all that their stages need to know.

    Attributes:
        options: the job's.
        recording: with the carrier, positions and heading of these blocks.
        blocks: where they lie.
        geometry: the sensors in use.
        all_sensors: how many the array has, with those whose channels are left out.
        speed: of the waves in m/s, or the slowest that is searched.
        front_end: how a block becomes covariances.
        method: None for a job that wants covariances alone.
        noise_recording: the noise alone, if it was given.
    """

    options: Options
    recording: Recording
    blocks: Blocks
    geometry: Geometry
    all_sensors: int
    speed: float | None
    front_end: FrontEnd
    method: Method | None = None
    noise_recording: Recording | None = None

    @classmethod
    def of(
        cls, options: Options, file: Recording, geometry: Geometry | None, blocks: Blocks
    ) -> "Tuning":
        """For these blocks of a file, which places the sensors if there is no `geometry`."""
        recording = file.during(blocks.start, blocks.stop)
        describe_recording(recording)
        used = geometry = geometry or own_geometry(recording)
        # With fewer channels than sensors, each channel that is left out takes its sensor along.
        if recording.channels and len(recording.channels) != geometry.num_sensors:
            used = geometry.select(recording.channels)
            log.info("using %d of the array's %d sensors", used.num_sensors, geometry.num_sensors)
        speeds = options.get("speeds")
        speed = speeds[0] if speeds is not None else options.get("speed")
        speed = recording.speed if speed is None and used.in_metres else speed
        assert not isinstance(speed, str)
        # The frames for a stream with no known end are those of a block as long as its opening.
        length = blocks.length if blocks.length < ENDLESS // 2 else opening_length(recording)
        if options.get("signals"):
            front_end = signals_front_end(recording, length, options.get("robust", False))
        else:
            front_end = _front_end(options, used, speed, recording, options.get("band"), length)
        return cls(options, recording, blocks, used, geometry.num_sensors, speed, front_end)

    def front_end_for(self, other: Recording, band: Range | None) -> FrontEnd:
        """The front end for all of another recording from these sensors."""
        return _front_end(self.options, self.geometry, self.speed, other, band, other.length)

    @property
    def is_wideband(self) -> bool:
        """Whether a block has several covariances that are solved together."""
        return isinstance(self.front_end.frequency, Tensor)

    @cached_property
    def array(self) -> SensorArray:
        """The array at the front end's frequencies, with any distances or speeds to search."""
        array = _searching(self.geometry, self.front_end.frequency, self.speed, self.options)
        media = {} if self.options.keys() & {"speed", "speeds"} else SPEEDS
        assumed = [
            f"the speed of {medium}, {speed:.9g} m/s (see {option('speed')})"
            for medium, speed in media.items()
            if speed == self.speed
        ]
        if self.method and not (self.front_end.sound or "calibration_error" in self.options):
            assumed += [f"an ordinary real array (see {option('calibration_error')})"]
        describe_array(array, self.geometry, assumed)
        return array

    def array_at(self, frequency: float) -> SensorArray:
        """The array at another frequency of the capture. One in wavelengths is so at the centre."""
        geometry, speed = self.geometry, self.speed
        if geometry.is_plain and not geometry.in_metres:
            geometry = dataclasses.replace(geometry, in_metres=True)
            speed = self.recording.frequency
        return _searching(geometry, frequency, speed, self.options)

    @cached_property
    def gains(self) -> Tensor | None:
        """Those of the channels, if they are known."""
        return plan_gains(self)

    @cached_property
    def noise(self) -> Noise | None:
        """The noise's covariance, if it was given."""
        return plan_noise(self)

    @cached_property
    def estimators(self) -> Estimators:
        """The method's, for this array."""
        return self.estimators_for(self.array)

    def estimators_for(self, array: SensorArray) -> Estimators:
        """The method's, for the array at any frequency."""
        assert self.method is not None
        method = self.method
        if self.noise is not None:
            method = dataclasses.replace(method, weighting=self.noise.weighting.to(method.device))
        estimators = Estimators.of(method, array)
        return dataclasses.replace(estimators, wider=wider_search(estimators))

    @cached_property
    def heading(self) -> float | None:
        """The compass bearing of the array's +x axis, if bearings are wanted."""
        options, geometry, recording = self.options, self.geometry, self.recording
        if "heading" in options or not options.get("compass"):
            return options.get("heading")
        if geometry.heading is not None:
            return geometry.heading
        # SigMF gives the array's own heading; that of seismic data is only its coordinates'.
        if recording.heading is not None and recording.start_time is None:
            log.info(f"taking the file's heading as that of the +x axis (see {option('heading')})")
            return recording.heading
        facing = "east, and +y north" if geometry.surveyed else "north"
        log.info(f"assuming that the array's +x axis points {facing} (see {option('heading')})")
        return 90.0 if geometry.surveyed else 0.0

    def settled(self) -> "Tuning":
        """This tuning, once all its notes are logged and all its refusals are raised."""
        for name in ("array", "gains", *(("heading", "estimators") if self.method else ())):
            getattr(self, name)
        return self


def _front_end(
    options: Options,
    geometry: Geometry,
    speed: float | None,
    recording: Recording,
    band: Range | None,
    length: int,
) -> FrontEnd:
    crossing, because = geometry.crossing_time(speed), _narrowband_because(geometry, options)
    return choose_front_end(
        recording, length, band, crossing, because, options.get("robust", False)
    )


def _searching(
    geometry: Geometry, frequency: float | Tensor | None, speed: float | None, options: Options
) -> SensorArray:
    distance, speeds = options.get("distance"), options.get("speeds")
    if distance is None and speeds is None:
        return geometry.array(frequency, speed)
    if not (geometry.in_metres and geometry.is_plain):
        raise ValueError(
            f"{option('speeds' if distance is None else 'distance')} needs {option('array')} as "
            "positions in metres, as in ula:8:42mm"
        )
    wavelength = geometry.array(frequency, speed).wavelength
    if distance is not None:
        return NearFieldArray(geometry.positions, wavelength, distances=distance)
    assert speeds is not None
    return SlownessArray(geometry.positions, speeds[0] / wavelength, speeds=speeds)


def _narrowband_because(geometry: Geometry, options: Options) -> str | None:
    """What keeps wide IQ from being cut into subbands, if anything does."""
    if geometry.given is not None or "model" in options:
        return "the array's response is for one frequency"
    if geometry.manifold is not None:
        return None if len(geometry.manifold.responses) > 1 else "the manifold has one frequency"
    if not geometry.in_metres:
        return f"{option('array')} is in wavelengths, not metres"
    if (count := options.get("count", "greedy")) != "greedy":
        return f"{option('count', count)} needs that"
    if not method_of(options).wideband:
        return f"{option('method', options.get('method'))} needs that"
    return None
