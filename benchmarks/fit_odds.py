"""Fit the odds that a direction of the onsets is a source, for gcb_torch/audio/odds.json.

    python benchmarks/fit_odds.py

Run it after `fit_onsets.py`. Two logistic regressions, for the first direction and for later ones,
learn from simulated scenes whether a direction lies near a talker that none before it did. A
measure is kept only if it predicts scenes that were left out of the fit.
"""

import functools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from fit_onsets import FIRST_SEED, FRONT_END
from room_scenes import SAMPLE_RATE, Room, line_room, open_air, troubled_air, varied_room
from scipy.optimize import minimize
from scipy.special import expit
from tqdm import tqdm

from gcb_torch import SensorArray, SoundSummary, audio_grid
from gcb_torch.audio import talkers, votes
from gcb_torch.audio.candidates import Resolution
from gcb_torch.audio.field import Field
from gcb_torch.audio.grids import with_elevation
from gcb_torch.audio.onsets import steadiness_of
from gcb_torch.audio.voters import gather_voters
from gcb_torch.audio.weights import Bins
from gcb_torch.search.observation import observe
from gcb_torch.search.tables import SearchSpace

# So many scenes have talkers or pulses as their main sound, and so many a machine or wind.
ROOMS, TROUBLED = 1200, 160
NEAR = 20.0
# A source in an empty room is this many times as bad as a missed one, which the covariances may
# still find.
FALSE_ALARM_COST = 8.0
# The folds of the cross-validation, and the gain in its log-likelihood that a measure must bring.
FOLDS, LEAST_GAIN = 5, 2.0


def scene(seed: int) -> Room:
    """Rooms around flat or solid arrays, rooms around lines, and the open air."""
    if seed >= FIRST_SEED + ROOMS:
        return troubled_air(seed)
    if seed % 4 == 3:
        return open_air(seed)
    room, rng = (
        (line_room if seed % 4 == 1 else varied_room)(seed),
        np.random.default_rng([seed, 3]),
    )
    length = min(room.samples.shape[1], int(SAMPLE_RATE * 2 ** rng.uniform(-3, 6)))
    start = rng.integers(room.samples.shape[1] - length + 1)
    return replace(room, samples=room.samples[:, start : start + length])


@functools.lru_cache(32)
def searched(positions: tuple, elevation: bool) -> tuple[SensorArray, SearchSpace, Resolution]:
    array = SensorArray(positions, 343 / FRONT_END.frequencies)
    grid = audio_grid(array, elevation=elevation)
    space = with_elevation(SearchSpace(array, grid))
    return array, space, Resolution.of(array, space.grid, grid)


@torch.no_grad()
def examples(seed: int, summary: SoundSummary, positions: np.ndarray, angles: np.ndarray) -> list:
    """For each direction up to the first false one: its measures, the truth, and a weight."""
    array, space, resolution = searched(tuple(map(tuple, positions)), seed % 4 == 2)
    seen = observe(summary.covariance, space.tables(summary.covariance), 1)
    bins = Bins.of(seen, steadiness_of(summary))
    voters = gather_voters(
        seen, Field.of(seen, array), summary.onsets, bins.steadiness, summary.num_frames
    )
    election = votes.elect(seen, voters, resolution, min(len(angles) + 1, 4))
    _, measures = talkers.measures(seen, voters, election, bins, resolution)
    rows, unclaimed = [], angles[:, 0]
    for place in range(int(election.chosen.sum())):
        gaps = abs((unclaimed - float(election.directions[0, place, 0]) + 180) % 360 - 180)
        values = {name: float(each[0, place]) for name, each in measures.items()}
        rows.append((values, bool((gaps < NEAR).any()), 1.0 if len(angles) else FALSE_ALARM_COST))
        if not rows[-1][1]:
            break
        unclaimed = np.delete(unclaimed, gaps.argmin())
    return rows


def regress(signed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coefficients for rows of measures, which are negated where the direction is false."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signed @ values
        cost = weights @ np.logaddexp(0, -margins) + 0.025 * values @ values
        return cost, 0.05 * values - (weights * expit(-margins)) @ signed

    return minimize(loss, np.zeros(signed.shape[1]), jac=True).x


def select(rows: list) -> dict[str, float]:
    """The coefficients of the measures that are left when the useless are dropped one by one."""
    measures, truth, weights = map(np.array, zip(*rows, strict=True))
    folds, signs = np.arange(len(rows)) // 20 % FOLDS, np.where(truth, 1, -1)
    columns = {name: signs * [each[name] for each in measures] for name in measures[0]}

    def held_out_loss(names: list[str]) -> float:
        signed, margins = np.column_stack([columns[name] for name in names]), np.zeros(len(rows))
        for fold in range(FOLDS):
            out = folds == fold
            margins[out] = signed[out] @ regress(signed[~out], weights[~out])
        return weights @ np.logaddexp(0, -margins)

    kept = list(columns)
    while True:
        fewer = [[each for each in kept if each != name] for name in kept if name != "constant"]
        best = min(fewer, key=held_out_loss)
        if held_out_loss(best) > held_out_loss(kept) + LEAST_GAIN:
            values = regress(np.column_stack([columns[name] for name in kept]), weights)
            return dict(zip(kept, values.round(2).tolist(), strict=True))
        kept = best


def fit(scenes: list[list]) -> dict[str, dict[str, float]]:
    first, later = ([row for rows in scenes for row in rows[part]] for part in np.s_[:1, 1:])
    return {"first": select(first), "later": select(later)}


def main() -> None:
    scenes = []
    for seed in tqdm(range(FIRST_SEED, FIRST_SEED + ROOMS + TROUBLED), disable=None):
        room = scene(seed)
        summary = FRONT_END.summarize(room.samples[None])
        scenes.append(examples(seed, summary, room.positions, room.angles))
    path = Path(talkers.__file__).with_name("odds.json")
    path.write_text(json.dumps(fit(scenes), indent=1) + "\n")


if __name__ == "__main__":
    main()
