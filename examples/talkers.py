"""Two talkers in a room with echoes, heard by a circle of six microphones."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from gcb_torch import UCA
from gcb_torch.io import locate, track

rng = np.random.default_rng(0)
rate, length = 16_000, 32_000
room, centre = np.array([6.0, 5.0, 2.8]), np.array([2.7, 2.2, 1.2])  # metres
microphones = np.pad(UCA(6, 0.05).positions, [(0, 0), (0, 1)])  # (6, 3), level
truth = np.array([-60.0, 35.0])


def speech() -> np.ndarray:
    """A stand-in for speech: syllables of noise that start sharply and die away."""
    onsets = np.isin(np.arange(length), np.cumsum(rng.integers(2500, 5000, 20))).astype(float)
    loudness = signal.lfilter([1], [1, -0.998], onsets)
    return loudness * signal.lfilter([1], [1, -0.8], rng.normal(size=length))


def room_response(talker: np.ndarray) -> np.ndarray:
    """The direct path and 124 echoes, from the talker's mirror images in the walls."""
    cells = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    images = cells * room + np.where(cells % 2, room - talker, talker)
    distances = np.linalg.norm(images - (centre + microphones)[:, None], axis=-1)
    gains = 0.7 ** abs(cells).sum(-1) / distances
    pulses = np.sinc(np.arange(1024) - distances[..., None] / 343 * rate)
    return (gains[..., None] * pulses).sum(1)


samples = 0.01 * rng.normal(size=(6, length))  # or the name of a WAV file
for azimuth in np.radians(truth):
    talker = centre + 1.5 * np.array([np.cos(azimuth), np.sin(azimuth), 0])
    samples += signal.fftconvolve(speech()[None], room_response(talker), axes=1)[:, :length]

sound = {"sample_rate": rate, "speed": "sound"}
found = locate(samples, microphones, **sound)  # It counts the talkers too.
blocks = list(track(samples, microphones, 2, block="1s", hop="0.5s", **sound))

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(np.arange(length) / rate, samples[0], linewidth=0.3)
above.set(ylabel="microphone 0", title=f"Talkers found at {found.azimuth.round(1)} degrees")
below.hlines(truth, 0, length / rate, "k", "dashed", label="truth")
times = np.concatenate([np.full(len(block.azimuth), block.time + 0.5) for block in blocks])
below.plot(times, np.concatenate([block.azimuth for block in blocks]), "o", label="blocks of 1 s")
below.set(xlabel="time (s)", ylabel="azimuth (°)", ylim=(-180, 180))
below.legend(ncols=2)
figure.savefig("talkers.png")
print("Wrote talkers.png")
