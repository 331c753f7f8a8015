"""What sound costs: the memory for 128 hydrophones, and the speed on steady sound with elevation.

python benchmarks/sound_cost.py
"""

import resource
import time

import numpy as np

from gcb_torch import UCA, ULA
from gcb_torch.io import locate, track


def plane_waves(
    positions: np.ndarray, azimuths: list[float], rate: int, seconds: int, speed: float
) -> np.ndarray:
    """White sources of unit power, in noise 10 dB below each."""
    rng, length = np.random.default_rng(0), rate * seconds
    frequencies, turns = np.fft.rfftfreq(length, 1 / rate), np.radians(azimuths)
    leads = positions[:, :2] @ np.array([np.cos(turns), np.sin(turns)]) / speed
    sources = np.fft.rfft(rng.standard_normal((len(turns), length)))
    rows = [
        np.fft.irfft((np.exp(2j * np.pi * np.outer(lead, frequencies)) * sources).sum(0))
        + 0.3 * rng.standard_normal(length)
        for lead in leads
    ]
    return np.array(rows, dtype=np.float32)


def main() -> None:
    line = ULA(128, 0.5).positions.numpy()
    samples = plane_waves(line, [-20.0, 35.0], 48000, 1, 1500)
    for band in (None, (100, 1500)):
        start = time.process_time()
        found = locate(samples, line, sample_rate=48000, speed=1500, band=band)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"128 hydrophones, band {band}: {found.azimuth.round(2)} in "
            f"{time.process_time() - start:.1f} s, peak memory {peak:.2f} GB"
        )
    for count, radius in ((4, 0.032), (6, 0.0465), (8, 0.1)):
        circle, seconds = UCA(count, radius).positions.numpy(), 20
        samples = plane_waves(circle, [-100.0, 60.0], 16000, seconds, 343)
        blocks = track(samples, circle, block="1s", sample_rate=16000, speed=343, elevation=True)
        start = time.process_time()
        right = sum(len(each.azimuth) == 2 for each in blocks)
        speed = seconds / (time.process_time() - start)
        print(
            f"circle of {count}, blocks of 1 s: {speed:.0f} times "
            f"real time, both sources in {right} of {seconds}"
        )


if __name__ == "__main__":
    main()
