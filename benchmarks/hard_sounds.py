"""Simulated sound that is easily miscounted, as scenes of `trust.py`, for `audio_ablation.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import room_scenes
from numpy.random import Generator
from room_scenes import ARRAYS, SENTENCES, VOICES, diffuse_noise, empty_room, utterance
from scipy.signal import fftconvolve
from trust_scenes import AIR, RATE, SOUND_SPEED, SQUARE, Row, Scene, layout, towards


def _mixed(sound: np.ndarray, late: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`(N, L)` the sum of P copies of a sound, with `(P, N)` delays in samples, and gains."""
    turns = np.fft.rfftfreq(len(sound))
    paths = (
        g[:, None] * np.exp(-2j * np.pi * np.outer(t, turns))
        for t, g in zip(late, np.broadcast_to(gains, late.shape), strict=True)
    )
    return np.fft.irfft(np.fft.rfft(sound) * sum(paths), len(sound))


def _wave(sound: np.ndarray, places: np.ndarray, *angles: float, late: float = 0.0) -> np.ndarray:
    """A plane wave in air, `late` seconds after the direct one."""
    return _mixed(sound, RATE * (late - places @ towards(*angles) / SOUND_SPEED)[None], np.ones(1))


def _sloping(rng: Generator, corner: float, *shape: int) -> np.ndarray:
    """Noise of unit power that falls off above a `corner`, in cycles a sample."""
    slope = np.hypot(1, np.fft.rfftfreq(shape[-1]) / corner)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) / slope, shape[-1])
    return noise / noise.std()


def _speech(rng: Generator, length: int) -> np.ndarray:
    speech = utterance(str(rng.choice(VOICES)), str(rng.choice(SENTENCES)))
    return np.roll(np.resize(speech, length), rng.integers(length))


def _recorded(rng: Generator, waves: np.ndarray, noise: float, decibels: float = 0.5) -> np.ndarray:
    gains = 10 ** (rng.normal(0, decibels, (len(waves), 1)) / 20)
    return gains * waves + noise * rng.standard_normal(waves.shape)


def _any_array(rng: Generator) -> np.ndarray:
    return SQUARE if rng.random() < 0.5 else list(ARRAYS.values())[rng.integers(len(ARRAYS))]


def hall(rng: Generator, talkers: int) -> Scene:
    """Talkers 3 to 12 m away, with reflections of two orders and a diffuse tail of −6 to 8 dB."""
    places, length = _any_array(rng), int(rng.choice([2, 4])) * RATE
    size, rt60 = rng.uniform([14, 5, 3], [25, 14, 7]), rng.uniform(0.7, 1.6)
    centre = rng.uniform([1, 1, 0.8], [4, size[1] - 1, 1.3])
    orders = (
        np.array([each for each in np.ndindex(5, 5, 5) if abs(np.array(each) - 2).sum() < 3]) - 2
    )
    samples, truth, taps = np.zeros((len(places), length)), [], RATE
    while len(truth) < talkers:
        source = rng.uniform([0.5, 0.5, 1.2], [*(size[:2] - 0.5), 1.8])
        distance, (x, y, _) = np.linalg.norm(source - centre), source - centre
        azimuth = np.degrees(np.arctan2(y, x))
        if not 3 < distance < 12 or any(abs(azimuth - other) < 30 for other in truth):
            continue
        images = orders * size + np.where(orders % 2, size - source, source)
        paths = np.linalg.norm(images[:, None] - centre - places, axis=-1)
        walls = rng.uniform(0.6, 0.95, 3) ** abs(orders)
        gains = walls.prod(1, keepdims=True) * distance / paths
        gains[~orders.any(1)] *= min(rng.uniform(0.4, 1.3), 1)  # The talker may face away.
        response = _mixed(np.eye(1, taps, 64)[0], RATE * (paths - distance) / SOUND_SPEED, gains)
        since = np.arange(taps) / RATE
        tail = diffuse_noise(rng, places, taps)
        tail -= 0.8 * np.roll(tail, 1, axis=1)  # From pink to about white.
        tail *= (since / 0.04).clip(0, 1) * 10 ** (-3 * since / rt60)
        response += tail / np.linalg.norm(tail[0]) * 10 ** (rng.uniform(-6, 8) / 20)
        heard = fftconvolve(response, _speech(rng, length)[None], axes=1)[:, :length]
        samples += heard / heard.std()
        truth.append(azimuth)
    samples += diffuse_noise(rng, places, length) * 10 ** (-rng.uniform(10, 30) / 20)
    return Scene(_recorded(rng, samples, 0.01), places, truth, AIR, slack=1)


def wall(rng: Generator, steady: bool) -> Scene:
    """A sound outdoors, and one or two echoes that are 2 to 9 dB down and 1 to 80 ms late."""
    places, azimuth = _any_array(rng), rng.uniform(-180, 180)
    sound = _sloping(rng, rng.uniform(0.03, 0.3), 2 * RATE) if steady else _speech(rng, 2 * RATE)
    waves = _wave(sound, places, azimuth)
    for _ in range(rng.integers(1, 3)):
        late, turn = 1e-3 * 80 ** rng.random(), rng.uniform(40, 320)
        waves += rng.uniform(0.35, 0.8) * _wave(sound, places, azimuth + turn, late=late)
    return Scene(_recorded(rng, waves, 0.03), places, [azimuth], AIR)


def grunt(rng: Generator) -> Scene:
    """0.1 to 0.3 s of low pulses near six hydrophones, over a sea bed and under the surface."""
    rate, speed = 8000, 1484.0
    corners = [[-1, -1, -1], [1, -1, 1], [0, 1, -1], [0, 0, 0.2], [-1, 0.3, 1], [1, 0.2, -1]]
    places = np.array(corners, float) * [0.9, 0.9, 0.7]
    places -= places.mean(0)
    truth = rng.uniform([-180, -20], [180, 30])
    source = rng.uniform(1.6, 3.5) * towards(*truth)
    bed, surface = min(source[2], -0.7) - rng.uniform(0.1, 0.6), rng.uniform(4, 20)
    images = source * [1, 1, 0] + np.outer([0, 2 * bed, 2 * surface], [0, 0, 1])
    images[:, 2] += source[2] * np.array([1, -1, -1])
    actual = places + rng.normal(0, 0.02, places.shape)
    paths = np.linalg.norm(images[:, None] - actual, axis=-1)
    gains = np.array([[1], [rng.uniform(0.2, 0.6)], [-0.9]]) * paths[0].mean() / paths
    length = 2 * int(rng.uniform(0.05, 0.15) * rate)
    pulses = np.diff(np.floor(np.cumsum(rng.normal(rng.uniform(20, 120), 100, length)) / rate))
    since = np.arange(200) / rate
    ring = np.exp(-since * rng.uniform(150, 600)) * np.sin(2 * np.pi * rng.uniform(90, 400) * since)
    sound = np.convolve(pulses.clip(0), ring)[:length] * np.hanning(length) ** 0.5
    waves = _mixed(np.pad(sound / sound.std(), rate // 10), rate * paths / speed, gains)
    ambient = 0.3 * _sloping(rng, 0.01, *waves.shape)
    for direction in towards(rng.uniform(-180, 180, 12), rng.uniform(-10, 60, 12)):
        noise = rng.exponential(0.2) * _sloping(rng, 0.02, waves.shape[1])
        ambient += _mixed(noise, -rate * (actual @ direction)[None] / speed, np.ones(1))
    waves += ambient * 10 ** (-rng.uniform(8, 25) / 20)
    options = {"sample_rate": rate, "speed": speed, "band": (50, 1000)}
    options |= {"elevation": True, "distance": (0.5, 5)}
    return Scene(_recorded(rng, waves, 0.003, 1.5), places, [truth], options, slack=2)


def outdoor_tone(rng: Generator) -> Scene:
    """A tone with its reflection in the ground, over fainter noise from a wide sector, and wind."""
    places, azimuth, length = _any_array(rng), rng.uniform(-180, 180), 2 * RATE
    tone = 2**0.5 * np.sin(2 * np.pi * rng.uniform(500, 2000) * np.arange(length) / RATE)
    rise, fall = rng.uniform(0, 15), rng.uniform(10, 45)
    waves = _wave(tone, places, azimuth, rise)
    waves += rng.uniform(0.4, 0.9) * _wave(tone, places, azimuth, -fall, late=rng.uniform(0, 2e-3))
    noise = rng.uniform(0.3, 1) * diffuse_noise(rng, places, length)
    for turn in rng.uniform(-180, 180) + rng.uniform(15, 50) * rng.standard_normal(12):
        noise += 0.3 * _wave(_sloping(rng, 0.03, length), places, turn, rng.uniform(0, 20))
    noise += rng.uniform(0, 2) * _sloping(rng, 0.004, *waves.shape)
    waves += noise * 10 ** (-rng.uniform(12, 30) / 20)
    return Scene(_recorded(rng, waves, 0.003, 1.0), places, [azimuth], AIR, slack=1)


def mixture(rng: Generator) -> Scene:
    """Two or three of a tone, a fan, a talker and a knock, in the open and within 10 dB."""
    places, time = _any_array(rng), np.arange(2 * RATE) / RATE
    truth = rng.uniform(-180, 180) + np.cumsum(rng.uniform(50, 120, rng.choice([2, 2, 3])))
    waves = np.zeros((len(places), len(time)))
    for azimuth in truth:
        since = time - rng.uniform(0.1, 1.8)
        sounds = (
            np.sin(2 * np.pi * rng.uniform(450, 2500) * time),
            _sloping(rng, rng.uniform(0.02, 0.2), len(time)),
            _speech(rng, len(time)),
            (since > 0) * np.exp(-abs(since) * 50) * rng.standard_normal(len(time)),
        )
        sound = sounds[rng.choice(4, p=[0.25, 0.4, 0.25, 0.1])]
        waves += _wave(sound / sound.std() * 10 ** rng.uniform(-0.25, 0.25), places, azimuth)
    return Scene(_recorded(rng, waves, 0.03), places, truth, AIR)


def pulses_in_turn(rng: Generator) -> Scene:
    """Four clicks, 30° to 60° apart, at 8 to 24 microphones on a baffle that shadows them."""
    units = rng.standard_normal((rng.integers(8, 25), 3))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    radius, gap = rng.uniform(0.05, 0.1), int(rng.integers(300, 2000))
    truth = rng.uniform(-180, 180) + np.cumsum(rng.uniform(30, 60, 4))
    waves = np.zeros((len(units), 6 * gap))
    for number, azimuth in enumerate(truth, 1):
        facing = units @ towards(azimuth)
        # The way round a sphere is longer than the straight one.
        paths = np.where(facing > 0, -facing, np.arcsin(-facing)) * radius
        click = np.eye(1, 6 * gap, number * gap)[0]
        waves += _mixed(click, RATE * paths[None] / SOUND_SPEED, 1 + 0.6 * facing[None])
    samples = _recorded(rng, waves, 1e-3)
    return Scene(samples, radius * units, truth, AIR, slack=1, warning_due=True)


def room(rng: Generator, **kind: object) -> Scene:
    """One of `room_scenes.simulate_room`."""
    made = room_scenes.simulate_room(int(rng.integers(300, 1000)), **kind)
    return Scene(made.samples, made.positions, made.angles[:, 0], AIR)


def nobody(rng: Generator) -> Scene:
    """Half a second of an empty room."""
    places = _any_array(rng)
    return Scene(empty_room(rng, places, RATE // 2), places, [], AIR)


def wind(rng: Generator) -> Scene:
    """Gusts that each microphone has to itself, and one talker or none."""
    places, truth = _any_array(rng), rng.uniform(-180, 180, rng.integers(2))
    waves = np.array([_speech(rng, 2 * RATE) for _ in places])
    waves = np.sqrt(fftconvolve(waves**2, np.hanning(400)[None] / 200, "same", 1).clip(0))
    waves *= _sloping(rng, rng.uniform(0.01, 0.2), *waves.shape)
    for azimuth in truth:
        waves += _wave(_speech(rng, 2 * RATE), places, azimuth) * 10 ** rng.uniform(-0.3, 0.3)
    return Scene(_recorded(rng, waves, 0.03), places, truth, AIR)


def stereo(rng: Generator) -> Scene:
    """Two loudspeakers that play the same noise at once, equally loud."""
    places, sound = _any_array(rng), _sloping(rng, 0.2, RATE)
    truth = rng.uniform(-180, 180) + np.array([0, rng.uniform(50, 120)])
    waves = sum(_wave(sound, places, azimuth) for azimuth in truth)
    return Scene(_recorded(rng, waves, 0.03), places, truth, AIR)


def whistle(rng: Generator) -> Scene:
    """A tone of up to 7.4 kHz, which the array may alias, beside hiss that is 10 dB fainter."""
    places, truth = _any_array(rng), rng.uniform(-180, 180) + np.array([0, rng.uniform(60, 300)])
    tone = 2**0.5 * np.sin(2 * np.pi * rng.uniform(450, 7400) * np.arange(RATE) / RATE)
    waves = _wave(tone, places, truth[0]) + 0.3 * _wave(rng.standard_normal(RATE), places, truth[1])
    return Scene(_recorded(rng, waves, 0.03), places, truth[:1], AIR, unlabelled=1)


def off_band(rng: Generator) -> Scene:
    """An octave or less of noise, anywhere from 40 Hz to 40 kHz, at an array that suits it."""
    rate, centre, azimuth = 96_000, 40 * 1000 ** rng.random(), rng.uniform(-180, 180)
    rate, width = (rate if centre > 300 else 8000), rng.uniform(0.05, 0.35)
    places = layout(f"uca:5:{rng.uniform(0.2, 1) * SOUND_SPEED / centre}")
    inside = abs(np.fft.rfftfreq(24000, 1 / rate) / centre - 1) < width
    sound = np.fft.irfft(np.fft.rfft(rng.standard_normal(24000)) * inside)
    late = -rate * (places @ towards(azimuth))[None] / SOUND_SPEED
    waves = _mixed(sound / sound.std(), late, np.ones(1))
    samples = _recorded(rng, waves, 10 ** rng.uniform(-1.5, 0.3))
    return Scene(samples, places, [azimuth], AIR | {"sample_rate": rate})


def slow_waves(rng: Generator) -> Scene:
    """10 s of infrasound with no band given: one arrival, over wind and a swell below its band."""
    places = rng.uniform(50, 90, (4, 1)) * towards(90 * np.arange(4) + rng.uniform(-25, 25, 4))
    azimuth, hertz = rng.uniform(-180, 180), np.fft.rfftfreq(1000, 0.01)
    low = rng.uniform(0.7, 3)
    wave = np.fft.irfft(np.fft.rfft(rng.standard_normal(1000)) * (hertz > low) * (hertz < 3 * low))
    late = -100 * (places @ towards(azimuth))[None] / rng.uniform(335, 365)
    late += rng.normal(0, 0.4, late.shape)
    waves = _mixed(wave / wave.std(), late, np.ones(1))
    waves += rng.uniform(0.2, 1.5) * _sloping(rng, 0.003, 4, 1000)
    options = {"sample_rate": 100, "speed": 350}
    return Scene(_recorded(rng, waves, 0.02, 1.0), places, [azimuth], options)


def pair(rng: Generator) -> Scene:
    """One talker in a room, at two microphones of which one is 0.3 samples late, as an RMS."""
    places = layout(f"ula:2:{rng.uniform(0.06, 0.2)}")
    made = room_scenes.simulate_room(3 * int(rng.integers(100, 333)), array=places - places.mean(0))
    late = np.array([[0], [rng.normal(0, 0.3)]]) * np.fft.rfftfreq(made.samples.shape[1])
    samples = np.fft.irfft(np.fft.rfft(made.samples) * np.exp(-2j * np.pi * late))
    truth = np.degrees(np.arcsin(towards(*made.angles.T)[:, 1]))
    return Scene(samples, places, truth, AIR, slack=0.5)


def hard_rows() -> list[Row]:
    """Each kind of scene, with its usual number of trials."""
    draws: dict[str, tuple[Callable[[Generator], Scene], int]] = {
        "room": (room, 12),
        "room, rough": (partial(room, rough=True), 12),
        "room with a fan": (partial(room, machine="fan"), 18),
        "room with a hum": (partial(room, machine="hum"), 10),
        "hall, one talker": (partial(hall, talkers=1), 6),
        "hall, two talkers": (partial(hall, talkers=2), 6),
        "a talker's walls": (partial(wall, steady=False), 6),
        "a fan's walls": (partial(wall, steady=True), 6),
        "grunt": (grunt, 2),
        "outdoor tone": (outdoor_tone, 8),
        "mixture": (mixture, 14),
        "pulses in turn": (pulses_in_turn, 3),
        "nobody": (nobody, 12),
        "wind": (wind, 8),
        "stereo": (stereo, 4),
        "whistle": (whistle, 10),
        "off the band": (off_band, 8),
        "slow waves": (slow_waves, 4),
        "pair": (pair, 8),
    }
    return [Row(name, draw, trials) for name, (draw, trials) in draws.items()]
