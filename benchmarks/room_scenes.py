"""Seeded reverberant rooms with synthetic talkers, for `rooms.py` and for fitting.

Needs pyroomacoustics. The published figures use the `flite` speech synthesiser, which must be on
the path (`apt install flite`). The tests use `babble`, which needs nothing.
"""

import functools
import shutil
import subprocess
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from scipy.io import wavfile
from scipy.signal import lfilter
from scipy.signal.windows import tukey

SAMPLE_RATE = 16000
SECONDS = 4
MIN_SEPARATION = 30.0
VOICES = ("slt", "rms", "awb", "kal16")
SENTENCES = (
    "The ferry leaves at six, so please bring your tickets to the gate.",
    "Nobody knew why the old clock in the kitchen had stopped again.",
    "She measured the shelf twice and still cut the board too short.",
    "A cold wind from the north should reach the coast by Thursday.",
    "Could you move the blue van before the delivery arrives?",
    "We found seven small mushrooms growing under the garden bench.",
    "His first answer was wrong, but the second one won the prize.",
    "Turn left after the bridge and follow the river for a mile.",
)


def _circle(count: int, radius: float) -> np.ndarray:
    turn = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(turn), np.sin(turn), np.zeros(count)], axis=1)


ARRAYS = {
    "circle of 4, 56 mm": _circle(4, 0.028),
    "circle of 4, 82 mm": _circle(4, 0.041),
    "circle of 6, 93 mm": _circle(6, 0.0465),
    "circle of 8, 200 mm": _circle(8, 0.1),
    "tetrahedron, 84 mm": 0.0242 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]]),
    "irregular 5, 130 mm": np.array(
        [[0, 0, 0], [62, 8, 0], [-21, 55, 0], [-66, -19, 0], [14, -41, 0]]
    )
    / 1000,
    "hexagon and centre, 86 mm": np.vstack([_circle(6, 0.043), np.zeros((1, 3))]),
}


@dataclass(frozen=True)
class Room:
    """A recording `(N, samples)`, positions `(N, 3)` in metres, and true angles `(K, 2)`."""

    samples: np.ndarray
    positions: np.ndarray
    angles: np.ndarray
    array: str
    rt60: float
    snr_db: float


@functools.cache
def utterance(voice: str, sentence: str) -> np.ndarray:
    if shutil.which("flite") is None:
        raise OSError("the talkers need the flite synthesiser: apt install flite")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        subprocess.run(["flite", "-voice", voice, "-t", sentence, "-o", path], check=True)
        speech = wavfile.read(path)[1].astype(float)
    return speech / speech.std()


def babble(voice: str, sentence: str) -> np.ndarray:
    """About three seconds of speech-like sound of unit power, the same for the same arguments.

    Each syllable is a train of pulses of gliding pitch through three formants. Some open with a
    hiss, and a short pause follows each.
    """
    rng = np.random.default_rng(zlib.crc32(f"{voice} {sentence}".encode()))
    pitch, parts = rng.uniform(90, 220), []
    for _ in range(13):
        length = int(rng.uniform(0.08, 0.22) * SAMPLE_RATE)
        cycles = np.linspace(*(pitch * rng.uniform(0.85, 1.15, 2)), length).cumsum() / SAMPLE_RATE
        pulses = np.diff(np.floor(cycles), prepend=0)
        vowel = np.zeros(length)
        for formant, level in zip(
            rng.uniform([300, 900, 2300], [800, 2200, 3400]), (1, 0.5, 0.25), strict=True
        ):
            pole = np.exp((-150 + 2j * formant) * np.pi / SAMPLE_RATE)
            vowel += level * lfilter([1], [1, -pole], pulses).imag
        hiss = 0.1 * np.diff(rng.standard_normal(rng.choice([2, 800])))
        pause = np.zeros(int(rng.uniform(0.02, 0.1) * SAMPLE_RATE))
        parts += [hiss, rng.uniform(0.5, 1) * tukey(length, 0.3) * vowel / vowel.std(), pause]
    speech = np.concatenate(parts)
    return speech / speech.std()


def _directions(rng: np.random.Generator, count: int) -> np.ndarray:
    """Half the groups stand on one side of the array, where they are harder to tell apart."""
    span = rng.choice([140.0, 360.0])
    while True:
        azimuth = rng.uniform(0, span, count)
        gaps = np.abs((azimuth[:, None] - azimuth + 180) % 360 - 180) + 360 * np.eye(count)
        if gaps.min() >= MIN_SEPARATION:
            azimuth = (azimuth + rng.uniform(0, 360)) % 360 - 180
            return np.stack([azimuth, rng.uniform(0, 55, count)], axis=1)


def diffuse_noise(rng: np.random.Generator, positions: np.ndarray, length: int) -> np.ndarray:
    """`(N, length)` pink noise of unit power that comes equally from all directions."""
    frequencies = np.fft.rfftfreq(length, 1 / SAMPLE_RATE)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    values, vectors = np.linalg.eigh(np.sinc(2 * frequencies[:, None, None] * distances / 343))
    white = np.fft.rfft(rng.standard_normal((len(positions), length)))
    spectra = np.einsum("fij,jf->if", vectors * np.sqrt(values.clip(0))[:, None], white)
    noise = np.fft.irfft(spectra * (frequencies > 80) / np.sqrt(np.maximum(frequencies, 100)))
    return noise / noise.std()


def _machine(rng: np.random.Generator, kind: str) -> np.ndarray:
    """A steady sound of unit power: a fan's sloping noise, or a hum of a few harmonics."""
    length = SECONDS * SAMPLE_RATE
    if kind == "fan":
        slope = np.hypot(1, np.fft.rfftfreq(length, 1 / SAMPLE_RATE) / rng.uniform(500, 4000))
        sound = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) / slope)
    else:
        phase = 2 * np.pi * rng.uniform(400, 1200) * np.arange(length) / SAMPLE_RATE
        sound = sum(np.sin(k * phase + rng.uniform(0, 7)) / k for k in range(1, 6))
    return sound / sound.std()


def simulate_room(
    seed: int,
    *,
    machine: str | None = None,
    rough: bool = False,
    array: np.ndarray | None = None,
    nearness: float = 1.0,
    directness: float = 1.0,
    speak: Callable[[str, str], np.ndarray] = utterance,
) -> Room:
    """The room of this seed; consecutive seeds cycle through the arrays and 1 to 3 sources.

    A `machine`, "fan" or "hum", takes the first talker's place. A `rough` room has diffuse noise
    in place of most of the white noise, and microphones that are about 1 mm and 1 dB off. The
    `(N, 3)` positions of an `array` replace those of the seed. Distances are divided by
    `nearness`. The direct path is multiplied by `directness`, which is below 1 for talkers who face
    away. `speak(voice, sentence)` gives a talker's sound.
    """
    rng, other = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    name = list(ARRAYS)[seed % len(ARRAYS)]
    name, positions = (name, ARRAYS[name]) if array is None else ("another", array)
    angles = _directions(rng, 1 + seed % 3)
    size = rng.uniform([4, 4, 2.6], [9, 7, 3.5])
    rt60, snr_db = rng.uniform(0.2, 0.7), rng.uniform(0, 25)
    absorption, order = pra.inverse_sabine(rt60, size)
    room = pra.ShoeBox(
        size,
        fs=SAMPLE_RATE,
        materials=pra.Material(absorption),
        max_order=min(order, 24),
    )
    centre = rng.uniform([1.3, 1.3, 0.7], [size[0] - 1.3, size[1] - 1.3, 1.2])
    microphones = positions + rough * other.normal(0, 0.0007, positions.shape)
    room.add_microphone_array((centre + microphones).T)
    voices, sentences = rng.permutation(VOICES), rng.permutation(SENTENCES)
    reach = rng.uniform(0.6, 2.2) / nearness
    for (azimuth, elevation), voice, sentence in zip(
        np.radians(angles), voices, sentences, strict=False
    ):
        toward = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
        to_wall = (np.where(toward > 0, size - 0.3, 0.3) - centre) / toward
        distance = min(reach * rng.uniform(0.8, 1.25), to_wall.min())
        speech = speak(str(voice), str(sentence)) * 10 ** (rng.uniform(-3, 3) / 20)
        delay = rng.uniform(0, 0.6)
        if machine and not room.sources:
            speech, delay = _machine(other, machine) * speech.std(), 0
        room.add_source(centre + distance * toward, signal=speech, delay=delay)
    room.image_source_model()
    for source in room.sources:
        source.damping[:, source.orders == 0] *= directness
    room.simulate()
    samples = np.zeros((len(positions), SECONDS * SAMPLE_RATE))
    heard = room.mic_array.signals[:, : samples.shape[1]]
    samples[:, : heard.shape[1]] = heard / heard.std()
    noise = rng.standard_normal(samples.shape)
    if rough:
        noise = 0.1 * noise + diffuse_noise(other, microphones, samples.shape[1])
    samples += noise * 10 ** (-snr_db / 20)
    samples *= 10 ** (rng.normal(0, 1.0 if rough else 0.5, (len(samples), 1)) / 20)
    return Room(samples.astype(np.float32), positions, angles, name, rt60, snr_db)


def empty_room(rng: np.random.Generator, positions: np.ndarray, length: int) -> np.ndarray:
    """Diffuse noise that may swell and fade, and white noise, at imperfect microphones."""
    noise = diffuse_noise(rng, positions + rng.normal(0, 7e-4, positions.shape), length)
    noise *= 1 + rng.choice([0, 0.9]) * np.sin(np.arange(length) / rng.uniform(300, 1500))
    noise += rng.choice([0.01, 0.03, 0.3, 3]) * rng.standard_normal(noise.shape)
    return noise * 10 ** (rng.normal(0, 0.7, (len(noise), 1)) / 20)


def _gusts(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Bursts of sloping noise that each microphone has to itself, as wind and handling cause."""
    slope = np.hypot(1, np.fft.rfftfreq(shape[1], 1 / SAMPLE_RATE) / rng.uniform(200, 3000))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) / slope)
    levels = rng.normal(-0.7, 1, 3 + int(shape[1] / rng.uniform(500, 3000))).clip(0)
    places = np.linspace(0, len(levels) - 1, shape[1])
    return noise / noise.std() * np.interp(places, np.arange(len(levels)), levels)


def varied_room(seed: int) -> Room:
    """A room for fitting: with other arrays and lengths, a fan, wind, or nobody at all.

    Its angles are those of the talkers alone.
    """
    rng = np.random.default_rng([seed, 2])
    array = None
    if rng.random() < 0.25:
        radius = np.exp(rng.uniform(np.log(0.025), np.log(0.15)))
        array = _circle(rng.choice([3, 4, 4, 5, 6, 8, 12]), radius)
        array[:, :2] += rng.choice([0, 0.2]) * radius * rng.standard_normal((len(array), 2))
    machine = "fan" if seed % 10 == 0 else None
    room = simulate_room(seed, machine=machine, rough=rng.random() < 0.4, array=array)
    samples, room = room.samples, replace(room, angles=room.angles[bool(machine) :])
    if rng.random() < 0.1:
        samples = empty_room(rng, room.positions, rng.choice([4000, 8000, 16000, 64000]))
        room = replace(room, angles=room.angles[:0])
    elif rng.random() < 0.35:
        seconds = rng.uniform(2, 3.2) if len(room.angles) > 1 else rng.uniform(0.5, 2.5)
        samples = samples[:, int(0.6 * SAMPLE_RATE) :][:, : 2 * int(seconds * SAMPLE_RATE / 2)]
    if rng.random() < 0.15:
        samples = samples + rng.uniform(0.2, 2) * samples.std() * _gusts(rng, samples.shape)
    if rng.random() < 0.5:
        samples = _housed(rng, samples, 0.15)
    return replace(room, samples=samples.astype(np.float32))


def _housed(rng: np.random.Generator, samples: np.ndarray, most: float) -> np.ndarray:
    """With errors of gain and phase that grow with the frequency, as a housing causes."""
    turns = np.fft.rfftfreq(samples.shape[1], 4000 / SAMPLE_RATE)
    shapes = turns * np.array([np.ones_like(turns), np.cos(3 * turns), np.sin(3 * turns)])
    errors = rng.normal(0, rng.uniform(0.03, most), (len(samples), 3, 2)) @ [0.5, 1j]
    return np.fft.irfft(np.fft.rfft(samples) * np.exp(errors @ shapes))


def line_room(seed: int) -> Room:
    """A room for fitting: a line of 2 to 8 microphones, with talkers who may be near or face away.

    Its angles are those from the line's broadside.
    """
    rng = np.random.default_rng([seed, 4])
    count = rng.integers(2, 9)
    line = np.outer(np.arange(count) - (count - 1) / 2, [0, 1, 0])
    line = line * rng.uniform(0.025, min(0.16, 0.4 / count))
    room = simulate_room(
        seed,
        rough=rng.random() < 0.3,
        array=line + rng.normal(0, rng.uniform(0, 0.003), line.shape),
        nearness=rng.uniform(1, 3),
        directness=min(rng.uniform(0.25, 1.5), 1),
    )
    azimuth, elevation = np.radians(room.angles).T
    angles = np.outer(np.degrees(np.arcsin(np.sin(azimuth) * np.cos(elevation))), [1, 0])
    samples = _housed(rng, room.samples, 0.15).astype(np.float32)
    return replace(room, samples=samples, positions=line, angles=angles)


def _plane_wave(sound: np.ndarray, angles: np.ndarray, positions: np.ndarray) -> np.ndarray:
    azimuth, elevation = np.radians(angles)
    toward = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    turns = np.outer(positions @ toward / 343, np.fft.rfftfreq(len(sound), 1 / SAMPLE_RATE))
    return np.fft.irfft(np.fft.rfft(sound) * np.exp(2j * np.pi * turns))


def open_air(seed: int) -> Room:
    """A scene for fitting, with no reverberation: talkers or pulses, by a wall or a machine.

    Its angles are those of the talkers or pulses alone.
    """
    rng = np.random.default_rng([seed, 5])
    positions = list(ARRAYS.values())[seed % len(ARRAYS)]
    angles, is_speech = _directions(rng, rng.choice([1, 1, 2, 3, 4])), rng.random() < 0.5
    if is_speech:
        length, angles = 2 * SAMPLE_RATE, angles[:3]
        spoken = map(utterance, rng.permutation(VOICES), rng.permutation(SENTENCES))
        sounds = [np.roll(np.resize(each, length), rng.integers(length)) for each in spoken]
    else:
        if rng.random() < 0.4:
            points = rng.standard_normal((rng.integers(8, 25), 3))
            positions = rng.uniform(0.04, 0.1) * points / np.linalg.norm(points, axis=1)[:, None]
        gap = 2 * int(2 ** rng.uniform(8, 11))
        length = gap * (len(angles) + rng.choice([1, 1, 8]))
        since = np.arange(length) - gap * (np.arange(4)[:, None] + rng.uniform(0.3, 0.7))
        ringing = np.sin(since * rng.uniform(0.2, 2)) * (rng.random() < 0.3)
        sounds = ringing if ringing.any() else rng.standard_normal(since.shape)
        sounds = sounds * (since > 0) * np.exp(-abs(since) / 2 ** rng.uniform(1, 7))
    sounds = [each / sounds[0].std() * 10 ** rng.uniform(-0.2, 0.2) for each in sounds]
    samples = sum(map(_plane_wave, sounds, angles, [positions] * len(angles)))
    if rng.random() < 0.4:
        for sound, (azimuth, elevation) in zip(sounds, angles, strict=False):
            echo = rng.uniform(0.2, 0.7) * np.roll(sound, int(2 ** rng.uniform(2, 8.5)))
            samples += _plane_wave(echo, [azimuth + rng.uniform(40, 320), elevation], positions)
    if is_speech and rng.random() < 0.4:
        machine = _machine(rng, rng.choice(["fan", "hum"]))[:length] * 10 ** rng.uniform(-0.5, 0.6)
        samples += _plane_wave(machine, angles[0] + [rng.uniform(40, 320), 0], positions)
    if rng.random() < 0.6:
        samples = _housed(rng, samples, 0.1 if len(positions) < 8 else 0.5)
    snr_db = rng.uniform(0, 50)
    samples += rng.standard_normal(samples.shape) * 10 ** (-snr_db / 20)
    return Room(samples.astype(np.float32), positions, angles, "another", 0.0, snr_db)


def troubled_air(seed: int) -> Room:
    """A scene for fitting: a machine with its echoes, or wind, and one talker or none."""
    rng, length = np.random.default_rng([seed, 6]), 2 * SAMPLE_RATE
    positions, angles = list(ARRAYS.values())[seed % len(ARRAYS)], _directions(rng, 4)
    if rng.random() < 0.4:
        samples = np.vstack([_gusts(rng, (1, length)) for _ in positions])
    else:
        machine = _machine(rng, rng.choice(["fan", "fan", "hum"]))[:length]
        samples = _plane_wave(machine, angles[1], positions)
        for direction in angles[2 : rng.integers(3, 5)]:
            echo = rng.uniform(0.2, 0.7) * np.roll(machine, int(2 ** rng.uniform(2, 7)))
            samples += _plane_wave(echo, direction, positions)
    angles = angles[: rng.integers(2)]
    for direction in angles:
        speech = np.resize(utterance(rng.choice(VOICES), rng.choice(SENTENCES)), length)
        samples += _plane_wave(speech, direction, positions) * 10 ** rng.uniform(-0.6, 0.3)
    snr_db = rng.uniform(10, 40)
    samples += rng.standard_normal(samples.shape) * 10 ** (-snr_db / 20)
    return Room(samples.astype(np.float32), positions, angles, "another", 0.0, snr_db)
