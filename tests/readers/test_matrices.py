import itertools

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from gcb_torch.io import open_recording, track

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
# Frames, range bins, chirps, antennas.
CUBE = rng.normal(size=(3, 7, 5, 8)) + 1j * rng.normal(size=(3, 7, 5, 8))
SAMPLES = CUBE.reshape(-1, 8).T


def assert_rows(recording, expected):
    for start, stop in ((0, None), (3, 4), (4, 33), (36, 39), (9, 9)):
        assert_array_equal(recording.read(start, stop).T, expected.reshape(-1, 8)[start:stop])


def test_a_cube_gives_its_range_bins_however_it_is_stored(tmp_path):
    for order in itertools.permutations(range(3)):
        scipy.io.savemat(path := tmp_path / "a.mat", {"x": CUBE[0].transpose(order)})
        for source in (path, CUBE[0].transpose(order)):
            recording = open_recording(source, 8, block_axis=order.index(0))
            assert recording.num_snapshots == 5
            assert_rows(recording, CUBE[0])


def test_four_axes():
    with pytest.raises(ValueError, match="`block_axis=0` or `block_axis=1`"):
        open_recording(CUBE, 8)
    pooled, apart = (open_recording(CUBE, 8, block_axis=axes) for axes in (-3, (0, 1)))
    assert (pooled.num_snapshots, apart.num_snapshots) == (15, 5)
    assert_rows(pooled, CUBE.swapaxes(0, 1))
    assert_rows(apart, CUBE)
    assert_rows(open_recording(np.stack([CUBE.real, CUBE.imag], -1), 8, block_axis=0), CUBE)
    assert open_recording(CUBE[0, :, 0], 8, block_axis=0).num_snapshots == 1


def test_transmitters_and_receivers_on_two_axes():
    mimo = CUBE[0].reshape(7, 5, 2, 4)
    with pytest.warns(UserWarning, match=r"`sensor_axis=\(2, 3\)`"):
        assert_rows(open_recording(mimo, 8), CUBE[0])
    assert_rows(open_recording(mimo.swapaxes(2, 3), 8, sensor_axis=(3, 2)), CUBE[0])


def test_covariances_with_two_axes_of_blocks():
    covariances = CUBE.swapaxes(2, 3) @ CUBE.conj()
    assert_array_equal(open_recording(covariances, 8).read(), covariances.reshape(-1, 8, 8))
    with pytest.raises(ValueError, match=r"`block_axis=\(1, 0\)`"):
        open_recording(covariances, 8, block_axis=1)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"block_axis": 4}, "not an axis"),
        ({"block_axis": (0, -4)}, "twice"),
        ({"block_axis": 3, "sensor_axis": -1}, "same axis"),
        ({"block_axis": 3}, "no axis for 8 sensors"),
    ],
)
def test_wrong_axes(axes, message):
    with pytest.raises(ValueError, match=message):
        open_recording(CUBE, 8, **axes)


def test_each_range_bin_gets_its_angle():
    angles = np.linspace(-45, 45, 7)
    steering = np.exp(-1j * np.pi * np.sin(np.radians(angles))[:, None, None] * np.arange(8))
    cube = (CUBE + 100 * steering).transpose(0, 2, 3, 1)
    found = [each.azimuth[0] for each in track(cube, "ula:8", 1, block_axis=3, method="bartlett")]
    assert_allclose(found, angles, atol=0.2)


@pytest.mark.parametrize(("dtype", "half"), [("u1", 128), ("u2", 32768), ("u2", 2048)])
def test_unsigned_samples_lose_their_offset(tmp_path, dtype, half):
    pairs = np.round(20 * np.stack([SAMPLES.real, SAMPLES.imag], -1) + half - 0.5).astype(dtype)
    np.save(tmp_path / "a.npy", pairs)
    np.savez(tmp_path / "a.npz", x=pairs[..., 0])
    assert_allclose(open_recording(tmp_path / "a.npy", 8).read(), 20 * SAMPLES, atol=0.71)
    assert_allclose(open_recording(tmp_path / "a.npz", 8).read(), 20 * SAMPLES.real, atol=0.5)


def test_an_unknown_offset_is_named_and_masked_samples_are_nan():
    counts = np.arange(40, dtype="u1").reshape(4, 10)
    with pytest.warns(UserWarning, match="offset is left in"):
        assert_array_equal(open_recording(counts, 4).read(), counts)
    assert open_recording(np.ma.masked_equal(counts, 3), 4).read().isnan().nonzero().tolist() == [
        [0, 3]
    ]


def test_the_carrier_is_the_datas_own(tmp_path):
    def carrier(contents, **keywords):
        scipy.io.savemat(tmp_path / "a.mat", contents)
        return open_recording(tmp_path / "a.mat", 8, **keywords).frequency

    assert carrier({"fc": 1e9, "x": SAMPLES, "lowpass": {"fc": 5e8}}) == 1e9
    two = {"a": {"x": SAMPLES, "fc": 1e9}, "b": {"x": SAMPLES, "fc": 2e9}}
    assert [carrier(two, variable=name) for name in ("a.x", "b.x")] == [1e9, 2e9]
    assert carrier({"x": SAMPLES, "params": {"centerFreq_MHz": 433}}) == 433e6
    with pytest.warns(UserWarning, match="not `freq` = 1000"):
        assert carrier({"x": SAMPLES, "freq": 1e3, "fc": 1e9}) == 1e9
    with pytest.warns(UserWarning, match=r"`lowpass\.fc` = 5e\+08 is not used"):
        assert carrier({"x": SAMPLES, "lowpass": {"fc": 5e8}}) is None
    assert carrier({"x": SAMPLES, "lowpass": {"fc": 5e8}}, frequency=2e9) == 2e9


def cells(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def test_cell_arrays(tmp_path):
    path = tmp_path / "a.mat"
    for content in (cells(SAMPLES), cells([SAMPLES]), cells(np.split(SAMPLES, 3, axis=1))):
        scipy.io.savemat(path, {"x": content})
        assert_rows(open_recording(path, 8), CUBE)
    scipy.io.savemat(path, {"x": cells([SAMPLES[:, :20], "text", SAMPLES])})
    assert_rows(open_recording(path, 8, variable="x{3}"), CUBE)
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = [file.create_dataset(f"#refs#/{i}", data=x[None]) for i, x in enumerate(SAMPLES)]
        file.create_dataset("x", data=[[each.ref] for each in stored], dtype=h5py.ref_dtype)
    assert_rows(open_recording(path, 8), CUBE)


def test_octaves_text_format_names_the_remedy(tmp_path):
    (path := tmp_path / "a.mat").write_text("# Created by Octave\n# name: x\n# type: scalar\n1\n")
    with pytest.raises(ValueError, match="-v7"):
        open_recording(path, 8)
