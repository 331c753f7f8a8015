"""The textbook peer of `trust.py`, in NumPy: MDL counts, and MUSIC gives the directions.

For sound, the MDL criteria of the bins are added, and so are their MUSIC spectra, each scaled to a
peak of 1 (NormMUSIC). The band is the scene's, or from 300 Hz to 90% of the highest frequency.
A single snapshot of a line is smoothed forwards and backwards. MUSIC is told the true count.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import interp1d
from scipy.ndimage import maximum_filter
from trust_scenes import Scene, towards

# Behind a stored covariance: LOFAR's one second of a subband.
COVARIANCE_SNAPSHOTS = 195_312


def _covariances(scene: Scene) -> tuple[np.ndarray, int, np.ndarray]:
    """`(F, N, N)` covariances, the snapshots behind each, and their `(F,)` frequencies."""
    samples = scene.samples if scene.block is None else scene.samples[scene.block]
    hertz = np.array([scene.options.get("frequency", 1.0)])
    if np.isrealobj(samples):
        rate, frame = scene.options["sample_rate"], min(512, samples.shape[1] // 8)
        low, high = scene.options.get("band", (300, 0.45 * rate))
        frames = sliding_window_view(samples, frame, axis=1)[:, :: frame // 2]
        hertz = np.fft.rfftfreq(frame, 1 / rate)
        inside = (hertz >= low) & (hertz <= high)
        snapshots = np.fft.rfft(frames * np.hanning(frame))[..., inside].transpose(2, 0, 1)
        hertz = hertz[inside]
    elif samples.shape[0] == samples.shape[1] and np.allclose(samples, samples.conj().T):
        return samples[None], COVARIANCE_SNAPSHOTS, hertz
    elif samples.shape[1] == 1:
        parts = sliding_window_view(samples[:, 0], len(samples) // 2 + 1).T
        snapshots = np.hstack([parts, parts[::-1].conj()])[None]
    else:
        snapshots = samples[None].astype(complex)
    return snapshots @ snapshots.conj().swapaxes(1, 2), snapshots.shape[2], hertz


def mdl(eigenvalues: np.ndarray, snapshots: int) -> int:
    """Wax and Kailath's count, from `(F, N)` rising eigenvalues."""
    size = eigenvalues.shape[1]
    eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues.max())
    lengths = []
    for count in range(size):
        noise = eigenvalues[:, : size - count]
        spread = np.log(noise.mean(1)) - np.log(noise).mean(1)
        penalty = count * (2 * size - count) * np.log(snapshots) / 2
        lengths.append(np.sum(snapshots * (size - count) * spread + penalty))
    return int(np.argmin(lengths))


def _grid(scene: Scene) -> list[np.ndarray]:
    """The azimuths, elevations, speeds and distances that the scene's options search."""
    options, places = scene.options, scene.positions
    reach = 180.0 if np.ptp(places[:, 0]) > 0 else 90.0
    if scene.spec and scene.spec.startswith("ula"):
        reach = np.degrees(np.arcsin(min(1, 0.5 / abs(places[1, 1]))))
    step, elevations = 0.1 if scene.spec else 1.0, np.zeros(1)
    if options.get("elevation"):
        flat = np.ptp(places[:, 2]) < 0.1 * np.ptp(places[:, 0])
        step = 1.0 if flat else 4.0
        elevations = np.arange(0 if flat else -88, 90, step)
    speeds, distances = [options.get("speed", 1.0)], [1e6]
    if "speeds" in options:
        speeds = np.geomspace(*options["speeds"], 30)
    if "distance" in options:
        distances = np.geomspace(*options["distance"], 10)
    return np.meshgrid(np.arange(-reach, reach, step), elevations, speeds, distances, indexing="ij")


def peer(scene: Scene) -> tuple[int, np.ndarray]:
    """MDL's count, and the `(K, 2)` azimuths and elevations of MUSIC's K highest peaks."""
    covariances, snapshots, hertz = _covariances(scene)
    values, vectors = np.linalg.eigh(covariances)
    count, wanted, size = mdl(values, snapshots), len(scene.truth), values.shape[1]
    if not wanted:
        return count, np.zeros((0, 2))
    if scene.table:
        azimuths = scene.table["azimuths"]
        elevations = np.zeros_like(azimuths)
        steering = interp1d(scene.table["frequencies"], scene.table["responses"], axis=0)(hertz)
    else:
        azimuths, elevations, speeds, distances = _grid(scene)
        places = np.pad(scene.positions, ((0, 0), (0, 3 - scene.positions.shape[1])))[:size]
        sources = (distances[..., None] * towards(azimuths, elevations)).reshape(-1, 3)
        paths = np.linalg.norm(sources - (places - places.mean(0))[:, None], axis=-1)
        delays = (paths - paths[0]) / speeds.ravel()
        steering = (np.exp(-2j * np.pi * each * delays) for each in hertz)
    spectrum = np.zeros(azimuths.size)
    for basis, responses in zip(vectors, steering, strict=True):
        in_noise = (abs(basis[:, : size - wanted].conj().T @ responses) ** 2).sum(0)
        music = (abs(responses) ** 2).sum(0) / (in_noise + 1e-30)
        spectrum += music / music.max()
    highest = maximum_filter(spectrum.reshape(azimuths.shape), 3, mode="wrap").ravel()
    peaks = np.flatnonzero(spectrum == highest)
    peaks = peaks[np.argsort(-spectrum[peaks])[:wanted]]
    return count, np.stack([azimuths.flat[peaks], elevations.flat[peaks]], axis=1)
