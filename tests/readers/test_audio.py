import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from gcb_torch.io import open_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = np.random.default_rng(0).integers(-9000, 9000, (9001, 3)) / 2**15
# For each format: what the samples' size follows, how far after its start, and how it is stored.
SIZES = {
    "wav": (b"data", 4, 4, "little"),
    "aiff": (b"SSND", 4, 4, "big"),
    "w64": (b"data", 16, 8, "little"),
    "rf64": (b"ds64", 16, 8, "little"),
    "caf": (b"data", 4, 8, "big"),
}


def write(tmp_path, kind, resize=None, subtype="PCM_24"):
    soundfile.write(path := tmp_path / f"a.{kind}", SAMPLES, 8000, subtype)
    if resize is not None:
        data = bytearray(path.read_bytes())
        mark, gap, width, order = SIZES.get(kind, (b"fLaC", 22, 4, "big"))
        place = slice(data.index(mark) + gap, data.index(mark) + gap + width)
        data[place] = resize(int.from_bytes(data[place], order)).to_bytes(width, order)
        path.write_bytes(data)
    return path


def assert_whole(recording):
    assert_array_equal(recording.read().T, SAMPLES)
    assert_array_equal(recording.read(8000, 8500).T, SAMPLES[8000:8500])


@pytest.mark.parametrize("kind", [*SIZES, "flac"])
def test_a_stale_header_loses_no_samples(tmp_path, kind):
    assert_whole(open_recording(write(tmp_path, kind)))
    with pytest.warns(UserWarning, match="but it holds 9001"):
        assert_whole(open_recording(write(tmp_path, kind, lambda size: size - 9 * 500)))


@pytest.mark.parametrize(
    ("kind", "size"),
    [("wav", 0), ("wav", 2**32 - 1), ("aiff", 0), ("aiff", 0x7F000008), ("rf64", 0), ("flac", 0)],
)
def test_a_file_that_was_written_to_a_pipe(tmp_path, kind, size):
    assert_whole(open_recording(write(tmp_path, kind, lambda _: size)))


@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"TAG" + bytes(125), b"ID3\4" + bytes(40)])
def test_tags_after_the_samples_are_not_samples(tmp_path, tail):
    path = write(tmp_path, "wav")
    path.write_bytes(path.read_bytes() + tail)
    assert_whole(open_recording(path))


@pytest.mark.parametrize("kind", [*SIZES, "ogg"])
def test_a_truncated_file_is_refused(tmp_path, kind):
    path = write(tmp_path, kind, subtype=None)
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(ValueError, match="truncated"):
        open_recording(path)


def test_ogg_warns_of_its_channel_order_and_refuses_a_chain(tmp_path):
    path = write(tmp_path, "ogg", subtype=None)
    with pytest.warns(UserWarning, match="order of channels"):
        assert open_recording(path).length == 9001
    path.write_bytes(path.read_bytes() + write(tmp_path, "ogg", subtype=None).read_bytes())
    with pytest.raises(ValueError, match="several Ogg streams"):
        open_recording(path)
