import pytest

from gcb_torch._utils.configs import find_config, read_config


def test_a_config_is_found_by_name_and_a_file_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = find_config("figure1a", "paper")
    assert shipped == find_config("paper/Figure1a.yaml", "paper")
    (tmp_path / "figure1a.yaml").touch()
    assert find_config("figure1a.yaml", "paper").resolve().parent == tmp_path
    with pytest.raises(FileNotFoundError, match="one of figure1a, figure1b"):
        find_config("figure9", "paper")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_editors_file_reads_the_same(tmp_path, encoding):
    path = tmp_path / "a.yaml"
    path.write_bytes("version: 1\r\ntitle: θ°\r\nrate: 1e-3\r\n".encode(encoding))
    assert read_config(path) == {"title": "θ°", "rate": 0.001}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version: 2", "upgrade"),
        ("version: one", "version must be 1"),
        ("", "keys with values"),
        ("a: [1", "not valid YAML"),
        ("a: 1\nb: 2\na: 3", "line 3 repeats key 'a'"),
        ("a: !!python/name:math.pi", "not valid YAML"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_config(tmp_path / "a.yaml")


def test_numbers_are_decimal(tmp_path):
    (path := tmp_path / "a.yaml").write_text("a: [045, -010, 090, 045.5, 0x10, 1_000]\nb: 10:30")
    assert read_config(path) == {"a": [45, -10, 90, 45.5, 16, 1000], "b": "10:30"}
