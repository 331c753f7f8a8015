"""Recordings whose noise is not white or not Gaussian, or whose samples have few levels."""

import json
import warnings

import numpy as np
import pytest
import torch
from noise_scenes import COLOURS, coloured, draw, gaussian, noise_covariance, quantised
from released.answers import AUDIO, GAINS, MICROPHONES, RADIO, RING, capture, snapshots, sound

from gcb_torch import ULA
from gcb_torch.cli import main
from gcb_torch.io import Stream, locate, track
from gcb_torch.pipeline.stages.levels import unquantised

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def share_right(blocks, angles, within=2.0):
    pairs = zip(blocks, angles.numpy(), strict=True)
    return np.mean([len(b.azimuth) == 2 and (abs(b.azimuth - a) < within).all() for b, a in pairs])


@pytest.mark.parametrize("length", [60, 5000])
@pytest.mark.parametrize("colour", COLOURS)
def test_a_recording_of_the_noise_leaves_the_sources(colour, length):
    scene = draw(40, 500, (15, 10))
    data, noise = (
        scene.signal + coloured(scene.noise, colour),
        coloured(gaussian(8, length), colour),
    )
    assert share_right(track(data, "ula:8", noise=noise), scene.angles) >= 0.95


def test_white_noise_that_was_measured_briefly_changes_no_direction():
    data = snapshots(ULA(8).steering([-20.0, 31.0]), 10)
    with pytest.warns(UserWarning, match="has only 12 snapshots"):
        found = locate(data, "ula:8", 2, noise=gaussian(8, 12))
    assert found.azimuth == pytest.approx(locate(data, "ula:8", 2).azimuth, abs=0.01)


def test_a_span_serves_files_streams_and_the_command(tmp_path, capsys):
    scene = draw(1, 3000, (10, 5))
    data = (coloured(scene.noise, COLOURS[0]) + scene.signal * (torch.arange(3000) >= 2000))[0]
    options = {"block": 1000, "sample_rate": 1000}
    expected = [each.azimuth.tolist() for each in track(data, "ula:8", noise=(0, 2000), **options)]
    assert expected == [[], [], pytest.approx(scene.angles[0].tolist(), abs=1)]
    stream = Stream("ula:8", noise="0s:2s", **options)
    pushed = [stream.push(chunk) for chunk in data.split(700, -1)]
    assert [len(each) for each in pushed] == [0, 0, 2, 0, 1]
    assert pushed[-1][0].azimuth == pytest.approx(expected[-1], abs=1e-3)
    np.save(path := tmp_path / "a.npy", data)
    flags = "--array ula:8 --noise :2000 --start 2000 --json"
    assert main(["estimate", str(path), *flags.split()]) == 0
    printed = [each["azimuth_deg"] for each in json.loads(capsys.readouterr().out)["sources"]]
    assert printed == pytest.approx(expected[-1], abs=1e-3)


def test_the_noise_goes_through_the_gains_the_sign_and_the_band():
    def recorded(signals):
        return (GAINS[:5, None] * capture([(0, 2.4e6, 30, 10), *signals])).conj()

    options = {"calibration": GAINS[:5].conj(), "conjugate": True, "band": (2e5, 4e5), **RADIO}
    found = locate(recorded([(3e5, 2e5, 10, 100)]), RING, noise=recorded([]), **options)
    assert found.azimuth == pytest.approx([100], abs=1)
    assert found.power == pytest.approx([10 / 12], rel=0.15)


def test_a_fan_that_was_recorded_alone_is_no_source():
    fan = 3 * sound([(-100, 0)], length=48_000)
    talk = fan[:, :16_000] + np.roll(sound([(60, 4)]), 5000, 1)
    found = locate(talk, MICROPHONES, noise=fan[:, 16_000:], **AUDIO)
    assert found.azimuth == pytest.approx([60], abs=2)
    assert len(locate(fan[:, :16_000], MICROPHONES, noise=fan[:, 16_000:], **AUDIO).azimuth) == 0


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        ("300:100", {}, "times that rise"),
        ("0:999", {}, "within the data"),
        (np.zeros((8, 50), complex), {}, "silent"),
        (np.ones((8, 8), complex), {}, "singular|definite"),
        (np.ones((5, 50), complex), {}, "8 sensors"),
        ("0:100", {"method": "esprit"}, "needs white noise"),
        ("0:100", {"signals": True}, "cannot go with"),
    ],
    ids=range(7),
)
def test_a_noise_that_cannot_serve_is_refused(noise, options, message):
    with pytest.raises(ValueError, match=message):
        locate(gaussian(8, 400), "ula:8", noise=noise, **options)


def test_a_stored_covariance_of_the_noise_is_taken_as_it_is():
    scene = draw(1, 500, (5, 5))
    data = (scene.signal + coloured(scene.noise, COLOURS[0]))[0]
    found = locate(data, "ula:8", noise=noise_covariance(COLOURS[0]))
    assert found.azimuth == pytest.approx(scene.angles[0].tolist(), abs=1)


@pytest.mark.parametrize(
    "options", [{}, {"band": (2e5, 4e5)}, {"band": (2.9e5, 3.1e5)}, {"signals": True}], ids=range(4)
)
def test_impulses_are_warned_of_and_the_remedy_works(options):
    samples = capture([(3e5, 2e5, 20, 100)], 60_000)
    expected = locate(samples, RING, **options, **RADIO)
    samples[:, 7000::20_000] += 3000 * np.exp(1j * np.arange(5))[:, None]
    with pytest.warns(UserWarning) as said:
        locate(samples, RING, **options, **RADIO)
    assert any("`robust=True`" in str(each.message) for each in said)
    found = locate(samples, RING, robust=True, **options, **RADIO)
    assert found.azimuth == pytest.approx([100], abs=1)
    assert found.power == pytest.approx(expected.power, rel=0.15)


def test_a_robust_stream_agrees_with_its_file():
    data = snapshots(ULA(6).steering([-20.0, 31.0]), 10, 3000)
    data[:, ::150] += 100 * gaussian(20).numpy()
    expected, stream = (
        list(track(data, "ula:6", block=1000, robust=True)),
        Stream("ula:6", block=1000, robust=True),
    )
    pushed = [each for chunk in np.array_split(data, 7, 1) for each in stream.push(chunk)]
    for ours, theirs in zip(pushed, expected, strict=True):
        assert ours.azimuth == pytest.approx(theirs.azimuth, abs=1e-4)
        assert ours.azimuth == pytest.approx([-20, 31], abs=0.3)


@pytest.mark.parametrize("options", [{}, {"frequency": 2000, "num_sources": 1}])
def test_clicks_do_not_hide_a_steady_sound(options):
    samples = sound([(60, 0)])
    for channel, lag in enumerate([3, 1, 0, 2]):
        samples[channel, 1000 + lag :: 3000] += 300
    found = locate(samples, MICROPHONES, robust=True, **options, **AUDIO)
    assert found.azimuth == pytest.approx([60], abs=2)


@pytest.mark.parametrize("decibels", [(10, 0), (25, 15)])
@pytest.mark.parametrize("bits", [1, 2])
def test_samples_of_few_bits_give_no_ghosts(bits, decibels):
    scene = draw(40, 1000, decibels)
    samples = quantised(scene.signal + scene.noise, bits) + 5 * (1 + 1j)
    with pytest.warns(UserWarning, match=f"only {2**bits} levels. That is corrected"):
        assert share_right(track(samples, "ula:8"), scene.angles) >= 0.95


def test_one_bit_follows_the_arcsine_law():
    correlation = torch.tensor([[1, 0.6 - 0.3j], [0.6 + 0.3j, 1]])
    measured = 4 / np.pi * torch.view_as_complex(torch.view_as_real(correlation).asin())
    found = unquantised(measured[None], torch.ones(1, 2))[0]
    assert complex(found[0, 1]) == pytest.approx(4 / np.pi * (0.6 - 0.3j), abs=1e-4)
    assert found.diagonal().real.tolist() == pytest.approx([2, 2])


def test_few_levels_in_a_band_are_warned_of():
    samples = quantised(torch.from_numpy(capture([(3e5, 2e5, 0, 100)])), 1)
    with pytest.warns(UserWarning, match="not corrected"):
        locate(samples, RING, 1, band=(2e5, 4e5), **RADIO)


def warned_of_colour(samples):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        locate(samples, "ula:8")
    return any("pass that as `noise`" in str(each.message) for each in said)


@pytest.mark.parametrize("colour", COLOURS[:2])
@pytest.mark.slow
def test_noise_that_passes_for_sources_is_warned_of(colour):
    scene = draw(20, 1000, (10, 5))
    gains = 1 + 0.1 * gaussian(20, 8, 1)
    data = gains * (scene.signal + coloured(scene.noise, colour))
    assert sum(map(warned_of_colour, data)) >= 17


def test_a_source_that_is_spread_within_the_beam_gets_a_note_and_no_warning(caplog):
    steering = ULA(8).steering(torch.linspace(12, 28, 30))
    with caplog.at_level("INFO", "gcb_torch"):
        found = locate(snapshots(steering, decibels=[0] * 30, error=0.1), "ula:8")
    assert found.azimuth == pytest.approx([20], abs=1.5)
    assert "one spread or moving source" in caplog.text


@pytest.mark.slow
def test_close_unequal_or_coherent_sources_are_no_noise():
    steering = ULA(8).steering([-12.0, 0.0, 12.0])
    scenes = [
        {"decibels": [10] * 3},
        {"decibels": [30, 0, 10]},
        {"decibels": [15] * 3, "coherent": True},
    ]
    draws = [snapshots(steering, error=0.1, seed=n, **each) for n in range(10) for each in scenes]
    assert sum(map(warned_of_colour, draws)) <= 1
