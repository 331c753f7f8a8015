import sys

import numpy as np
import obspy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from obspy.core.inventory import Channel, Inventory, Network, Station
from obspy.geodetics import gps2dist_azimuth

from gcb_torch.io import open_recording, read_positions, track
from gcb_torch.readers.sources import is_seismic
from gcb_torch.readers.tables.stations import place_stations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = obspy.UTCDateTime(2020, 1, 1)
PLACES = {"A": (47.0, 8.0, 400.0), "B": (47.001, 8.0, 410.0), "C": (47.0, 8.002, 395.0)}


def wave(times):
    return 5000 + np.sin(2 * np.pi * 1.3 * times) + np.cos(2 * np.pi * 4.1 * times)


def trace(station, rate=20.0, start=0.0, seconds=30, channel="BDF"):
    header = {"network": "XX", "station": station, "channel": channel, "sampling_rate": rate}
    data = wave(start + np.arange(round(seconds * rate)) / rate)
    return obspy.Trace(data, header | {"starttime": START + start})


def stream():
    return obspy.Stream([trace(name) for name in PLACES])


def assert_placed(positions, places):
    for position, place in zip(positions[1:], places[1:], strict=True):
        distance, bearing, _ = gps2dist_azimuth(*places[0][:2], *place[:2])
        level = distance * np.sin(np.radians([bearing, 90 - bearing]))
        assert_allclose(position - positions[0], [*level, place[2] - places[0][2]], atol=0.01)


def test_sac_files_place_their_stations(tmp_path):
    for each, place in zip(stream(), PLACES.values(), strict=True):
        each.stats.sac = dict(zip(("stla", "stlo", "stel"), place, strict=True))
        each.write(str(tmp_path / f"XX.{each.stats.station}.BDF"), "SAC")
    paths = sorted(tmp_path.iterdir())
    recording = open_recording(paths)
    assert is_seismic(paths) and not is_seismic(np.ones(3))
    assert (recording.sample_rate, recording.speed, recording.heading) == (20, 343, 90)
    assert recording.start_time.timestamp() == START.timestamp
    assert_allclose(recording.read(), [each.data for each in stream()], rtol=1e-7)
    assert_placed(recording.positions, list(PLACES.values()))
    paths[0].with_suffix(".sac").write_bytes(paths[0].read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(paths[0].with_suffix(".sac"))


def test_mixed_rates_and_start_times_share_one_grid():
    mixed = obspy.Stream([trace("A", 20, 0.013), trace("B", 50), trace("C", 20, 0.12)])
    mixed[1].data += np.sin(2 * np.pi * 17 * mixed[1].times())  # It would alias to 3 Hz.
    mixed[2].data, mixed[2].stats.calib = mixed[2].data / 4, 4
    before = mixed.copy()
    recording = open_recording(mixed, 3)
    expected = wave(0.12 + np.arange(recording.length) / 20)
    assert (recording.sample_rate, recording.length) == (20, 597)
    assert_allclose(recording.read()[:, 30:-30], [expected[30:-30]] * 3, rtol=0, atol=5e-3)
    assert mixed == before


@pytest.mark.parametrize("form", ["pieces", "masked", "file"])
def test_a_gap_is_nan_and_an_overlap_is_not(tmp_path, form):
    whole = trace("C")
    source = obspy.Stream([trace("A"), trace("B", seconds=10), trace("B", start=12, seconds=18)])
    source.extend([whole.slice(None, START + 20), whole.slice(START + 15)])
    if form == "masked":
        source.merge().sort()
    elif form == "file":
        source.write(source := str(tmp_path / "day.001"), "MSEED")
    with pytest.warns(UserWarning, match=r"NaN: XX\.B\.\.BDF \(2 s\)$"):
        data = open_recording(source).read()
    expected = np.stack([whole.data] * 3)
    expected[1, 200:240] = np.nan
    assert_allclose(data, expected, rtol=1e-12)


def test_a_gap_spoils_only_its_own_block():
    noise = np.random.default_rng(0).normal(size=6000)
    traces = [obspy.Trace(noise, {"station": name, "sampling_rate": 100}) for name in PLACES]
    source = obspy.Stream(traces)
    source += source.pop().copy().slice(None, obspy.UTCDateTime(25))
    source += traces[2].slice(obspy.UTCDateTime(26))
    with pytest.warns(UserWarning):
        blocks = list(track(source, "ula:3:20m", 1, speed=343, band=(1, 5), block="20s"))
    assert [len(block.azimuth) for block in blocks] == [1, 0, 1]


def test_one_component_is_chosen():
    source = obspy.Stream([trace(name, channel=code) for name in "AB" for code in ("BHN", "BHZ")])
    with pytest.warns(UserWarning, match="using the vertical"):
        assert open_recording(source).channel_names == ("XX.A..BHZ", "XX.B..BHZ")
    north = open_recording(source, variable="*N", channels=[1, 0])
    assert (north.channel_names, north.speed) == (("XX.B..BHN", "XX.A..BHN"), None)
    with pytest.raises(ValueError, match="it has BHN, BHZ"):
        open_recording(source, variable="BHE")
    with pytest.raises(ValueError, match=r"before XX\.B\.\.BDF starts"):
        open_recording(obspy.Stream([trace("A"), trace("B", start=60)]))
    late = obspy.Stream([trace("A"), trace("B", 5, start=60), trace("C")])
    assert_array_equal(open_recording(late, channels=[2, 0]).read(), [late[2].data, late[0].data])


def test_stations_are_found_by_name(tmp_path):
    listed = {"Z": (46.0, 7.0, 0.0), **dict(reversed(PLACES.items()))}
    sites = [Station(name, *at, [Channel("BDF", "", *at, 0)]) for name, at in listed.items()]
    inventory = Inventory([Network("XX", sites)])
    inventory.write(str(tmp_path / "a.xml"), "STATIONXML")
    assert read_positions(tmp_path / "a.xml").shape == (4, 3)
    rows = [f"{name},{lat},{lon},{height}" for name, (lat, lon, height) in listed.items()]
    (tmp_path / "a.csv").write_text("\n".join(["station,lat,lon,elevation", *rows]))
    recording = open_recording(stream())
    for stations in (inventory, tmp_path / "a.xml", tmp_path / "a.csv"):
        placed = place_stations(recording, stations)
        assert placed.heading == 90
        assert_placed(placed.positions, list(PLACES.values()))
        with pytest.raises(ValueError, match=r"no (position|rows) for XX\.Q"):
            place_stations(open_recording(stream() + trace("Q")), stations)

    sites.append(Station("A", 40, 8, 0, end_date=START - 10))
    assert_placed(place_stations(recording, inventory).positions, list(PLACES.values()))
    (tmp_path / "b.csv").write_text("x,y\n0,0\n5,0\n0,7")
    unnamed = place_stations(recording.select([2, 1]), tmp_path / "b.csv")
    assert_array_equal(unnamed.positions, [[0, 7, 0], [5, 0, 0]])


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.sac").write_bytes(bytes(700))
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(ImportError, match="pip install obspy"):
        open_recording(tmp_path / "a.sac")


def test_measured_infrasound(shared):
    paths = sorted(shared.glob("recordings/infrasound/*.SAC"))
    recording = open_recording(paths)
    traces = [obspy.read(path)[0] for path in paths]
    assert_array_equal(recording.read(), [each.data for each in traces])
    places = [(float(str(t.stats.sac.stla)), float(str(t.stats.sac.stlo)), 0) for t in traces]
    assert_placed(recording.positions, places)
