"""Fit the odds that a direction of the onsets is a source, for gcb_torch/audio/votes.py.

    python benchmarks/fit_odds.py [--rooms 2400]

Run it after `fit_onsets.py`. Two logistic regressions, for the first direction and for later ones,
learn from stretches of 0.125 to 4 s whether a direction lies near a talker that none before it did.
"""

import argparse

import numpy as np
import torch
from fit_onsets import FIRST_SEED, FRONT_END
from room_scenes import SAMPLE_RATE, varied_room
from scipy.optimize import minimize
from tqdm import tqdm

from gcb_torch import SensorArray, audio_grid
from gcb_torch.audio import votes
from gcb_torch.audio.candidates import Resolution
from gcb_torch.audio.field import Field
from gcb_torch.audio.grids import with_elevation
from gcb_torch.audio.onsets import steadiness_of
from gcb_torch.audio.voters import gather_voters
from gcb_torch.search.observation import observe
from gcb_torch.search.tables import SearchSpace

NEAR = 20.0
# A source in an empty room is this many times as bad as a missed one, which the covariances may
# still find.
FALSE_ALARM_COST = 8.0


@torch.no_grad()
def elected(samples: np.ndarray, positions: np.ndarray, elevation: bool) -> votes.Election:
    array = SensorArray(positions, 343 / FRONT_END.frequencies)
    grid = audio_grid(array, elevation=elevation)
    space = with_elevation(SearchSpace(array, grid))
    summary = FRONT_END.summarize(samples[None])
    seen = observe(summary.covariance, space.tables(summary.covariance), 1)
    voters = gather_voters(seen, Field.of(seen, array), summary.onsets, steadiness_of(summary))
    return votes.elect(seen, voters, Resolution.of(array, space.grid, grid), 4)


def regress(rows: list[tuple[list[float], bool, float]], present: tuple[float, ...]) -> tuple:
    """The coefficients of `(measures, truth, weight)` rows. Zeros of `present` stay 0."""
    measures, truth, weights = map(np.array, zip(*rows, strict=True))
    signed = measures.astype(float) * (np.array(present) != 0) * np.where(truth, 1, -1)[:, None]

    def loss(values: np.ndarray) -> float:
        return weights @ np.logaddexp(0, -signed @ values) + 0.025 * values @ values

    return tuple((minimize(loss, np.zeros(len(present))).x.round(2) + 0).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rooms", type=int, default=2400)
    first, later = [], []
    for seed in tqdm(range(FIRST_SEED, FIRST_SEED + parser.parse_args().rooms), disable=None):
        room, rng = varied_room(seed), np.random.default_rng([seed, 3])
        length = min(room.samples.shape[1], int(SAMPLE_RATE * 2 ** rng.uniform(-3, 6)))
        start = rng.integers(room.samples.shape[1] - length + 1)
        election = elected(room.samples[:, start : start + length], room.positions, seed % 2 == 1)
        unclaimed = room.angles[:, 0]
        for place, measures in enumerate(election.measures[0].tolist()):
            gaps = abs((unclaimed - float(election.directions[0, place, 0]) + 180) % 360 - 180)
            true = bool((gaps < NEAR).any())
            weight = 1.0 if len(room.angles) else FALSE_ALARM_COST
            (later if place else first).append((measures, true, weight))
            if not true:
                break
            unclaimed = np.delete(unclaimed, gaps.argmin())
    print("FIRST_ODDS =", regress(first, votes.FIRST_ODDS))
    print("LATER_ODDS =", regress(later, votes.LATER_ODDS))


if __name__ == "__main__":
    main()
