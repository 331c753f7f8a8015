"""Fit the network that weighs onsets, and write it to gcb_torch/audio/onset_network.json.

    python benchmarks/fit_onsets.py [--rooms 2400] [--epochs 8]

The rooms start at seed 2000, apart from those that `rooms.py` reports on. The loss asks that each
talker gets more votes than a threshold, beside those before it, and that no other direction does.
"""

import argparse
import itertools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from room_scenes import SAMPLE_RATE, varied_room
from torch import Tensor, nn
from tqdm import tqdm

from gcb_torch import SensorArray, WidebandCovariance
from gcb_torch._utils.files import atomic_path
from gcb_torch.audio import cues, onsets, votes
from gcb_torch.audio.front_end import transform
from gcb_torch.audio.voters import DIFFUSE_SHARE, Voters, other_sound
from gcb_torch.geometry.angles import wrap_azimuth
from gcb_torch.search.screening import mean_diagonal

FIRST_SEED = 2000
HIDDEN = (24, 12)
FRONT_END = WidebandCovariance(SAMPLE_RATE)
BINS = (FRONT_END.frequencies * FRONT_END.frame_length / SAMPLE_RATE).round().long()
# Directions within this many degrees of a talker stand for that talker.
NEAR = 13.0
FALSE_DIRECTIONS, BATCH = 6, 4


def hemisphere(count: int) -> Tensor:
    """`(count, 2)` directions spread evenly up to 65°, along a golden spiral."""
    places = torch.arange(count) + 0.5
    return torch.stack([places * 137.508 % 360, (0.9 * places / count).asin().rad2deg()], dim=1)


SPARSE, DENSE = hemisphere(80), hemisphere(500)


@dataclass
class Example:
    """A room's cues and unit frames, in half precision, and the directions that are scored."""

    cues: Tensor
    units: Tensor
    array: SensorArray
    precision: Tensor
    talkers: Tensor
    directions: Tensor

    @classmethod
    def of(cls, seed: int) -> "Example":
        room = varied_room(seed)
        frames = transform(torch.as_tensor(room.samples), FRONT_END.frame_length, BINS)
        units, power = onsets.unit_frames(frames)
        array = SensorArray(room.positions, 343 / FRONT_END.frequencies)
        points = array.phase_positions().float()
        diffuse = torch.sinc((points[:, None] - points[:, :, None]).norm(dim=-1) / torch.pi)
        noise = torch.lerp(torch.eye(array.num_sensors), diffuse, DIFFUSE_SHARE)
        summary = FRONT_END.summarize(room.samples)
        covariance = summary.covariance / mean_diagonal(summary.covariance)[:, None, None]
        talkers = torch.tensor(room.angles, dtype=torch.float32)
        return cls(
            cues.onset_cues(units, power, None)[0].half(),
            torch.view_as_real(units).half(),
            array,
            other_sound(noise, covariance, onsets.steadiness_of(summary))[None],
            talkers,
            talkers,
        )

    def odds(self, layers: cues.Layers, directions: Tensor) -> Tensor:
        """`(S, P)` each segment's odds for the directions, and then for the sparse ones."""
        weights = cues.onset_weights(self.cues.float(), layers)
        segments = onsets.segment_covariances(torch.view_as_complex(self.units.float()), weights)
        rows = self.array.steering(*torch.cat([directions, SPARSE]).unbind(-1)).mT
        scores = Voters.of(segments[None], self.precision).scores(rows.cfloat())[0]
        baseline = scores[:, -len(SPARSE) :].logsumexp(-1, keepdim=True) - np.log(len(SPARSE))
        return votes.odds_of(scores, baseline)

    def gaps(self, directions: Tensor) -> Tensor:
        """`(P, K + 1)` the azimuths' distances from the talkers, and from nothing."""
        gaps = wrap_azimuth(directions[:, :1] - self.talkers[:, 0]).abs()
        return nn.functional.pad(gaps, (0, 1), value=180)

    @torch.no_grad()
    def search(self, layers: cues.Layers) -> None:
        """Score the talkers in the order and the places that a search gives, and its mistakes."""
        odds = self.odds(layers, DENSE)[:, : len(DENSE)]
        explained, free = torch.zeros(len(odds), 1), torch.ones(len(DENSE), dtype=torch.bool)
        found, false = {}, []
        for _ in range(FALSE_DIRECTIONS):
            pick = (votes.tally(odds, explained) * free).argmax()
            gap, talker = self.gaps(DENSE[pick, None])[0].min(0)
            if gap < NEAR:
                found.setdefault(int(talker), DENSE[pick])
            else:
                false.append(DENSE[pick])
            explained = explained + odds[:, pick, None]
            free &= wrap_azimuth(DENSE[:, 0] - DENSE[pick, 0]).abs() > NEAR
        missed = [each for place, each in enumerate(self.talkers) if place not in found]
        self.directions = torch.stack([*found.values(), *missed, *false])


def loss_of(example: Example, layers: cues.Layers, threshold: Tensor, guidance: float) -> Tensor:
    """The errors of counting, and `guidance` times those of each segment's own direction."""
    odds, count = example.odds(layers, example.directions), len(example.talkers)
    explained = nn.functional.pad(odds[:, :count].cumsum(1), (1, 0))
    far = example.gaps(torch.cat([example.directions, SPARSE])).amin(1) > NEAR
    true = votes.tally(odds[:, :count], explained[:, :count]).log()
    false = votes.tally(odds[:, far], explained[:, count:]).max().log()

    def error(log_odds: Tensor) -> Tensor:
        # Bounded, since some talkers cannot be heard at all.
        return -(0.01 + log_odds.sigmoid()).log().sum()

    first = threshold[0] * (true[0] if count else false) + threshold[1] * np.log(len(odds) / 20)
    first = first + threshold[2]
    if not count:
        return 0.3 * error(-first)
    later = threshold[3] * torch.cat([true[1:], false[None]]) + threshold[4] * true[0]
    later = later + threshold[5]
    held = (odds[:, :count] / odds.mean(1, keepdim=True)).mean(1)
    segments = -count * (0.03 + 0.97 * held).log().mean()
    return error(later[:-1]) + error(-later[-1]) + 0.3 * error(first) + guidance * segments


def train(
    examples: list[Example], layers: cues.Layers, threshold: Tensor, epochs: int, guidance: float
) -> None:
    parameters = [threshold, *(each for layer in layers for each in layer)]
    optimizer = torch.optim.Adam(parameters)
    steps = epochs * (len(examples) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.012, steps, pct_start=0.1)
    order = torch.cat([torch.randperm(len(examples)) for _ in range(epochs)])
    for batch in tqdm(order[: steps * BATCH].split(BATCH), disable=None):
        optimizer.zero_grad()
        for place in batch:
            loss_of(examples[place], layers, threshold, guidance).backward()
        nn.utils.clip_grad_norm_(parameters, 5)
        optimizer.step()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rooms", type=int, default=2400, help="about 3 MB of memory each")
    parser.add_argument("--epochs", type=int, default=8)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.rooms)
    examples = [Example.of(seed) for seed in tqdm(seeds, disable=None)]
    widths = (examples[0].cues.shape[-1], *HIDDEN, 1)
    linear = [nn.Linear(*pair) for pair in itertools.pairwise(widths)]
    nn.init.constant_(linear[-1].bias, -2.5)
    layers = [(each.weight, each.bias) for each in linear]
    threshold = torch.tensor([1.5, -0.7, -5.0, 2.6, -2.1, 3.8], requires_grad=True)

    train(examples[: len(examples) // 2], layers, threshold, 1, guidance=3.0)
    for _ in range(2):
        for example in examples:
            example.search(layers)
        train(examples, layers, threshold, max(arguments.epochs // 2, 1), guidance=0.1)
        stored = [{"weight": _rounded(matrix), "bias": _rounded(bias)} for matrix, bias in layers]
        path = Path(cues.__file__).with_name("onset_network.json")
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps({"version": 1, "layers": stored}) + "\n")


def _rounded(values: Tensor) -> list:
    return values.double().numpy(force=True).round(4).tolist()


if __name__ == "__main__":
    main()
