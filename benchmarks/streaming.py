"""Speed and peak memory of `gcb-torch estimate` on long recordings.

    python benchmarks/streaming.py [--megabytes 240] [--seconds 300] [--only KIND]

Each row is one run of the real command in a new process, start-up included, on a file that was
just written and so is in the page cache. The files go to the temporary folder. The rows of the kind
`pipe` read the twelve signals of signals.py from `cat`. Run two sizes to tell the start-up from the
steady speed. Unix only.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from signals import ARRAY, CARRIER, capture, draw_signals

RADIO_RATE, RADIO_CHANNELS, RADIUS = 2.4e6, 5, 0.25
AUDIO_RATE, MICROPHONES, MICROPHONE_RADIUS = 16_000, 4, 0.032
AZIMUTHS = (-50.0, 70.0)


def lead_times(count: int, radius: float, speed: float) -> np.ndarray:
    """`(N, K)` seconds by which each sensor of a circle hears each source before its centre."""
    turn = 2 * np.pi * np.arange(count) / count
    return radius * np.cos(turn[:, None] - np.radians(AZIMUTHS)) / speed


def write_radio(path: Path, megabytes: float) -> float:
    """Write 8-bit IQ, as an RTL-SDR gives it, and return its length in seconds."""
    rng, length = np.random.default_rng(0), 100_000
    steering = np.exp(2j * np.pi * CARRIER * lead_times(RADIO_CHANNELS, RADIUS, 299_792_458))
    noise = rng.normal(size=(length, 2 * RADIO_CHANNELS)).view(complex)
    samples = rng.normal(size=(length, 2 * len(AZIMUTHS))).view(complex) @ steering.T + noise
    stretch = (127.5 + 12 * samples.view(float)).round().clip(0, 255).astype(np.uint8).tobytes()
    repeats = round(megabytes * 1e6 / len(stretch))
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(stretch)
    return repeats * length / RADIO_RATE


def write_crowded(path: Path, megabytes: float) -> tuple[float, np.ndarray]:
    """Write twelve signals as 8-bit IQ, and return the length in seconds and the signals."""
    rng, length = np.random.default_rng(1), 240_000
    samples = capture(rng, signals := draw_signals(rng), length).view(np.float32)
    stretch = (127.5 + 25 * samples / samples.std()).round().clip(0, 255).astype(np.uint8).tobytes()
    repeats = round(megabytes * 1e6 / len(stretch))
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(stretch)
    return repeats * length / RADIO_RATE, signals


def write_audio(path: Path, seconds: int) -> float:
    """Write two sources of noise in bursts as long as syllables, which are treated as speech."""
    rng, length = np.random.default_rng(0), 5 * AUDIO_RATE
    syllables = np.sin(2 * np.pi * np.outer([3.0, 4.2], np.arange(length) / AUDIO_RATE)).clip(0)
    spectra = np.fft.rfft(rng.normal(size=syllables.shape) * syllables**2)
    leads = lead_times(MICROPHONES, MICROPHONE_RADIUS, 343)[..., None]
    shifts = np.exp(2j * np.pi * leads * np.fft.rfftfreq(length, 1 / AUDIO_RATE))
    clean = np.fft.irfft((shifts * spectra).sum(1))
    stretch = (0.1 * clean + 0.002 * rng.normal(size=clean.shape)).T
    with soundfile.SoundFile(path, "w", AUDIO_RATE, MICROPHONES) as file:
        for _ in range(seconds // 5):
            file.write(stretch)
    return seconds // 5 * 5


def measure(
    label: str, path: Path, seconds: float, options: str, truth: Sequence[float] = AZIMUTHS
) -> None:
    """Run the command, and print its speed, its peak memory and its median error."""
    piped = label.startswith("pipe")
    source = ["-", "--datatype", "cu8"] if piped else [str(path)]
    command = [sys.executable, "-m", "gcb_torch", "estimate", *source, "--json", "--quiet"]
    start = time.perf_counter()
    with (
        subprocess.Popen(["cat", path if piped else os.devnull], stdout=subprocess.PIPE) as feeder,
        subprocess.Popen(
            [*command, *options.split()], stdin=feeder.stdout, stdout=subprocess.PIPE
        ) as process,
    ):
        assert process.stdout is not None
        lines = process.stdout.readlines()
        _, status, usage = os.wait4(process.pid, 0)
        feeder.kill()
    elapsed = time.perf_counter() - start
    if status:
        raise SystemExit(f"the command failed with {options}")
    found = [source["azimuth_deg"] for line in lines for source in json.loads(line)["sources"]]
    error = np.median(np.abs(np.subtract.outer(found, truth)).min(1))
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(
        f"{label:44}{path.stat().st_size / 1e6:7.0f} MB{elapsed:7.1f} s"
        f"{usage.ru_utime + usage.ru_stime:7.1f} s of CPU{seconds / elapsed:7.1f}x real time"
        f"{megabytes:6.0f} MB peak{error:7.2f}° off",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, nargs="+", default=[240], help="of radio")
    parser.add_argument("--seconds", type=int, nargs="+", default=[300], help="of audio")
    parser.add_argument("--only", choices=("radio", "pipe", "audio"))
    arguments = parser.parse_args()
    radio = (
        f"--array uca:{RADIO_CHANNELS}:{RADIUS}m --frequency {CARRIER} --sample-rate {RADIO_RATE}"
    )
    audio = f"--array uca:{MICROPHONES}:{MICROPHONE_RADIUS}m --sources 2"
    with tempfile.TemporaryDirectory() as folder:
        for megabytes in arguments.megabytes if arguments.only in (None, "radio") else []:
            seconds = write_radio(path := Path(folder, "radio.cu8"), megabytes)
            for options in ("--sources 2 --block 10ms", "--block 10ms", "--sources 2"):
                measure(f"radio {options}", path, seconds, f"{radio} {options}")
        for megabytes in arguments.megabytes if arguments.only in (None, "pipe") else []:
            seconds, signals = write_crowded(path := Path(folder, "radio.cu8"), megabytes)
            tuning = f"--array {ARRAY} --frequency {CARRIER} --sample-rate {RADIO_RATE}"
            band = f"--band {signals[3, 0] - 6250:.0f} {signals[3, 0] + 6250:.0f}"
            for options in (f"{band} --block 100ms", "--signals --block 100ms"):
                measure(f"pipe {options}", path, seconds, f"{tuning} {options}", signals[:, 3])
        for length in arguments.seconds if arguments.only in (None, "audio") else []:
            seconds = write_audio(path := Path(folder, "audio.wav"), length)
            for options in ("--block 0.5s", "--block 0.5s --elevation", "--elevation"):
                measure(f"audio {options}", path, seconds, f"{audio} {options}")


if __name__ == "__main__":
    main()
