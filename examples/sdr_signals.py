"""Five antennas find eight transmitters in one capture, each on its own channel."""

import matplotlib.pyplot as plt
import numpy as np

from gcb_torch import UCA, SensorArray
from gcb_torch.io import locate

rng = np.random.default_rng(0)
rate, carrier, length = 2.4e6, 433.92e6, 2**16
positions = UCA(5, 0.2).positions  # a circle with a radius of 0.2 m
frequencies = carrier + np.linspace(-1e6, 1e6, 8)
azimuths = rng.uniform(-170, 170, 8)


def noise(*shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


# Each transmitter fills a band of the spectrum, 5 to 30 dB above the noise.
bins = carrier + np.fft.fftfreq(length, 1 / rate)
spectrum = noise(5, length)
for frequency, azimuth in zip(frequencies, azimuths, strict=True):
    band = abs(bins - frequency) < rng.uniform(10e3, 60e3)
    steering = SensorArray(positions, 299_792_458 / frequency).steering([azimuth]).numpy()
    spectrum[:, band] += 10 ** (rng.uniform(5, 30) / 20) * steering * noise(band.sum())
capture = np.fft.ifft(spectrum, norm="ortho")  # or the name of a SigMF or raw IQ file

found = locate(
    capture, "uca:5:200mm", signals=True, sample_rate=rate, frequency=carrier, speed="light"
)

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.psd(capture[0], NFFT=512, Fs=rate / 1e6, Fc=carrier / 1e6)
above.set(xlabel="", ylabel="power (dB/MHz)", title="Eight transmitters, five antennas")
below.plot(frequencies / 1e6, azimuths, "ko", fillstyle="none", markersize=10, label="truth")
below.errorbar(
    found.frequency / 1e6, found.azimuth, xerr=found.bandwidth / 2e6, fmt=".", label="found"
)
below.set(xlabel="frequency (MHz)", ylabel="azimuth (°)", ylim=(-180, 180))
below.legend(loc="lower right")
figure.savefig("sdr_signals.png")
print("Wrote sdr_signals.png")
