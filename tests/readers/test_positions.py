import json

import numpy as np
import pytest
import scipy.io

from gcb_torch.io import read_positions
from gcb_torch.readers.tables.positions import read_layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POSITIONS = np.array(
    [[0.125, -1.5, 0], [12.5, 0.25, 0.01], [-0.333, 2.125, 0], [0.75, -0.5, -0.02], [1.234, 0, 1]]
)


def rows(delimiter=",", values=POSITIONS, before=lambda index: []):
    return "\n".join(
        delimiter.join([*before(index), *(f"{value:g}" for value in row)])
        for index, row in enumerate(values)
    )


TEXTS = {
    "plain": "x,y,z\n" + rows(),
    "no headings": rows(),
    "spaces": rows("   "),
    "comma and space": "x, y, z\n" + rows(", "),
    "savetxt": "# z y x\n" + rows(" ", POSITIONS[:, ::-1]),
    "decimal commas": "X;Y;Z\r\n" + rows(";").replace(".", ","),
    "tabs and decimal commas": rows("\t").replace(".", ","),
    "quoted decimal commas": '"'
    + rows('";"').replace("\n", '"\n"').replace(".", ",").replace(";", ",")
    + '"',
    "title and blanks": "Station 509, survey of 2021\n\n,,\nx,y,z\n\n"
    + rows().replace("\n", "\n,,\n"),
    "sep line": "sep=;\nx;y;z\n" + rows(";"),
    "index": "Index,X,Y,Z\n" + rows(before=lambda index: [str(index + 1)]),
    "pandas index": ",x,y,z\n" + rows(before=lambda index: [str(index)]),
    "bare index": rows(" ", before=lambda index: [str(index)]),
    "shuffled index": "#,x,y,z\n" + rows(",", POSITIONS[::-1], lambda index: [str(4 - index)]),
    "names": rows(before=lambda index: [f"mic {index}"]),
    "reordered": "Up,East,North\n" + rows(values=POSITIONS[:, [2, 0, 1]]),
    "millimetres": "x (mm),y_mm,Z [mm]\n" + rows(values=1000 * POSITIONS),
    "row of units": "x,y,z\ncm,cm,cm\n" + rows(values=100 * POSITIONS),
    "unit in the title": "5 microphones, in cm\n" + rows(values=100 * POSITIONS),
    "length in the title": "5 microphones\n# about 40 mm apart\nx y z\n" + rows(" "),
    "3 by N with names": ",a1,a2,a3,a4,a5\n"
    + rows(values=POSITIONS.T, before=lambda index: ["xyz"[index]]),
    "3 by N with indices": "mic;1;2;3;4;5\n" + rows(";", POSITIONS.T, lambda index: ["XYZ"[index]]),
    "3 by N": rows(values=POSITIONS.T),
    "labelled 3 by N": rows(values=POSITIONS.T[::-1], before=lambda index: ["zyx"[index]]),
    "typographic minus": rows().replace("-", "\u2212"),
    "glued units": "Xmm,YPosMM,zmm\n" + rows(values=1000 * POSITIONS),
    "inches": "x_in,y (in),Zin\n" + "\n".join(",".join(map(str, r / 0.0254)) for r in POSITIONS),
    "in as a word": "x in cm,y in cm,z in cm\n" + rows(values=100 * POSITIONS),
    "column of units": "unit,x,y,z\n" + rows(",", 100 * POSITIONS, lambda index: ["cm"]),
    "north, east, down": "north,east,down\n" + rows(values=POSITIONS[:, [1, 0, 2]] * [1, 1, -1]),
    "initials": "N,E,U\n" + rows(values=POSITIONS[:, [1, 0, 2]]),
    "elevation": "x,y,elevation\n" + rows(),
    "JSON": json.dumps(POSITIONS.tolist()),
    "indented JSON": json.dumps({"unit": "cm", "mics": (100 * POSITIONS).tolist()}, indent=2),
    "JSON records": json.dumps([{"z": z, "x": x, "y": y} for x, y, z in POSITIONS]),
    "JSON by name": json.dumps(
        {f"m{i}": {"x": x, "y": y, "z": z} for i, (x, y, z) in enumerate(POSITIONS)}
    ),
    "JSON columns": json.dumps(dict(zip("xyz", POSITIONS.T.tolist(), strict=True))),
    "NumPy's print": str(POSITIONS),
    "NumPy's repr": repr(POSITIONS),
    "tuples": "(" + rows(", ").replace("\n", "),\n(") + ")",
    "total": "name,x,y,z\n" + rows(before=lambda index: [f"a{index}"]) + "\nTotal,1,2,3",
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms_give_the_same_positions(tmp_path, form):
    (path := tmp_path / "array.csv").write_text(TEXTS[form], encoding="utf-8")
    np.testing.assert_allclose(read_positions(path), POSITIONS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    (path := tmp_path / "ARRAY.TXT").write_text("Réseau\nx,y,z\n" + rows(), encoding=encoding)
    np.testing.assert_allclose(read_positions(path), POSITIONS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,1\nn/a,2\n3,4", "line 3: expected a number"),
        ("x,y,z\n#REF!,1,0\n1,2,0\n3,4,0", "line 2: expected a number"),
        ("x,y,z\n,1,0\n1,2,0\n3,4,0", "line 2: expected a number"),
        ("x;y\n0,5;1.234\n1;2", "decimal mark"),
        ("1,0.5,0.1\n2,0.2,0.7\n3,0.1,0.3\n4,0.9,0.3", "index or the x coordinate"),
        ("radius,angle\n1,0\n1,90", "expected x, y and z"),
        ("lat,lon\n152.1,6.3\n152.2,6.4", "latitudes within"),
        ("x (yd),y (yd)\n0,1\n2,3", "in m, cm"),
        ("x,y,unit\n0,1,mm\n2,3,yd", "unknown unit 'yd'"),
        ("0.5yd,1,2\n1.5yd,3,4", "line 1: expected a number"),
        ("[[0, 1], [2]]", "equal length"),
        ('{"x": [0, 1], "y": [', "not valid JSON"),
        ("x,y,z\n", "no numbers"),
        ("x,y\n1,1\n1,1", "different places"),
        ("x,y,z\n0,5,1,5,0,1\n2,5,1,5,0,1", "more numbers than there are headings"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    (path := tmp_path / "array.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_positions(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,offset\n0,1,0.5\n2,3,0.5", "'offset' is not used"),
        ("x_mil,y\n0,1\n2,3", "'mil' in 'x_mil' is no known unit"),
        ("x,y,z\n0,1,\n2,3,", "'z' is empty"),
        ("channel,x,y\n7,0,1\n2,2,3", "'channel' has gaps"),
        ("x (m),y\n0,1\n2,3", "only some headings have a unit"),
        ('{"unit": "yd", "x": [0, 2], "y": [1, 3]}', "'yd' is not known"),
        ("across,along\n0,1\n2,3", "not known; taking the order"),
    ],
)
def test_what_is_not_used_is_named(tmp_path, text, message):
    (path := tmp_path / "array.csv").write_text(text)
    with pytest.warns(UserWarning, match=message):
        assert read_positions(path).tolist() == [[0, 1, 0], [2, 3, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon,elev (km)\nA,0,10,1\nB,0.01,10,1.5\nC,0,10.01,1",
        "Longitude;Latitude;Depth\n179,995;0;500\n179,995;0,01;0\n-179,995;0;500",
        "lat lon height\n0.01S 10.01W 0\n0N 10.01W 500\n0.01S 10W 0",
    ],
)
def test_latitudes_and_longitudes_become_east_north_up(tmp_path, text):
    (path := tmp_path / "stations.csv").write_text(text)
    layout = read_layout(path)
    # At the equator, a degree is 110574 m to the north and 111319 m to the east.
    expected = [[0, 0, 0], [0, 1105.74, 500], [1113.19, 0, 0]]
    np.testing.assert_allclose(layout.positions - layout.positions[0], expected, atol=0.01)
    assert layout.heading == 90


def test_degrees_without_headings_get_a_warning(tmp_path):
    (path := tmp_path / "stations.txt").write_text("A 39.472 -110.740\nB 39.473 -110.741")
    with pytest.warns(UserWarning, match="if it holds degrees"):
        read_positions(path)


def test_units_in_the_names_of_variables(tmp_path):
    np.savez(tmp_path / "a.npz", pos_mm=1000 * POSITIONS)
    np.savez(tmp_path / "b.npz", **{f"{a}_cm": 100 * POSITIONS[:, i] for i, a in enumerate("xyz")})
    np.save(tmp_path / "ring_42mm.npy", POSITIONS)
    for name in ("a.npz", "b.npz", "ring_42mm.npy"):
        np.testing.assert_allclose(read_positions(tmp_path / name), POSITIONS)


def test_whole_metres_along_x_are_not_an_index(tmp_path):
    (path := tmp_path / "line.csv").write_text("0,0\n1,0\n2,0\n3,0")
    assert read_positions(path).tolist() == [[x, 0, 0] for x in range(4)]
    path.write_text("1,0,-1,0\n0,1,0,-1")
    assert read_positions(path).tolist() == [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", POSITIONS.T)
    np.savez(tmp_path / "b.npz", **dict(zip("xyz", POSITIONS.T, strict=True)))
    scipy.io.savemat(tmp_path / "c.mat", {"array": {"where": POSITIONS}, "fc": 1e9})
    for name in ("a.npy", "b.npz", "c.mat"):
        np.testing.assert_array_equal(read_positions(tmp_path / name), POSITIONS)


def test_acoular_xml(tmp_path):
    points = "".join(f'<pos Name="p" x="\t{x}" y="{y} " z="{z}"/>' for x, y, z in POSITIONS)
    text = f'<?xml version="1.1" encoding="utf-8"?><MicArray>{points}</MicArray>'
    (path := tmp_path / "array.xml").write_text(text, encoding="utf-16")
    np.testing.assert_array_equal(read_positions(path), POSITIONS)
    path.write_text(text[:-20])
    with pytest.raises(ValueError, match="not well-formed"):
        read_positions(path)


def test_acoulars_own_files(shared):
    assert read_positions(shared / "formats/array_64.xml")[0].tolist() == [0.152, 0.1141, 0]
    assert read_positions(shared / "formats/minidsp_uma-16.xml").shape == (16, 3)


def test_a_very_long_comment_is_skipped(tmp_path):
    (path := tmp_path / "a.txt").write_text("w" * 140_000 + "\n1 2\n3 4\n")
    assert read_positions(path).tolist() == [[1, 2, 0], [3, 4, 0]]
