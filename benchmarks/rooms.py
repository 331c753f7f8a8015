"""Talkers in simulated rooms: AudioGCB beside pyroomacoustics' NormMUSIC and SRP-PHAT.

    python benchmarks/rooms.py [--rooms 210] [--cache FOLDER] [--recordings FOLDER]
    python benchmarks/rooms.py --alone [--rough] [--machine fan]

The defaults were chosen on rooms below 1000 and fitted on rooms from 2000, so the report starts at
room 1000. All methods are told the number of talkers. Errors are in azimuth, under the best
pairing. `--alone` leaves out the peers, and reports what AudioGCB does when it is not told: its
count and its error bars.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile
import torch
from room_scenes import ARRAYS, SAMPLE_RATE, Room, diffuse_noise, simulate_room
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from gcb_torch import AudioGCB, LikelihoodRefinement, SensorArray, WidebandCovariance, audio_grid

SPEED = 343.0
PEER_FRAME = 512
# An error counts as at most this, so that a missed talker does not swamp the mean.
ERROR_CAP = 20.0
FOUND_WITHIN = 5.0
RECORDINGS = {
    "one_talker_150cm": 1,
    "two_talkers_50cm": 2,
    "two_talkers_150cm": 2,
    "three_talkers_150cm": 3,
}
TALKERS = np.array([[180.0, 20], [225, 35], [270, 50]])

Geometry = tuple[tuple[float, ...], ...]
FRONT_END = WidebandCovariance(SAMPLE_RATE)


@functools.cache
def build_ours(positions: Geometry, num_sources: int, elevation: bool) -> AudioGCB:
    array = SensorArray(positions, SPEED / FRONT_END.frequencies)
    grid = audio_grid(array, elevation=elevation)
    return AudioGCB(array, num_sources, grid=grid, refine=LikelihoodRefinement())


@functools.cache
def peer_tables(positions: Geometry, elevation: bool) -> tuple[object, object]:
    """A circle in steps of 1°, or the upper hemisphere in steps of about 3°, and its steering."""
    if elevation:
        points = pra.doa.GridSphere(n_points=4600).spherical
        # The south pole closes the hull that defines neighbours; else opposite horizons touch.
        points = np.column_stack([points[:, points[1] <= np.pi / 2], [0, np.pi]])
        grid = pra.doa.GridSphere(spherical_points=points)
    else:
        grid = pra.doa.GridCircle(n_points=360)
    sensors = np.array(positions).T
    return grid, pra.doa.ModeVector(sensors, SAMPLE_RATE, PEER_FRAME, SPEED, grid, precompute=True)


def geometry(room: Room) -> Geometry:
    return tuple(map(tuple, room.positions))


def ours(room: Room, *, elevation: bool = True) -> np.ndarray:
    summary = FRONT_END.summarize(room.samples)
    estimator = build_ours(geometry(room), len(room.angles), elevation)
    angles = estimator(summary).angles.numpy()
    return angles[:, 0] if elevation else angles


def our_count(room: Room) -> np.ndarray:
    estimator = build_ours(geometry(room), min(len(room.positions) - 1, 4), True)
    return estimator.count(FRONT_END.summarize(room.samples)).numpy()


def peer(room: Room, *, name: str, elevation: bool, band: tuple[int, int]) -> np.ndarray:
    frames = pra.transform.stft.analysis(
        room.samples.T, PEER_FRAME, PEER_FRAME // 2, win=pra.hann(PEER_FRAME)
    )
    method = pra.doa.algorithms[name](
        room.positions.T, SAMPLE_RATE, PEER_FRAME, c=SPEED, dim=3 if elevation else 2, n_grid=8
    )
    method.grid, method.mode_vec = peer_tables(geometry(room), elevation)
    method.locate_sources(frames.transpose(2, 1, 0), len(room.angles), freq_range=list(band))
    return np.degrees(method.azimuth_recon)


METHODS: dict[str, Callable[[Room], np.ndarray]] = {
    "AudioGCB, both angles": ours,
    "AudioGCB, azimuth": functools.partial(ours, elevation=False),
    **{
        f"{name}, {'both angles' if elevation else 'azimuth'}, {band[0]}–{band[1]} Hz": (
            functools.partial(peer, name=name, elevation=elevation, band=band)
        )
        for name in ("NormMUSIC", "SRP")
        for elevation, band in ((True, (300, 7500)), (False, (300, 7500)), (False, (500, 4000)))
    },
}


def azimuth_errors(azimuths: np.ndarray, room: Room) -> np.ndarray:
    """Each talker's error in degrees; 180 for one with no estimate."""
    padded = np.concatenate([azimuths, np.full(len(room.angles) - len(azimuths), np.nan)])
    errors = np.nan_to_num(np.abs((room.angles[:, :1] - padded + 180) % 360 - 180), nan=180)
    return errors[linear_sum_assignment(np.minimum(errors, ERROR_CAP))]


def answer(name: str, room: Room, key: str, cache: Path | None) -> np.ndarray:
    """A method's azimuths. The peers are slow and do not change, so theirs may be kept."""
    if cache is None or name.startswith("AudioGCB"):
        return METHODS[name](room)
    path = cache / f"{key} {name}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, METHODS[name](room))
    return np.load(path)


def report_rooms(seeds: range, cache: Path | None) -> None:
    errors: dict[str, list[np.ndarray]] = {name: [] for name in METHODS}
    counts = []
    for seed in tqdm(seeds, disable=None):
        room = simulate_room(seed)
        counts.append((len(room.angles), int(our_count(room))))
        for name, found in errors.items():
            found.append(azimuth_errors(answer(name, room, str(seed), cache), room))

    print(f"{len(seeds)} rooms: mean error (capped at {ERROR_CAP:g}°), within {FOUND_WITHIN:g}°\n")
    print("| method | 1 talker | 2 talkers | 3 talkers | all |\n" + "| --- " * 5 + "|")
    for name, found in errors.items():
        groups = [[each for each in found if len(each) == count] for count in (1, 2, 3)]
        cells = [
            f"{np.minimum(group, ERROR_CAP).mean():.1f}°, {(group <= FOUND_WITHIN).mean():.0%}"
            for group in map(np.concatenate, [*groups, found])
        ]
        print("| " + " | ".join([name, *cells]) + " |")

    by_room = {
        name: np.array([np.minimum(each, ERROR_CAP).mean() for each in found])
        for name, found in errors.items()
    }
    rival = min(list(METHODS)[2:], key=lambda name: by_room[name].mean())
    lead = by_room[rival] - by_room["AudioGCB, both angles"]
    margin = 1.96 * lead.std(ddof=1) / np.sqrt(len(lead))
    print(f"\nLead over {rival}, by room: {lead.mean():.2f}° ± {margin:.2f}° (95%)")
    truth, counted = np.array(counts).T
    for count in (1, 2, 3):
        tally = np.bincount(counted[truth == count], minlength=5)
        print(f"Rooms with {count} talkers counted as 0, 1, 2, 3, 4: {tally}")


def report_alone(seeds: range, machine: str | None, rough: bool) -> None:
    """With the command's default grid, on which the elevation is searched but not returned."""

    def listen(samples: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
        most = min(len(positions) - 1, 4)
        estimator = build_ours(tuple(map(tuple, positions)), most, False)
        found = estimator._find(FRONT_END.summarize(samples), None)[1]
        columns = found.directions[:, 0], found.error_bars[:, 0], found.evidence > 1
        return [each[:most].numpy() for each in columns]

    counts, covered = np.zeros((4, 5), int), []
    errors: dict[int, list[float]] = {1: [], 2: [], 3: []}
    for seed in tqdm(seeds, disable=None):
        room = simulate_room(seed, machine=machine, rough=rough)
        azimuths, bars, counted = listen(room.samples, room.positions)
        talkers = len(room.angles)
        counts[talkers, counted.sum()] += 1
        errors[talkers] += list(azimuth_errors(azimuths[:talkers], room))
        misses = np.abs((room.angles[:, :1] - azimuths + 180) % 360 - 180).min(0)
        covered += list((misses < 2 * bars)[counted])
    for talkers, found in errors.items():
        mean, near = np.minimum(found, ERROR_CAP).mean(), np.mean(np.array(found) <= FOUND_WITHIN)
        print(f"{talkers} talkers: {mean:.1f}°, {near:.0%}; counted as 0 to 4: {counts[talkers]}")
    print(f"The count is right in {np.trace(counts) / len(seeds):.0%} of {len(seeds)} rooms")
    print(f"Two error bars hold a talker for {np.mean(covered):.0%} of the sources counted")

    if machine or rough:
        return
    rng, empty, blocks = np.random.default_rng(seeds.start), 0, 2 * len(seeds)
    for block in range(blocks):
        positions = list(ARRAYS.values())[block % len(ARRAYS)]
        noise = diffuse_noise(rng, positions + rng.normal(0, 7e-4, positions.shape), 8000)
        noise += 0.03 * rng.standard_normal(noise.shape)
        noise *= 10 ** (rng.normal(0, 0.5, (len(noise), 1)) / 20)
        empty += not listen(noise.astype(np.float32), positions)[2].any()
    print(f"Diffuse noise counts as no source in {empty} of {blocks} blocks of 0.5 s")


def report_recordings(folder: Path, cache: Path | None) -> None:
    positions = np.loadtxt(folder / "microphones.csv", delimiter=",", skiprows=1)
    rooms = {}
    for name, count in RECORDINGS.items():
        samples = soundfile.read(folder / f"{name}.wav", dtype="float32")[0].T
        rooms[name] = Room(samples, positions, TALKERS[:count], "ReSpeaker", np.nan, np.nan)
    print("\nLargest error in each recording\n")
    print("| method | " + " | ".join(rooms) + " |\n" + "| --- " * 5 + "|")
    for name in METHODS:
        cells = [
            f"{azimuth_errors(answer(name, room, key, cache), room).max():.1f}°"
            for key, room in rooms.items()
        ]
        print("| " + " | ".join([name, *cells]) + " |")
    print("\nCounted:", *(our_count(room) for room in rooms.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rooms", type=int, default=210, help="how many; at least 3")
    parser.add_argument("--first", type=int, default=1000, help="the first room's seed")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' answers")
    parser.add_argument("--recordings", type=Path, help="the ReSpeaker recordings of Multi_SSL")
    parser.add_argument("--alone", action="store_true", help="no peers; counts and error bars")
    parser.add_argument("--machine", choices=["fan", "hum"], help="with --alone: the first source")
    parser.add_argument("--rough", action="store_true", help="with --alone: diffuse noise, errors")
    arguments = parser.parse_args()
    pra.constants.set("num_threads", torch.get_num_threads())
    seeds = range(arguments.first, arguments.first + arguments.rooms)
    if arguments.alone:
        report_alone(seeds, arguments.machine, arguments.rough)
    else:
        report_rooms(seeds, arguments.cache)
    if arguments.recordings:
        report_recordings(arguments.recordings, arguments.cache)


if __name__ == "__main__":
    main()
