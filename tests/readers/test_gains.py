import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from gcb_torch.io import open_recording
from gcb_torch.readers.tables.gains import read_gains

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES, DEGREES = np.array([1, 0.5, 2, 1.25, 0.8]), np.array([0, 40, -95, 130, 7.5])
GAINS = SIZES * np.exp(1j * np.radians(DEGREES))
DECIBELS = 20 * np.log10(SIZES)


def read(source, channels=None):
    return read_gains(source, open_recording(np.ones((5, 9), complex), 5, channels=channels))


def table(tmp_path, headings, *columns):
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    (path := tmp_path / "gains.csv").write_text("\n".join([headings, *rows]))
    return path


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        ("gain_db,angle_deg", (DECIBELS, DEGREES)),
        ("GaindB,PhaseDeg", (DECIBELS, DEGREES)),
        ("mag,phases", (SIZES, DEGREES)),
        ("Amp,phi (rad)", (SIZES, np.radians(DEGREES))),
        ("# phases in radians\ngain,phase", (SIZES, np.radians(DEGREES))),
        ("RealPart,ImagPart", (GAINS.real, GAINS.imag)),
        ("ch,gain,phase", (np.arange(5.0)[::-1], SIZES[::-1], DEGREES[::-1])),
        ("ch,gain,phase", (range(5, 0, -1), SIZES[::-1], DEGREES[::-1])),
    ],
)
def test_headings(tmp_path, headings, columns):
    assert_allclose(read(table(tmp_path, headings, *columns)), GAINS)


@pytest.mark.parametrize("base", [0, 1])
def test_a_channel_column_with_gaps(tmp_path, base):
    rows = np.array([4, 0, 3, 1])
    path = table(tmp_path, "channel,gain,phase", rows + base, SIZES[rows], DEGREES[rows])
    assert_allclose(read(path, [0, 1, 3, 4]), GAINS[[0, 1, 3, 4]])
    with pytest.raises(ValueError, match="no row for channel 2"):
        read(path)


@pytest.mark.parametrize(
    ("headings", "columns", "message"),
    [
        ("gain,phase", (SIZES, [""] * 5), "'phase' is empty"),
        ("ch,gain,phase", (range(5), SIZES), "'phase' is empty"),
        ("gain,phase,angle", (SIZES, DEGREES, DEGREES), "could be the phase"),
        ("real,phase", (SIZES, DEGREES), "real and imag"),
        ("ch,phase", ([0, 1, 1, 2, 3], DEGREES), "several rows for ch 1"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, headings, columns, message):
    with pytest.raises(ValueError, match=message):
        read(table(tmp_path, headings, *columns))


@pytest.mark.parametrize(
    ("headings", "columns", "message"),
    [
        ("gain,delay_ns", (SIZES, DEGREES), "'delay_ns' is not used"),
        ("gain_correction", (SIZES,), "'correction'.*divided out"),
        ("gain,phase", (SIZES, np.radians(DEGREES)), "could be radians"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, headings, columns, message):
    with pytest.warns(UserWarning, match=message):
        assert_allclose(read(table(tmp_path, headings, *columns)).abs(), SIZES)


def test_real_vectors(tmp_path):
    signs = np.array([1, -1, -1, 1, 1])
    np.save(tmp_path / "phase_signs.npy", signs)
    assert_allclose(read(tmp_path / "phase_signs.npy"), signs)
    assert_allclose(read(SIZES), SIZES)
    scipy.io.savemat(tmp_path / "a.mat", {"gain_db": DECIBELS, "phase_deg": DEGREES})
    assert_allclose(read(tmp_path / "a.mat"), GAINS)
    with pytest.warns(UserWarning, match="phases or dB"):
        read(DEGREES + 1)


def test_acoulars_factors_multiply_the_channels(tmp_path):
    points = "".join(f'<pos Name="Point" factor=" {1 / size}"/>' for size in SIZES)
    (path := tmp_path / "calib.xml").write_text(f'<Calib name="a">{points}</Calib>')
    assert_allclose(read(path), SIZES)
