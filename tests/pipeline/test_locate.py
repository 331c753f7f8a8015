import inspect
import logging
import re

import numpy as np
import pytest
import soundfile
import torch
from scipy import stats

from gcb_torch import GCB, UCA, ULA, DiagonalWeighting, SensorArray, Status, save
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.io import locate, track
from gcb_torch.pipeline.front_ends import base
from gcb_torch.pipeline.outputs import plots
from gcb_torch.pipeline.plan.method import METHODS
from gcb_torch.pipeline.stages import summing
from gcb_torch.simulation import simulate_snapshots

MICROPHONES = UCA(4, 0.04).positions.numpy()
GAINS = np.array([1, 1.3, 0.7, 1.1, 0.9, 1.2]) * np.exp(1j * np.array([0, 2, -1, 3, 0.5, -2.5]))


def snapshots(azimuths=(-20.0, 31.0), length=400, array=None, power=10.0, elevation=None):
    steering = (array or ULA(6)).steering(torch.tensor(azimuths), elevation)
    return simulate_snapshots(steering, power, length).numpy()


def sound(azimuth, length=8000, tone=None):
    """A plane wave of noise or of a tone at 16 kHz: a sensor nearer the source hears it sooner."""
    rng, frequencies = np.random.default_rng(int(azimuth) % 360), np.fft.rfftfreq(length, 1 / 16000)
    spectrum = np.fft.rfft(
        rng.normal(size=length)
        if tone is None
        else np.sin(2 * np.pi * tone / 16000 * np.arange(length))
    )
    lead = MICROPHONES @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / 343
    clean = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(lead, frequencies)))
    return 0.1 * clean + 0.005 * rng.normal(size=clean.shape)


def test_directions_powers_and_error_bars():
    found = locate(snapshots(), "ula:6")
    np.testing.assert_allclose(found.azimuth, [-20, 31], atol=0.3)
    np.testing.assert_allclose([*found.power, found.noise_power], [10, 10, 1], rtol=0.2)
    bound = cramer_rao_bound(ULA(6), [-20.0, 31.0], 10.0, 400)
    # One block's bars scatter round the bound, and are widened for their few degrees of freedom.
    stated = [each.azimuth_std for each in track(snapshots(length=40000), "ula:6", 2, block=400)]
    # Of those 7, the 3 in phase raise a bar where they hold more than their share.
    raised = stats.beta(3 / 2, 4 / 2).expect(lambda share: max(share * 7 / 3, 1) ** 0.5)
    np.testing.assert_allclose(np.mean(stated, axis=0), 1.17 * raised * bound, rtol=0.1)
    assert found.elevation is found.bearing is found.block is None


def test_a_covariance_has_error_bars_and_a_count_without_its_snapshots():
    data = snapshots()
    covariance, expected = data @ data.conj().T / 400, locate(data, "ula:6").azimuth_std
    for options in ({}, {"num_snapshots": 400}, {"num_snapshots": 400, "count": "mdl"}):
        found = locate(covariance, "ula:6", **options)
        np.testing.assert_allclose(found.azimuth_std, expected, rtol=1e-2)


def test_noise_alone_has_no_sources():
    assert locate(snapshots(power=0.0), "ula:6").as_dict()["sources"] == []


@pytest.mark.filterwarnings("ignore:the method stopped")
@pytest.mark.parametrize("method", METHODS)
def test_every_method(method, tmp_path):
    plot = tmp_path / "a.svg" if method == "root-music" else None
    found = locate(snapshots(), "ula:6", 2, method=method, refine="none", plot=plot)
    np.testing.assert_allclose(found.azimuth, [-20, 31], atol=1.5)


def test_lengths_with_units_need_the_wavelength():
    data = snapshots((70.0,), array=UCA(5, 0.4), elevation=[30.0])
    found = locate(data, "uca:5:40mm", 1, frequency=3430, speed="sound", elevation=True, step=3)
    np.testing.assert_allclose([found.azimuth[0], found.elevation[0]], [70, 30], atol=1)
    assert found.elevation_std[0] > found.azimuth_std[0] > 0
    with pytest.raises(ValueError, match="`frequency` and `speed`"):
        locate(data, "uca:5:4cm", 1)


def test_conjugate_compass_and_sector():
    data = snapshots()
    found = locate(data.conj(), "ula:6", 2, conjugate=True, heading=10)
    np.testing.assert_allclose(found.bearing, [30, 339], atol=0.3)
    np.testing.assert_allclose(
        locate(data, "ula:6", 2, sector=(90, -90)).azimuth, [-160, 149], atol=0.3
    )


def test_a_compass_takes_surveyed_positions_as_east_and_north():
    data, positions = snapshots((80.0,), array=UCA(5, 0.4)), UCA(5, 0.4).positions
    assert locate(data, SensorArray(positions), 1, compass=True).bearing == pytest.approx(
        10, abs=0.5
    )
    assert locate(data, "uca:5:0.4", 1, compass=True).bearing == pytest.approx(280, abs=0.5)


def test_channels_map_to_sensors_or_take_their_sensors_along():
    data = snapshots()
    shuffled = np.vstack([data[[2, 0, 1, 5, 4, 3]], data[:1]])
    mapped = locate(shuffled, "ula:6", 2, channels=[1, 2, 0, 5, 4, 3])
    np.testing.assert_allclose(mapped.azimuth, locate(data, "ula:6", 2).azimuth, atol=1e-3)
    data[3] = 0
    with pytest.warns(UserWarning, match=r"channel 3 \(from 0\) is dead"):
        locate(data, "ula:6", 2)
    found = locate(data, "ula:6", 2, channels=[0, 1, 2, 4, 5])
    np.testing.assert_allclose(found.azimuth, [-20, 31], atol=0.3)


@pytest.mark.filterwarnings("error")
def test_clipping_is_noticed_and_clean_tones_are_not(tmp_path):
    data = snapshots(length=4000)
    data[4] = data[4].real.clip(-5, 5) + 1j * data[4].imag.clip(-5, 5)
    with pytest.warns(UserWarning, match=r"channel 4 \(from 0\) is clipped"):
        locate(data, "ula:6", 2)
    tone = ULA(6).steering([10.0]).numpy() * np.exp(0.1j * np.arange(4000))
    assert locate(tone, "ula:6", 1).azimuth == pytest.approx(10, abs=0.01)
    soundfile.write(path := tmp_path / "loud.wav", (8 * sound(40)).T.clip(-1, 1), 16000)
    with pytest.warns(UserWarning, match=r"channels 0, 1, 2, 3 \(from 0\) are clipped"):
        locate(path, MICROPHONES, 1)


def test_an_offset_is_a_source_at_broadside_until_it_is_removed():
    data = snapshots((40.0,)) + 5
    with pytest.warns(UserWarning, match="DC spike"):
        np.testing.assert_allclose(locate(data, "ula:6").azimuth, [0, 40], atol=0.5)
    np.testing.assert_allclose(locate(data, "ula:6", remove_dc=True).azimuth, [40], atol=0.5)


@pytest.mark.parametrize("conjugate", [False, True])
def test_calibration(tmp_path, conjugate):
    def recorded(azimuths):
        data = snapshots(azimuths, 2000)
        return GAINS[:, None] * (data.conj() if conjugate else data)

    rows = [
        f"{n};{20 * np.log10(abs(gain))};{np.angle(gain, deg=True)}" for n, gain in enumerate(GAINS)
    ]
    text = "\n".join(["Channel;Gain (dB);Phase (°)", *reversed(rows)]).replace(".", ",")
    (tmp_path / "gains.csv").write_text(text, encoding="utf-16")
    np.save(tmp_path / "gains.npy", GAINS)
    np.save(tmp_path / "beacon.npy", recorded((12.0,)))
    data = recorded((-20.0, 31.0))
    assert abs(locate(data, "ula:6", 2, conjugate=conjugate).azimuth - [-20, 31]).max() > 5
    for options in (
        {"calibration": tmp_path / "gains.csv"},
        {"calibration": tmp_path / "gains.npy", "channels": [0, 1, 3, 4, 5]},
        {"calibration": tmp_path / "beacon.npy", "calibration_azimuth": 12},
    ):
        found = locate(data, "ula:6", 2, conjugate=conjugate, **options)
        np.testing.assert_allclose(found.azimuth, [-20, 31], atol=0.3)
    with pytest.raises(ValueError, match="`calibration_azimuth`"):
        locate(data, "ula:6", 2, calibration=tmp_path / "beacon.npy")


def test_audio_is_wideband_or_one_tone(tmp_path, caplog):
    soundfile.write(path := tmp_path / "noise.flac", sound(-130).T, 16000)
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        found = locate(path, "uca:4:40mm")
    assert "assuming the speed of sound" in caplog.text
    np.testing.assert_allclose(found.azimuth, [-130], atol=1)
    assert locate(path, MICROPHONES, 1, method="music", band=(500, 3000)).azimuth == pytest.approx(
        -130, abs=1
    )
    with pytest.raises(ValueError, match="`array` with a unit"):
        locate(path, "uca:4:0.3", 1)
    soundfile.write(path, (sound(60, tone=2000) + sound(-100, tone=3000)).T, 16000)
    assert locate(path, MICROPHONES, 1, frequency=2000).azimuth == pytest.approx(60, abs=0.5)


def test_audio_blocks_may_be_shorter_than_the_usual_frame():
    options = {"sample_rate": 16000, "speed": 343}
    found = [
        each.azimuth for each in track(sound(20, 1600), MICROPHONES, 1, block="10ms", **options)
    ]
    np.testing.assert_allclose(found, np.full((10, 1), 20), atol=3)
    with pytest.raises(ValueError, match="too few"):
        track(sound(20), MICROPHONES, 1, block=10, **options)


def test_audio_calibration_removes_a_channels_delay():
    def late(azimuth):
        data = sound(azimuth)
        data[1] = np.roll(data[1], 3)
        return data

    options = {"sample_rate": 16000, "speed": "sound"}
    plain = locate(late(75), MICROPHONES, 1, method="bartlett", refine="none", **options)
    assert abs(plain.azimuth - 75) > 5
    found = locate(
        late(75), MICROPHONES, 1, calibration=late(-10), calibration_azimuth=-10, **options
    )
    assert found.azimuth == pytest.approx(75, abs=1)


@pytest.mark.parametrize("piece", [600, 3000, 2**19])
def test_each_block_is_its_slice_however_the_file_is_read(monkeypatch, piece):
    data = np.hstack([snapshots((azimuth,), 300) for azimuth in (-40.0, 0.0, 25.0)])
    starts = range(50, 701, 75)
    expected = [locate(data[:, start : start + 200], "ula:6", 1, refine="none") for start in starts]
    monkeypatch.setattr(base, "_PIECE", piece)
    monkeypatch.setattr(summing, "_BATCH_BLOCKS", 4)
    found = list(
        track(data, "ula:6", 1, block="0.2s", hop=0.075, start=50, sample_rate=1000, refine="none")
    )
    assert [each.time for each in found] == [start / 1000 for start in starts]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.azimuth, theirs.azimuth)
        np.testing.assert_allclose(ours.power, theirs.power, rtol=1e-4)


@pytest.mark.parametrize("frequency", [None, 2000])
def test_audio_in_pieces_equals_audio_at_once(monkeypatch, frequency):
    options = {"sample_rate": 16000, "speed": 343, "frequency": frequency}
    expected = locate(sound(20), MICROPHONES, 1, **options)
    monkeypatch.setattr(base, "_PIECE", 4 * 777)
    found = locate(sound(20), MICROPHONES, 1, **options)
    np.testing.assert_allclose(
        [found.azimuth, found.power], [expected.azimuth, expected.power], rtol=1e-5
    )


def test_blocks_are_read_only_when_asked_for(monkeypatch):
    monkeypatch.setattr(summing, "_BATCH_BLOCKS", 2)
    data = snapshots((10.0,), 1000)
    found = track(data, "ula:6", 1, block=100)
    next(found)
    data[:, 900:] = snapshots((-50.0,), 100)
    assert list(found)[-1].azimuth == pytest.approx(-50, abs=1)


def test_a_stack_of_covariances_is_its_own_blocks():
    data = np.stack([snapshots((-30.0,)), snapshots((45.0,))])
    stack = data @ data.conj().swapaxes(1, 2) / 400
    for source in (data, stack):
        found = [each.azimuth[0] for each in track(source, "ula:6", 1)]
        np.testing.assert_allclose(found, [-30, 45], atol=0.3)
        np.testing.assert_allclose(locate(source, "ula:6", 2).azimuth, [-30, 45], atol=0.3)


def test_bad_values_stop_a_whole_file_but_spoil_only_their_block():
    data = snapshots()
    data[2, 150], data[:, 200:300] = np.nan, 0
    with pytest.raises(ValueError, match="NaN or Inf, first in channel 2, sample 150"):
        locate(data, "ula:6", 2)
    with pytest.warns(UserWarning, match="NaN"):
        found = list(track(data, "ula:6", block=100))
    assert [each.status for each in found] == [0, Status.NOT_FINITE, Status.NO_POWER, 0]
    assert [len(each.azimuth) for each in found] == [2, 0, 0, 2]
    with pytest.raises(ValueError, match="all zeros"):
        locate(data, "ula:6", 2, start=200, duration=100)


def test_a_model_brings_its_array_and_its_count(tmp_path):
    model = GCB(ULA(6), 2, weighting=DiagonalWeighting(6))
    save(model, path := tmp_path / "model.pt")
    data = snapshots()
    expected = model(data @ data.conj().T / 400).angles.detach()
    np.testing.assert_allclose(locate(data, model=path).azimuth, expected)
    assert len(locate(data, "ula:6", 1, model=path).azimuth) == 1
    np.testing.assert_allclose(
        locate(data, model=model, refine="likelihood").azimuth, [-20, 31], atol=0.3
    )
    assert model.refine is None
    with pytest.raises(ValueError, match="geometry"):
        locate(data, "ula:6:0.3", model=path)


def test_a_long_track_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(plots, "_MOST_BLOCKS", 10)
    picture = plots.Thinned()
    for bearings in track(snapshots((10.0,)), "ula:6", 1, block=10, refine="none"):
        picture.add(bearings)
    times, azimuths = plots.track_figure(picture.kept).axes[0].collections[0].get_offsets().T
    assert sorted(times) == list(range(0, 40, 4))
    np.testing.assert_allclose(azimuths, 10, atol=3)


def test_track_describes_each_of_its_arguments():
    described = re.findall(r"^    \**(\w+): ", inspect.getdoc(track), re.MULTILINE)
    assert described == list(inspect.signature(track).parameters)
