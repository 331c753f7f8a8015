"""One channel of a capture, all of its signals, wide bands and retunings."""

import json
import logging

import numpy as np
import pytest
import torch

from gcb_torch.io import locate, track
from gcb_torch.pipeline.flow import Flow
from gcb_torch.pipeline.front_ends import base
from gcb_torch.pipeline.plan.plan import make_plan
from gcb_torch.pipeline.stages.estimating import Estimation

RATE, CARRIER, LIGHT = 2.4e6, 433.92e6, 299_792_458
RING = 0.2 * np.stack([f(2 * np.pi * np.arange(5) / 5) for f in (np.cos, np.sin)], axis=1)
RADIO = {"sample_rate": RATE, "frequency": CARRIER, "speed": "light"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def capture(signals, length=60_000, positions=RING, carrier=CARRIER, seed=0):
    """`(L, N)` noise of power 1, and signals of (offset, width, dB in their band, azimuth)."""
    rng, offsets = np.random.default_rng(seed), np.fft.fftfreq(length, 1 / RATE)
    spectra = rng.normal(size=(length, 2 * len(positions))).view(complex) / 2**0.5
    for offset, width, snr_db, azimuth in signals:
        inside = np.abs(offsets - offset) < width / 2
        leads = positions @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / LIGHT
        amplitudes = rng.normal(size=(inside.sum(), 2)).view(complex) * 10 ** (snr_db / 20) / 2**0.5
        spectra[inside] += amplitudes * np.exp(
            2j * np.pi * np.outer(carrier + offsets[inside], leads)
        )
    return np.ascontiguousarray(np.fft.ifft(spectra, axis=0, norm="ortho"), np.complex64)


def summed(samples, **options):
    plan = make_plan(samples, {"array": "ula:5", "sample_rate": RATE, **options}, solves=False)
    (batch,) = Flow(plan, progress=False).run()
    return batch


def line(spacing):
    return np.stack([np.zeros(5), -spacing * np.arange(5)], axis=1)


def write_sigmf(path, parts):
    """A capture for each (carrier, samples)."""
    np.vstack([samples for _, samples in parts]).tofile(path.with_suffix(".sigmf-data"))
    starts = np.cumsum([0] + [len(samples) for _, samples in parts]).tolist()
    facts = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": RATE, "num_channels": 5}
    captures = [
        {"core:sample_start": start, "core:frequency": carrier}
        for start, (carrier, _) in zip(starts, parts, strict=False)
    ]
    head = {f"core:{name}": value for name, value in facts.items()}
    path.write_text(json.dumps({"global": head, "captures": captures, "annotations": []}))
    return path


@pytest.mark.parametrize("width", [12e3, 400e3])
def test_a_band_hears_its_own_channel_beside_a_far_stronger_one(width):
    samples = capture([(-300e3, width, 10, 70), (-200e3 + width * 0.7, 200e3, 45, -100)]) + 5
    band = np.array([-300e3 - width / 2, -300e3 + width / 2])
    found = locate(samples, RING, band=tuple(band), **RADIO)
    assert found.azimuth == pytest.approx([70], abs=1)
    assert found.power == pytest.approx([10 * width / RATE], rel=0.2)
    assert found.noise_power == pytest.approx(width / RATE, rel=0.15)
    absolute = locate(samples, RING, band=tuple(band + CARRIER), **RADIO)
    assert absolute.azimuth == pytest.approx(found.azimuth)


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_band_has_its_own_wavelength(conjugate):
    samples = capture([(1e6, 20e3, 40, 60)], 6000, line(8), 14e6)
    keywords = {**RADIO, "frequency": 14e6, "conjugate": conjugate, "band": (14.99e6, 15.01e6)}
    found = locate(samples.conj() if conjugate else samples, line(8), 1, **keywords)
    assert found.azimuth == pytest.approx([60], abs=0.2)  # The centre's would give 68°.


@pytest.mark.parametrize("width", [30e3, 600e3])
def test_a_band_counts_its_independent_snapshots(width):
    batch = summed(capture([], 240_000), band=(1e5, 1e5 + width), block=2400)
    # In noise, the variance of an entry of the covariance is σ⁴ / L.
    entries = batch.statistics[:, *torch.triu_indices(5, 5, 1)] / (width / RATE)
    assert batch.num_snapshots == pytest.approx(1 / float(entries.abs().square().mean()), rel=0.12)


@pytest.mark.parametrize("piece", [900, 10_007])
def test_a_band_does_not_depend_on_the_pieces_that_are_read(piece, monkeypatch):
    def covariance():
        return summed(capture([], 8000), band=(-5e4, -3e4)).statistics

    whole = covariance()
    monkeypatch.setattr(base, "_PIECE", piece)
    torch.testing.assert_close(covariance(), whole, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"band": (435e6, 436e6)}, "432720000 to 435120000"),
        ({"band": (433e6, 434e6), "frequency": None}, "does not give its centre"),
        ({"band": (1e3, 2e3), "sample_rate": None}, "sample_rate"),
        ({"band": (1e3, 1.1e3)}, "too few"),
        ({"band": (2e3, 1e3)}, "rise"),
        ({"signals": True, "sample_rate": None}, "sample_rate"),
        ({"signals": True, "duration": 100}, "at least 512"),
    ],
)
def test_what_cannot_be_selected_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        locate(
            capture([], 2000),
            "uca:5:0.3",
            **{"sample_rate": RATE, "frequency": CARRIER, **keywords},
        )


def test_another_frequency_than_the_files_names_band(tmp_path, caplog):
    path = write_sigmf(tmp_path / "a.sigmf-meta", [(CARRIER, capture([], 100))])
    with caplog.at_level(logging.INFO, "gcb_torch"):
        track(path, RING, frequency=CARRIER)
        assert "`band`" not in caplog.text
        track(path, RING, frequency=CARRIER + 3e5)
    assert "`band`" in caplog.text


def test_five_antennas_place_twenty_transmitters():
    rng = np.random.default_rng(1)
    truth = np.stack(
        [
            np.linspace(-1.1e6, 1.1e6, 20),
            rng.uniform(15e3, 100e3, 20),
            np.linspace(0, 40, 20)[rng.permutation(20)],
            rng.uniform(-170, 170, 20),
        ],
        axis=1,
    )
    samples = capture(truth, 120_000) + np.arange(5) * 1j
    found = locate(samples, RING, signals=True, **RADIO)
    assert found.frequency - CARRIER == pytest.approx(truth[:, 0], abs=2e3)
    assert found.bandwidth == pytest.approx(truth[:, 1], abs=4e3)
    assert found.snr_db == pytest.approx(truth[:, 2], abs=1)
    assert found.azimuth == pytest.approx(truth[:, 3], abs=2)
    assert found.noise_power == pytest.approx(1, rel=0.1)


def test_signals_that_touch_overlap_or_cover_the_dc_spike():
    truth = np.array(
        [
            (-500e3, 200e3, 35, 40),
            (-390e3, 20e3, 5, -60),  # It touches the last.
            (5e3, 60e3, 10, 150),
            (400e3, 200e3, 15, -120),
            (430e3, 20e3, 15, 10),  # It lies within the last.
        ]
    )
    found = locate(capture(truth) + 10, RING, signals=True, **RADIO)
    assert found.frequency - CARRIER == pytest.approx(truth[:, 0], abs=4e3)
    assert found.bandwidth == pytest.approx(truth[:, 1], abs=8e3)
    assert found.azimuth == pytest.approx(truth[:, 3], abs=2)


def test_signals_have_the_other_axes_that_are_searched():
    samples = capture([(-3e5, 1e5, 25, 70), (-3e5, 3e4, 25, -40)], 8000)
    found = locate(samples, RING, signals=True, elevation=True, step=5, heading=0, **RADIO)
    assert sorted(found.bearing) == pytest.approx([40, 290], abs=1)
    assert found.elevation == pytest.approx([0, 0], abs=12)  # A flat array is blunt at the horizon.
    assert sorted(found.bandwidth) == pytest.approx([3e4, 1e5], abs=2e4)


def test_a_signals_sidelobes_are_no_signals():
    symbols = np.random.default_rng(0).choice([-1, 1], 2000).repeat(30)
    keyed = 2 * symbols * np.exp(2j * np.pi * 0.2 * np.arange(60_000))
    samples = capture([]) + keyed[:, None] * np.exp(-1j * np.pi * np.arange(5) * 0.5)
    found = locate(samples, "ula:5", signals=True, sample_rate=RATE)
    assert found.azimuth == pytest.approx([30], abs=0.2)


def test_shaped_and_ambient_noise_hold_no_signal():
    offsets = np.fft.fftfreq(60_000)
    ambient = capture([(0, RATE, -17, azimuth) for azimuth in range(0, 180, 10)])
    shaped = np.fft.ifft(
        np.fft.fft(ambient, axis=0) / (1 + (offsets[:, None] / 0.43) ** 30), axis=0
    )
    found = locate(shaped * [1, 1.2, 0.8, 1, 1.1] + 2, RING, signals=True, **RADIO)
    assert found.azimuth.shape == found.frequency.shape == (0,)


def test_signals_in_blocks_have_their_own_wavelengths_and_bad_blocks_stay_apart():
    truth = [(-1e6, 20e3, 30, 60), (1e6, 20e3, 30, 60), (5e5, 20e3, 30, -10)]
    samples = capture(truth, positions=line(8), carrier=14e6)
    samples[20_000:40_000], samples[45_000] = 0, np.nan
    keywords = {**RADIO, "frequency": 14e6, "signals": True}
    with pytest.warns(UserWarning, match="NaN"):
        good, silent, spoilt = track(samples, line(8), block=20_000, **keywords)
    assert good.azimuth == pytest.approx([60, -10, 60], abs=0.2)
    assert (silent.status.name, spoilt.status.name) == ("NO_POWER", "NOT_FINITE")
    part = locate(samples, line(8), band=(0, 8e5), duration=20_000, **keywords)
    assert part.frequency == pytest.approx([14.5e6], abs=3e3)


@pytest.mark.parametrize("keywords", [{"signals": True}, {"band": (2.9e5, 3.1e5)}])
def test_a_recording_calibrates_channels_and_signals(keywords):
    gains = np.exp(1j * np.radians([0, 80, -120, 40, 170]))
    beacon = capture([(0, RATE, 20, 10)], 8000, seed=1) * gains
    samples = capture([(3e5, 20e3, 20, -75)]) * gains
    found = locate(samples, RING, calibration=beacon, calibration_azimuth=10, **keywords, **RADIO)
    assert found.azimuth == pytest.approx([-75], abs=1)


@pytest.mark.parametrize("num_sources", [None, 2])
def test_a_band_that_is_wide_for_its_carrier_is_cut_into_subbands(num_sources):
    truth = [(-6e5, 1e6, 10, -50), (6e5, 1e6, 10, 35)]
    samples, keywords = capture(truth, 12_000, line(30), 3e6), {**RADIO, "frequency": 3e6}
    found = locate(samples, line(30), num_sources, **keywords)
    assert found.azimuth == pytest.approx([-50, 35], abs=0.3)
    assert found.power == pytest.approx([10 / 2.4] * 2, rel=0.15)
    with pytest.warns(UserWarning, match="taken as narrow"):
        track(samples, line(30), num_sources, method="esprit", **keywords)


def test_each_tuning_of_a_file_is_solved_at_its_own_carrier(tmp_path):
    parts = [
        (carrier, capture([(3e5, 1e5, 30, 40)], length, line(0.1), carrier))
        for carrier, length in ((0.9e9, 5000), (1.4e9, 4000), (0.9e9, 2000))
    ]
    path = write_sigmf(tmp_path / "scan.sigmf-meta", parts)
    found = list(track(path, line(0.1), 1, block=2000))
    assert [each.block for each in found] == [0, 1, 2, 3, 4]
    assert [each.time * RATE for each in found] == pytest.approx([0, 2000, 5000, 7000, 9000])
    assert [each.frequency[0] for each in found] == [0.9e9, 0.9e9, 1.4e9, 1.4e9, 0.9e9]
    assert [each.azimuth[0] for each in found] == pytest.approx([40] * 5, abs=0.2)
    (channel,) = track(path, line(0.1), 1, band=(1400.25e6, 1400.35e6))
    assert (channel.time * RATE, *channel.azimuth) == pytest.approx((5000, 40), abs=0.2)
    signals = [each.frequency[0] for each in track(path, line(0.1), signals=True)]
    assert signals == pytest.approx([900.3e6, 1400.3e6, 900.3e6], abs=2e4)
    with pytest.raises(ValueError, match="retuned"):
        locate(path, line(0.1), 1)


def test_a_failed_allocation_is_a_memory_error(monkeypatch):
    monkeypatch.setattr(Estimation, "solve", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match=r"out of memory on asking for \d+ bytes.*`step`"):
        locate(capture([], 100), "ula:5")
