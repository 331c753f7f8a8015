"""Sound, infrasound and seismic signals in real places, from samples to bearings."""

import json
import logging

import numpy as np
import pytest

from gcb_torch.cli import main
from gcb_torch.io import locate, track

MICROPHONES = 0.032 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
AUDIO = {"sample_rate": 16000, "speed": 343}
LENGTH = 24000
TIME = np.arange(LENGTH) / 16000
# The gain, the delay in samples and the azimuth of a direct path and its echoes.
ECHOES = [(1, 0, -100), (0.3, 17, 150), (0.3, 29, -30), (0.2, 45, 10), (0.2, 58, -160)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def arrive(signal, azimuth, positions=MICROPHONES, rate=16000, speed=343):
    lead = positions @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / speed
    turns = np.outer(lead, np.fft.rfftfreq(len(signal), 1 / rate))
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(2j * np.pi * turns))


def coloured(rng, gain, length=LENGTH, rate=16000):
    spectrum = np.fft.rfft(rng.standard_normal(length))
    signal = np.fft.irfft(spectrum * gain(np.fft.rfftfreq(length, 1 / rate)))
    return signal / signal.std()


def talker(rng):
    signal = coloured(rng, lambda hertz: 1 / np.hypot(1, hertz / 600))
    signal *= np.sin(2 * np.pi * rng.uniform(3, 4) * TIME + rng.uniform(0, 6)).clip(0) ** 2
    return signal / signal.std()


def noisy(rng, samples, level=0.03):
    return (samples + level * rng.standard_normal(samples.shape)).astype(np.float32)


def test_diffuse_noise_is_no_source_and_hides_none(rng):
    points = rng.standard_normal((200, 3))
    leads = MICROPHONES @ (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :2].T / 343
    hertz = np.fft.rfftfreq(LENGTH, 1 / 16000)
    sources = np.fft.rfft(rng.standard_normal((200, LENGTH)))
    spectra = [(np.exp(2j * np.pi * np.outer(lead, hertz)) * sources).sum(0) for lead in leads]
    field = np.fft.irfft(spectra) / np.sqrt(200)
    blocks = track(noisy(rng, field), MICROPHONES, block="0.5s", **AUDIO)
    assert [len(each.azimuth) for each in blocks] == [0, 0, 0]
    fan = arrive(0.7 * rng.standard_normal(LENGTH), 40)
    assert locate(noisy(rng, field + fan), MICROPHONES, **AUDIO).azimuth == pytest.approx(
        [40], abs=2
    )


@pytest.mark.parametrize("fan_db", [-10, 0, 10])
def test_a_fan_and_a_talker_are_two_sources(rng, fan_db):
    fan = 10 ** (fan_db / 20) * arrive(rng.standard_normal(LENGTH), -100)
    found = locate(noisy(rng, arrive(talker(rng), 60) + fan), MICROPHONES, **AUDIO)
    assert found.azimuth == pytest.approx([-100, 60], abs=1)
    assert found.significant.all()


def test_a_fan_and_its_echoes_hide_no_talker(rng):
    fan = rng.standard_normal(LENGTH)
    paths = [gain * arrive(np.roll(fan, lag), at) for gain, lag, at in ECHOES]
    found = locate(noisy(rng, sum(paths) + 0.5 * arrive(talker(rng), 60)), MICROPHONES, **AUDIO)
    assert found.azimuth == pytest.approx([-100, 60], abs=5)


@pytest.mark.parametrize("rival", ["click", "hiss", "talker"])
def test_a_tone_that_holds_the_power_is_the_one_source(rng, rival):
    other = {"click": np.eye(1, LENGTH, 9000)[0], "hiss": rng.standard_normal(LENGTH)}
    other = other.get(rival, talker(rng))
    tone = np.sqrt(2) * np.sin(2 * np.pi * 1030 * TIME)
    samples = arrive(tone, 25) + 0.4 * arrive(other / other.std(), -120)
    assert locate(noisy(rng, samples), MICROPHONES, 1, **AUDIO).azimuth == pytest.approx(
        [25], abs=1
    )


@pytest.mark.parametrize("hertz", [520, 700])
def test_a_low_tone_is_not_absorbed_by_fainter_hiss(rng, hertz):
    tone = arrive(np.sqrt(2) * np.sin(2 * np.pi * hertz * TIME), 25)
    samples = noisy(rng, tone + 0.3 * arrive(rng.standard_normal(LENGTH), 100))
    assert locate(samples, MICROPHONES, 1, **AUDIO).azimuth == pytest.approx([25], abs=1.5)


@pytest.mark.parametrize("steady", [True, False], ids=["fan", "talker"])
@pytest.mark.parametrize("delay", [3, 40, 90])
def test_an_echo_is_no_second_source(rng, steady, delay):
    def draw(azimuth):
        sound = rng.standard_normal(LENGTH) if steady else talker(rng)
        echo = arrive(np.roll(sound, delay), azimuth + rng.uniform(60, 300))
        return noisy(rng, arrive(sound, azimuth) + rng.uniform(0.3, 0.6) * echo)

    azimuths = rng.uniform(-170, 170, 12)
    blocks = track(np.hstack([*map(draw, azimuths)]), MICROPHONES, block=LENGTH, **AUDIO)
    right = [
        each.azimuth == pytest.approx([azimuth], abs=5)
        for each, azimuth in zip(blocks, azimuths, strict=True)
    ]
    assert sum(right) >= 11


def test_two_unrelated_fans_are_no_echoes_of_each_other(rng):
    def draw(azimuth):
        first, second = rng.standard_normal((2, LENGTH))
        return noisy(rng, arrive(first, azimuth) + 0.4 * arrive(second, azimuth + 105))

    samples = np.hstack([*map(draw, rng.uniform(-180, 180, 12))])
    assert [len(each.azimuth) for each in track(samples, MICROPHONES, block=LENGTH, **AUDIO)] == [
        2
    ] * 12


def test_a_tone_among_echoes_has_error_bars_that_hold_it(rng):
    def draw(azimuth):
        hertz = rng.integers(500, 1600) * 2
        tones = [np.sin(2 * np.pi * (hertz * TIME[:8000] + turn)) for turn in rng.random(9)]
        echoes = sum(map(arrive, tones[1:], rng.uniform(-180, 180, 8)))
        return noisy(rng, arrive(tones[0], azimuth) + 0.2 * echoes)

    azimuths = rng.uniform(-180, 180, 40)
    blocks = track(np.hstack([*map(draw, azimuths)]), MICROPHONES, 1, block=8000, **AUDIO)
    found, bars = np.array([[*each.azimuth, *each.azimuth_std] for each in blocks]).T
    deviations = abs((found - azimuths + 180) % 360 - 180) / bars
    assert np.mean(deviations < 2) >= 0.85
    assert np.median(deviations) > 0.67 / 3  # A Gaussian's median is 0.67.
    # It is the echoes that widen them.
    alone = noisy(rng, arrive(np.sin(2 * np.pi * 1500 * TIME), 40))
    assert locate(alone, MICROPHONES, 1, **AUDIO).azimuth_std < np.median(bars) / 5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("steady", [True, False], ids=["fan", "talker"])
def test_a_delay_beyond_endfire_has_a_wide_error_bar(rng, steady):
    """The microphones are 10% further apart than was said, so 68° looks like more than 90°."""
    pair = np.array([[0, 0.09], [0, -0.09]])
    sounds = [rng.standard_normal(LENGTH) if steady else talker(rng) for _ in range(6)]
    samples = noisy(rng, np.hstack([arrive(each, 68, 1.1 * pair) for each in sounds]))
    for found in track(samples, pair, 1, block=LENGTH, **AUDIO):
        assert found.azimuth == pytest.approx([90], abs=3)
        assert 22 / 3 < found.azimuth_std < 22


def test_wind_at_the_microphones_is_no_source_and_hides_none(rng):
    wind = np.array([talker(rng) for _ in MICROPHONES])
    assert len(locate(noisy(rng, wind), MICROPHONES, **AUDIO).azimuth) == 0
    found = locate(noisy(rng, wind + arrive(talker(rng), 110)), MICROPHONES, **AUDIO)
    assert found.azimuth == pytest.approx([110], abs=2)


def test_a_transient_that_only_decays_is_found(rng):
    stations = rng.uniform(-5e4, 5e4, (6, 2))
    wave = coloured(rng, lambda hertz: np.exp(-(((hertz - 0.1) / 0.06) ** 2)), 512, 1)
    samples = arrive(wave * np.exp(-np.arange(512) / 40), -14, stations, 1, 8000)
    options = {"sample_rate": 1, "speed": 8000, "band": (0.02, 0.2)}
    found = locate(noisy(rng, samples, 0.003)[:, 10:170], stations, 1, **options)
    assert found.azimuth == pytest.approx([-14], abs=2)


@pytest.mark.parametrize("start", [1, 10, 20])
def test_a_ringing_arrival_has_no_ghosts(rng, start):
    stations = np.array([[0, 0], [70, 10], [-20, 65], [-45, -50], [30, -60]])
    since = np.arange(2000) / 50 - start
    wave = (since > 0) * np.exp(-abs(since) / 3) * np.sin(2 * np.pi * 4 * since)
    samples = noisy(rng, arrive(wave, 132, stations, 50, 370), 0.01)
    found = locate(samples, stations, sample_rate=50, band=(1, 5), speeds=(250, 700))
    assert found.azimuth == pytest.approx([132], abs=0.5)
    assert found.speed == pytest.approx([370], abs=5)


def test_one_click_is_one_source(rng):
    samples = noisy(rng, arrive(30 * np.eye(1, 8000, 4032)[0], 37, rate=8000))
    found = locate(samples, MICROPHONES, sample_rate=8000, speed=343)
    assert found.azimuth == pytest.approx([37], abs=0.5)


@pytest.mark.parametrize(("hertz", "azimuth"), [(4000, 29), (4400, 41), (7400, 41)])
def test_an_aliased_tone_is_taken_as_level_and_has_wide_error_bars(rng, hertz, azimuth):
    samples = noisy(rng, arrive(np.sin(2 * np.pi * hertz * TIME), azimuth))
    found = locate(samples, MICROPHONES, 1, **AUDIO)
    assert found.azimuth == pytest.approx([azimuth], abs=3)
    assert found.azimuth_std > 20


def test_a_source_overhead_has_no_sure_azimuth(rng):
    found = locate(noisy(rng, np.tile(rng.standard_normal(LENGTH), (4, 1))), MICROPHONES, **AUDIO)
    assert len(found.azimuth) == 1
    assert found.azimuth_std > 20


def test_a_wide_pair_hears_one_steady_source_once(rng):
    pair = np.array([[0, 0.25], [0, -0.25]])
    found = locate(noisy(rng, arrive(rng.standard_normal(LENGTH), 60, pair)), pair, **AUDIO)
    assert np.abs(found.azimuth) == pytest.approx([60], abs=0.5)


def test_spare_sources_repeat_none_and_are_marked(rng):
    found = locate(noisy(rng, arrive(talker(rng), 131), 0.1), MICROPHONES, 3, **AUDIO)
    assert np.diff(found.azimuth).min() > 8
    assert found.azimuth[found.significant] == pytest.approx([131], abs=1)
    assert np.isinf(found.azimuth_std[~found.significant]).all()


@pytest.mark.parametrize("method", ["gcb", "bartlett"])
def test_error_bars_match_the_scatter_and_the_snr_is_the_true_one(rng, method):
    samples = noisy(rng, arrive(rng.standard_normal(3 * LENGTH), 33), 0.5)
    options = {"block": 3000, "method": method, "refine": "parabolic", **AUDIO}
    blocks = list(track(samples, MICROPHONES, 1, **options))
    errors, bars, snr = np.array([[*b.azimuth - 33, *b.azimuth_std, *b.snr_db] for b in blocks]).T
    assert np.mean(abs(errors) < 2 * bars) > 0.9
    assert bars.mean() < 3 * np.sqrt(np.mean(errors**2))
    assert snr.mean() == pytest.approx(6, abs=1)


def test_positions_may_be_a_plain_list(rng):
    samples = noisy(rng, arrive(talker(rng), -35))
    assert locate(samples, MICROPHONES.tolist(), **AUDIO).azimuth == pytest.approx([-35], abs=1)


def test_two_microphones_find_two_talkers(rng):
    pair = np.array([[0, 0], [0, -0.14]])
    samples = noisy(rng, arrive(talker(rng), 35, pair) + arrive(talker(rng), -20, pair))
    for count in (2, None):
        found = locate(samples, "ula:2:140mm", count, **AUDIO)
        assert found.azimuth == pytest.approx([-20, 35], abs=1.5)
    with pytest.raises(ValueError, match="at most 1 source"):
        locate(samples, "ula:2:140mm", 2, method="music", **AUDIO)


@pytest.mark.parametrize(
    ("rate", "scale", "low", "high"), [(100, 1000, 1, 3), (96000, 0.2, 20000, 24000)]
)
def test_the_band_follows_the_signal(rng, caplog, rate, scale, low, high):
    signal = coloured(rng, lambda hertz: (hertz > low) & (hertz < high), 8000, rate)
    samples = noisy(rng, arrive(signal, 77, scale * MICROPHONES, rate), 0.3) + 5
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        found = locate(samples, scale * MICROPHONES, sample_rate=rate, speed=343)
    assert found.azimuth == pytest.approx([77], abs=1.5)
    words = next(line for line in caplog.messages if "share a signal" in line).split()
    first, last = (float(words[words.index(word) + 1]) for word in ("from", "to"))
    assert low / 2 < first < 1.1 * low and 0.9 * high < last < 1.5 * high


@pytest.mark.parametrize(
    ("hertz", "length", "period", "size"), [(30e3, 768, 170_000, 0.3), (50e3, 12, 57_000, 0.7)]
)
def test_the_band_follows_sparse_pings_and_clicks(rng, hertz, length, period, size):
    options, positions = {"sample_rate": 192_000, "speed": 1500}, size * MICROPHONES
    ping = np.hanning(length) * np.sin(2 * np.pi * hertz / 192_000 * np.arange(length))
    for azimuth in rng.uniform(-170, 170, 3):
        sound = np.roll(np.tile(np.pad(ping, (0, period - length)), 3), rng.integers(period))
        samples = noisy(rng, arrive(sound, azimuth, positions, 192_000, 1500), 0.02)
        assert locate(samples, positions, **options).azimuth == pytest.approx([azimuth], abs=2)


def test_a_knock_on_one_microphone_does_not_move_the_band(rng, caplog):
    samples = noisy(rng, np.zeros((4, 48_000)))
    samples[0, 9000:9200] += np.hanning(200) * np.sin(2.4 * np.arange(200))
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        locate(samples, MICROPHONES, sample_rate=48_000, speed=343)
    assert "from 312.5 to 7500 Hz" in caplog.text


def test_a_large_array_keeps_its_best_bins(rng, caplog, monkeypatch):
    monkeypatch.setattr("gcb_torch.pipeline.front_ends.sound._MOST_ENTRIES", 16 * 20**2)
    line = np.c_[np.zeros(20), -0.1 * np.arange(20)]
    samples = arrive(np.sin(2 * np.pi * 2750 * TIME), 31, line, speed=1500)
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        found = locate(
            noisy(rng, samples, 1), line, sample_rate=16000, speed=1500, band=(300, 7000)
        )
    assert "keeping the best 16" in caplog.text
    assert found.azimuth == pytest.approx([31], abs=0.5)


@pytest.mark.parametrize(
    ("name", "counts", "azimuth"),
    [("hall_talker", [1], -75), ("outdoor_tone", [1], -80), ("hall_empty", [0, 1], None)],
)
def test_real_rooms(shared, name, counts, azimuth):
    folder = shared / "recordings" / "rooms"
    found = locate(folder / f"{name}.wav", folder / "microphones.csv")
    assert len(found.azimuth) in counts
    assert azimuth is None or found.azimuth == pytest.approx([azimuth], abs=4)


def test_a_tone_in_a_real_room_is_within_its_error_bars(shared):
    folder = shared / "recordings" / "rooms"
    found = locate(folder / "indoor_tone.wav", folder / "microphones.csv")
    assert len(found.azimuth) == 1
    assert abs((found.azimuth + 70 + 180) % 360 - 180) < 3 * found.azimuth_std


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_pulses_in_turn_on_a_sphere_are_counted(shared):
    data = np.load(shared / "recordings" / "sphere_pulses.npz")
    options = {"sample_rate": float(data["sample_rate"]), "speed": 343}
    found = locate(data["samples"], data["positions"], **options)
    assert found.azimuth == pytest.approx([-45, -15, 15, 45], abs=5)


@pytest.mark.slow
def test_the_band_of_infrasound_settles(shared, caplog):
    pytest.importorskip("obspy")
    files = sorted((shared / "recordings" / "infrasound").glob("BRP*.SAC"))
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        list(track(files, block="10s", duration=400.0, speed=350))
    assert caplog.text.count("from block") <= 2


def test_infrasound_needs_no_band(shared):
    pytest.importorskip("obspy")
    files = sorted((shared / "recordings" / "infrasound").glob("BRP*.SAC"))
    found = locate(files, start=420.0, duration=10.0, speed=371, compass=True)
    assert found.bearing == pytest.approx([318.2], abs=3)


def test_the_side_lobes_of_infrasound_are_no_arrivals(shared):
    pytest.importorskip("obspy")
    files = sorted((shared / "recordings" / "infrasound").glob("BRP*.SAC"))
    options = {"band": (1, 5), "speeds": (300, 500), "compass": True}
    blocks = list(track(files, block="10s", start=660.0, duration=60.0, **options))
    assert np.concatenate([each.bearing for each in blocks]) == pytest.approx([251] * 6, abs=5)


def test_the_command_agrees_with_obspy(shared, capsys):
    obspy = pytest.importorskip("obspy")
    analysis = pytest.importorskip("obspy.signal.array_analysis")
    files = [str(each) for each in sorted((shared / "recordings" / "infrasound").glob("BRP*.SAC"))]
    flags = "--band 1 5 --speeds 300 500 --block 10s --compass --start 680s --duration 20s --json"
    assert main(["estimate", *files, *flags.split()]) == 0
    blocks = [json.loads(line)["sources"] for line in capsys.readouterr().out.splitlines()]
    assert len(blocks) == 2

    stream = obspy.Stream([obspy.read(each)[0] for each in files])
    for trace in stream:
        place = {"latitude": trace.stats.sac.stla, "longitude": trace.stats.sac.stlo}
        trace.stats.coordinates = obspy.core.AttribDict(**place, elevation=0.0)
    for start, sources in zip((680, 690), blocks, strict=True):
        first = stream[0].stats.starttime + start
        # Windows of 10 s; slownesses within 3.5 s/km, 0.04 apart; no thresholds; 1 to 5 Hz.
        settings = (10, 1, -3.5, 3.5, -3.5, 3.5, 0.04, -1e9, -1e9, 1, 5, first, first + 10.5, 0)
        *_, bearing, slowness = analysis.array_processing(stream, *settings)[0]
        strongest = max(sources, key=lambda source: source["power"])
        assert strongest["bearing_deg"] == pytest.approx(bearing % 360, abs=2)
        assert strongest["speed_m_s"] == pytest.approx(1000 / slowness, abs=15)


def counts_in(draws, positions=MICROPHONES, **options):
    blocks = track(np.hstack(draws), positions, block=draws[0].shape[1], **AUDIO, **options)
    return [len(each.azimuth) for each in blocks]


@pytest.mark.parametrize("steady", [True, False], ids=["fan", "talker"])
def test_a_strong_late_echo_is_no_source_and_the_first_arrival_is(rng, steady):
    def draw(azimuth):
        sound = rng.standard_normal(LENGTH) if steady else talker(rng)
        echo = arrive(np.roll(sound, rng.integers(150, 1200)), azimuth + rng.uniform(60, 300))
        return noisy(rng, arrive(sound, azimuth) + rng.uniform(0.6, 1.1) * echo)

    azimuths = rng.uniform(-170, 170, 6)
    blocks = track(np.hstack([*map(draw, azimuths)]), MICROPHONES, block=LENGTH, **AUDIO)
    assert np.concatenate([each.azimuth for each in blocks]) == pytest.approx(azimuths, abs=3)


def test_unrelated_sounds_in_a_few_bins_and_frames_are_no_echoes(rng):
    def draw(azimuth):
        first, second = rng.standard_normal((2, 1500))
        return noisy(rng, arrive(first, azimuth) + arrive(second, azimuth + 105))

    draws = [*map(draw, rng.uniform(-180, 180, 10))]
    assert counts_in(draws, band=(2500, 3000)).count(2) >= 9


def test_noise_from_one_side_is_no_source_behind_a_loud_tone(rng):
    def draw(azimuth):
        rays = azimuth + 140 + 25 * rng.standard_normal(12)
        noise = sum(arrive(rng.standard_normal(8000), each) for each in rays)
        return noisy(rng, arrive(np.sin(2 * np.pi * 1000 * TIME[:8000]), azimuth) + 0.01 * noise)

    assert counts_in([*map(draw, rng.uniform(-180, 180, 8))]) == [1] * 8


@pytest.mark.slow
def test_sparse_pings_have_no_ghosts(rng):
    options, positions = {"sample_rate": 192_000, "speed": 1500}, 0.375 * MICROPHONES
    for azimuth, hertz in rng.uniform([-170, 25e3], [170, 40e3], (12, 2)):
        ping = np.hanning(768) * np.sin(2 * np.pi * hertz / 192_000 * np.arange(768))
        sound = np.roll(np.tile(np.pad(ping, (0, 191_232)), 2), rng.integers(1000, 190_000))
        samples = noisy(rng, arrive(sound, azimuth, positions, 192_000, 1500), 0.014)
        assert locate(samples, positions, **options).azimuth == pytest.approx([azimuth], abs=2)


def test_the_error_bars_of_a_pair_allow_for_misplaced_microphones(rng):
    pair, azimuths = np.array([[0, 0.06], [0, -0.06]]), rng.uniform(-50, 50, 30)
    sounds = [
        arrive(rng.standard_normal(2000), each, pair + rng.normal(0, 0.003, (2, 2)))
        for each in azimuths
    ]
    blocks = track(noisy(rng, np.hstack(sounds)), pair, 1, block=2000, **AUDIO)
    found, bars = np.array([[*each.azimuth, *each.azimuth_std] for each in blocks]).T
    deviations = abs(found - azimuths) / bars
    assert np.mean(deviations < 2) >= 0.85
    assert np.median(deviations) > 0.67 / 2


@pytest.mark.parametrize("azimuths", [[], [40]])
def test_a_glitch_on_all_channels_is_no_source(rng, azimuths):
    speech = sum((0.1 * arrive(talker(rng), each) for each in azimuths), np.zeros((4, LENGTH)))
    samples = noisy(rng, speech)
    samples[:, [3000, 9100, 20000]] += [40, 25, 10]
    with pytest.warns(UserWarning, match="same on all channels"):
        found = locate(samples, MICROPHONES, **AUDIO)
    assert found.azimuth == pytest.approx(azimuths, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0.3, 0.45])
def test_a_sound_much_nearer_than_the_search_is_outside(rng, distance):
    line, hertz = np.c_[np.zeros(8), 0.06 * (np.arange(8) - 3.5)], np.fft.rfftfreq(4000, 1 / 16000)
    paths = np.linalg.norm(line - distance * np.array([0.94, 0.34]), axis=1, keepdims=True)
    spectra = np.fft.rfft(rng.standard_normal(4000)) * np.exp(-2j * np.pi * hertz * paths / 343)
    with pytest.warns(UserWarning, match="is outside"):
        found = locate(noisy(rng, np.fft.irfft(spectra / paths)), line, distance=(1, 3), **AUDIO)
    assert len(found.azimuth) == 0
    assert found.outside.distance == pytest.approx([distance], rel=0.15)
