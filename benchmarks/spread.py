"""How often a spread or moving source counts as one, and close point sources count as themselves.

The prior odds in `refinement/humps.py` trade the left columns against the right ones; `--odds`
tries others. Sensors are off by 0.5 dB and 5°, and widths are in Rayleigh
distances, which are 14° on a line of 8.
"""

import argparse
import math

import torch
from torch import Tensor

import gcb_torch as gt
from gcb_torch.refinement import humps
from gcb_torch.simulation import ArrayFaults, simulate_covariance

RAYS = 60
# Each scene's true count.
SCENES = {"spread": 1, "moving": 1, "spread and a 0 dB one": 2, "2 points": 2}
SCENES |= {"3 points": 3, "4 points": 4}


def draw(scene: str, sensors: int, decibels: float, snapshots: int, trials: int) -> Tensor:
    """RMS widths of 0.2 to 0.55, or points 0.4 to 0.9 apart whose powers are within ±5 dB."""
    beam, power, count = math.degrees(2 / sensors), 10 ** (decibels / 10), SCENES[scene]
    if "points" in scene:
        angles = (beam * torch.empty(trials, count).uniform_(0.4, 0.9)).cumsum(-1)
        powers = power * 10 ** torch.empty(trials, count).uniform_(-0.5, 0.5)
    else:
        path = 3**0.5 * torch.linspace(-1, 1, RAYS)
        rays = path if scene == "moving" else torch.randn(trials, RAYS)
        angles = beam * torch.empty(trials, 1).uniform_(0.2, 0.55) * rays
        powers = torch.full_like(angles, power / RAYS)
    angles = angles - angles.mean(-1, keepdim=True) + torch.empty(trials, 1).uniform_(5, 35)
    if "0 dB" in scene:
        angles = torch.cat([angles, torch.empty(trials, 1).uniform_(-45, -30)], -1)
        powers = torch.cat([powers, torch.ones(trials, 1)], -1)
    faults = ArrayFaults(gain_db=0.5, phase_deg=5, seed=None)
    array = faults.draw(gt.ULA(sensors), batch_shape=(trials,))
    return simulate_covariance(array.steering(angles), powers, snapshots)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--odds", type=float, nargs=2, metavar=("PAIR", "MORE"))
    options = parser.parse_args()
    if options.odds:
        humps.PAIR_ODDS, humps.MORE_ODDS = options.odds
    torch.manual_seed(options.seed)
    print(f"| line | each source | {' | '.join(SCENES)} |\n" + "| --- " * (len(SCENES) + 2) + "|")
    for sensors in (6, 8, 20):
        for decibels, snapshots in ((10, 100), (10, 1000), (25, 1000)):
            cells = []
            for scene, count in SCENES.items():
                covariance = draw(scene, sensors, decibels, snapshots, options.trials)
                counts = gt.count_sources(covariance, gt.ULA(sensors), snapshots)
                cells.append(f"{(counts == count).double().mean():.0%}")
            print(f"| {sensors} | {decibels} dB, L = {snapshots} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
