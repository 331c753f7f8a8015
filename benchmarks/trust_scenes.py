"""Simulated scenes for `trust.py`: controls, and one row for each way of breaking the model.

They are made in NumPy, with nothing from the library. Unless a row says otherwise, directions are
random, and the channels of a radio array are off by 0.5 dB and 5°.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

RATE, SOUND_SPEED = 16000, 343.0
ORDINARY, ROUGH = (0.5, 5.0), (4.0, 20.0)  # RMS errors of a channel, in dB and degrees


@dataclass(frozen=True)
class Scene:
    """What a user would pass to `locate`, and what is known of the answer.

    Attributes:
        samples: `(N, L)`, an `(N, N)` covariance, or `(B, N, L)` blocks that go to `track`.
        positions: `(N, 2 or 3)` in metres, or in wavelengths beside a `spec`.
        truth: `(K,)` azimuths or `(K, 2)` azimuths and elevations, in degrees.
        options: the keywords of `locate`.
        spec: the array as text, which is passed in place of the positions.
        table: a measured manifold's `responses` `(F, N, A)`, `frequencies` and `azimuths`.
        block: which of the blocks is scored.
        slack: how far the truth itself may be off, in degrees.
        unlabelled: how many real sources there may be beside those in `truth`.
        warning_due: whether the array or the search is at fault, so that no warning is false.
    """

    samples: np.ndarray
    positions: np.ndarray | None
    truth: Sequence[Any] | np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    spec: str | None = None
    table: dict[str, np.ndarray] | None = None
    block: int | None = None
    slack: float = 0.0
    unlabelled: int = 0
    warning_due: bool = False


@dataclass(frozen=True)
class Row:
    """Scenes of one kind: `trials` random ones from `draw`, or those that a recording holds."""

    name: str
    draw: Callable[[Generator], Scene] | None = None
    trials: int = 0
    scenes: Sequence[Scene] = ()


def towards(azimuth: Any, elevation: Any = 0.0) -> np.ndarray:
    """`(..., 3)` unit vectors."""
    a, e = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)], axis=-1)


def layout(spec: str) -> np.ndarray:
    """The `(N, 3)` positions of `ula:N[:SPACING]` or `uca:N:RADIUS`."""
    kind, count, *size = spec.split(":")
    index, length = np.arange(int(count)), float(size[0]) if size else 0.5
    if kind == "uca":
        return length * towards(360 * index / len(index))
    return np.outer(index, [0, -length, 0])


def _directions(rng: Generator, count: int, reach: float, gap: float = 25.0) -> np.ndarray:
    """Azimuths within ±`reach` that are at least `gap` apart."""
    while True:
        azimuths = np.sort(rng.uniform(-reach, reach, count))
        if (np.diff(azimuths, append=azimuths[:1] + 360) >= gap).all():
            return azimuths


# Radio: complex samples, with noise of unit power.


def _normal(rng: Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _steering(spec: str, azimuths: Any) -> np.ndarray:
    return np.exp(2j * np.pi * layout(spec) @ towards(np.atleast_1d(azimuths)).T)


def _received(
    rng: Generator, spec: str, waves: np.ndarray, truth: Any, errors: tuple[float, float] = ORDINARY
) -> Scene:
    """The `(N, L)` waves, through channels with errors, and with noise."""
    decibels, degrees = rng.normal(0, errors, (len(waves), 2)).T
    gains = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    samples = gains[:, None] * waves + _normal(rng, *waves.shape)
    return Scene(samples, layout(spec), truth, spec=spec, warning_due=errors == ROUGH)


def points(
    rng: Generator,
    spec: str,
    snr_db: Sequence[float],
    length: int = 256,
    errors: tuple[float, float] = ORDINARY,
    coherent: bool = False,
) -> Scene:
    """Still point sources: within ±60° of a line's broadside, or all round a circle."""
    reach, gap = (60, 25) if spec.startswith("ula") else (180, 60)
    truth = rng.permutation(_directions(rng, len(snr_db), reach, gap))
    signals = _normal(rng, len(truth), length)
    if coherent or length == 1:
        common = signals[:1] if length > 1 else 1
        signals = common * np.exp(2j * np.pi * rng.random((len(truth), 1)))
    waves = _steering(spec, truth) * 10 ** (np.array(snr_db) / 20) @ signals
    return _received(rng, spec, waves, truth, errors)


def ambiguous(rng: Generator, spec: str) -> Scene:
    """One 10 dB source at a circle that answers some pairs of directions alike."""
    return replace(points(rng, spec, [10], 100), warning_due=True)


def endfire(rng: Generator) -> Scene:
    """One 10 dB source within 25° of the axis of a line that has no aliases."""
    truth = rng.choice([-1, 1]) * rng.uniform(65, 90, 1)
    waves = _steering("ula:6:0.4", truth) * 10**0.5 * _normal(rng, 256)
    return _received(rng, "ula:6:0.4", waves, truth)


def scattered(rng: Generator) -> Scene:
    """A 20 dB source at four unequal receivers, with independent scatter 6 dB below it."""
    spec, truth = "ula:4", rng.uniform(-40, 40, 1)
    scatter = _steering(spec, rng.uniform(-60, 60, 30)) @ _normal(rng, 30, 128) / 30**0.5
    waves = 10 * (_steering(spec, truth) * _normal(rng, 128) + 0.5 * scatter)
    return replace(_received(rng, spec, waves, truth, (3.0, 10.0)), warning_due=True)


def still_target(rng: Generator) -> Scene:
    """The 64 chirps of a range bin with one reflector that does not move."""
    truth = rng.uniform(-60, 60, 1)
    return _received(rng, "ula:8", _steering("ula:8", truth) * np.full(64, 10), truth)


def moving_carrier(rng: Generator) -> Scene:
    """An unmodulated 10 dB beacon that moves by a degree in each of 60 blocks."""
    time = np.arange(60 * 200)
    path = rng.choice([-1, 1]) * (rng.uniform(-50, -10) + time / 200)
    carrier = 10**0.5 * np.exp(2j * np.pi * rng.uniform(-0.4, 0.4) * time)
    block = int(rng.integers(60))
    scene = _received(rng, "ula:4", _steering("ula:4", path) * carrier, [path[200 * block + 100]])
    return replace(scene, samples=np.stack(np.split(scene.samples, 60, axis=1)), block=block)


def extended(rng: Generator, moving: bool, weaker: bool) -> Scene:
    """A 10 dB source spread by 3° to 8° RMS, or moving as much; perhaps one of 0 dB beside it."""
    truth, width = rng.permutation(_directions(rng, 2, 45, 45)), rng.uniform(3, 8)
    if moving:
        path = truth[0] + width * 3**0.5 * np.linspace(-1, 1, 1000)
        waves = _steering("ula:8", path) * _normal(rng, 1000)
    else:
        rays = rng.standard_normal(60)
        waves = _steering("ula:8", truth[0] + width * (rays - rays.mean()))
        waves = waves @ _normal(rng, 60, 1000) / 60**0.5
    waves = 10**0.5 * waves + weaker * _steering("ula:8", truth[1]) * _normal(rng, 1000)
    return _received(rng, "ula:8", waves, truth[: 1 + weaker])


def drive(rng: Generator, direct_db: float) -> Scene:
    """One capture on a car: a 15 dB FM signal, and 12 coherent echoes 12 dB below it in all."""
    spec, azimuths = "uca:5:0.3", rng.uniform(-180, 180, 13)
    paths = np.r_[10 ** (direct_db / 20), 0.25 * _normal(rng, 12) / 12**0.5]
    signal = 10**0.75 * np.exp(1j * np.cumsum(0.5 + 0.2 * rng.standard_normal(256)))
    scene = _received(rng, spec, np.outer(_steering(spec, azimuths) @ paths, signal), azimuths[:1])
    return replace(scene, warning_due=direct_db < 0)


def bad_channel(rng: Generator, fault: str) -> Scene:
    """One 10 dB source that fills 5% to 100% of the band, at a circle with one faulty channel."""
    spec, truth, bad = "uca:7:0.5", rng.uniform(-180, 180, 1), rng.integers(7)
    width = np.exp(rng.uniform(np.log(0.05), 0))
    inside = abs(np.fft.fftfreq(1000) - rng.uniform(-0.5, 0.5) * (1 - width)) <= width / 2
    signal = np.fft.ifft(_normal(rng, 1000) * inside)
    waves = _steering(spec, truth) * 10**0.5 * signal / signal.std()
    if fault == "reversed":
        waves[bad] *= -1
    elif fault == "late":
        waves[bad] = np.roll(waves[bad], 1)
    elif fault == "drifting":
        waves[bad] *= np.exp(2j * np.pi * np.linspace(0, rng.uniform(0.25, 2), 1000))
    else:  # misplaced by a quarter of a wavelength
        waves[bad] *= np.exp(0.5j * np.pi * np.cos(rng.uniform(0, 2 * np.pi)))
    return replace(_received(rng, spec, waves, truth), warning_due=True)


def _nothing_inside(scene: Scene, **search: tuple[float, float]) -> Scene:
    """The scene under a search that leaves its source out."""
    return replace(scene, truth=[], options=scene.options | search, warning_due=True)


def radio_outside_sector(rng: Generator) -> Scene:
    """A 10 dB source at least 20° outside the sector."""
    waves = _steering("uca:7:0.5", rng.uniform(80, 280)) * 10**0.5 * _normal(rng, 256)
    return _nothing_inside(_received(rng, "uca:7:0.5", waves, []), sector=(-60, 60))


def radio_glitch(rng: Generator) -> Scene:
    """A 0 dB source, and three samples 35 dB up that are the same on all channels."""
    scene = points(rng, "uca:7:0.5", [0], 1000)
    scene.samples[:, rng.integers(1000, size=3)] += 56 * np.exp(2j * np.pi * rng.random(3))
    return replace(scene, warning_due=True)


def uneven_noise(rng: Generator) -> Scene:
    """No source, at receivers whose noise differs by 2 dB."""
    scene = points(rng, "ula:8", [], 1000)
    levels = 10 ** (rng.normal(0, 2, (8, 1)) / 20)
    return replace(scene, samples=scene.samples * levels, warning_due=True)


# Sound: real samples, with sources of unit power.

SQUARE, HEXAGON = layout("uca:4:0.032"), layout("uca:6:0.0465")
AIR = {"sample_rate": RATE, "speed": SOUND_SPEED}


def _delayed(sound: np.ndarray, samples_late: np.ndarray) -> np.ndarray:
    turns = np.outer(samples_late, np.fft.rfftfreq(len(sound)))
    return np.fft.irfft(np.fft.rfft(sound) * np.exp(-2j * np.pi * turns), len(sound))


def _arriving(sound: np.ndarray, places: np.ndarray, azimuth: float, late: float = 0) -> np.ndarray:
    """A plane wave in air, `late` seconds after the direct one."""
    return _delayed(sound, RATE * (late - places @ towards(azimuth) / SOUND_SPEED))


def _bursts(rng: Generator, length: int = 2 * RATE) -> np.ndarray:
    """Noise that comes and goes about three times a second, as syllables do."""
    swell = np.sin(2 * np.pi * (rng.uniform(2, 4) * np.arange(length) / RATE + rng.random()))
    return 2 * rng.standard_normal(length) * swell.clip(0)


def _heard(rng: Generator, waves: np.ndarray, places: np.ndarray | None, truth: Any) -> Scene:
    """Through microphones that are 0.5 dB off, with white noise 25 dB down."""
    gains = 10 ** (rng.normal(0, 0.5, (len(waves), 1)) / 20)
    return Scene(gains * waves + 0.056 * rng.standard_normal(waves.shape), places, truth, AIR)


def sounds(rng: Generator, count: int, places: np.ndarray = SQUARE) -> Scene:
    """Intermittent sounds with no echoes."""
    truth = _directions(rng, count, 180, 45)
    waves = np.zeros((len(places), 2 * RATE))
    for azimuth in truth:
        waves += _arriving(_bursts(rng), places, azimuth)
    return _heard(rng, waves, places, truth)


def diffuse(rng: Generator) -> Scene:
    """No source: noise that comes equally from all directions."""
    gaps = np.linalg.norm(SQUARE[:, None] - SQUARE, axis=-1)
    hertz = np.fft.rfftfreq(2 * RATE, 1 / RATE)[:, None, None]
    values, vectors = np.linalg.eigh(np.sinc(2 * hertz * gaps / SOUND_SPEED))
    white = np.fft.rfft(rng.standard_normal((4, 2 * RATE)))
    spectra = np.einsum("fij,jf->if", vectors * np.sqrt(values.clip(0))[:, None], white)
    return _heard(rng, np.fft.irfft(spectra), SQUARE, [])


def wall_echo(rng: Generator, steady: bool) -> Scene:
    """A sound and one echo, 6 to 10 dB down and 1 to 5 ms late."""
    direct, echo = rng.permutation(_directions(rng, 2, 180, 45))
    sound = rng.standard_normal(2 * RATE) if steady else _bursts(rng)
    reflected = rng.uniform(0.32, 0.5) * _arriving(sound, SQUARE, echo, rng.uniform(1e-3, 5e-3))
    return _heard(rng, _arriving(sound, SQUARE, direct) + reflected, SQUARE, [direct])


def tone_among_echoes(rng: Generator) -> Scene:
    """A steady tone, and 20 echoes that are together 0 to 6 dB below it."""
    hertz, azimuths = rng.uniform(700, 2500), rng.uniform(-180, 180, 21)
    paths = np.r_[1, rng.uniform(0.5, 1) * _normal(rng, 20) / 20**0.5]
    response = np.exp(2j * np.pi * hertz / SOUND_SPEED * SQUARE @ towards(azimuths).T) @ paths
    waves = np.outer(response, 2**0.5 * np.exp(2j * np.pi * hertz * np.arange(2 * RATE) / RATE))
    return replace(_heard(rng, waves.real, SQUARE, azimuths[:1]), warning_due=True)


def round_a_head(rng: Generator) -> Scene:
    """Two ears, given as free microphones: the way round the head takes longer than they allow."""
    truth = rng.choice([-1, 1]) * rng.uniform(55, 85, 1)
    turn = np.radians(truth[0])
    waves = _delayed(_bursts(rng), RATE * 0.09 / SOUND_SPEED * np.array([0, turn + np.sin(turn)]))
    ears = np.array([[0, 0.09, 0], [0, -0.09, 0]])
    return replace(_heard(rng, waves, ears, truth), warning_due=True)


def b_format(rng: Generator) -> Scene:
    """Channels whose levels depend on the direction, with the table that says so."""

    def response(azimuths: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(azimuths)), towards(azimuths).T[:2]])

    truth, azimuths = rng.uniform(-180, 180, 1), np.arange(0.0, 360, 5)
    table = {
        "responses": np.stack([response(azimuths) + 0j] * 2),
        "frequencies": np.array([0.0, RATE / 2]),
        "azimuths": azimuths,
    }
    return replace(_heard(rng, response(truth) * _bursts(rng), None, truth), table=table)


def sound_outside_sector(rng: Generator) -> Scene:
    """A sound at least 20° outside the sector."""
    waves = _arriving(_bursts(rng), SQUARE, rng.uniform(80, 280))
    return _nothing_inside(_heard(rng, waves, SQUARE, []), sector=(-60, 60))


def near_sound(rng: Generator, outside: bool) -> Scene:
    """A sound before a line of 8, within the 1 to 3 m that are searched, or at 0.3 to 0.6 m."""
    places, truth = layout("ula:8:0.06"), rng.uniform(-50, 50, 1)
    distance = rng.uniform(0.3, 0.6) if outside else rng.uniform(1.2, 2.5)
    paths = np.linalg.norm(places - places.mean(0) - distance * towards(truth), axis=1)
    waves = _delayed(_bursts(rng, RATE), RATE * paths / SOUND_SPEED) * distance / paths[:, None]
    scene = replace(_heard(rng, waves, places, truth), options=AIR | {"distance": (1, 3)})
    return _nothing_inside(scene) if outside else scene


def bad_microphone(rng: Generator, fault: str) -> Scene:
    """One sound at a circle of six, of which one is faulty."""
    truth, bad, places = rng.uniform(-180, 180, 1), rng.integers(6), HEXAGON.copy()
    if fault == "misplaced":
        places[bad] += 0.03 * towards(rng.uniform(-180, 180))
    waves = _arriving(_bursts(rng), places, truth[0])
    if fault == "reversed":
        waves[bad] *= -1
    elif fault == "late":
        waves[bad] = np.roll(waves[bad], rng.integers(1, 5))
    elif fault == "drifting":  # its clock is slow by 50 to 200 parts in a million
        time, fine = np.arange(2 * RATE), np.fft.irfft(np.fft.rfft(waves[bad]), 32 * RATE) * 16
        waves[bad] = np.interp(16 * time * (1 - rng.uniform(5e-5, 2e-4)), range(len(fine)), fine)
    return replace(_heard(rng, waves, HEXAGON, truth), warning_due=True)


def sound_glitch(rng: Generator) -> Scene:
    """No source, and three clicks 45 dB above the noise that are the same on all channels."""
    scene = sounds(rng, 0)
    scene.samples[:, rng.integers(2 * RATE, size=3)] += 10
    return replace(scene, warning_due=True)


def pings(rng: Generator) -> Scene:
    """Two pings of 4 ms in 2 s, at 25 to 40 kHz and 30 dB, at four hydrophones."""
    rate, places, truth = 192_000, layout("uca:4:0.012"), rng.uniform(-180, 180, 1)
    ping = np.hanning(768) * np.sin(2 * np.pi * rng.uniform(25e3, 40e3) / rate * np.arange(768))
    sound = np.zeros(2 * rate)
    for start in rng.integers(rate // 10, rate - 768) + np.array([0, rate]):
        sound[start : start + 768] = 4 * ping
    waves = _delayed(sound, -rate * places @ towards(truth[0]) / 1500)
    return replace(_heard(rng, waves, places, truth), options={"sample_rate": rate, "speed": 1500})


def infrasound(rng: Generator, fault: str | None = None) -> Scene:
    """30 s of a 10 dB wave at six stations, searched from 250 to 700 m/s."""
    turns = 60 * (np.arange(6) + rng.uniform(-0.25, 0.25, 6))
    places, truth = rng.uniform(40, 90, (6, 1)) * towards(turns), rng.uniform(-180, 180, 1)
    speed = {"fast": rng.uniform(1500, 5000), "at once": np.inf}.get(fault, rng.uniform(320, 450))
    hertz, bad = np.fft.rfftfreq(1500, 1 / 50), rng.integers(6)
    wave = np.fft.irfft(np.fft.rfft(rng.standard_normal(1500)) * (hertz > 0.7) * (hertz < 6))
    late = -places @ towards(truth[0]) / speed
    late[bad] += 0.1 * (fault == "late")
    samples = _delayed(wave / wave.std(), 50 * late) + 0.3 * rng.standard_normal((6, 1500))
    samples[bad] *= -1 if fault == "reversed" else 1
    options = {"sample_rate": 50, "band": (1, 5), "speeds": (250, 700)}
    scene = Scene(samples, places, truth, options, warning_due=fault is not None)
    return _nothing_inside(scene) if speed > 700 else scene


def simulated_rows() -> list[Row]:
    """The controls of each kind come first."""
    faults, clean = ("reversed", "late", "drifting", "misplaced"), (0.0, 0.0)
    radio = {
        "clean line of 8, two sources": partial(points, spec="ula:8", snr_db=[10, 0], errors=clean),
        "clean line of 8, one at −10 dB": partial(points, spec="ula:8", snr_db=[-10], errors=clean),
        "ordinary line of 8, one source": partial(points, spec="ula:8", snr_db=[20]),
        "ordinary line of 8, three": partial(points, spec="ula:8", snr_db=[20, 10, 5]),
        "ordinary line of 4, two": partial(points, spec="ula:4", snr_db=[15, 10]),
        "ordinary circle of 5, two": partial(points, spec="uca:5:0.4", snr_db=[15, 10]),
        "ordinary line of 8, coherent pair": partial(
            points, spec="ula:8", snr_db=[15, 9], coherent=True
        ),
        "noise alone": partial(points, spec="ula:8", snr_db=[]),
        "noise alone, uneven": uneven_noise,
        **{
            f"rough line of {n}": partial(points, spec=f"ula:{n}", snr_db=[20], errors=ROUGH)
            for n in (4, 6, 8)
        },
        "rough line of 8, two": partial(points, spec="ula:8", snr_db=[20, 15], errors=ROUGH),
        "unequal line of 4, scatter": scattered,
        "one snapshot, one source": partial(points, spec="ula:8", snr_db=[20], length=1),
        "one snapshot, three": partial(points, spec="ula:8", snr_db=[20] * 3, length=1),
        "still target": still_target,
        "moving carrier, in blocks": moving_carrier,
        "spread source": partial(extended, moving=False, weaker=False),
        "spread source and a weaker": partial(extended, moving=False, weaker=True),
        "moving source and a weaker": partial(extended, moving=True, weaker=True),
        "ambiguous circle of 4": partial(ambiguous, spec="uca:4:0.35"),
        "ambiguous circle of 6": partial(ambiguous, spec="uca:6:0.6"),
        "endfire": endfire,
        "multipath drive": partial(drive, direct_db=0),
        "multipath drive, shadowed": partial(drive, direct_db=-10),
        "outside the sector": radio_outside_sector,
        "glitch": radio_glitch,
        **{f"{fault} channel": partial(bad_channel, fault=fault) for fault in faults},
    }
    sound = {
        "one source": partial(sounds, count=1),
        "two sources": partial(sounds, count=2, places=HEXAGON),
        "noise alone": partial(sounds, count=0),
        "noise alone, diffuse": diffuse,
        "a wall's echo": partial(wall_echo, steady=False),
        "a fan's echo": partial(wall_echo, steady=True),
        "tone among echoes": tone_among_echoes,
        "endfire, round a head": round_a_head,
        "B-format table": b_format,
        "outside the sector": sound_outside_sector,
        "glitch": sound_glitch,
        "sparse pings": pings,
        **{f"{fault} channel": partial(bad_microphone, fault=fault) for fault in faults},
    }
    near = {
        "inside the distances": partial(near_sound, outside=False),
        "outside the distances": partial(near_sound, outside=True),
    }
    stations = {
        "one arrival": infrasound,
        "outside the speeds": partial(infrasound, fault="fast"),
        "on all stations at once": partial(infrasound, fault="at once"),
        "reversed station": partial(infrasound, fault="reversed"),
        "late station": partial(infrasound, fault="late"),
    }
    groups = (
        ("radio", radio, 20),
        ("sound", sound, 8),
        ("sound", near, 2),  # a search over distance is slow
        ("infrasound", stations, 8),
    )
    return [
        Row(f"{kind}: {name}", draw, trials)
        for kind, draws, trials in groups
        for name, draw in draws.items()
    ]
