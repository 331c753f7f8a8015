"""Measured scenes on uniform lines for `learning_study.py`, from the folder ../shared/recordings.

| recording | trials | truth |
| --- | --- | --- |
| radar, two reflectors | each run of neighbours among 86 antennas, with one snapshot | 0° and 7° |
| radar frame | blocks of 8 chirps in range bins 107 and 60 | Bartlett's peak of all chirps |
| office | runs of 8 and 16 microphones at 3, 4 and 5 kHz, at 20 dB | the loudspeakers' places |

At one frequency, all of a loudspeaker's echoes are coherent with it. Over 125 Hz, as in a bin of a
short transform, the late ones are more like clutter. The places are good to a tenth of the angle.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat
from torch import Tensor

import gcb_torch as gt
from gcb_torch.simulation import simulate_covariance

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "recordings"
# An array, with `(B, N, N)` covariances and their `(B, K)` true angles.
Group = tuple[gt.SensorArray, Tensor, Tensor]


def measured_scenes() -> Iterator[tuple[str, list[Group]]]:
    """Each row of the table, by name."""
    if not FOLDER.is_dir():
        print(f"there are no recordings in {FOLDER}")
        return
    snapshot = torch.from_numpy(loadmat(FOLDER / "radar_two_reflectors.mat")["bv_final"].conj())
    for size in (8, 12, 20):
        runs = snapshot[0].unfold(0, size, 1).unsqueeze(-1)
        yield f"radar, two reflectors, {size} antennas", [_line(runs, [0.0, 7.0])]

    bins = torch.from_numpy(np.fft.fft(np.load(FOLDER / "radar_frame.npy")).T)
    first, second = (bins[each].unfold(1, 8, 8).transpose(0, 1) for each in (107, 60))
    yield "radar frame, each bin", [_line(first, [-2.3]), _line(second, [-6.7])]
    yield "radar frame, both bins added", [_line(first + second, [-6.7, -2.3])]

    office = np.load(FOLDER / "office_responses.npz")
    for (band, width), count in itertools.product(
        {"one frequency": 1, "125 Hz": 125}.items(), (1, 2)
    ):
        settings = itertools.product((8, 16), (3000, 4000, 5000))
        groups = [_office(office, count, *each, width) for each in settings]
        yield f"office, {count} loudspeaker(s), {band}", groups


def _line(snapshots: Tensor, truth: list[float]) -> Group:
    angles = torch.tensor(truth).expand(len(snapshots), -1)
    return gt.ULA(snapshots.shape[1]), gt.sample_covariance(snapshots), angles


def _office(office: dict[str, np.ndarray], count: int, size: int, hertz: int, width: int) -> Group:
    """Every choice of loudspeakers that lie within ±55° and at least 10° apart."""
    # The responses last a second, so the bins are 1 Hz apart. A `ULA` runs along −y.
    spectra = torch.from_numpy(np.fft.rfft(office["responses"])[:, ::-1].copy())
    places = office["microphones"][::-1]
    covariances, truths = [], []
    for start, chosen in itertools.product(
        range(0, len(places) - size + 1, 2), itertools.combinations(range(5), count)
    ):
        x, y = (office["sources"][list(chosen)] - places[start : start + size].mean(0)).T
        truth = np.sort(np.degrees(np.arctan2(y, x)))
        if abs(truth).max() <= 55 and (np.diff(truth) >= 10).all():
            paths = spectra[list(chosen), start : start + size, hertz - width // 2 :][..., :width]
            paths = paths / paths.abs().square().sum(-1).mean(-1).sqrt()[:, None, None]
            covariances.append(simulate_covariance(paths.transpose(0, 1).flatten(1), 100.0, 50))
            truths.append(torch.from_numpy(truth))
    return gt.ULA(size, 0.03 * hertz / 343), torch.stack(covariances), torch.stack(truths)
