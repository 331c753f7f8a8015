"""The warning that the array does not fit names the fault that is there, and only then."""

import ast
import re
import warnings

import numpy as np
import pytest
import torch

from gcb_torch import GCB, UCA, ULA, DiagonalWeighting, SensorArray
from gcb_torch.cli import main
from gcb_torch.evaluation import assess
from gcb_torch.io import Stream, locate, track

CIRCLE, SPEC = UCA(7, 0.5), "uca:7:0.5"
HEXAGON = UCA(6, 0.05).positions.numpy()
AIR = {"sample_rate": 16000, "speed": 343}


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def gains(rng, size, decibels=0.5, degrees=5.0):
    levels, phases = rng.normal(size=(2, size, 1))
    return 10 ** (decibels * levels / 20) * np.exp(1j * np.radians(degrees * phases))


def radio(rng, array, azimuths, length=1000):
    """Sources at 15 dB on an ordinary array, before the noise."""
    steering = array.steering(azimuths).numpy() * gains(rng, array.num_sensors)
    return steering @ normal(rng, len(azimuths), length) * 10**0.75


def noisy(rng, waves):
    return waves + (
        normal(rng, *waves.shape) if np.iscomplexobj(waves) else rng.normal(size=waves.shape)
    )


def wide(rng, places, azimuth, rate=16000, speed=343, length=8000):
    hertz, towards = np.fft.rfftfreq(length, 1 / rate), np.exp(1j * np.radians(azimuth))
    leads = places @ [towards.real, towards.imag] / speed
    spectrum = np.fft.rfft(rng.normal(size=length))
    return 10 * np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(leads, hertz)))


def told(job, *args, **options):
    """The answer, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Numba")
        found = job(*args, **options)
        found = found if job is locate else list(found)
    return found, "\n".join(str(each.message) for each in caught)


def remedy(text):
    return ast.literal_eval(re.search(r"`channels=(\[.*?\])`", text)[1])


@pytest.mark.parametrize("azimuths", [[41.0], [-100.0, 30.0]])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: -row, "is reversed;"),
        (lambda row: np.roll(row, 3), "is 3 samples late;"),
        (lambda row: row * 1j, r"is \+\d+° out of phase"),
        (lambda row: row * np.exp(2j * np.pi * np.linspace(0, 1, 1000)), "has lost .* drifts"),
    ],
)
def test_a_radio_channel_is_named_and_the_remedy_works(change, cause, azimuths):
    rng = np.random.default_rng(0)
    waves = radio(rng, CIRCLE, azimuths)
    waves[2] = change(waves[2])
    samples = noisy(rng, waves)
    _, text = told(locate, samples, SPEC)
    assert re.search(rf"does not fit the data: channel 2 \(from 0\) {cause}", text)
    found, text = told(locate, samples, SPEC, len(azimuths), channels=remedy(text))
    assert found.azimuth == pytest.approx(azimuths, abs=3)
    assert "does not fit" not in text


def test_two_directions_show_that_a_sensor_is_misplaced():
    rng, places = np.random.default_rng(0), CIRCLE.positions.clone()
    places[4, 0] += 0.25
    samples = noisy(rng, radio(rng, SensorArray(places), [10.0, 150.0]))
    assert "channel 4 (from 0) is misplaced;" in told(locate, samples, SPEC)[1]


def test_a_phase_that_wanders_from_block_to_block_drifts():
    rng = np.random.default_rng(0)
    waves = radio(rng, CIRCLE, [41.0], 16 * 200)
    waves[5] *= np.exp(1j * np.linspace(1, 5, 16)).repeat(200)
    _, text = told(track, noisy(rng, waves), SPEC, 1, block=200)
    assert "channel 5 (from 0) drifts in time;" in text


def test_a_swapped_pair_is_put_back():
    rng = np.random.default_rng(0)
    samples = noisy(rng, radio(rng, ULA(8), [25.0]))[[0, 1, 5, 3, 4, 2, 6, 7]]
    order = remedy(told(locate, samples, "ula:8")[1])
    assert order == [0, 1, 5, 3, 4, 2, 6, 7]
    found, text = told(locate, samples, "ula:8", channels=order)
    assert found.azimuth == pytest.approx([25], abs=1.5)
    assert not text


def test_the_command_gives_the_flag(tmp_path, capsys):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "a.npy", noisy(rng, radio(rng, CIRCLE, [41.0]) * np.c_[[1, -1, *[1] * 5]]))
    main(["estimate", str(tmp_path / "a.npy"), "--array", SPEC])
    assert "--channels 0,2,3,4,5,6" in capsys.readouterr().err


@pytest.mark.parametrize(("sign", "late", "cause"), [(-1, 0, "reversed"), (1, 2, "0.12.* ms late")])
def test_a_microphone_is_named(sign, late, cause):
    rng = np.random.default_rng(0)
    waves = wide(rng, HEXAGON, 70)
    waves[3] = sign * np.roll(waves[3], late)
    _, text = told(locate, samples := noisy(rng, waves), HEXAGON, 1, **AIR)
    assert re.search(rf"channel 3 \(from 0\) is {cause}", text)
    found, text = told(locate, samples, HEXAGON, 1, channels=remedy(text), **AIR)
    assert found.azimuth == pytest.approx([70], abs=1)
    assert not text


def test_a_reversed_station_is_named_at_an_unknown_speed():
    rng = np.random.default_rng(0)
    places = UCA(6, 60).positions.numpy() + rng.normal(0, 10, (6, 2))
    samples = noisy(rng, wide(rng, places, -30, 50, 345, 1500) * np.c_[[1, -1, 1, 1, 1, 1]])
    _, text = told(locate, samples, places, 1, sample_rate=50, band=(1, 4), speeds=(280, 500))
    assert "channel 1 (from 0) is reversed" in text


@pytest.mark.parametrize("options", [{"signals": True}, {}])
def test_a_channel_is_named_in_signals_and_in_subbands(options):
    rng, rate, length = np.random.default_rng(0), 2e6, 2**14
    hertz = np.fft.fftfreq(length, 1 / rate)
    inside = abs(hertz - 4e5) < (5e4 if options else rate)
    leads = UCA(7, 12).positions.numpy() @ [0.6, 0.8] / 299792458
    spectra = normal(rng, length) * inside * np.exp(2j * np.pi * np.outer(leads, 12e6 + hertz))
    waves = 10 * np.fft.ifft(spectra, norm="ortho")
    options = options | {"sample_rate": rate, "frequency": 12e6, "speed": "light"}
    assert "does not fit" not in told(locate, noisy(rng, waves), "uca:7:12m", **options)[1]
    waves[6] *= -1
    _, text = told(locate, noisy(rng, waves), "uca:7:12m", **options)
    assert "channel 6 (from 0) is reversed" in text


def test_a_models_weighting_counts():
    rng = np.random.default_rng(0)
    known = gains(rng, 7, 3, 90)
    model = GCB(CIRCLE, 1, weighting=DiagonalWeighting.known(torch.from_numpy(known[:, 0])))
    samples = noisy(rng, known * radio(rng, CIRCLE, [41.0]))
    assert not told(locate, samples, SPEC, model=model)[1]
    samples[3] *= -1
    assert "channel 3 (from 0) is reversed; mend it" in told(locate, samples, SPEC, model=model)[1]


def test_levels_are_those_of_the_response(tmp_path):
    def response(degrees):
        return np.stack([1 + 0 * degrees, np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])

    rng, azimuths = np.random.default_rng(0), np.arange(0.0, 360, 10)
    table = np.stack([response(azimuths) + 0j] * 2)
    np.savez(tmp_path / "a.npz", responses=table, azimuths=azimuths, frequencies=[50.0, 8000.0])
    samples = noisy(rng, 30 * response(np.array([3.0])) * rng.normal(size=8000))
    found, text = told(locate, samples, manifold=tmp_path / "a.npz", **AIR)
    assert found.azimuth == pytest.approx([3], abs=1)
    assert not text


def test_rates_of_the_assessment():
    rng, array = np.random.default_rng(0), ULA(8)
    direct, echo = array.steering(torch.tensor(rng.uniform(-60, 60, (2, 200, 1)))).numpy()

    def share_that_fits(vectors):
        samples = torch.from_numpy(noisy(rng, 5 * vectors * normal(rng, 200, 1, 200)))
        covariance = samples @ samples.mH / 200
        return assess(covariance, array, GCB(array, 1)(covariance), 200).fits.double().mean()

    def drawn(*errors):
        return gains(rng, 1600, *errors).reshape(200, 8, 1)

    assert share_that_fits(direct * drawn()) == 1
    assert share_that_fits(direct * drawn(4, 20)) >= 0.95
    assert share_that_fits((direct + 0.6 * echo) * drawn()) >= 0.95
    assert share_that_fits(direct * drawn(0.5, 1000)) <= 0.02


def test_a_drive_through_echoes_and_shadows_is_no_fault():
    rng, array = np.random.default_rng(0), UCA(5, 0.29)
    paths = array.steering(torch.tensor(rng.uniform(-180, 180, (40, 9)))).numpy()
    levels = 0.12 * normal(rng, 40, 9, 1)
    levels[:, 0, 0] = np.where(np.arange(40) // 10 == 2, 0.1, 1)
    samples = noisy(rng, 10 * gains(rng, 5) * paths @ levels * normal(rng, 40, 1, 256))
    assert not told(track, np.hstack(list(samples)), "uca:5:0.29", 1, block=256)[1]


def test_warnings_do_not_depend_on_the_chunks():
    rng = np.random.default_rng(0)
    samples = noisy(rng, radio(rng, CIRCLE, [41.0], 2000) * np.c_[[1, 1j, *[1] * 5]])
    samples[:, 1234] += 500

    def pushed(size):
        stream = Stream(SPEC, 1, block=100)
        for start in range(0, 2000, size):
            stream.push(samples[:, start : start + size])
        return stream.flush()

    texts = {tuple(sorted(told(pushed, size)[1].splitlines())) for size in (77, 2000)}
    (lines,) = texts
    assert sum("sample 1234" in line or "channel 1 (from 0)" in line for line in lines) == 2


def test_a_glitch_is_not_a_pulse_from_broadside():
    rng = np.random.default_rng(0)
    noise, pulse = normal(rng, 8, 1000), np.zeros(1000)
    pulse[400:420] = 60
    assert "sample 400 is the same on all" in told(locate, noise + pulse, "ula:8")[1]
    found, text = told(locate, noise + gains(rng, 8) * pulse, "ula:8")
    assert found.azimuth == pytest.approx([0], abs=1)
    assert "same on all" not in text


def test_steady_pickup_matches_no_direction_of_a_circle():
    rng = np.random.default_rng(0)
    samples = noisy(rng, np.tile(5 * normal(rng, 1000), (7, 1)))
    assert "reaches all channels at once" in told(locate, samples, SPEC)[1]


def test_two_sensors_in_one_place():
    rng, places = np.random.default_rng(0), CIRCLE.positions.clone()
    places[5] = places[1]
    samples = noisy(rng, radio(rng, SensorArray(places), [41.0]))
    _, text = told(locate, samples, SensorArray(places), 1)
    assert "channels 1 and 5 (from 0) have the same position" in text


@pytest.mark.parametrize("name", ["speech/one_talker_150cm", "rooms/hall_talker"])
def test_measured_rooms_fit_until_two_neighbours_are_swapped(shared, name):
    path = shared / "recordings" / f"{name}.wav"
    args = (path, path.with_name("microphones.csv"), 1)
    assert "does not fit" not in told(locate, *args, speed=343)[1]
    assert re.search(
        "0 and 1.* exchanged", told(locate, *args, speed=343, channels=[1, 0, 2, 3])[1]
    )
