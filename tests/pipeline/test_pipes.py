"""Raw samples from standard input."""

import io
import os
import sys
import threading

import numpy as np
import pytest

from gcb_torch.io import locate, track
from gcb_torch.pipeline.flow import Flow
from gcb_torch.pipeline.front_ends import base
from gcb_torch.pipeline.plan.plan import make_plan
from gcb_torch.readers import pipes

IQ = {"datatype": "cu8", "sample_rate": 1e6, "refine": "none"}


def iq_bytes(length):
    """A source at 30° on a line of four."""
    noise = np.random.default_rng(0).normal(size=(length, 10)).view(complex)
    samples = 20 * noise[:, :1] * np.exp(-0.5j * np.pi * np.arange(4)) + 3 * noise[:, 1:]
    return (samples.view(float) + 128).clip(0, 255).astype(np.uint8).tobytes()


@pytest.fixture
def feed(monkeypatch):
    """Standard input, with sizes so small that short streams take the paths of long ones."""
    monkeypatch.setattr(pipes, "_READ_BYTES", 1001)
    monkeypatch.setattr(pipes, "PORTION", 3000)
    monkeypatch.setattr(pipes, "_AHEAD_BYTES", 50_000)
    monkeypatch.setattr(base, "_PIECE", 8000)
    monkeypatch.setattr(base, "_OPENING", 8000)
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize(
    "cut",
    [
        {},
        {"block": 700, "hop": 300, "start": 150},
        {"block": 5000, "hop": 1500},
        {"block": 100, "hop": 4000},
        {"block": 2000, "band": (1e5, 1.5e5), "duration": 7000},
    ],
)
def test_a_pipe_gives_what_the_file_gives(cut, feed, tmp_path):
    (path := tmp_path / "a.cu8").write_bytes(data := iq_bytes(10_050))
    feed(data)
    piped, stored = (list(track(source, "ula:4", 1, **cut, **IQ)) for source in ("-", path))
    assert [each.time for each in piped] == [each.time for each in stored]
    for ours, theirs in zip(piped, stored, strict=True):
        assert ours.azimuth == pytest.approx([30], abs=1)
        assert ours.power == pytest.approx(theirs.power, rel=1e-4)


def test_pcm_is_sound(feed):
    source = np.random.default_rng(0).normal(size=8003) * 3000
    feed(np.stack([source[3 - n : 8003 - n] for n in range(4)], axis=1).astype("<i2").tobytes())
    found = locate("-", "ula:4:42.875mm", 1, datatype="S16_LE", sample_rate=16_000)
    assert found.azimuth == pytest.approx([30], abs=1)  # One sample is half the spacing.


def test_each_block_comes_before_the_next_is_sent(monkeypatch):
    reader, writer = os.pipe()
    watchdog = threading.Timer(60, os.close, [writer])
    watchdog.start()
    with os.fdopen(reader) as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        os.write(writer, iq_bytes(100))
        answers = track("-", "ula:4", 1, block=100, **IQ)
        for number in range(3):
            assert next(answers).block == number
            os.write(writer, iq_bytes(100))
        watchdog.cancel()
        os.close(writer)
        assert [each.block for each in answers] == [3]


@pytest.mark.parametrize("block", [500, 40_000])
def test_a_long_stream_is_not_kept(block, feed):
    feed(iq_bytes(1000) * 160)
    plan = make_plan("-", {"array": "ula:4", "num_sources": 1, "block": block, **IQ})
    held = [len(plan.recording.feed._held) for _ in Flow(plan, progress=False).run()]
    assert len(held) == 160_000 // block
    assert max(held) < 30_000  # Of 1,280,000.


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (b"", {}, "holds no samples"),
        (b"RIFF" + bytes(100), {}, "header"),
        (bytes(80), {"datatype": None}, "datatype"),
        (bytes(80), {"block": 11}, "ended after 10"),
        (bytes(80), {"start": 10}, "ended after 10"),
        (iq_bytes(3000), {"block": 4000}, "ended after 3000"),
    ],
    ids=range(6),
)
def test_bad_streams_are_refused(data, keywords, message, feed):
    feed(data)
    with pytest.raises(ValueError, match=message):
        list(track("-", "ula:4", 1, **{**IQ, **keywords}))


def test_a_stream_that_ends_within_a_sample_warns(feed):
    feed(iq_bytes(100)[:-3])
    with pytest.warns(UserWarning, match="within a sample"):
        assert locate("-", "ula:4", 1, **IQ).azimuth == pytest.approx([30], abs=1)
