"""How many transmitters `signals=True` finds in a crowded capture, and how many it makes up.

    python benchmarks/signals.py [--captures 40] [--milliseconds 100] [--seed 0]

Five antennas on a circle of 200 mm radius record 2.4 MS/s at 433.92 MHz, with a DC spike. Twelve
signals, 10 to 200 kHz wide and 0 to 40 dB over the noise in their own bands, come from random
directions. They lie at random frequencies, with no overlap and no least gap.
"""

import argparse
import warnings

import numpy as np

from gcb_torch.io import locate

RATE, CARRIER, SENSORS, RADIUS, LIGHT = 2.4e6, 433.92e6, 5, 0.2, 299_792_458
ARRAY = f"uca:{SENSORS}:{RADIUS}m"


def draw_signals(rng: np.random.Generator, count: int = 12) -> np.ndarray:
    """A row for each signal: its offset and width in Hz, its SNR in dB and its azimuth."""
    while (widths := rng.uniform(10e3, 200e3, count)).sum() > 0.9 * RATE:
        pass
    gaps = rng.dirichlet(np.ones(count + 1))[:-1] * (0.95 * RATE - widths.sum())
    offsets = np.cumsum(gaps + widths) - widths / 2 - 0.475 * RATE
    return np.stack([offsets, widths, rng.uniform(0, 40, count), rng.uniform(-180, 180, count)], 1)


def capture(
    rng: np.random.Generator, signals: np.ndarray, length: int, error: float = 0.0
) -> np.ndarray:
    """`(length, N)` samples with noise of power 1, on sensors with this RMS relative error."""

    def noise(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5

    frequencies = np.fft.fftfreq(length, 1 / RATE)
    turns = 2 * np.pi * np.arange(SENSORS)[:, None] / SENSORS
    spectra, gains = noise(SENSORS, length), 1 + error * noise(SENSORS, 1)
    for offset, width, snr_db, azimuth in signals:
        inside = np.flatnonzero(np.abs(frequencies - offset) < width / 2)
        leads = RADIUS * np.cos(turns - np.radians(azimuth)) / LIGHT
        steering = gains * np.exp(2j * np.pi * leads * (CARRIER + frequencies[inside]))
        spectra[:, inside] += steering * noise(len(inside)) * 10 ** (snr_db / 20)
    return np.ascontiguousarray((np.fft.ifft(spectra, norm="ortho") + 3 * noise(SENSORS, 1)).T)


def score(rng: np.random.Generator, captures: int, length: int, count: int, error: float) -> str:
    """A signal is found if an answer has its middle in the signal's band, and is within a limit."""
    limit = 10.0 if error else 2.0
    complete = clean = 0
    misses, turns, shifts, ratios = 0, [], [], []
    for _ in range(captures):
        signals = draw_signals(rng, count) if count else np.empty((0, 4))
        samples = capture(rng, signals, length, error)
        found = locate(
            samples, ARRAY, signals=True, sample_rate=RATE, frequency=CARRIER, speed="light"
        )
        shift = np.abs(found.frequency - CARRIER - signals[:, :1])
        turn = np.abs((found.azimuth - signals[:, 3:] + 180) % 360 - 180)
        matches = (shift < signals[:, 1:2] / 2) & (turn < limit)
        hits = matches.any(1)
        complete += hits.all()
        clean += len(found.azimuth) == hits.sum()
        misses += (~hits).sum()
        turns += turn[matches].tolist()
        shifts += shift[matches].tolist()
        ratios += np.abs(found.bandwidth / signals[:, 1:2] - 1)[matches].tolist()
    report = f"none made up in {clean} of {captures}"
    if not count:
        return report
    return (
        f"all within {limit:g}° in {complete} of {captures} ({misses} signals missed), {report}; "
        f"95% within {np.percentile(turns, 95):.2f}°, {np.percentile(shifts, 95):.0f} Hz and "
        f"{np.percentile(ratios, 95):.1%} of the width"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--captures", type=int, default=40)
    parser.add_argument("--milliseconds", type=float, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    length = round(arguments.milliseconds * RATE / 1e3)
    for label, count, error in (
        ("exact array", 12, 0.0),
        ("errors of 0.6 dB and 4°", 12, 0.1),
        ("noise and the DC spike", 0, 0.0),
    ):
        rng = np.random.default_rng(arguments.seed)
        print(f"{label:26}{score(rng, arguments.captures, length, count, error)}", flush=True)


if __name__ == "__main__":
    main()
