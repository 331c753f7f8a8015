import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gcb_torch.io import open_recording, read_positions
from gcb_torch.readers.opening import open_reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
SAMPLES = (rng.normal(size=(200, 3)) + 1j * rng.normal(size=(200, 3))).astype("<c8")
POSITIONS = np.array([[0, 0.1, 0], [0.2, 0, 0], [0, -0.1, 0.05]])
POINTS = [{"point": row} for row in POSITIONS.tolist()]


def write(stem, samples, facts=(), captures=({},)):
    stem.parent.mkdir(parents=True, exist_ok=True)
    stem.with_suffix(".sigmf-data").write_bytes(samples.tobytes())
    core = {"core:datatype": "cf32_le", "core:num_channels": samples[0].size}
    captures = [{"core:sample_start": 0, "core:frequency": 1e9, **each} for each in captures]
    metadata = {"global": core | dict(facts), "captures": captures, "annotations": []}
    (path := stem.with_suffix(".sigmf-meta")).write_text(json.dumps(metadata))
    return path


def collect(folder, names, facts=()):
    content = {"core:streams": [{"name": name, "hash": ""} for name in names], **dict(facts)}
    (path := folder / "all.sigmf-collection").write_text(json.dumps({"collection": content}))
    return path


def assert_holds(recording, expected):
    for start, stop in ((0, None), (45, 130), (50, 50), (50, 51)):
        assert_allclose(recording.read(start, stop).T, expected[start:stop], atol=1e-6)


@pytest.mark.parametrize("scope", ["collection", "whole array", "own element"])
def test_the_spatial_extension(tmp_path, scope):
    for index, phase in enumerate((0, 40, -95)):
        capture = {"spatial:phase_offset": phase, "spatial:aperture_azimuth": 270}
        if scope != "collection":
            own = POINTS if scope == "whole array" else [POINTS[index]]
            capture["spatial:element_geometry"] = own
        facts = {"spatial:channel_index": index}
        facts["core:extensions"] = [{"name": "spatial", "version": "1.0.0", "optional": False}]
        turned = (SAMPLES[:, index] * np.exp(1j * np.radians(phase))).astype("<c8")
        write(tmp_path / "cba"[index], turned, facts, [capture])
    nominal = POINTS if scope == "collection" else POINTS[::-1]
    path = collect(tmp_path, "abc", {"spatial:element_geometry": nominal})
    recording = open_recording(path)
    assert_holds(recording, SAMPLES)
    assert recording.heading == 270
    assert_allclose(read_positions(path), POSITIONS)
    assert_allclose(open_recording(path, channels=[2, 0]).positions, POSITIONS[[2, 0]])
    assert_holds(open_recording(sorted(tmp_path.iterdir())), SAMPLES)
    assert_holds(open_recording(sorted(tmp_path.glob("*meta"))), SAMPLES)


def test_what_cannot_be_used_is_named(tmp_path):
    unknown = [{"spatial:element_geometry": [*POINTS[:2], {"unknown": True}]}]
    with pytest.warns(UserWarning, match="lacks a point"):
        assert open_recording(write(tmp_path / "a", SAMPLES, (), unknown)).positions is None
    facts = {"core:extensions": [{"name": "foo", "version": "1.0.0", "optional": False}]}
    with pytest.raises(ValueError, match="requires the SigMF extension 'foo'"):
        open_recording(write(tmp_path / "a", SAMPLES, facts))
    facts["core:extensions"][0]["optional"] = True
    assert_holds(open_recording(write(tmp_path / "a", SAMPLES, facts)), SAMPLES)


def test_calibration_captures_are_kept_apart(tmp_path):
    marked = {"core:sample_start": 50, "spatial:calibration": {"caltype": "xcorr"}}
    path = write(tmp_path / "a", SAMPLES, (), [{}, marked, {"core:sample_start": 110}])
    with pytest.warns(UserWarning, match="leaving out 60 samples"):
        assert_holds(open_recording(path), np.delete(SAMPLES, slice(50, 110), axis=0))
    assert_holds(open_reference(path, 3, {}), SAMPLES[50:110])


@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (1000, 1000), (1000, 0)])
def test_each_capture_has_its_own_carrier_and_header(tmp_path, offset, origin):
    captures = [
        {"core:sample_start": origin, "core:header_bytes": 5},
        {"core:sample_start": origin + 50, "core:header_bytes": 3, "core:frequency": 2e9},
    ]
    path = write(tmp_path / "a", SAMPLES, {"core:offset": offset}, captures)
    stored = b"first" + SAMPLES[:50].tobytes() + b"two" + SAMPLES[50:].tobytes()
    path.with_suffix(".sigmf-data").write_bytes(stored)
    recording = open_recording(path)
    assert_holds(recording, SAMPLES)
    assert recording.frequency is None
    assert [recording.during(*part).frequency for part in ((0, 50), (50, 200))] == [1e9, 2e9]
    overridden = open_recording(path, frequency=3e9)
    assert overridden.during(60, 70).frequency == 3e9
    with pytest.raises(ValueError, match=r"retuned.*`duration=40` or `start=50`"):
        overridden.during(10, 51)


def test_streams_are_lined_up_by_their_offsets(tmp_path):
    for index, offset in enumerate((0, 7, 30)):
        facts, captures = {"core:offset": offset}, [{"core:sample_start": offset}]
        write(tmp_path / "abc"[index], SAMPLES[offset:, index], facts, captures)
    with pytest.warns(UserWarning, match="the 170 samples that all its streams have"):
        assert_holds(open_recording(collect(tmp_path, "abc")), SAMPLES[30:])


def test_samples_that_one_stream_dropped_are_left_out_of_all(tmp_path):
    kept = np.delete(SAMPLES, slice(50, 55), axis=0)
    write(tmp_path / "a", SAMPLES[:, :2])
    write(tmp_path / "b", kept[:, 2], (), [{}, {"core:sample_start": 50, "core:global_index": 55}])
    with pytest.warns(UserWarning, match="195 samples|5 samples were dropped"):
        assert_holds(open_recording(collect(tmp_path, "ab")), kept)


@pytest.mark.parametrize(("form", "suffix"), [("tar", ""), ("zip", ".zip"), ("gztar", ".gz")])
def test_archives_with_subfolders_and_extra_files(tmp_path, form, suffix):
    def packed():
        made = shutil.make_archive(tmp_path / "made", form, tmp_path, "site")
        return open_recording(shutil.move(made, tmp_path / f"a.sigmf{suffix}"))

    for index, name in enumerate(("ch1", "ch2", "ch10")):
        write(tmp_path / "site" / name / "rx", SAMPLES[:, index]).with_name("README").touch()
    assert_holds(packed(), SAMPLES)
    path = collect(tmp_path / "site", ["ch10/rx", "ch2/rx", "ch1/rx"])
    assert_holds(packed(), SAMPLES[:, ::-1])
    assert_holds(open_recording(path), SAMPLES[:, ::-1])
