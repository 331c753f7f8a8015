"""Measured scenes for `trust.py`, each in the split that it belongs to.

Where the truth is uncertain, a scene says so:

| recording | truth | slack | further sources allowed |
| --- | --- | --- | --- |
| speech | the authors' labels, placed by hand | 5° | none |
| rooms | about −70°, placed by hand, in an inferred frame | 10° | none |
| empty rooms | no talker, but the noise may have a direction | | one |
| office | the loudspeaker, seen from the microphones | 2 cm, or a tenth of the angle | none |
| sphere, KEMAR, rail, radar | the authors' angles | 1°, 2°, 1°, 0.5° | none |
| fish | the authors' own estimates | 0.2 m | none |
| infrasound | another program's estimates; between arrivals, as an empty room | 3° | none |
| LOFAR | the three brightest sources, from an ephemeris | 1° | any: the faint sky |
| radar frame | Bartlett's peak, which is no truth | 2° | any: the clutter |
"""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import room_scenes
import soundfile
from numpy.random import Generator
from scipy.io import loadmat
from scipy.signal import fftconvolve, resample_poly
from trust_scenes import AIR, RATE, SOUND_SPEED, Row, Scene, layout

from gcb_torch.io import open_recording

# Each file's talkers or tones, and whether it may be tuned on.
WAVS = {
    "speech/one_talker_150cm": ([180], True),
    "speech/two_talkers_50cm": ([180, 225], True),
    "speech/two_talkers_150cm": ([180, 225], False),
    "speech/three_talkers_150cm": ([180, 225, 270], False),
    "rooms/hall_talker": ([-70], True),
    "rooms/hall_talker_10m": ([-70], False),
    "rooms/indoor_tone": ([-70], True),
    "rooms/outdoor_tone": ([-70], False),
    "rooms/hall_empty": ([], True),
    "rooms/outdoor_empty": ([], False),
    "rooms/hall_ventilation": ([], False),
}
# Microphones of the office's line, which are 3 cm apart, counted from a random first one.
# Every other one is about 0.4 samples early. That is left in, though a pair cannot detect it.
SUBSETS = {
    "2 over 9 cm": [0, 3],
    "2 over 12 cm": [0, 4],
    "4 over 9 cm": [0, 1, 2, 3],
    "4 over 18 cm": [0, 1, 4, 6],
    "8 over 21 cm": list(range(8)),
}


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def _speech(rng: Generator, responses: np.ndarray) -> np.ndarray:
    """2.5 s of talkers through `(K, N, taps)` responses, within 6 dB, and noise 30 dB down."""
    voices, sentences = rng.permutation(room_scenes.VOICES), rng.permutation(room_scenes.SENTENCES)
    samples = 0.03 * rng.standard_normal((responses.shape[1], int(2.5 * RATE)))
    for response, voice, sentence in zip(responses, voices, sentences, strict=False):
        dry = np.pad(room_scenes.utterance(str(voice), str(sentence)), (rng.integers(4000), RATE))
        wet = fftconvolve(response, dry[None], axes=1)[:, : samples.shape[1]]
        samples += wet / wet.std() * 10 ** (rng.uniform(-3, 3) / 20)
    return samples


def _rooms(folder: Path, tune: bool) -> Iterator[Row]:
    """Each file whole, and each half of it."""
    for name, (truth, tuned_on) in WAVS.items():
        if tuned_on == tune:
            samples, rate = soundfile.read(folder / f"{name}.wav")
            scene = partial(
                Scene,
                positions=_table((folder / name).parent / "microphones.csv"),
                truth=truth,
                options={"sample_rate": rate, "speed": SOUND_SPEED},
                slack=5 if name.startswith("speech") else 10,
                unlabelled=0 if truth else 1,
                warning_due=name == "rooms/indoor_tone",  # its echoes may leave no true peak
            )
            yield Row(name, scenes=[scene(x.T) for x in (samples, *np.array_split(samples, 2))])


def _office_scene(
    rng: Generator, office: dict[str, np.ndarray], groups: list[list[int]], subset: list[int]
) -> Scene:
    """One of the groups of loudspeakers, at least 20° apart as the microphones see them."""
    while True:
        speakers = groups[rng.integers(len(groups))]
        microphones = rng.integers(32 - subset[-1]) + np.array(subset)
        places = office["microphones"][microphones]
        x, y = (office["sources"][speakers] - places.mean(0)).T
        truth = np.degrees(np.arctan2(y, x))
        if (np.diff(np.sort(truth)) >= 20).all():
            samples = _speech(rng, office["responses"][np.ix_(speakers, microphones)])
            # The direct sound's delays imply angles that are up to a tenth wider than the labels.
            slack = np.maximum(np.degrees(0.02 / np.hypot(x, y)), 0.1 * abs(truth)).max()
            return Scene(samples, places, truth, AIR, slack=slack)


def _office(folder: Path, tune: bool) -> Iterator[Row]:
    """The two loudspeakers that are held out stand in line, so each is paired with another."""
    office = dict(np.load(folder / "office_responses.npz"))
    singles = [[0], [2], [4]] if tune else [[1], [3]]
    pairs = [[0, 2], [0, 4], [2, 4]] if tune else [[1, 0], [1, 2], [3, 0], [3, 2]]
    talkers = {"one talker": singles, "two talkers": pairs}
    for (who, groups), (name, subset) in itertools.product(talkers.items(), SUBSETS.items()):
        if len(groups[0]) < len(subset):
            draw = partial(_office_scene, office=office, groups=groups, subset=subset)
            yield Row(f"office, {who}, {name}", draw, 15)


def _rail(folder: Path, tune: bool) -> Iterator[Row]:
    rail = np.load(folder / "rfid_rail.npz")
    blocks, azimuths = (rail[key][0 if tune else 1 :: 2] for key in ("snapshots", "azimuths"))
    spec = f"ula:2:{rail['spacing']}"
    unambiguous = {"sector": (-17.5, 17.5)}
    scene = partial(Scene, positions=layout(spec), options=unambiguous, spec=spec, slack=1)
    alone = [scene(block, truth=[truth]) for block, truth in zip(blocks, azimuths, strict=True)]
    yield Row("rfid_rail, each block alone", scenes=alone)
    together = [scene(blocks, truth=[truth], block=i) for i, truth in enumerate(azimuths)]
    yield Row("rfid_rail, in blocks", scenes=together)


def _infrasound(folder: Path, tune: bool) -> Iterator[Row]:
    recording = open_recording(sorted((folder / "infrasound").glob("*.SAC")))
    samples, places = recording.read().numpy(), recording.positions.numpy()
    options = {"sample_rate": 100, "band": (1, 5), "speeds": (250, 700)}

    def spans(seconds: range, bearings: list[float]) -> list[Scene]:
        known = {"truth": 90 - np.array(bearings), "slack": 3, "unlabelled": 0 if bearings else 1}
        parts = [samples[:, 100 * start :][:, :1000] for start in seconds]
        return [Scene(part, places, options=options, **known) for part in parts]

    if tune:
        yield Row("infrasound, first arrival", scenes=spans(range(418, 423, 2), [318.2]))
        yield Row("infrasound, noise", scenes=spans(range(100, 400, 30), []))
    else:
        yield Row("infrasound, second arrival", scenes=spans(range(660, 720, 10), [251]))


def _radar_frame(folder: Path) -> Row:
    bins = np.fft.fft(np.load(folder / "radar_frame.npy")).T
    scene = partial(Scene, positions=layout("ula:8"), spec="ula:8", slack=2, unlabelled=7)
    return Row(
        "radar_frame", scenes=[scene(bins[107], truth=[-2.3]), scene(bins[60], truth=[-6.7])]
    )


def _radar(folder: Path) -> Row:
    """The whole line, and each half and quarter of it."""
    snapshot = loadmat(folder / "radar_two_reflectors.mat")["bv_final"].conj().T
    parts = [part for count in (1, 2, 4) for part in np.array_split(snapshot, count)]
    specs = [f"ula:{len(part)}" for part in parts]
    scenes = [
        Scene(part, layout(spec), [0, 7], spec=spec, slack=0.5)
        for part, spec in zip(parts, specs, strict=True)
    ]
    return Row("radar_two_reflectors", scenes=scenes)


def _sphere(folder: Path) -> Row:
    """All microphones, and every other one. They are given as free, so a warning is fair."""
    data = np.load(folder / "sphere_pulses.npz")
    options = {"sample_rate": int(data["sample_rate"]), "speed": SOUND_SPEED}
    scene = partial(Scene, truth=[45, 15, -15, -45], options=options, slack=1, warning_due=True)
    subsets = (slice(None), slice(0, None, 2), slice(1, None, 2))
    scenes = [scene(data["samples"][each], data["positions"][each]) for each in subsets]
    return Row("sphere_pulses", scenes=scenes)


def _lofar(folder: Path) -> Row:
    """With its dead antenna, which deserves a warning, and without it."""
    covariance = np.load(folder / "lofar_covariance.npy")
    places = _table(folder / "lofar_antennas.csv")
    scene = partial(
        Scene,
        truth=[[150.01, 68.95], [154.00, 32.65], [-7.63, 35.16]],
        options={"frequency": 68359375, "speed": 299792458, "elevation": True, "step": 2},
        slack=1,
        unlabelled=len(places),
    )
    live = np.arange(len(places)) != 46
    without = scene(covariance[np.ix_(live, live)], places[live])
    return Row("lofar", scenes=[scene(covariance, places, warning_due=True), without])


def _fish(folder: Path) -> Row:
    """Each grunt, with 0.1 s to each side. The fish is as near as the frame is wide."""
    data = np.load(folder / "fish.npz")
    rate, places, scenes = int(data["sample_rate"]), data["positions"], []
    options = {"sample_rate": rate, "speed": 1484, "band": (50, 1000)}
    options |= {"elevation": True, "distance": (0.5, 5)}
    for (start, end), source in zip(data["times"], data["sources"], strict=True):
        x, y, z = offset = source - places.mean(0)
        truth = np.degrees([[np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]])
        samples = data["samples"][:, int((start - 0.1) * rate) : int((end + 0.1) * rate)]
        slack = np.degrees(0.2 / np.linalg.norm(offset))
        scenes.append(Scene(samples, places, truth, options, slack=slack))
    return Row("fish", scenes=scenes)


def _kemar(folder: Path) -> Row:
    """The manifold is the front half of the horizon. Talkers are 10° above or below it."""
    with h5py.File(folder / "kemar.sofa") as sofa:
        responses = resample_poly(sofa["Data.IR"][:], RATE, 44100, axis=-1)
        azimuths, elevations, _ = sofa["SourcePosition"][:].T
    azimuths = (azimuths + 180) % 360 - 180
    front = np.flatnonzero((elevations == 0) & (abs(azimuths) <= 90))
    front = front[np.argsort(azimuths[front])]
    table = {
        "responses": np.fft.rfft(responses[front], 512).T,
        "frequencies": np.fft.rfftfreq(512, 1 / RATE),
        "azimuths": azimuths[front],
    }

    def draw(rng: Generator) -> Scene:
        place = rng.choice(np.flatnonzero((abs(elevations) == 10) & (abs(azimuths) <= 60)), 1)
        samples = _speech(rng, responses[place])
        return Scene(samples, None, azimuths[place], AIR, table=table, slack=2)

    return Row("kemar", draw, 15)


def measured_rows(folder: Path, tune: bool) -> list[Row]:
    """The rows that may be tuned on, or those that are only reported."""
    divided = [row for rows in (_rooms, _office, _rail, _infrasound) for row in rows(folder, tune)]
    whole = (_radar_frame, _sphere) if tune else (_radar, _lofar, _fish, _kemar)
    return divided + [row(folder) for row in whole]
