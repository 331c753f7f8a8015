"""Answers on a spread of seeded inputs. To record a release: `python answers.py > FILE.json`."""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import gcb_torch as gt
from gcb_torch.evaluation import assess
from gcb_torch.io import locate, measure_manifold, track

RATE, CARRIER, LIGHT = 2.4e6, 433.92e6, 299_792_458
RADIO = {"sample_rate": RATE, "frequency": CARRIER, "speed": "light"}
AUDIO = {"sample_rate": 16000, "speed": 343}
RING, MICROPHONES = gt.UCA(5, 0.2).positions.numpy(), gt.UCA(4, 0.032).positions.numpy()
STATIONS = np.array([[0.0, 0], [70, 10], [-20, 65], [-45, -50], [30, -60]])
GAINS = np.array([1, 1.3, 0.7, 1.1, 0.9, 1.2]) * np.exp(1j * np.array([0, 2, -1, 3, 0.5, -2.5]))


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def snapshots(steering, decibels, length=200, *, coherent=False, error=0.0, seed=0):
    """`(N, L)` sources of these powers in unit noise, on an array with this RMS error."""
    rng, steering = np.random.default_rng(seed), np.asarray(steering)
    signals = gaussian(rng, 1 if coherent else steering.shape[1], length)
    gains = 1 + error * gaussian(rng, len(steering), 1)
    clean = gains * steering @ (10 ** (np.reshape(decibels, (-1, 1)) / 20) * signals)
    return clean + gaussian(rng, len(steering), length)


def covariances(steering, decibels, **scene):
    draws = [snapshots(steering, decibels, seed=seed, **scene) for seed in range(3)]
    return gt.sample_covariance(torch.tensor(np.stack(draws), dtype=torch.complex64))


def capture(signals, length=24_000, positions=RING, carrier=CARRIER):
    """IQ with signals of (offset, width, dB in their band, azimuth)."""
    rng, offsets = np.random.default_rng(0), np.fft.fftfreq(length, 1 / RATE)
    spectra = gaussian(rng, len(positions), length)
    for offset, width, decibels, azimuth in signals:
        signal = gaussian(rng, length) * (abs(offsets - offset) < width / 2) * 10 ** (decibels / 20)
        spectra += signal * turns(positions, azimuth, LIGHT, carrier + offsets)
    return np.fft.ifft(spectra, norm="ortho").astype(np.complex64)


def turns(positions, azimuth, speed, frequencies):
    leads = positions @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / speed
    return np.exp(2j * np.pi * np.outer(leads, frequencies))


def sound(sources, positions=MICROPHONES, rate=16000, speed=343, band=None, length=16000):
    """Real samples of (azimuth, bursts in a second or 0 for steady noise)."""
    rng, hertz = np.random.default_rng(0), np.fft.rfftfreq(length, 1 / rate)
    samples = 0.05 * rng.standard_normal((len(positions), length))
    for azimuth, bursts in sources:
        level = np.sin(2 * np.pi * bursts * np.arange(length) / rate).clip(0) ** 2 if bursts else 1
        spectrum = np.fft.rfft(level * rng.standard_normal(length))
        spectrum *= (hertz > band[0]) & (hertz < band[1]) if band else 1
        samples += np.fft.irfft(spectrum * turns(positions, azimuth, speed, hertz))
    return samples.astype(np.float32)


def plain(result):
    return {
        name: value.detach().double().flatten().tolist()
        for name, value in vars(result).items()
        if value is not None
    }


def estimated(kind, array, covariance, count, **options):
    return plain(kind(array, count, **options)(covariance))


def counted(array, covariance, length=200, **options):
    estimate = gt.find_sources(covariance, array, length, max_sources=4, **options)
    judged = assess(covariance, array, estimate, length, **options)
    return plain(estimate) | plain(judged)


def gradient(refine):
    covariance = covariances(gt.ULA(6).steering([-20.0, 31.0]), [10, 5])[0].cdouble()
    estimate = gt.GCB(gt.ULA(6), 2, refine=refine)(covariance.requires_grad_())
    (slope,) = torch.autograd.grad(estimate.angles.sum() + estimate.powers.sum(), covariance)
    return {"slope": torch.view_as_real(slope + slope.mH).flatten().tolist()}


def heard(sources, count, **options):
    front = gt.WidebandCovariance(16000)
    array = gt.SensorArray(MICROPHONES, 343 / front.frequencies)
    listener, summary = gt.AudioGCB(array, count, **options), front.summarize(sound(sources))
    return plain(listener(summary)) | {"count": [int(listener.count(summary))]}


def bearings(job, *arguments, **options):
    """Every number that the command would print, by key."""
    found, columns = job(*arguments, **options), {}
    for record in [each.as_dict() for each in ([found] if job is locate else found)]:
        sources = record.pop("sources")
        record |= {"count": len(sources), "status": "status" in record}
        for key, value in [*record.items(), *(pair for each in sources for pair in each.items())]:
            columns.setdefault(key, []).append(np.nan if value is None else float(value))
    return columns


def retuned():
    line, carriers = gt.ULA(5, 0.1).positions.numpy(), (0.9e9, 1.4e9)
    parts = [capture([(3e5, 1e5, 30, 40)], 4500, line, carrier) for carrier in carriers]
    facts = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": RATE, "num_channels": 5}
    captures = [{"core:sample_start": 4500 * n, "core:frequency": carriers[n]} for n in (0, 1)]
    head = {f"core:{name}": value for name, value in facts.items()}
    with tempfile.TemporaryDirectory() as folder:
        np.hstack(parts).T.tofile(Path(folder, "a.sigmf-data"))
        path = Path(folder, "a.sigmf-meta")
        path.write_text(json.dumps({"global": head, "captures": captures, "annotations": []}))
        return bearings(track, path, line, 1, block=2000)


def measured():
    azimuths, ring = list(range(0, 360, 20)), gt.UCA(6, 0.4)
    turned = [GAINS[:, None] * snapshots(ring.steering([at]), 30, seed=at) for at in azimuths]
    data = GAINS[:, None] * snapshots(ring.steering([-75.0, 41.0]), [15, 10])
    return bearings(locate, data, measure_manifold(turned, azimuths, "uca:6:0.4"))


def library_cases():
    line, ring, likely = gt.ULA(8), gt.UCA(8, 0.6), gt.LikelihoodRefinement
    three = covariances(line.steering([-40.0, 3.0, 25.0]), [5, 0, 10])
    scenes = {
        "apart": (line, three, 3),
        "close": (line, covariances(line.steering([10.0, 14.0]), [20, 17]), 2),
        "coherent": (line, covariances(line.steering([-20.0, 31.0]), [9, 6], coherent=True), 2),
        "unequal": (line, covariances(line.steering([-20.03, 11.0]), [40, 0]), 2),
        "rough": (ring, covariances(ring.steering([-170.0, 60.0]), [30, 5], error=0.1), 2),
    }
    for kind in (gt.GCB, gt.UnrolledGCB, gt.Bartlett, gt.Capon, gt.MUSIC, gt.IAA, gt.SPICE, gt.SBL):
        refine = gt.ParabolicRefinement()
        yield kind.__name__, partial(estimated, kind, line, three, 3, refine=refine)
    for kind in (gt.RootMUSIC, gt.ESPRIT):
        yield kind.__name__, partial(estimated, kind, line, three, 3)
    for name, scene in scenes.items():
        for backend in ("auto", "torch"):
            solve = partial(estimated, gt.GCB, *scene, backend=backend)
            yield f"likelihood, {name}, {backend}", partial(solve, refine=likely(0.1))
            if name != "rough":
                yield f"exact likelihood, {name}, {backend}", partial(solve, refine=likely())
        yield f"counted, {name}", partial(counted, *scene[:2])
    unrolled = gt.UnrolledLikelihood(3)
    yield "unrolled", partial(estimated, gt.Bartlett, line, three, 3, refine=unrolled)
    yield "counted with no L", partial(counted, line, three, None)
    yield "counted in noise", partial(counted, line, covariances(line.steering([0.0]), -99))
    sky = covariances(ring.steering([-100.0, 50.0], [20.0, 55.0]), [10, 5])
    yield "two angles", partial(counted, ring, sky, grid=gt.SphereGrid(3, 0, 90))
    weighting = gt.DiagonalWeighting.known(GAINS)
    skewed = covariances(GAINS[:, None] * gt.ULA(6).steering([-20.0, 31.0]).numpy(), [10, 5])
    yield "weighting", partial(counted, gt.ULA(6), skewed, weighting=weighting)
    for refine in (gt.ParabolicRefinement(), likely(), gt.UnrolledLikelihood(2)):
        yield f"gradient, {type(refine).__name__}", partial(gradient, refine)
    yield "talkers", partial(heard, [(-100, 3), (60, 4.2)], 2, refine=likely())
    yield "fans on the grid", partial(heard, [(-30, 0), (110, 0)], 2)


def pipeline_cases():
    line = snapshots(gt.ULA(6).steering([-20.0, 31.0]), [10, 5], 1000)
    beacon = GAINS[:, None] * snapshots(gt.ULA(6).steering([12.0]), 20, 1000)
    spoilt = np.where(np.arange(1000) == 300, np.nan, line) * (np.arange(1000) < 750)
    stack = covariances(gt.ULA(6).steering([45.0]), 5).numpy()
    near = gt.NearFieldArray(gt.ULA(12, 0.05).positions, 0.1, distances=(0.3, 5))
    close = snapshots(near.steering([20.0], distance=[0.8]), 15)
    radio = capture([(-3e5, 6e4, 20, 70), (5e5, 2e5, 15, -100)])
    hf = gt.ULA(5, 30).positions.numpy()
    wide = capture([(-6e5, 1e6, 10, -50), (6e5, 1e6, 10, 35)], 12_000, hf, 3e6)
    talk, waves = sound([(-100, 3), (60, 4.2)]), sound([(132, 0)], STATIONS, 50, 370, (1, 5), 2000)
    whole, blocks = partial(partial, bearings, locate), partial(partial, bearings, track)
    yield "whole", whole(line, "ula:6", heading=90)
    yield "hops", blocks(line, "ula:6", block=300, hop=200, start=50, sample_rate=1000)
    yield "gaps", blocks(line, "ula:6", 2, block=100, hop=400, method="music")
    yield "mdl", blocks(line, "ula:6", block=500, count="mdl", refine="parabolic")
    yield "bad blocks", blocks(spoilt, "ula:6", block=250)
    yield "offset", whole(line.conj() + 4, "ula:6", remove_dc=True, conjugate=True)
    yield "some channels", whole(line, "ula:6", channels=[0, 1, 2, 4, 5], sector=(-60, 60))
    options = {"calibration": beacon, "calibration_azimuth": 12}
    yield "beacon", whole(GAINS[:, None] * line, "ula:6", **options)
    yield "model", whole(line, model=gt.GCB(gt.ULA(6), 2, refine=gt.ParabolicRefinement()))
    yield "covariances", blocks(stack, "ula:6", num_snapshots=200)
    yield "mean covariance", whole(stack, "ula:6")
    yield "distance", whole(close, "ula:12:50mm", frequency=3430, speed=343, distance=(0.3, 5))
    yield "manifold", measured
    yield "band", blocks(radio, RING, block=12_000, band=(-3.3e5, -2.7e5), **RADIO)
    yield "mirrored band", whole(radio.conj(), RING, band=(4e5, 6e5), conjugate=True, **RADIO)
    yield "signals", blocks(radio, RING, block=12_000, signals=True, **RADIO)
    yield "subbands", whole(wide, hf, **RADIO | {"frequency": 3e6})
    yield "retuned", retuned
    yield "talk", whole(talk, MICROPHONES, **AUDIO)
    yield "talk in blocks", blocks(talk, MICROPHONES, 2, block="0.5s", elevation=True, **AUDIO)
    yield "talk by Bartlett", whole(talk, MICROPHONES, 2, method="bartlett", **AUDIO)
    yield "fan and talker", whole(sound([(-100, 0), (60, 4)]), MICROPHONES, **AUDIO)
    yield "tone", whole(sound([(40, 0)]), MICROPHONES, 1, frequency=2000, **AUDIO)
    yield "own band", whole(waves, STATIONS, sample_rate=50, speed=370)
    yield "speeds", whole(waves, STATIONS, sample_rate=50, band=(1, 5), speeds=(250, 700))


def cases():
    """By name, functions that each give lists of numbers by key."""
    return dict([*library_cases(), *pipeline_cases()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = []
    for name, case in cases().items():
        short = {key: [float(f"{x:.10g}") for x in values] for key, values in case().items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(short)}")
    print("{\n" + ",\n".join(lines) + "\n}")
