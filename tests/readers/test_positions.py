import numpy as np
import pytest
import scipy.io

from gcb_torch.io import read_positions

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
        ("lat,lon\n52.1,6.3\n52.2,6.4", "expected x, y and z"),
        ("x,y,z\n", "no numbers"),
        ("x,y\n1,1\n1,1", "different places"),
        ("x,y,z\n0,5,1,5,0,1\n2,5,1,5,0,1", "more numbers than there are headings"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    (path := tmp_path / "array.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_positions(path)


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
