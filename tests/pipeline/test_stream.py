"""Samples that a program pushes, or hands over as an iterable."""

import itertools
import logging
import tracemalloc

import numpy as np
import pytest
import torch
from released.answers import AUDIO, MICROPHONES, RADIO, RING, capture, gaussian, snapshots, sound

from gcb_torch import ULA
from gcb_torch.io import Stream, locate, track
from gcb_torch.pipeline.front_ends import base

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = snapshots(ULA(6).steering([-20.0, 31.0]), [10, 5], 3000).astype(np.complex64)


def oversampled():
    """Noise that fills a tenth of the band, so that the first samples set what a block is worth."""
    spectra = np.fft.fft(snapshots(ULA(6).steering([10.0]), 0, 6000))
    return np.fft.ifft(spectra * (abs(np.fft.fftfreq(6000)) < 0.05))


def late_ping():
    """Silence but for noise, and then a sound far above the band of speech."""
    quiet = sound([], rate=96_000, length=16_000)
    ping = sound([(77, 0)], MICROPHONES / 5, 96_000, band=(28_000, 32_000), length=16_000)
    return np.hstack([quiet, ping])


JOBS = {
    "blocks": (lambda: LINE, "ula:6", {"block": 500}),
    "overlap": (lambda: LINE, "ula:6", {"block": 1500, "hop": 400, "start": 70, "remove_dc": True}),
    "gaps": (lambda: LINE, "ula:6", {"block": 64, "hop": 900, "duration": 2000}),
    "some channels": (lambda: LINE, "ula:6", {"block": 700, "channels": [0, 1, 3, 5]}),
    "oversampled": (oversampled, "ula:6", {"block": 600}),
    "band": (
        lambda: capture([(3e5, 4e4, 20, 70)]),
        RING,
        {"block": "4ms", "band": (2.8e5, 3.2e5), **RADIO},
    ),
    "signals": (
        lambda: capture([(3e5, 9e4, 20, 70)]),
        RING,
        {"block": 8000, "signals": True, **RADIO},
    ),
    "tone": (lambda: sound([(40, 0)]), MICROPHONES, {"block": 5000, "frequency": 2000, **AUDIO}),
    "talk": (lambda: sound([(-100, 3), (60, 4.2)]), MICROPHONES, {"block": "0.5s", **AUDIO}),
    "late ping": (late_ping, MICROPHONES / 5, {"block": 8000, "sample_rate": 96e3, "speed": 343}),
}


def cut(samples, sizes):
    ends = np.cumsum(list(itertools.islice(itertools.cycle(sizes), 4000)))
    return np.split(samples, ends[ends < samples.shape[1]], axis=1)


def assert_same(ours, theirs):
    assert [(each.block, each.time) for each in ours] == [(one.block, one.time) for one in theirs]
    for first, second in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(first.azimuth, second.azimuth, atol=2e-3)
        np.testing.assert_allclose(first.azimuth_std, second.azimuth_std, rtol=2e-3)
        np.testing.assert_allclose(first.power, second.power, rtol=1e-3)


@pytest.mark.parametrize("job", JOBS)
def test_the_answers_are_a_files_however_the_samples_are_cut(job, monkeypatch):
    monkeypatch.setattr(base, "_PIECE", 12_000)  # Some blocks are then longer than a piece.
    make, array, options = JOBS[job]
    expected = list(track(samples := make(), array, **options))
    assert any(len(each.azimuth) for each in expected)
    stream = Stream(array, **options)
    pushed = [each for chunk in cut(samples, [1, 0, 37, 999]) for each in stream.push(chunk)]
    assert_same(pushed + stream.flush(), expected)
    assert_same(list(track(iter(cut(samples, [7001])), array, **options)), expected)


def test_a_sound_that_starts_late_gets_its_band(caplog):
    _, array, options = JOBS["late ping"]
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        found = [each.azimuth.tolist() for each in track(late_ping(), array, **options)]
    assert found == [[], [], *[pytest.approx([77], abs=0.5)] * 2]
    assert caplog.text.count("from block 2") == 1


def test_sound_beyond_the_opening_that_needs_another_band_is_warned_of(monkeypatch):
    monkeypatch.setattr(base, "_PIECE", 16_000)
    monkeypatch.setattr(base, "_OPENING", 32_000)
    with pytest.warns(UserWarning, match=r"first 8000 samples, but later sound lies from 2\.\d+e"):
        locate(late_ping(), MICROPHONES / 5, sample_rate=96e3, speed=343)


@pytest.mark.parametrize("job", ["blocks", "talk"])
def test_a_block_is_answered_by_the_push_that_completes_it(job):
    make, array, options = JOBS[job]
    stream, samples = Stream(array, **options | {"block": 1000}), make()
    counts = [len(stream.push(chunk)) for chunk in cut(samples[:, :3000], [999, 1, 1999])]
    assert counts == [0, 1, 1, 1]
    assert stream.flush() == stream.flush() == []
    with pytest.raises(ValueError, match="flushed"):
        stream.push(samples)


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        (LINE[:5], ValueError, "6 channels along axis 0"),
        (LINE.T, ValueError, "6 channels along axis 0"),
        (LINE[0], ValueError, r"\(channels, samples\)"),
        (LINE.real, TypeError, "must be complex64"),
        (np.zeros((6, 9), np.uint8), TypeError, "mid-scale"),
        (np.full((6, 9), "a"), TypeError, "numbers"),
        (b"bytes", TypeError, "array or a tensor"),
    ],
    ids=range(7),
)
def test_a_wrong_chunk_raises_and_the_stream_goes_on(chunk, error, message):
    stream = Stream("ula:6", block=1000)
    found = stream.push(LINE[:, :1500])
    with pytest.raises(error, match=message):
        stream.push(chunk)
    found += stream.push(torch.from_numpy(LINE[:, 1500:]).cdouble())
    assert_same(found, list(track(LINE, "ula:6", block=1000)))


def test_a_wrong_first_chunk_settles_nothing():
    stream = Stream("ula:6", block=1000)
    with pytest.raises(ValueError, match=r"5 channel\(s\), but the array has 6"):
        stream.push(LINE[:5].real)
    assert_same(stream.push(LINE), list(track(LINE, "ula:6", block=1000)))


def test_a_drivers_buffer_may_be_used_again_and_hold_its_channels_last():
    stream, buffer, found = (
        Stream("ula:6", block=700, iq=True, sensor_axis=1),
        np.empty((100, 12)),
        [],
    )
    for chunk in cut(LINE, [100]):
        buffer.view(complex)[:] = chunk.T
        found += stream.push(buffer)
    assert_same(found, list(track(LINE, "ula:6", block=700)))


@pytest.mark.parametrize(
    "options", [{"block": 5000}, {"block": 10**9}, {"block": 50, "hop": 10**5}]
)
def test_memory_stays_bounded(options):
    stream, rng = Stream("ula:6", 1, refine="none", **options), np.random.default_rng(0)
    stream.push(chunk := gaussian(rng, 6, 50_000))
    tracemalloc.start()
    for _ in range(20):
        stream.push(chunk)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 3 * chunk.nbytes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"array": "ula:x"}, ValueError, "expected ula:N"),
        ({"block": "10ms"}, ValueError, "sample_rate"),
        ({"block": None}, ValueError, "length of a block"),
        ({"method": "best"}, ValueError, "must be one of"),
        ({"blocks": 3}, TypeError, "unknown option"),
    ],
)
def test_bad_options_are_refused_before_the_first_push(options, error, message):
    with pytest.raises(error, match=message):
        Stream(**{"array": "ula:6", "block": 100} | options)


def test_an_iterable_is_read_as_it_is_needed_and_may_be_taken_whole():
    chunks = iter(cut(LINE, [500]))
    next(track(chunks, "ula:6", block=1000))
    assert len(list(chunks)) == 4
    assert_same([locate(cut(LINE, [499]), "ula:6")], [locate(LINE, "ula:6")])
    with pytest.raises(ValueError, match="ended after 3000 samples"):
        list(track([LINE], "ula:6", block=4000))


def test_a_stream_plots_when_it_is_flushed(tmp_path):
    stream = Stream("ula:6", block=1000, plot=(path := tmp_path / "a.png"))
    stream.push(LINE)
    assert not path.exists()
    stream.flush()
    assert path.read_bytes().startswith(b"\x89PNG")
