import json
import pickle
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
import soundfile

from gcb_torch.io import open_recording
from gcb_torch.readers import variables
from gcb_torch.readers.opening import open_reference

rng = np.random.default_rng(0)
SAMPLES = rng.uniform(-0.9, 0.9, (4, 300)) + 1j * rng.uniform(-0.9, 0.9, (4, 300))
COVARIANCE = SAMPLES @ SAMPLES.conj().T / 300


def assert_holds(recording, expected, tolerance=1e-6):
    np.testing.assert_allclose(recording.read(), expected, atol=tolerance)
    if not recording.is_covariance:
        np.testing.assert_allclose(recording.read(7, 130), expected[:, 7:130], atol=tolerance)


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")


SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, data: np.save(path, np.asfortranarray(data)),
    "big_endian.npy": lambda path, data: np.save(path, data.astype(">c8")),
    "a.npz": lambda path, data: np.savez_compressed(path, x=data, positions=np.ones((4, 3))),
    "v4.mat": lambda path, data: scipy.io.savemat(path, {"x": data}, format="4"),
    "v7.mat": lambda path, data: scipy.io.savemat(
        path, {"capture": {"x": data, "note": "text"}}, do_compression=True
    ),
    "v73.mat": lambda path, data: save_v73(path, x=data),
}


@pytest.mark.parametrize("name", SAVERS)
def test_matrix_files(tmp_path, name):
    path = tmp_path / name
    for stored, expected in (
        (SAMPLES, SAMPLES),
        (SAMPLES.T, SAMPLES),
        (COVARIANCE, COVARIANCE[None]),
    ):
        SAVERS[name](path, stored)
        assert_holds(open_recording(path, 4), expected)
    SAVERS[name](path, SAMPLES)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(path, 4).read()


def test_large_npz_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "_MAX_LOADED_BYTES", 100)
    np.savez_compressed(tmp_path / "a.npz", x=SAMPLES)
    assert_holds(open_recording(tmp_path / "a.npz", 4), SAMPLES)


def test_stacks_run_along_the_first_axis_in_numpy_and_the_last_in_matlab(tmp_path):
    blocks = np.stack(np.split(SAMPLES, 5, axis=1))
    covariances = blocks @ blocks.conj().swapaxes(1, 2)
    for stack, expected in ((blocks, SAMPLES), (covariances, covariances)):
        np.save(tmp_path / "a.npy", stack)
        scipy.io.savemat(tmp_path / "a.mat", {"x": np.moveaxis(stack, 0, -1)})
        assert_holds(open_recording(tmp_path / "a.npy", 4), expected)
        assert_holds(open_recording(tmp_path / "a.mat", 4), expected)
    assert open_recording(blocks, 4).num_snapshots == 60


def test_i_and_q_on_a_last_axis_or_in_pairs_of_channels():
    pairs = np.stack([SAMPLES.real, SAMPLES.imag], axis=-1)
    assert_holds(open_recording(pairs, 4), SAMPLES)
    assert_holds(open_recording(pairs.swapaxes(0, 1).reshape(300, 8), 4, iq=True), SAMPLES)


def test_ambiguity_names_the_flag_that_settles_it(tmp_path):
    np.savez(path := tmp_path / "a.npz", x=SAMPLES, r=COVARIANCE, fs=2e6, fc=1e9)
    with pytest.raises(ValueError, match="`variable`"):
        open_recording(path, 4)
    recording = open_recording(path, 4, variable="x")
    assert (recording.sample_rate, recording.frequency) == (2e6, 1e9)
    with pytest.raises(ValueError, match=r"not Hermitian.*`sensor_axis=0`"):
        open_recording(SAMPLES[:, :4], 4)
    np.testing.assert_array_equal(
        open_recording(SAMPLES[:, :4], 4, sensor_axis=1).read().T, SAMPLES[:, :4]
    )
    with pytest.raises(ValueError, match="no axis for 5 sensors"):
        open_recording(SAMPLES, 5)
    (path := tmp_path / "a.bin").write_bytes(bytes(64))
    with pytest.raises(ValueError, match="`datatype`"):
        open_recording(path, 4)


def test_channels_are_chosen_and_reordered():
    assert_holds(open_recording(SAMPLES.T, 3, channels=[3, 0, 1]), SAMPLES[[3, 0, 1]])
    assert_holds(
        open_recording(COVARIANCE, 2, channels=[2, 0]), COVARIANCE[None, [2, 0]][..., [2, 0]]
    )
    with pytest.raises(ValueError, match="twice"):
        open_recording(SAMPLES, 2, channels=[1, 1])
    with pytest.raises(ValueError, match="has channels 0 to 3"):
        open_recording(COVARIANCE, 2, channels=[0, 4])


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    objects = np.array([{"x": SAMPLES}, None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", settings=objects, x=SAMPLES)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(SAMPLES))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="never loaded"):
        open_recording(tmp_path / "a.npy", 4)
    with pytest.raises(ValueError, match="not a NumPy file"):
        open_recording(tmp_path / "b.npy", 4)
    assert_holds(open_recording(tmp_path / "a.npz", 4), SAMPLES)


def encode(samples, dtype):
    pairs, dtype = np.ascontiguousarray(samples.T).view(float), np.dtype(dtype)
    if dtype.kind != "f":
        half = 2 ** (8 * dtype.itemsize - 1)
        pairs = np.round(pairs * half + (half - 0.5) * (dtype.kind == "u"))
    return pairs.astype(dtype).tobytes()


def write_sigmf(stem, samples, datatype="cf32_le", dtype="<f4"):
    facts = {"core:datatype": datatype, "core:sample_rate": 2e6, "core:num_channels": len(samples)}
    captures = [{"core:sample_start": 0, "core:frequency": 433e6}]
    metadata = {
        "global": {**facts, "core:version": "1.2.0"},
        "captures": captures,
        "annotations": [],
    }
    stem.with_suffix(".sigmf-data").write_bytes(encode(samples, dtype))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return stem.with_suffix(".sigmf-meta")


@pytest.mark.parametrize(
    ("datatype", "dtype"),
    [
        ("cf32_le", "<f4"),
        ("cf64_be", ">f8"),
        ("ci16_le", "<i2"),
        ("ci32_be", ">i4"),
        ("ci8", "i1"),
        ("cu8", "u1"),
    ],
)
def test_sigmf_and_raw_datatypes(tmp_path, datatype, dtype):
    path = write_sigmf(tmp_path / "a", SAMPLES, datatype, dtype)
    recording = open_recording(path, 4)
    assert (recording.sample_rate, recording.frequency, recording.speed) == (2e6, 433e6, 299792458)
    assert_holds(recording, SAMPLES, 0.006)
    assert_holds(recording, sigmf.fromfile(path).read_samples().T, 0.006)
    with pytest.warns(UserWarning, match="bare samples"):
        bare = open_recording(tmp_path / "a.sigmf-data", 4, datatype=datatype)
    assert_holds(bare, SAMPLES, 0.006)
    (tmp_path / "a.sigmf-data").write_bytes(encode(SAMPLES, dtype)[:-1])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(path, 4)


def test_archive_written_by_the_sigmf_library(tmp_path):
    sigmf.fromfile(write_sigmf(tmp_path / "a", SAMPLES)).archive(str(tmp_path / "b.sigmf"))
    assert_holds(open_recording(tmp_path / "b.sigmf", 4), SAMPLES)
    (tmp_path / "b.sigmf").write_bytes((tmp_path / "b.sigmf").read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(tmp_path / "b.sigmf", 4)


def test_sigmf_with_one_file_a_channel(tmp_path):
    stems = [tmp_path / f"ch{number}" for number in (8, 9, 10, 11)]
    metas = [write_sigmf(stem, row[None]) for stem, row in zip(stems, SAMPLES, strict=True)]
    assert_holds(open_recording(metas, 4), SAMPLES)
    files = sorted(tmp_path.iterdir())
    for name, mode in (("a.sigmf", "w"), ("a.sigmf.gz", "w:gz")):
        with tarfile.open(tmp_path / name, mode) as archive:
            for file in files:
                archive.add(file, f"a/{file.name}")
        assert_holds(open_recording(tmp_path / name, 4), SAMPLES)

    collection = tmp_path / "all.sigmf-collection"
    streams = [{"name": stem.name, "hash": ""} for stem in reversed(stems)]
    collection.write_text(json.dumps({"collection": {"core:streams": streams}}))
    with zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w") as archive:
        for file in (*files, collection):
            archive.write(file, file.name)
    for path in (collection, tmp_path / "a.sigmf.zip"):
        assert_holds(open_recording(path, 4), SAMPLES[::-1])

    write_sigmf(stems[1], SAMPLES[:1, :200])
    with pytest.raises(ValueError, match="differ in length"):
        open_recording(metas, 4)


def test_a_file_with_a_header_is_not_read_as_raw(tmp_path):
    np.save(path := tmp_path / "a.npy", SAMPLES)
    with pytest.raises(ValueError, match="its own format; drop `datatype`"):
        open_recording(path, 4, datatype="cf32")
    with pytest.warns(UserWarning, match="`interleaved` does not apply"):
        assert_holds(open_recording(path, 4, interleaved=4), SAMPLES)


def test_a_calibration_recording_keeps_its_own_format(tmp_path):
    keywords = {"datatype": "cu8", "interleaved": 4, "variable": "x", "channels": [3, 1, 0, 2]}
    np.save(tmp_path / "a.npy", SAMPLES)
    (tmp_path / "a.cf32").write_bytes(encode(SAMPLES, "<f4"))
    (tmp_path / "a.bin").write_bytes(encode(SAMPLES, "u1"))
    for name in ("a.npy", "a.cf32", "a.bin"):
        assert_holds(open_reference(tmp_path / name, 4, keywords), SAMPLES[[3, 1, 0, 2]], 0.006)
    assert_holds(open_reference(SAMPLES, 4, {"block_axis": 2, "sensor_axis": 1}), SAMPLES)


def test_files_of_single_channels(tmp_path):
    paths = [tmp_path / f"rx{number}.cf32" for number in (8, 9, 10, 11)]
    for path, row, length in zip(paths, SAMPLES, (300, 297, 300, 299), strict=True):
        path.write_bytes(encode(row[None, :length], "<f4"))
    with pytest.warns(UserWarning, match="297 to 300 samples") as caught:
        assert_holds(open_recording(paths, 4), SAMPLES[:, :297])
    assert len(caught) == 1
    with pytest.warns(UserWarning) as caught:
        open_recording(sorted(paths), 4)
    assert "alphabetical order (rx10.cf32" in str(caught[-1].message)
    paths[0].write_bytes(encode(SAMPLES[:1, :100], "<f4"))
    with pytest.raises(ValueError, match="differ in length"):
        open_recording(paths, 4)


def test_raw_by_extension(tmp_path):
    (path := tmp_path / "a.cs16").write_bytes(encode(SAMPLES, "<i2"))
    assert_holds(open_recording(path, 4), SAMPLES, 1e-4)
    assert_holds(open_recording(path, 2, channels=[3, 1], interleaved=4), SAMPLES[[3, 1]], 1e-4)
    with pytest.raises(ValueError, match="`interleaved`"):
        open_recording(path, 2, channels=[3, 1])
    with pytest.raises(ValueError, match="not 7 channels"):
        open_recording(path, 7)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.rf64", "a.aiff"])
def test_audio(tmp_path, name):
    soundfile.write(path := tmp_path / name, SAMPLES.real.T, 16000, "PCM_24")
    recording = open_recording(path, 4)
    assert (recording.sample_rate, recording.speed) == (16000, 343)
    assert_holds(recording, SAMPLES.real)
    with pytest.raises(ValueError, match=r"4 channel.*2 sensors.*`channels`.*`iq=True`"):
        open_recording(path, 2)
    path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(path, 4).read()


@pytest.mark.parametrize(
    ("module", "name"), [("soundfile", "a.wav"), ("sigmf", "a.sigmf"), ("h5py", "a.mat")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, name):
    save_v73(tmp_path / name, x=SAMPLES)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}$"):
        open_recording(tmp_path / name, 4)


def test_files_that_matlab_wrote(shared):
    for version in ("6", "7", "7.3"):
        samples = open_recording(shared / f"formats/complex_v{version}.mat", 7).read()
        assert samples[:, 0].tolist() == [1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]
    for version in ("4.2c", "6.1"):
        samples = open_recording(shared / f"formats/testcomplex_{version}_SOL2.mat", 9).read()
        np.testing.assert_allclose(samples[:, 0], np.exp(0.25j * np.pi * np.arange(9)), atol=1e-12)


def test_public_wav_files_agree_with_scipy(shared):
    paths = sorted(shared.glob("formats/*.wav"))
    assert paths
    for path in paths:
        rate, data = scipy.io.wavfile.read(path)
        recording = open_recording(path)
        assert recording.sample_rate == rate
        scale = 2.0**-31 if data.dtype.kind == "i" else 1
        np.testing.assert_allclose(recording.read().T, data * scale, atol=1e-7)


def test_wav_from_a_recorder_that_could_not_know_its_length(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SAMPLES.real.T, 16000, "PCM_24")
    data = path.read_bytes()
    size = data.index(b"data") + 4
    path.write_bytes(data[:size] + b"\xff\xff\xff\x7f" + data[size + 4 :])
    assert_holds(open_recording(path, 4), SAMPLES.real)
